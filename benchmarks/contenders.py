"""Each library's filter, as a function of one run's readings and of two noise scales.

A contender is `build(problem, substeps) -> run`, and `run(scales, ys)` gives the filtered means,
the covariances as that library holds them, and the log-likelihood. `scales` multiplies the
standard deviations of the process noise and the sensor noise.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import dfekf_jax as dk

from .problems import Problem

Run = Callable[[jax.Array, jax.Array], tuple[jax.Array, ...]]


class Plain(NamedTuple):
    """A problem in the terms that the peers take."""

    f: Callable
    h: Callable
    g: jax.Array
    r_root: jax.Array
    step: float
    mean: jax.Array  # the prior, carried to the first reading, where two of the peers place it
    cov: jax.Array
    noise_cov: jax.Array  # over one interval


_IN_PEERS_TERMS: dict[str, Plain] = {}


def plain(problem: Problem) -> Plain:
    """The discrete-time peers need one process covariance for all intervals. They are given the
    true noise integral, averaged along a true path, for nothing."""
    if problem.name not in _IN_PEERS_TERMS:
        model, step = problem.model, float(problem.times[0])
        exact = dk.Method(dk.Jacobian(), dk.RungeKutta(problem.fine))

        def noise_from(x: jax.Array) -> jax.Array:
            known = dataclasses.replace(model, initial_mean=x, initial_cov=0.0)
            return dk.predict(known, dk.init(known, exact), step, exact).cov

        first = dk.predict(model, dk.init(model, exact), step, exact)
        n, m, r = len(first.mean), problem.ys.shape[-1], model.observation_cov
        _IN_PEERS_TERMS[problem.name] = Plain(
            lambda x: model.drift(0.0, x, model.args),
            lambda x: model.observation(0.0, x, model.args),
            jnp.eye(n) * model.diffusion,
            jnp.eye(m) * (r.factor if isinstance(r, dk.Factor) else jnp.sqrt(r)),
            step,
            first.mean,
            first.cov,
            jax.vmap(noise_from)(problem.states[0]).mean(axis=0),
        )
    return _IN_PEERS_TERMS[problem.name]


def rk4_map(p: Plain, substeps: int) -> Callable:
    """A loop: unrolled, it was slower to run and far slower to compile."""
    h = p.step / substeps

    def step(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        k1 = p.f(x)
        k2 = p.f(x + h / 2 * k1)
        k3 = p.f(x + h / 2 * k2)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + p.f(x + h * k3)), None

    return lambda x: jax.lax.scan(step, x, length=substeps)[0]


def dynamax(problem: Problem, substeps: int) -> Run:
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    p = plain(problem)

    def run(scales: jax.Array, ys: jax.Array) -> tuple[jax.Array, ...]:
        q, r = scales[0] ** 2 * p.noise_cov, (scales[1] * p.r_root) ** 2
        params = ParamsNLGSSM(p.mean, p.cov, rk4_map(p, substeps), q, p.h, r)
        result = extended_kalman_filter(
            params, ys, output_fields=["filtered_means", "filtered_covariances"]
        )
        return result.filtered_means, result.filtered_covariances, result.marginal_loglik

    return run


def cuthbert(problem: Problem, substeps: int) -> Run:
    from cuthbert import filter as run_filter
    from cuthbert.gaussian import moments

    p, model = plain(problem), problem.model
    flow, q_root = rk4_map(p, substeps), jnp.linalg.cholesky(p.noise_cov)
    prior_root = jnp.eye(len(p.mean)) * jnp.sqrt(model.initial_cov)

    def run(scales: jax.Array, ys: jax.Array) -> tuple[jax.Array, ...]:
        ekf = moments.build_filter(
            model.initial_mean,
            prior_root,
            lambda state, y: (lambda x: (flow(x), scales[0] * q_root), state.mean),
            lambda state, y: (lambda x: (p.h(x), scales[1] * p.r_root), state.mean, y),
        )
        states = run_filter(ekf, ys, ekf.init_prepare())
        return states.mean[1:], states.chol_cov[1:], states.log_normalizing_constant[-1]

    return run


def cd_dynamax(problem: Problem, substeps: int) -> Run:
    p = plain(problem)
    settings = {"dt0": p.step / substeps, "max_steps": substeps + 1}  # for its default, Dopri5
    return cd_dynamax_filter(p.f, p.h, p.g, p.r_root, (p.mean, p.cov), problem.times, settings)


class _Function(NamedTuple):
    fn: Callable

    def f(self, x: jax.Array, u: None = None, t: jax.Array | None = None) -> jax.Array:
        return self.fn(x)


def cd_dynamax_model(
    f: Callable, h: Callable, g: jax.Array, r_root: jax.Array, prior: tuple[jax.Array, jax.Array]
) -> tuple:
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as parts

    matrix = parts.LearnableMatrix
    return parts.ParamsCDNLGSSM(
        parts.ParamsLGSSMInitial(parts.LearnableVector(prior[0]), matrix(prior[1])),
        parts.ParamsCDNLGSSMDynamics(_Function(f), matrix(g), matrix(jnp.eye(len(g))), 1.0),
        parts.ParamsCDNLGSSMEmissions(_Function(h), matrix(r_root**2)),
    )


def cd_dynamax_filter(
    f: Callable,
    h: Callable,
    g: jax.Array,
    r_root: jax.Array,
    prior: tuple[jax.Array, jax.Array],
    times: np.ndarray,
    settings: dict,
) -> Run:
    """The prior is at the first of the `times`, and the `settings` go to Diffrax."""
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import inference_ekf

    options = inference_ekf.EKFHyperParams(diffeqsolve_settings=settings)

    def run(scales: jax.Array, ys: jax.Array) -> tuple[jax.Array, ...]:
        params = cd_dynamax_model(f, h, scales[0] * g, scales[1] * r_root, prior)
        result = inference_ekf.extended_kalman_filter(
            params,
            ys,
            jnp.asarray(times)[:, None],
            options,
            output_fields=["filtered_means", "filtered_covariances"],
            warn=False,
        )
        return result.filtered_means, result.filtered_covariances, result.marginal_loglik

    return run


PEERS: dict[str, Callable[[Problem, int], Run]] = {
    "cd-dynamax": cd_dynamax,
    "dynamax": dynamax,
    "cuthbert": cuthbert,
}

PLAIN = "dfekf-jax, plain"
OURS: dict[str, Callable[[int], dk.Method]] = {
    PLAIN: lambda substeps: dk.Method(),
    "dfekf-jax": lambda substeps: dk.Method(scheme=dk.RungeKutta(substeps)),
    "dfekf-jax, end": lambda substeps: dk.Method(scheme=dk.RungeKutta(substeps, quadrature="end")),
    "dfekf-jax, end, Conventional": lambda substeps: dk.Method(
        scheme=dk.RungeKutta(substeps, quadrature="end"), form=dk.Conventional()
    ),
}


def ours(problem: Problem, method: dk.Method) -> Run:
    model, r = problem.model, problem.model.observation_cov
    deviation = r.factor if isinstance(r, dk.Factor) else np.sqrt(r)

    def run(scales: jax.Array, ys: jax.Array) -> tuple[jax.Array, ...]:
        scaled = dataclasses.replace(
            model,
            diffusion=scales[0] * model.diffusion,
            observation_cov=dk.Factor(scales[1] * deviation),
        )
        result = dk.filter(scaled, problem.times, ys, method, throw=False)
        return result.means, result.cov_factors, result.log_likelihood

    return run
