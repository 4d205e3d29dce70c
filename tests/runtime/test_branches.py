"""A GPU's program takes the branches that a CPU's skips, and must find the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk
from dfekf_jax._runtime import compiling, devices

from ..models import base, close

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("tiny_data")]

KEY, SCHEME = jax.random.key(0), dk.EulerMaruyama(2)
METHODS = [
    dk.Method(scheme=SCHEME),
    dk.Ensemble(9, key=KEY, scheme=SCHEME),
    dk.Particles(99, key=KEY, scheme=SCHEME),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_a_gradient_with_a_gap_an_event_and_a_bound(method, monkeypatch):
    def likelihood(s):
        events = dk.Events([1.5], lambda t, x, args, dose: x + dose, jnp.array([s]))
        model = base(diffusion=s, initial_mean=4, events=events, bounds=(0, None))
        return dk.log_likelihood(model, [1, 2, 3], [4, np.nan, 7], method)

    skipping = jax.value_and_grad(likelihood)(0.7)
    monkeypatch.setattr(devices, "HOST_PLATFORMS", set())
    monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
    assert np.isfinite(skipping).all()
    close(jax.value_and_grad(likelihood)(0.7), skipping, rtol=1e-6)
