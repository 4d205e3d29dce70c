"""Why a run stopped."""

import enum

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from .._runtime.masking import where

Codes = Int[Array, " runs"]
# A condition, and the status of a run in which it holds.
Check = tuple[Array | bool, ArrayLike]


class Status(enum.IntEnum):
    """The codes in a `status` array. `Status(int(code)).message` says what to try next."""

    OK = 0
    NOT_FINITE = 1
    NOT_POSITIVE_DEFINITE = 2
    SINGULAR_INNOVATION = 3
    INVALID_COVARIANCE = 4
    INVALID_TIMES = 5
    INVALID_INPUT = 6
    INFINITE_READING = 7
    TOO_MANY_SUBSTEPS = 8
    INVALID_GATE = 9
    UNRESOLVED = 10
    IMPOSSIBLE_READING = 11
    ROUGH_DISTRIBUTION = 12
    NO_WEIGHT = 13
    INVALID_RATES = 14

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The run finished.",
    Status.NOT_FINITE: (
        "The estimate or its likelihood is not finite. Check where drift and observation return "
        "NaN or blow up, and look for wild readings."
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "The state covariance is singular or not positive definite, which Conventional cannot "
        "factorise. Use a square-root form: form=Cholesky()."
    ),
    Status.SINGULAR_INNOVATION: (
        "The innovation covariance is singular. If an exact sensor repeats what is known, such as "
        "a known start, set that reading to NaN. Or raise observation_cov."
    ),
    Status.INVALID_COVARIANCE: (
        "initial_cov, diffusion_cov or observation_cov is not finite, symmetric and positive "
        "semidefinite. Keep variances positive, or pass a Factor. From `stationary`, it means that "
        "there is no stable equilibrium."
    ),
    Status.INVALID_TIMES: "times must be finite, in increasing order and not before the start.",
    Status.INVALID_INPUT: "inputs must be finite. Fill their gaps first.",
    Status.INFINITE_READING: "A reading in ys is infinite. Mark a missing one with NaN.",
    Status.TOO_MANY_SUBSTEPS: (
        "An interval needs more steps than max_substeps allows. If the model is stiff or linear, "
        "use Method(scheme=Exponential()). Otherwise raise max_substeps, or tol or max_step."
    ),
    Status.INVALID_GATE: "gate must be a probability above 0 and at most 1.",
    Status.UNRESOLVED: (
        "An interval needs more steps than max_substeps allows, even with its linear part taken "
        "exactly. Raise max_substeps, or tol or max_step, and check the drift for jumps."
    ),
    Status.IMPOSSIBLE_READING: (
        "Under observation_dist, no state that the estimate allows could give this reading. Check "
        "the reading, and that the distribution's rate or scale is positive. An event that resets "
        "a total at this reading's time needs after_readings=True."
    ),
    Status.ROUGH_DISTRIBUTION: (
        "The log_prob of observation_dist could not be integrated over the estimate. It must be "
        "smooth in z but for a few points, and not lost in rounding, which float64 may mend."
    ),
    Status.NO_WEIGHT: (
        "No particle could give this reading. Check the reading, and that its noise is above zero. "
        "Then raise the count of Particles, or widen the prior or the diffusion."
    ),
    Status.INVALID_RATES: (
        "The rates of a Switching are no generator, or its initial probabilities do not add up to "
        "one. Keep the rates between modes positive, and make each diagonal entry minus their sum."
    ),
}


def first_failure(status: ArrayLike, *checks: Check) -> Codes:
    """`status` if it has failed already, or else the first `(condition, code)` that holds."""
    status = jnp.asarray(status, jnp.int32)
    for failed, code in checks:
        if failed is not False:
            status = where((status == 0) & failed, jnp.int32(code), status)
    return status
