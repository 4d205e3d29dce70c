"""This checkout against another revision: python -m benchmarks.release REVISION [CASE ...]

Each case of `cases.py` runs in new processes, in turn for the two. The best of two rounds counts.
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
from .timing import machine, once, peak_megabytes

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
    times = [once(call)[0]]
    while sum(times) < 2:
        times.append(once(call)[0])
    print(json.dumps([first, min(times), peak_megabytes(), float(value)]))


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


def in_tree(tree: Path, module: str, *arguments: str) -> list:
    """The JSON on the last line that a benchmark prints, run on the package in that folder."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *arguments]
    output = subprocess.run(command, cwd=tree, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def measure(tree: Path, name: str, folder: Path) -> list[float]:
    return in_tree(tree, "release", "--child", name, str(folder)) or measure(tree, name, folder)


def main(revision: str, *names: str) -> None:
    print(machine(), "\n\nEach pair is this checkout, then", revision)
    print("\n| Case | First call, s | Ratio | Later calls, ms | Ratio | Peak, MB | Difference |")
    print("|---" * 7 + "|")
    with checkout(revision) as folder:
        for name in names or CASES:
            rounds = [[measure(tree, name, folder) for tree in (ROOT, folder)] for _ in range(2)]
            first, later, peak, value = np.min(rounds, axis=0).T
            print(
                f"| {name.replace('_', ' ')} | {first[0]:.1f}, {first[1]:.1f} "
                f"| {first[1] / first[0]:.1f} | {1e3 * later[0]:.3g}, {1e3 * later[1]:.3g} "
                f"| {later[1] / later[0]:.1f} | {peak[0]:.0f}, {peak[1]:.0f} "
                f"| {abs(value[0] / value[1] - 1):.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1] == "--child" else main(*sys.argv[1:])
