"""Whether an ensemble has lost track, or the weights of particles have collapsed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..records import Health, Update

# An ensemble has lost track if its innovations are twice as large as it expects, for long enough.
_LOST, _ENOUGH = 4, 50


class Collapse(NamedTuple):
    """The worst that particles have come to in a run."""

    health: Health
    at: Array | None  # the reading with the least `ess`


def worst_collapse(health: Health) -> Collapse:
    ess = jnp.where(jnp.isnan(health.ess), jnp.inf, health.ess)
    return Collapse(Health(ess.min(axis=0), health.distinct.min(axis=0)), ess.argmin(axis=0))


def later_nis(records: Update) -> Array:
    """The normalised innovation squared of a component, averaged over the later half of a run."""
    counts = jnp.sum(~jnp.isnan(records.innovation.value), axis=1)
    later = jnp.cumsum(counts, axis=0) > counts.sum(axis=0) / 2
    total, count = (jnp.nansum(a * later, axis=0) for a in (records.innovation.distance, counts))
    return jnp.where(count >= _ENOUGH, total / count, 1)


def where_bad(bad: np.ndarray, message: str) -> list[str]:
    """The message if any run is `bad`, with their count if there are several."""
    runs = f"In {bad.sum()} of {bad.size} runs: " if bad.ndim else ""
    return [runs + message] if bad.any() else []


def too_few(count: int) -> float:
    """The effective or distinct number of particles below which they count as collapsed."""
    return min(5, 1 + count / 20)


def doubts_of_particles(count: int, collapse: Collapse) -> list[str]:
    (ess, distinct), few = map(np.asarray, collapse.health), too_few(count)
    where = "" if collapse.at is None else f" at reading {np.ravel(collapse.at)[ess.argmin()]}"
    return where_bad(
        ess < few,
        f"The particles' weights collapsed: `ess` fell to {ess.min():.2g} of {count}{where}. Raise "
        "`count`, check that reading and its noise, or use an Ensemble.",
    ) + where_bad(
        (distinct < few) & (ess >= few),
        f"Resampling collapsed a state of the particles to {distinct.min()} distinct values, so "
        "its variance is too small. Raise `regularise` or `count`, or give it diffusion.",
    )


def doubts_of_ensemble(localised: bool, nis: np.ndarray) -> list[str]:
    more = "narrow `localisation`" if localised else "give it `localisation`"
    return where_bad(
        nis > _LOST,
        f"The ensemble has lost track: its later innovations are {nis.max() ** 0.5:.2g} times as "
        f"large as it expects. Raise `inflation` or `count`, {more}, or check the model's noise.",
    )
