"""Time, memory and compilation from 1e4 to 1e6 readings, and the cost of one long gap."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import dfekf_jax as dk

from .timing import in_fresh_process, machine, once, peak_megabytes, race

MODEL = dk.Model(
    drift=lambda t, x, args: jnp.array([x[1], -jnp.sin(x[0]) - 0.5 * x[1]]),
    diffusion=[0, 0.3],
    observation=lambda t, x, args: x[0],
    observation_cov=0.01,
    initial_mean=[0, 0],
    initial_cov=0.1,
    t0=0,
)
METHOD = dk.Method(scheme=dk.RungeKutta(max_step=0.05))


def series(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    ys = np.where(rng.random(count) < 0.1, np.nan, 0.1 * rng.normal(size=count))
    return rng.uniform(0.05, 0.15, count).cumsum(), ys


def _measure(count: int) -> list[float]:
    times, ys = series(count)
    dk.filter(MODEL, times[:10], ys[:10], METHOD)  # what any first call loads is not the series'
    compiling: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, seconds, **_: compiling.append(
            seconds * name.endswith("backend_compile_duration")
        )
    )
    before = peak_megabytes()
    once(lambda: dk.filter(MODEL, times, ys, METHOD))
    growth = peak_megabytes() - before
    return [once(lambda: dk.filter(MODEL, times, ys, METHOD))[0], growth, sum(compiling)]


def main() -> None:
    if "--child" in sys.argv:
        print(json.dumps(_measure(int(sys.argv[-1]))))
        return
    print(machine())
    for count in 10**4, 10**5, 10**6:
        seconds, growth, compiling = in_fresh_process("benchmarks.long_series", count)
        print(
            f"{count:9,} readings: {seconds:6.3f} s, {growth:4.0f} MB more, "
            f"compiled in {compiling:.2f} s"
        )
    times, ys = series(10**4)
    gapped = times + 1000 * (np.arange(10**4) > 5000)
    even, gap = race(
        {t[-1]: lambda t=t: dk.filter(MODEL, t, ys, METHOD) for t in (times, gapped)}
    ).values()
    print(f"one gap as long as all other intervals together: {gap / even:.2f} times the time")


if __name__ == "__main__":
    main()
