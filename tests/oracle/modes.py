"""The textbook interacting multiple models filter for linear modes, as FilterPy's IMMEstimator."""

import numpy as np
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from .kalman import discretise


def _moments(weights, means, covs):
    gaps = means - weights @ means
    return weights @ means, np.einsum("i,ijk->jk", weights, covs + gaps[:, None] * gaps[..., None])


def imm(times, ys, modes, rates, probabilities):
    """The means, covariances and probabilities at each time, and the log-likelihood."""
    means, covs = (np.array([mode[name] for mode in modes], float) for name in ("mean", "cov"))
    found, total = [], 0
    for step, y in zip(np.diff(times, prepend=0), ys, strict=True):
        pairs = np.array(probabilities)[:, None] * expm(rates * step)
        probabilities, seen = pairs.sum(axis=0), ~np.isnan(y)
        mixed = [_moments(column / column.sum(), means, covs) for column in pairs.T]
        for j, (mode, (x, P)) in enumerate(zip(modes, mixed, strict=True)):
            F, Q = discretise(mode["A"], mode["G"], step)
            x, P, H = F @ x, F @ P @ F.T + Q, mode["H"][seen]
            if seen.any():
                S = H @ P @ H.T + mode["R"][np.ix_(seen, seen)]
                probabilities[j] *= multivariate_normal.pdf(y[seen], H @ x, S)
                K = P @ H.T @ np.linalg.inv(S)
                x, P = x + K @ (y[seen] - H @ x), P - K @ S @ K.T
            means[j], covs[j] = x, P
        total += np.log(probabilities.sum())
        probabilities = probabilities / probabilities.sum()
        found.append((*_moments(probabilities, means, covs), probabilities))
    return *map(np.array, zip(*found, strict=True)), total
