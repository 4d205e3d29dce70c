import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import FORMS, TIMES, YS, bent_model, close, spring

pytestmark = pytest.mark.usefixtures("tiny_data")


@pytest.mark.parametrize("form", FORMS)
def test_a_wild_reading_fails_its_own_run_alone(form):
    method, ys = (
        dk.Method(scheme=dk.EulerMaruyama(4), form=FORMS[form]),
        np.array([YS + i / 9 for i in range(7)]),
    )
    clean = dk.filter_batch(bent_model(), TIMES, ys, method)
    ys[2, 3, 0], ys[5, 1, 1] = 1e200, -np.inf
    result = dk.filter_batch(bent_model(), TIMES, ys, method)
    assert result.failed_at.tolist() == [-1, -1, 3, -1, -1, 1, -1]
    assert result.status[2] == dk.Status.NOT_FINITE
    assert result.status[5] == dk.Status.INFINITE_READING
    assert result.log_likelihood[2] == -np.inf
    assert np.isnan(result.means[2, 3:]).all()
    assert np.isnan(result.covs[2, 3:]).all()
    close(result.means[2, :3], clean.means[2, :3])
    close(result.means[result.ok], clean.means[result.ok])


def test_a_breakdown_raises_with_its_remedy():
    known = spring(cov=np.zeros((2, 2)))
    for root in "cholesky", "svd":
        with pytest.raises(dk.FilterError, match=r"reading 0.*NOT_POSITIVE_DEFINITE.*Cholesky\(\)"):
            dk.filter(known, TIMES, YS, dk.Method(form=dk.Conventional(root)))
    textbook = dk.filter(known, TIMES, YS, dk.Method(dk.Jacobian(), form=dk.Conventional()))
    close(textbook.covs, dk.filter(known, TIMES, YS).covs)


@pytest.mark.parametrize("form", [dk.Cholesky(), dk.Conventional()])
def test_two_exact_sensors_of_one_quantity(form):
    model = spring(H=[[1, 0.7], [3, 2.1]], R=np.zeros((2, 2)))
    result = dk.filter(model, TIMES, YS, dk.Method(form=form), throw=False)
    assert (result.status, result.failed_at) == (dk.Status.SINGULAR_INNOVATION, 0)


def test_bad_traced_input_becomes_a_status():
    @jax.jit
    def status(r=np.eye(2), p=1.0, q=1.0, u=np.zeros(6), gate=1.0, alpha=30.0):  # noqa: B008
        model = dk.Model(
            drift=lambda t, x, args, u: -x,
            diffusion=1,
            diffusion_cov=q,
            observation=lambda t, x, args, u: x,
            observation_cov=r,
            initial_mean=[0, 0],
            initial_cov=p,
        )
        return dk.filter(
            model, TIMES, YS, dk.Method(dk.DerivativeFree(alpha)), inputs=u, gate=gate, throw=False
        ).status

    good = {"r": np.eye(2), "p": 1.0, "q": 1.0, "u": np.zeros(6), "gate": 1.0, "alpha": 30.0}
    for change, code in [
        ({}, "OK"),
        ({"r": np.array([[1.0, 2], [2, 1]])}, "INVALID_COVARIANCE"),
        ({"r": np.array([[1.0, 0.5], [0, 1]])}, "INVALID_COVARIANCE"),
        ({"p": -1.0}, "INVALID_COVARIANCE"),
        ({"q": -1.0}, "INVALID_COVARIANCE"),
        ({"u": np.r_[np.zeros(5), np.nan]}, "INVALID_INPUT"),
        ({"gate": 9.0}, "INVALID_GATE"),
        ({"alpha": -1.0}, "NOT_FINITE"),
    ]:
        assert dk.Status(int(status(**good | change))).name == code


def test_throw_under_jit_and_online():
    ys = YS.copy()
    ys[4, 0] = np.inf
    with pytest.raises(Exception, match="reading in ys is infinite"):
        jax.block_until_ready(jax.jit(lambda ys: dk.filter(spring(), TIMES, ys).means)(ys))
    state, info = dk.update(spring(), dk.init(spring()), [1e200, 0])
    assert info.log_likelihood == -np.inf
    assert dk.predict(spring(), state, 1.0).status == dk.Status.NOT_FINITE


def changed(**changes):
    return dataclasses.replace(spring(), **changes)


def run(model=None, times=TIMES, ys=YS, method=dk.Method(), **options):  # noqa: B008
    return dk.filter(model or spring(), times, ys, method, **options)


