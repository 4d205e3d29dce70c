import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dfekf_jax as dk

from ..models import base, close


def reading(dist, **changes):
    return base(**{"diffusion": 0, "observation_cov": None, "observation_dist": dist} | changes)


def counts(t, z, args):
    return dk.Poisson(z)


def linked(t, x, args):
    return jnp.exp(x)


def test_a_failed_linearisation_is_named_and_its_remedies_work():
    model = reading(counts, observation=linked, initial_cov=100)
    with pytest.warns(RuntimeWarning, match="at reading 0.*iterations.*link in `observation_dist`"):
        dk.filter(model, [1], [20])
    inside = reading(lambda t, z, args: dk.Poisson(jnp.exp(z)), initial_cov=100)
    for result in (
        dk.filter(inside, [1], [20]),
        dk.filter(model, [1], [20], dk.Method(iterations=10)),
    ):
        close(result.means, 2.97, atol=0.08)
        close(result.variances**0.5, 0.23, atol=0.015)


@pytest.mark.slow
def test_so_too_by_the_smoother_a_batch_and_fit():
    def build(variance):
        return base(observation=linked, diffusion=0, initial_cov=100, observation_cov=variance)

    with pytest.warns(RuntimeWarning, match="linearisation of `observation` failed at reading 1"):
        dk.smooth(build(20.0), [1, 2], [np.nan, 20])
    with pytest.warns(RuntimeWarning, match="In 1 of 2 runs: The linearisation"):
        dk.filter_batch(build(20.0), [1], [[1.1], [20]])
    with pytest.warns(RuntimeWarning, match="linearisation"):
        dk.fit(build, 20.0, [1], [20], positive=True)


@pytest.mark.parametrize("side", [1.0, -1.0])
def test_a_prior_at_the_end_of_a_table(side):
    model = base(
        observation=lambda t, x, side: jnp.interp(side * x, jnp.array([0, 1]), jnp.array([3, 4.2])),
        diffusion=0,
        observation_cov=1e-4,
        initial_mean=side,
        initial_cov=0.09,
        args=side,
    )
    close(dk.filter(model, [1, 2, 3], [3.6] * 3).means[-1], 0.5 * side, atol=1e-3)


def heavy(t, z, args):
    return dk.StudentT(args[0], z, args[1])


def test_a_narrow_student_reading_far_out():
    cases = [
        (4, 0.001, 7.81, 7.64),
        (10, 0.01, 10.4, 10.3),
        (4, 1e-6, -9.9, None),
        (3, 1e-9, 11, None),
    ]
    for df, scale, y, stated in cases:
        spike = y + scale * np.sinh(np.linspace(-25, 25, 20_001))
        x = np.unique(np.r_[np.linspace(-15, 15, 30_001), spike[np.abs(spike) < 15]])
        density = stats.norm.pdf(x) * stats.t.pdf(y, df, x, scale)
        mass = np.trapezoid(density, x)
        result = dk.filter(reading(heavy, args=np.array([df, scale])), [1], [y])
        close(result.means, np.trapezoid(x * density, x) / mass, atol=1e-3)
        close(result.log_likelihood, np.log(mass), atol=1e-3)
        close(result.means, result.means if stated is None else stated, atol=0.05)


def censored(t, z, limit):
    return dk.Normal(z, 0.02, below=limit)


@pytest.mark.parametrize(("limit", "y"), [(0.1, float(np.float32(0.1))), (np.log(0.05), -2.99573)])
def test_a_limit_that_a_file_has_rounded(limit, y):
    model = reading(censored, initial_mean=limit - 0.1, initial_cov=0.02**2, args=float(limit))
    close(dk.log_likelihood(model, [1], [y]), stats.norm.logcdf(0.1 / 0.02 / 2**0.5), atol=1e-6)
    assert dk.log_likelihood(model, [1], [limit + 1e-4]) < -3


def test_a_censored_reading_of_exactly_nothing():
    model = reading(lambda t, z, args: dk.Normal(z, 0.2 * z, below=0.1), initial_cov=0)
    result = dk.filter(model, [1], [0.1])
    assert result.log_likelihood == pytest.approx(0, abs=1e-6)
    assert dk.filter(model, [1], [0.3], throw=False).status == dk.Status.IMPOSSIBLE_READING


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("gap", [-2e-4, 2e-4])
def test_a_corner_between_the_mean_and_its_sample_points(gap, side):
    def table(t, x, side):
        return jnp.interp(side * x, jnp.array([0.0, 1]), jnp.array([3, 4.2]))

    model = base(
        observation=table, initial_mean=side * (1 + gap), initial_cov=0.09, args=1.0 * side
    )
    ours, exact = (dk.filter(model, [0], [3.6], dk.Method(t)) for t in TRANSFORMS)
    close(ours.means, exact.means, atol=1e-6)


TRANSFORMS = dk.DerivativeFree(), dk.Jacobian()
