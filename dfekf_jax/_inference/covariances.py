"""Covariances as results show them, formed from whatever is held only when asked for."""

import dataclasses
import math
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, PyTree

from .._estimators.swarm import Kept, moments
from .._linalg.arrays import diagonal
from .._linalg.scatter import Scatter
from .._method.forms import Cholesky, Form
from .._runtime.compiling import compiled
from .._runtime.devices import with_sharding
from .._runtime.limits import check_memory
from .._runtime.tracing import unchecked

T = TypeVar("T")

# A form's dispersion, the covariance of members, or the members themselves.
Held: TypeAlias = Float[Array, "... n n"] | Scatter | Kept


def view(form: Form, name: str, dispersion: Held) -> Float[Array, "... n n"]:
    """The covariances (`"cov"`), their factors (`"factor"`) or their `"variances"`."""
    if isinstance(dispersion, Scatter | Kept) and name != "variances":
        rows = jax.tree.leaves(dispersion)[0]
        sizes = {"covariances": math.prod(rows.shape[:-2]), "rows in each": rows.shape[-2]}
        size = rows.size // rows.shape[-1] * rows.shape[-2] * rows.dtype.itemsize
        check_memory(size, sizes, "Ask for `variances` in their place.")
    return _view(form, name, dispersion)


@compiled
def _view(form: Form, name: str, dispersion: Held) -> Array:
    def one(held: Scatter | Kept) -> Array:
        if isinstance(held, Kept):
            return getattr(moments(held.x, held.log_weights)[1], name)()[..., 0]
        return getattr(jax.tree.map(lambda a: a[..., None], held), name)()[..., 0]

    dispersion = with_sharding(dispersion, PartitionSpec())
    leading = jax.tree.leaves(dispersion)[0].shape[:-2]
    flat = jax.tree.map(
        lambda a: a.reshape(math.prod(leading), *a.shape[len(leading) :]), dispersion
    )
    if isinstance(dispersion, Scatter | Kept):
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
    scatters = {
        name: fields.pop(name)
        for name in list(fields)
        if isinstance(fields[name], Scatter) and name[0] != "_"
    }
    kind, fields = sampled if scatters else plain, fields | {"_scatters": scatters}
    known = dataclasses.fields(cast(type, kind))
    fields = {f.name: f.default for f in known if f.default is not dataclasses.MISSING} | fields
    return unchecked(kind, *(fields[f.name] for f in known))
