"""Step control: the default against a fixed mesh, and both its schemes against cd-dynamax."""

import functools
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import dfekf_jax as dk
from tests.oracle import moments

from . import problems
from .contenders import cd_dynamax_filter, ours
from .timing import machine, race

KEY, SCALES, ADEQUATE = jax.random.key(0), jnp.ones(2), 0.02


def _against_sixteen_steps() -> None:
    p = problems.example1()
    methods = {"Method()": dk.Method(), "RungeKutta(16)": dk.Method(scheme=dk.RungeKutta(16))}

    def gradient(method: dk.Method) -> Callable:
        both = jax.value_and_grad(lambda scales, ys: ours(p, method)(scales, ys)[2])
        return functools.partial(jax.jit(both), SCALES, p.ys[0])

    works = {
        "one run": lambda method: functools.partial(dk.filter, p.model, p.times, p.ys[0], method),
        "batch": lambda method: functools.partial(dk.filter_batch, p.model, p.times, p.ys, method),
        "gradient": gradient,
    }
    print(
        f"Example 1: {dk.filter_batch(p.model, p.times, p.ys).substeps.mean():.1f} tries a reading"
    )
    for work, build in works.items():
        default, fixed = race({name: build(method) for name, method in methods.items()}).values()
        print(
            f"  {work:9}{1e3 * default:6.1f} ms against {1e3 * fixed:5.1f}: {default / fixed:.2f}"
        )


def _lorenz(t: jax.Array, x: jax.Array, args: None) -> list:
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


def _robertson(t: jax.Array, x: jax.Array, args: None) -> list:
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


def _fast_slow(t: jax.Array, x: jax.Array, args: None) -> list:
    return [-x[0] / 2 + x[1] - x[0] ** 3 / 4, -1e4 * (x[1] - 1 / (1 + x[0] ** 2))]


def _model(drift: Callable, g: list, r: float, mean: list, variances: list) -> dk.Model:
    return dk.Model(
        drift=drift,
        diffusion=g,
        observation=lambda t, x, args: x[:1],
        observation_cov=r,
        initial_mean=mean,
        initial_cov=variances,
    )


LORENZ = (
    _model(_lorenz, [1, 1, 1], 1, [1, 5, 20], [1, 1, 1]),
    np.sort(np.random.default_rng(0).uniform(0, 50, 10_000)),
)
ROBERTSON = (
    _model(_robertson, [1e-4, 1e-8, 1e-4], 1e-4, [1, 0, 0], [1e-4, 1e-14, 1e-6]),
    np.r_[0, np.logspace(-3, 5, 17)],
)
FAST_SLOW = _model(_fast_slow, [0.3, 10], 0.01, [2, 0], [0.1, 0.1]), np.arange(41) / 2


def _compare(
    title: str,
    model: dk.Model,
    times: np.ndarray,
    schemes: dict,
    solvers: dict,
    oracle: str = "Radau",
) -> None:
    """Each side takes the first of its settings that is adequate. The last scheme is shown too.

    cd-dynamax is always jitted, and ours only where its line says so.
    """
    ys = dk.simulate(KEY, model, times, [*schemes.values()][-1])[1]
    g, r = jnp.diag(model.diffusion), jnp.atleast_2d(model.observation_cov)
    prior = model.initial_mean, jnp.diag(model.initial_cov)
    means, covs = moments.filtered(
        times - times[0],
        np.asarray(ys),
        lambda x: np.array(model.drift(0, x, None)),
        np.asarray(g),
        lambda x: x[:1],
        *map(np.asarray, (r, *prior)),
        solver=oracle,
        atol=1e-8 * float(model.initial_cov.min()),
    )
    exact = np.sqrt(np.einsum("kii->ki", covs))

    def error(call: Callable) -> float:
        found, found_covs = call()[:2]
        deviations = np.sqrt(np.abs(np.einsum("kii->ki", found_covs)))
        return float((np.maximum(np.abs(found - means), np.abs(deviations - exact)) / exact).max())

    def our(scheme: dk.RungeKutta | dk.Exponential, jit: bool = False) -> Callable:
        def run(ys: jax.Array) -> tuple:
            result = dk.filter(model, times, ys, dk.Method(scheme=scheme), throw=False)
            return result.means, result.covs, result.log_likelihood

        return functools.partial(jax.jit(run) if jit else run, ys)

    def their(settings: dict) -> Callable:
        f = lambda x: jnp.array(model.drift(0, x, None))  # noqa: E731
        run = cd_dynamax_filter(f, lambda x: x[:1], g, jnp.sqrt(r), prior, times, settings)
        return functools.partial(jax.jit(run), SCALES, ys)

    calls = {}
    for build, options in (their, solvers), (our, schemes):
        tried = ((name, build(option)) for name, option in options.items())
        calls.update([next(pair for pair in tried if error(pair[1]) < ADEQUATE)])
    chosen = [*calls][-1]
    calls[f"{chosen}, jit"] = our(schemes[chosen], jit=True)
    name, scheme = [*schemes.items()][-1]
    seconds = race(calls if name in calls else (calls := calls | {name: our(scheme)}))
    print(title)
    for name, time in seconds.items():
        speed = next(iter(seconds.values())) / time
        print(
            f"  {name:32}{1e3 * time:8.2f} ms, {speed:5.2f} times; error {error(calls[name]):.4f}"
        )


def main() -> None:
    print(machine())
    _against_sixteen_steps()
    _compare(
        "Lorenz-63",
        *LORENZ,
        {"Method()": dk.Method().scheme},
        {f"cd-dynamax, dt0={step}": {"dt0": step} for step in (0.1, 0.01)},
        oracle="DOP853",
    )
    schemes = {f"Exponential(tol={tol:g})": dk.Exponential(tol=tol) for tol in (0.1, 0.01, 1e-3)}

    def solvers(smallest: float) -> dict:
        """`smallest` is the least variance that matters, which sets the absolute tolerance."""
        return {
            f"cd-dynamax, Kvaerno5 rtol={rtol:g}": {
                "solver": diffrax.Kvaerno5(),
                "stepsize_controller": diffrax.PIDController(rtol, rtol * smallest),
                "dt0": None,
                "tol_vbt": 1.0,  # unused, but its default needs `dt0`
            }
            for rtol in 10.0 ** -np.arange(1, 8)
        }

    _compare("Robertson", *ROBERTSON, schemes, solvers(1e-16))
    _compare("Fast-slow, rate 1e4", *FAST_SLOW, schemes, solvers(1e-3))


if __name__ == "__main__":
    main()
