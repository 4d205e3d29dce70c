"""Reverse mode without a second forward pass: one kernel stores its scans' results for the next.

Only those are stored. All else that the reverse pass needs is quick to compute again, and its
list would differ between a trace with symbolic lengths and one with numbers.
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
    forward: ClosedJaxpr  # from the arguments, the results and then what is stored
    onward: ClosedJaxpr  # from the arguments and what is stored, the leaves of the linearisation
    linearisation: PyTreeDef  # of a function from tangents to those of the floats, by position


def _split(kernel: Kernel, moving: Positions, types: tuple[ShapedArray, ...]) -> _Split:
    def linearised(arrays: Arrays) -> tuple:
        def floats(changes: Arrays) -> tuple[dict, Arrays]:
            results = kernel(with_changes(arrays, dict(zip(moving, changes, strict=True))))
            return {k: a for k, a in enumerate(results) if is_inexact(jax.typeof(a))}, results

        return jax.linearize(floats, [arrays[k] for k in moving], has_aux=True)[:0:-1]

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
    """A kernel with further arguments, the stored arrays, that only its `cotangent` reads.

    Attributes:
        forward: The kernel that gives those after its results.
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
