"""A `Switching` made ready for compiled code: a System for each mode, and the Markov chain."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._linalg.arrays import Flags, Matrix, Vector, identity, matmul
from .._runtime.masking import only_where, where
from .maps import Maps
from .switching import TOLERANCE, Switching
from .system import System

_TERMS, _MOST_SQUARINGS = 15, 64


class Chain:
    """The Markov chain of the modes."""

    def __init__(self, model: Switching, dtype: np.dtype) -> None:
        rates, self._unit = model.rates.astype(dtype)[..., None], identity(len(model.rates), dtype)
        self._between = rates * (1 - self._unit)
        self._leaving, self._given = self._between.sum(axis=1), model.initial
        balanced = jnp.abs(rates.sum(axis=1)) <= TOLERANCE * jnp.abs(rates).sum(axis=1)
        self.valid: Flags = (self._between >= 0).all(axis=(0, 1)) & balanced.all(axis=0)
        if self._given is not None:
            self.valid &= (self._given >= 0).all() & (jnp.abs(self._given.sum() - 1) <= TOLERANCE)

    @property
    def initial(self) -> Vector:
        """The probabilities at the prior's time."""
        if self._given is not None:
            return (self._given / self._given.sum()).astype(self._unit.dtype)[:, None]
        fastest = lax.stop_gradient(self._leaving.max(axis=0))
        forever = 2.0 ** (_MOST_SQUARINGS - 2) / where(fastest > 0, fastest, jnp.inf)
        return self.transition(jnp.minimum(forever, jnp.finfo(forever.dtype).max)).mean(axis=0)

    def transition(self, duration: Array) -> Matrix:
        """`expm(rates duration)`, with even its smallest entries accurate.

        Adding `λ I`, with `λ` the fastest rate of leaving, leaves a Taylor series in which nothing
        is negative. The factor `exp(−λ duration)` is whatever makes the rows add up to one.
        """
        fastest = lax.stop_gradient(self._leaving.max(axis=0))
        size = jnp.maximum(2 * fastest * lax.stop_gradient(duration), 1)
        squarings = jnp.minimum(jnp.ceil(jnp.log2(size)), _MOST_SQUARINGS)
        step = jnp.minimum(duration * 0.5**squarings, 1 / where(fastest > 0, fastest, 0))
        shifted = (self._between + self._unit * (fastest - self._leaving)) * step

        def term(total: Matrix, order: Array) -> tuple[Matrix, None]:
            return self._unit + matmul(shifted, total) * order, None

        def square(matrix: Matrix, index: Array) -> tuple[Matrix, None]:
            return where(index < squarings, _by_rows(matmul(matrix, matrix)), matrix), None

        orders = jnp.asarray(1 / np.arange(_TERMS, 0, -1), step.dtype)
        short = _by_rows(lax.scan(term, self._unit + 0 * shifted, orders)[0])
        return only_where(
            squarings > 0, lambda: lax.scan(square, short, jnp.arange(_MOST_SQUARINGS))[0], short
        )


def _by_rows(matrix: Matrix) -> Matrix:
    return matrix / matrix.sum(axis=1, keepdims=True)


def own_event(maps: Maps, mode: int, value: PyTree) -> tuple[Flags, PyTree] | None:
    """Of the value of any mode's event: whether it is this mode's, and what its `jump` takes."""
    if not maps.jumps or mode not in value["own"]:
        return None
    return value["mode"] == mode, value["own"][mode]


class _AnyMaps:
    """What the loop asks of `Maps`."""

    def __init__(self, each: list[Maps]) -> None:
        self._each = each
        self.jumps, self.projects = any(m.jumps for m in each), any(m.projects for m in each)

    def jump(self, t: Array, value: PyTree, x: Matrix) -> tuple[Matrix, Matrix]:
        """That of the mode whose event this is."""
        moves = jnp.zeros_like(x)
        for mode, maps in enumerate(self._each):
            if event := own_event(maps, mode, value):
                moves = where(event[0], maps.jump(t, event[1], x)[1], moves)
        return x + moves, moves


class Modes:
    """In the place of a `System`. A question about the equations is asked of every mode."""

    def __init__(self, model: Switching, systems: list[System], m: int | None) -> None:
        self.model, self.systems, self.n, self.dtype = (
            model,
            systems,
            systems[0].n,
            systems[0].dtype,
        )
        self.chain, self.maps = Chain(model, self.dtype), _AnyMaps([s.maps for s in systems])
        if m not in (None, self.m):
            raise ValueError(f"A reading has {m} components, but `observation` returns {self.m}.")

    @functools.cached_property
    def m(self) -> int:
        sizes = [system.m for system in self.systems]
        if len(set(sizes)) > 1:
            raise ValueError(
                f"The modes must share their readings, but their `observation`s have sizes {sizes}."
            )
        return sizes[0]

    reads_time = property(lambda self: any(s.reads_time for s in self.systems))
    reading_reads_time = property(lambda self: any(s.reading_reads_time for s in self.systems))
    has_kernel = property(lambda self: all(s.has_kernel for s in self.systems))

    @property
    def reads_counts(self) -> bool:
        return all(s.model.observation_dist and s.reads_counts for s in self.systems)
