"""`monte_carlo`: simulate and filter in chunks, keeping running statistics."""

import functools
import time
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .._compile.settings import library_settings
from .._data.arrays import Numbers, as_choice, as_count, as_key
from .._data.clock import Times
from .._estimators.base import BaseMethod
from .._estimators.method import DEFAULT_METHOD, Method, check_method
from .._inference.job import Job
from .._inference.options import AnyModel, Gate, Options
from .._inference.prepare import prepare
from .._inference.report import warn_of_doubts, warn_of_rounding
from .._method.schemes import Scheme
from .._model.model import check_model
from .._model.switching import modes_of
from .._runtime.compiling import compiled
from .._runtime.devices import on_cpu
from .._runtime.files import FilePath
from .._runtime.lanes import block_size, count_workers
from .._runtime.limits import check_memory
from .._runtime.progress import progress_bar
from . import identity, processes
from .probes import Probes
from .resuming import SIXTEEN, Keeper, as_begun, read_if_there, refuse_if_changed
from .storage import Record
from .study import Study
from .tally import Tally, score
from .truth import Truth

MAX_RUNS = 10**8
# Nine for its error and status, with room to grow, and once more while the file is written.
_BYTES_FOR_A_RUN = 27


@library_settings()
def monte_carlo(
    key: PRNGKeyArray,
    model: AnyModel,
    times: Times,
    methods: Mapping[str, BaseMethod] | None = None,
    *,
    runs: int,
    truth: AnyModel | None = None,
    scheme: Scheme | None = None,
    start: str = "draw",
    inputs: Numbers | None = None,
    interpolation: str = "hold",
    gate: Gate | None = None,
    bound: bool = True,
    path: FilePath | None = None,
    chunk: int | None = None,
    progress: bool | str = True,
    input_times: Times | None = None,
) -> Study:
    """Compare methods on the same simulated runs, on every core, device and process.

    Run `i` is run `i` of `simulate` with the same key, so the result does not depend on how the
    work is divided. Under `jax.distributed`, call it in every process; each gets the whole study.

    Args:
        key: A JAX random key.
        model: What the filters assume.
        times: `[K]` numbers or dates.
        methods: `{name: method}`, each a `Method`, an `Ensemble` or `Particles`. The default
            is `{"default": Method()}`.
        runs: How many runs, at most 1e8.
        truth: The model that is simulated, if it is not `model`.
        scheme: How the truth is simulated. The default is a fine `RungeKutta`, sized to the model.
        start: As in `simulate`.
        inputs: As in `filter`.
        interpolation: As in `filter`.
        gate: As in `filter`.
        bound: Whether to compute the posterior Cramér-Rao bound.
        path: A file that is kept up to date, and from which the same call resumes if it is there.
        chunk: How many runs a process holds at once. The default suits the device.
        progress: Whether to show a progress bar on a terminal. A string also labels it.
        input_times: As in `filter`.
    """
    methods = _check_methods({"default": DEFAULT_METHOD} if methods is None else methods)
    runs, key, truth = as_count("runs", runs), as_key(key), model if truth is None else truth
    if runs > MAX_RUNS:
        raise ValueError(f"`runs` is {runs}, and the limit is 1e8.")
    record = read_if_there(path)
    methods = methods if record is None else as_begun(methods, record)
    options = Options(inputs, interpolation, gate, input_times=input_times)
    for own in modes_of(truth):
        check_model("truth" if truth is not model else "model", own)
    jobs = {
        "model": prepare(model, times, None, SIXTEEN, options),
        "truth": prepare(truth, times, None, SIXTEEN, options._replace(gate=None)),
    }
    # Too fine a mesh is refused now, and not after the other methods have run.
    meshes = [_substeps(model, times, method, options) for method in (*methods.values(), SIXTEEN)]
    if truth.initial_mean.shape != model.initial_mean.shape:
        raise ValueError(
            f"`truth` has {len(truth.initial_mean)} states, "
            f"but `model` has {len(model.initial_mean)}."
        )
    settings = {
        "key": identity.digest(key),
        "runs": runs,
        "methods": [[name, identity.describe(method)] for name, method in methods.items()],
        "scheme": identity.describe(scheme),
        "start": as_choice("start", start, ("draw", "mean")),
        "interpolation": interpolation,
        "gate": identity.describe(gate),
        "bound": bool(bound),
        "precision": str(jobs["model"].setup.dtype),
        "times and inputs": identity.digest([_clock(job) for job in jobs.values()]),
        "model": identity.digest((model, model.angles)),
        "truth": identity.digest((truth, truth.angles)),
    }
    size = _chunk_size(chunk, runs, jobs["model"])
    each = [prepare(model, times, None, m, options)._replace(runs=size) for m in methods.values()]
    _check_memory(runs, each)
    if bound:
        jobs["truth"].check_memory(jobs["truth"].n ** 2, "Pass bound=False.")
    simulator = functools.cache(
        lambda: Truth(key, truth, times, scheme, start, size, options._replace(gate=None))
    )
    if path is not None and record is not None:
        refuse_if_changed(path, record, settings, jobs, simulator)
        if all(tally.done == runs for tally in record.tallies.values()):
            return Study(record)

    label = f"{progress} " if isinstance(progress, str) else ""
    with progress_bar(runs * len(methods), bool(progress) and jax.process_index() == 0) as show:
        source = simulator()
        if record is None:
            meshes.append(_substeps(truth, times, Method(scheme=source.scheme), source.options))
            record = _begin(settings, jobs, source, np.max(meshes, axis=0))
        keeper = Keeper(path, record)
        try:
            for name in _advance(record, source, model, methods, options):
                keeper.keep(now=False)
                show(sum(tally.done for tally in record.tallies.values()), label + name)
        finally:
            keeper.keep(now=True)
    return Study(record)


