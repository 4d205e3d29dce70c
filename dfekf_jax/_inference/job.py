"""A job: what compiled code needs in order to run a program over one series or many."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from .._compile.backend import backend, on_xla
from .._compile.forward import without_reverse_mode
from .._compile.tracing import HostOrTraced, is_eager
from .._data.clock import HostFloat
from .._data.labels import Columns
from .._data.merge import Queries
from .._data.series import Schedule
from .._data.timeline import (
    Kind,
    Row,
    TimeAndInput,
    Timeline,
    as_rows,
    pick,
    with_holding,
    with_switches,
)
from .._estimators.base import BaseMethod, Context
from .._estimators.method import Method
from .._estimators.protocol import Estimator, Gaussian
from .._estimators.switching.imm import InteractingMethod
from .._linalg.arrays import probe
from .._linalg.kernels import MAX_ROWS
from .._method.forms import Form
from .._model.closures import opened
from .._model.model import Model
from .._model.modes import Modes
from .._model.several import Differences, with_numbers
from .._model.switching import Switching, modes_of
from .._model.system import System
from .._runtime.devices import Place
from .._runtime.lanes import Size, many_runs, one_run
from .._runtime.limits import check_memory
from .mesh import Mesh
from .state import State, as_state

T = TypeVar("T")

# How many covariances a step has under way at the least.
WORKSPACE = 4
STATE_CAUSE = "states in `initial_mean`"


class Setup(NamedTuple):
    """What all runs share."""

    model: Model
    method: BaseMethod
    dtype: np.dtype
    resumed_form: Form | None
    gate: Array | None = None
    mesh: Mesh = Mesh()
    interpolate: bool = False
    sources: tuple | None = None  # for each mode, as `active_sources` gives them
    devices: jax.sharding.Mesh | None = None  # among which members are shared out
    rebuild: Callable[[PyTree], Model] | None = None  # makes a run's model from its `numbers`

    @property
    def large(self) -> bool:
        """Whether one run fills a CPU's vector lanes by itself."""
        return self.method.members is not None or self.model.initial_mean.shape[0] > MAX_ROWS

    @property
    def gaussian(self) -> Method:
        """The method, in a program that only a `Method` reaches."""
        assert isinstance(self.method, Method)
        return self.method

    def system(self, now: TimeAndInput, m: int | None = None, sampled: bool = False) -> System:
        compact = bool(sampled or self.method.members) and self.method.scheme.scales_diffusion
        models = modes_of(self.model)
        systems = [
            System(model, self.dtype, now, m if len(models) == 1 else None, sources, compact)
            for model, sources in zip(models, self.sources or [None] * len(models), strict=True)
        ]
        if not isinstance(self.model, Switching):
            return systems[0]
        return cast(System, Modes(self.model, systems, m))

    def prior(self, resumed: Gaussian | None, runs: int) -> Gaussian:
        """The prior or the resumed state, in this method's form and precision, for every run."""
        return self.method.prior(self.model, self.dtype, resumed, self.resumed_form, runs)

    def estimator(self, system: System, run: HostOrTraced | None = None) -> Estimator:
        return self.method.estimator(system, Context(self.gate, run, self.devices))


class Data(NamedTuple):
    """What may differ between runs."""

    timeline: Timeline
    ys: HostOrTraced | None
    resumed: Gaussian | None
    numbers: Differences | None = None  # in which the runs' models differ
    indices: HostOrTraced | None = None  # of the runs, which choose a sampler's random numbers
    # Which of the readings only stand for times that were asked for, before the last real one.
    unread: HostOrTraced | None = None
    known: Gaussian | None = None  # in place of `ys`, the filter's belief after each reading


def unpack(
    setup: Setup, data: Data, runs: int = 1, sampled: bool = False
) -> tuple[System, Gaussian, Row]:
    """Inside a program: the equations, the prior for at least `runs` runs, and the rows."""
    rows = as_rows(data.timeline, setup.dtype, setup.interpolate, setup.method.scheme.exhausted)
    m = None if data.ys is None else data.ys.shape[1]
    system = setup.system(pick(rows.end, 0), m, sampled)
    runs = max(runs, *(leaf.shape[-1] for leaf in jax.tree.leaves(data)))
    prior = setup.prior(data.resumed, runs)
    if rows.stops is not None and system.maps.jumps and system.reads_time:
        x = prior.mean[:, None] + 1 + probe(system.n, setup.dtype)

        def changes_nothing(event: tuple[Array, PyTree]) -> Array:
            return (system.maps.jump(*event, x)[1] == 0).all(axis=(0, 1))

        switches = jax.lax.map(
            changes_nothing, jax.lax.stop_gradient((rows.end.t, rows.stops.values))
        )
        rows = with_switches(rows, switches)
    if isinstance(system, Modes):
        rows = with_holding(rows, None if data.unread is None else jnp.asarray(data.unread))
    return system, prior, rows


def data_lengths(arguments: tuple) -> Data:
    """For each leaf of a program's data, what its second axis counts, if that may be any number."""
    data: Data = arguments[0]

    def named(name: str, tree: T) -> T:
        return jax.tree.map(lambda _: name, tree)

    line, stops = named("rows", data.timeline), data.timeline.stops
    line = line._replace(start=named("", line.start), carried=named("", line.carried))
    readings = "rows" if stops is None or stops.places is None else "readings"
    if line.stops is not None:
        line = line._replace(stops=line.stops._replace(places=named(readings, line.stops.places)))
    own = {name: named(readings, getattr(data, name)) for name in ("ys", "unread", "known")}
    return named("", data)._replace(timeline=line, **own)


