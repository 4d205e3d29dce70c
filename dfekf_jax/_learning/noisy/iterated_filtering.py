"""Iterated filtering: IF2 of Ionides, Nguyen, Atchadé, Stoev and King (2015).

Each particle has parameters of its own, which take a random step at every reading and are resampled
with its state. Pass after pass, with ever smaller steps, they gather where the likelihood is high.
Several series are filtered in turn, with the same swarm of parameters.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..._compile.tracing import replaced
from ..._data.arrays import default_float
from ..._data.status import Codes
from ..._data.timeline import Row, TimeAndInput, pick
from ..._estimators.protocol import Across, Estimator, Gaussian
from ..._estimators.sampling.members import Members
from ..._estimators.sampling.methods import Sampler
from ..._estimators.sampling.particles import systematic
from ..._inference.job import Data, Setup, unpack
from ..._inference.sweep import sweep
from ..._linalg.arrays import Vector
from ..._method.substep import Substep
from ..._model.several import with_numbers
from ..._runtime.blocks import some_runs
from ..._runtime.compiling import compiled
from ..coordinates import Box
from ..objective import Objective
from ..problem import Problem

PASSES = 30
_PARTICLES = 1000
# The spread that a whole pass adds, first and last: in a logarithm, or as a share of a value's
# size.
_FIRST_SPREAD, _LAST_SPREAD = 1.0, 0.03
# A particle whose parameters need more tries than this in an interval is dropped.
_MAX_TRIES = 1000
_ROUGH_TOL = 0.02  # for the steps, as this only finds the way


class _Swarm(NamedTuple):
    members: Members  # of one particle each, with the swarm on their first axis
    z: Array  # `[particles, parameters]`, in the coordinates of the search
    key: PRNGKeyArray


class _Perturbed(Estimator[_Swarm, Vector, None]):
    """A particle filter of one member for each particle, with that particle's own Model."""

    reads_gaps = True

    def __init__(
        self,
        setup_at: Callable[[Array], Setup],
        data: Data,
        first: _Swarm,
        box: Box,
        spread: Array,
        now: TimeAndInput,
    ) -> None:
        self.setup_at, self.data, self.first, self.box = setup_at, data, first, box
        self.spread, self.now, centre = spread, now, setup_at(first.z[0])
        self.system, self.scheme = centre.system(now), centre.method.scheme
        self.runs = jax.random.bits(first.key, (len(first.z), 1), jnp.uint32)

    def _each(self, swarm: _Swarm, fn: Callable[[Estimator, Members, Setup], PyTree]) -> PyTree:
        def one(members: Members, z: Array, run: Array) -> PyTree:
            setup = self.setup_at(z)
            return fn(setup.estimator(setup.system(self.now), run), members, setup)

        return jax.vmap(one)(swarm.members, swarm.z, self.runs)

    def _map(self, swarm: _Swarm, fn: Callable[[Estimator, Members], Members]) -> _Swarm:
        return swarm._replace(members=self._each(swarm, lambda e, members, _: fn(e, members)))

    def _perturbed(self, swarm: _Swarm, spread: Array) -> _Swarm:
        key, own = jax.random.split(swarm.key)
        z = swarm.z + spread * jax.random.normal(own, swarm.z.shape, jnp.float32)
        return _Swarm(swarm.members, z.clip(self.box.lower, self.box.upper), key)

    def start(self, prior: Gaussian) -> _Swarm:
        """Parameters of the prior act only here, so the first step is a long one."""
        swarm = self._perturbed(self.first, self.spread[0])
        members = self._each(swarm, lambda e, _, setup: e.start(setup.prior(self.data.resumed, 1)))
        return swarm._replace(members=members)

    def cross(self, swarm: _Swarm, row: Row, across: Across) -> tuple[_Swarm, Array, Codes]:
        def one(estimator: Estimator, members: Members, _: Setup) -> tuple[Members, Array]:
            members, steps, fault = across(estimator, members, row)
            return estimator.arrive(members, row.end, fault), steps

        members, steps = self._each(swarm, one)
        return swarm._replace(members=members), steps.max(axis=0), row.fault

    def time_update(self, swarm: _Swarm, substep: Substep) -> _Swarm:
        return self._map(swarm, lambda e, members: e.time_update(members, substep))

    def jump(self, swarm: _Swarm, t: Array, value: PyTree) -> _Swarm:
        return self._map(swarm, lambda e, members: e.jump(members, t, value))

    def project(self, swarm: _Swarm, now: TimeAndInput) -> _Swarm:
        return self._map(swarm, lambda e, members: e.project(members, now))

    def measurement_update(
        self, swarm: _Swarm, now: TimeAndInput, y: Vector
    ) -> tuple[_Swarm, None]:
        """A reading that no particle could give is passed over."""

        def weight(estimator: Estimator, members: Members, _: Setup) -> Array:
            return estimator.measurement_update(members, now, y)[1].innovation.log_likelihood[0]

        logs, (key, own) = self._each(swarm, weight), jax.random.split(swarm.key)
        top = logs.max()
        weights = jnp.where(top > -jnp.inf, jnp.exp(logs - top), 1)
        parents = systematic(weights, jax.random.uniform(own, (1,), logs.dtype))
        members = pick(swarm.members, parents)
        stream = {"keys": swarm.members.sample.keys, "draws": swarm.members.sample.draws}
        members = members._replace(sample=members.sample._replace(**stream))
        read = ~jnp.isnan(y).all()
        return self._perturbed(_Swarm(members, swarm.z[parents], key), read * self.spread[1]), None


