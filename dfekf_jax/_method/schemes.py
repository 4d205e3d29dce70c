"""The base of the schemes, and the paper's two. A substep is a flow and then noise columns."""

import functools
import math
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile.tracing import replaced
from .._data.arrays import as_count, as_positive
from .._data.clock import HostFloat
from .._data.status import Status
from .._data.timeline import Interval, TimeAndInput
from .._linalg.arrays import Matrix, Vector, beside, safe_sqrt
from .._model.points import Points, at_points
from .._model.system import System
from .._runtime.devices import on_cpu
from .._runtime.masking import where
from .._runtime.module import Module
from .ito import l0
from .substep import Change, Error, SigmaPoints, Substep
from .transforms import directional_derivatives

Count = TypeVar("Count", int, np.ndarray, Array)


DEFAULT_TOL = 1e-3
# A substep may have no length. Up to this many states, a branch around its flow pays only on a CPU,
# and only if every interval has such a substep.
_MAX_QUICK_FLOW = 8


class Scheme(Module):
    """How the state and its noise cross an interval."""

    substeps: int | None = eqx.field(static=True, default=None)
    max_step: float | None = None
    max_substeps: int | None = eqx.field(static=True, default=None)
    tol: float | None = eqx.field(default=None, init=False)

    # The order of convergence of the mean and the covariance, with the default options.
    order: ClassVar[int]
    # Under `tol`: the status when tries run out, and whether a simulated path takes its noise
    # between steps.
    exhausted: ClassVar[Status] = Status.TOO_MANY_SUBSTEPS
    splits_noise: ClassVar[bool] = False
    # Whether its noise only scales the diffusion, which may then be the vector of a diagonal.
    scales_diffusion: ClassVar[bool] = False
    _default_substeps: ClassVar[int]

    def __init__(
        self,
        substeps: int | None = None,
        *,
        max_step: float | None = None,
        max_substeps: int | None = None,
    ) -> None:
        self._set_mesh(substeps, max_step, max_substeps, None)

    def _set_mesh(
        self, substeps: int | None, max_step: float | None, most: int | None, tol: float | None
    ) -> None:
        if substeps is not None and max_step is not None:
            raise ValueError("Give either `substeps` or `max_step`, not both.")
        if max_step is None and tol is None:
            if most is not None:
                raise ValueError("`max_substeps` bounds `max_step` or `tol`, and needs one.")
            substeps = self._default_substeps if substeps is None else substeps
        self.substeps = None if substeps is None else as_count("substeps", substeps)
        self.max_step = None if max_step is None else HostFloat(as_positive("max_step", max_step))
        least = self.substeps or 1
        self.max_substeps = None if most is None else as_count("max_substeps", most, least)
        self.tol = None if tol is None else HostFloat(as_positive("tol", tol))
        if self.tol is not None and self.tol >= 1:
            raise ValueError(f"`tol` is a share of a standard deviation, below 1, but it is {tol}.")

    def with_mesh(
        self,
        substeps: int | None = None,
        max_step: float | None = None,
        max_substeps: int | None = None,
    ) -> Self:
        """This scheme on a fixed mesh."""
        step = None if max_step is None else HostFloat(max_step)
        return replaced(self, substeps=substeps, max_step=step, max_substeps=max_substeps, tol=None)

    def total_substeps(self, substeps: Count) -> Count:
        """How many substeps an interval takes. This works on integers and on arrays of them."""
        return substeps

    def substep(self, interval: Interval, index: Array) -> Substep:
        """One of an interval's substeps. Those past its last do nothing."""
        step = interval.length / jnp.maximum(interval.substeps, 1)
        active = where(index < interval.substeps, step, 0)
        elapsed = jnp.minimum(index, interval.substeps) * step
        return Substep(interval, index, elapsed, active, safe_sqrt(active))

    def step(
        self, system: System, substep: Substep, sigma: SigmaPoints
    ) -> tuple[Change, Error | None]:
        """What a substep does to a Gaussian, and under `tol` its error."""
        transform, mean, root, _ = sigma

        # Reverse mode is quicker to repeat the flow than to store all that it computes.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def increment(points: Matrix) -> Matrix:
            return self.increment(system, substep, Points.of(points)).array

        def push() -> tuple[Vector, Matrix]:
            return transform.push(increment, mean, root)

        def rest() -> tuple[Vector, Matrix]:
            before = transform.before(root)
            return jnp.zeros_like(mean), jnp.zeros_like(before + mean[:, None])

        quick = system.n <= _MAX_QUICK_FLOW and not (on_cpu() and self.total_substeps(2) > 2)
        # The flow over an empty interval has a derivative with respect to its length.
        flows = (substep.step != 0) | (substep.interval.length == 0)
        shift, columns = push() if quick else jax.lax.cond(flows.any(), push, rest)
        if self.scales_diffusion and system.constant_g_star is not None and on_cpu():
            # Columns of zeros lengthen the QR, though a GPU takes it in fewer kernels with them.
            noise = substep.noise_scale * system.active_diffusion(substep.interval.start, mean)
        else:
            noise = self.noise(system, substep, mean, mean + shift)
        return Change(shift, columns, noise), None

    def sample_step(
        self, system: System, substep: Substep, x: Vector
    ) -> tuple[Change, Error | None]:
        """`step` for a state that is known."""
        shift = self.increment(system, substep, Points.of(x[:, None])).array[:, 0]
        return Change(shift, x[:, None][:, :0], self.noise(system, substep, x, x + shift)), None

    def increment(self, system: System, substep: Substep, x: Points) -> Points:
        """How far the flow moves `x`. Leaving `x` out keeps its rounding out of differences."""
        raise NotImplementedError("A scheme needs `increment` and `noise`, or a `step` of its own.")

    def noise(self, system: System, substep: Substep, before: Vector, after: Vector) -> Matrix:
        """The noise columns, given the mean before and after the flow."""
        raise NotImplementedError("A scheme needs `increment` and `noise`, or a `step` of its own.")


