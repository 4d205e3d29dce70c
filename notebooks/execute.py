"""Run the notebooks. Their outputs are written back, unless `--check` only asks that they run."""

import argparse
import functools
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path, keep: bool) -> None:
    notebook, start = nbformat.read(path, as_version=4), time.monotonic()
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    print(f"{path.name} ran in {time.monotonic() - start:.0f} s", flush=True)
    if keep:
        nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    parser.add_argument(
        "paths", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb"))
    )
    options = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(functools.partial(execute, keep=not options.check), options.paths))


if __name__ == "__main__":
    main()
