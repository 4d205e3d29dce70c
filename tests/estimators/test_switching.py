import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy.linalg import expm

import dfekf_jax as dk

from ..models import FORMS, SPRING, TIMES, YS, base, close, linear, spring
from ..oracle import kalman
from ..oracle.modes import imm

slow = pytest.mark.slow
LOOSE = SPRING | {"A": np.array([[0, 1], [0, -0.1]]), "G": 2 * np.eye(2), "mean": np.zeros(2)}
MODES, RATES = [SPRING, LOOSE], np.array([[-0.4, 0.4], [1.2, -1.2]])
GAPPY = np.where([[0, 0], [1, 0], [0, 0], [1, 1], [0, 1], [0, 0]], np.nan, YS)
EXACT = dk.Method(dk.Jacobian(), dk.Exponential(1))


def switching(rates=RATES, initial=None):
    return dk.Switching([linear(**mode) for mode in MODES], rates, initial)


def check(result, right, atol=1e-6):
    names = "means", "covs", "mode_probabilities", "log_likelihood"
    for name, value in zip(names, right, strict=False):
        close(getattr(result, name), value, atol=atol)


def test_linear_modes_are_filterpys():
    times, filters = np.arange(1, 7) / 2, []
    for mode in MODES:
        filters.append(own := KalmanFilter(2, 2))
        own.x, own.P, own.H, own.R = (mode[name].copy() for name in ("mean", "cov", "H", "R"))
        own.F, own.Q = kalman.discretise(mode["A"], mode["G"], 0.5)
    theirs, found = IMMEstimator(filters, [0.3, 0.7], expm(RATES / 2)), []
    for y in YS:
        theirs.predict()
        theirs.update(y)
        found.append((theirs.x.copy(), theirs.P.copy(), theirs.mu.copy()))
    check(dk.filter(switching(initial=[0.3, 0.7]), times, YS, EXACT), zip(*found, strict=True))


@slow
@pytest.mark.parametrize("form", ["one_qr", "svd", "plain"])
def test_a_batch_with_gaps_from_the_stationary_probabilities(form):
    result = dk.filter_batch(switching(), TIMES, [GAPPY, 3 * YS], dk.Method(form=FORMS[form]))
    for run, ys in enumerate([GAPPY, 3 * YS]):
        own = jax.tree.map(lambda a, run=run: a[run], result)
        check(own, imm(TIMES, ys, MODES, RATES, [0.75, 0.25]), atol=2e-3)


def regimes(p):
    rates = jnp.array([[-p["up"], p["up"]], [p["down"], -p["down"]]])
    fixed = {"observation": lambda t, x, level: level + 0 * x, "diffusion": 0, "initial_cov": 0}
    models = [base(args=p["level"][k], observation_cov=p["var"][k], **fixed) for k in (0, 1)]
    return dk.Switching(models, rates)


@slow
def test_without_a_hidden_state_it_is_markov_switching():
    true = {"up": 0.1, "down": 0.3, "level": np.array([0.0, 2]), "var": np.array([1, 0.3])}
    times = np.arange(1.0, 401)
    ys = np.asarray(dk.simulate(jax.random.key(0), regimes(true), times)[1][:, 0])
    model, P = sm.tsa.MarkovRegression(ys, 2, switching_variance=True), expm(regimes(true).rates)
    theirs = model.smooth(start := np.r_[P[:, 0], true["level"], true["var"]])
    ours = dk.smooth(regimes(true), times, ys)
    close(ours.log_likelihood, theirs.llf)
    close(ours.mode_probabilities, theirs.smoothed_marginal_probabilities, atol=1e-8)
    close(ours.reading_means[:, 0], 2 * theirs.smoothed_marginal_probabilities[:, 1], atol=1e-8)
    fitted, best = (
        dk.fit(regimes, true, times, ys, positive=("up", "down", "var")),
        model.fit(start),
    )
    close(fitted.log_likelihood, best.llf, atol=1e-4)
    close(fitted.stderr["level"], best.bse[2:4], rtol=0.01)
    assert all(abs(fitted.params[k] - true[k]) < 3 * fitted.stderr[k] for k in ("up", "down"))
    ax = dk.plot.modes(times, ours, names=["$calm^", "_busy"])
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$calm^", "_busy"]
    plt.close("all")


