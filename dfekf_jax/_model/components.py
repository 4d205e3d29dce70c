"""Functions of a short vector, rewritten as functions of its components.

A typical model indexes `x` and packs its result with `jnp.array([...])`. Kept as written, each of
those steps moves the run axis out of the vector lanes, and becomes padding in reverse mode.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Literal, Var, jaxpr_as_fun
from jaxtyping import Array, PyTree

# The components of a short vector, or a long vector whole.
Parts = tuple[Array, ...]

_MAX_SEPARATE = 8


def split(array: Array) -> Parts:
    return (array,) if len(array) > _MAX_SEPARATE else tuple(jnp.unstack(array))


def join(parts: Parts, ndim: int) -> Array:
    return parts[0] if parts[0].ndim == ndim else jnp.stack(parts)


def by_components(
    name: str, fn: Callable[[PyTree, Array], Array]
) -> Callable[[PyTree, Parts], Parts]:
    """`fn(context, x)` on parts, without any packing that is only unpacked again."""

    def rewritten(context: PyTree, parts: Parts) -> Parts:
        closed = jax.make_jaxpr(lambda c, p: split(fn(c, join(p, 1))))(context, parts)
        _refuse_stray_index(name, closed.jaxpr)
        shortened = closed.replace(jaxpr=_bypass(closed.jaxpr))
        return tuple(jaxpr_as_fun(shortened)(*jax.tree.leaves((context, parts))))

    return rewritten


def _shape(atom: Var | Literal) -> tuple[int, ...]:
    return cast(ShapedArray, atom.aval).shape


def _refuse_stray_index(name: str, jaxpr: Jaxpr) -> None:
    """JAX reads the nearest entry in place of one that does not exist, and says nothing."""
    made_by = {var: equation for equation in jaxpr.eqns for var in equation.outvars}

    def operands(atom: Var | Literal, primitive: str) -> list:
        equation = made_by.get(atom) if isinstance(atom, Var) else None
        return equation.invars if equation and equation.primitive.name == primitive else []

    for equation in jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice" and len(equation.invars) == 2:
            # A constant index `i` that is out of range arrives as `i + length if i < 0 else i`.
            vector, start = equation.invars
            choice = operands(start, "select_n")
            if choice and (test := operands(choice[0], "lt")) and isinstance(test[0], Literal):
                index, (length,) = int(test[0].val), _shape(vector)
                if not -length <= index < length:
                    raise ValueError(
                        f"`{name}` reads entry {index} of a vector of length {length}. "
                        "Indices count from 0."
                    )


def _bypass(jaxpr: Jaxpr) -> Jaxpr:
    """Read each scalar where it was made, and not from a vector that it was packed into."""
    packed: dict[Var, list] = {}
    origins: dict[Var, Var | Literal] = {}

    def origin(atom: Var | Literal) -> Var | Literal:
        return origins.get(atom, atom) if isinstance(atom, Var) else atom

    equations = []
    for equation in jaxpr.eqns:
        inputs = [origin(atom) for atom in equation.invars]
        equations.append(equation.replace(invars=inputs))
        name, params, outputs = equation.primitive.name, equation.params, equation.outvars
        known = [packed.get(atom, []) if isinstance(atom, Var) else [] for atom in inputs]
        if name in ("stack", "broadcast_in_dim") and _shape(outputs[0]) == (len(inputs),):
            if all(_shape(atom) == () for atom in inputs):
                packed[outputs[0]] = inputs
        elif not all(known):
            continue
        elif name == "concatenate":
            packed[outputs[0]] = [atom for scalars in known for atom in scalars]
        elif name == "slice":
            bounds = params["start_indices"], params["limit_indices"], params["strides"] or (1,)
            packed[outputs[0]] = known[0][slice(*(bound[0] for bound in bounds))]
        elif name in ("squeeze", "unstack"):
            origins.update(zip(outputs, known[0], strict=True))
    return jaxpr.replace(eqns=equations, outvars=[origin(atom) for atom in jaxpr.outvars])
