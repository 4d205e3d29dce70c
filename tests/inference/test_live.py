import dataclasses
import gc
import logging
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dfekf_jax as dk

from ..estimators.test_switching import switching
from ..models import TIMES, YS, base, close, spring

slow = pytest.mark.slow


def swing(t, x, args, u):
    return jnp.array([x[1], u - 2 * jnp.sin(x[0]) - 0.3 * x[1] + 0.1 * t])


def both(t, x, args, u):
    return jnp.array([x[0] + u / 10, jnp.arctan2(x[1], -1.0)])


def kick(t, x, args, value):
    return x + value


def sensors(**changes):
    """A Model that reads two components, and one for each of them alone."""
    fields = {"drift": swing, "diffusion": 0.3, "initial_mean": [0.5, 0], "initial_cov": 0.3}
    model = base(observation=both, observation_cov=[0.04, 0.01], angles=[1], **fields | changes)
    return model, [
        dataclasses.replace(
            model,
            observation=lambda *arguments, k=k: both(*arguments)[k],
            observation_cov=model.observation_cov[k],
            angles=[0] * k,
        )
        for k in (0, 1)
    ]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param({"t0": None}, marks=slow),
        pytest.param({"events": dk.Events([0, 0.9, 1.0, 1.1, 2.2], kick, 0.3)}, marks=slow),
    ],
)
def test_readings_shuffled_within_the_history_give_the_filter_and_the_smoother(changes):
    model, each = sensors(**changes)
    for seed in range(12):
        g = np.random.default_rng(seed)
        times, inputs, which = (
            np.sort(g.uniform(0, 3, 12)),
            g.normal(size=12),
            g.integers(2, size=12),
        )
        values = np.where(
            which, (g.normal(0, 0.3, 12) + 2 * np.pi) % (2 * np.pi) - np.pi, g.normal(size=12)
        )
        ys = np.where(which[:, None] == [0, 1], values[:, None], np.nan)
        live = dk.OnlineFilter(model, history=1.5)
        for k in np.argsort(times + g.uniform(0, 1.5, 12)):
            live.add(times[k], values[k], u=inputs[k], model=each[which[k]])
        whole = dk.filter(model, times, ys, inputs=inputs)
        assert (live.state.t, live.state.u) == (times[-1], inputs[-1])
        close(live.state.mean, whole.final.mean, atol=1e-7)
        close(live.state.cov, whole.final.cov, atol=1e-7)
        for t in times[-1] - g.uniform(0, 1.4), times[-2], times[-1] + 0.5:
            if t > times[-1] - 1.5:
                right, found = dk.smooth(model, times, ys, inputs=inputs, at=[t]), live.at(t)
                close(found.mean, right.means[0], atol=2e-4)
                close(found.cov, right.covs[0], atol=2e-4)


def test_a_late_reading_compiles_nothing_and_gives_exactly_the_sorted_answer(caplog):
    ordered, shuffled = (dk.OnlineFilter(spring(), history=9) for _ in range(2))
    infos = [ordered.add(t, y) for t, y in zip(TIMES, YS, strict=True)]
    for k in 1, 5:
        shuffled.add(TIMES[k], YS[k])
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        late = [shuffled.add(TIMES[k], YS[k]) for k in (0, 3, 2, 4)][-1]
    assert not caplog.records
    assert (shuffled.state.cov == ordered.state.cov).all()
    assert (shuffled.state.mean == ordered.state.mean).all()
    assert late.log_likelihood == infos[4].log_likelihood
    close(sum(info.log_likelihood for info in infos), dk.log_likelihood(spring(), TIMES, YS))


def test_a_call_that_raises_leaves_the_filter_as_it_was():
    model = base(observation=lambda t, x, args: jnp.sqrt(x + 3), observation_cov=1e-4)
    live, twin = (dk.OnlineFilter(model, history=1) for _ in range(2))
    for own in live, twin:
        own.add(0.5, 1.7), own.add(2, 1.8)
    for arguments, message in [
        ((0.75, 1.0), "1.25 older than the newest reading, and `history` is 1"),
        ((np.nan, 1.0), "`t` must be one finite"),
        ((np.inf, 1.0), "`t` must be one finite"),
        ((3, np.inf), "`y` must be finite"),
        ((3, [1, 2]), "`observation` must return shape"),
        ((1.5, -9.0), "reading of time 2 failed"),
    ]:
        with pytest.raises((ValueError, dk.FilterError), match=message):
            live.add(*arguments)
    with pytest.raises(ValueError, match="older than the newest"):
        live.at(0.9)
    for own in live, twin:
        own.add(1.5, None), own.add(3, 1.7)
    assert live.state.mean == twin.state.mean
    with pytest.raises(ValueError, match="`history` must be one duration"):
        dk.OnlineFilter(model, history=-1)


def test_its_memory_is_bounded_by_the_history():
    live = dk.OnlineFilter(base(), history=10)

    def held(first):
        for t in range(first, first + 2000):
            live.add(float(t), 0.0)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held(0)
    tracemalloc.start()
    try:
        assert held(2000) > held(4000) - 2000
    finally:
        tracemalloc.stop()


@slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_dates_count_from_the_first_even_if_it_comes_late(backend, float32):
    model = base(drift=lambda t, x, args: jnp.cos(t) - x, t0=None, time_unit="h")
    dates, ys = pd.Timestamp("2026-03-01", tz="UTC") + pd.to_timedelta(TIMES, "h"), YS[:, 0].copy()
    ys[3] = 50
    with dk.backend(backend):
        live = dk.OnlineFilter(model, history=pd.Timedelta("3h"), gate=0.999)
        gated = [bool(live.add(dates[k], ys[k]).gated) for k in (2, 3, 0, 1, 5, 4)]
    assert gated == [False, True, False, False, False, False]
    whole = dk.smooth(model, dates, ys, gate=0.999)
    close(live.at(dates[1]).mean, whole.means[1], atol=1e-4)
    close(dk.predict(model, live.state, dates[-1]).mean, whole.means[-1], atol=1e-4)


@slow
def test_modes_and_a_second_sensor():
    model, other = switching(), spring()
    live = dk.OnlineFilter(model, history=5)
    for k in 1, 0, 3, 2, 5, 4:
        live.add(TIMES[k], YS[k], model=other if k % 2 else None)
    for t, found in (TIMES[-1], live.state), (0.8, live.at(0.8)), (TIMES[1], live.at(TIMES[1])):
        right = dk.smooth(model, TIMES, YS, at=[t])
        close(found.mode_probabilities, right.mode_probabilities[0], atol=1e-5)
        close(found.mean, right.means[0], atol=1e-4)


@slow
@pytest.mark.parametrize("kind", [dk.Ensemble, dk.Particles])
def test_members(kind):
    method = kind(8000, key=jax.random.key(0))
    live = dk.OnlineFilter(spring(), method, history=5)
    infos = [live.add(TIMES[k], YS[k] / 3) for k in (1, 0, 3, 2, 4, 5)]
    whole = dk.filter(spring(), TIMES, YS / 3, method)
    close(live.state.members, whole.final.members, atol=1e-9)
    close(infos[-1].innovation_cov, whole.innovation_covs[-1], atol=1e-9)
    right, found = dk.smooth(spring(), TIMES, YS / 3, at=[0.8]), live.at(0.8)
    close(found.mean, right.means[0], atol=0.04)
    close(found.cov, right.covs[0], atol=0.02)
