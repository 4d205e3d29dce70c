import csv
import dataclasses

import jax
import numpy as np
import pytest

import dfekf_jax as dk
from dfekf_jax.paper import _cli

KEY, TIMES, NAMED = jax.random.key(0), dk.paper.TIMES, dk.paper.methods()


def simulated(gamma, scheme):
    return dk.simulate(KEY, dk.paper.example1(gamma), TIMES, scheme, runs=100, start="mean")


def errors(gamma, method, data):
    result = dk.filter_batch(dk.paper.example1(gamma), TIMES, data[1], method)
    assert result.ok.all()
    return np.sqrt(
        np.sum((np.asarray(result.means) - np.asarray(data[0])) ** 2, axis=2).mean(axis=1)
    )


@pytest.mark.slow
def test_the_figures_of_an_independent_implementation():
    data = simulated(0.1, dk.EulerMaruyama(2000))
    assert 419 <= np.sqrt(np.mean(errors(0.1, NAMED["1b"], data) ** 2)) <= 454
    free = errors(0.1, NAMED["2b"], data)
    assert 7.5 <= np.median(free) <= 8.6
    assert np.median(errors(0.1, NAMED["it-ekf"], data)) == pytest.approx(np.median(free), rel=2e-3)


@pytest.mark.slow
def test_form_b_finishes_every_run_at_the_smallest_gamma():
    data = simulated(1e-14, dk.ItoTaylor(256))
    for name in "1b", "2b":
        assert np.isfinite(errors(1e-14, NAMED[name], data)).all()
    exact = dataclasses.replace(NAMED["2b"], transform=dk.Jacobian())
    assert np.median(errors(1e-14, exact, data)) < 4.6


@pytest.mark.slow
def test_float32_is_as_good_with_the_default_alpha():
    data = [np.asarray(part) for part in simulated(0.1, dk.ItoTaylor(256))]
    double = np.median(errors(0.1, dk.Method(), data))
    with jax.enable_x64(False):
        single = np.median(errors(0.1, dk.Method(), data))
    print(f"median error: float64 {double:.3f}, float32 {single:.3f}")
    assert single == pytest.approx(double, rel=0.05)


@pytest.mark.slow
def test_the_radar_is_tracked_across_the_cut():
    states, ys = dk.simulate(KEY, dk.paper.radar(), TIMES, runs=20, start="mean")
    assert (np.abs(np.diff(ys[..., 1])) > 6).any(axis=1).sum() > 10
    result = dk.filter_batch(dk.paper.radar(), TIMES, ys)
    assert np.abs(result.innovations[:, 5:, 1]).max() < 0.2
    assert np.sqrt(np.mean((result.means - states)[:, 20:, :6:2] ** 2)) < 20


SMALL = (
    "paper --runs 3 --filters 1 1b --euler-substeps 8 --truth-substeps 400 --gamma 0.1 1e-12 --out"
)


@pytest.mark.slow
def test_the_command_resumes_and_compiles_nothing_for_a_new_gamma(tmp_path, capsys, monkeypatch):
    def interrupt_second(*arguments, run=_cli.monte_carlo, **options):
        if "1e-12" in options["progress"]:
            raise KeyboardInterrupt
        return run(*arguments, **options)

    def rows():
        return list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))

    arguments = [*SMALL.split(), str(tmp_path)]
    with monkeypatch.context() as patch:
        patch.setattr(_cli, "monte_carlo", interrupt_second)
        assert _cli.main(arguments) == 130
    kept, events = rows(), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    assert _cli.main(arguments) == 0
    jax.monitoring.clear_event_listeners()
    assert not [name for name in events if "backend_compile" in name]
    assert len(kept) == 2
    assert rows()[:2] == kept
    assert [row["failures"] for row in rows()[2:]] == ["3", "0"]
    assert "[437.6]" in capsys.readouterr().out
    assert all(
        (tmp_path / name).read_bytes().startswith(b"\x89PNG")
        for name in ("accuracy.png", "time.png")
    )


@pytest.mark.parametrize("option", ["--runs 0", "--gamma nan", "--filters 3z", "--seed -1"])
def test_the_command_refuses_bad_options(option, capsys):
    with pytest.raises(SystemExit):
        _cli.main(["paper", *option.split()])
    assert f"argument {option.split()[0]}" in capsys.readouterr().err


@pytest.mark.slow
def test_the_cubature_filter_suffers_from_the_wide_prior_on_the_turn_rate():
    states, ys = simulated(0.1, dk.ItoTaylor(256))

    def median_error(variance):
        model = dataclasses.replace(dk.paper.example1(), initial_cov=[1] * 6 + [variance])
        means = dk.filter_batch(model, TIMES, ys, NAMED["it-ckf"]).means
        return np.median(np.sqrt(np.sum((means - states) ** 2, axis=2).mean(axis=1)))

    assert median_error(1e-4) < 5 < 100 < median_error(1.0)
