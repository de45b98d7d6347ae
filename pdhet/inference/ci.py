"""Berger-Boos inference: the largest p-value over a confidence set for the effect."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.workers import Workers
from pdhet.data.draws import Draws, reassignments
from pdhet.estimation.regression import independent_columns
from pdhet.inference.permutation import replay
from pdhet.inference.pvalues import Inference, resampled_inference, tail_share
from pdhet.statistics.base import TestStatistic

#: The relative error allowed to the draws when they are interpolated between effects. Replications
#: of the published procedure get the tighter bound.
_INTERPOLATION_ERROR = {"robust": 6e-3, "paper": 2e-3}
_ELEMENTS_AT_ONCE = 300_000


def berger_boos(test: TestStatistic, workers: Workers) -> Inference:
    sample, options = test.sample, test.options
    draws = reassignments(sample.design, options.n_resamples, options.seed)
    effects = candidate_effects(test)
    values = _evaluate(test, effects, draws, workers)
    scored = (test.score(own, report=False) for own in values)
    pvalues = np.array([tail_share(r.scores, draws.exhaustive, r.equal_tails) for r in scored])
    inferred = resampled_inference("ci", test.score(values[np.argmax(pvalues)]), draws)
    inferred.pvalue = min(1.0, inferred.pvalue + test.interval.gamma)
    # Each outcome has its own worst case, so there is no joint null law to step down on.
    inferred.extremity = inferred.draws_source = None
    averages = np.average(effects, axis=1, weights=sample.weights if effects.shape[1] > 1 else None)
    inferred.profile = np.column_stack([averages, pvalues])[np.argsort(averages, kind="stable")]
    return inferred


def candidate_effects(test: TestStatistic) -> Floats:
    """One row a candidate: its effect on each row, or a single column if it is constant."""
    from scipy.special import chdtri, ndtri

    sample, fit, interval = test.sample, test.fits[0], test.interval
    size = test.options.grid_size or interval.size
    estimate, covariance = test.least_squares_effect()
    root = _square_root(covariance)
    dimension = root.shape[1]
    if dimension > 1:
        offsets = (
            np.sqrt(chdtri(dimension, interval.gamma)) * _ball_points(size, dimension) @ root.T
        )
        effects = np.stack([fit.effect_at(sample.covariates, estimate + d) for d in offsets])
    else:
        se, grid = np.sqrt(max(covariance[0, 0], 0)), np.linspace(-1, 1, size)
        if interval.fisher:
            grid = ndtri(0.5 + 0.49 * grid) / ndtri(0.99)
            se = _classical_se(test) if sample.controls.shape[1] else se
        effects = estimate[0] - ndtri(interval.gamma / 2) * se * grid[:, None]
    if interval.fisher or not test.options.robust:
        return effects
    # The robust estimate takes the place of its nearest candidate, so that the result is never
    # below the permutation test's. On a lattice, only its shifts can be the true effect.
    lattice, aligned = test.lattice(), test.aligned_effect()[: effects.shape[1]]
    if lattice is not None:
        effects = lattice.round(effects)
    distances = np.abs(effects - aligned).max(axis=1)
    inner = np.argmin(distances[1:-1]) + 1 if effects.shape[1] == 1 else 0
    effects[inner] = aligned
    return np.unique(effects, axis=0) if lattice is not None and effects.shape[1] == 1 else effects


def _square_root(covariance: Floats) -> Floats:
    """A Cholesky factor, which does not depend on the covariates' units, of any rank."""
    kept = independent_columns(covariance)
    root = np.linalg.cholesky(covariance[np.ix_(kept, kept)])
    return np.linalg.solve(root, covariance[kept]).T


def _ball_points(size: int, dimension: int) -> Floats:
    """The centre, then opposite pairs: on the sphere, but every fifth at half the radius."""
    # A fixed stream: these directions are part of the method, not of its Monte Carlo error.
    scattered = np.random.default_rng(0).normal(size=(size, dimension))
    directions = np.vstack([np.eye(dimension)[: size // 4], scattered])[: size // 2]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[4::5] /= 2
    pairs = np.stack([directions, -directions], axis=1).reshape(-1, dimension)
    return np.vstack([np.zeros(dimension), pairs])[:size]


def _classical_se(test: TestStatistic) -> float:
    fit, rows = test.fits[0], test.sample.rows
    residuals = np.where(rows.treated, fit.residuals(rows, 1), fit.residuals(rows, 0))
    variance = residuals @ residuals / (len(residuals) - len(fit.kept))
    return np.sqrt(variance * fit.effect_map[0] @ fit.inverse_gram @ fit.effect_map[0])


def _evaluate(test: TestStatistic, effects: Floats, draws: Draws, workers: Workers) -> list[Floats]:
    """Raw values at every candidate; where they are smooth in a constant effect, from a few."""
    n_nodes = len(effects)
    middle, half = (effects.max() + effects.min()) / 2, np.ptp(effects) / 2
    if effects.shape[1] == 1 and test.smoothness is not None and half > 0:
        error = _INTERPOLATION_ERROR[test.options.recipe]
        n_nodes = _nodes_needed(half / test.smoothness, error, len(effects))
    if n_nodes == len(effects):
        return _replay_each(test, effects, draws, workers)
    nodes = np.polynomial.chebyshev.chebpts1(n_nodes)
    known = np.stack(_replay_each(test, middle + half * nodes[:, None], draws, workers))
    vander = np.polynomial.chebyshev.chebvander
    mix = vander((effects[:, 0] - middle) / half, n_nodes - 1) @ np.linalg.inv(
        vander(nodes, n_nodes - 1)
    )
    return list(np.tensordot(mix, known, axes=1))


def _nodes_needed(half_width: float, error: float, most: int) -> int:
    """Chebyshev nodes for a Gaussian of unit width, whose k-th derivative is below sqrt(2^k k!)."""
    bound = 2.0
    for k in range(1, most):
        bound *= half_width / np.sqrt(2 * k)
        if k > 2 and bound < error:
            return k
    return most


def _replay_each(
    test: TestStatistic, effects: Floats, draws: Draws, workers: Workers
) -> list[Floats]:
    n = test.sample.size
    # A prepared statistic can hold an n-by-n matrix, so only so many exist at once.
    at_once = max(1, _ELEMENTS_AT_ONCE // (n if test.options.theta == 2 else n * n // 100 + n))
    values = []
    for start in range(0, len(effects), at_once):
        some = [test.statistic(np.broadcast_to(e, n)) for e in effects[start : start + at_once]]
        values += replay(some, draws, workers, len(some) / len(effects))
    return values
