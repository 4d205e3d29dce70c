"""A function of scalars as one kernel, against the same function on whole arrays."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dfekf_jax._runtime import pointwise as module
from dfekf_jax._runtime.pieces import pieces
from dfekf_jax._runtime.pointwise import pointwise

from ..models import close

pytestmark = pytest.mark.usefixtures("tiny_data")

RNG = np.random.default_rng(0)
ARRAYS = [RNG.normal(size=shape) for shape in [(3, 5), (5,), (3, 1)]]


def bent(scalars):
    x, y, unused = scalars
    return [jnp.sin(x * y), jnp.where(x > 0, y**3, x), y, jnp.zeros_like(unused)]


def directly(fn, arrays):
    return fn(jnp.broadcast_arrays(*arrays))


def total(apply, y):
    return sum(jnp.cos(result).sum() for result in apply(bent, [ARRAYS[0], y, ARRAYS[2]]))


@pytest.mark.parametrize(
    "transform",
    [
        lambda fn: fn,
        jax.grad,
        jax.jacfwd,
        jax.hessian,
        lambda fn: jax.jacrev(jax.jacrev(jax.grad(fn))),
        lambda fn: lambda y: jax.vmap(jax.grad(fn), 1)(jnp.stack([y, -y], 1)),
    ],
    ids=["value", "grad", "jacfwd", "hessian", "third", "vmap of grad"],
)
@pytest.mark.parametrize("length", [1500, 2], ids=["whole", "in pieces"])
def test_under_a_transformation(transform, length, monkeypatch):
    monkeypatch.setattr(module, "_MAX_OPERATIONS", length)
    found, exact = (
        jax.jit(transform(functools.partial(total, apply)))(ARRAYS[1])
        for apply in (pointwise, directly)
    )
    close(found, exact, rtol=1e-12, atol=1e-12)


def test_a_derivative_that_is_zero_everywhere():
    def signs(x):
        return pointwise(lambda scalars: [jnp.sign(scalars[0])], [x])[0].sum()

    close(jax.jit(jax.grad(signs))(ARRAYS[1]), 0)


def test_two_precisions_and_values_that_are_not_finite():
    x, y = np.array([1.5, np.nan, np.inf], np.float32), np.array([1e-300, 1, -1])
    found = jax.jit(lambda *a: pointwise(lambda s: [2 * s[0], s[0] * s[1]], list(a)))(x, y)
    assert [result.dtype for result in found] == [np.float32, np.float64]
    close(found, [2 * x, x * y], atol=0)


def test_any_order_of_reducing_gives_the_same(monkeypatch):
    """StableHLO may take the elements in any grouping, and put the initial value anywhere."""

    def another_way(operands, nothing, combine, axes):
        one = functools.partial(jax.tree.map, jnp.asarray)

        def reduced(pair):
            first, second = ([slot[i] for slot in pair] for i in (0, 1))
            empty = combine(one(nothing), one(nothing))
            return combine(combine(combine(first, empty), combine(empty, second)), empty)

        return jax.vmap(jax.vmap(reduced, 1), 1)(operands)

    monkeypatch.setattr(module.lax, "reduce", another_way)
    close(jax.jit(lambda a: pointwise(bent, a))(ARRAYS), directly(bent, ARRAYS))


def test_a_long_recurrence_with_few_results_compiles():
    """StableHLO would follow each of its 2**60 paths, if it saw a result that goes unused."""

    def recurrence(scalars):
        x, y = scalars
        for _ in range(60):
            x, y = 0.6 * x + 0.8 * y, 0.6 * y - 0.8 * x
        return [x]

    found = jax.jit(lambda a: pointwise(recurrence, a))(ARRAYS[:2])
    close(found, recurrence(ARRAYS[:2]))


def test_the_pieces_of_a_long_function_are_even_and_count_what_is_called():
    pair = jax.jit(lambda x: jnp.sin(jnp.cos(x)))
    long = jax.make_jaxpr(lambda x: functools.reduce(lambda y, _: pair(y), range(100), x))(1.0)
    lengths = [len(piece.eqns) for piece in pieces(long.jaxpr, 90)]
    assert sum(lengths) == 100
    close(lengths, [25] * 4, atol=1)
