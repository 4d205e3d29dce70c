"""Reverse mode without a second forward pass: one kernel saves residuals for the next.

Only the outputs of top-level `scan`s are saved. The other residuals are quick to compute from
those, and their list may differ between a trace with symbolic lengths and one with concrete ones.
"""

import functools
from typing import NamedTuple

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.extend.core.primitives import scan_p
from jax.tree_util import PyTreeDef

from .kernel import Kernel, Positions, is_inexact
from .operation import Arrays, with_changes
from .tracing import without_dead_code


class _Split(NamedTuple):
    forward: ClosedJaxpr  # arguments → results, saved arrays
    onward: ClosedJaxpr  # arguments, saved arrays → the leaves of `jax.linearize`'s function
    linearisation: PyTreeDef  # that function's structure; it returns {result's position: tangent}


def _split(kernel: Kernel, moving: Positions, types: tuple[ShapedArray, ...]) -> _Split:
    """Trace `jax.linearize` in the arguments at `moving`, and cut its jaxpr after the scans."""

    def linearised(arrays: Arrays) -> tuple:
        def floats(changes: Arrays) -> tuple[dict, Arrays]:
            results = kernel(with_changes(arrays, dict(zip(moving, changes, strict=True))))
            return {k: a for k, a in enumerate(results) if is_inexact(jax.typeof(a))}, results

        _, push, results = jax.linearize(floats, [arrays[k] for k in moving], has_aux=True)
        return results, push

    closed, (results, push) = jax.make_jaxpr(linearised, return_shape=True)(list(types))
    jaxpr, count = closed.jaxpr, len(results)
    unnamed = jaxpr.debug_info.with_unknown_names()
    others = [equation for equation in jaxpr.eqns if equation.primitive is not scan_p]
    onward = jaxpr.replace(eqns=others, outvars=jaxpr.outvars[count:], debug_info=unnamed)
    onward = without_dead_code(onward)
    read = {id(x) for x in (*onward.outvars, *(x for e in onward.eqns for x in e.invars))}
    stored = [x for e in jaxpr.eqns if e.primitive is scan_p for x in e.outvars if id(x) in read]
    forward = jaxpr.replace(outvars=[*jaxpr.outvars[:count], *stored], debug_info=unnamed)
    onward = onward.replace(invars=[*jaxpr.invars, *stored])
    return _Split(
        closed.replace(jaxpr=forward), closed.replace(jaxpr=onward), jax.tree.structure(push)
    )


class Storing(Kernel):
    """`kernel` with the saved arrays as further arguments, which only its VJP, `cotangent`, reads.

    Attributes:
        forward: Takes `kernel`'s arguments, and returns its results and then the saved arrays.
    """

    def __init__(self, kernel: Kernel, moving: Positions) -> None:
        self._kernel, self._moving, count = kernel, moving, len(kernel.types)
        self._split = functools.cache(functools.partial(_split, kernel, moving))
        self.forward = Kernel(self._forward, kernel.types, kernel.conditions, kernel.lanes)
        types = [*kernel.types, *self.forward.results[len(kernel.results) :]]
        super().__init__(
            lambda arrays: kernel(arrays[:count]),
            types,
            kernel.conditions,
            kernel.lanes,
            kernel.results,
        )

    def _split_for(self, arrays: Arrays) -> _Split:
        pairs = zip(self._kernel.types, arrays, strict=False)
        return self._split(tuple(aval.update(shape=array.shape) for aval, array in pairs))

    def _forward(self, arrays: Arrays) -> Arrays:
        return jaxpr_as_fun(self._split_for(arrays).forward)(*arrays)

    def cotangent(self, moving: Positions, used: Positions) -> Kernel:
        count, recomputing = len(self.types), self._kernel.cotangent(moving, used)

        def vjp(arrays: Arrays) -> Arrays:
            _, onward, linearisation = self._split_for(arrays)
            push = linearisation.unflatten(jaxpr_as_fun(onward)(*arrays[:count]))

            def part(tangents: Arrays) -> Arrays:
                found = push(tangents)
                return [found[k] for k in used]

            at = [arrays[k] for k in self._moving]
            (pulled,) = jax.linear_transpose(part, at)(arrays[count:])
            return [pulled[self._moving.index(k)] for k in moving]

        types = [*self.types, *recomputing.types[len(self._kernel.types) :]]
        changes = {"types": types, "known_results": recomputing.results, "recomputing": recomputing}
        return self._derive(("vjp", moving, used), vjp, **changes)
