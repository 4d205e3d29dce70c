"""A training step with a neural drift of 7,000 weights, beside a plain JAX EKF with one RK4 step.

The step is the value and the gradient of a batch's likelihood, under `jit`.
"""

import json
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import dfekf_jax as dk

from .timing import in_fresh_process, machine, once, race

N, M, WIDTH, RUNS, READINGS, STEP = 7, 3, 76, 16, 50, 0.1
DIFFUSION, VARIANCE = 0.3, 0.01
TIMES = STEP * np.arange(1, READINGS + 1)


def drift(weights: list, x: jax.Array) -> jax.Array:
    for matrix, bias in weights[:-1]:
        x = jnp.tanh(matrix @ x + bias)
    return weights[-1][0] @ x + weights[-1][1]


def ours(method: dk.Method) -> Callable:
    def loss(weights: list, ys: jax.Array) -> jax.Array:
        model = dk.Model(
            drift=lambda t, x, weights: drift(weights, x) - x,
            diffusion=DIFFUSION,
            observation=lambda t, x, weights: x[:M],
            observation_cov=VARIANCE,
            initial_mean=np.zeros(N),
            initial_cov=1,
            args=weights,
            t0=0,
        )
        return -dk.filter_batch(model, TIMES, ys, method).log_likelihood.sum()

    return loss


def plain_ekf(weights: list, ys: jax.Array) -> jax.Array:
    def flow(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        slopes = [drift(weights, x) - x]
        for share in (0.5, 0.5, 1):
            point = x + share * STEP * slopes[-1]
            slopes.append(drift(weights, point) - point)
        x += STEP / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        return x, x

    def step(belief: tuple, y: jax.Array) -> tuple:
        jacobian, mean = jax.jacfwd(flow, has_aux=True)(belief[0])
        cov = jacobian @ belief[1] @ jacobian.T + DIFFUSION**2 * STEP * jnp.eye(N)
        s = cov[:M, :M] + VARIANCE * jnp.eye(M)
        gain = jnp.linalg.solve(s, cov[:M]).T
        term = jax.scipy.stats.multivariate_normal.logpdf(y, mean[:M], s)
        return (mean + gain @ (y - mean[:M]), cov - gain @ s @ gain.T), term

    return -jax.vmap(lambda ys: jax.lax.scan(step, (jnp.zeros(N), jnp.eye(N)), ys)[1])(ys).sum()


LOSSES = {
    "A plain EKF": plain_ekf,
    "`Method()`": ours(dk.Method()),
    "`RungeKutta(2)`": ours(dk.Method(scheme=dk.RungeKutta(2))),
    '`RungeKutta(1, quadrature="end")`': ours(dk.Method(scheme=dk.RungeKutta(1, quadrature="end"))),
}


def training_step(name: str) -> Callable[[], tuple]:
    g, sizes = np.random.default_rng(0), [(WIDTH, N), (WIDTH, WIDTH), (N, WIDTH)]
    weights = [(g.normal(size=size) / size[1] ** 0.5, np.zeros(size[0])) for size in sizes]
    ys = np.cumsum(0.1 * g.normal(size=(RUNS, READINGS, M)), axis=1)
    arguments, step = jax.device_put((weights, ys)), jax.jit(jax.value_and_grad(LOSSES[name]))
    return lambda: step(*arguments)


def main() -> None:
    turns = [[in_fresh_process(__spec__.name, name) for name in LOSSES] for _ in range(2)]
    first, steps = np.min(turns, axis=0), {name: training_step(name) for name in LOSSES}
    later = np.array(list(race(steps, rounds=5).values()))
    print(machine(), "\n\n| Filter | First step, s | Ratio | Later steps, ms | Ratio | Loss |")
    print("|---" * 6 + "|")
    for k, (name, step) in enumerate(steps.items()):
        print(
            f"| {name} | {first[k]:.1f} | {first[k] / first[0]:.1f} | {1e3 * later[k]:.0f} "
            f"| {later[k] / later[0]:.1f} | {step()[0]:.1f} |"
        )


if __name__ == "__main__":
    print(json.dumps(once(training_step(sys.argv[2]))[0])) if sys.argv[1:] else main()
