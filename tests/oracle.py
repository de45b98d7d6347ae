"""Slow, obvious versions of what the package computes quickly. Nothing here imports pdhet."""

import numpy as np


def kernel(a, b, h=1.0, theta=2.0):
    a, b = (np.reshape(v, (len(v), -1)) / h for v in (a, b))
    return np.exp(-(np.linalg.norm(a[:, None] - b[None], axis=2) ** theta))


def mean_kernel(a, b, wa, wb, h, theta):
    return wa @ kernel(a, b, h, theta) @ wb / (wa.sum() * wb.sum())


def residuals(y, d, x=None, w=None):
    """From a regression on (1, x) in each arm."""
    w = np.ones(len(y)) if w is None else w
    design = np.column_stack([np.ones(len(y))] + ([] if x is None else [x]))
    e = np.empty(np.shape(y))
    for arm in (d == 0, d == 1):
        root = np.sqrt(w[arm])
        beta = np.linalg.lstsq(design[arm] * root[:, None], (y[arm].T * root).T, rcond=None)[0]
        e[arm] = y[arm] - design[arm] @ beta
    return e


def _arms(e, d, w):
    w = np.ones(len(e)) if w is None else w
    return e[d == 1], e[d == 0], w[d == 1], w[d == 0]


def spread(e, d, h=1.0, theta=2.0, w=None):
    a, b, wa, wb = _arms(e, d, w)
    return mean_kernel(a, a, wa, wa, h, theta) - mean_kernel(b, b, wb, wb, h, theta)


def shape(e, d, h=1.0, theta=2.0, w=None):
    a, b, wa, wb = _arms(e, d, w)
    within = mean_kernel(a, a, wa, wa, h, theta) + mean_kernel(b, b, wb, wb, h, theta)
    return within - 2 * mean_kernel(a, b, wa, wb, h, theta)


def zvalue(e, d, h=1.0, theta=2.0, w=None, cluster=None):
    w = np.ones(len(e)) if w is None else w
    cluster = np.arange(len(e)) if cluster is None else cluster
    means, variance = [], 0.0
    for arm in (d == 0, d == 1):
        pairs = np.outer(w[arm], w[arm]) * (1 - np.eye(arm.sum()))
        k = kernel(e[arm], e[arm], h, theta)
        means.append((pairs * k).sum() / pairs.sum())
        influence = 2 * (pairs * (k - means[-1])).sum(axis=1) / pairs.sum()
        sums = np.bincount(np.unique(cluster[arm], return_inverse=True)[1], influence)
        variance += sums @ sums * len(sums) / (len(sums) - 1)
    return (means[1] - means[0]) / np.sqrt(variance)


def modulus(e, d, h=1.0):
    a, b = ((v[:, None] - v).ravel() for v in (e[d == 1], e[d == 0]))
    return kernel(a, a, h).mean() + kernel(b, b, h).mean() - 2 * kernel(a, b, h).mean()


def sks(e, d):
    a, b = (np.round(e[arm] - e[arm].mean(), 10) for arm in (d == 1, d == 0))
    return max(abs((a <= t).mean() - (b <= t).mean()) for t in np.r_[a, b])


def hodges_lehmann(y, d):
    return np.median(y[d == 1][:, None] - y[d == 0])


def median_distance(e, d):
    gaps = np.concatenate([np.abs(v[:, None] - v).ravel() for v in (e[d == 0], e[d == 1])])
    return np.median(gaps[gaps > 1e-11])


def least_squares_effect(y, d, x=None):
    design = np.column_stack([np.ones(len(y))] + ([] if x is None else [x]))
    control, treated = (np.linalg.lstsq(design[d == k], y[d == k], rcond=None)[0] for k in (0, 1))
    return design @ (treated - control)


def huber_effect(y, d, x):
    main = np.column_stack([np.ones(len(y)), x])
    design, w = np.column_stack([main, main * d[:, None]]), np.ones(len(y))
    for _ in range(500):
        beta = np.linalg.lstsq(design * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]
        size = np.abs(y - design @ beta)
        scale = max(1.4826022 * np.median(size), 1e-12)
        w = scale / np.maximum(size, scale)
    return main @ beta[main.shape[1] :]


def upper_p(values):
    """The observed value comes first."""
    values = np.asarray(values)
    return np.mean(values >= values[0] - 1e-9 * abs(values[0]) - 1e-14)


def equal_tail_p(values):
    return min(1, 2 * min(upper_p(values), upper_p(-np.asarray(values))))


def adaptive(zsums, shapes, centred):
    from scipy import stats

    zsums, shapes = np.asarray(zsums), np.asarray(shapes)
    zsums = zsums - centred * zsums.mean()
    p_spread = 2 * stats.norm.sf(np.abs(zsums) / np.sqrt(np.mean(zsums**2)))
    mean, variance = shapes.mean(), shapes.var()
    p_shape = stats.gamma.sf(shapes, mean**2 / variance, scale=variance / mean)
    return -np.log10(np.minimum(p_spread / 0.85, p_shape / 0.15))


def clipped_refit(y, d, x, effect, threshold):
    """From a draw to its residuals, by one Newton step from Huber's pooled fit in each arm."""
    design, w, z = np.column_stack([np.ones(len(y)), x]), np.ones(len(y)), y - d * effect
    for _ in range(500):
        beta = np.linalg.lstsq(design * np.sqrt(w)[:, None], z * np.sqrt(w), rcond=None)[0]
        e = z - design @ beta
        cutoff = threshold * 1.4826022 * np.median(np.abs(e))
        w = cutoff / np.maximum(np.abs(e), cutoff)
    scores = np.clip(e, -cutoff, cutoff) / np.mean(np.abs(e) <= cutoff)
    return lambda draw: e - (scores - residuals(scores, draw, x))


def score_statistic(y, restricted, tested, w, unit):
    """The score test that `tested` adds nothing, with CR2 on the restricted fit."""
    y, restricted, tested = ((v.T * np.sqrt(w)).T for v in (y, restricted, tested))
    maker = np.eye(len(y)) - restricted @ np.linalg.pinv(restricted)
    e, z, scores = maker @ y, maker @ tested, []
    for rows in (np.flatnonzero(unit == g) for g in np.unique(unit)):
        values, vectors = np.linalg.eigh(maker[np.ix_(rows, rows)])
        inverse_root = np.where(values > 1e-8, np.abs(values) + 1e-300, np.inf) ** -0.5
        scores.append(z[rows].T @ (vectors * inverse_root) @ vectors.T @ e[rows])
    return (z.T @ e) @ np.linalg.solve(np.transpose(scores) @ scores, z.T @ e)
