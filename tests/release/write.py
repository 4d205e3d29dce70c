"""What users may have stored. `python -m tests.release.write FOLDER` stores it with the installed
version; each folder beside this file was written by the commit that it is named after.
"""

import pickle
import sys
from pathlib import Path
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import dfekf_jax as dk

jax.config.update("jax_enable_x64", True)
TIMES = np.array([0.25, 0.5, 1.0, 1.25, 2.0, 2.5])
START = np.datetime64("2026-03-01T08:00")
DATES = START + (60 * TIMES).astype("timedelta64[m]")
YS = np.array([0.9, 0.7, np.nan, -0.2, -0.6, -0.1])


def drift(t, x, args):
    return jnp.array([x[1], -args["stiffness"] * jnp.sin(x[0]) - 0.3 * x[1]])


def observation(t, x, args):
    return x[0]


def model(**changes):
    fields = {
        "drift": drift,
        "diffusion": [0.0, 0.5],
        "observation": observation,
        "observation_cov": 0.04,
        "initial_mean": [1.0, 0.0],
        "initial_cov": [0.1, 0.2],
        "t0": 0.0,
        "args": {"stiffness": 2.0},
    }
    return dk.Model(**fields | changes)


def dated():
    return model(t0=START, time_unit="h")


def named():
    return {
        "stepped": dk.Method(dk.DerivativeFree(100.0), dk.RungeKutta(max_step=0.1)),
        "textbook": dk.Method(dk.Jacobian(), dk.EulerMaruyama(32), dk.Conventional()),
    }


def study(methods=None, assumed=None, **options):
    options = {"runs": 24, "chunk": 8} | options
    return dk.monte_carlo(jax.random.key(7), assumed or model(), TIMES, methods, **options)


def runs():
    return dk.simulate(jax.random.key(7), model(), TIMES, runs=5)


def samples():
    method = dk.Method(scheme=dk.RungeKutta(16))
    return dk.sample_posterior(jax.random.key(7), model(), TIMES, YS, method, samples=3)


def interrupt(call, after):
    """Press Ctrl-C when a study reports its progress for the `after`-th time."""
    reports = mock.Mock(side_effect=[None] * (after - 1) + [KeyboardInterrupt])
    with mock.patch("dfekf_jax._study.monte_carlo.progress_bar") as bar:
        bar.return_value.__enter__.return_value = reports
        try:
            call()
        except KeyboardInterrupt:
            return
    raise AssertionError("The study finished.")


def objects():
    result, plain = dk.filter(dated(), DATES, YS), dk.Method(form=dk.Conventional())
    long = np.arange(1, 41) / 4
    ys = dk.simulate(jax.random.key(1), model(), long)[1]
    return {
        "default": dk.Method(),
        "methods": [
            *named().values(),
            dk.Method(dk.Unscented(0.9), dk.ItoTaylor(8), dk.SVD()),
            dk.Method(dk.Cubature(), dk.RungeKutta(3, quadrature="end"), dk.Cholesky("two_qr")),
        ],
        "model": dated(),
        "example1": dk.paper.example1(),
        "result": result,
        "state": result.final,
        "conventional_state": dk.filter(dated(), DATES, YS, plain).final,
        "batch": dk.filter_batch(model(), TIMES, np.stack([YS, -YS])),
        "smoothed": dk.smooth(dated(), DATES, YS),
        "forecast": dk.forecast(dated(), result.final, DATES + np.timedelta64(3, "h")),
        "info": dk.update(dated(), result.final, 0.1)[1],
        "fit": dk.fit(lambda p: model(args=p), {"stiffness": 1.5}, long, ys),
        "consistency": dk.consistency(dk.filter(model(), long, ys)),
        "study": study(),
        "status": dk.Status.NOT_FINITE,
        "error": dk.FilterError("text"),
    }


def dose(t, x, args, value):
    return x.at[1].add(value)


def counted(t, z, args):
    return dk.Normal(z, 0.2, below=-0.5)


def featured():
    return model(
        events=dk.Events([0.5, 1.5], dose, [1.0, -1.0]),
        bounds=(-3, 3),
        observation_cov=None,
        observation_dist=counted,
    )


def samplers():
    key = jax.random.key(3)
    return {"ensemble": dk.Ensemble(20, key=key), "particles": dk.Particles(300, key=key)}


def newer_objects():
    """Of the classes that the first release lacked."""
    return {
        "featured": featured(),
        "featured_result": dk.filter(featured(), TIMES, YS),
        "distributions": [dk.StudentT(3, 0, 1), dk.Poisson(2), dk.NegativeBinomial(2, 5)],
        "exponential": dk.Method(scheme=dk.Exponential(), iterations=2),
        "samplers": samplers(),
        "sampled": {name: dk.filter(model(), TIMES, YS, m) for name, m in samplers().items()},
    }


def final_states():
    """Each as a function that gives it, in float64 unless its name says otherwise."""
    conventional = dk.Method(form=dk.Conventional())
    return {
        "dated": lambda: dk.filter(dated(), DATES, YS).final,
        "conventional": lambda: dk.filter(model(), TIMES, YS, conventional).final,
        "float32": lambda: dk.filter(model(), TIMES, YS).final,
    }


def main(folder):
    for name, make in final_states().items():
        with jax.enable_x64(name != "float32"):
            eqx.tree_serialise_leaves(folder / f"{name}.eqx", state := make())
            if hasattr(state, "save"):
                state.save(folder / f"{name}.npz")
    if hasattr(dk, "Events"):
        (folder / "newer.pickle").write_bytes(pickle.dumps(newer := newer_objects()))
        eqx.tree_serialise_leaves(folder / "featured.eqx", newer["featured"])
        newer["sampled"]["ensemble"].final.save(folder / "ensemble.npz")
    study(path=folder / "finished.npz")
    study(named(), path=folder / "finished-named.npz")
    interrupt(lambda: study(path=folder / "half-default.npz"), after=1)
    interrupt(lambda: study(named(), path=folder / "half-named.npz"), after=3)
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects()))
    eqx.tree_serialise_leaves(folder / "state.eqx", dk.filter(model(), TIMES, YS).final)
    states, ys = runs()
    np.savez(folder / "runs.npz", states=states, ys=ys, samples=samples())


if __name__ == "__main__":
    from tests.release import write  # so that the pickles name this module, and not __main__

    write.main(Path(sys.argv[1]))
