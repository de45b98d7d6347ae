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
    """p = γ + the largest permutation p-value over a 1 - γ confidence set for the effect.

    This is the p-value of Berger and Boos (1994), on a finite number of candidate effects.
    """
    sample = test.sample
    draws = reassignments(sample.design, test.options.n_resamples, test.options.seed)
    effects = candidate_effects(test)
    values = _evaluate(test, effects, draws, workers)
    pvalues = np.empty(len(effects))
    for place, at_candidate in enumerate(values):
        replicates = test.score(at_candidate, report=False)
        pvalues[place] = tail_share(replicates.scores, draws.exhaustive, replicates.equal_tails)
    inferred = resampled_inference("ci", test.score(values[np.argmax(pvalues)]), draws)
    inferred.pvalue = min(1.0, inferred.pvalue + test.interval.gamma)
    # Each outcome has its own worst case, so there is no joint null law to step down on.
    inferred.extremity = None
    inferred.draws_source = None
    weights = sample.weights if effects.shape[1] > 1 else None
    averages = np.average(effects, axis=1, weights=weights)
    inferred.profile = np.column_stack([averages, pvalues])[np.argsort(averages, kind="stable")]
    return inferred


def candidate_effects(test: TestStatistic) -> Floats:
    """Effects that cover the confidence set: (candidates, rows), or one column if constant."""
    n_candidates = test.options.grid_size or test.interval.size
    estimate, covariance = test.least_squares_effect()
    root = _square_root(covariance)
    if root.shape[1] > 1:
        effects = _in_ellipsoid(test, estimate, root, n_candidates)
    else:
        effects = _in_interval(test, estimate[0], covariance[0, 0], n_candidates)
    if test.interval.fisher or not test.options.robust:
        return effects
    return _with_robust_estimate(test, effects)


def _in_ellipsoid(test: TestStatistic, estimate: Floats, root: Floats, size: int) -> Floats:
    """Each row's effect at points of the Wald ellipsoid, for the covariance `root @ root.T`."""
    from scipy.special import chdtri

    dimension = root.shape[1]
    radius = np.sqrt(chdtri(dimension, test.interval.gamma))
    offsets = radius * _ball_points(size, dimension) @ root.T
    fit = test.fits[0]
    return np.stack([fit.effect_at(test.sample.covariates, estimate + step) for step in offsets])


def _in_interval(test: TestStatistic, estimate: float, variance: float, size: int) -> Floats:
    """An even grid over the normal interval, or that of Ding, Feller and Miratrix (2016)."""
    from scipy.special import ndtri

    error = np.sqrt(max(variance, 0))
    grid = np.linspace(-1, 1, size)
    if test.interval.fisher:
        # Their grid is even in normal quantiles, and with controls it has the classical error.
        grid = ndtri(0.5 + 0.49 * grid) / ndtri(0.99)
        if test.sample.controls.shape[1]:
            error = _classical_se(test)
    return estimate - ndtri(test.interval.gamma / 2) * error * grid[:, None]


def _with_robust_estimate(test: TestStatistic, effects: Floats) -> Floats:
    """The robust estimate joins the candidates, so the result is never below permutation's."""
    is_constant = effects.shape[1] == 1
    robust = test.aligned_effect()[: effects.shape[1]]
    lattice = test.lattice()
    if lattice is not None:
        # Only a shift that keeps the outcome on its grid can be the true effect.
        effects = lattice.round(effects)
    # It takes the place of the ellipsoid's centre, or of the nearest point inside the interval.
    replaced = 0
    if is_constant:
        replaced = int(np.argmin(np.abs(effects - robust)[1:-1, 0])) + 1
    effects[replaced] = robust
    if lattice is not None and is_constant:
        return np.unique(effects, axis=0)
    return effects


def _square_root(covariance: Floats) -> Floats:
    """A Cholesky factor, which does not depend on the covariates' units, of any rank."""
    kept = independent_columns(covariance)
    root = np.linalg.cholesky(covariance[np.ix_(kept, kept)])
    return np.linalg.solve(root, covariance[kept]).T


def _ball_points(size: int, dimension: int) -> Floats:
    """Points of the unit ball, as (size, dimension).

    The centre comes first, and then opposite pairs: along the axes, and in random directions.
    They are on the sphere, but every fifth pair is at half the radius.
    """
    # A fixed stream: these directions are part of the method, not of its Monte Carlo error.
    scattered = np.random.default_rng(0).normal(size=(size, dimension))
    directions = np.vstack([np.eye(dimension)[: size // 4], scattered])[: size // 2]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[4::5] /= 2
    pairs = np.stack([directions, -directions], axis=1).reshape(-1, dimension)
    return np.vstack([np.zeros(dimension), pairs])[:size]


def _classical_se(test: TestStatistic) -> float:
    """The average effect's error under homoskedasticity, √(s² c' (Z'Z)⁻¹ c)."""
    fit = test.fits[0]
    rows = test.sample.rows
    residuals = np.where(rows.treated, fit.residuals(rows, 1), fit.residuals(rows, 0))
    variance = residuals @ residuals / (len(residuals) - len(fit.kept))
    return np.sqrt(variance * fit.effect_map[0] @ fit.inverse_gram @ fit.effect_map[0])


def _evaluate(test: TestStatistic, effects: Floats, draws: Draws, workers: Workers) -> list[Floats]:
    """The replayed values at every candidate.

    Where they are smooth in a constant effect, they are interpolated from a few Chebyshev nodes.
    """
    middle = (effects.max() + effects.min()) / 2
    half_width = np.ptp(effects) / 2
    n_nodes = len(effects)
    if effects.shape[1] == 1 and test.smoothness is not None and half_width > 0:
        error = _INTERPOLATION_ERROR[test.options.recipe]
        n_nodes = _nodes_needed(half_width / test.smoothness, error, len(effects))
    if n_nodes == len(effects):
        return _replay_each(test, effects, draws, workers)

    chebyshev = np.polynomial.chebyshev
    nodes = chebyshev.chebpts1(n_nodes)
    at_nodes = np.stack(_replay_each(test, middle + half_width * nodes[:, None], draws, workers))
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, n_nodes - 1))
    polynomials = chebyshev.chebvander((effects[:, 0] - middle) / half_width, n_nodes - 1)
    return list(np.tensordot(polynomials @ to_coefficients, at_nodes, axes=1))


def _nodes_needed(half_width: float, error: float, most: int) -> int:
    """The Chebyshev nodes that interpolate a Gaussian of unit width to within `error`.

    Its k-th derivative is below √(2ᵏ k!), so over a half-width h, k nodes err by at most
    2 hᵏ / √(2ᵏ k!).
    """
    bound = 2.0
    for k in range(1, most):
        bound *= half_width / np.sqrt(2 * k)
        if k > 2 and bound < error:
            return k
    return most


def _replay_each(
    test: TestStatistic, effects: Floats, draws: Draws, workers: Workers
) -> list[Floats]:
    """The values at each of these effects, of which only a few are set up at a time."""
    n_rows = test.sample.size
    elements = n_rows
    if test.options.theta != 2:
        # Such a statistic holds a matrix of all the pairs of rows.
        elements += n_rows**2 // 100
    at_once = max(1, _ELEMENTS_AT_ONCE // elements)
    values = []
    for start in range(0, len(effects), at_once):
        statistics = [
            test.statistic(np.broadcast_to(effect, n_rows))
            for effect in effects[start : start + at_once]
        ]
        values += replay(statistics, draws, workers, progress_share=len(statistics) / len(effects))
    return values
