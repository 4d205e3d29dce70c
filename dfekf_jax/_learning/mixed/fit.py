"""`fit_mixed`: `fit`'s search, on the likelihood with the random effects integrated out."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, Unpack, cast

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from ..._compile.recipes import record
from ..._compile.settings import library_settings
from ..._data.arrays import Number, Numbers, as_choice, as_count, default_float
from ..._data.clock import Times
from ..._data.series import is_batch, pad_readings, read_readings
from ..._data.status import Status
from ..._estimators.method import DEFAULT_METHOD, Method, require_gaussian
from ..._inference.job import Job
from ..._inference.options import Keywords, as_options
from ..._inference.prepare import prepare
from ..._inference.status import FilterError, advice_for
from ..._model.black_box import NoDerivativeError
from ..._model.model import Model
from ..._runtime.compiling import compiled
from ..coordinates import Coordinates, filled
from ..descent import Optimiser
from ..fit import check_size, conclude, maximise
from ..objective import Objective, Point
from ..problem import Facts, Share, facts_of, refuse_gate
from ..search import Search
from .curves import Fitted
from .effects import read_effects
from .jobs import Arguments, BuildOne, Recorded, joined, model_at
from .marginal import Modes, Population
from .result import MixedResult
from .subjects import Group, read_subjects


@library_settings()
def fit_mixed(
    build: BuildOne,
    params: PyTree,
    times: Times,
    ys: Numbers,
    method: Method = DEFAULT_METHOD,
    *,
    effects: Mapping[str, Number],
    subjects: Sequence[PyTree] | None = None,
    correlated: bool = False,
    approximation: Literal["focei", "laplace"] = "focei",
    positive: PyTree = (),
    log_prior: Callable[[PyTree], Number] | None = None,
    optimiser: Optimiser | None = None,
    steps: int = 500,
    stderr: bool | None = None,
    progress: bool = True,
    bounds: PyTree = None,
    **options: Unpack[Keywords],
) -> MixedResult:
    """Fit many series whose models differ by Gaussian random effects, by maximum likelihood.

    Args:
        build: `build(params, effects, subject)` returns one series' Model. `effects` maps each name
            to a number of mean zero.
        params: The start of the fixed effects, as in `fit`.
        times: As in `filter_batch`: shared, or a list with each series' own.
        ys: As in `filter_batch`.
        method: The filter.
        effects: Each random effect's name, and the start of its standard deviation.
        subjects: For each series a pytree of numbers, such as covariates and doses, whose arrays
            may differ in length. Or a table with a row for each. Without it `subject` is None.
        correlated: Whether to estimate the effects' correlations too.
        approximation: `"laplace"` takes the Hessian at each series' mode. `"focei"` takes the
            information in the innovations in its place, and gives NONMEM's objective.
        positive: As in `fit`.
        log_prior: As in `fit`. It is given `params`.
        optimiser: As in `fit`.
        steps: The most steps to take. With none, the start is only evaluated.
        stderr: As in `fit`.
        progress: As in `fit`.
        bounds: As in `fit`.
        **options: `filter`'s keywords, except `gate`.
    """
    refuse_gate(options)
    require_gaussian("fit_mixed", method)
    laplace = as_choice("approximation", approximation, ("focei", "laplace")) == "laplace"
    steps, distribution = as_count("steps", steps, 0), read_effects(effects, correlated)
    space = Coordinates(params, positive, bounds, distribution.coordinates(effects))
    check_size(len(space.start), stderr)
    if not is_batch(times, ys) and np.ndim(cast(np.ndarray, ys)) < 2:
        raise ValueError("`ys` must hold several series, as for `filter_batch`.")
    count = len(read_readings("ys", pad_readings("ys", ys), np.float64, batch=True))
    groups, names = read_subjects(subjects, count), distribution.names
    make = Partial(model_at, build, space.template, names)
    values, zeros = (
        a.astype(default_float())
        for a in (space.values(space.start), np.zeros((count, len(names))))
    )
    recorded = [Recorded(make, group, values, len(names)) for group in groups]
    if not laplace and any(group.example.observation_dist is not None for group in recorded):
        raise ValueError(
            '`approximation="focei"` is for Gaussian readings, with `observation_cov`. With '
            '`observation_dist`, pass approximation="laplace".'
        )
    keywords, facts = as_options({k: v for k, v in options.items() if k != "throw"}), []

    def recipe(at: tuple[Array, Array]) -> tuple[list[Job], Number]:
        example, timing = joined(recorded, *at)
        whole = prepare(example, times, ys, method, keywords, batch=True, timing=timing)
        facts.append(facts_of(whole, has_kernel=True))
        jobs = [group.job(whole, at[0], at[1][group.group.series]) for group in recorded]
        return jobs, log_prior(filled(space.template, at[0])) if log_prior else 0.0

    order = np.argsort(np.concatenate([group.series for group in groups]))
    stand_ins = [group.stand_in() for group in recorded]
    population = Population(
        record(recipe, (values, zeros)), stand_ins, order, distribution, laplace
    )
    objective = _Marginal(population, facts[0], space, zeros)
    _refuse_unused(objective, values, zeros)
    search = maximise(objective, optimiser, steps, stderr, progress, _explain(objective, method))
    data = copy.deepcopy(Fitted(times, ys, method, keywords, [g.series for g in groups], None))
    return _result(search, conclude(search, stderr, log_prior), make, groups, data)


class _Marginal(Objective):
    """Each search for the modes starts from those at the best point so far."""

    problem: Population
    needs_forward_mode = True

    def __init__(
        self, problem: Population, facts: Facts, space: Coordinates, zeros: np.ndarray
    ) -> None:
        super().__init__(problem, facts, space)
        square = zeros[:, None] * zeros[..., None]
        self._cold = jax.device_put(Modes._make([zeros, square, square, zeros.any(axis=1)]))

    @property
    def memory(self) -> Modes:
        return self._cold if self.lowest is None else self.lowest.details[0].more

    def hessian_times(self, point: Point, directions: np.ndarray) -> None:
        return None


@compiled
def _slopes(population: Population, values: Array, effects: Array) -> tuple[Array, Array]:
    return population.slopes_at(values, effects, Share(np.int32(0), np.False_, None, False))


def _refuse_unused(objective: _Marginal, values: np.ndarray, zeros: np.ndarray) -> None:
    """An effect is unused if it moves no likelihood at the start, nor at a point beside that."""
    population, space = objective.problem, objective.space
    try:
        modes = objective.details(objective(space.start)).more
    except NoDerivativeError as error:
        error.add_note("`fit_mixed` needs derivatives in the effects, so it takes no black box.")
        raise
    unused = ~(modes.effects.any(axis=0) | modes.curvature.any(axis=(0, 1)))
    if unused.any():
        beside = space.values((space.start + space.box.scales / 7).clip(*space.box[:2]))
        effects = zeros + population.effects.factor(values).sum(axis=1) / 3
        slopes, status = jax.device_get(_slopes(population, beside.astype(values.dtype), effects))
        unused &= ~(slopes.any(axis=0) | status.any())
    if unused.any():
        name = population.effects.names[np.argmax(unused)]
        raise ValueError(
            f"`effects` has {name!r}, but the likelihood does not depend on it. Use "
            f"effects[{name!r}] in `build`, or leave it out."
        )


def _listed(series: np.ndarray) -> str:
    return ", ".join(map(str, series[:20])) + " and more" * (len(series) > 20)


def _explain(objective: _Marginal, method: Method) -> Callable[[Point], None]:
    def explain(start: Point) -> None:
        summary = objective.details(start).summary
        if len(failed := np.flatnonzero(summary.status)):
            cause = Status(int(summary.status[failed[0]]))
            raise FilterError(
                f"At the start, the filter failed for series {_listed(failed)}: the first at "
                f"reading {summary.failed_at[failed[0]]} ({cause.name}). "
                + advice_for(cause, method)
            )
        if len(lost := np.flatnonzero(~np.isfinite(summary.log_likelihood))):
            raise ValueError(
                f"At the start, no mode of the effects was found for series {_listed(lost)}. Start "
                'elsewhere, or with smaller `effects`, or use approximation="focei".'
            )

    return explain


def _result(
    search: Search,
    fields: dict,
    make: Callable[[Arguments], Model],
    groups: list[Group],
    data: Fitted,
) -> MixedResult:
    objective = cast(_Marginal, search.objective)
    distribution, values = objective.problem.effects, objective.space.values(search.point.z)
    modes, names = objective.details(search.point).more, distribution.names
    doubts = []
    if len(lost := np.flatnonzero(~modes.found)):
        fields["converged"] = False
        doubts.append(
            f"No mode of the effects was found for series {_listed(lost)}, so the likelihood is "
            "not accurate. Check that the model is smooth in the effects, and those series' data."
        )
    for label in distribution.labels[len(names) :]:
        if label in fields["on_bound"]:
            doubts.append(
                f"The correlation {label} has run to one or minus one, so those effects act as "
                "one. Use a single effect for both, or correlated=False."
            )
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=4)

    subjects = {i: group.subject(k) for group in groups for k, i in enumerate(group.series)}
    params = values.astype(default_float())
    own = [make((params, jax.device_put(row), subjects[i])) for i, row in enumerate(modes.effects)]
    typical = [
        make((params, jax.device_put(0 * modes.effects[0]), subjects[i])) for i in range(len(own))
    ]
    lower = np.asarray(distribution.factor(values))
    deviations = np.linalg.norm(lower, axis=1)
    spread = modes.effects.std(axis=0, ddof=len(own) > 1)
    return MixedResult(
        **fields,
        model=own,
        effects_sd=dict(zip(names, deviations.tolist(), strict=True)),
        effects_cov=lower @ lower.T,
        effects=dict(zip(names, modes.effects.T, strict=True)),
        effects_stderr=dict(zip(names, np.sqrt(np.einsum("sii->is", modes.cov)), strict=True)),
        shrinkage=dict(zip(names, (1 - spread / deviations).tolist(), strict=True)),
        modes_not_found=tuple(lost.tolist()),
        _distribution=distribution,
        _searched=values,
        _fitted=data._replace(typical=typical),
    )
