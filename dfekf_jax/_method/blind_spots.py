"""What the embedded estimate of a Runge-Kutta step's error cannot see."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._data.timeline import Moment
from .._linalg.arrays import Flags, Vector, epsilon, largest, probe
from .._model.system import System
from .._runtime.masking import only_where
from .._runtime.tracing import vary_like
from .stage import Cloud, Error, Stage
from .tableaus import Pair

# Dormand and Prince's nodes, and last one that no whole number of periods can match.
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, (5**0.5 - 1) / 2])
_POWERS = 8
# Over this many of its time constants, a decay need only be stable.
_FORGOTTEN = 16


def _difference_weights(nodes: np.ndarray) -> np.ndarray:
    """Those of the highest divided difference, scaled so that the largest is one."""
    weights = 1 / np.prod(nodes[:, None] - nodes + np.eye(len(nodes)), axis=1)
    return weights / np.abs(weights).max()


def aliased(system: System, stage: Stage, rate: Callable[[Moment], Vector]) -> Vector | float:
    """The error in a step's integral of `rate` if its period divides the spacing of the nodes.

    Then the rate looks smooth at the nodes, but not once a time between them is added.
    """
    if not system.reads_time or system.opaque:
        return 0.0
    values = jax.vmap(lambda node: rate(stage.inside(node)))(jnp.asarray(_NODES, system.dtype))
    values -= values[0]

    def roughness(count: int) -> Vector:
        weights = _difference_weights(_NODES[:count]).astype(system.dtype)
        return jnp.abs(jnp.sum(weights[:, None, None] * values[:count], axis=0))

    return stage.step * 4 * jnp.fmax(roughness(len(_NODES)) - 8 * roughness(len(_NODES) - 1), 0)


def unresolved_directions(cloud: Cloud) -> Flags:
    """Whether the sample points leave out a direction, as they do where there is no variance."""
    eps, variances = epsilon(cloud.mean.dtype), cloud.variances(cloud.root)
    least = 1e-8 * variances + eps ** (4 / 3) * cloud.mean**2
    spanned = (cloud.root**2 > least[:, None]).any(axis=0)
    return ~(spanned.all(axis=0) & (variances > least).all(axis=0))


def with_rate_limit(
    error: Error,
    blind: Flags,
    system: System,
    stage: Stage,
    pair: Pair,
    x: Vector,
    deviations: Vector,
    tol: float,
) -> Error:
    """The error, raised in the runs that are `blind` until steps resolve the drift's fastest rate.

    A state at rest with no variance shows no error however long the step. Its derivatives with
    respect to the parameters still follow the linearised flow, on which that step is unstable.
    """
    if system.opaque:  # which has no derivatives
        return error

    def excess() -> Array:
        rate, decays = _fastest_rate(system.alone, stage, x, deviations)
        accurate, stable = pair.reach[0] * (1e3 * tol) ** (1 / 6), pair.reach[1]
        forgetting = jnp.where(decays, rate * stage.interval.length / _FORGOTTEN, 0)
        reach = jnp.minimum(jnp.maximum(forgetting, accurate), stable)
        return jnp.nan_to_num((rate * stage.step / reach) ** error.order, nan=0)

    ratio = only_where(blind, excess, jnp.zeros_like(error.size[0]))
    allowed = jnp.where(error.allowed > 0, error.allowed, jnp.where(error.size > 0, 0, 1))
    return error._replace(size=jnp.maximum(error.size, ratio * allowed), allowed=allowed)


def _fastest_rate(
    system: System, stage: Stage, x: Vector, deviations: Vector
) -> tuple[Array, Flags]:
    """The spectral radius of the drift's Jacobian by power iteration, and if it is a decay's."""
    now, x = stage.inside(0), system.maps.clip(x)
    sizes = jnp.abs(x) + deviations + stage.step * jnp.abs(system.slopes(now, x[:, None])[:, 0])
    spans = system.maps.inwards(x, epsilon(x.dtype) ** 0.4 * jnp.where(sizes > 0, sizes, 1))

    def power(_: int, carry: tuple[Vector, Array, Array, Array]) -> tuple:
        """Points lie only inwards. A response that is not linear is a jump's, or a root's."""
        v, _, growth, _ = carry
        up, down = jnp.maximum(v, 0), jnp.maximum(-v, 0)
        offsets = jnp.stack([0 * v, up, down, 4 * up, 4 * down], axis=1) * spans[:, None]
        slopes = system.slopes(now, x[:, None] + offsets)
        near, far = jnp.split(slopes[:, 1:] - slopes[:, :1], 2, axis=1)
        near = jnp.where(jnp.abs(far - 4 * near) < jnp.abs(near) / 4, near, 0)
        image = (near[:, 0] - near[:, 1]) / spans
        length = largest(jnp.abs(image))
        image /= jnp.where(length > 0, length, 1)
        return image, growth, length, largest(jnp.abs(image + v))

    zero = jnp.zeros_like(spans[0])
    start = probe(len(x), x.dtype)[:, 1] / 2 + zero, zero, zero, zero
    _, first, second, turned = lax.fori_loop(0, _POWERS, power, vary_like(start, spans, now))
    # An oscillation's growth alternates about its rate.
    return jnp.sqrt(first) * jnp.sqrt(second), turned < 0.3
