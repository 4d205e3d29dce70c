"""What every smoother returns."""

from typing import NamedTuple

from jaxtyping import Array, PyTree

from ..._estimators.protocol import Gaussian
from ..history import Summary


class Smoothed(NamedTuple):
    """The times are on the first axis of the first three."""

    fields: dict  # those of `SmoothResult` that have an entry for each time
    beliefs: Gaussian  # as States hold them, in Cholesky form
    substeps: Array
    summary: Summary
    doubts: dict[str, PyTree]  # for each name in `WARNINGS`, the runs that it holds for


WARNINGS = {
    "diffuse": (
        "The prior is too wide for smoothing in {dtype}: rounding spoils the estimates before the "
        "readings have pinned the state down. Make `initial_cov` smaller."
    ),
    "unsettled": (
        "The smoothed path has not settled: its last step failed, or was longer than the one "
        "before. Raise `passes`, start from a better filter with Method(iterations=), or add times "
        "within long gaps by `at`."
    ),
    "degenerate": (
        "The smoothed paths have collapsed onto a few particles at some time, so the smoothed "
        "variances there are too small. Raise `count`, narrow the prior, or use an Ensemble."
    ),
}
