import functools
import pickle
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats

import dfekf_jax as dk

from ..models import ROOT, base, close

slow = pytest.mark.slow
ONE_STEP = dk.Method(scheme=dk.RungeKutta(1, quadrature="end"))

# Wang (2007), Derivation of various NONMEM estimation methods.
WANG = np.array(
    [
        [10.6800, 10.4020, 9.8814, 9.3408, 10.0820, 9.8938, 9.8908, 10.2340, 9.9882, 9.6736],
        [3.6837, 6.4540, 5.8565, 5.6209, 6.7583, 6.5049, 6.9557, 6.4488, 6.7112, 6.6402],
    ]
).T


def decay(p, effects, power):
    return base(
        drift=lambda t, x, args: -p["rate"] * jnp.exp(effects["rate"]) * x,
        diffusion=0,
        observation_cov=lambda t, x, args: 0.1 * x**power,
        initial_mean=10,
        initial_cov=0,
    )


@pytest.mark.parametrize(
    ("approximation", "objectives"),
    [("focei", (39.4576, -2.0588)), pytest.param("laplace", (39.2268, -1.9361), marks=slow)],
)
def test_wangs_objectives(approximation, objectives):
    for power, objective in zip((2.0, 0.0), objectives, strict=True):
        options = {"subjects": [power] * 10, "approximation": approximation, "steps": 0}
        found = dk.fit_mixed(decay, {"rate": 0.5}, [0, 1], WANG, effects={"rate": 0.2}, **options)
        close(-2 * found.log_likelihood - 20 * np.log(2 * np.pi), objective, atol=1e-3)
        assert (found.steps, found.converged, found.stderr) == (0, False, None)


@slow
def test_theophylline_as_the_docs_fit_it(recordings, monkeypatch):
    page = (ROOT / "docs" / "populations.md").read_text(encoding="utf-8")
    example, names = re.search(r"^```py\n(.*?)^```", page, re.S | re.M)[1], {}
    assert len(example.splitlines()) <= 30
    monkeypatch.chdir(recordings)
    exec(example, names)
    plt.close("all")
    fitted, order = names["fitted"], ("ka", "cl", "v")
    assert fitted.converged
    close(fitted.log_likelihood, -179.702, atol=0.01)
    close([fitted.params[k] for k in (*order, "noise")], [0.466, 1.012, 3.460, 0.695], atol=3e-3)
    close([fitted.effects_sd[k] for k in order], [0.634, 0.263, 0.138], atol=2e-3)
    close([fitted.stderr[k] for k in order], [0.192, 0.0835, 0.0466], rtol=0.02)


def straight(t, x, p):
    return p["level"] + p["slope"] * t


def line(p, effects, subject):
    own = {name: p[name] + effects.get(name, 0) for name in ("level", "slope")}
    return base(observation=straight, observation_cov=p["noise"] ** 2, diffusion=0, args=own)


START, TIMES = {"level": 0.0, "slope": 1.0, "noise": 1.0}, np.arange(6.0)
BOTH = {"slope": 1.0, "level": 1.0}


def fit_lines(cov, effects=BOTH, **options):
    g = np.random.default_rng(0)
    slopes, levels = g.multivariate_normal([0.5, 2], cov, 30).T
    ys = levels[:, None] + slopes[:, None] * TIMES + 0.4 * g.normal(size=(30, 6))
    ys[g.random(ys.shape) < 0.15] = np.nan
    return ys, dk.fit_mixed(
        line, START, TIMES, ys, ONE_STEP, effects=effects, positive="noise", **options
    )


