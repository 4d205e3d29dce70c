"""The paper's filters on `bent`, in terms of full covariances.

In exact arithmetic its forms differ only in the root that places the sample points.
"""

import numpy as np
from scipy.stats import multivariate_normal

from . import bent


def svd_root(cov):
    w, values, _ = np.linalg.svd(cov)
    return w * np.sign(w[np.abs(w).argmax(axis=0), range(len(w))]) * np.sqrt(values)


def derivative_free(alpha, root=np.linalg.cholesky):
    def moments(fn, jacobian, mean, cov):
        scale, columns = alpha / np.sqrt(len(mean)), root(cov)
        after = scale * np.array([fn(mean + s / scale) - fn(mean) for s in columns.T]).T
        return fn(mean), after @ after.T, columns @ after.T

    return moments


def extended(fn, jacobian, mean, cov):
    return fn(mean), jacobian(mean) @ cov @ jacobian(mean).T, cov @ jacobian(mean).T


def unscented(alpha, beta, kappa):
    """With (1, 0, 0) the centre has no weight, and this is the cubature rule."""

    def moments(fn, jacobian, mean, cov):
        n = len(mean)
        spread = alpha**2 * (n + kappa)
        columns = np.sqrt(spread) * np.linalg.cholesky(cov).T
        offsets = np.vstack([np.zeros(n), columns, -columns])
        weights = np.r_[1 - n / spread, np.full(2 * n, 1 / (2 * spread))]
        values = np.array([fn(mean + offset) for offset in offsets])
        centre = weights @ values
        weights[0] += 1 - alpha**2 + beta
        return (
            centre,
            (values - centre).T * weights @ (values - centre),
            offsets.T * weights @ (values - centre),
        )

    return moments


def substep(moments, ito, t, d, mean, cov):
    second = d**2 / 2 * ito
    g = bent.G @ np.linalg.cholesky(bent.Q)
    lf = bent.f_x(t, mean) @ g
    noise = d * g @ g.T + ito * (d**2 / 2 * (g @ lf.T + lf @ g.T) + d**3 / 3 * lf @ lf.T)
    mean, spread, cross = moments(
        lambda x: x + d * bent.f(t, x) + second * bent.l0_f(t, x),
        lambda x: np.eye(3) + d * bent.f_x(t, x) + second * bent.l0_f_x(t, x),
        mean,
        cov,
    )
    return mean, spread + noise, cross


def run(moments, ito, substeps, times, ys):
    """The filtered and smoothed means and covariances, and the log-likelihood."""
    mean, cov, start, total, history, ends = bent.MEAN, bent.COV, 0.0, 0.0, [], []
    for t, y in zip(times, ys, strict=True):
        d = (t - start) / substeps
        for step in range(substeps):
            before = mean, cov
            mean, cov, cross = substep(moments, ito, start + step * d, d, mean, cov)
            history.append((*before, mean, cov, cross))
        z, spread, cross = moments(
            lambda x, t=t: bent.h(t, x), lambda x, t=t: bent.h_x(t, x), mean, cov
        )
        innovation_cov = spread + bent.R
        gain = cross @ np.linalg.inv(innovation_cov)
        mean, cov, start = mean + gain @ (y - z), cov - gain @ innovation_cov @ gain.T, t
        total += multivariate_normal(z, innovation_cov).logpdf(y)
        ends.append((mean, cov))
    smoothed = [(mean, cov)]
    for earlier, earlier_cov, predicted, predicted_cov, cross in reversed(history):
        gain = cross @ np.linalg.inv(predicted_cov)
        mean, cov = (
            earlier + gain @ (mean - predicted),
            earlier_cov + gain @ (cov - predicted_cov) @ gain.T,
        )
        smoothed.insert(0, (mean, cov))
    return (
        *map(np.array, zip(*ends, strict=True)),
        total,
        *map(np.array, zip(*smoothed[substeps::substeps], strict=True)),
    )
