"""The exact answers for a linear model, by conditioning one joint Gaussian."""

import numpy as np
from scipy.linalg import block_diag, expm
from scipy.stats import multivariate_normal


def discretise(A, G, length):
    """The transition and the noise of an interval, by Van Loan's matrix exponential."""
    n = len(A)
    blocks = expm(np.block([[-A, G @ G.T], [np.zeros((n, n)), A.T]]) * length)
    return blocks[n:, n:].T, blocks[n:, n:].T @ blocks[:n, n:]


def posterior(A, G, H, R, mean, cov, times, ys):
    """The means, the joint covariance of all states, and the log-likelihood, given all of `ys`."""
    n, K = len(A), len(times)
    sources, row, rows = [cov], np.eye(n, n * (K + 1)), []
    for k, length in enumerate(np.diff(times, prepend=0)):
        transition, noise = discretise(A, G, length)
        sources.append(noise)
        row = transition @ row + np.eye(n, n * (K + 1), n * (k + 1))
        rows.append(row)
    mixing, y = np.vstack(rows), np.ravel(ys)
    means, joint = mixing[:, :n] @ mean, mixing @ block_diag(*sources) @ mixing.T
    seen = ~np.isnan(y)
    reading = np.kron(np.eye(K), H)[seen]
    reading_cov = reading @ joint @ reading.T + np.kron(np.eye(K), R)[np.ix_(seen, seen)]
    gain = joint @ reading.T @ np.linalg.inv(reading_cov)
    total = multivariate_normal(reading @ means, reading_cov).logpdf(y[seen]) if seen.any() else 0.0
    means = means + gain @ (y[seen] - reading @ means)
    return means.reshape(K, n), joint - gain @ reading @ joint, total


def smoothed(times, ys, **model):
    means, joint, total = posterior(times=times, ys=ys, **model)
    K, n = means.shape
    return means, np.einsum("kikj->kij", joint.reshape(K, n, K, n)), total


def filtered(times, ys, **model):
    prefixes = [smoothed(times[: k + 1], ys[: k + 1], **model) for k in range(len(times))]
    return (
        np.array([p[0][-1] for p in prefixes]),
        np.array([p[1][-1] for p in prefixes]),
        prefixes[-1][2],
    )


def discretise_stiff(A, G, length):
    """`discretise` for any rates, from the eigenvectors of `A`."""
    rates, vectors = np.linalg.eig(A)
    sources = np.linalg.solve(vectors, G)
    sums = rates[:, None] + rates.conj()
    integrals = np.where(sums == 0, length, np.expm1(sums * length) / np.where(sums == 0, 1, sums))
    transition = vectors * np.exp(rates * length) @ np.linalg.inv(vectors)
    return transition.real, (
        vectors @ (sources @ sources.conj().T * integrals) @ vectors.conj().T
    ).real


def recursive(times, ys, A, G, H, R, mean, cov):
    """The Kalman filter in Joseph's form: the means, the covariances and the log-likelihood."""
    means, covs, total = [], [], 0.0
    for length, y in zip(np.diff(times, prepend=0), ys, strict=True):
        transition, noise = discretise_stiff(A, G, length)
        mean, cov = transition @ mean, transition @ cov @ transition.T + noise
        if not np.isnan(y).any():
            innovation_cov = H @ cov @ H.T + R
            gain = np.linalg.solve(innovation_cov, H @ cov).T
            total += multivariate_normal(H @ mean, innovation_cov).logpdf(y)
            rest = np.eye(len(A)) - gain @ H
            mean, cov = mean + gain @ (y - H @ mean), rest @ cov @ rest.T + gain @ R @ gain.T
        means.append(mean)
        covs.append(cov)
    return np.array(means), np.array(covs), total


def with_events(ys, A, b, G, H, R, mean, root, times, when, late, M, v, **_):
    """The means and covariances, given all of `ys`, for `x′ = A x + b` and `x → M x + v`.

    Each state is kept as an affine function of independent standard normal variables.
    """
    n, now, states = len(A), 0.0, []
    happenings = [(t, 2 * after, k) for k, (t, after) in enumerate(zip(when, late, strict=True))]
    for t, kind, k in sorted([*happenings, *((t, 1, k) for k, t in enumerate(times))]):
        transition, noise = discretise_stiff(A, G, t - now)
        values, vectors = np.linalg.eigh(noise)
        mean = transition @ mean + np.linalg.solve(A, (transition - np.eye(n)) @ b)
        root, now = np.hstack([transition @ root, vectors * np.sqrt(np.maximum(values, 0))]), t
        if kind == 1:
            states.append((mean, root))
        else:
            mean, root = M[k] @ mean + v[k], M[k] @ root
    means = np.array([mean for mean, _ in states])
    roots = np.array([np.pad(r, ((0, 0), (0, root.shape[1] - r.shape[1]))) for _, r in states])
    seen = ~np.isnan(ys)
    weights = np.broadcast_to(R**-0.5, ys.shape)[seen]
    rows, misses = (H @ roots)[seen] * weights[:, None], (ys - means @ H.T)[seen] * weights
    cov = np.linalg.inv(np.eye(root.shape[1]) + rows.T @ rows)
    return means + roots @ (cov @ rows.T @ misses), roots @ cov @ roots.mT
