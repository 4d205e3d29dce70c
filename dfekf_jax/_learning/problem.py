"""The negative log-likelihood as compiled programs, which hold none of a fit's numbers."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._compile.forward import value_and_jacobian
from .._compile.recipes import record
from .._data.arrays import Number, Numbers
from .._data.clock import HostFloat, Times
from .._data.series import Schedule, is_batch
from .._estimators.base import BaseMethod
from .._estimators.method import Method, require_gaussian
from .._estimators.sampling.methods import Sampler
from .._inference.history import History, Summary
from .._inference.job import Data, Job, Setup, unpack
from .._inference.mesh import Mesh
from .._inference.models import shared_model
from .._inference.options import AnyModel, Models, as_options
from .._inference.prepare import prepare
from .._inference.sweep import forward
from .._linalg.arrays import diagonal
from .._model.closures import is_plain, opened
from .._runtime.blocks import some_runs
from .coordinates import filled

Build = Callable[[PyTree], Models | tuple[Models, BaseMethod]]


def job_for(
    model: Models, times: Times, ys: Numbers, method: BaseMethod, options: Mapping[str, object]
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


def built(build: Build, params: PyTree, method: BaseMethod) -> tuple[Models, BaseMethod]:
    """What `build` returns, with `method` if it names none."""
    model: PyTree = build(params)
    if isinstance(model, tuple) and len(model) == 2 and isinstance(model[1], BaseMethod):
        model, method = model
    if not isinstance(method, Sampler):
        require_gaussian("fit", method)
    if not isinstance(model[0] if isinstance(model, list | tuple) and model else model, AnyModel):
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

    def loss(
        self, values: Array, share: "Share", replicate: Array | None
    ) -> tuple[Array, "Details"]:
        """Members draw other random numbers for each `replicate`."""
        job, prior = self.at(values)
        if replicate is not None:
            indices = job.data.indices + replicate * np.uint32(job.runs or 1)  # type: ignore[operator]
            job = job._replace(data=job.data._replace(indices=indices))
        job, counted = on_mesh_of(job, share), jnp.array(True)
        if share.size is not None:
            runs = share.first + jnp.arange(share.size)
            counted = runs < (job.runs or 1)
            job = job._replace(data=some_runs(job.data, runs), runs=share.size)
        details = job.run(_details)
        total = jnp.where(counted, details.summary.log_likelihood, 0).sum()
        return -total - jnp.where(share.first == 0, prior, 0), details


def _rebuild(build: Build, template: PyTree, values: Array) -> Models:
    return built(build, filled(template, values), Method())[0]


class Facts(NamedTuple):
    """What does not depend on the parameters."""

    job: Job  # with no values, but its shapes and settings
    fixed_mesh: bool
    gaussian: bool
    readings: int
    has_kernel: bool  # whether the native back end supports the drift and the observation


def facts_of(job: Job, has_kernel: bool) -> Facts:
    setup, ys = job.setup, job.data.ys
    read = 0 if ys is None else int((~np.isnan(ys)).any(axis=2).sum())
    fixed, gaussian = setup.method.scheme.tol is None, setup.model.observation_dist is None
    return Facts(job, fixed, gaussian, read, has_kernel)


def _has_kernel(setup: Setup, data: Data) -> HostFloat:
    return HostFloat(unpack(setup, data)[0].has_kernel)


def pose(
    build: Build,
    template: PyTree,
    values: np.ndarray,
    log_prior: Callable[[PyTree], Number] | None,
    method: BaseMethod,
    job_of: Callable[[Models, BaseMethod], Job],
) -> tuple[Problem, Facts]:
    """Trace `build` and the reading of the data, which is quick, but not the filter."""
    facts, opaque = [], []

    def recipe(values: Array) -> tuple[Job, Number]:
        params = filled(template, values)
        job = job_of(*built(build, params, method))
        setup, data = job.setup, job.data
        model = setup.model if data.numbers is not None else opened([setup.model])[0]
        facts.append(facts_of(job, job.runs is None or job.ask(_has_kernel)))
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
    more: PyTree = None


class Loss(Protocol):
    """A negative log-likelihood. `memory` is what its `Objective` keeps from call to call."""

    def loss(self, values: Array, share: Share, memory: PyTree, /) -> tuple[Array, Details]: ...


def details_of(history: History) -> Details:
    value, cov = jax.lax.stop_gradient((history.innovations.value, history.innovations.cov))
    variances = jax.vmap(getattr(type(cov), "variances", diagonal))(cov)
    return Details(history.summary, value / jnp.sqrt(variances))


def _details(setup: Setup, data: Data) -> Details:
    return details_of(forward(setup, data))


def on_mesh_of(job: Job, share: Share) -> Job:
    if share.even:
        return job
    # With four times the steps and one more, the two meshes have no node in common.
    steps = job.data.timeline.substeps
    steps = jnp.where(share.finer & (steps > 0), 4 * steps + 1, steps)
    data = job.data._replace(timeline=job.data.timeline._replace(substeps=steps))
    return job._replace(setup=job.setup._replace(mesh=Mesh(job.setup.mesh.max_tries)), data=data)


def value(at: tuple[Array, PyTree], problem: Loss, share: Share) -> tuple[Array, Details]:
    """The loss as the first entry of a vector, which the next function fills with the gradient."""
    total, details = problem.loss(at[0], share, at[1])
    return total[None], details


def value_and_gradient(
    at: tuple[Array, PyTree], problem: Loss, share: Share
) -> tuple[Array, Details]:
    """A few parameters are differentiated forwards, which compiles sooner and stores nothing."""

    def loss(values: Array) -> tuple[Array, Details]:
        return problem.loss(values, share, at[1])

    if share.even:
        (total, details), gradient = jax.value_and_grad(loss, has_aux=True)(at[0])
    else:
        total, gradient, details = value_and_jacobian(loss, at[0])
    return jnp.append(total, gradient), details


def hessian_product(
    at: tuple[tuple[Array, Array], PyTree], problem: Loss, share: Share
) -> tuple[Array, None]:
    """The Hessian times a direction."""
    (values, direction), memory = at

    def gradient(values: Array) -> Array:
        return value_and_gradient((values, memory), problem, share)[0][1:]

    return jax.jvp(gradient, (values,), (direction,))[1], None


def on_device(problem: Loss) -> Loss:
    """Copied once, so that no later change to the user's arrays reaches a profile."""
    arrays, rest = eqx.partition(problem, lambda leaf: isinstance(leaf, np.ndarray | np.generic))
    return eqx.combine(jax.device_put(jax.tree.map(np.array, arrays)), rest)
