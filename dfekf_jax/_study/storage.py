"""The Study file: an `.npz` of plain arrays and one JSON header. `docs/studies.md` lists them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._runtime.files import FilePath, Format
from .tally import Tally

_FORMAT = Format("study", version=1)


class Record(NamedTuple):
    """All that a study is."""

    settings: dict  # what has to be equal for it to be resumed
    times: np.ndarray
    probes: dict[str, np.ndarray]  # the models' functions at some states, and those states
    tallies: dict[str, Tally]
    bound_covs: np.ndarray | None
    why_no_bound: str | None = None


def write(path: FilePath, record: Record) -> None:
    header = {
        "settings": record.settings,
        "names": list(record.tallies),
        "probes": list(record.probes),
        "bound": record.bound_covs is not None,
        "why_no_bound": record.why_no_bound,
    }
    arrays = {"times": record.times}
    arrays |= {f"probe_{name}": values for name, values in record.probes.items()}
    for i, tally in enumerate(record.tallies.values()):
        arrays |= {f"method_{i}_{field}": values for field, values in tally._asdict().items()}
    if record.bound_covs is not None:
        arrays["bound_covs"] = record.bound_covs
    _FORMAT.write(path, header, arrays)


def read(path: FilePath) -> Record:
    return _FORMAT.read(path, _parse)


def _parse(header: dict, arrays: Mapping[str, np.ndarray]) -> Record:
    times = arrays["times"]
    tallies = {
        name: Tally._make(arrays[f"method_{i}_{field}"] for field in Tally._fields)
        for i, name in enumerate(header["names"])
    }
    for tally in tallies.values():
        by_time = {len(sums) for sums in tally[2:-1]}
        if (
            by_time != {len(times)}
            or not len(tally.run_squares) == tally.done <= header["settings"]["runs"]
        ):
            raise ValueError("its arrays do not fit together")
    probes = {name: arrays[f"probe_{name}"] for name in header["probes"]}
    return Record(
        header["settings"],
        times,
        probes,
        tallies,
        arrays["bound_covs"] if header["bound"] else None,
        header.get("why_no_bound"),
    )
