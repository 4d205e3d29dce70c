"""From the arguments of a public call to a job that compiled code can run."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from .._data.arrays import Number, Numbers, as_choice, as_finite, default_float, working_dtype
from .._data.clock import HostFloat, Origin, Times
from .._data.series import pad_runs, read_inputs, read_readings, read_schedule
from .._data.timeline import Moment, Row, Timeline, as_rows, pick
from .._estimators.prediction import prior_belief
from .._estimators.protocol import Gaussian
from .._linalg.arrays import no_remainder
from .._linalg.kernels import MAX_ROWS
from .._linalg.triangular import triangularise
from .._method.forms import Form
from .._method.method import Method, check_method, check_part
from .._model.model import Model, active_sources, check_model
from .._model.system import System
from .._runtime.devices import Place, find_place
from .._runtime.lanes import Single, many_runs, one_run
from .._runtime.limits import check_memory
from .._runtime.settings import library_settings
from .._runtime.tracing import HostOrTraced, is_eager, is_traced, replaced
from .mesh import Mesh, lay_out
from .state import State, as_state

T = TypeVar("T")

# How many covariances a step has under way at the least.
_WORKSPACE = 4
_STATE_CAUSE = "states in `initial_mean`"


class Setup(NamedTuple):
    """What all runs share."""

    model: Model
    method: Method
    dtype: np.dtype
    resumed_form: Form | None
    gate: Array | None = None
    mesh: Mesh = Mesh()
    interpolate: bool = False
    sources: tuple[int, ...] | None = None

    def system(self, now: Moment, m: int | None = None) -> System:
        return System(self.model, self.dtype, now, m, self.sources)

    def prior(self, resumed: Gaussian | None, runs: int) -> Gaussian:
        """The prior or the resumed state, in this method's form and precision, for every run."""
        form = self.method.form
        belief = resumed or prior_belief(self.model, form, self.dtype)
        mean, dispersion = belief.mean.astype(self.dtype), belief.dispersion.astype(self.dtype)
        if self.resumed_form is not None and type(self.resumed_form) is not type(form):
            dispersion = form.from_root(triangularise(self.resumed_form.factor(dispersion), 0))
        remainder = no_remainder(mean)
        if remainder is not None and belief.remainder is not None:
            remainder = belief.remainder
        return jax.tree.map(
            lambda a: jnp.broadcast_to(a, (*a.shape[:-1], runs)),
            Gaussian(mean, dispersion, belief.status, remainder),
        )


class Data(NamedTuple):
    """What may differ between runs."""

    timeline: Timeline
    ys: HostOrTraced | None
    resumed: Gaussian | None


def unpack(setup: Setup, data: Data, runs: int = 1) -> tuple[System, Gaussian, Row]:
    """Inside a program: the equations, the prior for at least `runs` runs, and the rows."""
    rows = as_rows(data.timeline, setup.dtype, setup.interpolate, setup.method.scheme.exhausted)
    system = setup.system(pick(rows.end, 0), None if data.ys is None else data.ys.shape[1])
    runs = max(runs, *(leaf.shape[-1] for leaf in jax.tree.leaves(data)))
    return system, setup.prior(data.resumed, runs), rows


