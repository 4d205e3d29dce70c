"""Whether a filter's errors are as large as it believes, judged without the truth."""

import dataclasses
import warnings

import numpy as np

from .._data.arrays import as_count
from .._inference.filter import FilterResult
from .._inference.gating import LOCKED_OUT, LOCKOUT_ADVICE, streaks
from .bands import SPOILT_BY_GATING, chi_square_band, passed_moments, sum_band


@dataclasses.dataclass(frozen=True)
class Consistency:
    """Two tests on the innovations of a run, or on those of a batch together.

    For a batch, the first three arrays have an axis of runs before that of the times.

    Attributes:
        standardised: `[K, m]`, the innovations in units of their covariance's Cholesky factor.
        nis: `[K]`, the normalised innovation squared. NaN where no reading was used.
        nis_band: `[2, K]`, where each `nis` should lie.
        mean_nis: The sum of `nis` over what it should be. It should be near one.
        mean_nis_band: `[2]`, where `mean_nis` should lie.
        autocorrelation: `[lags, m]`, of `standardised`, from a lag of one reading.
        whiteness: The p-value of the Ljung-Box test, over all components.
        consistent: Whether `mean_nis` is in its band, no run has failed and no gate has locked out.
            None if that cannot be told.
        white: Whether `whiteness` is above `1 − level`. None if that cannot be told.
    """

    standardised: np.ndarray = dataclasses.field(repr=False)
    nis: np.ndarray = dataclasses.field(repr=False)
    nis_band: np.ndarray = dataclasses.field(repr=False)
    mean_nis: float
    mean_nis_band: np.ndarray
    autocorrelation: np.ndarray = dataclasses.field(repr=False)
    whiteness: float
    consistent: bool | None
    white: bool | None

    def __str__(self) -> str:
        """Each verdict in words."""
        size = {True: "Consistent", False: "Not consistent", None: "Cannot tell if consistent"}
        colour = {True: "White", False: "Not white", None: "Cannot tell if white"}
        low, high = self.mean_nis_band
        return (
            f"{size[self.consistent]}: mean NIS {self.mean_nis:.3g}, "
            f"expected {low:.3g} to {high:.3g}\n"
            f"{colour[self.white]}: Ljung-Box p-value {self.whiteness:.3g}"
        )


def _gate_of(result: FilterResult) -> np.ndarray:
    """One probability, or one for each component."""
    gate = np.ones(()) if result._gate is None else np.asarray(result._gate, np.float64)
    return gate[0] if gate.ndim and result.status.ndim else gate


