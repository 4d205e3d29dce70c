"""Containers of numbers, whatever their kind, as floating-point arrays."""

import functools
import numbers
import reprlib
from collections.abc import Sequence
from typing import Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .._compile.arrays import Slot
from .._compile.tracing import HostOrTraced, is_traced

Choice = TypeVar("Choice", bound=str)
_WITH_TYPE = np.ndarray, Slot
_THREEFRY = "threefry2x32"


class SupportsArray(Protocol):
    """A Series, a DataFrame, or anything else that NumPy converts."""

    def __array__(self) -> np.ndarray: ...


# What users may pass as one number, and as an array of them, in which None is a gap.
Number: TypeAlias = float | np.floating | np.ndarray | jax.Array
Numbers: TypeAlias = ArrayLike | SupportsArray | Sequence["Numbers | None"]


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def working_dtype(*values: object) -> np.dtype:
    """The widest precision among the arrays. Python numbers, lists and integers have no say."""
    dtypes = [dtype for dtype in map(stated_dtype, values) if dtype is not None]
    sizes = [d.itemsize for d in dtypes if d.kind == "f" or jnp.issubdtype(d, jnp.floating)]
    return np.dtype(np.float32) if sizes and max(sizes) <= 4 else default_float()


def stated_dtype(value: object) -> np.dtype | None:
    """That of an array, unless it only stands for a Python number."""
    if value is None or isinstance(value, _WITH_TYPE):
        return None if value is None else value.dtype
    is_stated = isinstance(value, jax.Array) and not getattr(value, "weak_type", False)
    return value.dtype if is_stated else None  # type: ignore[attr-defined]


def as_floats(name: str, value: object, dtype: DTypeLike) -> HostOrTraced:
    """A NumPy array, or a JAX array if `value` is traced. Every kind of gap becomes NaN.

    It never shares the caller's NumPy memory, which JAX may adopt and read after a call's return.
    """
    if type(value) is np.ndarray and value.dtype == dtype:
        return value.copy()
    if isinstance(value, float) and dtype == np.float64:
        return np.array(value)
    if isinstance(value, jax.core.Tracer | list | tuple) and is_traced(value):
        return jnp.asarray(value, dtype)
    array = _to_numpy(name, value)
    if array.dtype.kind in "SU" and array.size:
        _refuse_text(name, array)
    if array.dtype.kind in "cmMSU":
        raise ValueError(f"`{name}` must hold real numbers, but its type is {array.dtype}.")
    if array.dtype == dtype:
        return array if isinstance(value, jax.Array) else array.copy()
    with np.errstate(over="ignore"):  # what overflows is caught where finite values are required
        return array.astype(dtype)


def _refuse_text(name: str, array: np.ndarray) -> None:
    def is_number(text: str) -> bool:
        try:
            float(text)
        except ValueError:
            return False
        return True

    words = ~np.vectorize(is_number)(array)
    shown = words if words.any() else ~words
    raise ValueError(
        f"`{name}` must hold real numbers, but {name}{first_index(shown)} is the text "
        f"{reprlib.repr(array[shown][0].item())}. Convert it first. If it marks a gap, make it "
        "NaN, for example with `na_values` in pandas.read_csv."
    )


def _to_numpy(name: str, value: object) -> np.ndarray:
    if isinstance(value, jax.Array):
        return np.asarray(value)
    for label, kind in getattr(getattr(value, "schema", None), "items", tuple)():
        if kind.is_temporal():  # polars would count the days
            raise ValueError(
                f"`{name}` must hold real numbers, but its column {label!r} is {kind}."
            )
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _to_numpy(name, value.data))
    if hasattr(value, "isna") and hasattr(value, "to_numpy"):  # pandas, without importing it
        value = value.to_numpy()
    if isinstance(value, list | tuple) and not all(isinstance(v, numbers.Real) for v in value):
        return _from_rows(name, value)
    array = np.asarray(value)
    if array.dtype != object:
        return array
    if array.ndim:
        return _from_rows(name, list(array))
    if _is_gap(array.item()):
        return np.array(np.nan)
    if not isinstance(array.item(), numbers.Number):
        raise ValueError(
            f"`{name}` must hold real numbers, in an array, list or DataFrame, but it holds "
            f"the {type(array.item()).__name__} {reprlib.repr(array.item())}."
        )
    return np.array(float(array.item()))


def _is_gap(value: object) -> bool:
    return value is None or value is np.ma.masked or type(value).__name__ == "NAType"


def _from_rows(name: str, rows: list | tuple) -> np.ndarray:
    """Stack a sequence in which a gap may stand for a whole row."""
    arrays = [None if _is_gap(row) else _to_numpy(name, row) for row in rows]
    shapes = sorted({array.shape for array in arrays if array is not None})
    if len(shapes) > 1:
        raise ValueError(f"The entries of `{name}` must have one shape, but they have {shapes}.")
    gap = np.full(shapes[0] if shapes else (), np.nan)
    return np.array([gap if array is None else array for array in arrays])


def first_index(mask: np.ndarray) -> str:
    """Where `mask` first holds, as a subscript for a message."""
    return str(np.argwhere(mask)[0].tolist()) if mask.ndim else ""


def as_finite(name: str, value: object, dtype: DTypeLike) -> HostOrTraced:
    """`as_floats`, refusing concrete values that are missing, infinite or too large for `dtype`."""
    array = as_floats(name, value, dtype)
    if isinstance(array, np.ndarray):
        require_finite(name, array)
    return array


def require_finite(name: str, array: np.ndarray) -> None:
    if np.count_nonzero(np.isfinite(array)) < array.size:  # which is quicker than `all`
        bad = ~np.isfinite(array)
        found = "NaN" if np.isnan(array[bad][0]) else f"infinite in {array.dtype}"
        raise ValueError(f"`{name}` must be finite, but {name}{first_index(bad)} is {found}.")


def as_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, but it is {value!r}.")
    return int(value)


def as_choice(name: str, value: Choice, choices: tuple[str, ...]) -> Choice:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, but it is {value!r}.")
    return value


def as_positive(name: str, value: object) -> HostOrTraced:
    number = as_finite(name, value, np.float64 if not is_traced(value) else working_dtype(value))
    if number.ndim or (isinstance(number, np.ndarray) and number <= 0):
        raise ValueError(f"`{name}` must be one positive number, but it is {value!r}.")
    return number


def as_key(key: object) -> jax.Array:
    """A Threefry key. The numbers from other kinds depend on how runs are batched."""
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if (
        not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key))
        or key.ndim
    ):
        raise TypeError(
            f"`key` must be one JAX random key, such as jax.random.key(0), not {key!r}."
        )
    if jax.random.key_impl(key) == _THREEFRY:
        return key
    data = jax.random.key_data(key)
    mixed = jax.random.wrap_key_data(data[:2], impl=_THREEFRY)
    return functools.reduce(jax.random.fold_in, data[2:], mixed)
