"""Distributions of a reading, for `observation_dist`. All are elementwise."""

import math
from typing import Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, log_ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray

from .._compile.settings import library_settings
from .._data.arrays import Numbers, as_floats, first_index, working_dtype
from .special import LOG_ROOT_TWO_PI, deviance, log_beta, stirling

Values = TypeVar("Values", np.ndarray, Array)


class Distribution(Protocol):
    """What `observation_dist` returns. `sample`, `mean` and `variance` are used if it has them."""

    def log_prob(self, y: Array, /) -> Array: ...


def _parameters(**given: Numbers) -> list[Array]:
    """In one shape and precision. With a traced one that is invalid, no reading is possible."""
    dtype = working_dtype(*given.values())
    arrays = {name: as_floats(name, value, dtype) for name, value in given.items()}
    for name, array in arrays.items():
        if not isinstance(array, np.ndarray):
            continue
        rule, valid = "a number", ~np.isnan(array)
        if name in ("scale", "df", "concentration"):
            rule, valid = "positive and finite", (array > 0) & (array < np.inf)
        elif name in ("rate", "mean"):
            rule, valid = "zero or more", array >= 0
        if not valid.all():
            raise ValueError(
                f"`{name}` must be {rule}, but {name}{first_index(~valid)} is {array[~valid][0]}."
            )
    return list(jnp.broadcast_arrays(*arrays.values()))


def _positive(x: Array) -> Array:
    """`x`, or a harmless stand-in where its value will not be used."""
    return jnp.where(x > 0, x, 1)


def _normal_cdf(x: Array) -> Array:
    return erfc(-x / math.sqrt(2)) / 2


def _is_rounded(y: Array, limit: Array) -> Array:
    """Whether `y` is the limit as a file might hold it: in float32, or to six digits or more."""
    y, limit = jax.lax.stop_gradient((y, limit))
    unit = 10.0 ** jnp.floor(jnp.log10(_positive(jnp.abs(limit))))
    rounded = (jnp.round(limit / unit, places) * unit for places in (5, 6, 7))
    same = [y.astype(jnp.float32) == value.astype(jnp.float32) for value in (limit, *rounded)]
    return jnp.stack(same).any(axis=0)


class Normal(eqx.Module):
    """A Gaussian reading, perhaps with detection limits.

    Args:
        loc: The mean.
        scale: The standard deviation.
        below: A reading at or below this is known only to be so. So is one that equals it once
            rounded to float32 or to six digits or more. `-inf` for a component without.
        above: Likewise from above.
    """

    loc: Array
    scale: Array
    below: Array | None
    above: Array | None

    def __init__(
        self,
        loc: Numbers,
        scale: Numbers,
        *,
        below: Numbers | None = None,
        above: Numbers | None = None,
    ) -> None:
        limits = {k: v for k, v in {"below": below, "above": above}.items() if v is not None}
        self.loc, self.scale, *rest = _parameters(loc=loc, scale=scale, **limits)
        self.below, self.above = map(dict(zip(limits, rest, strict=True)).get, ("below", "above"))

    def _limits(self) -> list[tuple[int, Array, Array]]:
        """For each limit its side, its value, and how many deviations beyond it `loc` lies."""
        sides = [
            (s, limit) for s, limit in ((-1, self.below), (1, self.above)) if limit is not None
        ]

        def beyond(side: int, limit: Array) -> Array:
            gap = side * (self.loc - jnp.where(jnp.isinf(limit), 0, limit))
            return jnp.where(jnp.isinf(limit), -40, gap / _positive(self.scale))

        return [(side, limit, beyond(side, limit)) for side, limit in sides]

    @library_settings()
    def log_prob(self, y: Numbers) -> Array:
        """The log-density, or for a censored reading the log-probability."""
        y, scale = jnp.asarray(y, self.loc.dtype), _positive(self.scale)
        value = -(((y - self.loc) / scale) ** 2) / 2 - jnp.log(scale) - LOG_ROOT_TWO_PI
        certain = jnp.array(False)
        for side, limit, beyond in self._limits():
            censored = (side * (y - limit) >= 0) | _is_rounded(y, limit)
            value = jnp.where(censored, log_ndtr(beyond), value)
            certain |= censored & (self.scale == 0) & (beyond >= 0)
        ordered = True if self.below is None or self.above is None else self.below < self.above
        value = jnp.where(self.scale > 0, value, jnp.where(certain, 0, -jnp.inf))
        return jnp.where(ordered, value, -jnp.inf)

    def sample(self, key: PRNGKeyArray) -> Array:
        """One reading. A censored one equals its limit."""
        noise = jax.random.normal(key, self.loc.shape, self.loc.dtype)
        y = jnp.clip(self.loc + self.scale * noise, self.below, self.above)
        return jnp.where(self.scale >= 0, y, jnp.nan)

    def _moments(self) -> tuple[Array, Array]:
        """Of the censored noise, in deviations."""
        mean, square = jnp.zeros_like(self.loc), jnp.ones_like(self.loc)
        for side, _, beyond in self._limits():
            share, density = _normal_cdf(beyond), jnp.exp(-(beyond**2) / 2 - LOG_ROOT_TWO_PI)
            mean -= side * (beyond * share + density)
            square += (beyond**2 - 1) * share + beyond * density
        return mean, jnp.maximum(square - mean**2, 0)

    @property
    def mean(self) -> Array:
        """With each censored reading counted at its limit."""
        exact = jnp.clip(self.loc, self.below, self.above)
        return jnp.where(self.scale == 0, exact, self.loc + self.scale * self._moments()[0])

    @property
    def variance(self) -> Array:
        """With each censored reading counted at its limit."""
        return self.scale**2 * self._moments()[1]


