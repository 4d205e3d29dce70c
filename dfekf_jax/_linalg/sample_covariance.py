"""The covariance of members, held in whichever way is the smaller."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.masking import where
from .arrays import Compact, Matrix, Vector, gram, identity, transpose, variances_of
from .semidefinite import semidefinite_root
from .triangular import triangularise

# Up to this size, sums of products are quicker than a product of matrices.
_MAX_SUMMED = 3


class SampleCovariance(NamedTuple):
    """The sum of those that it has: `columns columnsᵀ`, a `matrix` and a `diagonal`."""

    columns: Matrix | None = None
    matrix: Matrix | None = None
    diagonal: Vector | None = None

    @staticmethod
    def of(
        deviations: Float[Array, "size members"], weights: Float[Array, " members"]
    ) -> "SampleCovariance":
        size, count = deviations.shape
        if size >= count:
            roots = where(weights > 0, jnp.sqrt(where(weights > 0, weights, 1)), 0)
            return SampleCovariance(columns=(deviations * roots)[..., None])
        if size <= _MAX_SUMMED:
            matrix = jnp.sum(deviations[:, None] * deviations * weights, axis=-1)[..., None]
        else:
            matrix = jnp.matmul(deviations * weights, deviations.T)[..., None]
        return SampleCovariance(matrix=(matrix + transpose(matrix)) / 2)

    def with_noise(self, root: Compact, weights: Float[Array, " members"]) -> "SampleCovariance":
        """Add a covariance, whose root the members share or each have of their own."""
        cov = variances_of(root) if root.ndim == 2 else gram(root)
        cov = cov if cov.shape[-1] == 1 else jnp.sum(cov * weights, axis=-1, keepdims=True)
        if root.ndim == 2:
            return self._replace(diagonal=cov)
        return self._replace(matrix=cov if self.matrix is None else self.matrix + cov)

    def moments(self) -> "SampleCovariance":
        return self

    def cov(self) -> Matrix:
        parts = [] if self.matrix is None else [self.matrix]
        if self.columns is not None:
            parts.append(gram(self.columns))
        if self.diagonal is not None:
            parts.append(identity(len(self.diagonal), self.diagonal.dtype) * self.diagonal)
        return sum(parts[1:], parts[0])

    def variances(self) -> Vector:
        parts = [] if self.diagonal is None else [self.diagonal]
        if self.columns is not None:
            parts.append(variances_of(self.columns))
        if self.matrix is not None:
            parts.append(jnp.einsum("iir->ir", self.matrix))
        return sum(parts[1:], parts[0])

    def root(self) -> Matrix:
        """Any columns that stand for it."""
        if self.columns is not None and self.matrix is None and self.diagonal is None:
            return self.columns
        return semidefinite_root(self.cov())[0]

    def factor(self) -> Matrix:
        """A lower triangular root."""
        return self.root() if self.columns is None else triangularise(self.root(), 0)

    def without(self, unknown: Array) -> "SampleCovariance":
        """With NaN for the rows and columns that are `unknown`."""
        columns, matrix, diagonal = self
        return SampleCovariance(
            None if columns is None else where(unknown[:, None], jnp.nan, columns),
            None if matrix is None else where(unknown[:, None] | unknown, jnp.nan, matrix),
            None if diagonal is None else where(unknown, jnp.nan, diagonal),
        )
