"""The programs that a GPU gets, run here by XLA, give what a CPU's do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk
from dfekf_jax._runtime import devices

from ..models import base, close


@pytest.mark.slow
@pytest.mark.parametrize("method", [dk.Method(), dk.Ensemble(50, key=jax.random.key(0))])
def test_step_control_with_a_fast_state_at_rest(method, monkeypatch):
    def filtered(force):
        model = base(
            drift=lambda t, x, args: jnp.array([x[1] - jnp.sin(x[0]), force - 40 * x[1]]),
            observation=lambda t, x, args: x[0],
            diffusion=[0.3, 0],
            initial_mean=[1, 0],
            initial_cov=[0.1, 0],
        )
        ys = np.linspace(-1, 1, 9).reshape(3, 3, 1)
        result = dk.filter_batch(model, [0.5, 1.0, 2.5], ys, method)
        return result.means, result.substeps

    expected = jax.jvp(filtered, (0.0,), (1.0,), has_aux=True)
    jax.clear_caches()
    monkeypatch.setattr(devices, "HOST_PLATFORMS", set())
    found = jax.jvp(filtered, (0.0,), (1.0,), has_aux=True)
    jax.clear_caches()
    for a, b in zip(found, expected, strict=True):
        close(a, b, atol=1e-6)
