"""The loop of unknown length, against `scan`."""

import jax
import jax.numpy as jnp
import pytest

from dfekf_jax._compile.loop import loop

from ..models import close

pytestmark = pytest.mark.usefixtures("tiny_data")


def step(x, rate, i):
    return x + 0.01 * jnp.sin(rate * x + i / 50) * rate


def looped(p, count):
    def take(x, i):
        return jnp.where((i < count) & (i % 3 > 0), step(x, p[1], i), x)

    def turn(control, x):
        i, left = control
        return (i + 1, left - 1), take(x, i), i, i % 3 > 0

    return loop(lambda control: control[1] > 0, turn, take, (0, count), p[0], 4000)[1] ** 2


def scanned(p, count):
    def take(x, i):
        return jnp.where((i < count) & (i % 3 > 0), step(x, p[1], i), x), None

    return jax.lax.scan(take, p[0], jnp.arange(900))[0] ** 2


TRANSFORMATIONS = {
    "jacfwd": jax.jacfwd,
    "grad": jax.grad,
    "hessian": jax.hessian,
    "reverse twice": lambda fn: jax.jacrev(jax.grad(fn)),
    "reverse over forward": lambda fn: jax.jacrev(jax.jacfwd(fn)),
    "third order": lambda fn: jax.jacrev(jax.hessian(fn)),
}


def test_short_loops_alone_and_beside_others():
    p, ours, exact = jnp.array([0.3, 1.2]), *map(jax.grad, (looped, scanned))
    ours, exact = (jax.jit(jax.vmap(fn, (None, 0))) for fn in (ours, exact))
    for counts in jnp.array([[2, 2], [2, 1], [2, 3], [3, 4], [5, 5], [0, 5], [26, 26], [27, 27]]):
        close(ours(p, counts), exact(p, counts))


def test_a_reverse_pass_need_not_be_batched_as_its_forward_pass_was():
    p, counts = jnp.array([0.3, 1.2]), jnp.array([0, 2, 3, 4, 5, 26])

    def forward(count):
        return jax.vjp(lambda p: looped(p, count), p)[1]

    def backward(pull):
        return pull(1.0)[0]

    exact = jax.vmap(jax.grad(scanned), (None, 0))(p, counts)
    close(jax.lax.map(backward, jax.vmap(forward)(counts)), exact)
    close(jax.vmap(backward)(jax.lax.map(forward, counts)), exact)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_derivatives_at_every_depth_of_checkpoints(name):
    p, counts = jnp.array([0.3, 1.2]), jnp.array([0, 1, 2, 24, 25, 26, 385, 900])
    ours, exact = (jax.jit(TRANSFORMATIONS[name](fn)) for fn in (looped, scanned))
    for count in counts:
        close(ours(p, count), exact(p, count))
    if name in ("grad", "hessian"):
        close(jax.vmap(ours, (None, 0))(p, counts), jax.vmap(exact, (None, 0))(p, counts))
