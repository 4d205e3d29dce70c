"""The ARMSE figures in Kulikova and Kulikov's two accuracy tables."""

import math

# From γ = 1e-1 down, a decade at a time. The paper reports a failure where a list ends early.
_ARMSE = {
    "em-ekf": [437.6, *[437.5] * 5],
    "em-ckf": [436.7],
    "1": [],
    "1-svd": [435.2, 443.9, 446.9, 433.2],
    "1a": [437.6, *[437.5] * 6, 437.9, 437.0],
    "1b": [437.6, *[437.5] * 6, 437.4, 423.6, 372.1, 363.5, 362.3, 366.5, 382.6],
    "1c": [437.6, *[437.5] * 6, 438.2, 430.8],
    "it-ekf": [37.43, 44.33, 41.38, 41.39, 41.38, 41.38],
    "it-ckf": [17.26],
    "2": [],
    "2-svd": [44.07, 33.68, 38.06, 34.47],
    "2a": [10.55, *[10.58] * 5, 10.55, 10.55, 19.11],
    "2b": [10.55, *[10.58] * 6, 10.59, 11.03, 11.59, 31.06, 34.75, 24.72, 30.15],
    "2c": [10.55, *[10.58] * 6, 10.46, 25.51],
}

GAMMAS = tuple(float(f"1e-{k}") for k in range(1, 15))


def published(name: str, gamma: float) -> float | None:
    """The paper's ARMSE: NaN where the filter failed, and None for what it did not try."""
    if gamma not in GAMMAS or name not in _ARMSE:
        return None
    row, figures = GAMMAS.index(gamma), _ARMSE[name]
    return figures[row] if row < len(figures) else math.nan
