"""The negative log-likelihood as compiled programs, which hold none of a fit's numbers."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._compile.recipes import record
from .._data.arrays import Number, Numbers
from .._data.clock import HostFloat, Times
from .._data.series import Schedule, is_batch
from .._estimators.base import BaseMethod
from .._estimators.method import Method, require_gaussian
from .._inference.job import Data, Job, Setup, unpack
from .._inference.mesh import Mesh
from .._inference.models import shared_model
from .._inference.options import Models, as_options
from .._inference.passes import Summary, forward
from .._inference.prepare import prepare
from .._linalg.arrays import diagonal
from .._model.closures import is_plain, opened
from .._model.model import Model
from .._runtime.blocks import some_runs
from .coordinates import filled

Build = Callable[[PyTree], Models | tuple[Models, Method]]
FIT_BY_OPTAX = (
    "A random likelihood has no maximum to confirm. Follow jax.grad of log_likelihood with Optax, "
    "with a new key at each step."
)


def job_for(
    model: Models, times: Times, ys: Numbers, method: Method, options: Mapping[str, object]
) -> Job:
    """The job for one series or several, whichever the data are."""
    options = {name: value for name, value in options.items() if name != "throw"}
    batch = isinstance(model, list | tuple) or is_batch(times, ys)
    return prepare(model, times, ys, method, as_options(options), batch=batch)


def refuse_gate(options: Mapping[str, object]) -> None:
    if options.get("gate") is not None:
        raise ValueError(
            "`gate` cannot be used here: a gated reading costs nothing, so the best fit would "
            "gate them all. Use StudentT readings, or filter with the gate first and set the gated "
            "readings to NaN."
        )


def built(build: Build, params: PyTree, method: Method) -> tuple[Models, Method]:
    """What `build` returns, with `method` if it names none."""
    model: PyTree = build(params)
    if isinstance(model, tuple) and len(model) == 2 and isinstance(model[1], BaseMethod):
        model, method = model
        require_gaussian("fit", method, FIT_BY_OPTAX)
    if not isinstance(model[0] if isinstance(model, list | tuple) and model else model, Model):
        raise TypeError(
            f"`build` must return a Model, a list of them, or either with a Method, not {model!r}."
        )
    return model, method


class Problem(NamedTuple):
    """From the parameters' values to a job and a log-prior. All its numbers are data."""

    recipe: Callable[[Array], tuple[Job, Number]]
    # Where the model holds objects that cannot be compared, the program calls `build` itself.
    rebuild: Callable[[Array], Models] | None

    def at(self, values: Array) -> tuple[Job, Number]:
        job, prior = self.recipe(values)
        if self.rebuild is not None:
            model, numbers = shared_model(self.rebuild(values))
            job = job._replace(
                setup=job.setup._replace(model=model), data=job.data._replace(numbers=numbers)
            )
        return job, prior


def _rebuild(build: Build, template: PyTree, values: Array) -> Models:
    return built(build, filled(template, values), Method())[0]


class Facts(NamedTuple):
    """What does not depend on the parameters."""

    job: Job  # with no values, but its shapes and settings
    fixed_mesh: bool
    gaussian: bool
    readings: int
    has_kernel: bool  # whether the native back end supports the drift and the observation


def _has_kernel(setup: Setup, data: Data) -> HostFloat:
    return HostFloat(unpack(setup, data)[0].has_kernel)


