"""What a gradient costs on Example 1: in forward passes, and in memory for a long series."""

import dataclasses
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import dfekf_jax as dk

from .timing import in_fresh_process, machine, once, peak_megabytes, race

MODEL = dk.paper.example1(0.1)
PARAMS = {
    "diffusion": MODEL.diffusion,
    "observation_cov": jnp.array(0.01),
    "initial_mean": MODEL.initial_mean,
}
# The same 150 seconds, read more often: over 1e5 seconds the turn rate would wander off.
LONG = np.linspace(0, 150, 10**5 + 1)[1:]
METHODS = {
    "default": dk.Method(),
    "RungeKutta(16)": dk.Method(scheme=dk.RungeKutta(16)),
    "RungeKutta(5)": dk.Method(scheme=dk.RungeKutta(5)),
    "2b": dk.paper.methods()["2b"],
}


def programs(times: np.ndarray, method: dk.Method) -> tuple:
    _, ys = dk.simulate(jax.random.key(0), MODEL, times, dk.RungeKutta(16), start="mean")

    def likelihood(params: dict, ys: jax.Array) -> jax.Array:
        return dk.log_likelihood(dataclasses.replace(MODEL, **params), times, ys, method)

    value, both = jax.jit(likelihood), jax.jit(jax.value_and_grad(likelihood))
    return lambda: value(PARAMS, ys), lambda: both(PARAMS, ys)


def main() -> None:
    if "--child" in sys.argv:
        _, both = programs(LONG, METHODS[sys.argv[-1]])
        seconds, result = once(both)
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
        print(json.dumps([seconds, peak_megabytes(), finite]))
        return
    print(machine())
    for name, method in METHODS.items():
        value, both = race(dict(enumerate(programs(dk.paper.TIMES, method)))).values()
        print(
            f"{name:14} value {value * 1e3:5.1f} ms, with gradient {both * 1e3:5.1f} ms: "
            f"{both / value:.1f} passes"
        )
    for name in "default", "2b":
        seconds, peak, finite = in_fresh_process("benchmarks.gradient", name)
        print(
            f"{name}, 1e5 readings: {seconds:.0f} s, process peak {peak:.0f} MB, finite: {finite}"
        )


if __name__ == "__main__":
    main()
