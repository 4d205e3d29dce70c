"""The coefficients of explicit Runge-Kutta formulas."""

from collections.abc import Sequence
from typing import NamedTuple

Weights = tuple[float, ...]
# For each slope after the first, its node and its weights on those before it; then the step's own.
Tableau = Sequence[tuple[float, Weights]]


class EmbeddedPair(NamedTuple):
    """A formula, and how far from it one of lower order is."""

    tableau: Tableau
    error: Weights  # it may have one more than the formula, for the slope at the step's end
    error_order: int  # the power of the step that the whole error is taken to go with
    rounding: float  # the share of the slopes' rounding that shows in it
    # The largest |λ h| at which a step follows x′ = λ x to 1e-4, and at which it damps a decay.
    reach: tuple[float, float]


CLASSICAL: Tableau = (
    (1 / 2, (1 / 2,)),
    (1 / 2, (0, 1 / 2)),
    (1, (0, 0, 1)),
    (1, (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
)

# Dormand and Prince (1980), of orders five and four.
FIFTH_ORDER = EmbeddedPair(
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
    reach=(0.8, 2.8),
)

# Prince and Dormand (1981), of orders eight and seven. For no decay or rotation, however fast, is
# the true error twice its estimate. That of the shorter DOP853 vanishes at a decay by 5.65.
# fmt: off
EIGHTH_ORDER = EmbeddedPair(
    tableau=(
        (1 / 18, (1 / 18,)),
        (1 / 12, (1 / 48, 1 / 16)),
        (1 / 8, (1 / 32, 0, 3 / 32)),
        (5 / 16, (5 / 16, 0, -75 / 64, 75 / 64)),
        (3 / 8, (3 / 80, 0, 0, 3 / 16, 3 / 20)),
        (59 / 400, (0.04791013711111111, 0, 0, 0.11224871277777777, -0.02550567377777778,
            0.012846823888888888)),
        (93 / 200, (0.01691798978729228, 0, 0, 0.3878482784860432, 0.03597736985150033,
            0.19697021421566607, -0.17271385234050185)),
        (0.5648654513822595, (0.0690957533591923, 0, 0, -0.6342479767288541, -0.16119757522460407,
            0.13865030945882525, 0.9409286140357562, 0.21163632648194397)),
        (13 / 20, (0.1835569968390454, 0, 0, -2.4687680843155926, -0.29128688781630047,
            -0.026473020233117376, 2.8478387641928005, 0.2813873314698498, 0.12374489986331466)),
        (0.9246562776405044, (-1.2154248173958881, 0, 0, 16.672608665945774, 0.915741828416818,
            -6.056605804357471, -16.00357359415618, 14.849303086297663, -13.371575735289849,
            5.134182648179638)),
        (1, (0.25886091643826425, 0, 0, -4.774485785489205, -0.4350930137770325,
            -3.0494833320722416, 5.5779200399360995, 6.15583158986104, -5.062104586736939,
            2.193926173180679, 0.13462799865933495)),
        (1, (0.8224275996265075, 0, 0, -11.658673257277664, -0.7576221166909362, 0.7139735881595816,
            12.075774986890057, -2.127659113920403, 1.9901662070489554, -0.23428647154404028,
            0.17589857770794226, 0)),
        (1, (0.041747491141530244, 0, 0, 0, 0, -0.05545232861123931, 0.2393128072011801,
            0.703510669403443, -0.7597596138144609, 0.6605630309222863, 0.15818748251012332,
            -0.2381095387528628, 1 / 4)),
    ),
    error=(
        0.012194277465176744, 0, 0, 0, 0, 0.7731539478765578, -0.07192809284993823,
        -1.763834521196444, 1.787182038027448, -0.7829855527544889, 0.07877188662899604,
        -0.28255398319730723, 1 / 4,
    ),
    error_order=6,  # a compromise with the noise, whose error is of fifth order
    rounding=2,
    reach=(2.0, 4.5),
)
# fmt: on