def pose(
    build: Build,
    template: PyTree,
    values: np.ndarray,
    log_prior: Callable[[PyTree], Number] | None,
    method: Method,
    job_of: Callable[[Models, Method], Job],
) -> tuple[Problem, Facts]:
    """Trace `build` and the reading of the data, which is quick, but not the filter."""
    facts, opaque = [], []

    def recipe(values: Array) -> tuple[Job, Number]:
        params = filled(template, values)
        job = job_of(*built(build, params, method))
        setup, data = job.setup, job.data
        model = setup.model if data.numbers is not None else opened([setup.model])[0]
        read = 0 if data.ys is None else int((~np.isnan(data.ys)).any(axis=2).sum())
        fixed, gaussian = setup.method.scheme.tol is None, model.observation_dist is None
        facts.append(Facts(job, fixed, gaussian, read, job.runs is None or job.ask(_has_kernel)))
        if not is_plain(model):
            opaque.append(True)
            model, data = None, data._replace(numbers=None)
        bare = job._replace(
            setup=setup._replace(model=model),
            data=data,
            schedule=cast(Schedule, None),
            columns=None,
        )
        return bare, log_prior(params) if log_prior else 0.0

    recorded = record(recipe, values)
    rebuild = jax.tree_util.Partial(_rebuild, build, template) if opaque else None
    return Problem(recorded, rebuild), facts[0]


class Share(NamedTuple):
    """Which runs a call takes, and on which mesh."""

    first: Array | np.int32
    finer: Array | np.bool_
    size: int | None  # None for all
    even: bool  # whether a fixed mesh keeps its loop of known length, for reverse mode


class Details(NamedTuple):
    """For each run."""

    summary: Summary
    standardised: Array  # the innovations, each in its own standard deviations


def _details(setup: Setup, data: Data) -> Details:
    history = forward(setup, data)
    value, cov = jax.lax.stop_gradient((history.innovations.value, history.innovations.cov))
    return Details(history.summary, value / jnp.sqrt(jax.vmap(diagonal)(cov)))


def loss(values: Array, problem: Problem, share: Share) -> tuple[Array, Details]:
    job, prior = problem.at(values)
    setup, data = job.setup, job.data
    if not share.even:
        # With four times the steps and one more, the two meshes have no node in common.
        steps = data.timeline.substeps
        line = data.timeline._replace(
            substeps=jnp.where(share.finer & (steps > 0), 4 * steps + 1, steps)
        )
        setup, data = setup._replace(mesh=Mesh(setup.mesh.max_tries)), data._replace(timeline=line)
    job, counted = job._replace(setup=setup, data=data), jnp.array(True)
    if share.size is not None:
        runs = share.first + jnp.arange(share.size)
        job, counted = (
            job._replace(data=some_runs(data, runs), runs=share.size),
            runs < (job.runs or 1),
        )
    details = job.run(_details)
    total = jnp.where(counted, details.summary.log_likelihood, 0).sum()
    return -total - jnp.where(share.first == 0, prior, 0), details


def value(values: Array, problem: Problem, share: Share) -> tuple[Array, Details]:
    """The loss as the first entry of a vector, which the next function fills with the gradient."""
    total, details = loss(values, problem, share)
    return total[None], details


def value_and_gradient(values: Array, problem: Problem, share: Share) -> tuple[Array, Details]:
    """A few parameters are differentiated forwards, which compiles sooner and stores nothing."""

    def both(values: Array) -> tuple[Array, tuple[Array, Details]]:
        result = loss(values, problem, share)
        return result[0], result

    gradient, (total, details) = (jax.grad if share.even else jax.jacfwd)(both, has_aux=True)(
        values
    )
    return jnp.append(total, gradient), details


def hessian_product(
    arguments: tuple[Array, Array], problem: Problem, share: Share
) -> tuple[Array, None]:
    """The Hessian times a direction."""
    values, direction = arguments
    gradient = functools.partial(value_and_gradient, problem=problem, share=share)
    return jax.jvp(lambda x: gradient(x)[0][1:], (values,), (direction,))[1], None


def on_device(problem: Problem) -> Problem:
    """Copied once, so that no later change to the user's arrays reaches a profile."""
    arrays, rest = eqx.partition(problem, lambda leaf: isinstance(leaf, np.ndarray | np.generic))
    return eqx.combine(jax.device_put(jax.tree.map(np.array, arrays)), rest)
