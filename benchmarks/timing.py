"""Timings taken side by side, and the machine they were taken on."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

_TURN, _RACE = 0.05, 2  # the least seconds of each, between processes


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def race(calls: dict[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """The best time of each compiled call. They take turns, so that all meet the same noise."""
    # Quick calls repeat, since the first of a turn finds the caches cold.
    for call in calls.values():
        once(call)
    repeats = {name: 5 if once(call)[0] < 0.1 else 1 for name, call in calls.items()}
    turns = [
        {name: min(once(call)[0] for _ in range(repeats[name])) for name, call in calls.items()}
        for _ in range(rounds)
    ]
    return {name: min(turn[name] for turn in turns) for name in calls}


def peak_megabytes() -> float:
    """The most host memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def in_fresh_process(module: str, *arguments: Any) -> Any:
    """Run `python -m module --child ARGUMENTS`, and return the JSON on its last line."""
    command = [sys.executable, "-m", module, "--child", *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores; "
        f"device {jax.devices()[0].device_kind}; Python {platform.python_version()}, "
        f"JAX {jax.__version__}"
    )


def serve(call: Callable[[], Any]) -> None:
    """In a process that is raced, time the call for each line `time` that comes."""
    while input() == "time":
        times = [once(call)[0]]
        while sum(times) < _TURN:
            times.append(once(call)[0])
        print(min(times), flush=True)


def race_processes(processes: list[subprocess.Popen]) -> np.ndarray:
    """`race` for processes that `serve` a call each."""
    turns: list[list[float]] = []
    while not turns or np.maximum(turns, _TURN).sum() < _RACE:
        turns.append([])
        for process in processes:
            print("time", file=process.stdin, flush=True)
            turns[-1].append(float(process.stdout.readline()))
    for process in processes:
        print("next", file=process.stdin, flush=True)
    return np.min(turns, axis=0)
