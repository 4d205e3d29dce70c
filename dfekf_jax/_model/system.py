"""A Model made ready for compiled code: checked functions in one precision, and roots of noise."""

import copy
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._compile.components import Parts, by_components, join, split
from .._compile.unread import guard
from .._data.timeline import TimeAndInput
from .._linalg.arrays import Compact, Matrix, Vector, matmul
from .._runtime.masking import where
from .bounds import Bounds, inside
from .covariance import (
    Covariance,
    check_size,
    is_diagonal,
    root,
    unused_entries,
    without_undefined,
)
from .distributions import Distribution, NegativeBinomial, Poisson
from .functions import call
from .maps import Maps, as_state
from .model import Model, count_sources
from .noise import Noise, ReadingNoise, Unread, for_all_runs, in_dtype
from .points import Points, at_means, at_points
from .traits import Traits

T = TypeVar("T")


class System(Traits):
    """The equations of a model, as the schemes and estimators use them.

    `f` and `h` take one `TimeAndInput` and the parts of one state. All else has the runs last.
    Each function is under `jit`, so that its Python runs once however often it is used.
    If it is `compact`, a diagonal diffusion stays a vector.
    `alone` is the system that takes each point by itself, which `about_centre` does not.
    """

    def __init__(
        self,
        model: Model,
        dtype: np.dtype,
        now: TimeAndInput,
        m: int | None = None,
        sources: tuple[int, ...] | None = None,
        compact: bool = False,
    ) -> None:
        self._sources, self.alone = sources, self
        self._about_centre: Callable[[TimeAndInput, Matrix], Matrix]
        self.model, self.dtype, self.n = model, dtype, len(model.initial_mean)
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), now)
        self._example = one, jax.ShapeDtypeStruct((self.n,), dtype)
        self.maps = Maps(model, dtype)
        drift = self._bind("drift", lambda f: as_state("drift", f, self.n, dtype))
        observation = self._bind("observation", lambda y: self._check_reading(y, m))
        self.f = self._within_bounds(by_components("drift", drift))
        self._drift = jax.jit(functools.partial(at_points, self.f))
        self.h = self._within_bounds(by_components("observation", observation))

        self._plain_g = None
        if not callable(model.diffusion):
            shape = jnp.shape(model.diffusion)
        else:
            diffusion = self._bind("diffusion", lambda g: in_dtype(g, dtype))
            self._plain_g = jax.jit(diffusion)
            self._g = jax.jit(self._exact_on_bounds(self._plain_g))
            shape = self._g.eval_shape(*self._example).shape
        q = count_sources(shape, self.n, model.diffusion_cov)
        self._q_root, self.valid = root(
            for_all_runs(model.diffusion_cov, dtype), q, compact and len(shape) < 2
        )
        self.constant_g_star: Compact | None = None
        if not callable(model.diffusion):
            self.constant_g_star = self._times_q_root(for_all_runs(model.diffusion, dtype))

    @functools.cached_property
    def m(self) -> int:
        return len(jax.eval_shape(lambda now, x: join(self.h(now, split(x)), 1), *self._example))

    def drift(self, now: TimeAndInput, x: Points) -> Points:
        if self.alone is self:
            return self._drift(now, x)
        return Points.of(self._about_centre(now, x.array))

    def about_centre(self) -> "System":
        """This system for points whose differences from the first stand for slopes."""
        if self.model.bounds is None:
            return self
        other = copy.copy(self)
        other._about_centre = jax.jit(
            lambda now, x: self.maps.about_centre(functools.partial(self.slopes, now), x)
        )
        return other

    def slopes(self, now: TimeAndInput, x: Matrix) -> Matrix:
        """`drift` on the columns of a matrix."""
        return self.drift(now, Points.of(x)).array

    def diffusion(self, now: TimeAndInput, mean: Vector) -> Compact:
        """`G* = G Q^½`."""
        if self.constant_g_star is not None:
            return self.constant_g_star
        return self._times_q_root(at_means(self._g, now, mean))

    def active_diffusion(self, now: TimeAndInput, mean: Vector) -> Matrix:
        """`G*` without the columns that are known to be zero."""
        g = self.diffusion(now, mean)
        return g if self._sources is None else g[:, np.array(self._sources)]

    def observe(self, now: TimeAndInput, x: Matrix, unread: Unread | None = None) -> Matrix:
        """`h` on the columns of a matrix. No NaN in an `unread` component reaches a derivative."""
        if unread is None:
            return at_points(self.h, now, Points.of(x)).array

        def guarded(context: tuple[TimeAndInput, Unread], parts: Parts) -> Parts:
            return guard(self.h, split(context[1]), context[0], parts)

        return at_points(guarded, (now, unread), Points.of(x)).array

    def reading_noise(self, compact: bool = False) -> ReadingNoise:
        """The noise of a reading, as a function. A constant `R` is factorised once, here."""
        m = self.m

        def check(cov: Covariance) -> Covariance:
            check_size("observation_cov", cov, m, f"a reading has {m} components")
            return cov

        if not callable(given := self.model.observation_cov):
            # With `observation_dist`, what is read through it has no noise of its own.
            cov = for_all_runs(check(jnp.zeros(()) if given is None else given), self.dtype)
            constant = Noise(*root(cov, m, compact), is_diagonal(cov), jnp.zeros((m, 1), bool))
            return lambda now, mean, unread=None: constant
        fn = jax.jit(self._bind("observation_cov", lambda cov: check(in_dtype(cov, self.dtype))))

        def where_defined(
            context: tuple[TimeAndInput, Unread], x: Array
        ) -> tuple[Covariance, Unread]:
            now, unread = context
            unused = unused_entries(fn.eval_shape(now, x), unread)
            return without_undefined(guard(fn, unused, now, x), unread)

        def varying(now: TimeAndInput, mean: Vector, unread: Unread | None = None) -> Noise:
            unread = jnp.zeros((m, 1), bool) if unread is None else unread
            cov, undefined = at_means(where_defined, (now, unread), self.maps.seen(mean))
            return Noise(*root(cov, m, compact), is_diagonal(cov), undefined)

        return varying

    def wrap(self, difference: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
        """A difference of readings, with its angles brought into [−π, π]."""
        if not self.model.angles:
            return difference
        turns = jnp.round(difference / (2 * np.pi))
        return difference - where(self.is_angle(difference), 2 * np.pi * turns, 0)

    def whole_turns(self, differences: Callable[[Array], Array], wrapped: Array) -> Array:
        """The turns that wrapping took from differences of readings.

        `differences(share)` gives them for points at that share of the distance. Points much nearer
        have not wrapped, and each doubling of the distance about doubles a gap.
        """
        nearer = jax.vmap(differences)(0.5 ** jnp.arange(5, 0, -1, dtype=self.dtype))
        gaps = jnp.zeros_like(wrapped)
        for further in (*nearer, wrapped):
            gaps = 2 * gaps + self.wrap(further - 2 * gaps)
        return lax.stop_gradient(jnp.nan_to_num(jnp.round((gaps - wrapped) / (2 * np.pi)), nan=0))

    def is_angle(self, readings: Float[Array, "m ..."]) -> np.ndarray:
        m, angles = len(readings), self.model.angles
        if not all(-m <= index < m for index in angles):
            raise ValueError(f"`angles` is {angles}, but a reading has only {m} components.")
        return np.isin(np.arange(m), np.mod(angles, m)).reshape(m, *[1] * (readings.ndim - 1))

    def _times_q_root(self, g: Array) -> Compact:
        if self._q_root.ndim == 2:
            return g * self._q_root
        return matmul(g, self._q_root) if g.ndim == 3 else jnp.expand_dims(g, -2) * self._q_root

    def _bind(self, name: str, finish: Callable[[PyTree], T]) -> Callable[[TimeAndInput, Array], T]:
        """One of the model's functions, with its arguments and its result checked."""
        fn = getattr(self.model, name)

        def checked(now: TimeAndInput, x: Array) -> T:
            return finish(
                call(name, fn, now.t, x, self.model.args, *now[1 : 1 + (now.u is not None)])
            )

        return checked

    def _within_bounds(
        self, fn: Callable[[TimeAndInput, Parts], Parts]
    ) -> Callable[[TimeAndInput, Parts], Parts]:
        bounds = self.model.bounds
        if bounds is None:
            return jax.jit(fn)
        own = list(map(Bounds, split(bounds.lower), split(bounds.upper)))
        return jax.jit(lambda now, parts: fn(now, tuple(map(inside, own, parts))))

    def _exact_on_bounds(
        self, g: Callable[[TimeAndInput, Array], Array]
    ) -> Callable[[TimeAndInput, Array], Array]:
        """Noise that vanishes on a bound must do so in derivatives too, or a path revives."""
        if (bounds := self.model.bounds) is None:
            return g

        def confined(now: TimeAndInput, x: Array) -> Array:
            clipped = lax.stop_gradient(self.maps.clip(x))
            exact = lax.stop_gradient(g(now, clipped))
            vanishes = (exact == 0) & ((clipped == bounds.lower) | (clipped == bounds.upper)).any()
            near = where(vanishes, 0, guard(g, vanishes, now, self.maps.seen(x)))
            return exact + (near - lax.stop_gradient(near))

        return confined

    def distribution(self, now: TimeAndInput, z: Array) -> Distribution:
        """That of one run's reading."""
        dist = self._bind("observation_dist", lambda dist: dist)(now, z)
        if not hasattr(dist, "log_prob"):
            raise TypeError(
                "`observation_dist` must return a distribution with `log_prob`, such as "
                f"dfekf_jax.Poisson(z), but it returned a {type(dist).__name__}."
            )
        return dist

    @property
    def noise_reads_state(self) -> bool:
        names = (
            name for name in ("diffusion", "observation_cov") if callable(getattr(self.model, name))
        )
        return any(self._uses(self._bind(name, lambda value: value))[-1] for name in names)

    @property
    def reads_counts(self) -> bool:
        kinds = []
        z = jax.ShapeDtypeStruct((self.m,), self.dtype)
        jax.eval_shape(
            lambda now, z: kinds.append(type(self.distribution(now, z))), self._example[0], z
        )
        return issubclass(kinds[0], Poisson | NegativeBinomial)

    def _check_reading(self, value: PyTree, m: int | None) -> Array:
        value = in_dtype(value, self.dtype)
        if value.ndim > 1 or not value.size:
            raise ValueError(f"`observation` must return a vector, not shape {value.shape}.")
        if m not in (None, value.size):
            raise ValueError(
                f"`observation` must return shape ({m},), like a reading in `ys`, but it returned "
                f"shape {value.shape}. Give `ys` one column for each component, and no others."
            )
        return value.reshape(value.size)