class EulerMaruyama(Scheme):
    """The paper's first scheme: `x + δ f`, with noise `√δ G*`. First order, and no derivatives.

    Args:
        substeps: Steps in each interval, the paper's `L`. The default is 512.
        max_step: Instead of `substeps`: the longest step. Each interval is cut into equal ones.
        max_substeps: The most steps in one interval. `max_step` needs it when times are traced.
    """

    order: ClassVar[int] = 1
    scales_diffusion: ClassVar[bool] = True
    _default_substeps: ClassVar[int] = 512

    def increment(self, system: System, substep: Substep, x: Points) -> Points:
        return system.drift(substep.at(0), x) * substep.step

    def noise(self, system: System, substep: Substep, before: Vector, after: Vector) -> Matrix:
        return substep.noise_scale * system.diffusion(substep.at(0), before)


class ItoTaylor(Scheme):
    """The paper's second scheme: `x + δ f + ½ δ² L0 f`, with noise from `G*` and `Lf = J G*`.

    Its moments are of second order and its paths of strong order 1.5. It differentiates the drift,
    and needs a constant diffusion.

    Args:
        substeps: Steps in each interval, the paper's `L`. The default is 64.
        max_step: Instead of `substeps`: the longest step. Each interval is cut into equal ones.
        max_substeps: The most steps in one interval. `max_step` needs it when times are traced.
    """

    order: ClassVar[int] = 2
    _default_substeps: ClassVar[int] = 64

    def increment(self, system: System, substep: Substep, x: Points) -> Points:
        if system.constant_g_star is None:
            raise ValueError(
                "ItoTaylor needs a constant `diffusion`, not a function (the paper's Remark 1). "
                "Use RungeKutta or EulerMaruyama."
            )
        now, slope, step = substep.at(0), substep.interval.slope, substep.step
        if slope is None and now.u is not None:
            slope = jnp.zeros_like(now.u)
        context = now, TimeAndInput(jnp.ones_like(now.t), slope), system.constant_g_star
        l0_f = at_points(lambda c, x: l0(system.f, c[0], c[1], x, c[2]), context, x)
        return (system.drift(now, x) + l0_f * (step / 2)) * step

    def noise(self, system: System, substep: Substep, before: Vector, after: Vector) -> Matrix:
        now, step = substep.at(0), substep.step
        g = system.diffusion(now, before)
        _, lf = directional_derivatives(lambda x: system.slopes(now, x), before, g)
        return substep.noise_scale * beside(g + step / 2 * lf, step / math.sqrt(12) * lf)
