"""Loops that a plain call merges into one function, and those that it must leave alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun

from dfekf_jax._runtime.loop import loop
from dfekf_jax._runtime.merging import XLA_MERGES, serial_jit

from ..models import close

pytestmark = pytest.mark.skipif(XLA_MERGES, reason="this version of XLA merges loops by itself")

GRID = np.linspace(0, 1, 10_000)
TABLE = np.cos(GRID)


def thrice(step, x):
    def turn(count, x):
        return count + 1, step(x), count, jnp.array(True)

    return loop(lambda count: count < 3, turn, lambda x, _: step(x), jnp.int32(0), x, 3)[1]


def heavy(x):
    for _ in range(60):
        x = 0.3 * x * x + 0.1
    return x


@pytest.fixture
def marks(monkeypatch):
    """The result by which each merged function is marked."""
    found = []
    monkeypatch.setattr(
        "dfekf_jax._runtime.merging.set_xla_metadata",
        lambda result, **names: found.append(result) or set_xla_metadata(result, **names),
    )
    return found


@pytest.mark.parametrize(
    ("step", "size", "merged"),
    [
        (jnp.sin, 3, True),
        (heavy, 4000, True),
        (lambda x: (x.reshape(60, 60) @ x.reshape(60, 60)).ravel() / x.sum(), 3600, True),
        (lambda x: x / x.max() + x.mean(), 4096, True),
        (lambda x: jnp.interp(x, GRID, TABLE), 3, True),
        (jnp.sin, 5000, False),
        (lambda x: -jnp.sort(x), 3, False),
        (lambda x: x.at[jnp.argmax(x)].add(-1), 3, False),
    ],
)
def test_a_loop_gives_the_same_numbers_merged_or_not(step, size, merged, marks):
    x = jnp.linspace(0.1, 1, size)
    close(serial_jit(lambda data: thrice(step, *data))([x]), step(step(step(x))))
    assert len(marks) == merged
    jax.jit(lambda x: thrice(step, x))(x)
    assert len(marks) == merged


@pytest.mark.parametrize(
    ("step", "last", "shapes"),
    [
        (jnp.sin, jnp.cos, [(3,)]),
        (jnp.sin, jnp.sort, [()]),
        (lambda x: jnp.asarray(TABLE)[x.astype(int)], jnp.sort, []),
    ],
    ids=["the outer", "the inner", "not one that would copy a table each time"],
)
def test_which_of_two_loops_is_merged(step, last, shapes, marks):
    def nested(data):
        def turn(x, shift):
            return last(thrice(step, x + shift)), x

        return jax.lax.scan(turn, data[0], jnp.linspace(0, 1, 5000))

    x = jnp.linspace(0.1, 1, 3)
    close(serial_jit(nested)([x])[1], jax.jit(nested)([x])[1])
    assert [mark.shape for mark in marks] == shapes


def test_a_merged_loop_keeps_no_record_that_is_dropped():
    def last(data):
        return jax.lax.scan(lambda x, _: (jnp.sin(x), x), data[0], length=12345)[0]

    assert "12345x" not in serial_jit(last).lower([jnp.ones(3)]).as_text()


@pytest.mark.parametrize("kind", ["unused", "constant", "empty"])
def test_an_operand_that_the_loop_does_not_need(kind):
    """In a function that is called twice, that would make XLA abort the process."""

    def doubled(x, extra):
        return thrice(lambda x: 2 * x + (extra.sum(), 0)[kind == "unused"], x)

    def twice(data):
        (x,) = data
        extra = {"unused": 3 * x, "constant": jnp.zeros(3), "empty": x[:0]}[kind]
        once = jaxpr_as_fun(jax.make_jaxpr(doubled)(x, extra))
        return once(*once(x, extra), extra)[0]

    close(serial_jit(twice)([jnp.ones(3)]), 64)
