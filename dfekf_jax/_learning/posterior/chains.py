"""One Markov chain on a `Target`: NUTS, or Metropolis-Hastings where there is no gradient."""

from collections.abc import Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._runtime.compiling import compiled
from .target import Target

# The draws that one compiled call makes, and how many such calls are thrown away first.
CHUNK, WARM_UP = 50, 8
_TAILS = 5  # the degrees of freedom of the independent proposals

# Draws `[CHUNK, parameters]`, and how many of them diverged.
Chunks = Iterator[tuple[np.ndarray, int]]


def blackjax_or_advice() -> ModuleType:
    try:
        import blackjax
    except ImportError as error:
        raise ImportError(
            'Sampling by NUTS needs BlackJAX. In a clone, run pip install ".[sample]".'
        ) from error
    return blackjax


@compiled
def _adapt(target: Target, key: PRNGKeyArray, start: Array) -> tuple[PyTree, dict]:
    blackjax = blackjax_or_advice()
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, target.log_density, initial_step_size=0.5, target_acceptance_rate=0.9
    )
    return adaptation.run(key, start, CHUNK * WARM_UP)[0][:2]


@compiled
def _nuts(target: Target, key: PRNGKeyArray, state: PyTree, settings: dict) -> tuple:
    kernel = blackjax_or_advice().nuts(target.log_density, **settings)

    def draw(state: PyTree, key: PRNGKeyArray) -> tuple:
        state, info = kernel.step(key, state)
        return state, (state.position, info.is_divergent)

    return lax.scan(draw, state, jax.random.split(key, CHUNK))


def nuts(target: Target, key: PRNGKeyArray, start: Array) -> Chunks:
    """The step size and a diagonal mass are adapted first, on top of the fit's preconditioning."""
    state, settings = _adapt(target, key, start)
    for number in range(2**31):
        state, (draws, diverged) = _nuts(target, jax.random.fold_in(key, number), state, settings)
        yield np.asarray(draws), int(diverged.sum())


@compiled
def _metropolis(
    target: Target,
    key: PRNGKeyArray,
    state: tuple[Array, Array],
    mean: Array,
    root: Array,
    noisy: bool,
) -> tuple:
    """Each draw is one independent Student proposal, and then one of a random walk."""
    count, inverse = len(mean), jnp.linalg.inv(root)

    def log_proposal(w: Array) -> Array:
        return -(_TAILS + count) / 2 * jnp.log1p(jnp.sum((inverse @ (w - mean)) ** 2) / _TAILS)

    def step(state: tuple[Array, Array], entry: tuple[PRNGKeyArray, Array]) -> tuple:
        (w, density), (key, independent) = state, entry
        own, tails, accept, filtering = jax.random.split(key, 4)
        shock = root @ jax.random.normal(own, (count,), w.dtype)
        stretch = jnp.mean(jax.random.normal(tails, (_TAILS,), w.dtype) ** 2) ** -0.5
        new = jnp.where(independent, mean + stretch * shock, w + 2.38 / count**0.5 * shock)
        replicate = jax.random.bits(filtering, (), jnp.uint32) if noisy else None
        found = target.estimate(new, replicate)
        ratio = found - density + jnp.where(independent, log_proposal(w) - log_proposal(new), 0)
        accepted = jnp.log(jax.random.uniform(accept, (), w.dtype)) < ratio
        state = jnp.where(accepted, new, w), jnp.where(accepted, found, density)
        return state, state[0]

    entries = jax.random.split(key, 2 * CHUNK), jnp.arange(2 * CHUNK) % 2 == 0
    found: tuple = lax.scan(step, state, entries)
    return found[0], found[1][1::2]


def metropolis(target: Target, key: PRNGKeyArray, start: Array, noisy: bool) -> Chunks:
    """If `noisy`, it is particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein).

    Each proposal then has a fresh estimate of the likelihood, and the present point keeps its own.
    The proposals are fitted to the chain during the warm-up only.
    """
    dtype, count = start.dtype, len(start)
    state, mean, cov = (start, jnp.asarray(-np.inf, dtype)), np.zeros(count), np.eye(count)
    seen = np.empty((0, count))
    for number in range(2**31):
        shape = mean.astype(dtype), np.linalg.cholesky(cov).astype(dtype)
        state, draws = _metropolis(target, jax.random.fold_in(key, number), state, *shape, noisy)
        if number >= WARM_UP:
            yield np.asarray(draws), 0
            continue
        seen = np.vstack([seen, draws])
        recent = seen[len(seen) // 4 :]
        weight = len(recent) / (len(recent) + 20 * count)
        mean = weight * recent.mean(axis=0)
        cov = (1 - weight) * np.eye(count) + weight * (recent - mean).T @ (recent - mean) / len(
            recent
        )
