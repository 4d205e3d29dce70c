"""The bases of users' own transforms, schemes and forms, which are written for one run."""

import abc
from collections.abc import Sequence
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.arrays import Matrix, Vector, beside, matmul
from .._model.points import Points, at_means
from .._model.system import System
from . import forms, schemes, transforms
from .substep import Substep

T = TypeVar("T")
StateVector = Float[Array, " n"]


def with_run_axis(tree: T) -> T:
    return jax.tree.map(lambda a: jnp.asarray(a)[..., None], tree)


def without_run_axis(tree: T) -> T:
    return jax.tree.map(lambda a: a[..., 0], tree)


def _timing(substep: Substep) -> Substep:
    """Only its arrays that have an axis of runs."""
    return substep._replace(number=None, discontinuities=None, across_jump=None)  # type: ignore[arg-type]


class Dynamics:
    """The equation `dx = f dt + G dβ` over one substep, with its inputs and `args` filled in.

    A time is given as the `fraction` of the substep that has passed, from 0 to 1.

    Attributes:
        length: The substep's duration `δ`. It may be zero.
        noise_scale: `√δ`, with a derivative at zero. Under `RungeKutta` it is the root of the
            quadrature's weight.
    """

    def __init__(self, system: System, scheme: schemes.Scheme, substep: Substep) -> None:
        self._system, self._scheme, self._substep = system.alone, scheme, with_run_axis(substep)
        self.length, self.noise_scale = substep.step, substep.noise_scale

    @classmethod
    def of_one_run(cls, system: System, scheme: schemes.Scheme, substep: Substep) -> "Dynamics":
        return cls(system, scheme, without_run_axis(_timing(substep)))

    def drift(self, fraction: float, x: StateVector) -> StateVector:
        """`f(t, x)`."""
        return self._system.slopes(self._substep.inside(fraction), x[:, None, None])[:, 0, 0]

    def diffusion(self, fraction: float, x: StateVector) -> Float[Array, "n q"]:
        """`G Q^½`."""
        return self._system.diffusion(self._substep.inside(fraction), x[:, None])[..., 0]

    def discretised(self, x: StateVector) -> tuple[StateVector, Float[Array, "n columns"]]:
        """By the scheme, the mean of the state after the substep and a factor of its noise."""
        change = self._scheme.sample_step(self._system, self._substep, x[:, None])[0]
        return x + change.shift[:, 0], change.noise[..., 0]


class Scheme(schemes.Scheme):
    """The base of a scheme of your own, on a fixed mesh. It goes in `Method(scheme=)`.

    Args:
        substeps: Steps in each interval. The default is 16.
        max_step: Instead of `substeps`: the longest step. Each interval is cut into equal ones.
        max_substeps: The most steps in one interval. `max_step` needs it when times are traced.
    """

    order: ClassVar[int] = 1  # of the moments' convergence, which guides `choose_mesh`
    _default_substeps: ClassVar[int] = 16

    def __init__(
        self,
        substeps: int | None = None,
        *,
        max_step: float | None = None,
        max_substeps: int | None = None,
    ) -> None:
        self._set_mesh(substeps, max_step, max_substeps, None)

    @abc.abstractmethod
    def drift_increment(self, dynamics: Dynamics, x: StateVector) -> StateVector:
        """How far the drift moves `x` in one substep."""

    @abc.abstractmethod
    def noise_factor(
        self, dynamics: Dynamics, before: StateVector, after: StateVector
    ) -> Float[Array, "n columns"]:
        """A factor of the substep's process noise, given the mean before and after it."""

    def increment(self, system: System, substep: Substep, x: Points) -> Points:
        def one_run(timing: Substep, points: Array) -> Array:
            dynamics = Dynamics(system, self, timing)
            return jax.vmap(lambda x: self.drift_increment(dynamics, x), 1, 1)(points)

        def everywhere(points: Matrix) -> Matrix:
            return at_means(one_run, _timing(substep), points)

        if system.alone is system:
            return Points.of(everywhere(x.array))
        return Points.of(system.maps.about_centre(everywhere, x.array))

    def noise(self, system: System, substep: Substep, before: Vector, after: Vector) -> Matrix:
        def one_run(timing: Substep, means: Array) -> Array:
            return self.noise_factor(Dynamics(system, self, timing), *means)

        return at_means(one_run, _timing(substep), jnp.stack(jnp.broadcast_arrays(before, after)))


class Transform(transforms.Transform):
    """The base of a transform of your own. It goes in `Method(transform=)`.

    It takes a function at `x̂ + c s`, for each column `s` of the covariance's factor and each of
    its `nodes` `c`.
    """

    @abc.abstractmethod
    def nodes(self, n: int) -> Sequence[float]:
        """The multiples `c`, for a state of `n` entries."""

    @abc.abstractmethod
    def combine(self, n: int, differences: Sequence[Array]) -> tuple[Array, Array]:
        """What one column adds to the mean `fn(x̂)`, and the column of the new factor for it.

        `differences` holds `fn(x̂ + c s) − fn(x̂)` for each node. Use elementwise arithmetic only.
        """

    def sample(self, fn: transforms.Sampled, n: int, dtype: np.dtype) -> tuple[Vector, Matrix]:
        return transforms.around(fn, lambda s: beside(*(c * s for c in self.nodes(n))))

    def moments(self, centre: Vector, differences: Matrix, n: int) -> tuple[Vector, Matrix]:
        shifts, columns = self.combine(n, jnp.split(differences, len(self.nodes(n)), axis=1))
        return centre + jnp.broadcast_to(shifts, columns.shape).sum(axis=1), columns


class Form(forms.Form):
    """The base of a square-root form of your own. It goes in `Method(form=)`.

    It chooses which root places the sample points, and is updated as `Cholesky("two_qr")` is.
    """

    @abc.abstractmethod
    def rotation(self, lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """The orthogonal `V` for which `lower @ V` is the root to hold."""

    def orient(self, lower: Matrix, size: int) -> Matrix:
        return matmul(lower, jax.vmap(self.rotation, -1, -1)(lower[:size]))

    def measurement_update(
        self, covariance: Matrix, d: forms.Deviations, innovation: Vector
    ) -> forms.Conditioned:
        return forms.two_qr(self, d, innovation)
