"""The loss and its derivatives, evaluated from the host in the coordinates of the search."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._compile.settings import library_settings
from .._data.arrays import default_float
from .._linalg.arrays import epsilon
from .._model.black_box import NoDerivativeError
from .._runtime.callbacks import came_from_callback, reraising
from .._runtime.compiling import Bound
from .._runtime.lanes import count_shares
from .._runtime.threads import side_by_side
from . import problem as programs
from .coordinates import Coordinates
from .problem import Details, Facts, Loss, Share

# Up to this many parameters, forward mode is the quicker, and differences can stand in for it.
_MAX_FORWARD, _MAX_DIFFERENCES = 6, 200


class Point(NamedTuple):
    z: np.ndarray
    loss: float  # infinite where the filter fails or has no finite gradient
    gradient: np.ndarray
    details: list[Details]  # of each share of the runs


class Objective:
    """It remembers the lowest point that it has met. On XLA, each core takes a share of runs."""

    # Whether the loss takes derivatives itself, forwards and for all runs at once.
    needs_forward_mode = False

    def __init__(self, problem: Loss, facts: Facts, space: Coordinates) -> None:
        self.problem, self.facts, self.space = programs.on_device(problem), facts, space
        job = facts.job
        self.eps = max(epsilon(job.setup.dtype), epsilon(space.dtype))
        self.lowest: Point | None = None
        self.reverse = len(space.start) > _MAX_FORWARD and not self.needs_forward_mode
        self.differentiable = True
        self._steps = self.eps**0.25 / 4 * space.box.scales
        self._programs: dict[tuple, Callable] = {}
        runs, shares = job.runs or 1, count_shares(job.runs or 1, job.place, facts.has_kernel)
        self._count = None if shares == 1 or self.needs_forward_mode else -(-runs // shares)
        self._firsts = range(0, runs, self._count or runs)

    @property
    def memory(self) -> PyTree:
        """What the loss is given besides the values."""
        return None

    def _run(self, fn: Callable, argument: PyTree, finer: bool = False) -> tuple[np.ndarray, list]:
        even, argument = self.reverse and fn is not programs.value, (argument, self.memory)

        def call(first: int) -> tuple[np.ndarray, Details]:
            key = fn, first, finer, even
            with library_settings():
                if key not in self._programs:
                    share = Share(jnp.int32(first), jnp.asarray(finer), self._count, even)
                    self._programs[key] = Bound(fn, argument, self.problem, share)
                numbers, details = self._programs[key](jax.tree.leaves(argument))
            return reraising(np.asarray, numbers, np.float64), details

        calls = [functools.partial(call, first) for first in self._firsts]
        # The first call compiles, and the others need not do so beside it.
        known = (fn, 0, finer, even) in self._programs
        numbers, details = zip(
            *(side_by_side(calls) if known else [c() for c in calls]), strict=True
        )
        with np.errstate(invalid="ignore"):
            return sum(numbers[1:], numbers[0]), list(details)

    def _evaluate(self, z: np.ndarray, finer: bool = False) -> tuple[np.ndarray, list[Details]]:
        """The loss, and after it the gradient if there is one."""
        values = self.space.values(z).astype(default_float())
        slopes = self.differentiable and not (finer and self.reverse)
        try:
            return self._run(
                programs.value_and_gradient if slopes else programs.value, values, finer
            )
        except Exception as error:
            if self.lowest is not None and came_from_callback(error):
                # A box that has worked may refuse a far trial point, as a table does past its ends.
                return np.array([np.inf]), self.lowest.details
            if self.needs_forward_mode:
                raise
            if isinstance(error, NoDerivativeError) and self.differentiable:
                self.differentiable = False
            elif isinstance(error, TypeError) and not self.reverse:
                self.reverse = True  # a `custom_vjp` has no forward mode; other causes raise again
            else:
                raise
        return self._evaluate(z, finer)

    def __call__(self, z: np.ndarray) -> Point:
        rounded = self.space.rounded(z)
        z = np.where(np.isfinite(rounded), rounded.clip(*self.space.box[:2]), z)
        with np.errstate(all="ignore"):
            numbers, details = self._evaluate(z)
            loss, gradient = numbers[0], np.full(len(z), np.nan)
            if len(numbers) > 1:
                gradient = numbers[1:] * self.space.slopes(z)
            if np.isfinite(loss) and (len(numbers) == 1 or len(z) <= _MAX_DIFFERENCES):
                for i in np.flatnonzero(~np.isfinite(gradient)):
                    gradient[i] = self._difference(z, loss, int(i))
        usable = np.isfinite(loss) and np.isfinite(gradient).all()
        point = Point(z, float(loss) if usable else np.inf, gradient, details)
        if usable and (self.lowest is None or point.loss < self.lowest.loss):
            self.lowest = point
        return point

    def _difference(self, z: np.ndarray, loss: float, i: int) -> float:
        """A slope by differences, with a step that is resized until it suits the curvature."""
        box, axis = self.space.box, np.arange(len(z)) == i
        floor = 100 * self.eps * max(abs(loss), 1)
        longest = 0.1 if box.logs[i] else 1e12 * box.scales[i]
        for _ in range(8):
            ends = [self.space.rounded(z + side * self._steps[i] * axis) for side in (1, -1)]
            rises = [self._evaluate(e)[0][0] - loss if box.contains(e) else np.inf for e in ends]
            usable = [
                (end[i] - z[i], r) for end, r in zip(ends, rises, strict=True) if np.isfinite(r)
            ]
            if not usable or (len(usable) == 2 and abs(sum(rises)) > max(1e-3, 1000 * floor)):
                self._steps[i] /= 10
            elif max(abs(r) for _, r in usable) < max(floor, 1e-9) and self._steps[i] < longest:
                self._steps[i] = min(30 * self._steps[i], longest)
            else:
                break
        (ahead, up), (behind, down) = [*usable, (0, 0), (0, 0)][:2]
        return float(np.float64(up - down) / (ahead - behind))

    def hessian_times(self, point: Point, directions: np.ndarray) -> np.ndarray | None:
        """By automatic differentiation, or None if the model has no second derivative."""
        values, slopes = self.space.values(point.z), self.space.slopes(point.z)
        pairs = (
            tuple(a.astype(default_float()) for a in (values, slopes * d)) for d in directions.T
        )
        try:
            products = np.array([self._run(programs.hessian_product, pair)[0] for pair in pairs]).T
        except TypeError:  # the gradient has run, so this is a `custom_vjp` in forward mode
            return None
        return slopes[:, None] * products + (self.space.logs * point.gradient)[:, None] * directions

    def first_point(self) -> Point:
        return self(self.space.start)

    def mesh_error(self, point: Point) -> float:
        """How much four times the steps change the loss."""
        return abs(float(self._evaluate(point.z, finer=True)[0][0]) - point.loss)

    def details(self, point: Point) -> Details:
        """On the host, with a leading axis of runs."""
        runs = self.facts.job.runs
        join = np.stack if runs is None else np.concatenate
        return jax.tree.map(lambda *parts: join(parts)[:runs], *jax.device_get(point.details))