def _values(z: Array, box: Box) -> Array:
    return jnp.where(box.logs, jnp.exp(jnp.where(box.logs, z, 0)), z)


def _one_series(
    setup: Setup,
    data: Data,
    problem: Problem,
    box: Box,
    z: Array,
    spread: Array,
    key: PRNGKeyArray,
    run: Array,
) -> Array:
    """Times and values of events are those of the swarm's centre, which `data` has."""
    scheme = setup.method.scheme
    if scheme.tol is not None:
        scheme = replaced(scheme, tol=jnp.maximum(scheme.tol, _ROUGH_TOL))

    def setup_at(z: Array) -> Setup:
        own = problem.at(_values(z, box))[0]
        model = own.setup.model
        if own.data.numbers is not None:
            model = with_numbers(model, pick(own.data.numbers, run))
        return setup._replace(model=model, method=replaced(setup.method, count=1, scheme=scheme))

    _, prior, rows = unpack(setup, data)
    first = _Swarm(cast(Members, None), z, key)
    estimator = _Perturbed(setup_at, data, first, box, spread, pick(rows.end, 0))
    mesh = replaced(setup.mesh, max_tries=jnp.minimum(setup.mesh.max_tries, _MAX_TRIES))
    return sweep(estimator, prior, rows, jnp.asarray(data.ys), mesh)[0].z[..., None]


@compiled
def _one_pass(problem: Problem, box: Box, z: Array, spread: Array, number: Array) -> Array:
    job = problem.at(_values(z.mean(axis=0), box))[0]
    key = jax.random.fold_in(cast(Sampler, job.setup.method).key, number)
    alone = job._replace(runs=None, setup=job.setup._replace(devices=None))

    def next_series(z: Array, run: Array) -> tuple[Array, None]:
        own = alone._replace(data=some_runs(job.data, run[None]))
        given = {"problem": problem, "box": box, "z": z, "spread": spread, "run": run}
        return own.run(_one_series, key=jax.random.fold_in(key, run), **given), None  # type: ignore[arg-type]

    return lax.scan(next_series, z, jnp.arange(job.runs or 1))[0]


def iterated_filtering(objective: Objective, passes: int) -> Iterator[np.ndarray]:
    """The swarm of parameters after each pass."""
    box, dtype, runs = objective.space.box, default_float(), objective.facts.job.runs or 1
    z = np.tile(objective.space.start, (_PARTICLES, 1)).astype(dtype)
    own_box = jax.tree.map(lambda a: a if a.dtype == bool else a.astype(dtype), box)
    shares = np.array([[2 * runs], [2 * max(objective.facts.readings, 1)]]) ** -0.5
    for number, size in enumerate(np.geomspace(_FIRST_SPREAD, _LAST_SPREAD, passes)):
        units = np.where(box.logs, 1, np.maximum(box.scales, np.abs(z.mean(axis=0))))
        spread = size * shares * np.minimum(units, (box.upper - box.lower) / 2)
        z = np.asarray(
            _one_pass(objective.problem, own_box, z, spread.astype(dtype), np.uint32(number))
        )
        yield z.astype(np.float64)
