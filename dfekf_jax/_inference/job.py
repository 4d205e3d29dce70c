"""From the arguments of a public call to a job that compiled code can run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._linalg.triangular import triangularise
from .._method.forms import Form
from .._method.method import Method, check_method, check_part
from .._model.arrays import as_choice, as_finite, default_float, working_dtype
from .._model.clock import Origin
from .._model.model import Model, check_model
from .._model.series import pad_runs, read_inputs, read_readings, read_schedule
from .._model.staging import is_eager, is_traced, replaced
from .._model.system import Moment, System
from .mesh import Mesh, lay_out
from .parallel import Kernel, Single, many_runs, one_run
from .state import State
from .steps import Belief, Steps, prior_belief
from .sweep import Leg, Timeline, as_legs, pick


class Setup(NamedTuple):
    """What all runs share."""

    model: Model
    method: Method
    dtype: np.dtype
    held_by: Form | None  # the form of the state that is resumed
    gate: Any = None
    mesh: Mesh = Mesh()
    interpolate: bool = False
    extra: Any = None  # what only one kernel needs

    def steps(self, now: Moment, m: int | None = None) -> Steps:
        return Steps(System(self.model, self.dtype, now, m), self.method)

    def begin(self, steps: Steps, resumed: Belief | None, runs: int) -> Belief:
        """The prior or the resumed state, in this method's form and precision, for every run."""
        belief = resumed or prior_belief(self.model, steps.form, self.dtype)
        mean, held = belief.mean.astype(self.dtype), belief.held.astype(self.dtype)
        if self.held_by is not None and type(self.held_by) is not type(self.method.form):
            held = steps.form.hold(triangularise(self.held_by.factor(held), 0))
        return jax.tree.map(
            lambda a: jnp.broadcast_to(a, (*a.shape[:-1], runs)), Belief(mean, held, belief.status)
        )


class Data(NamedTuple):
    """What may differ between runs."""

    timeline: Timeline
    ys: Any
    resumed: Any
    extra: Any = None


def unpack(setup: Setup, data: Data) -> tuple[Steps, Leg, Belief]:
    """Inside a kernel: the steps, the legs to take, and the belief to start from."""
    legs = as_legs(data.timeline, setup.dtype, setup.interpolate)
    steps = setup.steps(pick(legs.end, 0), None if data.ys is None else data.ys.shape[1])
    runs = max(leaf.shape[-1] for leaf in jax.tree.leaves(data))
    return steps, legs, setup.begin(steps, data.resumed, runs)


