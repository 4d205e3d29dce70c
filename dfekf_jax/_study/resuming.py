"""Keeping a study's file up to date, and checking that a call may go on from it."""

import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from .._compile.tracing import replaced
from .._estimators.base import BaseMethod
from .._estimators.method import DEFAULT_METHOD, Method
from .._inference.job import Job
from .._method.runge_kutta import RungeKutta
from .._runtime.files import FilePath
from . import identity, processes, storage
from .probes import Probes
from .storage import Record
from .truth import Truth

# The default in the oldest study files, and the coarsest mesh on which models are probed.
SIXTEEN = Method(scheme=RungeKutta(16))


def read_if_there(path: FilePath | None) -> Record | None:
    record = storage.read(path) if path is not None and Path(path).exists() else None
    done = -1 if record is None else sum(tally.done for tally in record.tallies.values())
    if len(set(processes.from_all(np.array([done]))[:, 0])) > 1:
        raise ValueError(f"`path` {path} must be one file that all processes see.")
    return record


def as_begun(methods: dict[str, BaseMethod], record: Record) -> dict[str, BaseMethod]:
    """In a file without all the probes, the default scheme stands for `RungeKutta(16)`."""
    if Probes(record.probes).complete:
        return methods
    default = identity.describe(DEFAULT_METHOD.scheme)
    return {
        name: replaced(method, scheme=SIXTEEN.scheme)
        if identity.describe(method.scheme) == default
        else method
        for name, method in methods.items()
    }


def refuse_if_changed(
    path: FilePath,
    record: Record,
    settings: dict,
    jobs: dict[str, Job],
    simulator: Callable[[], Truth],
) -> None:
    """Raise unless the settings, and the models' functions at the probes, are those of the file."""
    identity.refuse(
        path, [name for name in settings if record.settings.get(name) != settings[name]]
    )
    probes = Probes(record.probes)
    changed = [name for name, job in jobs.items() if not probes.match(name, job)]
    if not (changed or probes.complete):
        source = simulator()
        if not probes.match_path(source.first_path()[1:], source.nudged_path()):
            changed = ["truth"]
    identity.refuse(path, [f"the functions of {name}" for name in changed])


class Keeper:
    """Writes the record from the first process, spending at most a tenth of the time on it."""

    def __init__(self, path: FilePath | None, record: Record) -> None:
        self.path, self.record = path if jax.process_index() == 0 else None, record
        self.keep(now=True)  # a path that cannot be written shows before the work, not after it

    def keep(self, now: bool) -> None:
        start = time.monotonic()
        if self.path is not None and (now or start >= self.due):
            storage.write(self.path, self.record)
            self.due: float = start + 10 * (time.monotonic() - start)
