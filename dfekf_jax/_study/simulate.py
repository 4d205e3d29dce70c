"""Sample paths and readings, from the same stages that the filter takes."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._inference.job import Data, Job, Options, Setup, prepare, unpack
from .._inference.sweep import Leg, sweep
from .._linalg.arrays import Matrix, Vector, matvec
from .._method.method import DEFAULT_METHOD, Method
from .._method.schemes import Scheme, Stage
from .._model.arrays import as_choice, as_count, as_key
from .._model.model import Model
from .._model.points import Points
from .._model.staging import is_traced
from .._model.system import System


def step(
    system: System, scheme: Scheme, stage: Stage, x: Vector, shock: Callable[[Matrix], Vector]
) -> Vector:
    """One stage of a path. `shock` multiplies the noise columns by standard normal numbers."""
    moved = x + scheme.increment(system, stage, Points.of(x[:, None])).array[:, 0]
    return moved + shock(scheme.noise(system, stage, x, moved))


class _Path(NamedTuple):
    x: Vector
    keys: PRNGKeyArray  # one for each run, renewed at every reading


def _fold(keys: PRNGKeyArray, number: Any) -> PRNGKeyArray:
    return jax.vmap(jax.random.fold_in, (0, None))(keys, number)


def _shock(keys: PRNGKeyArray, columns: Matrix) -> Vector:
    draw = jax.vmap(
        lambda key: jax.random.normal(key, columns.shape[1:2], columns.dtype), out_axes=-1
    )
    return matvec(columns, draw(keys))


# What a key is folded with. Stages count up from the last of these.
_NEXT, _READING, _START, _STAGES = range(4)


def paths(setup: Setup, data: Data) -> tuple[Array, Array, Array]:
    """The start, states and readings. A run's randomness comes from the key and its index alone."""
    (key, draw_start), indices = setup.extra, data.extra
    steps, legs, prior = unpack(setup, data)
    system, scheme, noise = steps.system, steps.scheme, steps.system.reading_noise()
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, indices)

    def advance(path: _Path, stage: Stage) -> _Path:
        keys = _fold(path.keys, _STAGES + stage.number)
        return path._replace(x=step(system, scheme, stage, path.x, lambda c: _shock(keys, c)))

    def visit(path: _Path, leg: Leg, _: None) -> tuple[_Path, tuple]:
        x = jnp.where((leg.fault == 0) & system.valid, path.x, jnp.nan)
        error = noise(leg.end, x)
        exact = system.observe(leg.end, x[:, None])[:, 0]
        y = system.wrap(exact + _shock(_fold(path.keys, _READING), error.root))
        return _Path(x, _fold(path.keys, _NEXT)), (x, jnp.where(error.valid, y, jnp.nan))

    x = prior.mean + _shock(_fold(keys, _START), prior.held) if draw_start else prior.mean
    _, (states, ys) = sweep(advance, visit, _Path(x, keys), legs, None, scheme, setup.mesh)
    return x, states, ys


def simulation(
    key: PRNGKeyArray,
    model: Model,
    times: Any,
    scheme: Scheme,
    options: Options,
    start: str,
    runs: int | None,
    first: int = 0,
) -> Job:
    """The job that `paths` runs, for `runs` runs from number `first` on, or for one."""
    as_choice("start", start, ("draw", "mean"))
    job = prepare(model, times, None, Method(scheme=scheme), options, runs=runs)
    indices = np.arange(first, first + (runs or 1), dtype=np.uint32)
    return job.given((as_key(key), start == "draw"), indices)


def simulate(
    key: PRNGKeyArray,
    model: Model,
    times: Any,
    scheme: Scheme = DEFAULT_METHOD.scheme,
    *,
    runs: int | None = None,
    inputs: Any = None,
    interpolation: str = "hold",
    start: str = "draw",
) -> tuple[Float[Array, "... K n"], Float[Array, "... K m"]]:
    """Draw `(states, ys)`, of shapes `[K, n]` and `[K, m]`.

    Args:
        key: A JAX random key. Run `i` depends on this and `i` alone.
        model: The equations and the prior.
        times: `[K]` numbers or dates, or `[runs, K]`.
        scheme: How paths cross an interval. Make it fine enough for its error not to show.
        runs: If given, both results have a leading axis of this length.
        inputs: As in `filter` and `filter_batch`.
        interpolation: As in `filter`.
        start: `"draw"` draws each start from the prior; `"mean"` puts it at the prior's mean.
    """
    runs = None if runs is None else as_count("runs", runs)
    job = simulation(key, model, times, scheme, Options(inputs, interpolation), start, runs)
    _, states, ys = job.run(paths)
    if not is_traced(states, ys) and not (np.isfinite(states).all() and np.isfinite(ys).all()):
        warnings.warn(
            "Some simulated states or readings are not finite. Give `scheme` more substeps, and "
            "check where the model's functions return NaN.",
            RuntimeWarning,
            stacklevel=2,
        )
    return states, ys
