"""The `Model`."""

import numbers
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._compile.tracing import is_traced
from .._data.arrays import Numbers, as_finite, default_float, working_dtype
from .._data.clock import HostFloat, Origin, Time, check_unit, read_start
from .._runtime.devices import place_like
from .._runtime.module import Module
from .bounds import Bounds, as_bounds, check_prior
from .covariance import Covariance, Factor, as_covariance, check_size, entries
from .events import Events
from .functions import as_function


class Model(Module):
    """A state `dx = f(t, x) dt + G dβ`, read as `y = h(t, x) + v`, and a Gaussian prior.

    Functions take `(t, x, args)`, and a fourth argument `u` when there are inputs. They are written
    for one state `x` of shape `[n]`, and may be Equinox modules. A covariance is a scalar (times
    the identity), a vector of variances, a matrix or a `Factor`, and may be singular.

    Args:
        drift: `f`, which returns `[n]`.
        diffusion: `G`, of shape `[n, q]`. A scalar or a vector is a diagonal `G`. Or a function.
        observation: `h`, which returns `[m]`, or a scalar for one sensor.
        observation_cov: `R`, the covariance of `v`, of size `m`. Or a function.
        initial_mean: The prior's mean, `[n]`.
        initial_cov: The prior's covariance, of size `n`.
        diffusion_cov: `Q`, the covariance of `β` per unit of time, of size `q`.
        t0: The prior's time, a number or a date. `None` means the first time of the data.
        args: Any pytree, handed to the functions. Its floats are data: new values compile nothing.
        angles: The indices of those components of a reading that are angles, in radians.
        time_unit: What one unit of `t` is when times are dates: `"s"`, `"h"`, `"D"` and so on.
        events: `Events`, at which the state jumps or the functions switch.
        bounds: `(lower, upper)`, each a scalar or `[n]`, and infinite or None where there is none.
            No function sees a state outside, and no estimate or path lies outside.
        project: A function that maps a state back to where it belongs, such as a unit quaternion.
        observation_dist: In place of `observation_cov`: a function of `(t, z, args)`, where `z` is
            what `observation` returned. It returns the reading's distribution, such as
            `Poisson(z)`, whose component `i` depends on `z[i]` alone.
    """

    drift: Callable
    diffusion: Array | Callable
    observation: Callable
    observation_cov: Covariance | Callable | None
    initial_mean: Float[Array, " n"]
    initial_cov: Covariance
    diffusion_cov: Covariance
    t0: HostFloat | Origin | Array | None
    args: PyTree
    angles: tuple[int, ...] = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)
    events: Events | None
    bounds: Bounds | None
    project: Callable | None
    observation_dist: Callable | None

    def __init__(
        self,
        *,
        drift: Callable,
        diffusion: Numbers | Callable,
        observation: Callable,
        observation_cov: Numbers | Factor | Callable | None = None,
        initial_mean: Numbers,
        initial_cov: Numbers | Factor,
        diffusion_cov: Numbers | Factor = 1.0,
        t0: Time | Origin | None = None,
        args: PyTree = None,
        angles: Sequence[int] = (),
        time_unit: str | None = None,
        events: Events | None = None,
        bounds: tuple[Numbers | None, Numbers | None] | None = None,
        project: Callable | None = None,
        observation_dist: Callable | None = None,
    ) -> None:
        if (observation_cov is None) == (observation_dist is None):
            raise TypeError(
                "A Model needs either `observation_cov` or `observation_dist`, but not both."
            )
        if not isinstance(events, Events | None):
            raise TypeError(f"`events` must be Events(times, jump, values), not {events!r}.")
        covariances = map(entries, (observation_cov, initial_cov, diffusion_cov))
        dtype = working_dtype(initial_mean, diffusion, *covariances)
        self.drift = as_function("drift", drift)
        self.observation = as_function("observation", observation)
        self.initial_mean = jnp.atleast_1d(
            place_like(as_finite("initial_mean", initial_mean, dtype), initial_mean)
        )
        self.initial_cov = as_covariance("initial_cov", initial_cov, dtype)
        self.diffusion_cov = as_covariance("diffusion_cov", diffusion_cov, dtype)
        if callable(diffusion):
            self.diffusion = as_function("diffusion", diffusion)
        else:
            self.diffusion = place_like(as_finite("diffusion", diffusion, dtype), diffusion)
        if observation_cov is None:
            self.observation_cov = None
        elif callable(observation_cov):
            self.observation_cov = as_function("observation_cov", observation_cov)
        else:
            self.observation_cov = as_covariance("observation_cov", observation_cov, dtype)
        check_unit(time_unit)
        self.time_unit = time_unit
        self.t0 = read_start("t0", t0, time_unit)
        self.args = jax.tree.map(_as_data, args)
        self.angles = _as_indices(angles)
        self.events = events
        self.bounds = None if bounds is None else as_bounds(bounds, len(self.initial_mean), dtype)
        self.project = None if project is None else as_function("project", project)
        self.observation_dist = (
            None
            if observation_dist is None
            else as_function("observation_dist", observation_dist, "(t, z, args)")
        )

    def __check_init__(self) -> None:
        if self.initial_mean.ndim != 1 or not self.initial_mean.size:
            raise ValueError(
                f"`initial_mean` must have shape (n,), but its shape is {self.initial_mean.shape}."
            )
        n = len(self.initial_mean)
        check_size("initial_cov", self.initial_cov, n, f"`initial_mean` has {n} entries")
        if not callable(self.diffusion):
            count_sources(self.diffusion.shape, n, self.diffusion_cov)
        if self.bounds is not None:
            check_prior(self.bounds, self.initial_mean, self.initial_cov)


def count_sources(shape: tuple[int, ...], n: int, diffusion_cov: Covariance) -> int:
    """The number q of Brownian motions, from a diffusion of this shape."""
    if len(shape) > 2 or shape[:1] not in ((), (n,)) or 0 in shape:
        raise ValueError(
            f"`diffusion` must be a scalar or have shape ({n},) or ({n}, q), because "
            f"`initial_mean` has {n} entries, but its shape is {shape}."
        )
    q = shape[1] if len(shape) == 2 else n
    check_size("diffusion_cov", diffusion_cov, q, f"`diffusion` has {q} columns")
    return q


def active_sources(model: Model) -> tuple[int, ...] | None:
    """The columns of `G Q^½` that are not zero, if some are and that can be seen."""
    g = model.diffusion
    if callable(g) or is_traced(g) or not g.ndim or np.ndim(entries(model.diffusion_cov)) > 1:
        return None
    columns = np.asarray(g if g.ndim == 1 else np.asarray(g).any(axis=0)).tolist()
    return None if all(columns) else tuple(k for k, is_on in enumerate(columns) if is_on) or (0,)


def check_model(name: str, model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"`{name}` must be a Model, but it is a {type(model).__name__}.")


def _as_data(leaf: object) -> object:
    return jnp.asarray(leaf, default_float()) if isinstance(leaf, float) else leaf


def _as_indices(angles: Sequence[int]) -> tuple[int, ...]:
    indices = np.atleast_1d(angles).tolist()
    if any(isinstance(i, bool) or not isinstance(i, numbers.Integral) for i in indices):
        raise ValueError(f"`angles` must list indices into a reading, but it is {angles!r}.")
    return tuple(indices)
