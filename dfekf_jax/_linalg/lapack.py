"""Triangular factors of large matrices, by one library call for each run."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from .._runtime.masking import where
from .arrays import epsilon, negligible
from .kernels import each_run


def _cholesky(cov: Array) -> Array:
    # LAPACK reads by columns, so the transpose spares it a copy.
    return lax.linalg.cholesky(cov.T, symmetrize_input=False)


def inverse_of_one(lower: Array) -> Array:
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


cholesky, invert_lower = each_run(_cholesky), each_run(inverse_of_one)


@each_run
def factorise(a: Array, *, definite: int, whole: bool) -> tuple[Array, ...]:
    """Householder's QR, or the quicker Cholesky factor of `A Aᵀ` where that is proved accurate.

    Forming the product costs `−log₁₀ λ` digits, where `λ` is the smallest eigenvalue of its
    correlations. A shifted product is definite only if that is under a quarter of all digits.
    """
    cov = jnp.matmul(a, a.T, precision="highest")
    eps = epsilon(a.dtype)
    underflow = float(jnp.finfo(a.dtype).tiny) / eps
    shifted = cov - jnp.eye(len(a), dtype=a.dtype) * (eps ** (1 / 4) * cov + underflow)

    def through_product() -> tuple[Array, ...]:
        lower = _cholesky(cov)
        inverse = inverse_of_one(lower)
        return lower, jnp.matmul(inverse, a, precision="highest"), inverse

    count = 3 if whole else 1
    return lax.cond(
        jnp.isfinite(_cholesky(shifted)[-1, -1]),  # a failure anywhere shows in the last pivot
        lambda: through_product()[:count],
        lambda: _householder(a, definite)[:count],
    )


def _householder(a: Array, definite: int) -> tuple[Array, Array, Array]:
    size, width = a.shape
    q, r = jnp.linalg.qr(jnp.pad(a, ((0, 0), (0, max(size - width, 0)))).T)
    signs = where(jnp.diag(r) < 0, -1, 1).astype(a.dtype)
    lower = r.T * signs
    lengths = jnp.linalg.norm(a, axis=1) * (np.arange(size) >= definite)
    firm = jnp.diag(lower) > negligible(a.dtype) * lengths
    kept = firm[:, None] & firm
    inverse = inverse_of_one(where(kept, lower, jnp.eye(size, dtype=a.dtype))) * kept
    return lower, (q[:width] * signs).T, inverse
