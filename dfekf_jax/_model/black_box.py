"""Model functions that JAX cannot trace, called on the host."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._compile.native.callbacks import OnNumpy
from .._compile.tracing import Static, rejoin, vary_like
from .._compile.watch import Unwatched
from .._runtime.callbacks import remember


class NoDerivativeError(TypeError):
    """Something asked for the derivative of a black box."""


def black_box(fn: Callable, size: int, *, vectorised: bool = False) -> Callable:
    """Turn plain Python, NumPy, SciPy or compiled code into a drift or an observation.

    All sample points go to the host in one call. Points that are not finite, as those of a failed
    run, never reach `fn`. It must be free of side effects, and may be called from several threads.

    A black box has no derivative, so `ItoTaylor`, `Jacobian` and `jax.grad` refuse it. `fit` and
    `tune_alpha` take differences instead; pass the parameters through the Model's `args`.

    Args:
        fn: `fn(t, x, args)` or `fn(t, x, args, u)`, on NumPy values. `x` is `[n]`.
        size: The length of what `fn` returns: `n` for a drift, `m` for an observation.
        vectorised: If true, `x` is `[points, n]` and `fn` returns `[points, size]`. All points of
            one call share `t`, `args` and `u`.
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function, but it is a {type(fn).__name__}.")
    if not isinstance(size, int | np.integer) or size < 1:
        raise ValueError(f"`size` must be a whole number, 1 or more, but it is {size!r}.")

    box = Unwatched(fn)

    @functools.wraps(fn, updated=())
    def model_function(t: Array, x: Array, *rest: PyTree) -> Array:
        leaves, structure = jax.tree.flatten((t, *rest))
        context, others = eqx.partition(leaves, eqx.is_array)
        static = Static(structure, tuple(others))
        host = OnNumpy(functools.partial(_on_host, box.fn, int(size), vectorised, static))
        shape = jax.ShapeDtypeStruct((int(size),), x.dtype)

        @jax.custom_jvp
        def call(x: Array, context: PyTree) -> Array:
            return jax.pure_callback(host, shape, x, context, vmap_method="expand_dims")

        call.defjvp(_refuse)
        return vary_like(call(x, context), x)

    return model_function


def _refuse(primals: tuple, tangents: tuple) -> NoReturn:
    raise NoDerivativeError(
        "A black_box function has no derivative, which ItoTaylor, Jacobian and jax.grad need. Use "
        "the RungeKutta or EulerMaruyama scheme with the DerivativeFree, Cubature or Unscented "
        "transform. For parameters use fit or tune_alpha, which take differences."
    )


def _on_host(
    fn: Callable, size: int, vectorised: bool, static: Static, x: np.ndarray, context: list
) -> np.ndarray:
    """Evaluate `fn` over the leading axes that `vmap` has put on every argument."""
    depth = x.ndim - 1
    contexts = np.broadcast_shapes(*(a.shape[:depth] for a in context if a is not None))
    if (shape := (*map(max, contexts, x.shape), x.shape[-1])) != x.shape:
        x = np.broadcast_to(x, shape)
    values = np.full((*x.shape[:-1], size), np.nan, x.dtype)
    for index in itertools.product(*map(range, contexts)):
        own = [a if a is None else a[tuple(map(operator.mod, index, a.shape))] for a in context]
        t, *rest = rejoin(own, static)
        group = tuple(
            slice(None) if count == 1 else i for i, count in zip(index, contexts, strict=True)
        )
        usable = np.isfinite(x[group]).all(axis=-1) & math.isfinite(t)
        if len(points := x[group][usable]):
            calls = [points] if vectorised else points
            values[group][usable] = [_evaluate(fn, size, t, p, rest) for p in calls]
    return values


def _evaluate(fn: Callable, size: int, t: float, x: np.ndarray, rest: list) -> np.ndarray:
    expected = (*x.shape[:-1], size)
    try:
        returned = fn(t, x, *rest)
        if returned is None:
            raise ValueError(f"A black_box function must return shape {expected}, not None.")
        value = np.asarray(returned, x.dtype)
        if value.shape != expected and (*value.shape, 1) != expected:
            raise ValueError(
                f"A black_box function must return shape {expected}, but it returned {value.shape}."
            )
    except Exception as error:
        error.add_note(
            f"Raised in the black box {getattr(fn, '__name__', fn)} at t = {t}, x = {x}."
        )
        remember(error)
        raise
    return value.reshape(expected)
