"""Schemes: which stages, each a flow and then noise columns, cross an interval."""

import abc
import functools
import math
import operator
from typing import ClassVar, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data.arrays import as_choice, as_count, as_positive
from .._data.clock import HostFloat
from .._data.timeline import Interval, Moment
from .._linalg.arrays import Matrix, Vector, beside, safe_sqrt
from .._model.points import Points, at_points
from .._model.system import System
from .ito import l0
from .transforms import directional_derivatives

Count = TypeVar("Count", int, np.ndarray, Array)


class Stage(NamedTuple):
    """A flow of duration `step` that begins `elapsed` into an interval, and the noise after it."""

    interval: Interval
    number: Array
    elapsed: Array
    step: Array
    noise_scale: Array  # the root of the stretch of time that the noise stands for

    def at(self, fraction: float) -> Moment:
        return self.interval.at(self.elapsed + fraction * self.step)


class Scheme(eqx.Module):
    """How the state and its noise cross an interval."""

    substeps: int | None = eqx.field(static=True, default=None)
    max_step: float | None = None
    max_substeps: int | None = eqx.field(static=True, default=None)

    # The order of convergence of the mean and the covariance, with the default options.
    order: ClassVar[int]
    _default_substeps: ClassVar[int]

    def __init__(
        self,
        substeps: int | None = None,
        *,
        max_step: float | None = None,
        max_substeps: int | None = None,
    ) -> None:
        if max_step is None:
            if max_substeps is not None:
                raise ValueError("`max_substeps` bounds `max_step`, and needs it.")
            substeps = as_count(
                "substeps", self._default_substeps if substeps is None else substeps
            )
        elif substeps is not None:
            raise ValueError("Give either `substeps` or `max_step`, not both.")
        self.substeps = substeps
        self.max_step = None if max_step is None else HostFloat(as_positive("max_step", max_step))
        self.max_substeps = None if max_substeps is None else as_count("max_substeps", max_substeps)

    def stages(self, substeps: Count) -> Count:
        """How many stages an interval takes. This works on integers and on arrays of them."""
        return substeps

    def stage(self, interval: Interval, index: Array) -> Stage:
        """One of an interval's stages. Those past its last do nothing."""
        step = interval.length / jnp.maximum(interval.substeps, 1)
        active = jnp.where(index < interval.substeps, step, 0)
        elapsed = jnp.minimum(index, interval.substeps) * step
        return Stage(interval, index, elapsed, active, safe_sqrt(active))

    @abc.abstractmethod
    def increment(self, system: System, stage: Stage, x: Points) -> Points:
        """How far the flow moves `x`. Leaving `x` out keeps its rounding out of differences."""

    @abc.abstractmethod
    def noise(self, system: System, stage: Stage, before: Vector, after: Vector) -> Matrix:
        """The noise columns, given the mean before and after the flow."""


class EulerMaruyama(Scheme):
    """The paper's first scheme: `x + δ f`, with noise `√δ G*`. First order, and no derivatives.

    Args:
        substeps: Steps in each interval, the paper's `L`. The default is 512.
        max_step: Instead of `substeps`: the longest step. Each interval is cut into equal ones.
        max_substeps: The most steps in one interval. `max_step` needs it when times are traced.
    """

    order: ClassVar[int] = 1
    _default_substeps: ClassVar[int] = 512

    def increment(self, system: System, stage: Stage, x: Points) -> Points:
        return system.drift(stage.at(0), x) * stage.step

    def noise(self, system: System, stage: Stage, before: Vector, after: Vector) -> Matrix:
        return stage.noise_scale * system.diffusion(stage.at(0), before)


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

    def increment(self, system: System, stage: Stage, x: Points) -> Points:
        if system.constant_g_star is None:
            raise ValueError(
                "ItoTaylor needs a constant `diffusion`, not a function (the paper's Remark 1). "
                "Use RungeKutta or EulerMaruyama."
            )
        now, slope, step = stage.at(0), stage.interval.slope, stage.step
        if slope is None and now.u is not None:
            slope = jnp.zeros_like(now.u)
        context = now, Moment(jnp.ones_like(now.t), slope), system.constant_g_star
        l0_f = at_points(lambda c, x: l0(system.f, c[0], c[1], x, c[2]), context, x)
        return (system.drift(now, x) + l0_f * (step / 2)) * step

    def noise(self, system: System, stage: Stage, before: Vector, after: Vector) -> Matrix:
        now, step = stage.at(0), stage.step
        g = system.diffusion(now, before)
        _, lf = directional_derivatives(lambda x: system.slopes(now, x), before, g)
        return stage.noise_scale * beside(g + step / 2 * lf, step / math.sqrt(12) * lf)


