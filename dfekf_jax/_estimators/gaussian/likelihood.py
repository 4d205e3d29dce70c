"""The update by a reading that has a distribution of its own, one component after another."""

import functools
import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..._compile.tracing import hoist, vary_like
from ..._compile.unread import guard
from ..._data.status import Status
from ..._data.timeline import TimeAndInput
from ..._linalg.arrays import (
    Flags,
    Matrix,
    Vector,
    diagonal,
    identity,
    matvec,
    safe_sqrt,
    stack_rows,
)
from ..._linalg.triangular import cholesky, invert_lower
from ..._method.forms import Deviations, Form
from ..._model.distributions import StudentT, normal_score
from ..._model.points import at_means
from ..._model.system import System
from ..._runtime.masking import only_where, where
from ..records import Innovation
from .constraints import reweigh
from .linearisation import Correction, Linearisation
from .quadrature import Reweighed, find_nodes, integrate
from .rounding import Rounding
from .time_update import blank


class Reweighted(NamedTuple):
    """What such a reading does to a Gaussian."""

    shift: Vector
    covariance: Matrix
    log_likelihood: Array
    impossible: Flags
    rough: Flags
    z_shift: Vector  # that of what `observation` returns, were it linear


def correction(
    rounding: Rounding,
    form: Form,
    covariance: Matrix,
    now: TimeAndInput,
    y: Vector,
    linear: Linearisation,
    d: Deviations,
) -> Correction:
    """The measurement update by `y`, where `d` has the deviations of the state and of `h`."""
    system, seen = rounding.system, ~jnp.isnan(y)
    z, undefined = linear.expected, linear.undefined
    nearest = linear.centre + system.wrap(y - linear.centre) if system.model.angles else y
    update = weigh(system, form, now, covariance, z, d, nearest)
    spread = form.spread(covariance, d)
    moments = expect(system, now, z, spread, where(seen, y, 0))
    innovation = blank(~seen, moments.innovation)
    unknown = undefined | undefined[:, None]
    cov = blank(unknown, moments.innovation_cov)
    known = where(seen & seen[:, None], cov, identity(len(y), y.dtype))
    whitened = matvec(invert_lower(cholesky(known)), where(seen, innovation, 0))
    used, never = seen.any(axis=0), jnp.zeros_like(update.rough)
    checks = (
        (update.impossible, Status.IMPOSSIBLE_READING),
        (update.rough, Status.ROUGH_DISTRIBUTION),
        (~jnp.isfinite(update.log_likelihood), Status.NOT_FINITE),
    )

    def report(failed: Flags) -> Innovation:
        return Innovation(
            blank(failed | undefined, moments.mean),
            blank(failed | unknown, moments.cov),
            blank(failed, innovation),
            blank(failed, cov),
            where(failed, -jnp.inf, update.log_likelihood),
            blank(failed | ~used, jnp.sum(whitened**2, axis=0)),
            never & ~failed,
            rounding.shows(linear.errors, seen, moments.resolution) & ~failed,
            failed,
        )

    spread = lax.stop_gradient(diagonal(spread))
    resolution = lax.stop_gradient(jnp.nan_to_num(moments.resolution, nan=0, posinf=0))
    reach = jnp.abs(update.z_shift), jnp.sqrt(jnp.maximum(spread, resolution))
    return Correction(update.shift, update.covariance, used, checks, never, report, reach)


def weigh(
    system: System,
    form: Form,
    now: TimeAndInput,
    covariance: Matrix,
    z: Vector,
    d: Deviations,
    y: Vector,
) -> Reweighted:
    """`z` and `d` describe what `observation` returns. NaN in `y` is skipped."""
    n, runs = len(d.before), z.shape[-1]

    def take(carry: tuple[Vector, Matrix], i: Array) -> tuple[tuple, tuple]:
        shift, columns = carry
        row = columns[n + i]
        cross = matvec(columns, form.weigh(covariance, row[None], d)[0])
        deviation = safe_sqrt(jnp.maximum(cross[n + i], 0))
        unit = where(deviation > 0, deviation, 1)
        one = functools.partial(_component, system, i)
        (log_mass, mean, narrowing), *flags = at_means(one, (now, y, deviation), z + shift[n:])
        along = cross / unit
        return (shift + along * mean, reweigh(columns, along, row / unit, narrowing)), (
            log_mass,
            *flags,
        )

    columns = stack_rows(d.before, d.after)
    start = jnp.zeros((len(columns), runs), z.dtype), columns + jnp.zeros(runs, z.dtype)
    flags = jnp.zeros((len(z), runs), bool)
    unchanged = vary_like((start, (flags.astype(z.dtype), flags, flags)), z, y)
    (shift, columns), (terms, impossible, rough) = only_where(
        ~jnp.isnan(y).all(axis=0),
        lambda: lax.scan(take, unchanged[0], jnp.arange(len(z))),
        unchanged,
    )
    after = Deviations(d.before, columns[:n], columns[:n, :0], d.signs)
    posterior = form.time_update(covariance, after)
    return Reweighted(
        shift[:n], posterior, terms.sum(axis=0), impossible.any(0), rough.any(0), shift[n:]
    )


def log_probs(system: System, now: TimeAndInput, z: Array, y: Array) -> Array:
    values = jnp.asarray(system.distribution(now, z).log_prob(y), z.dtype)
    if jnp.atleast_1d(values).shape != z.shape:
        raise ValueError(
            f"The `log_prob` of `observation_dist` must be elementwise, and return shape {z.shape} "
            f"like a reading, but it returned shape {values.shape}."
        )
    return jnp.atleast_1d(values)