def normalise(result: FilterResult, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whitened innovations, their NIS, and the band for that."""
    if not isinstance(result, FilterResult):
        raise TypeError(f"`result` must come from `filter`, but it is a {type(result).__name__}.")
    innovations, gate = np.asarray(result.innovations, np.float64), _gate_of(result)
    if innovations.ndim > 3:
        raise ValueError(
            f"`result` must be of one run or one batch, but its innovations have "
            f"shape {innovations.shape}."
        )
    seen = ~np.isnan(innovations)
    covs = np.where(
        seen[..., None, :] & seen[..., None], result.innovation_covs, np.eye(seen.shape[-1])
    )
    try:
        roots = np.linalg.cholesky(covs.astype(np.float64))
    except np.linalg.LinAlgError:
        raise ValueError("The `innovation_covs` of `result` are singular to rounding.") from None
    white = np.linalg.solve(roots, np.where(seen, innovations, 0)[..., None])[..., 0]
    nis = np.where(seen.any(axis=-1), np.sum(white**2, axis=-1), np.nan)
    dofs = np.arange(seen.shape[-1] + 1)
    band = chi_square_band(dofs, level, 1.0 if gate.ndim else gate)[:, seen.sum(axis=-1)]
    return np.where(seen, white, np.nan), nis, band


def consistency(result: FilterResult, *, lags: int = 10, level: float = 0.95) -> Consistency:
    """Test whether the innovations have the right size, and are white.

    Args:
        result: What `filter` returned, or `filter_batch`, whose runs are pooled.
        lags: How many autocorrelations the Ljung-Box test takes in, counted in readings.
        level: The probability that a correct filter passes each test.
    """
    standardised, nis, nis_band = normalise(result, level)
    white, lags = standardised.reshape(-1, *standardised.shape[-2:]), as_count("lags", lags)
    seen, gate = ~np.isnan(white), _gate_of(result)
    gated = np.reshape(np.asarray(result.gated), (*white.shape[:2], -1))
    locked = _has_locked_out(gated, seen if gate.ndim else seen.any(axis=2, keepdims=True))
    skipped = np.asarray(gated.any(axis=2))
    seen &= ~_follows(skipped, skipped | seen.any(axis=2))[..., None]

    mean_nis, band = _size(np.where(seen, white, 0) ** 2, seen, gate, result._gaussian, level)
    autocorrelation, whiteness = _ljung_box(white, seen, lags)
    consistent = bool(band[0] <= mean_nis <= band[1]) if seen.any() else None
    return Consistency(
        standardised=standardised,
        nis=nis,
        nis_band=nis_band,
        mean_nis=mean_nis,
        mean_nis_band=band,
        autocorrelation=autocorrelation,
        whiteness=whiteness,
        consistent=False if locked or not np.all(result.ok) else consistent,
        white=None if np.isnan(whiteness) else whiteness > 1 - level,
    )


def _has_locked_out(gated: np.ndarray, used: np.ndarray) -> bool:
    """At the end of a run, or for a tenth of it. The last axis holds what is gated alone."""
    lengths = streaks(gated, used)
    readings = (gated | used).sum(axis=1, keepdims=True)
    locked = (lengths >= LOCKED_OUT) & ((lengths >= readings / 10) | (lengths == lengths[:, -1:]))
    if locked.any():
        warnings.warn(
            f"`gate` has locked out {lengths[locked].max()} readings in a row. Unless a sensor was "
            f"at fault all that time: {LOCKOUT_ADVICE}",
            RuntimeWarning,
            stacklevel=3,
        )
    return bool(locked.any())


def _follows(gated: np.ndarray, read: np.ndarray) -> np.ndarray:
    """The few readings that come after a gated one, unless hardly any others are left."""
    numbers = np.cumsum(read, axis=1)
    last = np.maximum.accumulate(np.where(gated, numbers, -np.inf), axis=1)
    after = read & ~gated & (numbers - last <= SPOILT_BY_GATING)
    return after & (after.sum() < (read & ~gated).sum() / 2)


def _size(
    squares: np.ndarray, seen: np.ndarray, gate: np.ndarray, gaussian: bool, level: float
) -> tuple[float, np.ndarray]:
    if not seen.any():
        return np.nan, np.full(2, np.nan)
    if gate.ndim:
        counts, moments = seen.sum(axis=(0, 1)), passed_moments(1, gate)
    else:
        counts = np.bincount(seen.sum(axis=2).ravel())
        moments = passed_moments(np.arange(len(counts)), gate)
    mean, variance = (counts @ moment for moment in moments)
    if not gaussian:  # the squares of rare counts or censored readings scatter more
        variance = max(variance, mean * np.var(squares[seen] / squares[seen].mean()))
    return float(squares.sum() / mean), sum_band(mean, variance, level) / mean


def _ljung_box(white: np.ndarray, seen: np.ndarray, lags: int) -> tuple[np.ndarray, float]:
    """Each component's readings are closed up within each run, so that gaps play no part."""
    from scipy.special import chdtrc

    counts, order = seen.sum(axis=(0, 1)), np.argsort(~seen, axis=1, kind="stable")
    means = np.where(seen, white, 0).sum(axis=(0, 1)) / np.maximum(counts, 1)
    closed = (np.take_along_axis(a, order, 1) for a in (np.where(seen, white - means, 0), seen))
    products, pairs = (
        np.array([np.sum(x[:, lag:] * x[:, :-lag], axis=(0, 1)) for lag in range(1, lags + 1)])
        for x in closed
    )
    power = np.sum(np.where(seen, white - means, 0) ** 2, axis=(0, 1))
    testable = (pairs > 0) & (power > 0) & (counts > lags)
    autocorrelation = products / np.where(testable, power, np.nan)
    terms = counts * (counts + 2.0) * autocorrelation**2 / np.maximum(pairs, 1)
    return autocorrelation, float(
        chdtrc(testable.sum(), np.nansum(terms))
    ) if testable.any() else np.nan
