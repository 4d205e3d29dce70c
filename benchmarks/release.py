"""This checkout against another revision: python -m benchmarks.release REVISION [CASE ...]

Each case of `cases.py` runs in new processes, one for each. They make their first calls one
after the other, and then their later ones in turns. The best of two such rounds counts.
"""

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .cases import CASES
from .timing import machine, once, peak_megabytes, race_processes, serve

ROOT = Path(__file__).parents[1]


def child(name: str, folder: str) -> None:
    path = Path(folder, f"{name}.npy")

    def readings(make):
        if not path.exists():
            np.save(path, make())
            sys.exit(print("null"))
        return np.load(path)

    call = CASES[name](readings)
    first, value = once(call)
    print(json.dumps([first, float(value)]), flush=True)
    serve(call)
    print(peak_megabytes())


@contextlib.contextmanager
def checkout(revision: str) -> Iterator[Path]:
    """That revision in a temporary folder, with this checkout's benchmarks."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", revision], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        shutil.copytree(ROOT / "benchmarks", Path(folder, "benchmarks"), dirs_exist_ok=True)
        yield Path(folder)


def start(tree: Path, module: str, *arguments: object) -> subprocess.Popen:
    """A benchmark, on the package in that folder."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=tree, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def in_tree(tree: Path, module: str, *arguments: str) -> list:
    """The JSON on the last line that it prints."""
    return json.loads(start(tree, module, *arguments).communicate()[0].splitlines()[-1])


def measure(name: str, folder: Path) -> np.ndarray:
    """For each of the two: the first call's time, the value, the later calls' time and the peak."""
    with contextlib.ExitStack() as stack:
        both, firsts = [], []
        for tree in ROOT, folder:
            found = None
            while found is None:  # the first process only makes the readings
                process = stack.enter_context(start(tree, "release", "--child", name, folder))
                found = json.loads(process.stdout.readline())
            both.append(process)
            firsts.append(found)
        later = race_processes(both)
        return np.column_stack([firsts, later, [float(p.stdout.readline()) for p in both]])


def main(revision: str, *names: str) -> None:
    print(machine(), "\n\nEach pair is this checkout, then", revision)
    print("\n| Case | First call, s | Ratio | Later calls, ms | Ratio | Peak, MB | Difference |")
    print("|---" * 7 + "|")
    with checkout(revision) as folder:
        for name in names or CASES:
            first, value, later, peak = np.min([measure(name, folder) for _ in range(2)], axis=0).T
            print(
                f"| {name.replace('_', ' ')} | {first[0]:.1f}, {first[1]:.1f} "
                f"| {first[1] / first[0]:.1f} | {1e3 * later[0]:.3g}, {1e3 * later[1]:.3g} "
                f"| {later[1] / later[0]:.1f} | {peak[0]:.0f}, {peak[1]:.0f} "
                f"| {abs(value[0] / value[1] - 1):.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1] == "--child" else main(*sys.argv[1:])
