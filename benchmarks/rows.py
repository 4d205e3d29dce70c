"""The rows of docs/benchmarks.md on another revision: python -m benchmarks.rows REVISION [PART ...]

Each part runs in one new process for this checkout and one for that revision. They compile a row
side by side, and then time it in turns. Only calls that version 0.1.0 has are here.
"""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import dfekf_jax as dk

from . import batches, contenders, fitting, gradient, long_series, problems, study, training
from .release import ROOT, checkout, start
from .timing import machine, once, peak_megabytes, race_processes, serve

# A row's name, its call, and perhaps a shorter call that compiles the same.
Rows = Iterator[tuple[str, Callable] | tuple[str, Callable, Callable]]


def _mesh(substeps: int | None) -> dk.Method:
    return dk.Method(scheme=dk.RungeKutta(substeps)) if substeps else dk.Method()


def example1() -> Rows:
    p = problems.example1()
    for substeps in None, 5, 16:
        name, method = f"RungeKutta({substeps})" if substeps else "Method()", _mesh(substeps)
        run, arguments = contenders.ours(p, method), (jnp.ones(2), p.ys[0])
        both = jax.value_and_grad(lambda *arguments, run=run: run(*arguments)[2])
        yield f"{name}, 100 runs", partial(dk.filter_batch, p.model, p.times, p.ys, method)
        yield f"{name}, one run", partial(dk.filter, p.model, p.times, p.ys[0], method)
        yield f"{name}, under jit", partial(jax.jit(run), *arguments)
        yield f"{name}, gradient", partial(jax.jit(both), *arguments)


def van_der_pol() -> Rows:
    p = problems.van_der_pol()
    yield "Method()", partial(dk.filter_batch, p.model, p.times, p.ys)
    yield "RungeKutta(16)", partial(dk.filter_batch, p.model, p.times, p.ys, _mesh(16))


def lorenz96() -> Rows:
    for n in 10, 40, 100:
        p = problems.lorenz96(n)
        for name, method in contenders.OURS.items():
            yield f"n = {n}, {name}", partial(dk.filter_batch, p.model, p.times, p.ys, method(1))


def step_control() -> Rows:
    from .control import FAST_SLOW, LORENZ, ROBERTSON

    stiff = {"tol=0.01": dk.Exponential(tol=0.01), "tol=0.001": dk.Exponential()}
    for title, (model, times), schemes in (
        ("Lorenz-63", LORENZ, {"Method()": dk.Method().scheme}),
        ("Robertson", ROBERTSON, stiff),
        ("fast-slow", FAST_SLOW, stiff),
    ):
        ys = dk.simulate(jax.random.key(0), model, times, [*schemes.values()][-1])[1]
        for k, (name, scheme) in enumerate(schemes.items()):
            run = partial(dk.filter, model, times, method=dk.Method(scheme=scheme), throw=False)
            yield f"{title}, {name}", partial(run, ys)
            if k == 0:
                yield f"{title}, {name}, under jit", partial(jax.jit(run), ys)


def online_steps() -> Rows:
    from . import online

    yield from online.steps(problems.pendulum(online.STEP)).items()


def members() -> Rows:
    from . import particles
    from .members import ours

    pendulum, lorenz = problems.pendulum(), problems.lorenz96(40)
    yield "10,000 particles", partial(ours(dk.Particles, pendulum, 10**4, None), pendulum.ys[0])
    for count in 10**3, 10**4, 10**5, 10**6:
        run = ours(dk.Particles, pendulum, count, 1)
        yield f"{count:,} particles, fixed mesh", partial(run, pendulum.ys[0])
    for name, substeps in ("100 members", None), ("100 members, fixed mesh", 1):
        yield name, partial(ours(dk.Ensemble, lorenz, 100, substeps), lorenz.ys[0])
    if (path := fitting.THEOPHYLLINE.with_name("influenza.csv")).exists():
        in_bed = np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)
        yield "an epidemic", particles.ours(in_bed)
        yield "an epidemic, Euler", particles.ours(in_bed, scheme=dk.EulerMaruyama(16))


def large_state() -> Rows:
    from tests.estimators.test_ensemble import lorenz_error

    yield "2,000 states", partial(lorenz_error, 2000, 20, radius=4, inflation=1.02), lambda: None


def batch() -> Rows:
    yield from batches.calls().items()


def gradients() -> Rows:
    for name, method in gradient.METHODS.items():
        value, both = gradient.programs(dk.paper.TIMES, method)
        yield from ((f"{name}, value", value), (f"{name}, with gradient", both))


def long_gradients() -> Rows:
    for name in "default", "2b":
        yield name, gradient.programs(gradient.LONG, gradient.METHODS[name])[1]


def fits() -> Rows:
    if fitting.THEOPHYLLINE.exists():
        yield "theophylline, with compilation", fitting.subjects, lambda: None
    yield "200 series, with compilation", partial(fitting.many_series, "fit"), lambda: None


def network() -> Rows:
    yield from ((name, training.training_step(name)) for name in [*training.LOSSES][1:])


def series() -> Rows:
    for count in 10**4, 10**5, 10**6:
        run = partial(dk.filter, long_series.MODEL, *long_series.series(count), long_series.METHOD)
        yield f"{count:,} readings", run


def studies() -> Rows:
    for runs in 10**4, 10**5:
        yield f"{runs:,} runs", partial(study.study, runs), partial(study.study, 500)
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    yield "10,000 runs, one core", partial(study.study, 10**4), partial(study.study, 500)


PARTS = {
    part.__name__: part
    for part in (
        *(example1, van_der_pol, lorenz96, step_control, online_steps, members, large_state),
        *(batch, gradients, long_gradients, fits, network, series, studies),
    )
}


def child(part: str, theophylline: str) -> None:
    """Names each row once it is compiled, and then has it raced."""
    fitting.THEOPHYLLINE = Path(theophylline)
    for name, call, *shorter in PARTS[part]():
        once([call, *shorter][-1])
        print(name, flush=True)
        serve(call)
    print(f"\n{peak_megabytes()}")


def main(revision: str, *parts: str) -> None:
    print(machine(), "\n\nEach pair is this checkout, then", revision)
    print("\n| Part | Row | ms | Ratio |\n|---|---|---|---|")
    with checkout(revision) as folder:
        for part in parts or PARTS:
            arguments = "--child", part, fitting.THEOPHYLLINE
            with contextlib.ExitStack() as stack:
                both = [stack.enter_context(start(t, "rows", *arguments)) for t in (ROOT, folder)]
                while name := min(process.stdout.readline().strip() for process in both):
                    ours, theirs = 1e3 * race_processes(both)
                    row = f"| {part} | {name} | {ours:.4g}, {theirs:.4g} | {theirs / ours:.2f} |"
                    print(row, flush=True)
                ours, theirs = (float(process.stdout.readline()) for process in both)
                print(f"| {part} | peak, MB | {ours:.0f}, {theirs:.0f} | {theirs / ours:.2f} |")


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1] == "--child" else main(*sys.argv[1:])
