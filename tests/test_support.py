"""The docs' table of which call takes what. Other files test the results of what it allows."""

import re

import jax
import pytest

import dfekf_jax as dk
from dfekf_jax._runtime import compiling

from .estimators.test_custom import Kalman
from .models import ROOT, base

KEY, DATA = jax.random.key(0), ([1.0, 2.0], [0.5, 0.7])
COUNTS = {"observation_cov": None, "observation_dist": lambda t, z, args: dk.Normal(z, 1)}
METHODS = {
    "Method": dk.Method(),
    "Ensemble": dk.Ensemble(5, key=KEY),
    "Particles": dk.Particles(5, key=KEY),
    "Switching": dk.Method(),
    "extend.Estimator": Kalman(),
}
CALLS = {
    "filter": lambda model, method: dk.filter(model(), *DATA, method),
    "monte_carlo": lambda model, method: dk.monte_carlo(
        KEY, model(), DATA[0], {"": method}, runs=2
    ),
    "OnlineFilter": lambda model, method: dk.OnlineFilter(model(), method),
    "smooth": lambda model, method: dk.smooth(model(), *DATA, method),
    "passes": lambda model, method: dk.smooth(model(), *DATA, method, passes=2),
    "sample_posterior": lambda model, method: dk.sample_posterior(
        KEY, model(), *DATA, method, samples=2
    ),
    "fit": lambda model, method: dk.fit(lambda p: model(diffusion=p), 1.0, *DATA, method),
    "fit_mixed": lambda model, method: dk.fit_mixed(
        lambda p, e, s: model(initial_mean=e["a"]),
        {},
        DATA[0],
        [DATA[1]] * 3,
        method,
        effects={"a": 1},
    ),
    "tune_alpha": lambda model, method: dk.tune_alpha(model(), *DATA, method),
    "choose_mesh": lambda model, method: dk.choose_mesh(model(), *DATA, method),
    "gate": lambda model, method: dk.filter(model(), *DATA, method, gate=0.99),
    "bounds": lambda model, method: dk.filter(model(bounds=(0, 9)), *DATA, method),
    "observation_dist": lambda model, method: dk.filter(model(**COUNTS), *DATA, method),
    "list": lambda model, method: dk.filter_batch(
        [model(), model()], DATA[0], [DATA[1]] * 2, method
    ),
}


def cells():
    page = (ROOT / "docs" / "estimators.md").read_text(encoding="utf-8")
    table = re.search(r"## Which call takes what\n\n(.*?)\n\n", page, re.S)[1].replace("`", "")
    header, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
    assert header == list(METHODS)
    named = [[call for call in CALLS if call in re.findall(r"\w+", row[0])] for row in rows]
    assert sorted(call for calls in named for call in calls) == sorted(CALLS)
    for calls, row in zip(named, rows, strict=True):
        for kind, cell in zip(METHODS, row[1:], strict=True):
            yield from ((call, kind, cell == "yes") for call in calls)


class Accepted(BaseException):
    """The call has passed its checks, and has come to compile."""


@pytest.mark.parametrize(("call", "kind", "allowed"), list(cells()))
def test_a_call_is_accepted_or_refused_by_name(call, kind, allowed, monkeypatch):
    def stop(*_):
        raise Accepted

    def model(**changes):
        one = base(**changes)
        return dk.Switching([one, one], [[-1, 1], [1, -1]]) if kind == "Switching" else one

    monkeypatch.setattr(compiling, "_program", stop)
    name = "Kalman" if kind == "extend.Estimator" else kind
    refusal = pytest.raises((TypeError, ValueError), match=name)
    with pytest.raises(Accepted) if allowed else refusal:
        CALLS[call](model, METHODS[kind])
