"""Functions that one piece of code has made again and again, each time around other numbers.

A `lambda` inside `build` is a new function at every call. As a `Closure` it is the same code, with
what it has captured as the leaves of a pytree, so that one compiled program serves them all.
"""

import dataclasses
import functools
import types
from collections.abc import Callable, Sequence
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import PyTree

from .._compile.tracing import is_traced
from .._compile.watch import Identity

# Functions that capture one another are followed this far.
_MAX_DEPTH = 4


@dataclasses.dataclass(frozen=True)
class _Code:
    """Equal for all the functions that one `def` or `lambda` makes in one namespace."""

    addresses: tuple[int, int]  # of the code and the namespace, which `bare` keeps alive
    # The same code without what it captured, in which a `Watch` finds the globals that it reads.
    bare: Callable = dataclasses.field(compare=False)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Constant:
    """Something captured that stays as it is, since the code may need its value while tracing."""

    value: object

    @functools.cached_property
    def key(self) -> object:
        value = self.value
        if (
            isinstance(value, np.ndarray | jax.Array)
            and getattr(value.dtype, "kind", "O") in "biuf"
        ):
            return value.shape, value.dtype.str, np.asarray(value).tobytes()
        plain = isinstance(value, int | float | str | np.number)
        return (type(value), repr(value)) if plain else Identity(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


class Closure(eqx.Module):
    """A function's code, and the contents of its cells and defaults."""

    source: _Code = eqx.field(static=True)
    captured: tuple

    @property
    def __wrapped__(self) -> Callable:
        bare = self.source.bare
        cells, defaults, keywords = jax.tree.map(_restored, self.captured, is_leaf=_is_wrapper)
        fn = _function(bare, [types.CellType(value) for value in cells])
        fn.__defaults__, fn.__kwdefaults__ = tuple(defaults), keywords
        return fn

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        return self.__wrapped__(*arguments, **keywords)


def _function(like: Callable, cells: list[types.CellType]) -> types.FunctionType:
    return types.FunctionType(like.__code__, like.__globals__, like.__name__, None, tuple(cells))


def _is_wrapper(node: object) -> bool:
    return isinstance(node, _Constant | Closure)


def _restored(node: object) -> object:
    if isinstance(node, Closure):
        return node.__wrapped__
    return node.value if isinstance(node, _Constant) else node


def _is_function(node: object) -> bool:
    return isinstance(node, Partial) and not (node.args or node.keywords)


def opened(trees: Sequence[PyTree], depth: int = 0) -> list[PyTree]:
    """The trees, with a `Closure` for each local function.

    What a function has captured becomes data if it is traced, or differs between the trees.
    """
    if not alike(trees, _is_function):
        return list(trees)
    leaves = (jax.tree.leaves(tree, _is_function) for tree in trees)
    columns = [_open_leaf(column, depth) for column in zip(*leaves, strict=True)]
    structure = jax.tree.structure(trees[0], _is_function)
    return [jax.tree.unflatten(structure, [c[i] for c in columns]) for i in range(len(trees))]


def alike(trees: Sequence[PyTree], is_leaf: Callable[[object], bool] | None = None) -> bool:
    first, *others = (cast(object, jax.tree.structure(tree, is_leaf)) for tree in trees)
    return all(other == first for other in others)


def _open_leaf(column: Sequence, depth: int) -> Sequence:
    functions = [leaf.func if _is_function(leaf) else leaf for leaf in column]
    if depth < _MAX_DEPTH and all(_is_local(fn, functions[0]) for fn in functions):
        parts = [
            ([cell.cell_contents for cell in fn.__closure__ or ()], list(fn.__defaults__ or ()))
            for fn in functions
        ]
        captured = [(*part, fn.__kwdefaults__) for part, fn in zip(parts, functions, strict=True)]
        first = functions[0]
        bare = _function(first, [types.CellType() for _ in first.__closure__ or ()])
        source = _Code((id(first.__code__), id(first.__globals__)), bare)
        return [Closure(source, tree) for tree in opened(captured, depth + 1)]
    if not depth or is_traced(column):
        return column
    constants = [_Constant(leaf) for leaf in column]
    if all(constant == constants[0] for constant in constants):
        return constants
    return column


def _is_local(fn: object, first: object) -> bool:
    """Whether `fn` was made inside another function, from the same code as the `first`."""
    if not (isinstance(fn, types.FunctionType) and isinstance(first, types.FunctionType)):
        return False
    if fn.__code__ is not first.__code__ or hasattr(fn, "__wrapped__"):
        return False
    try:
        contents = [cell.cell_contents for cell in fn.__closure__ or ()]
    except ValueError:  # a variable that is not assigned yet
        return False
    local = "<locals>" in fn.__qualname__ or fn.__name__ == "<lambda>"
    return local and not any(value is fn for value in contents)


def is_plain(tree: PyTree) -> bool:
    """Whether all that an `opened` tree holds is data, or would be equal if it were made again."""

    def lasts(value: object) -> bool:
        module_level = isinstance(value, types.FunctionType) and not value.__closure__
        return module_level or isinstance(value, types.ModuleType | type)

    def plain(structure: PyTreeDef) -> bool:
        kind, content = cast(PyTree, structure.node_data() or (tuple, None))
        if kind is _Constant:
            return not isinstance(content.key, Identity) or lasts(content.value)
        known = issubclass(
            kind, dict | list | tuple | types.NoneType
        ) or kind.__module__.startswith("dfekf_jax.")
        own = lasts(content) if kind is Partial else known
        return own and all(map(plain, structure.children()))

    data = jax.Array | np.ndarray | np.number | int | float | str
    leaves, structure = jax.tree.flatten(tree)
    return plain(structure) and all(isinstance(leaf, data) or lasts(leaf) for leaf in leaves)
