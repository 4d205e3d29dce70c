"""A call whose Model and Method have been checked before keeps every check, and is never stale."""

import copy
import dataclasses
import datetime
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dfekf_jax as dk

from ..models import base, close

pytestmark = pytest.mark.usefixtures("tiny_data")
METHOD = dk.Method(scheme=dk.EulerMaruyama(1))


def pushed(t, x, args):
    return args["push"] + 0 * x


def warmed(model, times=(1.0, 2.0, 3.0)):
    state = dk.init(model, METHOD)
    for t in times:
        state = dk.update(model, dk.predict(model, state, t, METHOD), 0.5, METHOD)[0]
    return state


def test_bad_times_and_readings_are_still_refused():
    state = warmed(model := base())
    for t, message in (2.5, "before the start"), (np.nan, "NaN"), (np.inf, "infinite"):
        with pytest.raises(ValueError, match=message):
            dk.predict(model, state, t, METHOD)
    with pytest.raises(ValueError, match="`y` must be finite"):
        dk.update(model, state, np.inf, METHOD)
    with pytest.raises(ValueError, match="`observation` must return shape"):
        dk.update(model, state, [1.0, 2.0], METHOD)
    with pytest.raises(ValueError, match="`gate` must be a probability"):
        dk.update(model, state, 0.5, METHOD, gate=2.0)


def test_changes_in_place_are_seen():
    gain = [1.0]
    model = base(drift=pushed, args={"push": 0.0}, observation=lambda t, x, args: gain[0] * x)
    state = warmed(model)
    model.args["push"], gain[0] = 2.0, 3.0
    close(dk.predict(model, state, 4.0, METHOD).mean, state.mean + 2)
    close(dk.update(model, state, 0.5, METHOD)[1].innovation, 0.5 - 3 * state.mean)


def test_dates_take_the_same_steps():
    days = [datetime.date(2026, 1, day) for day in (1, 2, 4, 9)]
    state = warmed(base(t0=None, time_unit="D"), days)
    assert state.t == 8
    close(state.cov, dk.filter(base(), [0, 1, 3, 8], [0.5] * 4, METHOD).covs[-1])


def test_a_coarse_clock_still_warns(float32):
    blind, timed = base(), base(drift=lambda t, x, args: t + 0 * x)
    for model in blind, timed:
        state = warmed(model, (1e5, 2e5, 3e5))
        if model is blind:
            close(dk.predict(model, state, 3e5 + 0.01, METHOD).cov, state.cov + 0.01, rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="float32 rounds `t`"):
        dk.predict(timed, state, 3e5 + 0.01, METHOD)


def test_a_transformation_between_plain_steps():
    state = warmed(model := base())
    slope = jax.grad(lambda y: dk.update(model, state, y, METHOD)[0].mean[0])(0.5)
    close(slope, state.cov / (state.cov + 1))
    assert dk.update(model, state, 0.5, METHOD)[0].ok


class Weights(eqx.Module):
    layers: list

    def __call__(self, t, x, args):
        return sum(layer.sum() for layer in self.layers) + args["push"].sum() + 0 * x


@pytest.mark.parametrize(
    "travelled",
    [
        lambda model, start: dk.predict(model, start, 1.0, METHOD).mean,
        lambda model, start: dk.filter(model, [1.0], [np.nan], METHOD).means[0],
    ],
    ids=["predict", "filter"],
)
def test_arrays_and_containers_may_change_anywhere_in_the_model(travelled):
    model = base(drift=Weights([np.ones(2)]), args={"push": np.zeros(1)})
    start, layers = dk.init(model, METHOD), model.drift.layers
    changes = [
        (lambda: None, 2),
        (lambda: model.args["push"].fill(1), 3),
        (lambda: layers[0].fill(2), 5),
        (lambda: layers.append(jnp.ones(1)), 6),
        (lambda: layers.reverse(), 6),
        (lambda: model.args.update(push=np.full(3, 2.0)), 11),
    ]
    for change, speed in changes:
        change()
        for _ in range(2):
            close(travelled(model, start), speed)


