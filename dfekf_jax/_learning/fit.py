"""Maximum likelihood."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Unpack

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, PyTree

from .._data.arrays import Number, Numbers, as_count
from .._data.clock import Times
from .._inference.job import Job
from .._inference.options import Keywords
from .._inference.passes import Verdict, report, verdict_of
from .._method.method import DEFAULT_METHOD, Method
from .._model.model import Model
from .._runtime.progress import progress_bar
from .._runtime.settings import library_settings
from .coordinates import Coordinates
from .curvature import Curvature, curvature
from .descent import follow, lbfgs, line_search
from .objective import Objective, Point, job_for, refuse_gate

# The Hessian takes three gradients for each parameter.
_MAX_FOR_STDERR = 50


@dataclasses.dataclass(frozen=True)
class FitResult:
    """What `fit` found. `print` shows it as a short table.

    Attributes:
        params: The best parameters, in the structure that they came in.
        log_likelihood: At `params`, summed over the series, without the log-prior.
        stderr: Standard errors in the same structure and units, or None if they were not computed.
            They are infinite for a parameter that the data do not identify.
        converged: Whether `params` is a maximum.
        unidentified: The names of the parameters with an infinite standard error.
        steps: How many steps the optimiser took.
    """

    params: PyTree
    log_likelihood: float
    stderr: PyTree
    converged: bool
    unidentified: tuple[str, ...]
    steps: int

    def __str__(self) -> str:
        """The verdict, and a line for each parameter with its standard error."""
        verdict = "Converged" if self.converged else "Not converged"
        lines = [f"{verdict} after {self.steps} steps; log-likelihood {self.log_likelihood:.4f}"]
        errors = dict(jax.tree.leaves_with_path(self.stderr))
        for path, value in jax.tree.leaves_with_path(self.params):
            if eqx.is_inexact_array(value):
                name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
                error = f" ± {_brief(errors[path], 2)}" if path in errors else ""
                lines.append(f"  {name} = {_brief(value, 5)}{error}")
        return "\n".join(lines)


def _brief(array: Array, digits: int) -> str:
    if array.size > 8:
        return f"array of shape {array.shape}"
    return np.array2string(np.asarray(array), formatter={"all": lambda x: f"{x:.{digits}g}"})


@library_settings()
def fit(
    build: Callable[[PyTree], Model | tuple[Model, Method]],
    params: PyTree,
    times: Times,
    ys: Numbers,
    method: Method = DEFAULT_METHOD,
    *,
    positive: PyTree = (),
    log_prior: Callable[[PyTree], Number] | None = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int = 500,
    stderr: bool | None = None,
    progress: bool = True,
    **options: Unpack[Keywords],
) -> FitResult:
    """Find the parameters of greatest likelihood. It warns if it cannot, or if one is unidentified.

    Args:
        build: Maps parameters to a Model, or to `(Model, Method)` in order to fit alpha too.
        params: The start: any pytree, Equinox modules included. Its floats are fitted.
        times: As in `filter`, or as in `filter_batch` for several series.
        ys: As in `filter`, or as in `filter_batch` for several series.
        method: The filter, unless `build` returns one.
        positive: The keys or attribute names of parameters that must stay positive, or a pytree of
            booleans. They are searched by their logarithms.
        log_prior: Maps parameters to a term that is added to the log-likelihood.
        optimiser: PyTree Optax optimiser. The default is L-BFGS with a line search.
        steps: The most steps to take.
        stderr: Whether to compute standard errors. By default they are, for up to 50 parameters.
        progress: Whether to show a progress bar on a terminal.
        **options: `filter`'s keywords, except `gate`.
    """
    refuse_gate(options)
    steps = as_count("steps", steps)
    space = Coordinates(params, positive, rescale=optimiser is None)

    def job_at(params: PyTree) -> Job:
        built = build(params)
        model, chosen = (
            built if isinstance(built, tuple) and isinstance(built[-1], Method) else (built, method)
        )
        if not isinstance(model, Model | list | tuple):
            raise TypeError(f"`build` must return a Model or (Model, Method), not {built!r}.")
        return job_for(model, times, ys, chosen, options)

    def loss(z: Array) -> tuple[Array, Verdict]:
        params = space.params(z)
        verdict = job_at(params).run(verdict_of)
        return -verdict.log_likelihood.sum() - (log_prior(params) if log_prior else 0), verdict

    job = job_at(space.params(space.start))  # concrete, so that bad arguments raise at once
    objective = Objective(loss, max(job.setup.dtype, space.dtype, key=lambda d: np.finfo(d).eps))
    with progress_bar(steps, progress) as show:
        start = objective(space.start)
        report(job, None, start.verdict, throw=True)
        if not np.isfinite(start.loss):
            raise ValueError(
                "At the starting `params`, the log-prior or the gradient is not finite."
            )
        search = _Search(objective, start, steps, show)
        search.take(
            lbfgs(objective, start) if optimiser is None else follow(optimiser, objective, start)
        )
        shape = None
        if len(space.start) <= _MAX_FOR_STDERR if stderr is None else stderr:
            shape = search.polish() if optimiser is None else curvature(objective, search.best)
    return _conclude(space, search, shape)


class _Search:
    """The best point so far, within a budget of steps."""

    def __init__(self, objective: Objective, start: Point, budget: int, show: Callable) -> None:
        self.objective, self.best, self.budget, self.show = objective, start, budget, show
        self.losses = [start.loss]

    @property
    def steps(self) -> int:
        return len(self.losses) - 1

    def take(self, points: Iterator[Point]) -> None:
        for point in itertools.islice(points, self.budget - self.steps):
            self.best = min(self.best, point, key=lambda p: p.loss)
            self.losses.append(point.loss)
            self.show(self.steps, f"log-likelihood {point.verdict.log_likelihood.sum():.4f}")

    def polish(self) -> Curvature:
        """L-BFGS can stall in a flat valley. Newton's step finds the way out, if there is one."""
        shape = curvature(self.objective, self.best)
        for _ in range(8):
            if self.steps >= self.budget or (shape.gain < 1e-8 and not shape.concave):
                break
            lower = line_search(self.objective, self.best, shape.direction)
            if lower is None:
                break
            self.take(itertools.chain([lower], lbfgs(self.objective, lower)))
            shape = curvature(self.objective, self.best)
        return shape


