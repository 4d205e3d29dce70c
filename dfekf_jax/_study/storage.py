"""The Study file: an `.npz` of plain arrays and one JSON header. `docs/studies.md` lists them."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .files import write_atomically
from .tally import Tally

FORMAT, VERSION = "dfekf-jax study", 1


class Record(NamedTuple):
    """All that a study is."""

    settings: dict[str, Any]  # what has to be equal for it to be resumed
    times: np.ndarray
    probes: dict[str, np.ndarray]  # the models' functions at some states, and those states
    tallies: dict[str, Tally]
    bound_covs: np.ndarray | None


def write(path: str | os.PathLike, record: Record) -> None:
    header = {
        "format": FORMAT,
        "settings": record.settings,
        "names": list(record.tallies),
        "probes": list(record.probes),
        "bound": record.bound_covs is not None,
    }
    arrays: dict = {
        "version": VERSION,
        "header": json.dumps(header),
        "times": record.times,
    }
    arrays |= {f"probe_{name}": values for name, values in record.probes.items()}
    for i, tally in enumerate(record.tallies.values()):
        arrays |= {f"method_{i}_{field}": values for field, values in tally._asdict().items()}
    if record.bound_covs is not None:
        arrays["bound_covs"] = record.bound_covs
    content = io.BytesIO()
    np.savez(content, **arrays)
    write_atomically(path, content.getvalue())


class _NewerError(Exception):
    pass


def read(path: str | os.PathLike) -> Record:
    content = io.BytesIO(Path(path).read_bytes())
    try:
        with zipfile.ZipFile(content) as archive:
            if archive.testzip() is not None:
                raise ValueError("a checksum is wrong")
        content.seek(0)
        with np.load(content, allow_pickle=False) as arrays:
            return _parse(arrays)
    except _NewerError as error:
        raise ValueError(
            f"{path} is a study of format version {error}, newer than the {VERSION} that this "
            "dfekf-jax reads. Upgrade the package. The file is untouched."
        ) from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{path} is damaged or is not a study file ({error}). The file is untouched."
        ) from error


def _parse(arrays: Mapping[str, np.ndarray]) -> Record:
    if arrays["version"] > VERSION:
        raise _NewerError(arrays["version"])
    header, times = json.loads(str(arrays["header"])), arrays["times"]
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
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
    )