def _check_methods(methods: object) -> dict[str, BaseMethod]:
    if not (isinstance(methods, Mapping) and methods and all(isinstance(n, str) for n in methods)):
        raise TypeError(
            f'`methods` must be a dictionary such as {{"name": Method()}}, not {methods!r}.'
        )
    for name, method in methods.items():
        check_method(f"methods[{name!r}]", method)
    return dict(methods)


def _clock(job: Job) -> tuple:
    line = job.data.timeline
    return line.start, line.times, line.inputs


def _chunk_size(chunk: int | None, runs: int, job: Job) -> int:
    share = -(-runs // jax.process_count())
    if chunk is not None:
        return min(as_count("chunk", chunk), share)
    each = block_size(job.size)
    if on_cpu():
        each = max(min(4 * each, 2**24 // (job.data.timeline.times.shape[1] * job.n**2)), 1)
    largest = int(processes.from_all(np.array([count_workers() * each])).min())
    return -(-share // -(-share // largest))


def _substeps(model: AnyModel, times: Times, method: BaseMethod, options: Options) -> np.ndarray:
    """Between each reading and the one before."""
    line = prepare(model, times, None, method, options).data.timeline
    if line.stops is None:
        return np.asarray(line.substeps)
    firsts = np.r_[0, np.asarray(line.stops.places)[0, :-1] + 1]
    return np.maximum.reduceat(np.asarray(line.substeps), firsts, axis=1)


def _check_memory(runs: int, chunks: list[Job]) -> None:
    for chunk in chunks:
        chunk.check_memory(chunk.held(chunk.n) + 3 * chunk.n + 5, "Give a smaller `chunk`.")
    methods = len(chunks)
    causes = {"`runs`": runs, "`methods`": methods}
    check_memory(runs * methods * _BYTES_FOR_A_RUN, causes, "Split the study.", on_host=True)


def _begin(settings: dict, jobs: dict[str, Job], source: Truth, substeps: np.ndarray) -> Record:
    path = source.first_path()
    tallies = {name: Tally.empty(*path[1:].shape) for name, _ in settings["methods"]}
    bound = source.bound(settings["runs"]) if settings["bound"] else None
    times = np.array(jobs["model"].schedule.times[0])
    found = (None, bound) if isinstance(bound, str) else (bound, None)
    return Record(settings, times, Probes.take(jobs, path, substeps).arrays, tallies, *found)


@compiled
def _finite(states: jax.Array, ys: jax.Array) -> jax.Array:
    """For each run, so that no more than this need come to the host."""
    return jnp.isfinite(states).all(axis=(1, 2)) & jnp.isfinite(ys).all(axis=(1, 2))


def _advance(
    record: Record, source: Truth, model: AnyModel, methods: dict, options: Options
) -> Iterator[str]:
    """Add to the record's tallies, and yield a method's name whenever its tally has grown."""
    runs, size, tallies, begun = record.settings["runs"], source.size, record.tallies, set()
    strained: set[str] = set()
    stride = size * jax.process_count()
    for begin in range(min(tally.done for tally in tallies.values()), runs, stride):
        first = begin + size * jax.process_index()
        wanted = min(max(runs - first, 0), size)
        _, states, ys = source.runs(first, wanted)
        if not processes.from_all(np.array([np.asarray(_finite(states, ys))[:wanted].all()])).all():
            raise ValueError(
                f"A simulated run from run {begin} on is not finite. Give a finer `scheme`, and "
                "check where the true model's functions return NaN."
            )
        for name, method in methods.items():
            if tallies[name].done >= min(begin + stride, runs):
                continue
            job = prepare(model, source.times, ys, method, options, batch=True)
            if job.data.indices is not None:
                job = job._replace(data=job.data._replace(indices=job.data.indices + first))
            if name not in begun:
                jax.block_until_ready(job.run(score, states, wanted=0, any_length=False))
            clock = time.perf_counter()
            scores = jax.device_get(job.run(score, states, wanted=wanted, any_length=False))
            seconds = time.perf_counter() - clock
            new = slice(max(tallies[name].done - first, 0), wanted)
            scores = jax.tree.map(lambda field, new=new: field[new], scores)
            if name not in begun and len(scores.imprecise):
                warn_of_rounding(job.setup, scores.imprecise)
            if (
                name not in strained
                and len(scores.status)
                and warn_of_doubts(job.setup.method, scores.diagnostics)
            ):
                strained.add(name)
            begun.add(name)
            tallies[name] = tallies[name].then(processes.merged(Tally.of(scores, seconds), size))
            yield name