def kick(t, x, args, value):
    return x / 2 + value


@slow
def test_modes_that_never_switch_are_their_own_smoothers_weighted():
    """Each has events of its own, and the estimates are for times between the readings."""
    models = [
        spring(events=dk.Events([0, 0.7], kick, [1.0, -1.0])),
        linear(**LOOSE, events=dk.Events([1.1], kick, 2.0, after_readings=True), bounds=(-40, 40)),
    ]
    at, both = [0.1, 0.8, 1.1, 3], dk.Switching(models, np.zeros((2, 2)), [0.1, 0.9])
    each = [dk.smooth(model, TIMES, GAPPY, at=at) for model in models]
    weights = np.exp([own.log_likelihood for own in each]) * [0.1, 0.9]
    total, weights = np.log(weights.sum()), weights / weights.sum()
    mean = sum(w * own.means for w, own in zip(weights, each, strict=True))
    cov = sum(
        w * (own.covs + np.einsum("ki,kj->kij", own.means - mean, own.means - mean))
        for w, own in zip(weights, each, strict=True)
    )
    check(dk.smooth(both, TIMES, GAPPY, at=at), (mean, cov, np.tile(weights, (4, 1)), total), 2e-3)
    state = dk.init(both)
    for t, y in zip(TIMES, GAPPY, strict=True):
        state = dk.update(both, dk.predict(both, state, t), y)[0]
    close(state.mode_probabilities, weights, atol=1e-3)


@slow
def test_a_mode_holds_across_events_inputs_and_times_that_are_asked_for():
    plain = dk.smooth(switching(), TIMES, GAPPY, EXACT)
    at = np.sort(np.r_[TIMES, 0.2, 0.8, 0.9])
    stopping = switching().with_each(events=dk.Events([0.6, 1.5]))
    more, kept = dk.smooth(stopping, TIMES, GAPPY, EXACT, at=at), np.isin(at, TIMES)
    close(more.log_likelihood, plain.log_likelihood, atol=1e-6)
    close(more.mode_probabilities[kept], plain.mode_probabilities, atol=1e-6)
    close(more.mode_probabilities[3:6], np.tile(plain.mode_probabilities[2], (3, 1)), atol=1e-6)
    close(more.means[kept], plain.means, atol=1e-5)
    same = dk.smooth(dk.Switching([spring()] * 2, RATES), TIMES, GAPPY, EXACT)
    check(same, kalman.smoothed(TIMES, GAPPY, **SPRING)[:2])


@slow
def test_saving_resuming_and_forecasting(tmp_path):
    model, right = (
        switching(),
        imm([*TIMES, 3, 30], [*GAPPY, *YS[:2] * np.nan], MODES, RATES, [0.75, 0.25]),
    )
    dk.filter(model, TIMES[:3], GAPPY[:3], EXACT).final.save(tmp_path / "state.npz")
    state = dk.State.load(tmp_path / "state.npz")
    close(state.mode_probabilities, right[2][2], atol=1e-6)
    close(state.cov, right[1][2], atol=1e-6)
    rest = dk.filter(model, TIMES[3:], GAPPY[3:], EXACT, state=state)
    check(rest, (part[3:6] for part in right[:3]))
    check(dk.forecast(model, rest.final, [3, 30], EXACT), (part[6:] for part in right[:3]), 1e-3)
    with pytest.raises(ValueError, match="belief of a Switching"):
        dk.predict(spring(), state, 9.0)


