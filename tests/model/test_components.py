import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk
from dfekf_jax._compile.components import by_components, join, split
from dfekf_jax._compile.tracing import primitives_in
from dfekf_jax._data.timeline import TimeAndInput
from dfekf_jax._model.system import System

from ..models import close

FUNCTIONS = [
    lambda c, x: jnp.array([x[1] * c, 0, x[-1] + x[:2][1]]),
    lambda c, x: x[::-1],
    lambda c, x: x[::2],
    lambda c, x: jnp.concatenate([x[1:], x[:1] * c, jnp.ones(2)]),
    lambda c, x: jnp.stack([x, 2 * x])[1],
    lambda c, x: jnp.array([[x[0], x[1]], [c, x[2]]]) @ x[1:],
    lambda c, x: jnp.full(3, x[1]),
    lambda c, x: jnp.roll(x, 1).at[0].set(c),
    lambda c, x: jnp.array([*x][::-1]),
    lambda c, x: x[1:1].sum()[None] + x[1:2],
    lambda c, x: jnp.tile(x, 4),
]


@pytest.mark.parametrize("fn", FUNCTIONS)
def test_the_rewriting_changes_no_value_or_derivative(fn):
    def rewritten(c, x):
        return join(by_components("drift", fn)(c, split(x)), 1)

    x = np.array([2.0, -3.0, 5.0])
    close(rewritten(0.7, x), fn(0.7, jnp.array(x)))
    for ours, exact in zip(
        jax.jacrev(rewritten, (0, 1))(0.7, x), jax.jacrev(fn, (0, 1))(0.7, x), strict=True
    ):
        close(ours, exact)


def test_a_models_drift_is_not_packed_only_to_be_unpacked():
    now = TimeAndInput(jnp.zeros(1), None)
    system = System(dk.paper.example1(), np.dtype(float), now)
    jaxpr = jax.make_jaxpr(system.f)(TimeAndInput(0.0, None), (1.0,) * 7).jaxpr
    assert not {"concatenate", "stack", "unstack"} & set(primitives_in(jaxpr))
