"""What a model says of a component that was not read reaches no value and no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import base, close

pytestmark = pytest.mark.usefixtures("tiny_data")

nan = np.nan


def with_root(t, x, args):
    return jnp.array([x[0], jnp.sqrt(x[0])])


def likelihood(g, method=dk.Method(), **changes):  # noqa: B008
    model = base(**{"diffusion": g, "initial_mean": -1, "observation": with_root} | changes)
    return dk.log_likelihood(model, [1], [[0, nan]], method)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [dk.DerivativeFree(), dk.Jacobian(), dk.Cubature()])
def test_a_component_outside_its_domain(transform):
    close(jax.grad(likelihood)(1.0, dk.Method(transform)), -2 / 9)


@pytest.mark.slow
def test_to_second_order():
    close(jax.hessian(likelihood)(1.0), -4 / 27)
    close(jax.grad(jax.grad(likelihood))(1.0), -4 / 27)


@pytest.mark.slow
def test_alpha_and_a_parameter_that_both_components_share():
    def shared(t, x, gain):
        return gain * x ** jnp.array([1, 0.5])

    def value(gain, alpha):
        return likelihood(1.0, dk.Method(dk.DerivativeFree(alpha)), observation=shared, args=gain)

    close(jax.grad(value, (0, 1))(1.0, 10.0), [-7 / 9, 0])


@pytest.mark.slow
def test_many_parameters():
    def mixed(t, x, weights):
        return with_root(t, x * weights.mean(), None)

    def value(weights, mean):
        return likelihood(1.0, observation=mixed, args=weights, initial_mean=mean)

    close(jax.vmap(jax.grad(value), (None, 0))(np.ones(50), np.array([-1.0, 1.0])), -7 / 9 / 50)


@pytest.mark.slow
def test_a_noise_level_outside_its_domain():
    def variances(t, x, args):
        return jnp.array([1, jnp.sqrt(x[0])])

    def value(mean):
        return likelihood(1.0, observation_cov=variances, initial_mean=mean)

    close(jax.value_and_grad(value)(-1.0), [-(np.log(6 * np.pi) + 1 / 3) / 2, 1 / 3])


@jax.custom_vjp
def own_log(x):
    return jnp.log(x)


own_log.defvjp(lambda x: (jnp.log(x), x), lambda x, cotangent: (cotangent / x,))


@pytest.mark.parametrize("log", [jnp.log, own_log])
def test_a_row_with_no_reading(log):
    def value(start):
        model = base(
            drift=lambda t, x, args: jnp.ones(1),
            observation=lambda t, x, args: log(x),
            initial_mean=start,
            initial_cov=0,
            diffusion=0,
        )
        return dk.log_likelihood(model, [0, 1], [nan, 0.5])

    close(jax.grad(value)(0.0), 0.5)


def test_what_is_undefined_is_reported_so():
    result = dk.filter(base(initial_mean=-1, observation=with_root), [1], [[0, nan]])
    close(result.innovation_covs[0], [[3, nan], [nan, nan]], equal_nan=True)
    close(result.means, -1 / 3)


@pytest.mark.slow
def test_a_component_that_was_read_keeps_its_infinite_slope():
    def value(mean):
        model = base(observation=with_root, initial_mean=mean, initial_cov=0)
        return dk.log_likelihood(model, [0], [[nan, 1]])

    assert not np.isfinite(jax.grad(value)(0.0))
