"""The filters that carry members in place of a Gaussian, as the user states them."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._data.arrays import (
    Number,
    Numbers,
    as_count,
    as_finite,
    as_key,
    as_positive,
    default_float,
    first_index,
)
from .._runtime.tracing import HostOrTraced, is_traced
from .schemes import DEFAULT_TOL, RungeKutta, Scheme

MAX_COUNT = 10**8
_DEFAULT_SCHEME = RungeKutta(tol=DEFAULT_TOL)


class Sampler(eqx.Module):
    """Members that are simulated from one time to the next."""

    count: int = eqx.field(static=True)
    key: PRNGKeyArray
    scheme: Scheme

    def _set_members(self, count: int, least: int, key: PRNGKeyArray, scheme: Scheme) -> None:
        self.count, self.key, self.scheme = as_count("count", count, least), as_key(key), scheme
        if self.count > MAX_COUNT:
            raise ValueError(f"`count` is {count}, and the limit is 1e8.")
        if not isinstance(scheme, Scheme):
            raise TypeError(f"`scheme` must be a Scheme such as RungeKutta(), not {scheme!r}.")


class Ensemble(Sampler):
    """A square-root ensemble Kalman filter, for large states. Give it where a Method goes.

    Args:
        count: The number of members, two or more.
        key: A JAX random key.
        scheme: How members cross an interval. The default chooses steps, which all members share.
        inflation: Multiplies the deviations from the mean before each update. A small ensemble
            needs about 1.02 to 1.1.
        localisation: `[n, m]` weights from 0 to 1, by which each reading counts for each state.
            Only those above zero cost time.
    """

    inflation: HostOrTraced
    localisation: Float[Array, "n m"] | None
    # For each state, the readings that have a weight, and then others to fill the row.
    _near: Int[Array, "n near"] | None = eqx.field(init=False, repr=False)

    def __init__(
        self,
        count: int,
        *,
        key: PRNGKeyArray,
        scheme: Scheme = _DEFAULT_SCHEME,
        inflation: Number = 1.0,
        localisation: Numbers | None = None,
    ) -> None:
        self._set_members(count, 2, key, scheme)
        self.inflation = as_positive("inflation", inflation)
        self.localisation = self._near = None
        if localisation is None:
            return
        weights = as_finite("localisation", localisation, default_float())
        if weights.ndim != 2:
            raise ValueError(f"`localisation` must have shape (n, m), not {weights.shape}.")
        self.localisation = jnp.asarray(weights)
        if isinstance(weights, np.ndarray):
            # Tapers such as Gaspari and Cohn's round to just outside the range.
            if (wrong := np.abs(weights - 0.5) > 0.5 + 1e-5).any():
                raise ValueError(
                    f"`localisation` must hold weights from 0 to 1, but "
                    f"localisation{first_index(wrong)} is {weights[wrong][0]:g}."
                )
            width = max((weights > 0).sum(axis=1).max(initial=0), 1)
            near = np.argsort(weights <= 0, axis=1, kind="stable")[:, :width]
            self._near = jnp.asarray(near, jnp.int32)


class Particles(Sampler):
    """A bootstrap particle filter, for a posterior of any shape. Give it where a Method goes.

    Its likelihood is unbiased, and the gradient of its logarithm is a consistent score.

    Args:
        count: The number of particles.
        key: A JAX random key.
        scheme: How particles cross an interval. The default chooses steps, which all of them share.
        resample_below: They are resampled when `ess` is below this share of `count`.
        regularise: After that they are spread by this times Scott's bandwidth. States with little
            or no noise need it, at about 0.5. It widens the estimate, and biases the likelihood.
    """

    resample_below: HostOrTraced
    regularise: Number

    def __init__(
        self,
        count: int,
        *,
        key: PRNGKeyArray,
        scheme: Scheme = _DEFAULT_SCHEME,
        resample_below: Number = 0.5,
        regularise: Number = 0.0,
    ) -> None:
        self._set_members(count, 1, key, scheme)
        self.resample_below = _from_zero("resample_below", resample_below, 1, "a share from 0 to 1")
        spread = _from_zero("regularise", regularise, np.inf, "one number, zero or more")
        # An integer is a constant of the program, which then leaves the spreading out.
        self.regularise = spread if is_traced(spread) or spread else 0


def _from_zero(name: str, value: Number, most: float, rule: str) -> HostOrTraced:
    number = as_finite(name, value, default_float() if is_traced(value) else np.float64)
    if number.ndim or not (is_traced(number) or 0 <= number <= most):
        raise ValueError(f"`{name}` must be {rule}, but it is {value!r}.")
    return number
