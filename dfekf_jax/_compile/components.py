"""Functions of a short vector, rewritten as functions of its components.

A typical model indexes `x` and packs its result with `jnp.array([...])`. Kept as written, each of
those steps moves the run axis out of the vector lanes, and becomes padding in reverse mode.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jaxtyping import Array, PyTree

from .tracing import is_traced, type_of, without_dead_code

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
        _refuse_stray_index(name, closed)
        shortened = closed.replace(jaxpr=without_dead_code(_bypass(closed.jaxpr)))
        return tuple(jaxpr_as_fun(shortened)(*jax.tree.leaves((context, parts))))

    return rewritten


def _shape(atom: Var | Literal) -> tuple[int, ...]:
    return type_of(atom).shape


def _refuse_stray_index(name: str, closed: ClosedJaxpr) -> None:
    """JAX reads the nearest entry in place of one that does not exist, and drops a write to it."""
    jaxpr = closed.jaxpr
    made_by = {var: equation for equation in jaxpr.eqns for var in equation.outvars}
    constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))

    def fixed(atom: Var | Literal) -> np.ndarray:
        """The indices as they were written, or none if they vary."""
        if isinstance(atom, Literal) or (atom in constants and not is_traced(constants[atom])):
            return np.ravel(atom.val if isinstance(atom, Literal) else constants[atom])
        equation = made_by.get(atom)
        primitive = equation and equation.primitive.name
        if equation and primitive in ("broadcast_in_dim", "convert_element_type", "device_put"):
            return fixed(equation.invars[0])
        if equation and primitive == "select_n":  # `i + length if i < 0 else i`
            index, shifted = equation.invars[1:3]
            source = made_by.get(shifted) if isinstance(shifted, Var) else None
            if source and source.primitive.name == "add" and len(fixed(source.invars[0])):
                return fixed(index)
        return np.empty(0, int)

    for equation in jaxpr.eqns:
        primitive, mode = equation.primitive.name, getattr(equation.params.get("mode"), "name", "")
        writes = primitive.startswith("scatter") and mode != "CLIP"
        reads = primitive == "dynamic_slice" or (primitive, mode) == ("gather", "PROMISE_IN_BOUNDS")
        if not (reads or writes) or len(shape := _shape(equation.invars[0])) != 1:
            continue
        (length,), indices = shape, fixed(equation.invars[1])
        # JAX has added the length to a single negative index that is written to.
        if writes and len(indices) == 1 and _shape(equation.invars[1]) == (1,):
            indices = np.where(indices < 0, indices - length, indices)
        for index in indices[(indices < -length) | (indices >= length)]:
            raise ValueError(
                f"`{name}` {'writes' if writes else 'reads'} entry {index} of a vector of length "
                f"{length}. Indices count from 0."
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