@slow
@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_a_linear_mixed_model_is_that_of_statsmodels():
    ys, ours = fit_lines([[0.09, 0.12], [0.12, 1]], correlated=True)
    series, when = np.nonzero(np.isfinite(ys))
    design = np.c_[TIMES[when], np.ones(len(when))]
    theirs = sm.MixedLM(ys[series, when], design, series, design).fit(reml=False, gtol=1e-9)
    assert ours.converged
    close(ours.log_likelihood, theirs.llf, atol=1e-5)
    close([ours.params[k] for k in BOTH], theirs.fe_params, atol=1e-4)
    close([ours.stderr[k] for k in BOTH], theirs.bse_fe, rtol=5e-3)
    close(ours.effects_cov, theirs.cov_re, rtol=2e-3)
    close(np.array([*ours.effects.values()]).T, [*theirs.random_effects.values()], atol=1e-3)
    spreads = [np.diag(cov) ** 0.5 for cov in theirs.random_effects_cov.values()]
    close(np.array([*ours.effects_stderr.values()]).T, spreads, rtol=2e-3)
    close(ours.aic, theirs.aic, atol=1e-3)

    assert ours.names[3:] == ("sd(slope)", "sd(level)", "corr(slope, level)")
    low, high = ours.profile("sd(level)").interval
    assert low < ours.effects_sd["level"] < high
    assert high - ours.effects_sd["level"] > ours.effects_sd["level"] - low
    close(
        ours.interval(lambda p: p["slope"]),
        ours.to_frame().loc["slope", ["low", "high"]],
        atol=1e-6,
    )
    assert str(pickle.loads(pickle.dumps(ours))) == str(ours)
    assert "correlations" in str(ours)

    axes = dk.plot.individuals(ours, [3, 0], names=[f"$_{i}^" for i in range(30)])
    own, typical = axes[0].lines[:2]
    close(own.get_ydata()[0], ours.params["level"] + ours.effects["level"][3], atol=1e-6)
    close(typical.get_ydata()[0], ours.params["level"], atol=1e-6)
    for ax in axes[0], dk.plot.effects(ours)[1]:
        ax.figure.canvas.draw()
    assert (axes[0].get_title(), ax.get_xlabel()) == ("$_3^", "level")
    plt.close("all")


@slow
def test_a_variance_at_zero_and_a_correlation_at_one_are_named():
    noise = np.random.default_rng(1).normal(size=(30, 6))
    noise -= np.polynomial.polynomial.polyval(TIMES, np.polyfit(TIMES, noise.T, 1)[::-1])
    levels = np.linspace(-2, 2, 30)[:, None]
    fit = functools.partial(dk.fit_mixed, line, START, TIMES, method=ONE_STEP, positive="noise")
    with pytest.warns(RuntimeWarning, match=r"Not identified by the data: sd\(slope\)"):
        assert fit(levels + noise, effects=BOTH).effects_sd["slope"] < 0.01
    with pytest.warns(RuntimeWarning, match=r"corr\(slope, level\) has run to one"):
        found = fit(levels * (1 + TIMES) + noise, effects=BOTH, correlated=True)
    assert found.on_bound == ("corr(slope, level)",)


def add(t, x, args, amount):
    return x.at[0].add(amount)


def relax(t, x, p, u):
    return jnp.array([p["rate"] * (p["level"] + u - x[0])])


@slow
@pytest.mark.parametrize("hidden", [False, True])
def test_a_random_level_with_process_noise_is_the_filter_of_the_augmented_state(hidden):
    """With dates, inputs, gaps, series of their own lengths and doses of their own count."""
    g, traces = np.random.default_rng(0), []
    hours = [np.cumsum(g.uniform(0.3, 2, k)) for k in (5, 8, 6, 3, 7)]
    start = pd.Timestamp("2026-01-01")
    times = [start + pd.to_timedelta(h, "h") for h in hours]
    ys = [np.where(g.random(len(h)) < 0.2, np.nan, g.normal(2, 1, len(h))) for h in hours]
    inputs = [g.normal(size=len(h)) for h in hours]
    subjects = [
        {"at": list(g.uniform(0, 4, k)), "weight": g.uniform(1, 2)} for k in (2, 0, 3, 2, 1)
    ]
    p, shared = {"rate": 0.7, "level": 1.5}, {"t0": start, "time_unit": "h"}

    def doses(subject):
        return dk.Events(subject["at"], add, 1 / subject["weight"])

    def build(p, effects, subject):
        traces.append(isinstance(effects["level"], jax.core.Tracer))
        own = p | {"level": p["level"] + effects["level"]}
        drift = functools.partial(lambda own, t, x, args, u: relax(t, x, own, u), own)
        functions = {"drift": drift if hidden else relax, "observation": lambda t, x, args, u: x}
        return base(**functions, args=own, events=doses(subject), **shared)

    found = dk.fit_mixed(
        build, p, times, ys, effects={"level": 0.6}, subjects=subjects, inputs=inputs, steps=0
    )
    augmented = [
        base(
            drift=lambda t, x, p, u: jnp.append(relax(t, x, p, u + x[1]), 0),
            diffusion=[1, 0],
            observation=lambda t, x, args, u: x[0],
            initial_mean=[0, 0],
            initial_cov=[1, 0.36],
            args=p,
            events=doses(subject),
            **shared,
        )
        for subject in subjects
    ]
    exact = dk.filter_batch(augmented, times, ys, inputs=inputs)
    close(found.log_likelihood, exact.log_likelihood.sum(), atol=2e-3)
    close(found.effects["level"], exact.means[:, -1, 1], atol=1e-3)
    close(found.effects_stderr["level"] ** 2, exact.variances[:, -1, 1], atol=1e-3)
    if not hidden:
        assert sum(traces) == 4
        assert len(dk.plot.individuals(found, [0, 3])[1].lines) == 3
        plt.close("all")