class Job(NamedTuple):
    setup: Setup
    data: Data
    runs: int | None  # None for a single series
    origin: Origin | None
    place: Place

    def run(
        self,
        program: Callable[..., T],
        *own: HostOrTraced,
        wanted: int | None = None,
        **shared: PyTree,
    ) -> T:
        """`program(setup, data, *own, **shared)`, compiled, where `own` has an axis of runs.

        Of a batch, only the first `wanted` runs need be computed.
        """
        bound, data = Partial(program, self.setup, **shared), (self.data, *own)
        if self.runs is None:
            return one_run(bound, *data, place=self.place)
        return many_runs(bound, data, self.runs, large=self.large, wanted=wanted, place=self.place)

    @property
    def large(self) -> bool:
        """Whether one run's matrices fill the vector lanes by themselves."""
        return self.n > MAX_ROWS

    def check_memory(self, numbers: int, remedy: str, **causes: int) -> None:
        """Refuse the job if it cannot hold this many `numbers` for each time of each run."""
        runs, count, n = self.runs or 1, self.data.timeline.times.shape[1], self.n
        sizes = {"`runs`" if self.data.ys is None else "runs in `ys`": runs, "`times`": count}
        sizes |= {f"`{name}`": size for name, size in causes.items()}
        sizes |= {_STATE_CAUSE: n, "components in `ys`": self.m}
        size = runs * count * numbers + _WORKSPACE * (n + self.m) ** 2
        check_memory(size * self.setup.dtype.itemsize, sizes, remedy)

    @property
    def n(self) -> int:
        return len(self.setup.model.initial_mean)

    @property
    def m(self) -> int:
        """The length of a reading, or one if there are none to tell."""
        return 1 if self.data.ys is None else self.data.ys.shape[2]

    def state(self, belief: Gaussian, u: Array | None) -> State:
        """The state at the last time, which stays in float64 on the host if it is concrete."""
        t = self.data.timeline.times[:, -1]
        t = t[0] if self.runs is None else t.repeat(self.runs // len(t))
        return as_state(belief, t, u, self.setup.method.form, self.origin)


class Options(NamedTuple):
    """The keywords of `filter` that the other calls take too."""

    inputs: Numbers | None = None
    interpolation: str = "hold"
    gate: Number | None = None
    state: State | None = None


class SeriesKeywords(TypedDict, total=False):
    """`Options` but for the state, as the type of `**options`."""

    inputs: Numbers | None
    interpolation: str
    gate: Number | None


class Keywords(SeriesKeywords, total=False):
    state: State | None


def as_options(keywords: Mapping[str, object]) -> Options:
    if unknown := keywords.keys() - Options._fields:
        raise TypeError(
            f"This call has no keyword `{min(unknown)}`. Besides its own, it takes those of "
            f"`filter`: {', '.join(Options._fields)} and throw."
        )
    return Options._make((Options._field_defaults | dict(keywords)).values())


@library_settings()
def prepare(
    model: Model,
    times: Times,
    ys: Numbers | None,
    method: Method,
    options: Options,
    *,
    batch: bool = False,
    runs: int | None = None,
    times_name: str = "times",
) -> Job:
    """Check everything that is concrete. `ys` may be None where nothing is read."""
    given_inputs, interpolation, gate, state = options
    place = find_place(
        model, method, state, [a for a in (times, ys, given_inputs) if isinstance(a, Array)]
    )
    if batch:
        times, ys, given_inputs = pad_runs(times, ys, given_inputs)
    setup = shared_setup(model, method, state, gate, ys)
    as_choice("interpolation", interpolation, ("hold", "linear"))
    readings = None if ys is None else read_readings("ys", ys, setup.dtype, batch=batch)
    if readings is not None and batch:
        runs = len(readings)
    resumed, carried = (None, None) if state is None else open_state(state, runs)
    start, origin = start_of(model) if state is None else (state.t, state._origin)
    schedule = read_schedule(times_name, times, start, origin, model.time_unit, runs)
    if readings is not None:
        schedule.check_readings(readings)
        readings = readings if readings.shape[2] or batch else None
    inputs = read_inputs(given_inputs, setup.dtype, schedule, runs)
    if inputs is not None and state is not None and state.u is not None:
        _check_carried(inputs.shape[2:], jnp.shape(state.u)[state.mean.ndim - 1 :])
    substeps, mesh = lay_out(method.scheme, schedule, is_eager())
    timeline = Timeline(schedule.start, schedule.times, schedule.lengths, substeps, inputs, carried)
    sources = None if method.scheme.tol is None else active_sources(model)
    setup = setup._replace(mesh=mesh, sources=sources, interpolate=interpolation == "linear")
    job = Job(setup, Data(timeline, readings, resumed), runs, schedule.origin, place)
    if schedule.is_coarse_in(default_float()) and job._replace(runs=None).run(_reads_time):
        warnings.warn(
            f"The model's functions read `t`, but float32 rounds `{times_name}` by a visible "
            "part of their spacing. Count time from a nearer origin, or work in float64 with "
            'jax.config.update("jax_enable_x64", True).',
            RuntimeWarning,
            stacklevel=4,
        )
    return job


def _reads_time(setup: Setup, data: Data) -> HostFloat:
    """The answer is static, so it is known under a transformation too."""
    system = unpack(setup, data)[0]
    return HostFloat(system.reads_time or system.reading_reads_time)


def _check_carried(given: tuple[int, ...], carried: tuple[int, ...]) -> None:
    if given != carried:
        raise ValueError(
            f"Each of `inputs` has shape {given}, but the input that `state` carries has shape "
            f"{carried}."
        )


def shared_setup(
    model: Model, method: Method, state: State | None, gate: Number | None, ys: Numbers | None
) -> Setup:
    check_model("model", model)
    check_method("method", method)
    if state is not None:
        check_part("state", state, State, _STATES)
        if state.mean.shape[-1:] != model.initial_mean.shape:
            raise ValueError(
                f"`state` has a mean of shape {state.mean.shape}, but the model's `initial_mean` "
                f"has shape {model.initial_mean.shape}."
            )
    # The start and the mesh reach compiled code as arrays. Left in here, a new one would recompile.
    model = replaced(model, t0=None)
    tol = method.scheme.tol and float(method.scheme.tol)
    scheme = replaced(method.scheme, substeps=None, max_step=None, max_substeps=None, tol=tol)
    dtype = working_dtype(model.initial_mean, ys, state and state.mean)
    n = len(model.initial_mean)
    check_memory(_WORKSPACE * n**2 * dtype.itemsize, {_STATE_CAUSE: n}, "Use a smaller state.")
    form = None if state is None else state._form
    return Setup(model, replaced(method, scheme=scheme), dtype, form, _read_gate(gate))


def _read_gate(gate: Number | None) -> PyTree:
    if gate is None:
        return None
    level = as_finite("gate", gate, default_float())
    if level.ndim or not (is_traced(level) or 0 < level <= 1):
        raise ValueError(f"`gate` must be a probability such as 0.999, but it is {level}.")
    return level


_STATES = "init(model) or result.final"


def required(state: State | None) -> State:
    """For the calls to which None does not mean the prior."""
    if state is None:
        raise TypeError(f"`state` must be a State such as {_STATES}, not None.")
    return state


def start_of(model: Model) -> tuple[Number, Origin | None]:
    """The prior's time, NaN if it has none, and the date that it stands for."""
    if isinstance(model.t0, Origin):
        return 0.0, model.t0
    return np.nan if model.t0 is None else model.t0, None


def open_state(state: State, runs: int | None) -> PyTree:
    """A state's belief and input, as a program's data."""
    contents = Gaussian(state.mean, state._held, state.status, state._remainder), state.u
    if state.mean.ndim == 1:
        return jax.tree.map(Single, contents)
    if state.mean.shape[:-1] != (runs,):
        expected = "one run" if runs is None else f"one run or {runs}"
        raise ValueError(
            f"`state` must hold {expected}, but its mean has shape {state.mean.shape}."
        )
    return contents