def _component(
    system: System, i: Array, context: tuple, z: Array
) -> tuple[Reweighed, Array, Array]:
    """In one run and in deviations of `z[i]`; and whether it is impossible, or rough."""
    now, y, deviation = context
    own, seen = jnp.arange(len(z)) == i, ~jnp.isnan(y[i])
    others, centre = lax.stop_gradient(z), z[i]

    def at_value(value: Array, y: Array) -> Array:
        return log_probs(system, now, where(own, value, others), y)

    y = where(jnp.isnan(y), 0, y)
    flat, inputs, _, _ = hoist(lambda xi: at_value(centre + deviation * xi, y)[i], centre)
    constants = lax.stop_gradient(inputs[:-1])
    nodes = find_nodes(
        jax.vmap(lambda xi: flat([*constants, vary_like(xi, centre)])[0]), seen, z.dtype
    )

    usable = seen & nodes.found
    # Nodes move with the smoother of the two factors' frames, so that derivatives converge too.
    pinned = nodes.sharp & (deviation > 0)
    unit = where(pinned, deviation, 1)
    fixed_centre, fixed_unit = lax.stop_gradient((centre, unit))
    places = where(
        pinned, (nodes.places * fixed_unit + (fixed_centre - centre)) / unit, nodes.places
    )
    values = centre + deviation * nodes.places
    values = where(pinned, lax.stop_gradient(values), values)
    logs = jax.vmap(lambda value: guard(at_value, ~(own & usable), value, y)[i])(values)
    logs = where(usable & jnp.isfinite(logs), logs, where(usable, -jnp.inf, 0))
    weights = where(usable, nodes.weights, 1) * (fixed_unit / unit)
    found = integrate(places, weights, logs - places**2 / 2)
    unchanged = Reweighed._make(jnp.array([0, 0, 1], z.dtype))
    result = jax.tree.map(functools.partial(jnp.where, usable), found, unchanged)
    known = jnp.isfinite(centre) & jnp.isfinite(deviation)
    result = result._replace(log_mass=where(known | ~seen, result.log_mass, jnp.nan))
    return result, seen & known & ~nodes.found, usable & ~nodes.resolved


class Expectation(NamedTuple):
    """The moments of a reading, and how `y` compares with them."""

    mean: Vector
    cov: Matrix
    innovation: Vector
    innovation_cov: Matrix
    resolution: Vector  # the variance of the reading, in the units of `z`


def expect(system: System, now: TimeAndInput, z: Vector, cov: Matrix, y: Vector) -> Expectation:
    """By Gauss-Hermite quadrature over `z`. All is NaN if the distribution states no moments."""

    def one(context: tuple, z: Array) -> Expectation:
        now, cov, y = context
        return _expect(system, now, cov, y, z)

    return at_means(one, (now, cov, y), z)


def moment(dist: object, name: str, like: Array) -> Array:
    """NumPyro's moments are properties, and Distrax's are methods."""
    try:
        value = getattr(dist, name)
        value = value() if callable(value) else value
    except (AttributeError, NotImplementedError):
        value = jnp.nan
    return jnp.broadcast_to(jnp.asarray(value, like.dtype), like.shape)


def _expect(system: System, now: TimeAndInput, cov: Array, y: Array, z: Array) -> Expectation:
    nodes, weights = (a.astype(z.dtype)[:, None] for a in np.polynomial.hermite_e.hermegauss(21))
    deviations, centre = safe_sqrt(jnp.maximum(jnp.diag(cov), 0)), system.distribution(now, z)

    def moments(z: Array) -> tuple[Array, Array, Array]:
        dist = system.distribution(now, z)
        variance = moment(dist, "variance", z)
        width = dist.scale**2 + 0 * z if isinstance(dist, StudentT) else variance
        return moment(dist, "mean", z), variance, width

    means, variances, widths = jax.vmap(moments)(z + deviations * nodes)
    valid = jnp.isfinite(means) & (variances >= 0)
    shares = where(valid, weights, 0) / jnp.sum(where(valid, weights, 0), axis=0)

    def average(values: Array) -> Array:
        return jnp.sum(shares * where(valid, values, 0), axis=0)

    mean = average(means)
    spread, unit = average((means - mean) ** 2), where(deviations > 0, deviations, 1)
    slopes = average((means - mean) * nodes) / unit
    diagonal_entries = identity(len(z), bool)[..., 0]

    def with_noise(noise: Array) -> Array:
        return where(diagonal_entries, spread + noise, slopes * slopes[:, None] * cov)

    innovation = system.wrap(y - mean)
    if isinstance(centre, StudentT):
        noise = StudentT(centre.df + 0 * z, 0 * z, jnp.sqrt(average(widths)))
        innovation = normal_score(noise, innovation, spread) * jnp.sqrt(spread + noise.scale**2)
    covs = with_noise(average(variances)), with_noise(average(widths))
    return Expectation(mean, covs[0], innovation, covs[1], jnp.diag(covs[1]) / slopes**2)


def draw(system: System, now: TimeAndInput, z: Vector, keys: PRNGKeyArray) -> Vector:
    """A reading for each run."""

    def one(context: tuple, z: Array) -> Array:
        sample = getattr(system.distribution(context[0], z), "sample", None)
        if sample is None:
            raise TypeError("To simulate, what `observation_dist` returns needs a `sample` method.")
        key = context[1]
        y = sample(seed=key) if "seed" in inspect.signature(sample).parameters else sample(key)
        return jnp.asarray(y, z.dtype).reshape(z.shape)

    return at_means(one, (now, keys), z)