@slow
def test_counts_by_laplaces_method_are_near_the_integral():
    def build(p, effects, subject):
        return base(
            observation_cov=None,
            observation_dist=lambda t, z, args: dk.Poisson(jnp.exp(z)),
            initial_mean=p + effects["log"],
            initial_cov=0,
            diffusion=0,
        )

    g = np.random.default_rng(0)
    ys = g.poisson(np.exp(g.normal(3, 0.5, (6, 1))), (6, 4))
    fit = functools.partial(dk.fit_mixed, build, 3.0, np.arange(4.0), ys, ONE_STEP, steps=0)

    def integral(y):
        def density(e):
            return stats.poisson.pmf(y, np.exp(3 + e)).prod() * stats.norm.pdf(e, 0, 0.5)

        return integrate.trapezoid([*map(density, np.linspace(-3, 3, 601))], dx=0.01)

    found = fit(effects={"log": 0.5}, approximation="laplace")
    close(found.log_likelihood, np.log([*map(integral, ys)]).sum(), atol=0.02)
    with pytest.raises(ValueError, match='pass approximation="laplace"'):
        fit(effects={"log": 0.5})


@slow
def test_the_gradient_passes_through_the_modes():
    """With an effect on the time of a dose, one on the noise, and a bound."""

    def build(p, effects, subject):
        return base(
            drift=lambda t, x, args: -p["rate"] * x**2,
            diffusion=0.1,
            observation_cov=0.02 * jnp.exp(effects["noise"]),
            initial_mean=1,
            initial_cov=0.01,
            bounds=(0, None),
            events=dk.Events([0.5 * jnp.exp(effects["lag"])], add, p["dose"]),
        )

    ys = np.array([1.1, 0.7, 0.5, 0.4]) + np.random.default_rng(0).normal(0, 0.1, (5, 4))
    method, spread = dk.Method(scheme=dk.RungeKutta(8)), {"lag": 0.2, "noise": 0.5}
    options = {"effects": spread, "correlated": True, "steps": 0, "stderr": True}
    found = dk.fit_mixed(build, {"rate": 0.8, "dose": 1}, [1, 2, 3, 4], ys, method, **options)
    objective, z = found._live.objective, found._live.top.z + 0.1
    rises = [objective(z + h).loss - objective(z - h).loss for h in 1e-4 * np.eye(5)]
    close(objective(z).gradient, np.array(rises) / 2e-4, atol=1e-4)


@slow
def test_a_series_without_a_mode_or_a_filter_is_named():
    def build(p, effects, subject):
        level = subject - jnp.abs(effects["a"] - 0.1)
        return base(initial_mean=level, initial_cov=0, diffusion=0, observation_cov=0.01)

    fit = functools.partial(dk.fit_mixed, build, {}, [1], np.zeros((3, 1, 1)), ONE_STEP, steps=0)
    with pytest.warns(RuntimeWarning, match="No mode of the effects was found for series 1,"):
        assert fit(effects={"a": 1}, subjects=[0.5, -1, 0.7]).modes_not_found == (1,)
    with pytest.raises(dk.FilterError, match="failed for series 2:"):
        fit(effects={"a": 1}, subjects=[0.5, 1, np.inf])
    with pytest.raises(ValueError, match="`effects` has 'b', but the likelihood does not depend"):
        fit(effects={"a": 1, "b": 1}, subjects=[0.5, 1, 0.7])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"effects": {"rate": 0}}, r"`effects\['rate'\]` must be one positive"),
        ({"effects": ["rate"]}, "`effects` must map"),
        ({"subjects": [2.0] * 9}, "`subjects` has 9 entries, but `ys` has 10"),
        ({"subjects": [{"w": np.nan}] * 10}, r"`subjects\[0\]\['w'\]` has a gap"),
        ({"subjects": [{"sex": "f"}] * 10}, r"subjects\[0\]\['sex'\]` must hold real numbers"),
        ({"approximation": "fo"}, "`approximation` must be one of"),
        ({"gate": 0.9}, "`gate` cannot be used"),
        ({"build": lambda *_: None}, "`build` must return one series' Model"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    given = {"build": decay, "params": {"rate": 0.5}, "times": [0, 1], "ys": WANG}
    with pytest.raises((ValueError, TypeError), match=message):
        dk.fit_mixed(**given | {"effects": {"rate": 0.2}, "subjects": [2.0] * 10} | changes)
