"""The score test of each interaction's coefficient, by draws of the rows and by sums.

A row has the sampling weight w and the chance of treatment p. For one coefficient, let e be the
residual of the fit in which it alone is zero, and g the part of its column that the term's other
columns leave. To first order the coefficient is a multiple of the score

    Σ (D - p) u,  with u = w g e / (p (1 - p)),

which is studentized as in `design_scores.py`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdhet.analyses.moderators.interactions import (
    Interacted,
    InteractionFindings,
    TermRegression,
    fit_interactions,
)
from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Pass, run
from pdhet.data.design import Design
from pdhet.data.sample import DesignCounts, Rows
from pdhet.estimation.design_variance import design_covariance, score_sums
from pdhet.estimation.regression import Fit
from pdhet.large.rank_laws import normal_law
from pdhet.statistics.base import BatchStatistic
from pdhet.statistics.design_scores import centred_by_unit, studentized
from pdhet.thresholds import BORROWED_UNITS


class _Factors(NamedTuple):
    """The factors of u, each as (coefficients, rows) and zero where a row lacks the term."""

    #: w g / (p (1 - p)), up to a constant.
    contrast: Floats
    #: e, up to a constant.
    residual: Floats


def _factors(regression: TermRegression, counts: DesignCounts, rows: Rows) -> _Factors:
    term, fit, coefficients, errors = regression
    factors = _Factors(*np.zeros((2, term.width, len(rows.y))))
    known = term.known(rows)
    if fit is None or not known.any():
        return factors
    rows = term.as_covariates(rows)
    columns = slice(1 + term.width)
    gram = (fit.grams[0] + fit.grams[1])[columns, columns] / sum(fit.arm_weight)
    sds = np.sqrt(np.diag(gram))
    sds[sds == 0] = 1
    # Both factors are made free of units, since their fourth powers could otherwise overflow.
    to_contrasts = _undoing_first_stage(fit) * np.outer(sds, 1 / sds)
    to_contrasts = to_contrasts[1:] @ np.linalg.pinv(gram / np.outer(sds, sds), hermitian=True)
    sizes = (np.abs(coefficients) + errors) * sds[1:]

    chance = counts.chances(rows)
    weights = counts.sampling_weights(rows) / (chance * (1 - chance))
    weights *= sum(fit.arm_rows) / sum(fit.arm_weight)
    factors.contrast[:, known] = to_contrasts @ (fit.base(rows)[:, columns] / sds).T * weights
    factors.residual[:, known] = _restricted_residuals(fit, rows) / np.c_[_or_infinite(sizes)]
    return factors


def _or_infinite(divisors: Floats) -> Floats:
    """The divisors, such that a quotient by zero or by NaN comes out as zero."""
    return np.where(divisors > 0, divisors, np.inf)


def _undoing_first_stage(fit: Fit) -> Floats:
    """The map from the offer's effect on (1, X) to that of take-up, up to a constant.

    It is the identity without take-up.
    """
    effect_map = fit.effect_map
    from_effect = effect_map.T / _or_infinite((effect_map**2).sum(axis=1))
    undoing = effect_map @ fit.sensitivity.bread.T @ np.linalg.solve(fit.inverse_gram, from_effect)
    return undoing / np.abs(np.diag(undoing)).max()


def _restricted_residuals(fit: Fit, rows: Rows) -> Floats:
    """(slopes, rows): the residuals of the fits that each hold one slope of the effect at zero.

    Holding c'β at zero lowers β by M c (c'β) / (c'Mc), where M is the inverse of the regressors'
    cross-products. With take-up they are those of the regressors as the first stage fits them.
    """
    regressors = fit.regressors(rows, rows.treated if rows.exposure is None else rows.exposure)
    residuals = rows.y - fit.levels[rows.treated.astype(int)] - regressors @ fit.coefficients
    bread = fit.sensitivity.bread
    contrasts = fit.effect_map[1:]
    directions = bread.T @ np.linalg.solve(fit.inverse_gram, bread @ contrasts.T)
    lengths = np.einsum("jk,kj->j", contrasts, directions)
    changes = directions * (fit.effect[1:] / _or_infinite(lengths))
    restricted = residuals + changes.T @ regressors.T
    # Where the fit is exact, rounding error must not pass for a finding.
    return restricted * (np.abs(restricted) > 1e-12 * (np.abs(rows.y) + np.abs(fit.levels).max()))


class _Moments(NamedTuple):
    """Sums over one arm's rows, with a value for each coefficient. Here u (D - p) = c e."""

    n_rows: Floats
    c2: Floats
    c4: Floats
    c2_e2: Floats
    e2: Floats
    e3: Floats

    @classmethod
    def of(cls, c: Floats, e: Floats) -> "_Moments":
        """From c and e as (coefficients, rows)."""
        c2 = c * c
        e2 = e * e
        terms = (1.0 * (c != 0), c2, c2 * c2, c2 * e2, e2, e2 * e)
        return cls(*(term.sum(axis=1) for term in terms))

    def raised_variance(self) -> Floats:
        """Σ c² e², raised towards what it would be with the whole arm's variance σ².

        A rare category whose outcomes happen to be alike, such as all zero, says little of the
        values that it lacks, and no draw can bring them in. So as in `skewed_errors`, a variance
        that rests on m rows in effect borrows `BORROWED_UNITS` (1 + γ²) more from its arm, whose
        skewness is γ.
        """
        arm_variance = self.e2 / _or_infinite(self.n_rows)
        skewness = self.e3 / _or_infinite(self.n_rows * arm_variance**1.5)
        borrowed = BORROWED_UNITS * (1 + skewness**2)
        own = self.c2**2 / _or_infinite(self.c4)
        mixed = (own * self.c2_e2 + borrowed * self.c2 * arm_variance) / (own + borrowed)
        return np.maximum(self.c2_e2, mixed)


def _allowance(arms: Sequence[_Moments], counts: DesignCounts) -> Floats:
    """What each observed z is multiplied by, for the variance that its draws cannot show.

    That is the `raised_variance`, and the one degree of freedom that the average effect takes.
    """
    own = sum(arm.c2_e2 for arm in arms)
    raised = arms[0].raised_variance() + arms[1].raised_variance()
    return np.sqrt(own / _or_infinite(raised) * (1 - 1 / counts.counts.sum()))


class DrawnInteractions:
    """The interactions of a sample in memory, whose `rows` hold the terms as `moderators`."""

    def __init__(
        self, terms: Sequence[Interacted], rows: Rows, design: Design, counts: DesignCounts
    ) -> None:
        self.design = design
        self.regressions = run(fit_interactions(terms, counts, rows.exposure is not None), rows)
        centred_treatment = rows.treated - counts.chances(rows)
        unit_sums = []
        allowances = []
        for regression in self.regressions:
            contrast, residual = _factors(regression, counts, rows)
            unit_sums.append(centred_by_unit(design, contrast * residual))
            contrast *= centred_treatment
            members = (~rows.treated, rows.treated)
            arms = [_Moments.of(contrast[:, arm], residual[:, arm]) for arm in members]
            allowances.append(_allowance(arms, counts))
        self.unit_sums = np.hstack(unit_sums)
        self.allowance = np.concatenate(allowances)

    def statistic(self) -> BatchStatistic:
        """For each draw, every coefficient's z."""
        return BatchStatistic(studentized(self.design, self.unit_sums), self.design.size)

    def findings(self, z: Floats) -> InteractionFindings:
        """From `statistic`'s values, with the observed assignment's first."""
        return InteractionFindings.of(self.regressions, z[0] * self.allowance, z[1:])


class SummedInteractions(NamedTuple):
    """The interactions from passes of sums."""

    regressions: list[TermRegression]
    #: Each coefficient's observed z, with its `_allowance`.
    z: Floats
    correlations: Floats

    def findings(self, rng: np.random.Generator, n_draws: int) -> InteractionFindings:
        """With draws from the scores' joint normal law."""
        draws = normal_law(self.correlations)(rng, n_draws)
        return InteractionFindings.of(self.regressions, self.z, draws)


def summed_interactions(
    terms: Sequence[Interacted], counts: DesignCounts, has_takeup: bool
) -> Algorithm[SummedInteractions]:
    """The regressions, and in one more pass their scores with Neyman's covariance."""
    regressions = yield from fit_interactions(terms, counts, has_takeup)
    arms = yield Pass(partial(_score_sums, regressions, counts))
    totals, sums, moments = zip(*arms, strict=True)
    covariance = design_covariance(sums, [np.eye(len(totals[0]))] * 2, counts)
    errors = _or_infinite(np.sqrt(np.maximum(np.diag(covariance), 0)))
    z = (totals[0] + totals[1]) / errors * _allowance(moments, counts)
    return SummedInteractions(regressions, z, covariance / np.outer(errors, errors))


def _score_sums(
    regressions: Sequence[TermRegression], counts: DesignCounts, rows: Rows, arm: int
) -> tuple[Floats, Any, _Moments]:
    """A block's scores, what their covariance needs, and its `_Moments`."""
    by_term = (_factors(regression, counts, rows) for regression in regressions)
    contrast, residual = map(np.vstack, zip(*by_term, strict=True))
    contrast *= arm - counts.chances(rows)
    scores = contrast * residual
    sums = score_sums(scores.T, rows, arm, counts)
    return scores.sum(axis=1), sums, _Moments.of(contrast, residual)
