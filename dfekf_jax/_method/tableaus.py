"""Explicit Runge-Kutta formulas, and the flow that one of them gives."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from .._model.fused import Field
from .._model.points import Points

Weights = tuple[float, ...]
# For each slope after the first, its node and its weights on those before it; then the step's own.
Tableau = Sequence[tuple[float, Weights]]


class Pair(NamedTuple):
    """A formula, and how far from it one of lower order is."""

    tableau: Tableau
    error: Weights  # it may have one more than the formula, for the slope at the step's end
    error_order: int  # the power of the step that this goes with
    rounding: float  # the share of the slopes' rounding that shows in it

    @property
    def nodes(self) -> list[float]:
        return sorted({0, *(node for node, _ in self.tableau)})


CLASSICAL: Tableau = (
    (1 / 2, (1 / 2,)),
    (1 / 2, (0, 1 / 2)),
    (1, (0, 0, 1)),
    (1, (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
)

# Dormand and Prince (1980), of orders five and four.
FIFTH_ORDER = Pair(
    tableau=(
        (1 / 5, (1 / 5,)),
        (3 / 10, (3 / 40, 9 / 40)),
        (4 / 5, (44 / 45, -56 / 15, 32 / 9)),
        (8 / 9, (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729)),
        (1, (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656)),
        (1, (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)),
    ),
    error=(71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40),
    error_order=5,
    rounding=1 / 4,
)

# DOP853 of Hairer, Nørsett and Wanner (1993), of orders eight and five. Any share of their
# difference is the error of another fifth-order formula. An eighth of it still exceeds the true
# error for a rotation or growth by up to 2, or a decay by up to 4, in one step.
# fmt: off
EIGHTH_ORDER = Pair(
    tableau=(
        (0.05260015195876773, (0.05260015195876773,)),
        (0.0789002279381516, (0.0197250569845379, 0.0591751709536137)),
        (0.1183503419072274, (0.02958758547680685, 0, 0.08876275643042054)),
        (0.2816496580927726, (0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792)),
        (1 / 3, (1 / 27, 0, 0, 0.17082860872947386, 0.12546768756682242)),
        (1 / 4, (19 / 512, 0, 0, 0.17025221101954405, 0.06021653898045596, -9 / 512)),
        (4 / 13, (0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328,
                  -0.015319437748624402, 0.008273789163814023)),
        (127 / 195, (0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726,
                     27.59209969944671, 20.154067550477894, -43.48988418106996)),
        (3 / 5, (0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843,
                 21.230051448181193, 15.279233632882423, -33.28821096898486,
                 -0.020331201708508627)),
        (6 / 7, (-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295,
                 -8.149787010746927, -18.52006565999696, 22.739487099350505, 2.4936055526796523,
                 -3.0467644718982196)),
        (1, (2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188,
             27.94888452941996, -2.8589982771350235, -8.87285693353063, 12.360567175794303,
             0.6433927460157636)),
        (1, (0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003,
             -5.801203960010585, 0.3111643669578199, -0.1521609496625161, 0.20136540080403034,
             0.04471061572777259)),
    ),
    error=tuple(weight / 8 for weight in (
        0.01312004499419488, 0, 0, 0, 0, -1.2251564463762044, -0.4957589496572502,
        1.6643771824549864, -0.35032884874997366, 0.3341791187130175, 0.08192320648511571,
        -0.022355307863886294,
    )),
    error_order=6,
    rounding=1,
)
# fmt: on


@functools.partial(jax.jit, static_argnums=0)
def _weighted_sum(weights: Weights, *arrays: Array) -> Array:
    pairs = zip(weights, arrays, strict=True)
    return functools.reduce(lax.add, (lax.mul(a, np.array(w, a.dtype)) for w, a in pairs))


def _blend(slopes: list[Points], weights: Weights, step: Array) -> Points:
    used = [slope for slope, weight in zip(slopes, weights, strict=True) if weight]
    weights = tuple(filter(None, weights))
    if step.ndim:  # all points share each product of a weight and the step
        terms = (slope * (weight * step) for slope, weight in zip(used, weights, strict=True))
        return functools.reduce(operator.add, terms)
    total = functools.partial(_weighted_sum, weights)
    return Points(tuple(map(total, *(slope.parts for slope in used)))) * step


def flow(tableau: Tableau, field: Field, step: Array, x: Points) -> tuple[Points, list[Points]]:
    """The increment, and the slopes that went into it."""
    slopes = [field(0, x)]
    *rows, (_, final) = tableau
    for node, weights in rows:
        slopes.append(field(node, x + _blend(slopes, weights, step)))
    return _blend(slopes, final, step), slopes


def flow_with_error(
    pair: Pair, field: Field, step: Array, x: Points
) -> tuple[Points, Points, list[Points]]:
    """The increment, its error, and the slopes from the step's start to its end."""
    increment, slopes = flow(pair.tableau, field, step, x)
    increment = increment.materialised()
    if len(pair.error) > len(slopes):
        slopes.append(field(1, x + increment))
    return increment, _blend(slopes, pair.error, step).materialised(), slopes
