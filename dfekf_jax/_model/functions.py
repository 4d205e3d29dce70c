"""The user's functions: as pytrees, and called with their arguments and results checked."""

import inspect
from collections.abc import Callable, Hashable

import jax
from jax.tree_util import Partial
from jaxtyping import PyTree


def as_function(name: str, fn: object, takes: str = "(t, x, args)") -> Callable:
    """A callable pytree with no function as a leaf, so that plain `jax.jit` accepts a Model."""
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function of {takes}, not a {type(fn).__name__}.")
    if not jax.tree_util.all_leaves([fn]):
        return fn
    # A dataclass cannot be hashed or safely compared, but its bound method can.
    return Partial(fn if isinstance(fn, Hashable) else fn.__call__)


def call(name: str, fn: Callable, *arguments: PyTree) -> PyTree:
    _check_signature(name, fn, len(arguments))
    try:
        value = fn(*arguments)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        box = "" if name == "observation_dist" else ", or wrap it in dfekf_jax.black_box"
        error.add_note(f"Write `{name}` with jax.numpy{box}.")
        raise
    if value is None:
        raise ValueError(f"`{name}` returned None instead of an array.")
    return value


def _check_signature(name: str, fn: Callable, count: int) -> None:
    while isinstance(fn, Partial) and not (fn.args or fn.keywords):
        fn = fn.func
    try:
        signature = inspect.signature(fn)
    except ValueError:  # compiled code need not have one
        return
    try:
        signature.bind(*range(count))
    except TypeError:
        x, remedy = "z" if name == "observation_dist" else "x", ""
        if name == "jump":
            expected = "(t, x, args, value)"
        elif count == 4:
            expected = f"(t, {x}, args, u), because there are `inputs`"
        else:
            expected = f"(t, {x}, args), as there are no `inputs`"
            remedy = " Did you forget `inputs=`?" if len(signature.parameters) == 4 else ""
        raise TypeError(
            f"`{name}` must take {expected}, but it takes {signature}.{remedy}"
        ) from None
