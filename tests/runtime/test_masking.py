"""`where`, against JAX's."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from dfekf_jax._runtime.masking import where


def test_it_broadcasts_and_promotes_as_jnp_where_does():
    conditions = True, np.array([True, False]), jnp.array([[0], [2], [0]])
    cases = 0, jnp.nan, np.arange(2), jnp.int32(3), jnp.float32([[1], [2], [3]]), jnp.ones(2)

    @jax.jit  # one program for all, which is far quicker to compile
    def pairs():
        return [(where(*a), jnp.where(*a)) for a in itertools.product(conditions, cases, cases)]

    for found, expected in pairs():
        assert jax.typeof(found) == jax.typeof(expected)
        np.testing.assert_array_equal(found, expected)