@slow
def test_under_jit_vmap_and_grad():
    def ours(scale):
        return dk.log_likelihood(switching(scale * RATES), TIMES, GAPPY, EXACT)

    def right(scale):
        return imm(TIMES, GAPPY, MODES, scale * RATES, [0.75, 0.25])[3]

    slopes = jax.jit(jax.vmap(jax.grad(ours)))(jnp.array([0.5, 20]))
    close(slopes, [(right(s + 1e-5) - right(s - 1e-5)) / 2e-5 for s in (0.5, 20)], atol=1e-6)
    status = jax.jit(lambda r: dk.filter(switching(r), TIMES, YS, EXACT, throw=False).status)(
        -RATES
    )
    assert status == dk.Status.INVALID_RATES


@slow
def test_a_mode_that_is_all_but_ruled_out_comes_back():
    levels = {"up": 0.0, "down": 0.0, "level": np.array([0.0, 10]), "var": np.ones(2)}
    result = dk.filter(regimes(levels), np.arange(1, 82), np.repeat([0, 10], [40, 41]))
    close(result.mode_probabilities[np.array([39, 79, 80]), 1], [0, 0.5, 1], atol=1e-9)


@slow
def test_a_reading_is_gated_or_impossible_only_if_it_is_so_in_every_mode():
    levels = {"up": 0.1, "down": 0.1, "level": np.array([0.0, 10]), "var": np.ones(2)}
    result = dk.filter(regimes(levels), [1, 2, 3, 4], [0, 10, 40, 10], gate=0.999)
    assert result.gated.tolist() == [False, False, True, False]
    assert result.mode_probabilities[1, 1] > 0.999

    counts = {
        "observation_cov": None,
        "observation_dist": lambda t, z, rate: dk.Poisson(rate + 0 * z),
    }
    model = dk.Switching([base(args=rate, **counts) for rate in (0.0, 2.0)], RATES, [0.5, 0.5])
    result = dk.filter(model, [0, 1], [3, 0])
    close(result.mode_probabilities[0], [0, 1])
    close(result.innovations[0], 2, atol=1e-6)
    assert np.isfinite(result.log_likelihood)


@slow
def test_a_study_is_consistent_and_resumes(tmp_path):
    times, path = np.arange(1, 31) / 2, tmp_path / "study.npz"
    study = dk.monte_carlo(jax.random.key(0), switching(), times, runs=400, path=path)
    close([study.nees["default"].mean(), study.nis["default"].mean()], 2, rtol=0.07)
    again = dk.monte_carlo(jax.random.key(0), switching(), times, runs=400, path=path)
    assert again.seconds == study.seconds
    other = dataclasses.replace(linear(**LOOSE), drift=lambda t, x, args: -x)
    with pytest.raises(ValueError, match="the functions of model"):
        dk.monte_carlo(
            jax.random.key(0), dk.Switching([spring(), other], RATES), times, runs=400, path=path
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: switching(expm(RATES)), "no generator: row 0 adds up to 1"),
        (lambda: switching(-RATES), r"no generator: rates\[0, 1\] is -0.4"),
        (lambda: switching(np.zeros((3, 3))), r"`rates` must have shape \(2, 2\)"),
        (lambda: switching(initial=[0.5, 0.6]), "`initial` must be 2 probabilities"),
        (lambda: dk.Switching([spring(), base()], RATES), r"models\[1\] has 1 states"),
        (lambda: dk.Switching([spring(), spring(t0=1)], RATES), "must share `t0`"),
        (
            lambda: dk.filter(dk.Switching([spring(), spring(H=[[1, 0]], R=1)], RATES), TIMES, YS),
            r"`observation`s have sizes \[2, 1\]",
        ),
        (
            lambda: dk.filter(switching(), TIMES, YS, dk.Particles(9, key=jax.random.key(0))),
            "Particles cannot follow a Switching",
        ),
        (
            lambda: dk.smooth(switching(), TIMES, YS, passes=2),
            "`passes` cannot go with a Switching",
        ),
        (
            lambda: dk.sample_posterior(jax.random.key(0), switching(), TIMES, YS, samples=2),
            "`sample_posterior` cannot take a Switching",
        ),
        (lambda: dk.filter_batch([switching()] * 2, TIMES, [YS, YS]), "it is a Switching"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
