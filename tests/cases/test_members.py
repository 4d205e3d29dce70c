import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import base, close

KEY = jax.random.key(0)


def test_inflation_reaches_as_far_as_the_readings_do():
    ys = np.zeros((90, 2))
    ys[:-1, 1] = np.nan
    method = dk.Ensemble(400, key=KEY, inflation=1.05, localisation=np.eye(2))
    result = dk.filter(base(initial_mean=[0, 0], diffusion=[1, 0]), np.arange(90), ys, method)
    close(result.variances[-2, 1], result.variances[0, 1])
    close(result.variances[-2, 1], 1, atol=0.2)


def wrap(t, x, args):
    return jnp.arctan2(jnp.sin(x), jnp.cos(x))


def heading(**changes):
    return base(
        **{"initial_cov": 4, "angles": [0], "diffusion": 0.05, "observation_cov": 0.01} | changes
    )


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param({"observation": wrap}, marks=pytest.mark.slow),
        pytest.param({"project": wrap, "initial_cov": np.pi**2}, marks=pytest.mark.slow),
    ],
)
def test_an_ensemble_that_spans_several_turns_merges(changes):
    result = dk.filter(
        heading(**changes), np.arange(30), np.full(30, 2.0), dk.Ensemble(200, key=KEY)
    )
    close(result.means[-1], 2, atol=0.03)
    close(result.variances[-1] ** 0.5, 0.0625, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("changes", "y"), [({}, 2), ({"project": wrap, "initial_cov": 10}, 3.1)])
def test_particles_that_lie_turns_apart_say_so(changes, y):
    method = dk.Particles(5000, key=KEY)
    with pytest.warns(RuntimeWarning, match="whole turns of an angle apart"):
        dk.filter(heading(**changes), [0, 1], [y, y], method)
    narrow = heading(**changes | {"initial_cov": 0.25, "initial_mean": 2.5})
    close(dk.filter(narrow, [0, 1], [y, y], method).variances[0] ** 0.5, 0.1, atol=0.01)
