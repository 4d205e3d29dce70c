"""Maximum likelihood."""

import itertools
import warnings
from collections.abc import Callable
from typing import Unpack

import numpy as np
from jaxtyping import PyTree

from .._compile.settings import library_settings
from .._data.arrays import Number, Numbers, as_count, default_float
from .._data.clock import Times
from .._data.status import Status
from .._data.timeline import pick
from .._estimators.base import BaseMethod
from .._estimators.method import DEFAULT_METHOD
from .._inference.job import Job
from .._inference.options import Keywords, Models
from .._inference.report import report, warn_if_astray, warn_of_doubts, warn_of_rounding
from .._runtime.limits import check_memory
from .._runtime.progress import progress_bar
from .checks import check_innovations, check_mesh
from .coordinates import Coordinates, filled
from .curvature import unidentified
from .descent import Optimiser
from .noisy.objective import NoisyObjective
from .noisy.search import NoisySearch
from .noisy.surface import MAX_PARAMETERS
from .objective import Objective, Point
from .problem import Build, built, job_for, pose, refuse_gate
from .result import FitResult, Live, Spread
from .search import MAX_CONFIRMED, Search

# The curvature takes a few gradients for each parameter. Up to these counts there are standard
# errors by default, and they can be asked for.
_MAX_FOR_STDERR, _MAX_MEASURED = 50, 5000


@library_settings()
def fit(
    build: Build,
    params: PyTree,
    times: Times,
    ys: Numbers,
    method: BaseMethod = DEFAULT_METHOD,
    *,
    positive: PyTree = (),
    log_prior: Callable[[PyTree], Number] | None = None,
    optimiser: Optimiser | None = None,
    steps: int = 500,
    stderr: bool | None = None,
    progress: bool = True,
    bounds: PyTree = None,
    **options: Unpack[Keywords],
) -> FitResult:
    """Find the parameters of greatest likelihood. It warns of any reason not to trust them.

    Args:
        build: Maps parameters to a Model, or to a list with one for each series. It may return a
            Method as well, `(model, method)`, in order to fit alpha.
        params: The start: any pytree, Equinox modules included. Its floats are fitted.
        times: As in `filter`, or as in `filter_batch` for several series.
        ys: As in `filter`, or as in `filter_batch` for several series.
        method: A `Method`, an `Ensemble` or `Particles`, unless `build` returns one.
        positive: The keys or attribute names of parameters that must stay positive, or a pytree of
            booleans. They are searched by their logarithms.
        log_prior: Maps parameters to a term that is added to the log-likelihood.
        optimiser: Any Optax optimiser. The default is L-BFGS, preconditioned by the Hessian.
        steps: The most steps to take.
        stderr: Whether to compute standard errors. By default they are, for up to 50 parameters.
        progress: Whether to show a progress bar on a terminal.
        bounds: `{name: (lower, upper)}` with names as in `positive`, or such pairs in the shape of
            `params`. None or infinity is no bound.
        **options: `filter`'s keywords, except `gate`.
    """
    refuse_gate(options)
    steps, space = as_count("steps", steps), Coordinates(params, positive, bounds)
    check_size(len(space.start), stderr)

    def job_of(model: Models, method: BaseMethod) -> Job:
        return job_for(model, times, ys, method, options)

    values = space.values(space.start)
    problem, facts = pose(
        build, space.template, values.astype(default_float()), log_prior, method, job_of
    )
    objective = (NoisyObjective if facts.job.setup.method.members else Objective)(
        problem, facts, space
    )
    if getattr(objective, "is_weighted", False):
        _check_particles(len(space.start), optimiser)

    def explain(start: Point) -> None:
        job = job_of(*built(build, filled(space.template, values), method))  # may name the fault
        summary = objective.details(start).summary
        report(job, None, summary if job.runs else pick(summary, 0), throw=True)

    fields = conclude(
        maximise(objective, optimiser, steps, stderr, progress, explain), stderr, log_prior
    )
    return FitResult(**fields, model=built(build, fields["params"], method)[0])


def _check_particles(count: int, optimiser: object) -> None:
    if optimiser is not None or count > MAX_PARAMETERS:
        raise ValueError(
            f"With Particles, `fit` takes no `optimiser` and at most {MAX_PARAMETERS} parameters. "
            "Use an Ensemble, or follow jax.grad of log_likelihood with a new key at each step."
        )


