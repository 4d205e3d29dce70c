"""Cutting a long jaxpr into shorter ones, which run in turn."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from .tracing import primitives_in


def pieces(jaxpr: Jaxpr, length: int) -> list[Jaxpr]:
    """Even pieces of about `length` operations at most. Calls are counted in full, but not cut.

    A piece takes what `jaxpr` takes or an earlier piece returns. The last one gives the results.
    """
    ends = np.cumsum([_operations(equation) for equation in jaxpr.eqns])
    total = ends.max(initial=0)
    if total <= length:
        return [jaxpr]
    marks = np.linspace(0, total, math.ceil(total / length), endpoint=False)
    cuts = np.unique([*np.searchsorted(ends, marks), len(ends)])
    nameless = jaxpr.debug_info.with_unknown_names()
    found: list[Jaxpr] = []
    for stop, start in itertools.pairwise(cuts[::-1]):
        equations = jaxpr.eqns[start:stop]
        made = {var for equation in equations for var in equation.outvars}
        needed = _variables(var for later in found for var in later.invars)
        results = [var for var in needed if var in made] if found else jaxpr.outvars
        read = _variables(itertools.chain(*(equation.invars for equation in equations), results))
        taken = [var for var in read if var not in made]
        piece = jaxpr.replace(invars=taken, outvars=results, eqns=equations, debug_info=nameless)
        found.insert(0, piece)
    return found


def _operations(equation: JaxprEqn) -> int:
    return 1 + sum(len(list(primitives_in(inner))) for inner in jaxprs_in_params(equation.params))


def _variables(atoms: Iterable[Var | Literal]) -> list[Var]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))
