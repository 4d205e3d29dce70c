"""Covariances as results show them, formed from whatever is held only when asked for."""

import dataclasses
import functools
import math
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, PyTree

from .._compile.tracing import with_fields
from .._estimators.protocol import OwnBelief
from .._estimators.sampling.members import StoredMembers
from .._linalg.arrays import diagonal
from .._linalg.sample_covariance import SampleCovariance
from .._method.forms import Cholesky, Form
from .._runtime.compiling import compiled
from .._runtime.devices import with_sharding
from .._runtime.limits import check_memory

T = TypeVar("T")

# A covariance as a form holds it, or something with `moments` whose first array is a matrix.
Held: TypeAlias = Float[Array, "... n n"] | SampleCovariance | StoredMembers | OwnBelief


def view(form: Form, name: str, covariance: Held) -> Float[Array, "... n n"]:
    """The covariances (`"cov"`), their factors (`"factor"`) or their `"variances"`."""
    if hasattr(covariance, "moments") and name != "variances":
        rows = jax.tree.leaves(covariance)[0]
        sizes = {"covariances": math.prod(rows.shape[:-2]), "rows in each": rows.shape[-2]}
        size = rows.size // rows.shape[-1] * rows.shape[-2] * rows.dtype.itemsize
        check_memory(size, sizes, "Ask for `variances` in their place.")
    return _view(form, name, covariance)


@compiled
def _view(form: Form, name: str, covariance: Held) -> Array:
    def one(held: PyTree) -> Array:
        return getattr(jax.tree.map(lambda a: a[..., None], held).moments(), name)()[..., 0]

    covariance = with_sharding(covariance, PartitionSpec())
    leading = jax.tree.leaves(covariance)[0].shape[:-2]
    flat = jax.tree.map(
        lambda a: a.reshape(math.prod(leading), *a.shape[len(leading) :]), covariance
    )
    if hasattr(covariance, "moments"):
        found = jax.lax.map(one, flat)
    else:
        stacked = jnp.moveaxis(flat, 0, -1)
        wanted = form.shown_factor(stacked) if name == "factor" else form.cov(stacked)
        wanted = diagonal(wanted) if name == "variances" else wanted
        found = jnp.moveaxis(wanted, -1, 0)
    return found.reshape(*leading, *found.shape[1:])


def formed(name: str) -> property:
    """In place of a result's field: members' covariances are formed only when asked for."""
    return property(lambda self: view(Cholesky(), "cov", self._scatters[name]))


def assemble(plain: type[T], sampled: type[T], **fields: PyTree) -> T:
    """A result, of the kind that has `formed` fields if any of them is members' covariance."""
    scatters = [k for k, v in fields.items() if isinstance(v, SampleCovariance) and k[0] != "_"]
    if scatters:
        fields["_scatters"] = {name: fields.pop(name) for name in scatters}
    kind = sampled if scatters else plain
    return with_fields(kind, _defaults(cast(type, kind)) | fields)


@functools.cache
def _defaults(kind: type) -> dict[str, object]:
    return {field.name: field.default for field in dataclasses.fields(kind)}
