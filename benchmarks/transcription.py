"""Algorithm 2b through `filter_batch`, against the paper's table written straight into JAX."""

import jax
import jax.numpy as jnp

import dfekf_jax as dk

from . import problems
from .timing import machine, race

SUBSTEPS, ALPHA = 64, 1e3


def _triangularise(a: jax.Array) -> jax.Array:
    lower = jnp.linalg.qr(a.T, mode="r").T
    return lower * jnp.where(jnp.diag(lower) < 0, -1, 1)


def plain_2b(model: dk.Model, ys: jax.Array) -> jax.Array:
    """The filtered means of one run with readings one unit of time apart."""
    n, m, delta = len(model.initial_mean), ys.shape[1], 1 / SUBSTEPS
    g, r_root = jnp.diag(model.diffusion), model.observation_cov.factor * jnp.eye(m)
    scale = ALPHA / jnp.sqrt(n)

    def f(x: jax.Array) -> jax.Array:
        return model.drift(0.0, x, model.args)

    def flow(x: jax.Array) -> jax.Array:
        l0 = jax.jacfwd(f)(x) @ f(x) + jnp.einsum("ipr,pj,rj->i", jax.hessian(f)(x), g, g) / 2
        return x + delta * f(x) + delta**2 / 2 * l0

    def push(fn, mean: jax.Array, root: jax.Array) -> tuple[jax.Array, jax.Array]:
        centre = fn(mean)
        return centre, scale * (jax.vmap(fn, 1, 1)(mean[:, None] + root / scale) - centre[:, None])

    def substep(state: tuple, _: None) -> tuple:
        mean, spread = push(flow, *state)
        lf = jax.jacfwd(f)(state[0]) @ g
        noise = jnp.sqrt(delta) * (g + delta / 2 * lf), jnp.sqrt(delta**3 / 12) * lf
        return (mean, _triangularise(jnp.hstack([spread, *noise]))), None

    def reading(state: tuple, y: jax.Array) -> tuple:
        mean, root = jax.lax.scan(substep, state, length=SUBSTEPS)[0]
        expected, z = push(lambda x: model.observation(0.0, x, model.args), mean, root)
        post = _triangularise(jnp.block([[z, r_root], [root, jnp.zeros((n, m))]]))
        mean += post[m:, :m] @ jax.scipy.linalg.solve_triangular(
            post[:m, :m], y - expected, lower=True
        )
        return (mean, post[m:, m:]), mean

    return jax.lax.scan(reading, (model.initial_mean, jnp.eye(n)), ys)[1]


def main() -> None:
    p = problems.example1()
    plain = jax.jit(jax.vmap(lambda ys: plain_2b(p.model, ys)))
    method = dk.paper.methods()["2b"]
    calls = {
        "plain": lambda: plain(p.ys),
        "filter_batch": lambda: dk.filter_batch(p.model, p.times, p.ys, method),
    }
    seconds = race(calls)
    theirs, ours = calls["plain"](), calls["filter_batch"]().means
    print(machine())
    print(f"plain transcription  {seconds['plain'] * 1e3:7.0f} ms   ARMSE {p.armse(theirs):.6f}")
    print(
        f"filter_batch         {seconds['filter_batch'] * 1e3:7.0f} ms   ARMSE {p.armse(ours):.6f}"
    )
    print(f"ratio {seconds['plain'] / seconds['filter_batch']:.1f}")
    print(f"largest difference between the means {jnp.abs(theirs - ours).max():.1e}")


if __name__ == "__main__":
    main()
