"""Files that are written whole or not at all, and versioned `.npz` files with no pickle."""

import contextlib
import io
import json
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

T = TypeVar("T")
FilePath: TypeAlias = str | os.PathLike


def write_atomically(path: FilePath, content: bytes) -> None:
    """A reader finds the old file or the new one, whenever the writer is killed.

    A file that is there keeps its mode, and a symbolic link is followed.
    """
    target = Path(os.path.realpath(path))
    old = target.stat() if target.exists() else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        raise ValueError(f"`path` {path} is a folder or a device, and not a file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            if old is not None:
                _inherit(draft, old)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _inherit(draft: Path, old: os.stat_result) -> None:
    if hasattr(os, "chown"):
        for owner, group in (-1, old.st_gid), (old.st_uid, -1):
            with contextlib.suppress(OSError):  # as far as this user may
                os.chown(draft, owner, group)
    draft.chmod(stat.S_IMODE(old.st_mode))


class _NewerError(Exception):
    pass


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class Format(NamedTuple):
    """A kind of `.npz` file, which holds its `version`, a JSON `header` and plain arrays."""

    kind: str
    version: int

    def write(self, path: FilePath, header: dict, arrays: dict) -> None:
        content, text = io.BytesIO(), json.dumps({"format": f"dfekf-jax {self.kind}"} | header)
        np.savez(content, version=self.version, header=text, **arrays)
        write_atomically(path, content.getvalue())

    def read(self, path: FilePath, parse: Callable[[dict, Mapping[str, np.ndarray]], T]) -> T:
        """`parse(header, arrays)`, whose errors count as damage."""
        content = io.BytesIO(Path(path).read_bytes())
        try:
            with zipfile.ZipFile(content) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum is wrong")
            content.seek(0)
            with np.load(content, allow_pickle=False) as arrays:
                if arrays["version"] > self.version:
                    raise _NewerError(arrays["version"])
                header = json.loads(str(arrays["header"]))
                if header["format"] != f"dfekf-jax {self.kind}":
                    raise ValueError(f"its format is {header['format']!r}")
                return parse(header, arrays)
        except _NewerError as error:
            raise ValueError(
                f"{path} is a {self.kind} of format version {error}, newer than the {self.version} "
                "that this dfekf-jax reads. Upgrade the package. The file is untouched."
            ) from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged or is not a {self.kind} file ({error}). The file is untouched."
            ) from error
