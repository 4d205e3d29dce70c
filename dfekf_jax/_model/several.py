"""A list of Models, one for each series, as one Model and the numbers in which they differ."""

import dataclasses
import numbers
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._compile.tracing import HostOrTraced, is_traced, namespace, replaced
from .closures import alike, opened
from .model import Model

# For each leaf of the Model, its values in all runs if they differ, and otherwise None.
Differences = list[HostOrTraced | None]


def stack_models(models: Sequence[Model]) -> tuple[Model, Differences]:
    """The models must be without their times: `t0`, and those of their events."""
    names = [field.name for field in dataclasses.fields(Model)]
    events = next((model.events for model in models if model.events is not None), None)
    models = [replaced(model, events=model.events or events) for model in models]
    for name in names:
        parts = opened([getattr(model, name) for model in models])
        models = [replaced(m, **{name: part}) for m, part in zip(models, parts, strict=True)]
        first = jax.tree.leaves(parts[0])
        for run, part in enumerate(parts):
            if (name == "angles" and part != parts[0]) or not (
                alike([parts[0], part]) and all(map(_can_stack, first, jax.tree.leaves(part)))
            ):
                raise ValueError(
                    f"The Models in a list may differ only in numbers, but `{name}` of number "
                    f"{run} differs from the first's in a function, a shape, an index or a name."
                )
    columns = zip(*map(jax.tree.leaves, models), strict=True)
    return models[0], [_stacked(column) for column in columns]


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, numbers.Real | jax.Array) or (
        isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf"
    )


def _can_stack(a: PyTree, b: PyTree) -> bool:
    if _is_numeric(a) and _is_numeric(b):
        return jnp.shape(a) == jnp.shape(b)
    return a is b or (type(a) is type(b) and isinstance(a, str) and a == b)


def _stacked(column: tuple) -> HostOrTraced | None:
    """Floats that are not one object count as different, so that new values compile nothing."""
    first = column[0]
    if not _is_numeric(first) or all(leaf is first for leaf in column):
        return None
    whole = not is_traced(column) and all(np.asarray(leaf).dtype.kind in "biu" for leaf in column)
    if whole and all(np.array_equal(leaf, first) for leaf in column):
        return None
    return namespace(column).stack(column)


def with_numbers(model: Model, own: Differences) -> Model:
    leaves, structure = jax.tree.flatten(model)
    return jax.tree.unflatten(
        structure, [a if b is None else b for a, b in zip(leaves, own, strict=True)]
    )
