"""A batch of Example 1 by the paper's two square-root forms, and under `jit` on one or all cores.

XLA keeps a traced batch on one core of a device, so this makes a CPU device of each core.
"""

import argparse
import dataclasses
import functools
import json
import os

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import dfekf_jax as dk

from . import problems
from .timing import in_fresh_process, machine, race

METHODS = {"Method()": dk.Method(), "RungeKutta(5)": dk.Method(scheme=dk.RungeKutta(5))}


def _under_jit() -> dict[str, list[float]]:
    """Seconds with the readings on one device, and with them spread over all."""
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    p, devices = problems.example1(), jax.devices("cpu")
    mesh = jax.make_mesh((len(devices),), ("runs",), (AxisType.Auto,), devices=devices)
    ys = np.asarray(p.ys)[: len(p.ys) - len(p.ys) % len(devices)]
    places = devices[0], NamedSharding(mesh, PartitionSpec("runs"))

    def batch(method: dk.Method, scale: float, ys: jax.Array) -> dk.FilterResult:
        model = dataclasses.replace(p.model, diffusion=scale * p.model.diffusion)
        return dk.filter_batch(model, p.times, ys, method, throw=False)

    def likelihood(method: dk.Method, scale: float, ys: jax.Array) -> jax.Array:
        return batch(method, scale, ys).log_likelihood.sum()

    seconds = {}
    for name, method in METHODS.items():
        works = {
            "batch": jax.jit(functools.partial(batch, method)),
            "gradient": jax.jit(jax.grad(functools.partial(likelihood, method))),
        }
        for work, fn in works.items():
            calls = {str(at): functools.partial(fn, 1.0, jax.device_put(ys, at)) for at in places}
            seconds[f"{name}, {work}"] = list(race(calls).values())
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    if parser.parse_args().child:
        print(json.dumps(_under_jit()))
        return
    print(machine())
    p, forms = problems.example1(), dk.paper.methods()
    methods = {"Method()": dk.Method()} | {name: forms[name] for name in ("2b", "2c")}
    batch = functools.partial(dk.filter_batch, p.model, p.times, p.ys)
    seconds = race({name: functools.partial(batch, method) for name, method in methods.items()})
    for name, time in seconds.items():
        print(f"{name:24}{1e3 * time:7.1f} ms, {time / seconds['2b']:.2f} times 2b's", flush=True)
    for name, (one, spread) in in_fresh_process("benchmarks.batches").items():
        print(
            f"{name:24}{1e3 * one:7.1f} ms on one device; on all {one / spread:.2f} times as fast"
        )


if __name__ == "__main__":
    main()