def _one_by_one(program: Callable[..., T], setup: Setup, *data: PyTree, **shared: PyTree) -> T:
    """The program for each run by itself, where they have their own models or members."""
    leaves, structure = jax.tree.flatten(data)
    runs = max(leaf.shape[-1] for leaf in leaves)

    if runs == 1 and data[0].numbers is None:
        return program(setup, *data, **shared)

    def one(own: list) -> T:
        mixed = (
            leaf if mine is None else mine[..., None]
            for leaf, mine in zip(leaves, own, strict=True)
        )
        first, *rest = jax.tree.unflatten(structure, mixed)
        numbers = jax.tree.map(lambda a: a[..., 0], first.numbers)
        make = setup.rebuild or functools.partial(with_numbers, setup.model)
        model = setup.model if numbers is None else make(numbers)
        result = program(setup._replace(model=model), first._replace(numbers=None), *rest, **shared)
        return jax.tree.map(lambda a: a[..., 0], result)

    return jax.vmap(one, -1, -1)([leaf if leaf.shape[-1] == runs else None for leaf in leaves])


class Job(NamedTuple):
    setup: Setup
    data: Data
    runs: int | None  # None for a single series
    schedule: Schedule  # of the readings alone
    place: Place
    columns: Columns | None
    queries: Queries | None = None

    def run(
        self,
        program: Callable[..., T],
        *own: PyTree,
        wanted: int | None = None,
        any_length: bool = True,
        **shared: PyTree,
    ) -> T:
        """`program(setup, data, *own, **shared)`, compiled, where `own` has an axis of runs.

        Of a batch, only the first `wanted` runs need be computed. Unless `any_length` is false, one
        native kernel serves all lengths: the program must read those from `shape`, not by `len`.
        A program takes any derivatives of its own in forward mode.
        """
        wrappers: list[Callable] = [without_reverse_mode] if is_eager() else []
        if self.data.numbers is not None or self.setup.method.one_run_at_a_time:
            wrappers.append(_one_by_one)
        bound, data = Partial(*wrappers, program, self.setup, **shared), (self.data, *own)
        lengths = data_lengths if any_length else None
        if self.runs is None:
            if self.setup.devices is not None:
                with on_xla("members that are shared out among devices"):
                    return one_run(bound, *data, place=self.place)
            return one_run(
                bound,
                *data,
                place=self.place,
                size=self.size,
                lengths=lengths,
                waits=True,
                parts=() if shared else (*self.setup, program, lengths),
            )
        return many_runs(
            bound,
            data,
            self.runs,
            size=self.size,
            wanted=wanted,
            place=self.place,
            lengths=lengths,
        )

    def each_mode(self) -> list["Job"]:
        """For a `Switching`, the job of each mode alone. The others' events are only stops."""
        setup, line = self.setup, self.data.timeline
        if not isinstance(setup.method, InteractingMethod):
            return [self]
        jobs, stops = [], line.stops
        for mode, model in enumerate(modes_of(setup.model)):
            if stops is not None and stops.values is not None:
                foreign = (stops.kinds == Kind.EVENT) & (stops.values["mode"] != mode)
                kinds = np.where(foreign, np.int8(Kind.INPUT), stops.kinds)
                line = line._replace(
                    stops=stops._replace(kinds=kinds, values=stops.values["own"].get(mode))
                )
            own = setup._replace(model=model, method=setup.method.single, sources=None)
            jobs.append(self._replace(setup=own, data=self.data._replace(timeline=line)))
        return jobs

    def ask(self, question: Callable[[Setup, Data], HostFloat]) -> bool:
        """What tracing tells of the model: a static answer, known under a transformation too."""
        setup = self.setup
        if self.data.numbers is None:  # so that models that differ only in numbers share the answer
            setup = setup._replace(model=opened([setup.model])[0])
        with backend("xla"):  # there is nothing to run
            return bool(self._replace(setup=setup, runs=None).run(question))

    @property
    def size(self) -> Size:
        """That of one run, with two covariances of each kind for each time."""
        n, m, itemsize = self.n, self.m, self.setup.dtype.itemsize
        history = 2 * self.data.timeline.times.shape[1] * (self.held(n) + self.held(m) + n + m)
        return Size(self.setup.large, (self._workspace(n + m) + history) * itemsize, itemsize)

    def _workspace(self, rows: int) -> int:
        return WORKSPACE * rows * (self.setup.method.members or rows)

    def held(self, size: int) -> int:
        """How many numbers a result holds for one covariance of this size."""
        return size * min(size, self.setup.method.members or size)

    def check_memory(self, numbers: int, remedy: str, **causes: int) -> None:
        """Refuse the job if it cannot hold this many `numbers` for each time of each run."""
        runs, count, n, m = self.runs or 1, self.data.timeline.times.shape[1], self.n, self.m
        members = self.setup.method.members or 0
        sizes = {"`runs`" if self.data.ys is None else "runs in `ys`": runs, "`times`": count}
        sizes |= {f"`{name}`": size for name, size in causes.items()}
        sizes |= {STATE_CAUSE: n, "components in `ys`": m, "members in `count`": members}
        size = runs * (count * numbers + members * n) + self._workspace(n + m)
        check_memory(size * self.setup.dtype.itemsize, sizes, remedy)

    @property
    def n(self) -> int:
        return self.setup.model.initial_mean.shape[0]

    @property
    def m(self) -> int:
        """The length of a reading, or one if there are none to tell."""
        return 1 if self.data.ys is None else self.data.ys.shape[2]

    def state(self, belief: Gaussian, u: Array | None) -> State:
        """The state at the last time, which stays in float64 on the host if it is concrete."""
        t = self.schedule.times[:, -1]
        t = t[0] if self.runs is None else t.repeat(self.runs // len(t))
        return as_state(belief, t, u, self.setup.method.form, self.schedule.origin, self.columns)