DAYS = np.datetime64("2020-01-01") + np.arange(6).astype("timedelta64[D]")
ERRORS = {
    r"`initial_cov` must be symmetric": lambda: spring(cov=[[1e-30, 1e-31], [0, 1e-30]]),
    r"`observation_cov` must be positive semidefinite.*eigenvalue": lambda: spring(
        R=[[1, 2], [2, 1]]
    ),
    r"`diffusion_cov`.*negative": lambda: spring(diffusion_cov=[1, -1]),
    r"`initial_cov`.*\(2, 2\).*\(3, 3\)": lambda: spring(cov=np.eye(3)),
    r"`diffusion`.*\(2, q\).*\(3, 1\)": lambda: spring(G=np.ones((3, 1))),
    r"`diffusion_cov`.*2 columns": lambda: spring(diffusion_cov=np.eye(3)),
    r"initial_mean\[1\] is NaN": lambda: spring(mean=[0, np.nan]),
    r"`time_unit` must be one of": lambda: spring(time_unit="month"),
    r"`observation_cov`.*2 components.*\(3,\)": lambda: run(spring(R=np.ones(3))),
    r"`angles`.*only 2": lambda: run(spring(angles=[2])),
    r"increasing order.*times\[2\]": lambda: run(times=[0, 2, 1, 3, 4, 5]),
    r"times\[5\] is NaN": lambda: run(times=[0, 1, 2, 3, 4, np.nan]),
    r"`times` has 0.3, which is before the start": lambda: run(spring(t0=1)),
    r"`t` has -1.0, which is before": lambda: dk.predict(spring(), dk.init(spring()), -1),
    r"`times` has 5 entries, but `ys` has 6": lambda: run(times=TIMES[1:]),
    r"`times` holds text": lambda: run(times=DAYS.astype(str)),
    r"needs `time_unit`": lambda: run(spring(t0=None), DAYS),
    r"dates, but the start.*plain number": lambda: run(spring(time_unit="D"), DAYS),
    r"ys\[0, 0\] is infinite": lambda: run(ys=np.full((6, 2), np.inf)),
    r"`ys` must hold real numbers": lambda: run(ys=YS * 1j),
    r"inputs\[1\] is NaN": lambda: run(inputs=[0, np.nan, 0, 0, 0, 0]),
    r"`inputs` must have shape \(6, …\)": lambda: run(inputs=[0, 1]),
    r"must take \(t, x, args, u\), because there are `inputs`": lambda: run(inputs=np.zeros(6)),
    r"`drift` must take \(t, x, args\).*takes \(x\)": lambda: run(changed(drift=lambda x: x)),
    r"`drift` must return shape \(2,\).*\(1,\)": lambda: run(changed(drift=lambda t, x, a: x[:1])),
    r"`observation` must return shape \(2,\).*\(4,\)": lambda: run(
        changed(observation=lambda t, x, a: jnp.tile(x, 2))
    ),
    r"black_box": lambda: run(changed(drift=lambda t, x, a: x if x[0] > 0 else -x)),
    r"`drift` reads entry 2 of a vector of length 2": lambda: run(
        changed(drift=lambda t, x, a: jnp.array([x[1], x[2]]))
    ),
    r"`observation` reads entry -3": lambda: run(changed(observation=lambda t, x, a: x * x[-3])),
    r"forget `inputs=`": lambda: run(changed(drift=lambda t, x, a, u: x)),
    r"`inputs` must hold real numbers.*the dict": lambda: run(inputs={"dose": np.zeros(6)}),
    r"no keyword `batch`.*inputs": lambda: dk.smooth(spring(), TIMES, YS, batch=True),
    r"`state` must be a State": lambda: dk.forecast(spring(), None, TIMES),
    r"such as Method\(scheme=RungeKutta": lambda: run(method=dk.RungeKutta(4)),
    r"`gate` must be a probability": lambda: run(gate=9.2),
    r"`interpolation` must be one of": lambda: run(interpolation="cubic"),
    r"2.4e\+12 substeps.*1e8": lambda: run(method=dk.Method(scheme=dk.RungeKutta(max_step=1e-12))),
    r"needs `max_substeps`": lambda: jax.jit(
        lambda t: run(times=t, method=dk.Method(scheme=dk.RungeKutta(max_step=1)))
    )(TIMES),
    r"either `substeps` or `max_step`": lambda: dk.ItoTaylor(4, max_step=1),
    r"`substeps` must be a whole number": lambda: dk.RungeKutta(0),
    r"`alpha` must be one positive": lambda: dk.DerivativeFree(-1),
    r"`form` must be a Form": lambda: dk.Method(form=dk.Cholesky),
    r"times\[0, 1\] is NaN, but `ys` has a reading": lambda: dk.filter_batch(
        spring(), [[1, np.nan]], YS[None, :2]
    ),
    r"`key` must be one JAX random key": lambda: dk.simulate(0, spring(), TIMES),
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_concrete_input_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        ERRORS[message]()
