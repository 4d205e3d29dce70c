import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import dfekf_jax as dk

from ..models import base, close

HOURS = np.arange(1.0, 25)
SCHEMES = [dk.Method().scheme, pytest.param(dk.Exponential(), marks=pytest.mark.slow)]


def relax(t, x, args):
    return args["a"] - args["rate"] * x


def settling(a, rate=8.0):
    args = {"a": a, "rate": rate}
    return base(drift=relax, diffusion=0, initial_cov=0, observation_cov=0.01**2, args=args)


def response(rate):
    return -np.expm1(-rate * HOURS) / rate


def readings(a, rate):
    return a * response(rate) + 0.01 * np.random.default_rng(0).normal(size=24)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_gradient_of_a_state_that_has_settled_or_never_moves(scheme):
    ys, method = readings(8, 8), dk.Method(scheme=scheme)
    slope = jax.jit(jax.grad(lambda a, r: dk.log_likelihood(settling(a, r), HOURS, ys, method)))
    for a, rate in (9.0, 8.0), (9.1, 8.0), (0.0, 8.0), (0.0, 10.0), (0.0, 1.5), (300.0, 300.0):
        s = response(rate)
        close(slope(a, rate), s @ (ys - a * s) / 0.01**2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "start"), [(8.0, 9.0), (10.0, 0.0)])
def test_its_fit_is_least_squares(rate, start):
    ys, s = readings(8, rate), response(rate)
    fitted = dk.fit(lambda a: settling(a, rate), start, HOURS, ys)
    assert fitted.converged
    close(fitted.params, s @ ys / (s @ s), atol=1e-3)
    close(fitted.stderr, 0.01 / np.linalg.norm(s), rtol=1e-3)


@pytest.mark.slow
def test_the_gradient_of_a_simulated_path_at_rest():
    def last(a):
        return dk.simulate(jax.random.key(0), settling(a, 300.0), [1.0, 2.0])[0][-1, 0]

    close(jax.grad(last)(0.0), 1 / 300, rtol=1e-3)


@pytest.mark.slow
def test_an_oscillator_at_rest_has_the_gradient_of_its_forced_motion():
    def position(force):
        model = base(
            drift=lambda t, x, args: jnp.array([1e3 * x[1], (args - 25 * x[0]) / 1e3]),
            diffusion=0,
            initial_mean=[0, 0],
            initial_cov=0,
            args=force,
        )
        return dk.predict(model, dk.init(model), 20.0).mean[0]

    close(jax.grad(position)(0.0), (1 - np.cos(100)) / 25, atol=1e-4)


def particle_slopes(likelihood, at):
    keys = jax.random.split(jax.random.key(0), 20)
    slopes = jax.jit(jax.vmap(jax.grad(likelihood), (None, 0)))(at, keys)
    return slopes, jax.vmap(lambda key: likelihood(1.1 * at, key) - likelihood(0.9 * at, key))(keys)


@pytest.mark.slow
def test_particles_that_have_died_out_stay_so_in_the_gradient():
    def likelihood(b, key):
        model = base(
            drift=lambda t, x, b: -b * x,
            diffusion=lambda t, x, b: jnp.sqrt(b * x),
            initial_mean=1,
            initial_cov=0,
            bounds=(0, None),
            args=b,
        )
        method = dk.Particles(100, key=key, scheme=dk.EulerMaruyama(4))
        return dk.log_likelihood(model, [1, 2], [1, 0], method)

    slopes, rises = particle_slopes(likelihood, 1.0)
    assert np.abs(slopes).max() < 1
    close(slopes.mean(), rises.mean() / 0.2, atol=0.05)


@pytest.mark.slow
def test_an_epidemic_from_one_case_has_a_finite_particle_gradient():
    def rates(x, contact):
        return jnp.array([contact * x[0] * x[1] / 100, 0.5 * x[1]])

    def likelihood(contact, key):
        changes = np.array([[-1, 0], [1, -1]])
        model = base(
            drift=lambda t, x, contact: changes @ rates(x, contact),
            diffusion=lambda t, x, contact: changes * jnp.sqrt(rates(x, contact)),
            observation=lambda t, x, contact: x[1],
            observation_cov=4,
            initial_mean=[99, 1],
            initial_cov=0,
            bounds=(0, None),
            args=contact,
        )
        method = dk.Particles(300, key=key, scheme=dk.EulerMaruyama(8))
        return dk.log_likelihood(model, [1, 2, 3], [2, 3, 6], method)

    slopes, rises = particle_slopes(likelihood, 1.0)
    close(np.median(slopes), rises.mean() / 0.2, atol=1)


