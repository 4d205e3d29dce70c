"""Where sums of normalised squares should lie, with allowance for what a gate cuts off."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._learning.profile import deviations_for

# A gated reading hints at an error that the filter does not count, so the next few are too large.
SPOILT_BY_GATING = 3


def chi_square_band(
    dof: ArrayLike, level: float, gate: ArrayLike = 1.0
) -> Float[np.ndarray, "2 ..."]:
    """The central interval of a chi-square variable that a gate let pass. NaN if `dof` is zero."""
    from scipy.special import chdtri

    deviations_for(level)
    dof = np.where(np.greater(dof, 0), dof, np.nan)
    return np.array(
        [chdtri(dof, 1 - np.multiply(gate, (1 + side * level) / 2)) for side in (-1, 1)]
    )


def passed_moments(dof: ArrayLike, gate: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of such a variable."""
    from scipy.special import chdtr, chdtri

    dof, gate = np.asarray(dof, np.float64), np.asarray(gate, np.float64)
    limit = chdtri(np.maximum(dof, 1), 1 - gate)
    mean = dof * chdtr(dof + 2, limit) / gate
    return mean, dof * (dof + 2) * chdtr(dof + 4, limit) / gate - mean**2


def sum_band(mean: np.ndarray, variance: np.ndarray, level: float) -> Float[np.ndarray, "2 ..."]:
    """That of the scaled chi-square variable with these moments, which is exact without a gate."""
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = variance / (2 * mean)
        return scale * chi_square_band(mean / scale, level)
