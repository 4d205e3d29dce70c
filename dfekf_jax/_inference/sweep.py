"""The one loop over times and substeps. Every call is a view of it."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._compile.loop import loop
from .._compile.tracing import vary_like
from .._data.status import Codes, first_failure
from .._data.timeline import Interval, Kind, Row, at_readings, count_readings, pick, take
from .._estimators.protocol import Belief, Estimator, Gaussian, Reading, Record
from .._estimators.replayed import Replayed
from .._linalg.arrays import Flags
from .._method.control import Controller, Step
from .._method.substep import Substep
from .._model.system import System
from .._runtime.masking import only_where, select, where
from .._runtime.packing import packing
from .history import History, Summary, as_history
from .job import Data, Setup, unpack
from .mesh import MAX_SUBSTEPS, Mesh


def forward(setup: Setup, data: Data) -> History:
    """Predict and update at every time. Compiled code drops whatever its caller does not use."""
    system, prior, rows = unpack(setup, data)
    estimator: PyTree = setup.estimator(system, data.indices)
    readings: PyTree = readings_of(data, rows, system)
    if data.known is not None:
        estimator, readings = Replayed(estimator), (data.known, data.unread)
    final, records, substeps = sweep(estimator, prior, rows, readings, setup.mesh)
    return as_history(setup, rows, estimator.kept(final, pick(rows.end, -1)), records, substeps)


def summary_of(setup: Setup, data: Data) -> Summary:
    return forward(setup, data).summary


def readings_of(data: Data, rows: Row, system: System) -> Array:
    shape = count_readings(rows), system.m, 1
    return jnp.full(shape, jnp.nan, system.dtype) if data.ys is None else jnp.asarray(data.ys)


def sweep(
    estimator: Estimator[Belief, Reading, Record],
    prior: Gaussian,
    rows: Row,
    readings: Reading,
    mesh: Mesh,
) -> tuple[Belief, Record, Array]:
    """The last belief, and for each reading its record and the steps that led to it."""
    whole, stops = rows, rows.stops
    if stops is not None:
        read = stops.kinds == Kind.READING
        numbers = jnp.cumsum(read, axis=0) - read
        readings = take(readings, numbers)
        rows = rows._replace(stops=stops._replace(places=None))
    visit = functools.partial(_visit, estimator)

    # Reverse mode keeps only beliefs, and computes the rest again when it gets there.
    def cross_and_visit(carry: tuple[Belief, Array], entry: tuple[Row, Reading]) -> tuple:
        (belief, spent), (row, reading) = carry, entry
        across = functools.partial(_across, mesh, spent)
        belief, steps, fault = estimator.cross(estimator.depart(belief, row), row, across)
        row, spent = row._replace(fault=fault), spent + steps * (estimator.scheme.tol is not None)
        belief, record = jax.checkpoint(visit, prevent_cse=False)(belief, row, reading)
        return (belief, spent), (record, steps)

    if mesh.even is not None:
        cross_and_visit = jax.checkpoint(cross_and_visit, prevent_cse=False)
    start = vary_like((estimator.start(prior), jnp.zeros_like(prior.status)), rows)
    records: tuple[Record, Array]
    (belief, _), records = lax.scan(cross_and_visit, start, (rows, readings))
    if stops is None:
        return belief, *records
    steps = at_readings(whole, jnp.cumsum(records[1], axis=0, dtype=jnp.int32))
    return belief, at_readings(whole, records[0]), jnp.diff(steps, axis=0, prepend=jnp.int32(0))


def _visit(
    estimator: Estimator[Belief, Reading, Record], belief: Belief, row: Row, reading: Reading
) -> tuple[Belief, Record]:
    """What happens at a time."""
    now, stops, maps = row.end, row.stops, estimator.system.maps
    belief = estimator.arrive(belief, now, row.fault)
    if stops is None:
        belief = estimator.confine(estimator.project(belief, now), row.interval.length > 0)
        return estimator.measurement_update(belief, now, reading)

    kinds = jnp.asarray(stops.kinds)
    belief, read = estimator.pause(belief, kinds), kinds == Kind.READING
    if maps.jumps:
        jump = functools.partial(estimator.jump, belief, now.t, stops.values)
        belief = only_where(kinds == Kind.EVENT, jump, belief)
    if maps.projects:
        belief = select(kinds != Kind.IDLE, estimator.project(belief, now), belief)
    if estimator.reads_gaps:
        reading = jax.tree.map(lambda y: where(read, y, jnp.nan), reading)

    @jax.jit  # so that it is traced once
    def measurement_update() -> tuple[Belief, Record]:
        moved = read & ((row.interval.length > 0) | jnp.asarray(row.follows_stop))
        return estimator.measurement_update(estimator.confine(belief, moved), now, reading)

    blank = jax.tree.map(jnp.zeros_like, measurement_update.eval_shape()[1])
    return only_where(read, measurement_update, (belief, vary_like(blank, belief)))


def _across(
    mesh: Mesh, spent: Array, estimator: Estimator, belief: Belief, row: Row
) -> tuple[Belief, Array, Codes]:
    if estimator.scheme.tol is None:
        return _on_mesh(estimator, belief, row.interval, mesh), row.interval.substeps, row.fault
    belief, steps, short = _under_control(estimator, belief, row, mesh, spent)
    return belief, steps, first_failure(row.fault, (short, estimator.scheme.exhausted))


def _on_mesh(estimator: Estimator, belief: Belief, interval: Interval, mesh: Mesh) -> Belief:
    scheme = estimator.scheme
    if mesh.even is not None:
        numbers = jnp.arange(mesh.even, dtype=jnp.int32)
        substeps = jax.vmap(lambda j: scheme.substep(interval, j)[1:5])(numbers)
        return lax.scan(
            lambda b, s: (estimator.time_update(b, Substep(interval, *s)), None), belief, substeps
        )[0]

    def repeat(belief: Belief, number: Array) -> Belief:
        return estimator.time_update(belief, scheme.substep(interval, number))

    def turn(control: tuple[Array, Array], belief: Belief) -> tuple:
        number, count = control
        return (number + 1, count), repeat(belief, number), number, jnp.array(True)

    start = jnp.int32(0), scheme.total_substeps(interval.substeps).max()
    return loop(lambda control: control[0] < control[1], turn, repeat, start, belief, mesh.limit)[1]


def _under_control(
    estimator: Estimator, belief: Belief, row: Row, mesh: Mesh, spent: Array
) -> tuple[Belief, Array, Flags]:
    """The belief at the end of the interval, the tries that it took, and where they ran out.

    `spent` counts the tries of the earlier intervals.
    """
    interval, system = row.interval, estimator.system
    fewest = estimator.fewest_steps(interval.substeps)
    running = (row.fault == 0) & (interval.length > 0) & ~estimator.failed(belief)
    start = Controller.start(running, system.n, system.dtype)
    pack, unpack = packing(start)

    def repeat(belief: Belief, move: Step) -> Belief:
        return select(
            move.fraction > 0, estimator.time_update(belief, move.substep(interval)), belief
        )

    def turn(packed: PyTree, belief: Belief) -> tuple[PyTree, Belief, Step, Array]:
        controller = unpack(packed)
        move = controller.propose(fewest)
        completed, error = estimator.try_time_update(belief, move.substep(interval))
        max_tries = jnp.minimum(mesh.max_tries, MAX_SUBSTEPS - spent)
        controller, accepted = controller.accept_or_reject(move.fraction, error, max_tries)
        taken = move.fraction * accepted
        belief = only_where(taken > 0, completed, belief)
        controller = controller._replace(running=controller.running & ~estimator.failed(belief))
        return (
            pack(controller),
            belief,
            move._replace(fraction=taken, across_jump=error.across_jump),
            accepted.any(),
        )

    packed, belief = loop(
        lambda c: unpack(c).running, turn, repeat, pack(start), belief, mesh.limit
    )
    controller = unpack(packed)
    return belief, controller.tries, controller.exhausted & ~estimator.failed(belief)
