"""A function of scalars, applied at every entry of some arrays by one kernel.

On a CPU, XLA gives each result a kernel of its own, which either stores what it shares with the
others or computes it again. Only a reduction may have several results, so the function is handed
over as that of a reduction. Its derivatives, of any order, are such kernels too.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Primitive, Var
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from .operation import Arrays, Axes, Function, with_changes
from .pieces import pieces
from .settings import library_settings
from .tracing import type_of, vary_like

# XLA takes minutes to compile a reduction of some thousands of operations, so those are cut.
_MAX_OPERATIONS = 1500


def pointwise(fn: Function, arrays: Arrays) -> Arrays:
    """`fn` at each entry of `arrays`, which broadcast together.

    It must compute nothing but scalars, close over no array, and use and return only floats.
    """
    shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
    jaxpr, used = scalar_jaxpr(fn, [array.dtype for array in arrays])
    arrays = vary_like(list(itertools.compress(arrays, used)), arrays)
    return _primitive.bind(*(jnp.broadcast_to(array, shape) for array in arrays), jaxpr=jaxpr)


@library_settings()
def scalar_jaxpr(fn: Function, dtypes: list[np.dtype]) -> tuple[Jaxpr, list[bool]]:
    """`fn` of scalars, with only the arguments that it uses, and which those are."""
    jaxpr = jax.make_jaxpr(fn)([jax.ShapeDtypeStruct((), dtype) for dtype in dtypes]).jaxpr
    wanted = [True] * len(jaxpr.outvars)
    shortened, used = dce_jaxpr(jaxpr, wanted)
    # A kernel takes its shape from an argument, so it needs one.
    return (shortened, used) if any(used) else dce_jaxpr(jaxpr, wanted, instantiate=True)


def evaluate(jaxpr: Jaxpr, scalars: Arrays) -> Arrays:
    return jax.core.eval_jaxpr(jaxpr, [], *scalars)


def _plainly(*arrays: Array, jaxpr: Jaxpr) -> Arrays:
    fn = functools.partial(evaluate, jaxpr)
    return functools.reduce(lambda f, _: jax.vmap(f), arrays[0].shape, fn)(list(arrays))


@library_settings()
def _as_reductions(*arrays: Array, jaxpr: Jaxpr) -> Arrays:
    wide = jnp.result_type(*(type_of(var).dtype for var in (*jaxpr.invars, *jaxpr.outvars)))
    known = dict(zip(jaxpr.invars, arrays, strict=True))
    for piece in pieces(jaxpr, _MAX_OPERATIONS):
        found = _reduce(piece, [known[var] for var in piece.invars], arrays[0].shape, wide)
        results = zip(piece.outvars, found, strict=True)
        known.update((var, array) for var, array in results if isinstance(var, Var))
    return found


def _reduce(jaxpr: Jaxpr, arrays: Arrays, shape: tuple[int, ...], wide: np.dtype) -> Arrays:
    """Reduce two copies of the arguments to the results, in whichever order XLA combines them.

    In the order that it does take, every choice below is known, and only one evaluation is left.
    """
    nothing, arguments, results = np.arange(3, dtype=wide)  # what an element's slots hold

    def combine(first: Arrays, second: Arrays) -> Arrays:
        kind, *held = map(functools.partial(lax.select, second[0] != nothing), second, first)
        found = evaluate(jaxpr, [a.astype(like.dtype) for a, like in zip(held, arrays)])  # noqa: B905
        new = [results, *(result.astype(wide) for result in found), *held[len(found) :]]
        return list(map(functools.partial(lax.select, kind == arguments), new, [kind, *held]))

    spare = [jnp.zeros(shape, wide)] * (len(jaxpr.outvars) - len(arrays))
    slots = [jnp.full(shape, arguments), *arrays, *spare]
    twice = [lax.broadcast(slot.astype(wide), (2,)) for slot in slots]
    # If a slot went unused, StableHLO would search for what it can drop, in exponential time.
    _, *reduced = lax.optimization_barrier(lax.reduce(twice, [nothing] * len(slots), combine, (0,)))
    return [slot.astype(type_of(var).dtype) for slot, var in zip(reduced, jaxpr.outvars)]  # noqa: B905


def _types(first: ShapedArray, *_: ShapedArray, jaxpr: Jaxpr) -> list[ShapedArray]:
    return [first.update(dtype=type_of(var).dtype, weak_type=False) for var in jaxpr.outvars]


def _jvp(primals: Arrays, tangents: list, *, jaxpr: Jaxpr) -> tuple[Arrays, Arrays]:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def slopes(scalars: Arrays) -> Arrays:
        at, along = scalars[: len(primals)], dict(zip(moving, scalars[len(primals) :], strict=True))
        here = {i: at[i] for i in moving}
        return jax.jvp(lambda new: evaluate(jaxpr, with_changes(at, new)), (here,), (along,))[1]

    return _primitive.bind(*primals, jaxpr=jaxpr), pointwise(slopes, [*primals, *moving.values()])


def _transpose(cotangents: list, *arrays: Array, jaxpr: Jaxpr) -> list[Array | None]:
    fixed = {i: a for i, a in enumerate(arrays) if not ad.is_undefined_primal(a)}
    given = {i: ct for i, ct in enumerate(cotangents) if not isinstance(ct, ad.Zero)}
    zeros: list = [np.zeros((), type_of(var).dtype) for var in jaxpr.invars]
    linear = {i: zero for i, zero in enumerate(zeros) if i not in fixed}

    def pulled(scalars: Arrays) -> Arrays:
        at = with_changes(zeros, dict(zip(fixed, scalars[: len(fixed)], strict=True)))

        def results(vector: dict[int, Array]) -> Arrays:
            found = evaluate(jaxpr, with_changes(at, vector))
            return [found[i] for i in given]

        return jax.tree.leaves(jax.vjp(results, linear)[1](scalars[len(fixed) :]))

    found = pointwise(pulled, [*fixed.values(), *given.values()]) if given else []
    return list(map(dict(zip(linear, found, strict=False)).get, range(len(arrays))))


def _vmap(arrays: Arrays, axes: Axes, *, jaxpr: Jaxpr) -> tuple[Arrays, list[int]]:
    results = _primitive.bind(*jax.vmap(lambda a: a, (list(axes),))(list(arrays)), jaxpr=jaxpr)
    return results, [0] * len(results)


_primitive = Primitive("dfekf_pointwise")
_primitive.multiple_results = True
_primitive.def_impl(_plainly)
_primitive.def_abstract_eval(_types)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _vmap
mlir.register_lowering(_primitive, mlir.lower_fun(_plainly, multiple_results=True))
mlir.register_lowering(
    _primitive, mlir.lower_fun(_as_reductions, multiple_results=True), platform="cpu"
)