def check_size(count: int, stderr: bool | None) -> None:
    if not stderr:
        return
    remedy = "Leave `stderr` out, or fit fewer parameters."
    if count > _MAX_MEASURED:
        raise ValueError(
            f"`stderr` is limited to {_MAX_MEASURED:,} parameters, not {count:,}. {remedy}"
        )
    check_memory(80 * count**2, {"parameters with `stderr`": count}, remedy, on_host=True)


def _wants_errors(space: Coordinates, stderr: bool | None) -> bool:
    return len(space.start) <= _MAX_FOR_STDERR if stderr is None else stderr


def _is_only_far(objective: Objective, start: Point) -> bool:
    status = objective.details(start).summary.status
    return bool(status.any() and np.isin(status, [0, Status.NO_WEIGHT]).all())


def maximise(
    objective: Objective,
    optimiser: Optimiser | None,
    steps: int,
    stderr: bool | None,
    progress: bool,
    explain: Callable[[Point], None],
) -> Search:
    """The finished search. `explain` raises, if it can tell why the loss fails at the start."""
    space = objective.space
    with progress_bar(steps, progress) as show:
        start = objective.first_point()
        # Iterated filtering finds its way from where no particle could give some reading.
        if not (np.isfinite(start.loss) or _is_only_far(objective, start)):
            explain(start)
            raise ValueError(
                "At the starting `params`, the log-prior or the gradient is not finite."
            )
        search = (NoisySearch if isinstance(objective, NoisyObjective) else Search)(
            objective, start, steps, show
        )
        if steps or stderr:
            search.run(optimiser, stderr or (None if len(space.start) <= MAX_CONFIRMED else False))
        if _wants_errors(space, stderr):
            search.sharpen()
        if not np.isfinite(search.point.loss):
            explain(search.point)
    return search


def conclude(search: Search, wanted: bool | None, log_prior: Callable | None) -> dict:
    """The fields of the result but for its `model`. It warns of any reason not to trust them."""
    objective, point, shape = search.objective, search.point, search.shape
    space = objective.space
    details = objective.details(point)
    held = space.box.blocks(point.z, -point.gradient)
    free = np.zeros_like(held) if shape is None else unidentified(shape, space.logs)
    names = space.names() if (held | free).any() else []
    vague = tuple(long for _, long in itertools.compress(names, free))
    stderr = cov = spread = None
    if _wants_errors(space, wanted) and shape is not None:
        slopes = space.slopes(point.z)[:, None]
        own = shape._replace(
            axes=slopes * shape.axes,
            null_directions=slopes * shape.null_directions,
            frame=slopes * shape.frame,
        )
        spread, cov = Spread(own, space.limits), own.axes @ own.axes.T
        cov[held | free] = cov[:, held | free] = np.nan
        cov[free, free] = np.inf
        stderr = filled(space.template, np.sqrt(np.diag(cov)), rest=False)

    warn_of_rounding(objective.facts.job.setup, details.summary.imprecise)
    astray_at = details.summary.astray_at
    warn_if_astray(objective.facts.job.setup, astray_at if len(astray_at) > 1 else astray_at[0])
    warn_of_doubts(objective.facts.job.setup.method, details.summary.diagnostics, depth=5)
    doubts = [check_mesh(objective, point)]
    if not search.converged and search.budget:
        advice = f" {search.advice()}" * (doubts[0] is None)
        doubts.append(f"fit has not converged after {search.steps} steps.{advice}")
    elif search.converged and not doubts[0]:
        doubts.append(check_innovations(np.asarray(details.standardised), objective.facts.gaussian))
    if search.converged and vague:
        listed = ", ".join(vague[:20]) + " and more" * (len(vague) > 20)
        doubts.append(
            f"Not identified by the data: {listed}. "
            "The likelihood is flat along them, or greatest at zero or infinity. Fix one, or give "
            "a `log_prior`."
        )
    for doubt in filter(None, doubts):
        warnings.warn(doubt, RuntimeWarning, stacklevel=4)
    log_likelihood, error = search.estimate or (details.summary.log_likelihood.sum(dtype=float), 0)
    return {
        "params": filled(space.template, space.values(point.z)),
        "log_likelihood": float(log_likelihood),
        "log_likelihood_stderr": float(error),
        "stderr": stderr,
        "converged": search.converged,
        "unidentified": vague,
        "steps": search.steps,
        "on_bound": tuple(short for short, _ in itertools.compress(names, held)),
        "cov": cov,
        "readings": objective.facts.readings,
        "_spread": spread,
        "_live": None if shape is None else Live(objective, point, shape, log_prior),
    }
