"""Forms: how the covariance is held and updated."""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._data.arrays import as_choice
from .._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    all_finite,
    beside,
    diagonal,
    epsilon,
    gram,
    identity,
    matmul,
    matvec,
    negligible,
    squared_lengths,
    stack_rows,
    transpose,
    weighted_variances,
)
from .._linalg.semidefinite import semidefinite_root
from .._linalg.singular import principal_axes, svd_root
from .._linalg.triangular import cholesky, invert_lower, triangularise, with_triangular_tangent
from .._runtime.module import Module
from .transforms import Transform


class Deviations(NamedTuple):
    """Paired columns before and after a function, and the noise that is added after it."""

    before: Matrix
    after: Matrix
    noise: Matrix
    signs: np.ndarray | None  # of the paired columns, if any is negative


class Conditioned(NamedTuple):
    """What a reading does to a Gaussian."""

    shift: Vector
    covariance: Matrix
    innovation_root: Matrix  # lower triangular
    whitened: Vector  # the innovation, in units of that root


class Form(Module):
    """How the covariance is held and updated. By default, its `covariance` is a root."""

    def from_root(self, lower: Matrix) -> Matrix:
        """The covariance, given a lower triangular root."""
        return self.orient(lower, len(lower))

    def orient(self, lower: Matrix, size: int) -> Matrix:
        """Turn the columns of `lower` so that its top `size` rows are this form's kind of root."""
        return lower

    def cov(self, covariance: Matrix) -> Matrix:
        return gram(covariance)

    def factor(self, covariance: Matrix) -> Matrix:
        """A root."""
        return covariance

    def shown_factor(self, covariance: Matrix) -> Matrix:
        """`factor` for users, who may differentiate its single entries."""
        return self.factor(covariance)

    def columns(self, covariance: Matrix) -> tuple[Matrix, Flags]:
        """The columns to push through a function, and where they could not be found."""
        return covariance, jnp.zeros(1, bool)

    def as_roots(self, covariance: Matrix, columns: Matrix) -> Matrix:
        """Columns that came from `columns(covariance)`, as they would have come from a root."""
        return columns

    def variances(self, covariance: Matrix, columns: Matrix) -> Vector:
        """Those of columns that came from pushing `columns(covariance)` through a function."""
        return squared_lengths(columns)

    def weigh(self, covariance: Matrix, columns: Matrix, d: Deviations) -> Matrix:
        """`A W`, where columns `A` and `B` have the cross-covariance `A W Bᵀ`."""
        return columns if d.signs is None else columns * d.signs.astype(covariance.dtype)[:, None]

    def indefinite(self, covariance: Matrix) -> Flags:
        """Where rounding has produced a negative variance."""
        return jnp.zeros(1, bool)

    def resolution(self, dtype: np.dtype) -> float:
        """The smallest pivot of a root, relative to its row, that this form can tell from zero."""
        return negligible(dtype)

    def for_transform(self, transform: Transform, units: Vector) -> "Form":
        """This form as that transform needs it. `units` has a typical size for each state."""
        return self

    def triangularise(self, columns: Matrix, definite: int = 0) -> Matrix:
        """A lower triangular root, whose rows after the first `definite` are the state's."""
        return triangularise(columns, definite)

    def time_update(self, covariance: Matrix, d: Deviations) -> Matrix:
        """The covariance after a substep."""
        return self.from_root(self.triangularise(_columns_after(d)))

    def spread(self, covariance: Matrix, d: Deviations) -> Matrix:
        """The covariance after the function."""
        return gram(_columns_after(d))

    @abc.abstractmethod
    def measurement_update(
        self, covariance: Matrix, d: Deviations, innovation: Vector
    ) -> Conditioned:
        """Condition on a reading, where `d` comes from the observation."""


def _columns_after(d: Deviations) -> Matrix:
    refuse_negative(d.signs)
    return beside(d.after, d.noise)


def refuse_negative(signs: np.ndarray | None) -> None:
    if signs is not None:
        raise ValueError(
            "This transform gives its centre a negative weight, which a square-root form or the "
            "smoother cannot hold. Raise Unscented's `alpha`, `beta` or `kappa`, or filter with "
            "form=Conventional()."
        )


def _gain(cross: Matrix, root: Matrix, innovation: Vector) -> tuple[Matrix, Vector]:
    """`K = Pxz Re⁻ᵀᐟ² Re⁻¹ᐟ²`, and the whitened innovation."""
    inverse = invert_lower(root)
    return matmul(matmul(cross, transpose(inverse)), inverse), matvec(inverse, innovation)


def two_qr(form: Form, d: Deviations, innovation: Vector) -> Conditioned:
    """`Re^½` from `[Z, R^½]`, and then the posterior from `[X − K Z, K R^½]`."""
    root = triangularise(_columns_after(d), len(innovation))
    gain, whitened = _gain(matmul(d.before, transpose(d.after)), root, innovation)
    posterior = beside(d.before - matmul(gain, d.after), matmul(gain, d.noise))
    return Conditioned(
        matvec(gain, innovation), form.from_root(form.triangularise(posterior)), root, whitened
    )


def _one_qr(form: Form, d: Deviations, innovation: Vector) -> Conditioned:
    """`[[Z, R^½], [X, 0]] Θ = [[Re^½, 0], [P̄xz, P^½]]`."""
    m = len(innovation)
    post = form.triangularise(stack_rows(_columns_after(d), d.before), m)
    whitened = matvec(invert_lower(post[:m, :m]), innovation)
    return Conditioned(matvec(post[m:, :m], whitened), post[m:, m:], post[:m, :m], whitened)


