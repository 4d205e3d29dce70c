"""A function of short vectors, rewritten as arithmetic on their entries where that is brief."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree

from .._runtime.operation import Arrays
from .._runtime.pointwise import evaluate, scalar_jaxpr
from .._runtime.tracing import is_traced, primitives_in, type_of

# A kernel holds a copy of the arithmetic for each slope, and reads and stores each argument.
# Past these limits a filter would take up to twice as long to compile, and run little faster.
MAX_STATES = 8
_MAX_OPERATIONS = 64
_MAX_ENTRIES = 64

_SMOOTH = frozenset(
    """
    acos acosh add asin asinh atan atanh cbrt convert_element_type cos cosh div erf exp exp2 expm1
    integer_pow log log1p logistic mul neg pow rsqrt sin sinh sqrt square sub tan tanh
    """.split()  # noqa: SIM905
)
_KINKED = frozenset(
    """
    abs and atan2 ceil clamp eq floor ge gt is_finite le lt max min ne not or rem round select_n
    sign stop_gradient
    """.split()  # noqa: SIM905
)


class _UnsuitableError(Exception):
    """The function is too long, or uses what has no form here."""


class Formula(NamedTuple):
    """Scalar arithmetic on the entries of a function's closure and arguments."""

    jaxpr: Jaxpr
    closure: Arrays  # the traced arrays that the function closes over
    used: list[bool]  # for each entry of those and of the arguments

    @property
    def smooth(self) -> bool:
        """Whether it has no branch, step or corner."""
        results = (var for equation in self.jaxpr.eqns for var in equation.outvars)
        return _KINKED.isdisjoint(primitives_in(self.jaxpr)) and _are_floats(results)

    def __call__(self, entries: Arrays) -> Arrays:
        return evaluate(self.jaxpr, list(itertools.compress(entries, self.used)))


def entries_of(array: Array, kept: int = 0) -> Arrays:
    """The entries along all but the last `kept` axes."""
    if array.ndim == kept:
        return [array]
    own, rest = array.shape[: array.ndim - kept], array.shape[array.ndim - kept :]
    return list(jnp.unstack(array.reshape(math.prod(own), *rest)))


def as_formula(fn: Callable[..., Sequence[Array]], *examples: PyTree) -> Formula | None:
    """`fn`, which returns scalars, or None if it is not brief."""
    closed = jax.make_jaxpr(fn)(*examples)
    closure = [const for const in closed.consts if is_traced(const)]
    arrays = [*closure, *jax.tree.leaves(examples)]
    if closed.effects or sum(array.size for array in arrays) > _MAX_ENTRIES:
        return None

    def on_entries(scalars: Arrays) -> Arrays:
        left = iter(scalars)
        tables = (_table(list(itertools.islice(left, a.size)), a.shape) for a in arrays)
        consts = [next(tables) if is_traced(c) else _constant(c) for c in closed.consts]
        return [table.item() for table in _run(closed.jaxpr, consts, list(tables))]

    try:
        jaxpr, used = scalar_jaxpr(on_entries, [a.dtype for a in arrays for _ in range(a.size)])
    except _UnsuitableError:
        return None
    brief = len(jaxpr.eqns) <= _MAX_OPERATIONS
    return Formula(jaxpr, closure, used) if brief and _are_floats(jaxpr.invars) else None


def _are_floats(variables: Iterable[Var]) -> bool:
    return all(jnp.issubdtype(type_of(var).dtype, jnp.floating) for var in variables)


def _table(scalars: Sequence, shape: tuple[int, ...]) -> np.ndarray:
    """An array of objects, each a scalar."""
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _constant(value: Array | np.ndarray) -> np.ndarray:
    is_key = jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    if is_traced(value) or is_key or np.size(value) > _MAX_ENTRIES:
        raise _UnsuitableError
    return _table(list(np.asarray(value).flat), np.shape(value))


def _run(jaxpr: Jaxpr, consts: list[np.ndarray], tables: list[np.ndarray]) -> list[np.ndarray]:
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *tables), strict=True))

    def read(atom: Var | Literal) -> np.ndarray:
        if isinstance(atom, Literal):
            return _constant(np.asarray(atom.val, type_of(atom).dtype))
        return known[atom]

    for equation in jaxpr.eqns:
        if any(getattr(var.aval, "size", math.inf) > _MAX_ENTRIES for var in equation.outvars):
            raise _UnsuitableError
        results = _apply(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: JaxprEqn, tables: list[np.ndarray]) -> list[np.ndarray]:
    name, params = equation.primitive.name, equation.params
    shape = type_of(equation.outvars[0]).shape if equation.outvars else ()
    match name:
        case "jit":
            inner: ClosedJaxpr = params["jaxpr"]
            return _run(inner.jaxpr, [_constant(const) for const in inner.consts], tables)
        case "copy" | "device_put" | "pvary" | "reshard":
            return tables
        case _ if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [tables[0].reshape(shape)]
        case "broadcast_in_dim":
            new = tuple(i for i in range(len(shape)) if i not in params["broadcast_dimensions"])
            return [np.broadcast_to(np.expand_dims(tables[0], new), shape)]
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            cuts = map(slice, params["start_indices"], params["limit_indices"], strides)
            return [tables[0][tuple(cuts)] if shape else tables[0]]
        case "concatenate":
            return [np.concatenate(tables, params["dimension"])]
        case "stack":
            return [np.stack(tables, params["axis"])]
        case "unstack":
            pieces = np.split(tables[0], len(equation.outvars), params["axis"])
            return [piece.reshape(shape) for piece in pieces]
        case "split":
            return np.split(tables[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        case "rev":
            return [np.flip(tables[0], params["dimensions"])]
        case "transpose":
            return [tables[0].transpose(params["permutation"])]
        case "reduce_sum" if tables[0].size:
            return [_sum(tables[0], params["axes"])]
        case "dot_general" if _is_plain_product(equation):
            ((i,), (j,)), _ = params["dimension_numbers"]
            left, right = np.moveaxis(tables[0], i, -1), np.moveaxis(tables[1], j, -1)
            left = np.expand_dims(left, tuple(range(left.ndim - 1, len(shape))))
            return [_sum(_each(lax.mul, left, right), (len(shape),))]
        case _ if name in _SMOOTH or name in _KINKED:
            placeless = {key: None if "sharding" in key else value for key, value in params.items()}
            return [_each(functools.partial(equation.primitive.bind, **placeless), *tables)]
    raise _UnsuitableError


def _is_plain_product(equation: JaxprEqn) -> bool:
    """Whether it sums over one axis that is not empty, in one type, and maps over none."""
    (summed, _), (mapped, _) = equation.params["dimension_numbers"]
    avals = [type_of(atom) for atom in (*equation.invars, *equation.outvars)]
    alike = all(aval.size and aval.dtype == avals[0].dtype for aval in avals)
    return len(summed) == 1 and not mapped and alike


def _each(fn: Callable[..., Array], *tables: np.ndarray) -> np.ndarray:
    spread = np.broadcast_arrays(*tables)
    return _table(list(map(fn, *(table.flat for table in spread))), spread[0].shape)


def _sum(table: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    table = np.moveaxis(table, axes, range(len(axes)))
    terms = table.reshape(-1, *table.shape[len(axes) :])
    return functools.reduce(
        functools.partial(_each, lax.add), (terms[i, ...] for i in range(len(terms)))
    )
