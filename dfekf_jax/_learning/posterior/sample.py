"""`FitResult.sample`: chains that are started and preconditioned by the fit."""

import functools
import itertools
import threading
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..._data.arrays import as_count, as_key, default_float
from ..._runtime.limits import check_memory, count_cores
from ..._runtime.progress import progress_bar
from ..._runtime.threads import side_by_side
from ..coordinates import filled
from ..curvature import unidentified
from .chains import CHUNK, Chunks, blackjax_or_advice, metropolis, nuts
from .diagnostics import effective_size, rhat
from .result import Posterior
from .target import Support, Target

if TYPE_CHECKING:
    from ..result import Live

_MAX_RHAT = 1.01


def _refuse_flat_prior(live: "Live", vague: np.ndarray) -> None:
    """The posterior of a parameter that neither the data nor the prior holds has no finite mass."""
    space = live.objective.space
    values, (lower, upper) = space.values(live.top.z), space.limits

    def prior(at: np.ndarray) -> float:
        return float(live.log_prior(filled(space.template, at))) if live.log_prior else 0.0

    for i in np.flatnonzero(vague & ~(np.isfinite(lower) & np.isfinite(upper))):
        far = 100 * max(abs(values[i]), abs(space.values(space.start)[i]), 1)
        ends = (np.where(np.arange(len(values)) == i, values + d, values) for d in (far, -far))
        if all(prior(end.clip(lower, upper)) == prior(values) for end in ends):
            raise ValueError(
                f"The data do not identify {space.names()[i][1]}, and its prior is flat, so there "
                "is no posterior to sample. Fit again with a `log_prior` or two `bounds` for it."
            )


def _target(live: "Live", vague: np.ndarray) -> Target:
    """A parameter on a bound starts a step inside, and a vague one where the fit did."""
    objective, top, shape, _ = live
    space, held = objective.space, shape.held
    step = np.minimum(
        np.abs(shape.frame).max(axis=1, initial=0), np.diff(space.box[:2], axis=0)[0] / 2
    )
    z = np.where(
        held, top.z - np.sign(top.gradient) * step, np.where(vague & space.logs, space.start, top.z)
    )
    lower, upper = space.limits
    margin = 1e-3 * np.minimum(space.slopes(z) * step, upper - lower)
    support = Support(*(a.astype(default_float()) for a in space.limits))
    centre, slopes = Support(lower, upper).free(
        space.values(z).clip(lower + margin, upper - margin)
    )
    axes = ~(held | vague)[:, None] * (slopes * space.slopes(z))[:, None] * shape.axes
    bounded = np.isfinite(lower) | np.isfinite(upper)
    # Near a limit, the fit's errors say little of a logarithm's.
    axes /= np.where(bounded, np.maximum(np.linalg.norm(axes, axis=1), 1), 1)[:, None]
    others = (held | vague) * np.where(bounded, 1, space.box.scales)
    factor = np.linalg.qr(np.vstack([axes.T, np.diag(others)])).R.T
    centre, factor = jax.device_put(
        (centre.astype(default_float()), factor.astype(default_float()))
    )
    return Target(objective.problem, objective.memory, support, centre, factor, objective.reverse)


def _run(chains: list[Chunks], samples: int, progress: bool) -> list[list[tuple[np.ndarray, int]]]:
    """The first chunk of the first chain compiles, and then the chains share the cores."""
    calls, done, stopped = -(-samples // CHUNK), itertools.count(1), threading.Event()
    with progress_bar(calls * len(chains), progress) as show:

        def take(chain: Chunks, count: int) -> list[tuple[np.ndarray, int]]:
            found: list = []
            while len(found) < count and not stopped.is_set():
                found.append(next(chain))
                show(next(done), "sampling")
            return found

        first = take(chains[0], 1)
        work = [functools.partial(take, chain, calls - (k == 0)) for k, chain in enumerate(chains)]
        found = side_by_side(work, count_cores(), stopped)
    return [first + found[0], *found[1:]]


def _in_structure(template: PyTree, rows: np.ndarray) -> PyTree:
    """Each fitted leaf from its own rows, whose other axes come first."""
    ends = itertools.accumulate(
        a.size for a in jax.tree.leaves(template) if eqx.is_inexact_array(a)
    )

    def own(leaf: PyTree) -> np.ndarray | None:
        if not eqx.is_inexact_array(leaf):
            return None
        end = next(ends)
        return np.moveaxis(rows[end - leaf.size : end], 0, -1).reshape(rows.shape[1:] + leaf.shape)

    return jax.tree.map(own, template)


def sample(live: "Live", key: PRNGKeyArray, samples: int, chains: int, progress: bool) -> Posterior:
    objective, space, key = live.objective, live.objective.space, as_key(key)
    samples, chains = as_count("samples", samples, 4), as_count("chains", chains)
    sizes = {"`samples`": samples, "`chains`": chains, "parameters": len(space.start)}
    check_memory(64 * np.prod([*sizes.values()], dtype=float), sizes, "Draw fewer.", on_host=True)
    vague = unidentified(live.shape, space.logs)
    _refuse_flat_prior(live, vague)
    target, noisy = _target(live, vague), getattr(objective, "is_weighted", False)
    chain: Callable[..., Chunks] = functools.partial(metropolis, noisy=noisy)
    if objective.differentiable and not noisy:
        blackjax_or_advice()
        chain = nuts
    keys = jax.random.split(key, chains + 1)
    starts = jax.random.uniform(keys[-1], (chains, len(space.start)), default_float(), -1, 1)
    found = _run(
        [chain(target, *own) for own in zip(keys, starts, strict=False)], samples, progress
    )

    w = np.array([np.vstack([draws for draws, _ in own])[:samples] for own in found])
    draws = np.moveaxis(np.asarray(target.values(jax.device_put(w))[0]), -1, 0)
    divergences, names = sum(count for own in found for _, count in own), space.names()
    rhats, sizes_of = (np.array(list(map(fn, draws))) for fn in (rhat, effective_size))
    if divergences:
        warnings.warn(
            f"{divergences} draws diverged, so the chains may miss part of the posterior. Keep "
            "parameters valid with `positive` or `bounds`, or give a firmer `log_prior`.",
            RuntimeWarning,
            stacklevel=4,
        )
    if not rhats.max() <= _MAX_RHAT:
        more = ", or `count` so that the likelihood is less noisy" * noisy
        warnings.warn(
            f"The chains have not mixed: R-hat is {rhats.max():.3f} for "
            f"{names[rhats.argmax()][1]}, above {_MAX_RHAT}. Raise `samples`{more}.",
            RuntimeWarning,
            stacklevel=4,
        )
    own = (_in_structure(space.template, rows) for rows in (draws, rhats, sizes_of))
    return Posterior(*own, divergences, tuple(short for short, _ in names), draws)  # type: ignore[call-arg]
