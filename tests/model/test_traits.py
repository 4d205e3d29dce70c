"""What tracing tells of a model's functions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk
from dfekf_jax._compile.smoothness import is_affine

from ..models import TIMES, YS, close, spring

H = np.array([[1.0, 2.0, 0.0], [0.5, 0.0, -1.0]])
AFFINE = {
    "a product": lambda t, x: jnp.sin(t) * H @ x + jnp.abs(t),
    "indices": lambda t, x: jnp.array([x[0] - x[2] / 3, x[np.array([1, 1])].sum()]),
    "rearranged": lambda t, x: jnp.cumsum(jnp.roll(x, 1)[::-1]).mean(),
}
OTHERS = {
    "a square": lambda t, x: x[0] * x[1],
    "a quadratic form": lambda t, x: x @ x,
    "a quotient": lambda t, x: t / x,
    "a corner": lambda t, x: jax.nn.relu(x),
    "a corner under jit": lambda t, x: jax.jit(jnp.abs)(x),
    "a quantiser": lambda t, x: x.astype(int).astype(x.dtype),
    "an index from the state": lambda t, x: jnp.asarray(H[0])[x[0].astype(int)],
    "a branch": lambda t, x: jax.lax.cond(t > 0, jnp.negative, jnp.abs, x),
}


@pytest.mark.parametrize("name", AFFINE | OTHERS)
def test_affine_functions_are_told_from_others(name):
    jaxpr = jax.make_jaxpr((AFFINE | OTHERS)[name])(1.0, np.ones(3)).jaxpr
    assert is_affine(jaxpr) == (name in AFFINE)


def test_an_affine_observation_gives_the_same_unrecognised():
    def disguised(t, x, args):
        return jnp.maximum(args["H"] @ x, -np.inf)

    other = dataclasses.replace(model := spring(), observation=disguised)
    plain, other = (dk.filter(each, TIMES, YS) for each in (model, other))
    close(other.means, plain.means)
    close(other.covs, plain.covs)
