"""Numbers and dates as float64 times, on the host wherever they are concrete."""

import dataclasses
import datetime
from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np

from .._compile.tracing import HostOrTraced, is_traced
from .arrays import Number, Numbers, as_finite, as_floats, default_float, first_index

# What users may pass as one time, and as an array of them.
Time: TypeAlias = Number | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
Times: TypeAlias = Numbers | Sequence["Time | Times"]

_UNITS = {"min": "m", "d": "D"} | {
    unit: unit for unit in ("W", "D", "h", "m", "s", "ms", "us", "ns")
}


@jax.tree_util.register_static
class HostFloat(float):
    """A number that stays concrete, and in float64, under every JAX transformation."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Origin:
    """The date that time zero stands for: one, or one for each run. Zoned dates are in UTC."""

    dates: tuple[np.datetime64, ...]
    zoned: bool


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dates:
    """Dates or durations that wait for a clock. Zoned dates are in UTC."""

    values: tuple[np.datetime64 | np.timedelta64, ...]
    zoned: bool | None

    def __len__(self) -> int:
        return len(self.values)


def check_unit(unit: str | None) -> None:
    if unit is not None and unit not in _UNITS:
        raise ValueError(f"`time_unit` must be one of {sorted(_UNITS)}, but it is {unit!r}.")


def _one_date(name: str, value: object) -> tuple[np.datetime64, bool | None]:
    if value is None or value != value:
        return np.datetime64("NaT", "s"), None
    value = getattr(value, "start_time", value)  # of a period
    if not isinstance(value, datetime.date | np.datetime64):
        raise ValueError(f"`{name}` mixes dates with other values, such as {value!r}.")
    offset = value.utcoffset() if isinstance(value, datetime.datetime) else None
    if hasattr(value, "to_datetime64"):  # pandas, which is in UTC and may have nanoseconds
        return value.to_datetime64(), offset is not None
    if offset is None:
        return np.datetime64(value), False
    return np.datetime64(value.replace(tzinfo=None) - offset), True  # type: ignore[call-arg,union-attr]


def _in_one_unit(values: Sequence[np.datetime64 | np.timedelta64]) -> np.ndarray:
    """The finest of their units, unless nanoseconds cannot reach them all."""
    array: np.ndarray = np.array(values)
    if np.datetime_data(array.dtype)[0] != "ns":
        return array
    coarse = np.array([value.astype(f"{array.dtype.char}8[us]") for value in values])
    return coarse if _overflows(coarse) else array


def _overflows(*arrays: np.ndarray) -> bool:
    """Whether a difference among these dates or durations may not fit in 64 bits of nanoseconds."""
    seconds = (a[~np.isnat(a)].astype(f"{a.dtype.char}8[s]").astype(np.int64) for a in arrays)
    return any(np.abs(counts).max(initial=0) > 4.6e9 for counts in seconds)


def _in_units(later: np.ndarray, earlier: np.ndarray, unit: str) -> np.ndarray:
    """`later - earlier`. Across centuries, whole seconds and their fractions are taken apart."""
    length = np.timedelta64(1, _UNITS[unit])  # type: ignore[call-overload]
    if not _overflows(later, earlier):
        return np.asarray((later - earlier) / length)
    second = np.timedelta64(1, "s")
    a, b = (array.astype(f"{array.dtype.char}8[s]") for array in (later, earlier))
    return np.asarray(
        ((a - b) / second + ((later - a) - (earlier - b)) / second) / (length / second)
    )


def _is_zoned(value: object) -> bool:
    """As a column of pandas, Arrow, xarray or polars tells. NumPy gets its dates in UTC."""
    dtype = getattr(value, "dtype", None)
    dtype = getattr(dtype, "pyarrow_dtype", dtype)
    return (getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)) is not None


def dates_in(name: str, value: object) -> tuple[np.ndarray, bool | None]:
    """`(array, zoned)`, where `zoned` is None unless the array holds dates."""
    if isinstance(value, Dates):
        return np.array(value.values)[None], value.zoned
    if _is_zoned(value):
        inner = value.data if hasattr(value, "dims") else value  # type: ignore[attr-defined]
        dtype = getattr(value.dtype, "pyarrow_dtype", value.dtype)  # type: ignore[attr-defined]
        unit = getattr(dtype, "unit", None) or getattr(dtype, "time_unit", "ns")
        return np.asarray(inner, f"datetime64[{unit}]"), True
    if isinstance(value, list | tuple) and value and all(map(_is_zoned, value)):
        return np.array([dates_in(name, run)[0] for run in value]), True
    array = np.asanyarray(value)
    if array.dtype == object and any(isinstance(v, datetime.timedelta) for v in array.flat):
        # pandas's durations may have nanoseconds.
        exact = [v.to_timedelta64() if hasattr(v, "to_timedelta64") else v for v in array.flat]
        gap = np.timedelta64("NaT", "s")
        durations = [gap if v is None or v != v else np.timedelta64(v) for v in exact]
        return _in_one_unit(durations).reshape(array.shape), None
    if array.dtype == object and any(
        isinstance(v, datetime.date | np.datetime64) or hasattr(v, "start_time") for v in array.flat
    ):
        dates, zones = zip(*(_one_date(name, entry) for entry in array.flat), strict=True)
        if {True, False} <= set(zones):
            raise ValueError(
                f"`{name}` mixes dates that have a time zone with dates that have none."
            )
        return _in_one_unit(dates).reshape(array.shape), True in zones
    if array.dtype.kind in "SU" or (array.size and isinstance(array.flat[0], str)):
        raise ValueError(
            f"`{name}` holds text, such as {str(array.flat[0])!r}. Parse it into numbers or dates "
            "first, for example with pandas.to_datetime."
        )
    if array.dtype.kind == "m" and np.datetime_data(array.dtype)[0] in ("Y", "M"):
        raise ValueError(
            f"`{name}` holds durations in months or years, which have no fixed length. Give dates, "
            "or durations in days."
        )
    return array, False if array.dtype.kind == "M" else None


def keep_times(name: str, value: object) -> HostOrTraced | Dates:
    """Times in any order, checked, for as long as it is not known from which date they count."""
    if isinstance(value, Dates):
        return value
    if is_traced(value):
        array, zoned = as_floats(name, value, default_float()), None
    else:
        array, zoned = dates_in(name, value)
    if array.ndim > 1:
        raise ValueError(f"`{name}` must be a list of times, but its shape is {array.shape}.")
    if array.dtype.kind not in "mM":
        return as_finite(name, array, array.dtype if is_traced(array) else np.float64).reshape(-1)
    if np.isnat(array).any():
        raise ValueError(
            f"`{name}` must have no gaps, but {name}{first_index(np.isnat(array))} is NaT."
        )
    return Dates(tuple(np.ravel(array)), zoned) if array.size else np.empty(0)


def read_times(
    name: str, value: object, unit: str | None, origin: Origin | None, *, numeric: bool = False
) -> tuple[HostOrTraced, Origin | None]:
    """Times as floats, and the origin that dates count from.

    Without an `origin`, dates count from the first along the last axis. `numeric` says that the
    clock has already been started by a plain number, so that dates have nothing to count from.
    """
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy(), origin
    if is_traced(value):
        return as_floats(name, value, default_float()), origin
    array, zoned = dates_in(name, value)
    if array.dtype.kind not in "mM":
        return as_floats(name, array, np.float64), origin
    if unit is None:
        raise ValueError(
            f"`{name}` holds dates or durations, so the Model needs `time_unit`, the unit in which "
            'its drift and diffusion count time: for example time_unit="s", "h" or "D".'
        )
    if zoned is not None:
        if np.datetime_data(array.dtype)[0] in "YM":
            array = array.astype("datetime64[D]")
        if origin is None and numeric:
            raise ValueError(
                f"`{name}` holds dates, but the start (`t0` or the state's time) is a plain "
                "number. Make it a date, or leave `t0` out to start at the first time."
            )
        origin = origin or Origin(tuple(np.atleast_1d(array)[..., :1].flat), zoned)
        if origin.zoned != zoned:
            raise ValueError(
                f"`{name}` and the start must both have a time zone, or both have none."
            )
        starts = _in_one_unit(origin.dates)
        if len(starts) > 1 and array.ndim < 2:
            raise ValueError(f"The state's runs began on different dates: give `{name}` for each.")
        return _in_units(array, starts[0] if len(starts) == 1 else starts[:, None], unit), origin
    return _in_units(array, np.zeros((), array.dtype), unit), origin


def read_start(
    name: str, value: Time | Origin | None, unit: str | None
) -> HostFloat | Origin | jax.Array | None:
    """A prior's time as a `HostFloat`, an `Origin` if it is a date, or a tracer."""
    if value is None or isinstance(value, Origin):
        return value
    time, origin = read_times(name, value, unit, None)
    if time.ndim or (isinstance(time, np.ndarray) and not np.isfinite(time)):
        raise ValueError(f"`{name}` must be one finite number or one date, but it is {value!r}.")
    return origin or (HostFloat(time) if isinstance(time, np.ndarray) else time)
