"""The weighted sum's rules, against JAX's own for the sum written out."""

import jax
import jax.numpy as jnp
import pytest

from dfekf_jax._compile.sums import weighted_sum

from ..models import close


def written_out(terms, weights, scale, start):
    sums = (
        sum(w * k for k, w in zip(ks, weights, strict=True) if w) for ks in zip(*terms, strict=True)
    )
    return [x + scale * total for x, total in zip(start, sums, strict=True)]


@pytest.mark.parametrize(
    "transform",
    [jax.jit, jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.vmap(lambda x: f(x * jnp.ones(2)))],
)
@pytest.mark.parametrize("varying", ["terms", "scale", "start", "terms, scale and start"])
def test_it_transforms_as_the_sum_does(transform, varying):
    def with_sum(add):
        def fn(x):
            one = jnp.ones(2)
            k, h, y = (x if name in varying else 0.7 * one for name in ("terms", "scale", "start"))
            terms = [
                [jnp.sin(k), one, one],
                [one, one, k],
                [jnp.nan * one] * 3,
                [k[::-1] ** 3, one, k],
            ]
            first, second, _ = add(terms, [0.3, 1, 0, -1.7], jnp.cos(h), [one, y**2, y])
            return jnp.prod(first * second)

        return transform(fn)(jnp.array([0.4, -1.1]))

    close(with_sum(weighted_sum), with_sum(written_out))