class Job(NamedTuple):
    setup: Setup
    data: Data
    runs: int | None  # None for a single series
    origin: Origin | None

    def run(self, kernel: Kernel, wanted: Any = None) -> Any:
        if self.runs is None:
            return one_run(kernel, self.setup, self.data)
        n = len(self.setup.model.initial_mean)
        return many_runs(kernel, self.setup, self.data, self.runs, n, wanted)

    def given(self, shared: Any = None, each: Any = None) -> "Job":
        """This job with extra arguments for its kernel: shared ones, and one entry for each run."""
        return self._replace(
            setup=self.setup._replace(extra=shared), data=self.data._replace(extra=each)
        )

    def state(self, belief: Belief, u: Any) -> State:
        """The state at the last time, which stays in float64 on the host if it is concrete."""
        t = self.data.timeline.times[:, -1]
        t = t[0] if self.runs is None else t.repeat(self.runs // len(t))
        return State(
            belief.status, t, belief.mean, u, belief.held, self.setup.method.form, self.origin
        )


class Options(NamedTuple):
    """The keywords of `filter` that the other calls take too."""

    inputs: Any = None
    interpolation: str = "hold"
    gate: Any = None
    state: State | None = None


def as_options(keywords: dict[str, Any]) -> Options:
    if unknown := keywords.keys() - Options._fields:
        raise TypeError(
            f"This call has no keyword `{min(unknown)}`. Besides its own, it takes those of "
            f"`filter`: {', '.join(Options._fields)} and throw."
        )
    return Options(**keywords)


def prepare(
    model: Model,
    times: Any,
    ys: Any,
    method: Method,
    options: Options,
    *,
    batch: bool = False,
    runs: int | None = None,
    times_name: str = "times",
) -> Job:
    """Check everything that is concrete. `ys` may be None where nothing is read."""
    inputs, interpolation, gate, state = options
    if batch:
        times, ys, inputs = pad_runs(times, ys, inputs)
    setup = shared_setup(model, method, state, gate, ys)
    as_choice("interpolation", interpolation, ("hold", "linear"))
    if ys is not None:
        ys = read_readings("ys", ys, setup.dtype, batch=batch)
        runs = len(ys) if batch else None
    resumed, carried = (None, None) if state is None else open_state(state, runs)
    start, origin = start_of(model) if state is None else (state.t, state._origin)
    schedule = read_schedule(times_name, times, start, origin, model.time_unit, runs)
    count = schedule.times.shape[1]
    if ys is not None and ys.shape[1] != count:
        raise ValueError(f"`times` has {count} entries, but `ys` has {ys.shape[1]} readings.")
    if batch and not is_traced(ys):
        schedule.refuse_readings_in_padding(ys)
    elif isinstance(ys, np.ndarray) and ys.shape[2] == 1 and np.isnan(ys).all():
        ys = None  # a list of nothing but None does not say how long a reading is
    inputs = read_inputs(inputs, setup.dtype, schedule, runs)
    if inputs is not None and state is not None and state.u is not None:
        _check_carried(inputs.shape[2:], jnp.shape(state.u)[state.mean.ndim - 1 :])
    substeps, mesh = lay_out(method.scheme, schedule, is_eager())
    timeline = Timeline(schedule.start, schedule.times, schedule.lengths, substeps, inputs, carried)
    setup = setup._replace(mesh=mesh, interpolate=interpolation == "linear")
    return Job(setup, Data(timeline, ys, resumed), runs, schedule.origin)


def _check_carried(given: tuple[int, ...], carried: tuple[int, ...]) -> None:
    if given != carried:
        raise ValueError(
            f"Each of `inputs` has shape {given}, but the input that `state` carries has shape "
            f"{carried}."
        )


def shared_setup(model: Model, method: Method, state: Any, gate: Any, ys: Any) -> Setup:
    check_model("model", model)
    check_method("method", method)
    if state is not None:
        check_state(state)
        if state.mean.shape[-1:] != model.initial_mean.shape:
            raise ValueError(
                f"`state` has a mean of shape {state.mean.shape}, but the model's `initial_mean` "
                f"has shape {model.initial_mean.shape}."
            )
    if gate is not None:
        gate = as_finite("gate", gate, default_float())
        if gate.ndim or not (is_traced(gate) or 0 < gate <= 1):
            raise ValueError(f"`gate` must be a probability such as 0.999, but it is {gate}.")
    # The start and the mesh reach compiled code as arrays. Left in here, a new one would recompile.
    model = replaced(model, t0=None)
    scheme = replaced(method.scheme, substeps=None, max_step=None, max_substeps=None)
    dtype = working_dtype(model.initial_mean, ys, state and state.mean)
    return Setup(model, replaced(method, scheme=scheme), dtype, state and state._form, gate)


def check_state(state: Any) -> None:
    check_part("state", state, State, "init(model) or result.final")


def start_of(model: Model) -> tuple[Any, Origin | None]:
    """The prior's time, NaN if it has none, and the date that it stands for."""
    if isinstance(model.t0, Origin):
        return 0.0, model.t0
    return np.nan if model.t0 is None else model.t0, None


def open_state(state: State, runs: int | None) -> tuple[Any, Any]:
    """A state's belief and input, as a kernel's data."""
    contents = Belief(state.mean, state._held, state.status), state.u
    if state.mean.ndim == 1:
        return jax.tree.map(Single, contents)
    if state.mean.shape[:-1] != (runs,):
        expected = "one run" if runs is None else f"one run or {runs}"
        raise ValueError(
            f"`state` must hold {expected}, but its mean has shape {state.mean.shape}."
        )
    return contents