class StudentT(eqx.Module):
    """A reading with heavy tails, so that an outlier barely moves the estimate.

    Args:
        df: The degrees of freedom; 3 to 5 is usual.
        loc: The centre.
        scale: The width, which is near the standard deviation of the readings that are not wild.
    """

    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: Numbers, loc: Numbers, scale: Numbers) -> None:
        self.df, self.loc, self.scale = _parameters(df=df, loc=loc, scale=scale)

    @library_settings()
    def log_prob(self, y: Numbers) -> Array:
        """The log-density."""
        df, scale = _positive(self.df), _positive(self.scale)
        squared = ((jnp.asarray(y, df.dtype) - self.loc) / scale) ** 2
        constant = log_beta(df / 2, jnp.full_like(df, 0.5)) + jnp.log(df) / 2 + jnp.log(scale)
        value = -(df + 1) / 2 * jnp.log1p(squared / df) - constant
        return jnp.where((self.df > 0) & (self.scale > 0), value, -jnp.inf)

    def sample(self, key: PRNGKeyArray) -> Array:
        """One reading."""
        noise = jax.random.t(key, _positive(self.df), self.loc.shape, self.loc.dtype)
        return jnp.where((self.df > 0) & (self.scale >= 0), self.loc + self.scale * noise, jnp.nan)

    @property
    def mean(self) -> Array:
        """The centre."""
        return self.loc

    @property
    def variance(self) -> Array:
        """It is infinite up to two degrees of freedom."""
        return jnp.where(self.df > 2, self.scale**2 * self.df / _positive(self.df - 2), jnp.inf)


def normal_score(noise: StudentT, residual: Array, variance: Array) -> Array:
    """The standard normal value as rare as `residual`, which is `noise` plus a Gaussian.

    Student noise is Gaussian with a precision that has a gamma distribution. The sum here runs over
    the logarithm of that.
    """
    df, scale = noise.df, noise.scale
    fractions = jnp.linspace(0, 1, 96, dtype=df.dtype).reshape(-1, *[1] * df.ndim)
    low, high = -40 / df - 10 / jnp.sqrt(df), jnp.log1p(40 / df + 10 / jnp.sqrt(df))
    wild = jnp.maximum(jnp.log1p(residual**2 / (df * scale**2 + variance)), 0)
    logs = jax.lax.stop_gradient(low - wild + fractions * (high - low + wild))
    weights = jax.nn.softmax(df / 2 * (logs - jnp.expm1(logs)), axis=0)
    tails = _normal_cdf(-jnp.abs(residual) * jax.lax.rsqrt(variance + scale**2 * jnp.exp(-logs)))
    tail = jnp.maximum(jnp.sum(weights * tails, axis=0), jnp.finfo(df.dtype).tiny)
    return -jnp.sign(residual) * ndtri(tail)