def _conclude(space: Coordinates, search: _Search, shape: Curvature | None) -> FitResult:
    best, stderr = search.best, None
    unidentified: tuple[str, ...] = ()
    tolerance = max(1e-3, 1000 * search.objective.eps * abs(best.loss))
    if shape is None:
        recent = search.losses[-10:]
        converged = search.steps < search.budget or max(recent) - min(recent) < tolerance
    else:
        converged = shape.gain < tolerance
        # A logarithm this uncertain belongs to a parameter that has run off to zero or infinity.
        errors = np.where(space.logs & (shape.errors > 30), np.inf, shape.errors)
        stderr = space.stderr(best.z, errors)
        unidentified = tuple(itertools.compress(space.names, np.isinf(errors)))
    if not converged:
        warnings.warn(
            f"fit has not converged after {search.steps} steps. Raise `steps`, start again from "
            "its result or elsewhere, or check that the model is smooth in its parameters.",
            RuntimeWarning,
            stacklevel=4,
        )
    elif unidentified:
        warnings.warn(
            f"Not identified by the data: {', '.join(unidentified)}. The likelihood is flat along "
            "them, or greatest at zero or infinity. Fix one, or give a `log_prior`.",
            RuntimeWarning,
            stacklevel=4,
        )
    log_likelihood = float(best.verdict.log_likelihood.sum())
    return FitResult(
        space.params(best.z), log_likelihood, stderr, bool(converged), unidentified, search.steps
    )
