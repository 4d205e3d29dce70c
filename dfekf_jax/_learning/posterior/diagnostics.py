"""Rank-normalised split R-hat and effective sample size (Vehtari and others, 2021).

Both take the draws of one scalar, `[chains, samples]`.
"""

import numpy as np


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    return ndtri((rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _variances(scores: np.ndarray) -> tuple[float, float]:
    """Within the chains, and of all their draws."""
    within, count = scores.var(axis=1, ddof=1).mean(), scores.shape[1]
    return within, within * (count - 1) / count + scores.mean(axis=1).var(ddof=1)


def rhat(draws: np.ndarray) -> float:
    """The larger of that of the draws and that of their distances from the median."""
    halves = _halves(draws)
    both = (_variances(_normal_scores(a)) for a in (halves, np.abs(halves - np.median(halves))))
    return max(float(np.sqrt(pooled / within)) if within else np.inf for within, pooled in both)


def effective_size(draws: np.ndarray) -> float:
    """The autocorrelations are summed in pairs, for as long as those are positive and falling."""
    scores = _normal_scores(_halves(draws))
    (within, pooled), count = _variances(scores), scores.shape[1]
    if not within:
        return 1.0
    spectra = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * count)) ** 2
    covariances = np.fft.irfft(spectra)[:, :count].mean(axis=0) / count
    correlations = np.r_[1, 1 - (within - covariances[1:]) / pooled]
    pairs = correlations[: count - count % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))