class Cholesky(Form):
    """Hold a lower triangular factor, and update it by orthogonal transformations.

    Attributes:
        update: `"one_qr"` is the paper's form b, the most robust. `"two_qr"` is its form a.
    """

    update: Literal["one_qr", "two_qr"] = eqx.field(static=True, default="one_qr")

    def __check_init__(self) -> None:
        as_choice("update", self.update, ("one_qr", "two_qr"))

    def measurement_update(
        self, covariance: Matrix, d: Deviations, innovation: Vector
    ) -> Conditioned:
        return (_one_qr if self.update == "one_qr" else two_qr)(self, d, innovation)

    def shown_factor(self, covariance: Matrix) -> Matrix:
        return with_triangular_tangent(covariance)

    def for_transform(self, transform: Transform, units: Vector) -> Form:
        return _AnyRoot(self.update, units=units) if transform.local else self


class _AnyRoot(Cholesky):
    """For points so near the mean that every root gives the same result, up to `1/α`.

    Derivatives then need not follow the rotation of a nearly singular factor, which would magnify
    those `1/α` terms and the rounding without limit.
    """

    units: Vector = eqx.field(kw_only=True)

    def triangularise(self, columns: Matrix, definite: int = 0) -> Matrix:
        return triangularise(columns, definite, self.units)


class SVD(Form):
    """Hold `W Σ^½`, whose columns are the principal axes, longest first: the paper's form c."""

    def orient(self, lower: Matrix, size: int) -> Matrix:
        return principal_axes(lower, size)

    def measurement_update(
        self, covariance: Matrix, d: Deviations, innovation: Vector
    ) -> Conditioned:
        return two_qr(self, d, innovation)


class Conventional(Form):
    """Hold the covariance itself, and factorise it wherever sample points are needed.

    A state covariance that is singular, or that rounding has made indefinite, is a breakdown.
    With `Jacobian` this is the textbook EKF, which needs no root.

    Attributes:
        root: `"cholesky"` or `"svd"`, the factorisation that places the points.
    """

    root: Literal["cholesky", "svd"] = eqx.field(static=True, default="cholesky")

    def __check_init__(self) -> None:
        as_choice("root", self.root, ("cholesky", "svd"))

    def from_root(self, lower: Matrix) -> Matrix:
        return gram(lower)

    def orient(self, lower: Matrix, size: int) -> Matrix:
        return principal_axes(lower, size) if self.root == "svd" else lower

    def cov(self, covariance: Matrix) -> Matrix:
        return covariance

    def factor(self, covariance: Matrix) -> Matrix:
        return semidefinite_root(covariance)[0]

    def columns(self, covariance: Matrix) -> tuple[Matrix, Flags]:
        if self.root == "cholesky":
            root = cholesky(covariance)
            found = (diagonal(root) > 0).all(axis=0)
        else:
            # The SVD cannot see the sign of an eigenvalue, but the trace can.
            root, trace = svd_root(covariance), diagonal(covariance).sum(axis=0)
            excess = squared_lengths(root).sum(axis=0) - trace
            found = excess <= epsilon(covariance.dtype) ** 0.5 * trace
        return root, all_finite(diagonal(covariance)) & ~found

    def indefinite(self, covariance: Matrix) -> Flags:
        return (diagonal(covariance) < 0).any(axis=0)

    def resolution(self, dtype: np.dtype) -> float:
        return 4 * epsilon(dtype) ** 0.5

    def for_transform(self, transform: Transform, units: Vector) -> Form:
        return _Textbook() if transform.linear else self

    def spread(self, covariance: Matrix, d: Deviations) -> Matrix:
        return matmul(self.weigh(covariance, d.after, d), transpose(d.after)) + gram(d.noise)

    def time_update(self, covariance: Matrix, d: Deviations) -> Matrix:
        return self.spread(covariance, d)

    def measurement_update(
        self, covariance: Matrix, d: Deviations, innovation: Vector
    ) -> Conditioned:
        """`P − K Re Kᵀ`."""
        innovation_cov = self.spread(covariance, d)
        root = cholesky(innovation_cov)
        cross = matmul(self.weigh(covariance, d.before, d), transpose(d.after))
        gain, whitened = _gain(cross, root, innovation)
        posterior = covariance - matmul(matmul(gain, innovation_cov), transpose(gain))
        return Conditioned(matvec(gain, innovation), _symmetric(posterior), root, whitened)


def _symmetric(cov: Matrix) -> Matrix:
    return (cov + transpose(cov)) / 2


class _Textbook(Conventional):
    """`F P Fᵀ`: a linear transform turns the identity into `F`, and `P` weighs the columns."""

    def columns(self, covariance: Matrix) -> tuple[Matrix, Flags]:
        return identity(len(covariance), covariance.dtype), jnp.zeros(1, bool)

    def weigh(self, covariance: Matrix, columns: Matrix, d: Deviations) -> Matrix:
        return matmul(columns, covariance)

    def as_roots(self, covariance: Matrix, columns: Matrix) -> Matrix:
        return matmul(columns, self.factor(covariance))

    def variances(self, covariance: Matrix, columns: Matrix) -> Vector:
        return weighted_variances(covariance, columns)

    def spread(self, covariance: Matrix, d: Deviations) -> Matrix:
        return _symmetric(super().spread(covariance, d))
