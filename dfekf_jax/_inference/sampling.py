"""What the calls check and report for an Ensemble or Particles."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._estimators.records import Health, Update
from .._estimators.swarm import Kept
from .._method.method import AnyMethod
from .._method.samplers import Ensemble, Particles, Sampler
from .._model.covariance import entries
from .._model.model import Model
from .._runtime.devices import Place, all_free_devices
from .._runtime.tracing import is_eager, is_traced, replaced
from .job import Setup
from .options import Gate
from .state import State

# Fewer members than this on each device are not worth the messages between them.
_MIN_SHARE = 4096
# An ensemble has lost track if its innovations are twice as large as it expects, for long enough.
_LOST, _ENOUGH = 4, 50


def check(model: Model, method: AnyMethod, state: State | None, gate: Gate | None) -> None:
    name = type(method).__name__
    if state is not None and isinstance(state._held, Kept):
        kind = Ensemble if state._held.log_weights is None else Particles
        count = state._held.x.shape[-1]
        if not (isinstance(method, kind) and method.count == count):
            raise ValueError(
                f"`state` holds {count} members, so `method` must be {kind.__name__}({count}, "
                "key=...). To go on otherwise, make its `mean` and `cov` the Model's prior."
            )
    if isinstance(method, Sampler) and gate is not None:
        raise ValueError(
            f"`gate` cannot go with {name}. Particles with StudentT readings discount outliers."
        )
    if isinstance(method, Ensemble) and model.observation_dist is not None:
        raise ValueError("Ensemble needs `observation_cov`. For `observation_dist`, use Particles.")


def compacted(model: Model) -> Model:
    """With a vector for each matrix that is seen to be diagonal, such as `np.eye(n)`."""

    def shortest(value: PyTree) -> PyTree:
        if not isinstance(entries(value), jax.Array) or is_traced(value) or entries(value).ndim < 2:
            return value
        array = np.asarray(entries(value))
        square = array.shape[0] == array.shape[1]
        if not square or np.count_nonzero(array) > np.count_nonzero(array.diagonal()):
            return value
        return jax.tree.map(lambda _: array.diagonal(), value)

    names = "diffusion", "diffusion_cov", "observation_cov", "initial_cov"
    return replaced(model, **{name: shortest(getattr(model, name)) for name in names})


def on_devices(setup: Setup, place: Place) -> Setup:
    """Share the members of a single run among all devices, unless the user has placed it."""
    mesh = all_free_devices() if is_eager() else None
    if mesh is None or setup.sampler is None or place not in (None, mesh):
        return setup
    return setup._replace(devices=mesh) if setup.sampler.count >= _MIN_SHARE * mesh.size else setup


class Strain(NamedTuple):
    """The worst that members have come to in a run."""

    health: Health | None
    at: Array | None  # the reading with the least `ess`
    surprise: Array | None  # an ensemble's mean NIS over the later half of its readings


def strain_of(records: Update) -> Strain:
    if records.health is not None:
        ess, distinct = records.health
        ess = jnp.where(jnp.isnan(ess), jnp.inf, ess)
        return Strain(Health(ess.min(axis=0), distinct.min(axis=0)), ess.argmin(axis=0), None)
    counts = jnp.sum(~jnp.isnan(records.innovation.value), axis=1)
    later = jnp.cumsum(counts, axis=0) > counts.sum(axis=0) / 2
    total, count = (jnp.nansum(a * later, axis=0) for a in (records.innovation.distance, counts))
    return Strain(None, None, jnp.where(count >= _ENOUGH, total / count, 1))


def warn_of_strain(sampler: Sampler | None, strain: Strain | None, depth: int = 4) -> bool:
    """Returns whether it has warned."""
    if sampler is None or strain is None or is_traced(strain):
        return False
    messages = []

    def warn(bad: np.ndarray, message: str) -> None:
        if bad.any():
            runs = f"In {bad.sum()} of {bad.size} runs: " if bad.ndim else ""
            messages.append(runs + message)

    if strain.health is not None:
        ess, distinct = map(np.asarray, strain.health)
        few = min(5, 1 + sampler.count / 20)
        where = "" if strain.at is None else f" at reading {np.ravel(strain.at)[ess.argmin()]}"
        warn(
            ess < few,
            f"The particles' weights collapsed: `ess` fell to {ess.min():.2g} of {sampler.count}"
            f"{where}. Raise `count`, check that reading and its noise, or use an Ensemble.",
        )
        warn(
            (distinct < few) & (ess >= few),
            f"Resampling collapsed a state of the particles to {distinct.min()} distinct values, "
            "so its variance is too small. Raise `regularise` or `count`, or give it diffusion.",
        )
    elif isinstance(sampler, Ensemble):
        surprise = np.asarray(strain.surprise)
        more = "give it `localisation`" if sampler.localisation is None else "narrow `localisation`"
        warn(
            surprise > _LOST,
            f"The ensemble has lost track: its later innovations are {surprise.max() ** 0.5:.2g} "
            f"times as large as it expects. Raise `inflation` or `count`, {more}, or check the "
            "model's noise.",
        )
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=depth)
    return bool(messages)