# For each slope after the first, its node and its weights on those before it; then the step's own.
_DORMAND_PRINCE = (
    (1 / 5, (1 / 5,)),
    (3 / 10, (3 / 40, 9 / 40)),
    (4 / 5, (44 / 45, -56 / 15, 32 / 9)),
    (8 / 9, (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729)),
    (1, (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656)),
    (1, (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)),
)
_CLASSICAL = (
    (1 / 2, (1 / 2,)),
    (1 / 2, (0, 1 / 2)),
    (1, (0, 0, 1)),
    (1, (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
)


class RungeKutta(Scheme):
    """Runge-Kutta steps on the sample points, with the noise integral taken by Simpson's rule.

    The mean is of fifth order and the covariance of fourth. An interval of `L` steps evaluates the
    drift at most `6 (L + 1)` times, on all points at once, and never differentiates it. Simpson's
    rule needs a midpoint, so a single step is taken as two halves.

    Args:
        substeps: Steps in each interval. The default is 16.
        max_step: Instead of `substeps`: the longest step. Each interval is cut into equal ones.
        max_substeps: The most steps in one interval. `max_step` needs it when times are traced.
        quadrature: `"end"` takes classical fourth-order steps and adds each one's noise at its end,
            as a discrete-time filter does. That is cheaper, but of first order in the noise.
    """

    quadrature: Literal["simpson", "end"] = eqx.field(static=True, default="simpson")

    order: ClassVar[int] = 4
    _default_substeps: ClassVar[int] = 16

    def __init__(
        self,
        substeps: int | None = None,
        *,
        max_step: float | None = None,
        max_substeps: int | None = None,
        quadrature: Literal["simpson", "end"] = "simpson",
    ) -> None:
        super().__init__(substeps, max_step=max_step, max_substeps=max_substeps)
        self.quadrature = as_choice("quadrature", quadrature, ("simpson", "end"))

    def stages(self, substeps: Count) -> Count:
        return substeps if self.quadrature == "end" else substeps + (substeps > 0) + (substeps == 1)

    def stage(self, interval: Interval, index: Array) -> Stage:
        """Stage `j` flows to node `j`, so the first only adds the noise of the interval's start."""
        if self.quadrature == "end":
            return super().stage(interval, index)
        last = jnp.maximum(interval.substeps, 2)
        step = interval.length / last
        # Simpson's panels reach up to `joint`. An odd count ends with three steps of the 3/8 rule.
        joint = last - 3 * (last % 2)
        inner = (index > 0).astype(int) + (index < joint)
        simpson = jnp.where(index <= joint, 8 * inner * (1 + index % 2), 0)
        tail = jnp.where((index == joint) | (index == last), 9, 27)
        weight = simpson + jnp.where((joint < last) & (joint <= index) & (index <= last), tail, 0)
        flowing = (index > 0) & (index <= last)
        elapsed = jnp.clip(index - 1, 0, last) * step
        scale = safe_sqrt(weight * step / 24)
        return Stage(interval, index, elapsed, jnp.where(flowing, step, 0), scale)

    def increment(self, system: System, stage: Stage, x: Points) -> Points:
        slopes = [system.drift(stage.at(0), x)]

        def blend(weights: tuple[float, ...]) -> Points:
            terms = (k * (w * stage.step) for k, w in zip(slopes, weights, strict=True) if w)
            return functools.reduce(operator.add, terms)

        *rows, (_, final) = _CLASSICAL if self.quadrature == "end" else _DORMAND_PRINCE
        for node, weights in rows:
            slopes.append(system.drift(stage.at(node), x + blend(weights)))
        return blend(final)

    def noise(self, system: System, stage: Stage, before: Vector, after: Vector) -> Matrix:
        return stage.noise_scale * system.diffusion(stage.at(1), after)
