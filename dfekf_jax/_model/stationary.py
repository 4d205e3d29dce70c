"""`stationary`: a Model that starts where its process has settled."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array

from .._compile.tracing import is_traced, replaced
from .._data.arrays import Numbers, as_finite, working_dtype
from .._data.clock import Origin
from .._data.timeline import TimeAndInput
from .._linalg.arrays import Flags, Matrix, Vector, epsilon, gram, identity, matvec
from .._linalg.exponentials import Exponentials, exponentials
from .._runtime.blocks import Single
from .._runtime.lanes import one_run
from .model import Model, check_model
from .system import System

_MAX_STEPS = 5000
# The share of a step's motion that the drift's curvature may account for.
_CURVATURE = 0.1


class _Search(NamedTuple):
    x: Vector
    units: Vector  # the largest size that each state has had
    step: Array
    settled: Flags
    tries: Array


def _linearised(drift: Callable[[Vector], Vector], x: Vector) -> tuple[Vector, Matrix]:
    return drift(x), jax.jacfwd(lambda own: drift(own[:, None])[:, 0])(x[:, 0])[..., None]


def _flow(jacobian: Matrix, step: Array, units: Vector, g: Matrix | None = None) -> Exponentials:
    noise = jacobian[:, :0] if g is None else jnp.sqrt(step) * g
    return exponentials(step * jacobian, noise, jnp.where(units > 0, units, 1))[1]


def _settle(system: System, drift: Callable[[Vector], Vector], start: Vector) -> _Search:
    """Follow `x′ = f(x)` by exponential Euler steps, `h φ₁(h J) f`, which grow into Newton's.

    Unlike Newton's method alone, that is not drawn to an unstable equilibrium. It ends once a step
    moves nothing, and is so long that `exp(h J)` has vanished.
    """
    eps, unit = epsilon(start.dtype), identity(system.n, start.dtype)

    def turn(old: _Search) -> _Search:
        slope, jacobian = _linearised(drift, old.x)
        flow = _flow(jacobian, old.step, old.units)
        move = old.step * matvec(flow.phi1, slope)
        x = system.maps.clip(old.x + move)
        error = old.step * matvec(flow.phi1, drift(x) - slope - matvec(jacobian, x - old.x))
        units = jnp.maximum(old.units, jnp.abs(x))
        scales = 1 / jnp.where(units > 0, units, 1)
        motion, error = (jnp.max(jnp.abs(a) * scales, axis=0) for a in (move, error))
        accepted = error <= _CURVATURE * motion + eps**0.75
        forgotten = (jnp.abs(flow.expm1 + unit) * scales[:, None] <= 1e3 * eps * scales).all((0, 1))
        settled = accepted & forgotten & (motion < eps**0.5)
        # Beyond this, rounding alone would damp an oscillation.
        longest = eps**-0.85 / jnp.abs(jacobian * scales[:, None] / scales).max(axis=(0, 1))
        step = old.step * jnp.where(settled, 1, jnp.where(accepted, 2, 0.25))
        x, units = jnp.where(accepted, x, old.x), jnp.where(accepted, units, old.units)
        return _Search(x, units, jnp.minimum(step, longest), settled, old.tries + 1)

    rate = jnp.abs(_linearised(drift, start)[1]).max(axis=(0, 1))
    step = 0.01 / jnp.where((rate > 0) & jnp.isfinite(rate), rate, 1)
    first = _Search(start, jnp.abs(start), step, step < 0, jnp.int32(0))
    return lax.while_loop(lambda s: ~s.settled[0] & (s.tries < _MAX_STEPS), turn, first)


def _moments(model: Model, dtype: np.dtype, now: TimeAndInput) -> tuple[Array, ...]:
    """The mean and covariance, or NaN; and for a message, the last state and its linearisation."""
    system = System(model, dtype, now)
    fixed = System(jax.tree.map(_constant, model), dtype, now)

    def drift_of(system: System, now: TimeAndInput) -> Callable[[Vector], Vector]:
        return lambda x: system.slopes(now, x[:, None])[:, 0]

    start = fixed.maps.clip(fixed.model.initial_mean.astype(dtype)[:, None])
    found = _settle(fixed, drift_of(fixed, lax.stop_gradient(now)), start)
    drift, x = drift_of(system, now), found.x
    # Over so long a step, `h φ₁(h J) = −J⁻¹`. Each such Newton step makes one more derivative
    # right.
    inverse = (
        found.step
        * _flow(lax.stop_gradient(_linearised(drift, x)[1]), found.step, found.units).phi1
    )
    for _ in range(3):
        x = x + matvec(inverse, drift(x))
    # `∫ exp(J s) G Q Gᵀ exp(Jᵀ s) ds` solves Lyapunov's equation `J P + P Jᵀ + G Q Gᵀ = 0`.
    jacobian, g = _linearised(drift, x)[1], system.diffusion(now, x)
    cov = gram(_flow(jacobian, found.step, found.units, g).noise)
    moments = (jnp.where(found.settled, a, jnp.nan) for a in (x, cov))
    return *moments, found.x, *_linearised(drift, found.x)


def _constant(leaf: object) -> object:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf


def stationary(model: Model, *, u: Numbers | None = None) -> Model:
    """The Model with its prior at a stable equilibrium, and the covariance that is kept there.

    The equilibrium is the one that the drift leads to from `initial_mean`, at the time `t0` or
    zero. The covariance solves Lyapunov's equation for the linearised process. Both have
    derivatives, so `fit`'s `build` may call this. If there is no such equilibrium it raises, or
    under a transformation gives a prior of NaN, for which a filter's status is
    `INVALID_COVARIANCE`.

    Args:
        model: The equations. The drift must have a derivative.
        u: A constant input, if the model takes one.
    """
    check_model("model", model)
    dtype = working_dtype(model.initial_mean)
    t = 0.0 if model.t0 is None or isinstance(model.t0, Origin) else model.t0
    given = None if u is None else Single(as_finite("u", u, dtype))
    now = TimeAndInput._make([Single(as_finite("t0", t, dtype)), given])
    bare = replaced(model, t0=None, events=None)
    mean, cov, *last = one_run(Partial(_moments, bare, dtype), now)
    if not is_traced(mean, cov) and not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise ValueError(f"`model` has no stable equilibrium: {_cause(*map(np.asarray, last))}")
    return replaced(model, initial_mean=mean, initial_cov=cov)


def _cause(x: np.ndarray, slope: np.ndarray, jacobian: np.ndarray) -> str:
    shown = np.array2string(x, precision=4, threshold=8)
    if not (np.isfinite(slope).all() and np.isfinite(jacobian).all()):
        return f"the drift or its derivative is not finite at {shown}, reached from `initial_mean`."
    rates, eps = np.linalg.eigvals(jacobian), epsilon(x.dtype)
    slowest, fastest = -rates.real.max(), np.abs(rates).max()
    if 0 < slowest < 100 * eps**0.85 * fastest:
        return (
            f"none that {x.dtype} can find. At {shown} the slowest decay has the rate "
            f"{slowest:.3g}, which is lost beside the fastest, {fastest:.3g}. Use float64, or give "
            "the prior yourself."
        )
    if (np.abs(slope) > 1e-6 * (np.abs(jacobian) @ np.abs(x)) + 1e-300).any():
        return (
            f"from `initial_mean` the state does not come to rest, and was last at {shown}. It may "
            "grow, cycle or press on a bound."
        )
    worst = np.real_if_close(rates[np.argmax(rates.real)])
    return (
        f"at {shown} the drift vanishes, but its Jacobian has the eigenvalue {worst:.3g}, which "
        "does not decay. Start elsewhere, or give `initial_cov` yourself."
    )