def is_count(y: Values) -> Values:
    return (y >= 0) & (y == y.round())


def _count_log_prob(y: Array, mean: Array, of_zero: Array, of_more: Array) -> Array:
    possible = is_count(y) & ((mean > 0) | ((mean == 0) & (y == 0)))
    return jnp.where(possible, jnp.where(y == 0, of_zero, of_more), -jnp.inf)


def _draw_count(key: PRNGKeyArray, rate: Array) -> Array:
    """JAX's sampler works in float32, which a large rate outgrows. Such counts are Gaussian."""
    rate = jax.lax.stop_gradient(rate)
    small = jax.random.poisson(key, jnp.where((rate > 0) & (rate < 1e4), rate, 0), rate.shape)
    z = jax.random.normal(key, rate.shape, rate.dtype)
    large = jnp.round(rate + jnp.sqrt(rate) * z + (z**2 - 1) / 6)  # with their skew
    return jnp.where((rate >= 0) & (rate < 1e4), small.astype(rate.dtype), large)


class Poisson(eqx.Module):
    """A count.

    Args:
        rate: Its mean. Where that is below zero, no reading is possible.
    """

    rate: Array

    def __init__(self, rate: Numbers) -> None:
        (self.rate,) = _parameters(rate=rate)

    @library_settings()
    def log_prob(self, y: Numbers) -> Array:
        """The log-probability."""
        y = jnp.asarray(y, self.rate.dtype)
        k = _positive(y)
        more = -deviance(k, _positive(self.rate)) - stirling(k) - jnp.log(2 * math.pi * k) / 2
        return _count_log_prob(y, self.rate, -self.rate, more)

    def sample(self, key: PRNGKeyArray) -> Array:
        """One count, as a float."""
        return _draw_count(key, self.rate)

    @property
    def mean(self) -> Array:
        """The rate."""
        return self.rate

    @property
    def variance(self) -> Array:
        """The rate."""
        return self.rate


class NegativeBinomial(eqx.Module):
    """A count whose variance, `mean + mean² / concentration`, exceeds Poisson's.

    Args:
        mean: Where that is below zero, no reading is possible.
        concentration: The larger, the closer to `Poisson`.
    """

    mean: Array
    concentration: Array

    def __init__(self, mean: Numbers, concentration: Numbers) -> None:
        self.mean, self.concentration = _parameters(mean=mean, concentration=concentration)

    @library_settings()
    def log_prob(self, y: Numbers) -> Array:
        """The log-probability."""
        y = jnp.asarray(y, self.mean.dtype)
        k, c, mean = _positive(y), _positive(self.concentration), _positive(self.mean)
        # Loader's saddle-point form, in which nothing large cancels.
        ratio = (c + k) / (c + mean)
        rest = stirling(k + c) - stirling(k) - stirling(c)
        more = rest - deviance(k, mean * ratio) - deviance(c, c * ratio)
        more -= (jnp.log(2 * math.pi * k) + jnp.log1p(k / c)) / 2
        zero = -c * jnp.log1p(jnp.where(self.mean >= 0, self.mean, 0) / c)
        return jnp.where(
            self.concentration > 0, _count_log_prob(y, self.mean, zero, more), -jnp.inf
        )

    def sample(self, key: PRNGKeyArray) -> Array:
        """One count, as a float."""
        first, second = jax.random.split(key)
        shape = _positive(self.concentration)
        rate = self.mean * jax.random.gamma(first, shape, dtype=shape.dtype) / shape
        return _draw_count(second, jnp.where(self.concentration > 0, rate, jnp.nan))

    @property
    def variance(self) -> Array:
        """It is negative where `mean` is."""
        return self.mean * (1 + jnp.abs(self.mean) / self.concentration)
