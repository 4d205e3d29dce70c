"""Many evaluations of the drift at each sample point, in one kernel if the drift is a formula."""

import itertools
from collections.abc import Callable, Sequence
from typing import Protocol

import jax

from .._data.timeline import Moment
from .._linalg.arrays import Matrix
from .._linalg.kernels import materialise
from .._runtime.operation import Arrays
from .._runtime.pointwise import pointwise
from .formula import entries_of
from .points import Points
from .system import System

# The slope at a fraction of the step.
Field = Callable[[float, Points], Points]


class Work(Protocol):
    """Arithmetic on vectors and factors, which treats each point by itself."""

    def __call__(self, drift: Field, vectors: list[Points], factors: Arrays) -> list[Points]: ...


def with_drift(
    system: System,
    work: Work,
    moments: dict[float, Moment],
    vectors: Sequence[Matrix],
    factors: Arrays,
) -> list[Points]:
    """The results of `work`, which may ask for the drift at any of the `moments`."""
    formula = system.formula
    if formula is None or not system.fused:

        def drift(node: float, x: Points) -> Points:
            return system.drift_like(moments[node], x).materialised()

        return work(drift, [Points.packed(materialise(vector)) for vector in vectors], factors)

    # Moments share a held input, which should be passed only once.
    shared = {id(leaf): leaf for leaf in jax.tree.leaves(moments)}
    arrays, structure = jax.tree.flatten(
        (
            [entry for array in formula.closure for entry in entries_of(array)],
            [entries_of(leaf, kept=1) for leaf in shared.values()],
            [entries_of(vector, kept=2) for vector in vectors],
            factors,
        )
    )
    slope, places = jax.jit(formula.__call__), dict(zip(shared, itertools.count()))

    def at_one_point(scalars: Arrays) -> Arrays:
        closure, given, vectors, factors = jax.tree.unflatten(structure, scalars)

        def drift(node: float, x: Points) -> Points:
            now = [given[places[id(leaf)]] for leaf in jax.tree.leaves(moments[node])]
            return Points(tuple(slope(jax.tree.leaves((closure, now, x.parts)))))

        results = work(drift, [Points(tuple(vector)) for vector in vectors], factors)
        return [part for result in results for part in result.parts]

    found = pointwise(at_one_point, arrays)
    return [Points(tuple(found[i : i + system.n])) for i in range(0, len(found), system.n)]
