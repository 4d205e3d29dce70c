"""Users' own parts and filters, on a linear model whose answer is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk
from dfekf_jax import extend

from ..models import SPRING, TIMES, YS, base, close, spring
from ..oracle import kalman

GAPPY = np.where([[0, 0], [1, 0], [0, 0], [1, 1], [0, 1], [0, 0]], np.nan, YS)


class Kalman(extend.Estimator):
    """With a count of its readings, so that its belief is more than its moments."""

    def start(self, mean, factor):
        return {"x": mean, "P": factor @ factor.T, "count": jnp.int32(0)}

    def time_update(self, belief, dynamics):
        noise = dynamics.discretised(belief["x"])[1]
        moved = self.mapped(belief, lambda x: dynamics.discretised(x)[0])
        return moved | {"P": moved["P"] + noise @ noise.T}

    def mapped(self, belief, fn):
        F = jax.jacfwd(fn)(belief["x"])
        return belief | {"x": fn(belief["x"]), "P": F @ belief["P"] @ F.T}

    def measurement_update(self, belief, measurement):
        x, P, seen = belief["x"], belief["P"], measurement.seen
        z, H = measurement.observation(x), jax.jacfwd(measurement.observation)(x)
        S = H @ P @ H.T + measurement.noise_factor(x) @ measurement.noise_factor(x).T
        used = jnp.where(seen & seen[:, None], S, jnp.eye(len(S)))
        K = jnp.linalg.solve(used, (H * seen[:, None]) @ P).T
        x, P = x + K @ measurement.innovation(z), P - K @ used @ K.T
        return {"x": x, "P": P, "count": belief["count"] + 1}, z, S

    def moments(self, belief):
        return belief["x"], belief["P"]


class Midpoint(extend.Scheme):
    def drift_increment(self, dynamics, x):
        half = x + dynamics.length / 2 * dynamics.drift(0, x)
        return dynamics.length * dynamics.drift(0.5, half)

    def noise_factor(self, dynamics, before, after):
        return dynamics.noise_scale * dynamics.diffusion(0.5, before)


class Central(extend.Transform):
    def nodes(self, n):
        return 1, -1

    def combine(self, n, differences):
        return 0.0, (differences[0] - differences[1]) / 2


class Reversed(extend.Form):
    def rotation(self, lower):
        return jnp.eye(len(lower))[::-1]


@pytest.mark.parametrize(
    ("method", "atol"),
    [
        (Kalman(), 1e-5),
        (dk.Method(Central(), Midpoint(500), Reversed()), 2e-3),
        pytest.param(dk.Method(Central()), 1e-3, marks=pytest.mark.slow),
    ],
)
def test_a_batch_with_gaps_is_the_kalman_filter(method, atol):
    result = dk.filter_batch(spring(), TIMES, [GAPPY, -GAPPY], method)
    means, covs, total = kalman.smoothed(TIMES, -GAPPY, **SPRING)
    close(result.means[1, -1], means[-1], atol=atol)
    close(result.covs[1, -1], covs[-1], atol=atol)
    close(result.log_likelihood[1], total, atol=5 * atol)


@pytest.mark.slow
def test_its_state_is_saved_resumed_and_stepped(tmp_path):
    events = dk.Events([0, 1.15], lambda t, x, args, value: x[::-1] + value, 1.0)
    model, method = spring(events=events), Kalman()
    whole = dk.filter(model, TIMES, GAPPY)
    state = dk.predict(model, dk.init(model, method), TIMES[0], method)
    dk.update(model, state, GAPPY[0], method)[0].save(tmp_path / "state.npz")
    state = dk.State.load(tmp_path / "state.npz")
    close(state.cov, whole.covs[0], atol=1e-3)
    rest = dk.filter(model, TIMES[1:], GAPPY[1:], method, state=state)
    close(rest.means, whole.means[1:], atol=1e-3)
    assert rest.final._held.arrays["count"] == 5
    ahead = (
        dk.forecast(model, r.final, [3.0], m) for r, m in ((rest, method), (whole, dk.Method()))
    )
    close(*(forecast.reading_covs for forecast in ahead), atol=1e-3)
    with pytest.raises(ValueError, match="belief of a Kalman"):
        dk.predict(model, state, 1.0)


@pytest.mark.slow
def test_a_scheme_of_ones_own_mirrors_at_a_bound():
    def variance(bounds):
        model = base(drift=lambda t, x, args: -5 * x, initial_cov=0, bounds=bounds)
        return dk.filter(model, [2.0], [np.nan], dk.Method(scheme=Midpoint(100))).covs

    close(variance((None, 0)), variance((0, None)), rtol=1e-4)


def test_what_an_estimator_cannot_follow_is_refused_by_name():
    with pytest.raises(ValueError, match="cannot take `bounds`"):
        dk.filter(base(bounds=(0, None)), [1], [1], Kalman())
    with pytest.raises(ValueError, match="`scheme` with `tol`"):
        dk.filter(base(), [1], [1], Kalman(scheme=dk.Exponential()))
    with pytest.raises(TypeError, match="`smooth` cannot take Kalman"):
        dk.smooth(base(), [1], [1], Kalman())
