"""Transforms: how a Gaussian passes through a function."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.tracing import HostOrTraced
from .._data.arrays import Number, as_finite, as_positive
from .._linalg.arrays import Matrix, Vector, beside
from .._runtime.masking import where
from .._runtime.module import Module

# Maps `[size, points, runs]` to the same layout.
Map = Callable[[Matrix], Matrix]
Sampled = Callable[[Map], Matrix]


class Transform(Module):
    """How a Gaussian passes through a function."""

    # Whether `push` is linear in the columns, so that they need not be a root of the covariance.
    linear: ClassVar[bool] = False

    # Whether its points lie on one side of the first, which is the mean.
    one_sided: ClassVar[bool] = False

    @property
    def local(self) -> bool:
        """Whether the sample points are known to lie very near the mean."""
        return self.linear

    @property
    def counts_rounding(self) -> bool:
        """Whether the rounding of its differences counts as noise in a reading."""
        return False

    def push(self, fn: Map, mean: Vector, root: Matrix) -> tuple[Vector, Matrix]:
        """The mean of `fn(x)` and its deviation columns."""
        return self.moments(*self.differences(fn, mean, root), len(mean))

    def differences(self, fn: Map, mean: Vector, root: Matrix) -> tuple[Vector, Matrix]:
        """`fn(x̂)`, and how far from it `fn` is at each of the other sample points."""
        return self.sample(lambda place: fn(mean[:, None] + place(root)), len(mean), mean.dtype)

    @abc.abstractmethod
    def sample(self, fn: Sampled, n: int, dtype: np.dtype) -> tuple[Vector, Matrix]:
        """`differences` of `fn(place)`, where `place` turns columns into the points' offsets."""

    def moments(self, centre: Vector, differences: Matrix, n: int) -> tuple[Vector, Matrix]:
        """The mean and the deviation columns that these stand for, with `n` states."""
        return centre, differences

    def slopes(self, differences: Matrix, n: int) -> Matrix:
        """The response to each of the columns that were placed."""
        return self.moments(differences[:, 0], differences, n)[1]

    def moments_and_slopes(
        self, centre: Vector, differences: Matrix, n: int
    ) -> tuple[Vector, Matrix, Matrix]:
        """`moments` for the first `n` columns that were placed, and `slopes` for the others."""
        mean, columns = self.moments(centre, differences, n)
        return mean, columns[:, :n], columns[:, n:]

    def before(self, root: Matrix) -> Matrix:
        """The deviation columns of `x` that pair with those that `push` returns."""
        return root

    def signs(self, n: int) -> np.ndarray | None:
        """With which sign each column counts, if any is negative."""
        return None

    def magnification(self, n: int, dtype: np.dtype) -> Number:
        """By how much `push` multiplies the rounding errors of `fn`."""
        return 1.0


def default_alpha(dtype: np.dtype) -> float:
    return 1000.0 if dtype == np.float64 else 30.0


class DerivativeFree(Transform):
    """The paper's transform: `n` points at `x̂ + (√n / α) S`, and differences from `fn(x̂)`.

    Args:
        alpha: A large value approaches the EKF; a small one looks further, past steps and dead
            zones. It is a differentiable leaf. `None` means 1000 in float64 and 30 in float32, and
            counts the rounding of the differences as noise in the readings.
    """

    alpha: HostOrTraced | None

    one_sided: ClassVar[bool] = True

    def __init__(self, alpha: Number | None = None) -> None:
        self.alpha = None if alpha is None else as_positive("alpha", alpha)

    def magnification(self, n: int, dtype: np.dtype) -> Number:
        return (default_alpha(dtype) if self.alpha is None else self.alpha) / math.sqrt(n)

    @property
    def is_papers(self) -> bool:
        """Whether alpha was given, which asks for the paper's formulas and nothing more.

        This is the one switch between `DerivativeFree(1000.0)` and `DerivativeFree()`. The default
        stands for the EKF: it is `local`, and `counts_rounding`.
        """
        return self.alpha is not None

    @property
    def local(self) -> bool:
        return not self.is_papers

    @property
    def counts_rounding(self) -> bool:
        return not self.is_papers

    def _scale(self, n: int, dtype: np.dtype) -> Array:
        scale = jnp.asarray(self.magnification(n, dtype), dtype)
        return where(scale > 0, scale, jnp.nan)  # a traced alpha has not been checked

    def sample(self, fn: Sampled, n: int, dtype: np.dtype) -> tuple[Vector, Matrix]:
        return around(fn, lambda columns: columns * (1 / self._scale(n, dtype)))

    def moments(self, centre: Vector, differences: Matrix, n: int) -> tuple[Vector, Matrix]:
        return centre, self._scale(n, centre.dtype) * differences


