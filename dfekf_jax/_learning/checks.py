"""What `fit` asks of its own answer. Each check returns a warning, or None."""

import numpy as np

from .objective import Objective, Point

# A mesh that moves the log-likelihood by this much could move an estimate by 0.7 standard errors.
_MAX_MESH_ERROR = 0.25
# Innovations must be wrong by much, and beyond doubt, since no real model is exactly right.
_MAX_SQUARE, _MAX_CORRELATION, _DOUBT = 1.5, 0.75, 1e-5


def check_mesh(objective: Objective, point: Point) -> str | None:
    if not objective.facts.fixed_mesh:
        return None
    change = objective.mesh_error(point)
    if change < _MAX_MESH_ERROR + 100 * objective.eps * abs(point.loss):
        return None
    return (
        "The fixed mesh is too coarse at the fitted parameters: four times the steps change the "
        f"log-likelihood by {change:.3g}. Give the scheme more `substeps` or a smaller `max_step`, "
        "or let Method() choose the steps."
    )


def check_innovations(standardised: np.ndarray, gaussian: bool) -> str | None:
    """They are `[runs, K, m]`, and NaN where nothing was read."""
    from scipy.special import chdtrc, ndtr

    for component, runs in enumerate(np.moveaxis(standardised, -1, 0).astype(np.float64)):
        # Rare counts and censored readings have long tails even when the model is right.
        series = [
            run[np.isfinite(run)].clip(*((-1e100, 1e100) if gaussian else (-3, 3))) for run in runs
        ]
        count, squares = sum(map(len, series)), sum(run @ run for run in series)
        if not squares:
            continue
        correlation = sum(run[1:] @ run[:-1] for run in series) / squares
        if squares > _MAX_SQUARE * count and chdtrc(count, squares) < _DOUBT:
            fault = f"are {(squares / count) ** 0.5:.3g} times as large as it expects"
        elif correlation > _MAX_CORRELATION and ndtr(-correlation * count**0.5) < _DOUBT:
            fault = f"each have a correlation of {correlation:.2f} with the next"
        else:
            continue
        return (
            f"The innovations do not fit the model: those of component {component} {fault}. Its "
            "estimates and errors cannot be trusted. Look at plot.innovations, and check the "
            "equations, the noise levels, the prior and whether the state needs `bounds`."
        )
    return None
