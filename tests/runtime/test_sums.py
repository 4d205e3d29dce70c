"""The weighted sum's rules, against JAX's own for the sum written out."""

import jax
import jax.numpy as jnp
import pytest

from dfekf_jax._compile.sums import weighted_sum

from ..models import close


def written_out(terms, weights):
    return sum(w * x for x, w in zip(terms, weights, strict=True) if w)


@pytest.mark.parametrize(
    "transform",
    [jax.jit, jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.vmap(lambda x: f(x * jnp.ones(2)))],
)
def test_it_transforms_as_the_sum_does(transform):
    def with_sum(add):
        def fn(x):
            terms = [jnp.sin(x), jnp.ones(2), jnp.full(2, jnp.nan), x[::-1] ** 3]
            return jnp.prod(add(terms, [0.3, 2, 0, -1.7]))

        return transform(fn)(jnp.array([0.4, -1.1]))

    close(with_sum(weighted_sum), with_sum(written_out))