def around(fn: Sampled, offsets: Map) -> tuple[Vector, Matrix]:
    values = fn(lambda columns: beside(jnp.zeros_like(columns[:, :1]), offsets(columns)))
    return values[:, 0], values[:, 1:] - values[:, :1]


class Jacobian(Transform):
    """The EKF's transform: `fn(x̂)` and `J S`, by automatic differentiation."""

    linear: ClassVar[bool] = True
    one_sided: ClassVar[bool] = True

    def sample(self, fn: Sampled, n: int, dtype: np.dtype) -> tuple[Vector, Matrix]:
        def at(scale: Array) -> Matrix:
            return fn(lambda columns: beside(jnp.zeros_like(columns[:, :1]), scale * columns))

        zero = jnp.zeros((), dtype)
        values, slopes = jax.jvp(at, (zero,), (zero + 1,))
        return values[:, 0], slopes[:, 1:]

    def magnification(self, n: int, dtype: np.dtype) -> Number:
        return 0.0


def directional_derivatives(fn: Map, mean: Vector, directions: Matrix) -> tuple[Vector, Matrix]:
    """`fn(x̂)` and `J D`."""
    shape = *directions.shape[:2], mean.shape[-1]
    points, directions = jnp.broadcast_to(mean[:, None], shape), jnp.broadcast_to(directions, shape)
    values, slopes = jax.jvp(fn, (points,), (directions,))
    return values[:, 0], slopes


class _Symmetric(Transform):
    """`2n` points at `x̂ ± radius S`, and perhaps the centre."""

    @abc.abstractmethod
    def _rule(self, n: int) -> tuple[float, float]:
        """The squared radius, and the centre's weight in the covariance."""

    def sample(self, fn: Sampled, n: int, dtype: np.dtype) -> tuple[Vector, Matrix]:
        return around(fn, lambda columns: math.sqrt(self._rule(n)[0]) * beside(columns, -columns))

    def slopes(self, differences: Matrix, n: int) -> Matrix:
        ahead, behind = jnp.split(differences, 2, axis=1)
        return (ahead - behind) / (2 * math.sqrt(self._rule(n)[0]))

    def moments_and_slopes(
        self, centre: Vector, differences: Matrix, n: int
    ) -> tuple[Vector, Matrix, Matrix]:
        ahead, behind = jnp.split(differences, 2, axis=1)
        mean, columns = self.moments(centre, beside(ahead[:, :n], behind[:, :n]), n)
        others = beside(ahead[:, n:], behind[:, n:])
        return mean + others.sum(axis=1) / (2 * self._rule(n)[0]), columns, self.slopes(others, n)

    def moments(self, centre: Vector, differences: Matrix, n: int) -> tuple[Vector, Matrix]:
        squared_radius, weight = self._rule(n)
        shift = differences.sum(axis=1, keepdims=True) / (2 * squared_radius)
        columns = (differences - shift) / math.sqrt(2 * squared_radius)
        if weight:
            columns = beside(columns, -math.sqrt(abs(weight)) * shift)
        return centre + shift[:, 0], columns

    def before(self, root: Matrix) -> Matrix:
        centre = [jnp.zeros_like(root[:, :1])] if self._rule(root.shape[1])[1] else []
        return beside(root, -root, *centre) * math.sqrt(0.5)

    def signs(self, n: int) -> np.ndarray | None:
        return np.r_[np.ones(2 * n), -1] if self._rule(n)[1] < 0 else None


class Cubature(_Symmetric):
    """The cubature Kalman filter's transform: `2n` points of equal weight at `x̂ ± √n S`."""

    def _rule(self, n: int) -> tuple[float, float]:
        return n, 0


class Unscented(_Symmetric):
    """The scaled unscented transform: the centre, and `2n` points at `x̂ ± α √(n + κ) S`.

    In the covariance the centre weighs `2 − α² + β − n / (α² (n + κ))`. Only `Conventional` can
    hold a negative weight; the square-root forms and the smoother refuse it.

    Args:
        alpha: The spread of the points.
        beta: Extra weight on the centre in the covariance; 2 suits a Gaussian.
        kappa: Added to `n` in the radius.
    """

    alpha: float = eqx.field(static=True)
    beta: float = eqx.field(static=True)
    kappa: float = eqx.field(static=True)

    def __init__(self, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0) -> None:
        self.alpha = float(as_positive("alpha", alpha))
        self.beta = float(as_finite("beta", beta, np.float64))
        self.kappa = float(as_finite("kappa", kappa, np.float64))

    def _rule(self, n: int) -> tuple[float, float]:
        if n + self.kappa <= 0:
            raise ValueError(f"`kappa` must be above −n = {-n}, but it is {self.kappa}.")
        squared_radius = self.alpha**2 * (n + self.kappa)
        return squared_radius, 2 - self.alpha**2 + self.beta - n / squared_radius

    def magnification(self, n: int, dtype: np.dtype) -> Number:
        return 1 / self._rule(n)[0]
