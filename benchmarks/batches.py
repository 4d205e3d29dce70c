"""A batch of Example 1 by the paper's two square-root forms, and under `jit` with its gradient."""

import dataclasses
import functools
from collections.abc import Callable

import jax

import dfekf_jax as dk

from . import problems
from .timing import machine, race

METHODS = {"Method()": dk.Method(), "RungeKutta(5)": dk.Method(scheme=dk.RungeKutta(5))}


def calls() -> dict[str, Callable]:
    p, forms = problems.example1(), dk.paper.methods()

    def batch(method: dk.Method, scale: float) -> dk.FilterResult:
        model = dataclasses.replace(p.model, diffusion=scale * p.model.diffusion)
        return dk.filter_batch(model, p.times, p.ys, method, throw=False)

    def likelihood(method: dk.Method, scale: float) -> jax.Array:
        return batch(method, scale).log_likelihood.sum()

    plain = {"Method()": dk.Method()} | {name: forms[name] for name in ("2b", "2c")}
    found = {
        name: functools.partial(dk.filter_batch, p.model, p.times, p.ys, method)
        for name, method in plain.items()
    }
    for name, method in METHODS.items():
        jitted = jax.jit(functools.partial(batch, method))
        gradient = jax.jit(jax.grad(functools.partial(likelihood, method)))
        found[f"{name} under jit"] = functools.partial(jitted, 1.0)
        found[f"{name}, gradient"] = functools.partial(gradient, 1.0)
    return found


def main() -> None:
    print(machine())
    for name, time in race(calls()).items():
        print(f"{name:26}{1e3 * time:7.1f} ms")


if __name__ == "__main__":
    main()
