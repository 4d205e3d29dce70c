"""The ensemble and the particle filter against cd-dynamax's and cuthbert's, at equal counts.

Each takes the cheapest mesh at which its ARMSE is within 2% of what it reaches on a fine one.
"""

import functools
import types
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import dfekf_jax as dk

from . import problems
from .contenders import Plain, cd_dynamax_model, plain, rk4_map
from .problems import Problem
from .timing import machine, race

KEY, MESHES, FINE = jax.random.key(1), (1, 2, 3, 4, 6), 8
# From one run's readings to its means, and the rest that a user would want.
Run = Callable[[jax.Array], tuple]


def ours(kind: type, problem: Problem, count: int, substeps: int | None) -> Run:
    scheme = {"scheme": dk.RungeKutta(substeps, quadrature="end")} if substeps else {}
    method = kind(count, key=KEY, **scheme)

    def run(ys: jax.Array) -> tuple:
        result = dk.filter(problem.model, problem.times, ys, method)
        return result.means, result

    return run


def _log_density(p: Plain, y: jax.Array, x: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(y, p.h(x), jnp.diag(p.r_root)).sum()


def _moments(members: jax.Array, logs: jax.Array) -> tuple[jax.Array, jax.Array]:
    weights = jax.nn.softmax(logs)[..., None]
    means = jnp.sum(weights * members, axis=1)
    return means, jnp.sum(weights * (members - means[:, None]) ** 2, axis=1)


def _cuthbert(kind: type, problem: Problem, count: int, substeps: int) -> Run:
    from cuthbert import filter as run_filter
    from cuthbert.ensemble_kalman import ensemble_kalman_filter
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    p, model = plain(problem), problem.model
    flow = rk4_map(p._replace(step=p.step / substeps), 1)
    scale = jnp.diag(p.g) * np.sqrt(p.step / substeps)

    def start(key: jax.Array) -> jax.Array:
        return model.initial_mean + model.initial_cov**0.5 * jax.random.normal(key, p.mean.shape)

    def move(x: jax.Array, key: jax.Array) -> jax.Array:
        shocks = scale * jax.random.normal(key, (substeps, len(x)))
        return jax.lax.scan(lambda x, shock: (flow(x) + shock, None), x, shocks)[0]

    if kind is dk.Ensemble:
        built = ensemble_kalman_filter.build_filter(
            start, lambda y: move, lambda y: (p.h, p.r_root, y), count
        )
    else:
        built = particle_filter.build_filter(
            start,
            lambda key, x, y: move(x, key),
            lambda earlier, x, y: _log_density(p, y, x),
            count,
            adaptive.ess_decorator(systematic.resampling, 0.5),
        )

    @jax.jit
    def run(ys: jax.Array) -> tuple:
        first, rest = jax.random.split(KEY)
        states = run_filter(built, ys, built.init_prepare(key=first), key=rest)
        total = states.log_normalizing_constant[-1]
        if kind is dk.Ensemble:
            return states.mean[1:], states.ensemble[1:].var(axis=1), total
        return *_moments(states.particles[1:], states.log_weights[1:]), total

    return run


def _cd_dynamax(kind: type, problem: Problem, count: int, substeps: int) -> Run:
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import inference_enkf as enkf
    from cd_dynamax.src.continuous_discrete_nonlinear_ssm import inference_dpf as dpf

    p, times = plain(problem), jnp.asarray(problem.times)
    settings = {"dt0": p.step / substeps, "max_steps": substeps + 1}  # for its default, Heun's
    options = {"N_particles": count, "diffeqsolve_settings": settings}
    params = cd_dynamax_model(p.f, p.h, p.g, p.r_root, (p.mean, p.cov))

    def ensemble(ys: jax.Array) -> tuple:
        found = enkf.ensemble_kalman_filter(
            params, ys, times[:, None], enkf.EnKFHyperParams(**options), key=KEY, warn=False
        )
        return found.filtered_means, found.filtered_covariances, found.marginal_loglik

    def draw(seed: jax.Array, sample_shape: tuple[int]) -> jax.Array:
        return jax.random.multivariate_normal(seed, p.mean, p.cov, sample_shape)

    def log_prob(y: jax.Array, members: jax.Array, u: None, t: jax.Array) -> jax.Array:
        return jax.vmap(functools.partial(_log_density, p, y))(members)

    def particles(ys: jax.Array) -> tuple:
        holder = types.SimpleNamespace
        general = params._replace(
            initial=holder(initial_distribution=holder(sample=draw)),
            emissions=holder(emission_distribution=holder(log_prob=log_prob)),
        )
        *history, total = dpf.diff_particle_filter(
            KEY, general, ys, ts=times, hyperparams=dpf.DPFHyperParams(**options)
        )
        return *_moments(*history), total

    return jax.jit(ensemble if kind is dk.Ensemble else particles)


def _compare(kind: type, problem: Problem, count: int) -> None:
    def armse(run: Run) -> float:
        return problem.armse(jnp.stack([run(ys)[0] for ys in problem.ys]))

    chosen = {"dfekf-jax, default": (0, ours(kind, problem, count, None))}
    for name, build in {
        "dfekf-jax": ours,
        "cuthbert": _cuthbert,
        "cd-dynamax": _cd_dynamax,
    }.items():
        best = armse(build(kind, problem, count, FINE))
        tried = ((mesh, build(kind, problem, count, mesh)) for mesh in (*MESHES, FINE))
        chosen[name] = next(pair for pair in tried if armse(pair[1]) < 1.02 * best)
    seconds = race({k: functools.partial(run, problem.ys[0]) for k, (_, run) in chosen.items()})
    print(f"\n{kind.__name__}({count}) on {problem.name}")
    for name, (mesh, run) in chosen.items():
        print(
            f"  {name:20} substeps {mesh or '-'}, ARMSE {armse(run):.4f}, "
            f"{1e3 * seconds[name]:7.1f} ms, {seconds[name] / seconds['dfekf-jax']:5.2f}",
            flush=True,
        )


def main() -> None:
    print(machine())
    pendulum = problems.pendulum()
    _compare(dk.Particles, pendulum, 10_000)
    _compare(dk.Ensemble, problems.lorenz96(40), 100)
    runs = {10**k: ours(dk.Particles, pendulum, 10**k, 1) for k in range(3, 7)}
    seconds = race({n: functools.partial(run, pendulum.ys[0]) for n, run in runs.items()}, 3)
    print("\nNanoseconds for each particle and reading")
    for count, time in seconds.items():
        print(f"  {count:9,}: {1e9 * time / count / len(pendulum.times):.0f}")


if __name__ == "__main__":
    main()
