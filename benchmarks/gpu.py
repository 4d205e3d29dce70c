"""The same calls on a GPU and on the CPU: how far their results differ, and how long each takes."""

import argparse
import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

import dfekf_jax as dk

from .timing import machine, race

FIVE = dk.RungeKutta(5)
# In standard deviations, or for a gradient as a share of it. Rounding grows in a run that is lost,
# so the median counts. Members draw in single precision, and resampling amplifies that.
ALLOWED = {"Particles": 0.5, "Ensemble": 0.01}
USUAL = 1e-3


def _works(ys: np.ndarray) -> dict[str, Callable]:
    """Everything is made inside each call, on the device that is then the default."""
    times, model = dk.paper.TIMES, functools.partial(dk.paper.example1, 0.1)

    def batch(method: dk.Method) -> tuple:
        result = dk.filter_batch(model(), times, ys, method)
        return result.means, result.variances**0.5

    def members(kind: type, count: int) -> tuple:
        wide = dataclasses.replace(model(), observation_cov=1e8)  # or no particle would fit
        result = dk.filter(
            wide, times[:10], ys[0, :10], kind(count, key=jax.random.key(1), scheme=FIVE)
        )
        return result.means, result.variances**0.5

    @jax.jit
    @jax.jacfwd
    def slopes(scale: jax.Array) -> jax.Array:
        scaled = dataclasses.replace(model(), diffusion=scale * model().diffusion)
        return dk.filter_batch(scaled, times, ys, dk.Method(scheme=FIVE)).log_likelihood

    return {
        "batch, Method()": functools.partial(batch, dk.Method()),
        "batch, RungeKutta(5)": functools.partial(batch, dk.Method(scheme=FIVE)),
        "its derivative": lambda: (found := slopes(1.0), abs(found)),
        "Ensemble": functools.partial(members, dk.Ensemble, 10_000),
        "Particles": functools.partial(members, dk.Particles, 100_000),
    }


def _on(device: jax.Device, work: Callable) -> tuple:
    with jax.default_device(device):
        return work()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4096)
    runs = parser.parse_args().runs
    devices = {"device": jax.devices()[0], "cpu": jax.devices("cpu")[0]}
    print(machine())
    if devices["device"].platform == "cpu":
        print("JAX has found no GPU, so both sides are the CPU.")
    key, model = jax.random.key(0), dk.paper.example1(0.1)
    ys = np.asarray(dk.simulate(key, model, dk.paper.TIMES, runs=runs, start="mean")[1])
    print("\n| work | device, ms | CPU, ms | ratio | median difference |\n|---|---|---|---|---|")
    differing = []
    for name, work in _works(ys).items():
        calls = {side: functools.partial(_on, device, work) for side, device in devices.items()}
        (found, _), (right, scales) = (jax.device_get(call()) for call in calls.values())
        difference = np.median(np.abs(found - right) / scales)
        there, here = (1e3 * seconds for seconds in race(calls, rounds=3).values())
        print(f"| {name} | {there:.1f} | {here:.1f} | {here / there:.1f} | {difference:.1e} |")
        if not difference < ALLOWED.get(name, USUAL):
            differing.append(name)
    if differing:
        raise SystemExit(f"These differ by more than rounding explains: {', '.join(differing)}")


if __name__ == "__main__":
    main()
