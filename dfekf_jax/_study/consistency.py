"""Whether a filter's errors are as large as it believes, judged without the truth."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._data.arrays import as_count
from .._inference.filter import FilterResult


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"`level` must be a probability such as 0.95, but it is {level!r}.")


def chi_square_band(dof: np.ndarray, level: float) -> Float[np.ndarray, "2 ..."]:
    """The central interval of a chi-square variable. It is NaN where `dof` is zero."""
    from scipy.special import chdtri

    check_level(level)
    dof = np.where(dof > 0, dof, np.nan)
    return np.array([chdtri(dof, (1 + level) / 2), chdtri(dof, (1 - level) / 2)])


@dataclasses.dataclass(frozen=True)
class Consistency:
    """Two tests on the innovations of one run.

    Attributes:
        standardised: `[K, m]`, the innovations in units of their covariance's Cholesky factor.
        nis: `[K]`, the normalised innovation squared. NaN where no reading was used.
        nis_band: `[2, K]`, where each `nis` should lie.
        mean_nis: `nis` for each component that was read, over the whole run. It should be near one.
        mean_nis_band: `[2]`, where `mean_nis` should lie.
        autocorrelation: `[lags, m]`, of `standardised`, from lag one.
        whiteness: The p-value of the Ljung-Box test, over all components.
        consistent: Whether `mean_nis` is in its band.
        white: Whether `whiteness` is above `1 − level`.
    """

    standardised: np.ndarray = dataclasses.field(repr=False)
    nis: np.ndarray = dataclasses.field(repr=False)
    nis_band: np.ndarray = dataclasses.field(repr=False)
    mean_nis: float
    mean_nis_band: np.ndarray
    autocorrelation: np.ndarray = dataclasses.field(repr=False)
    whiteness: float
    consistent: bool
    white: bool


def normalise(result: FilterResult, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whitened innovations of one run, its NIS, and the band for that."""
    innovations = np.asarray(result.innovations, np.float64)
    if innovations.ndim != 2:
        raise ValueError(
            f"`result` must be of one run, but its innovations have shape {innovations.shape}."
        )
    seen = ~np.isnan(innovations)
    covs = np.where(seen[:, None] & seen[..., None], result.innovation_covs, np.eye(seen.shape[1]))
    try:
        roots = np.linalg.cholesky(covs.astype(np.float64))
    except np.linalg.LinAlgError:
        raise ValueError("The `innovation_covs` of `result` are singular to rounding.") from None
    white = np.linalg.solve(roots, np.where(seen, innovations, 0)[..., None])[..., 0]
    nis = np.where(seen.any(axis=1), np.sum(white**2, axis=1), np.nan)
    return np.where(seen, white, np.nan), nis, chi_square_band(seen.sum(axis=1), level)


def consistency(result: FilterResult, *, lags: int = 10, level: float = 0.95) -> Consistency:
    """Test whether the innovations of one `filter` result have the right size, and are white.

    Args:
        result: What `filter` returned.
        lags: How many autocorrelations the Ljung-Box test takes in. Gaps are allowed for.
        level: The probability that a correct filter passes each test.
    """
    from scipy.special import chdtrc

    white, nis, nis_band = normalise(result, level)
    seen = ~np.isnan(white)
    counts, lags = seen.sum(axis=0), as_count("lags", lags)
    if counts.max() <= lags:
        raise ValueError(
            f"`lags` is {lags}, but `result` has only {counts.max()} readings to test."
        )
    mean_nis, band = np.nansum(nis) / seen.sum(), chi_square_band(seen.sum(), level) / seen.sum()

    centred = np.where(seen, white - np.nansum(white, axis=0) / np.maximum(counts, 1), 0)
    products, pairs = (
        np.array([np.sum(x[lag:] * x[:-lag], axis=0) for lag in range(1, lags + 1)])
        for x in (centred, seen)
    )
    power = np.sum(centred**2, axis=0)
    autocorrelation = products / np.where((pairs > 0) & (power > 0), power, np.nan)
    terms = counts * (counts + 2.0) * autocorrelation**2 / np.maximum(pairs, 1)
    whiteness = float(chdtrc(np.sum(~np.isnan(terms)), np.nansum(terms)))
    return Consistency(
        standardised=white,
        nis=nis,
        nis_band=nis_band,
        mean_nis=float(mean_nis),
        mean_nis_band=band,
        autocorrelation=autocorrelation,
        whiteness=whiteness,
        consistent=bool(band[0] <= mean_nis <= band[1]),
        white=whiteness > 1 - level,
    )
