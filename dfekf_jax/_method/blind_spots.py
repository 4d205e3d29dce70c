"""What the embedded estimate of a Runge-Kutta step's error cannot see."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._compile.tracing import vary_like
from .._linalg.arrays import Flags, Vector, epsilon, largest, probe, variances_of
from .._model.system import System
from .._runtime.devices import on_cpu
from .._runtime.masking import only_where, where
from .substep import Error, SigmaPoints, Substep
from .tableaus import EmbeddedPair

# Dormand and Prince's nodes, and amid them one that no whole number of periods can match.
_NODES = np.array([0, 1 / 5, 3 / 10, (5**0.5 - 1) / 2, 4 / 5, 8 / 9, 1])
_POWERS = 8
# Over this many of its time constants, a decay need only be stable.
_FORGOTTEN = 16


def with_swings(
    error: Error, system: System, substep: Substep, x: Vector, deviations: Vector
) -> Error:
    """The local error, raised until steps resolve the drift's and the diffusion's oscillation in t.

    At the fixed state x, both are sampled at the six nodes and at one between them. With D₅ and D₆
    the highest divided differences without and with that one, and V the total variation less the
    net change, the error is at least h max(4 (D₆ − 8 D₅), min(4 D₆, V)). The first term finds a
    period that the nodes alias. The second finds an unresolved oscillation, and is zero for a
    single jump. The factors are empirical.
    """
    if not system.reads_time or system.opaque:
        return error

    def rates(node: Array) -> Vector:
        """Those of the mean and of the standard deviation."""
        now = substep.inside(node)
        spreading = variances_of(system.diffusion(now, x)) / where(
            deviations > 0, 2 * deviations, jnp.inf
        )
        return jnp.stack([system.alone.slopes(now, x[:, None])[:, 0], spreading + 0 * x])

    values = jax.vmap(rates)(jnp.asarray(_NODES, x.dtype))
    values -= values[0]

    def roughness(nodes: np.ndarray) -> Vector:
        """The highest divided difference over these nodes, with a largest weight of one."""
        weights = 1 / np.prod(_NODES[nodes, None] - _NODES[nodes] + np.eye(len(nodes)), axis=1)
        weights = (weights / np.abs(weights).max()).astype(x.dtype)
        return jnp.abs(jnp.sum(weights[:, None, None, None] * values[nodes], axis=0))

    everywhere, regular = roughness(np.arange(7)), roughness(np.array([0, 1, 2, 4, 5, 6]))
    back_and_forth = jnp.abs(jnp.diff(values, axis=0)).sum(axis=0) - jnp.abs(values[-1])
    swing = jnp.fmax(4 * (everywhere - 8 * regular), jnp.minimum(4 * everywhere, back_and_forth))
    return error._replace(size=jnp.fmax(error.size, substep.step * swing.max(axis=0)))


def unresolved_directions(sigma: SigmaPoints, variances: Vector) -> Flags:
    """Whether the sample points leave out a direction, as they do where there is no variance."""
    least = 1e-8 * variances + epsilon(sigma.mean.dtype) ** (4 / 3) * sigma.mean**2
    margins = (sigma.root**2 - least[:, None]).max(axis=0)
    return ~((margins > 0) & (variances > least)).all(axis=0)


def with_rate_limit(
    error: Error,
    blind: Flags,
    system: System,
    substep: Substep,
    pair: EmbeddedPair,
    x: Vector,
    spread: Vector,
    tol: float,
) -> Error:
    """The local error, raised to (ρ h / c)ᵖ times the tolerance in the runs that are `blind`.

    ρ is the spectral radius of the drift's Jacobian, and p the error's order. c is the largest
    |λ h| at which the pair is accurate for x′ = λ x or, for a fast decay, stable. The finite
    differences are scaled by `|x| + spread`, a typical size for each state.

    A state at rest with no variance shows no error however long the step. Its derivatives with
    respect to the parameters still follow the linearised flow, on which that step is unstable.
    """
    if system.opaque:  # which has no derivatives
        return error

    def excess() -> Array:
        rate, decays = _fastest_rate(system.alone, substep, x, jnp.abs(x) + spread)
        accurate, stable = pair.reach[0] * (1e3 * tol) ** (1 / 6), pair.reach[1]
        forgetting = where(decays, rate * substep.interval.length / _FORGOTTEN, 0)
        reach = jnp.minimum(jnp.maximum(forgetting, accurate), stable)
        return jnp.nan_to_num((rate * substep.step / reach) ** error.order, nan=0)

    ratio = only_where(blind, excess, jnp.zeros_like(error.size[0]))
    allowed = where(error.allowed > 0, error.allowed, where(error.size > 0, 0, 1))
    return error._replace(size=jnp.maximum(error.size, ratio * allowed), allowed=allowed)


def _fastest_rate(
    system: System, substep: Substep, x: Vector, sizes: Vector
) -> tuple[Array, Flags]:
    """The spectral radius of the drift's Jacobian by power iteration, and if it is a decay's.

    `J v` is taken as `(f(x + s v⁺) − f(x + s v⁻)) / s`, with `v = v⁺ − v⁻` and small steps `s` that
    point away from any bound. A row is set to zero unless `4 s` gives about four times the
    difference, which fails at a jump or the zero of a square root. The radius is the largest of the
    states' geometric mean growths, each the lesser of those over the last four and six iterations.
    """
    now, x, eps = substep.seen_by(system, 0), system.maps.clip(x), epsilon(x.dtype)
    spans = system.maps.inwards(x, eps**0.4 * where(sizes > 0, sizes, 1))
    least = 100 * eps * jnp.abs(x / spans)  # a smaller component would be lost in rounding

    def slopes_at(points: list[Vector]) -> Sequence[Vector]:
        if on_cpu():
            return jnp.unstack(system.slopes(now, jnp.stack(points, axis=1)), axis=1)
        return [system.slopes(now, point[:, None])[:, 0] for point in points]  # in one kernel

    def power(v: Vector, _: None) -> tuple[Vector, tuple[Vector, Array]]:
        up, down = (where(side > least, side * spans, 0) for side in (v, -v))
        slopes = slopes_at([x + up, x + down, x + 4 * up, x + 4 * down])
        near, far = slopes[0] - slopes[1], slopes[2] - slopes[3]
        image = where(jnp.abs(far - 4 * near) < jnp.abs(near) / 4, near / spans, 0)
        length = largest(jnp.abs(image))
        image /= where(length > 0, length, 1)
        return image, (image, length)

    # A start may all but miss the fastest mode, so each step of an interval has another.
    turns = 37.7 * substep.elapsed / substep.interval.length
    twist = 2 * (turns - jnp.round(turns)) * np.cos(2.4 * np.arange(len(x)), dtype=x.dtype)[:, None]
    start = probe(len(x), x.dtype)[:, 1] / 2 * (1 + twist)
    start = vary_like(start + jnp.zeros_like(spans), spans, now)
    # On a GPU, each turn of a loop would launch kernels for its counter and its copies.
    images, lengths = lax.scan(power, start, length=_POWERS, unroll=not on_cpu())[1]

    def growth(count: int) -> Vector:
        """The logarithm of each state's, on average over the last iterations."""
        own = jnp.log(jnp.abs(images[-1] / images[-1 - count]))
        return own / count + jnp.log(lengths[-count:]).mean(axis=0)

    # Each state counts by itself, or one in small units would hide behind the others. In an
    # oscillation or a cycle of states the growth goes round, and only its mean is the rate.
    rates = jnp.exp(jnp.minimum(growth(4), growth(6)))
    is_decay = largest(jnp.abs(images[-1] + images[-2])) < 0.3
    return largest(where(jnp.isfinite(rates), rates, 0)), is_decay
