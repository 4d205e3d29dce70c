"""Drifts as scalar arithmetic, and the order of the steps that follows from that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk
from dfekf_jax._data.timeline import Moment
from dfekf_jax._method.forced import pair_for
from dfekf_jax._method.tableaus import EIGHTH_ORDER
from dfekf_jax._model.formula import as_formula
from dfekf_jax._model.system import System

from ..models import base, close

pytestmark = pytest.mark.usefixtures("tiny_data")

RNG = np.random.default_rng(0)
A, X, KEY = RNG.normal(size=(4, 4)), RNG.normal(size=4), jax.random.key(0)

SMOOTH = {
    "components": lambda a, x: jnp.array([x[1], -a[0, 1] * jnp.sin(x[0]), 0, x[-1] ** 3]),
    "product": lambda a, x: a @ x - x @ A,
    "products": lambda a, x: (a[:2].T @ A[1:3])[::2].ravel()[1::2] * x,
    "roll": lambda a, x: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8,
    "reversal": lambda a, x: jnp.flip(x) * a[:, ::-1][0],
    "sums": lambda a, x: (a * x[:, None]).sum(axis=0) - x.mean() * a.sum() + jnp.linalg.norm(x),
    "pieces": lambda a, x: jnp.concatenate(jnp.split(x, [1])[::-1]) + jnp.stack([*a], 1)[2],
    "types": lambda a, x: 2.0**x * np.arange(4) + a[0].astype(np.float32),
}
KINKED = {
    "clip": lambda a, x: jnp.clip(x, -0.1, a[0, 0]),
    "choice": lambda a, x: jnp.where((x > 0) & (x < 1), jnp.sign(a[0]), jnp.abs(x)),
    "truncation": lambda a, x: (9 * x).astype(int) * a[0],
}
OTHER = {
    "long": lambda a, x: a @ a @ a @ x,
    "wide": lambda a, x: jnp.ones((4, 100)) @ (jnp.ones((100, 4)) @ x),
    "sort": lambda a, x: jnp.sort(x),
    "lookup": lambda a, x: a[(x[0] > 0).astype(int)],
    "own derivative": lambda a, x: jax.nn.relu(x),
    "key": lambda a, x: x * jax.random.normal(KEY),
}


def entries(fn):
    return lambda a, x: tuple(fn(a, x))


@pytest.mark.parametrize("name", SMOOTH | KINKED)
def test_a_formula_has_the_values_of_its_function(name):
    fn = (SMOOTH | KINKED)[name]

    def closing_over(a):
        formula = as_formula(lambda x: entries(fn)(a, x), X)
        assert formula.smooth == (name in SMOOTH)
        return formula([*(entry for array in formula.closure for entry in array.ravel()), *X])

    close(jax.jit(closing_over)(A), jax.jit(fn)(A, X), rtol=1e-12)


@pytest.mark.parametrize("name", OTHER)
def test_what_is_no_formula(name):
    assert as_formula(entries(OTHER[name]), A, X) is None


def test_an_argument_that_is_no_float_is_refused_only_if_it_is_used():
    assert as_formula(lambda n, x: [n * x[0]], np.int32(2), X) is None
    assert as_formula(lambda n, x: [x[0]], np.int32(2), X) is not None


@pytest.mark.parametrize(
    ("changes", "transform", "dtype", "eighth"),
    [
        ({}, dk.DerivativeFree(), np.float64, True),
        ({}, dk.Jacobian(), np.float64, True),
        ({}, dk.DerivativeFree(), np.float32, False),
        ({}, dk.Cubature(), np.float64, False),
        ({"drift": lambda t, x, args: jnp.abs(x)}, dk.Jacobian(), np.float64, False),
        ({"drift": lambda t, x, args: t * x}, dk.Jacobian(), np.float64, False),
        ({"diffusion": lambda t, x, args: x}, dk.Jacobian(), np.float64, False),
        ({"bounds": (-1, 1)}, dk.Jacobian(), np.float64, False),
    ],
)
def test_who_takes_steps_of_eighth_order(changes, transform, dtype, eighth):
    model = base(**{"drift": lambda t, x, args: jnp.sin(x)} | changes)
    system = System(model, np.dtype(dtype), Moment(jnp.zeros(1, dtype), None))
    assert (pair_for(system, transform) is EIGHTH_ORDER) == eighth
