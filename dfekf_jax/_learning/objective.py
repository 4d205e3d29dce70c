"""A loss of a filter's result, compiled once and evaluated from the host."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._data.arrays import Numbers
from .._data.clock import Times
from .._data.series import is_batch
from .._inference.job import Job
from .._inference.options import Models, as_options
from .._inference.passes import Verdict
from .._inference.prepare import prepare
from .._linalg.arrays import epsilon
from .._method.method import Method
from .._model.black_box import NoDerivativeError
from .._runtime.callbacks import came_from_callback, reraising


class Point(NamedTuple):
    z: np.ndarray
    loss: float  # infinite where the filter fails or has no finite gradient
    gradient: np.ndarray
    verdict: Verdict


def job_for(
    model: Models, times: Times, ys: Numbers, method: Method, options: Mapping[str, object]
) -> Job:
    """The job for one series or several, whichever the data are."""
    options = {name: value for name, value in options.items() if name != "throw"}
    return prepare(
        model,
        times,
        ys,
        method,
        as_options(options),
        batch=isinstance(model, list | tuple) or is_batch(times, ys),
    )


def refuse_gate(options: Mapping[str, object]) -> None:
    if options.get("gate") is not None:
        raise ValueError(
            "`gate` cannot be used here: a gated reading costs nothing, so the best fit would "
            "gate them all. Filter with the gate first, and set the gated readings to NaN."
        )


class Objective:
    """`loss(z) -> (value, verdict)` and its gradient, by differences for a black box."""

    def __init__(self, loss: Callable[[Array], tuple[Array, Verdict]], dtype: np.dtype) -> None:
        self.loss, self.eps, self.differentiable = loss, epsilon(dtype), True
        self._points: dict[bytes, Point] = {}  # those of a scan, to which a search comes back
        self._verdict: Verdict | None = None
        self._value = jax.jit(loss)
        self._both = jax.jit(jax.value_and_grad(loss, has_aux=True))

    def __call__(self, z: np.ndarray) -> Point:
        if z.tobytes() in self._points:
            return self._points[z.tobytes()]
        if self.differentiable:
            try:
                (value, verdict), gradient = reraising(lambda: jax.device_get(self._both(z)))
            except NoDerivativeError:
                self.differentiable = False
        if not self.differentiable:
            value, verdict = self._evaluate(z)
            gradient = self._differences(z) if np.isfinite(value) else np.zeros_like(z)
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return Point(
            z, float(value) if usable else np.inf, np.asarray(gradient, np.float64), verdict
        )

    def value(self, z: np.ndarray) -> float:
        """The loss alone, by whichever program is compiled anyway."""
        if self.differentiable:
            return self._points.setdefault(z.tobytes(), self(z)).loss
        value = float(self._evaluate(z)[0])
        return value if np.isfinite(value) else np.inf

    def _evaluate(self, z: np.ndarray) -> tuple[float, Verdict]:
        try:
            value, verdict = reraising(lambda: jax.device_get(self._value(z)))
        except Exception as error:
            # A box that has worked may refuse a far trial point, as a table does beyond its ends.
            if self._verdict is None or not came_from_callback(error):
                raise
            return np.inf, self._verdict
        self._verdict = verdict
        return value, verdict

    def _differences(self, z: np.ndarray) -> np.ndarray:
        steps = self.eps**0.25 / 4 * np.maximum(np.abs(z), 1)
        rises = [self.value(z + shift) - self.value(z - shift) for shift in np.diag(steps)]
        return np.array(rises) / (2 * steps)