@pytest.mark.slow
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_bolus_and_an_infusion_at_one_time_have_their_own_gradients(order):
    def level(starts):
        model = base(
            drift=lambda t, x, starts: 2.0 * (t > starts[1]) - 0.5 * x,
            events=dk.Events(starts[order], lambda t, x, _, dose: x + dose, [3.0, 0.0][order]),
            args=starts,
        )
        return dk.filter(model, [2.5], [np.nan]).means[0, 0]

    decay = np.exp(-0.5 * 1.5)
    close(jax.grad(level)(jnp.ones(2)), [3 * 0.5 * decay, -2 * decay], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e9])
@pytest.mark.parametrize("transform", [dk.DerivativeFree(), dk.Jacobian()])
def test_a_coupling_of_zero_into_a_state_whose_variance_has_decayed(transform, unit):
    times, ys = np.arange(1.0, 9), np.cos(np.arange(8.0))

    def likelihood(coupling, transform):
        def drift(t, x, args):
            return jnp.array([-5 * x[0] + coupling * unit * x[1], -0.2 * jnp.sin(x[1])])

        model = base(
            drift=drift,
            diffusion=0,
            observation=lambda t, x, args: x[0] / unit + jnp.tanh(x[1]),
            observation_cov=0.1,
            initial_mean=[unit, 0.7],
            initial_cov=dk.Factor([[unit, 0], [0.5, 1]]),
        )
        return dk.log_likelihood(model, times, ys, dk.Method(transform))

    rise = jax.vmap(lambda c: likelihood(c, dk.Jacobian()))(jnp.array([-1e-3, 1e-3]))
    # The 1/α terms add 1.6e-3 to this likelihood, and the rotation that is kept magnifies them.
    allowed = 2e-3 if isinstance(transform, dk.Jacobian) else 2e-2
    close(jax.grad(likelihood)(0.0, transform), (rise[1] - rise[0]) / 2e-3, atol=allowed)


def test_the_entries_of_an_ill_conditioned_factor_keep_their_derivatives():
    def factor(rate):
        model = base(
            drift=lambda t, x, args: jnp.array([rate * x[1] / 1000, -x[1]]),
            diffusion=[1e-3, 1],
            initial_mean=[0, 0],
            initial_cov=[1e-6, 1],
        )
        return dk.filter(model, [1.0], [[0.0, 0.3]]).cov_factors

    close(jax.jacfwd(factor)(1.0), (factor(1.0001) - factor(0.9999)) / 2e-4, atol=1e-7)


def stiff_matrices(g, n):
    """A chain of compartments, an oscillator that feeds a chain, and heat in a rod."""
    fast = 10 ** g.uniform(0, 2.7)
    rates = g.permutation([fast, *g.uniform(0.1, 2, n - 1)])
    yield np.diag(-rates) + np.diag(rates[:-1], -1)
    fed = np.eye(n, k=-1) - 0.3 * np.eye(n)
    fed[:2, :2] = [[0, 1], [-fast, -g.uniform(0, 1) * fast**0.5]]
    yield fed
    yield fast / 4 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))


@pytest.mark.parametrize("n", [pytest.param(4, marks=pytest.mark.slow), 10])
def test_the_gradient_at_rest_does_not_depend_on_the_units_of_the_states(n):
    def mean(force, matrix, direction, rest):
        model = base(
            drift=lambda t, x, args: matrix @ (x - rest) + force * direction,
            observation=lambda t, x, args: x[0],
            diffusion=0,
            initial_mean=rest,
            initial_cov=0,
        )
        return dk.filter(model, [1.0, 2.5], [np.nan, np.nan], throw=False).means[-1]

    slopes, g = jax.jit(jax.jacfwd(mean)), np.random.default_rng(n)
    for trial in range(200):
        for a in stiff_matrices(g, n):
            units, b = 10 ** g.uniform(-4, 4, n) * g.choice([-1, 1], n), g.normal(size=n)
            rest = units * g.normal(size=n) * (trial % 2)
            expected = np.linalg.solve(a, (expm(2.5 * a) - np.eye(n)) @ b)
            found = slopes(0.0, a * units[:, None] / units, b * units, rest) / units
            close(found, expected, atol=0.03 * np.abs(expected).max())


@pytest.mark.parametrize("n", [2, 10])
@pytest.mark.parametrize("scheme", [dk.RungeKutta(4), dk.EulerMaruyama(4)])
def test_on_a_fixed_mesh_the_mean_leaves_its_start_at_the_drifts_rate(scheme, n):
    model = base(
        drift=lambda t, x, args: -x, observation=lambda t, x, args: x[:1], initial_mean=np.ones(n)
    )

    def mean(t):
        return dk.filter(model, t[None], [np.nan], dk.Method(scheme=scheme)).means[0, 0]

    np.testing.assert_allclose(jax.grad(mean)(jnp.zeros(())), -1, rtol=1e-12)
