"""`simulate`: sample paths and readings."""

import warnings

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._compile.tracing import is_traced, replaced
from .._data.arrays import Numbers, as_choice, as_count, as_key
from .._data.clock import Times
from .._estimators.method import DEFAULT_METHOD, Method
from .._estimators.protocol import Estimator, Gaussian
from .._estimators.sampling.path import RandomStream, path_for
from .._estimators.switching.path import SwitchingPath
from .._inference.job import Data, Job, Setup, unpack
from .._inference.options import AnyModel, Options
from .._inference.prepare import prepare
from .._inference.sweep import sweep
from .._method.schemes import Scheme
from .._model.model import Model
from .._model.modes import Modes
from .._runtime.devices import unplace


def _paths(
    setup: Setup, data: Data, indices: Array, key: PRNGKeyArray, draw_start: bool
) -> tuple[Array, Array, Array]:
    system, prior, rows = unpack(setup, data, len(indices), sampled=True)
    stream = RandomStream(jax.vmap(jax.random.fold_in, (None, 0))(key, indices))
    scheme, runs = setup.method.scheme, len(indices)

    def prior_of(model: Model) -> Gaussian:
        """Starts come from the prior itself, which a path cuts off at the bounds."""
        return DEFAULT_METHOD.prior(replaced(model, bounds=None), setup.dtype, None, None, runs)

    if isinstance(system, Modes):
        paths = [path_for(own, scheme, stream, draw_start) for own in system.systems]
        path: Estimator = SwitchingPath(system, paths, list(map(prior_of, system.model.models)))
        first = path.start(prior).parts[0].x
    else:
        path, prior = path_for(system, scheme, stream, draw_start), prior_of(setup.model)
        first = path.start(prior).x
    _, (states, ys), _ = sweep(path, prior, rows, None, setup.mesh)
    return first, states, ys


def draw_runs(
    job: Job, key: PRNGKeyArray, start: str, first: int = 0, wanted: int | None = None
) -> tuple[Array, Array, Array]:
    """The starts, states and readings of the job's runs, which are numbered from `first`."""
    draw_start = as_choice("start", start, ("draw", "mean")) == "draw"
    job.check_memory(job.n + 1, "Simulate fewer at a time; monte_carlo does so by its `chunk`.")
    indices = np.arange(first, first + (job.runs or 1), dtype=np.uint32)
    return job.run(_paths, indices, wanted=wanted, key=as_key(key), draw_start=draw_start)


def simulate(
    key: PRNGKeyArray,
    model: AnyModel,
    times: Times,
    scheme: Scheme = DEFAULT_METHOD.scheme,
    *,
    runs: int | None = None,
    inputs: Numbers | None = None,
    interpolation: str = "hold",
    start: str = "draw",
    input_times: Times | None = None,
) -> tuple[Float[Array, "... K n"], Float[Array, "... K m"]]:
    """Draw `(states, ys)`, of shapes `[K, n]` and `[K, m]`.

    Args:
        key: A JAX random key. Run `i` depends on this and `i` alone.
        model: The equations and the prior.
        times: `[K]` numbers or dates, or `[runs, K]`.
        scheme: How paths cross an interval. The default takes 16 steps, and more where needed.
        runs: If given, both results have a leading axis of this length.
        inputs: As in `filter` and `filter_batch`.
        interpolation: As in `filter`.
        start: `"draw"` draws each start from the prior; `"mean"` puts it at the prior's mean.
        input_times: As in `filter`.
    """
    runs = None if runs is None else as_count("runs", runs)
    options = Options(inputs, interpolation, input_times=input_times)
    job = prepare(model, times, None, Method(scheme=scheme), options, runs=runs)
    states, ys = unplace(draw_runs(job, key, start)[1:])
    if not is_traced(states, ys) and not (np.isfinite(states).all() and np.isfinite(ys).all()):
        advice = (
            "Give `scheme` more substeps."
            if scheme.tol is None
            else f"Or: {scheme.exhausted.message}"
        )
        warnings.warn(
            "Some simulated states or readings are not finite. Check where the model's functions "
            "return NaN or blow up. " + advice,
            RuntimeWarning,
            stacklevel=2,
        )
    return states, ys