def test_models_that_share_a_program_keep_their_own_numbers():
    models = [base(drift=pushed, args={"push": push}) for push in (1.0, -2.0, 4.0)]

    def track(model):
        state = dk.init(model, METHOD)
        for t in range(1, 200):
            state = dk.predict(model, state, float(t), METHOD)
        return state.mean[0]

    def with_x64(model):
        with jax.enable_x64(True):
            return track(model)

    with ThreadPoolExecutor(6) as pool:
        close(list(pool.map(with_x64, 2 * models)), 2 * [199, -398, 796])


def test_a_dropped_model_is_not_kept():
    model = base(drift=pushed, args={"push": jnp.ones(1)})
    dk.filter(model, [1.0], [0.5], METHOD)
    warmed(model)
    alive = weakref.ref(model.args["push"])
    del model
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize(
    "seen",
    [
        lambda result: result,
        copy.copy,
        copy.deepcopy,
        dataclasses.replace,
        lambda result: pickle.loads(pickle.dumps(result)),
        lambda result: eqx.tree_at(lambda r: jax.tree.leaves(r)[0], result, jnp.zeros(())),
    ],
)
def test_what_a_step_returns_holds_jax_arrays(seen):
    state = warmed(model := base())
    for result in map(seen, dk.update(model, state, 0.5, METHOD)):
        arrays = [leaf for leaf in jax.tree.leaves(result) if not isinstance(leaf, float)]
        assert len(arrays) >= 3
        assert all(isinstance(leaf, jax.Array) and not leaf.committed for leaf in arrays)
    assert state.mean is state.mean
    assert state.mean.at[0].set(7)[0] == 7


def test_a_state_keeps_its_precision_and_stays_concrete():
    first, second = (warmed(base()) for _ in range(2))
    with jax.enable_x64(False):
        assert first.mean.dtype == np.float64
    close(jax.jit(lambda scale: scale * second.mean)(2.0), 2 * first.mean)
    close(second.mean, first.mean)


def test_a_state_may_hold_plain_numbers():
    model = base(drift=lambda t, x, args, u: u + 0 * x, observation=lambda t, x, args, u: x)
    start = dk.init(model, METHOD, u=0)
    for push in 1.0, 2.0, 3:
        state = eqx.tree_at(lambda s: (s.status, s.u), start, (0, push))
        close(dk.predict(model, state, 2.0, METHOD).mean, 2 * push)
        close(dk.filter(model, [2.0], [np.nan], METHOD, state=state).means[0], 2 * push)


@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize("x64", [True, False])
def test_states_that_are_never_read_carry_their_inputs_and_may_be_used_again(backend, x64):
    """A scalar Kalman filter for dx = u dt + dW and y = x + v, each with unit variance."""

    def exact(mean, variance, u, length, y):
        mean, variance = mean + u * length, variance + length
        gain = variance / (variance + 1)
        return mean + gain * (y - mean), gain

    def step(state, t, y, u=None):
        return dk.update(model, dk.predict(model, state, t, METHOD), y, METHOD, u=u)[0]

    with dk.backend(backend), jax.enable_x64(x64):
        model = base(drift=lambda t, x, args, u: u + 0 * x, observation=lambda t, x, args, u: x)
        states = [dk.init(model, METHOD, u=1.0)]
        expected, u = [(states[0].mean[0], states[0].cov[0, 0])], 1.0
        for k, new in enumerate([None, None, -2.0, None, None, 3.0, None], 1):
            t = np.float32(k / 2) if k % 2 else k / 2
            states.append(step(states[-1], t, np.array([0.1 * k]), new))
            expected.append(exact(*expected[-1], u, 0.5, 0.1 * k))
            u = u if new is None else new
        moved = eqx.tree_at(lambda state: state.mean, states[4], jnp.full(1, 9.0))
        states += [step(states[4], 5.0, 2.0), step(moved, 5.0, 2.0)]
        expected += [exact(*expected[4], -2, 3, 2), exact(9, expected[4][1], -2, 3, 2)]
        close([(state.mean[0], state.cov[0, 0]) for state in states], expected, rtol=1e-4)
        assert states[7].u == 3
