"""The safety net's conditional test from passes of sums.

Its functions of the terms and of the outcome are fitted on a *pilot*: a few thousand rows of each
arm. Any such functions give a valid test. What must be exact, the features' centres and the
projection of the effect's error, is then summed over all the rows together with the scores.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.order_statistics import median, tally
from pdhet.compute.passes import Algorithm, Keyed, Pass, add
from pdhet.compute.rounding import shifted_with_ties
from pdhet.data.sample import DesignCounts, Rows
from pdhet.data.terms import Terms
from pdhet.errors import UntestableError
from pdhet.estimation.atoms import Atom, shared_atom
from pdhet.estimation.huber import huber
from pdhet.estimation.refit import orthonormal_basis
from pdhet.estimation.regression import Fit
from pdhet.inference.safety_net import NetDraws, NoConditionalNet
from pdhet.large.assignment_law import AssignmentSums
from pdhet.large.rank_laws import normal_law
from pdhet.statistics.conditional.combination import Combination
from pdhet.statistics.conditional.features import has_terms
from pdhet.statistics.conditional.products import NullRows, Products, RowSums
from pdhet.statistics.conditional.statistic import has_enough_units
from pdhet.thresholds import MAX_SECOND_ORDER_SHIFT, PILOT_ROWS

#: The passes that may be spent on improving the effect, where least squares' is too rough.
_MOST_ALIGNMENTS = 5


class SummedConditional(NamedTuple):
    """The observed scores, which under the null are normal with the combination's correlations."""

    z: Floats
    combination: Combination
    row_sums: RowSums

    def draws(self, n_draws: int, n_resamples: int, seed: int) -> NetDraws:
        """The observed statistic and `n_draws` draws, with the means to make more."""
        combination = self.combination
        law = normal_law(combination.correlations)

        def more(start: int, stop: int) -> Floats:
            return combination.values(law(np.random.default_rng([seed, start, 2]), stop - start))

        values = np.vstack([combination.values(self.z[None]), more(0, n_draws)])
        score = partial(combination.replicates, observed_z=self.z, sums=self.row_sums)
        return NetDraws(values, score, more, n_resamples, combination.products.plan)


class _UnitSums(NamedTuple):
    """Sums over units of their raw columns u."""

    #: Σ (D - p) u
    scores: Floats
    #: Σ (D - p)² u², and its mean over assignments.
    observed_squares: Floats
    expected_squares: Floats
    assignment: AssignmentSums


def summed_conditional(
    fit: Fit, design_counts: DesignCounts, terms: Terms
) -> Algorithm[SummedConditional | NoConditionalNet | None]:
    """The test, or why there is none. It is None where there is no term to compare arms along."""
    if not has_terms(terms, design_counts.counts):
        return None
    pilot = yield from _pilot(fit.arm_rows)
    outcomes = [tally(pilot.y[pilot.treated == arm]) for arm in (False, True)]
    atom = yield from shared_atom(fit, outcomes)
    if atom is None and not has_enough_units(fit.arm_rows, design_counts.counts, fit.n_covariates):
        return "too few units"
    try:
        if atom is not None:
            return (yield from _at_atom(atom, pilot, design_counts, terms))
        return (yield from _of_residuals(fit, pilot, design_counts, terms))
    except UntestableError:
        return None


def _pilot(arm_rows: tuple[int, int]) -> Algorithm[Rows]:
    """Evenly spaced rows of each arm, or all of an arm that is small."""

    def block(rows: Rows, arm: int) -> list[Rows]:
        stride = -(-arm_rows[arm] // PILOT_ROWS)
        return [rows.take(np.arange(0, len(rows.y), stride))]

    control, treated = yield Pass(block)
    columns = ([getattr(rows, field.name) for rows in control + treated] for field in fields(Rows))
    return Rows(*(None if parts[0] is None else np.concatenate(parts) for parts in columns))  # type: ignore[arg-type]


def _null_rows(rows: Rows, y: Floats, design_counts: DesignCounts) -> NullRows:
    chance = design_counts.chances(rows)
    variance = np.broadcast_to(chance * (1 - chance), y.shape)
    return NullRows(replace(rows, y=y), design_counts.sampling_weights(rows), variance, variance)


def _at_atom(
    atom: Atom, pilot: Rows, design_counts: DesignCounts, terms: Terms
) -> Algorithm[SummedConditional]:
    def read(rows: Rows, align: Callable[[Floats, Floats], Floats] = np.subtract) -> NullRows:
        null_rows = _null_rows(rows, align(rows.y, atom.effect * rows.treated), design_counts)
        if not atom.free.size:
            return null_rows
        return null_rows._replace(weights=null_rows.weights * atom.pins(rows))

    products = Products(read(pilot, shifted_with_ties), terms, design_counts.counts, has_atom=True)
    row_sums, unit_sums = yield from _sum_products(products, read, design_counts)
    return _studentized(products, row_sums, unit_sums, design_counts.counts)


def _of_residuals(
    fit: Fit, pilot: Rows, design_counts: DesignCounts, terms: Terms
) -> Algorithm[SummedConditional | NoConditionalNet]:
    """The test on least squares' residuals, less a correction of the effect if they need one.

    They do under heavy tails. The first correction is then Huber's on the pilot, and each later one
    is a Newton step on all the rows.
    """

    def read(correction: Callable[[Rows], Floats] | None, rows: Rows) -> NullRows:
        residuals = _residuals(fit, rows)
        if correction is not None:
            residuals = residuals - rows.treated * correction(rows)
        return _null_rows(rows, residuals, design_counts)

    correction = None
    coefficients = None
    for _ in range(_MOST_ALIGNMENTS):
        products = Products(read(correction, pilot), terms, design_counts.counts, has_atom=False)
        sums = yield from _sum_products(products, partial(read, correction), design_counts)
        row_sums, unit_sums = sums
        step, mean_square = products.effect_error(row_sums, unit_sums.scores)
        # A z is a mean times the root of Σ p (1 - p), and its bias is of second order in the error.
        if mean_square * np.sqrt(row_sums.feature_totals[0]) <= MAX_SECOND_ORDER_SHIFT:
            return _studentized(products, row_sums, unit_sums, design_counts.counts)
        if coefficients is None:
            coefficients = _huber_gap(products.effect_regressors(pilot).T, read(None, pilot).rows)
        else:
            coefficients = coefficients + step
        correction = partial(_effect_at, products, coefficients)
    return "no law"


def _residuals(fit: Fit, rows: Rows) -> Floats:
    """For a block of one arm, or for the pilot, which has both."""
    if rows.treated.all() or not rows.treated.any():
        return fit.residuals(rows, int(rows.treated[0]))
    return np.where(rows.treated, fit.residuals(rows, 1), fit.residuals(rows, 0))


def _effect_at(products: Products, coefficients: Floats, rows: Rows) -> Floats:
    return coefficients @ products.effect_regressors(rows)


def _huber_gap(regressors: Floats, rows: Rows) -> Floats:
    """The treated's robust coefficients on the `regressors`, less the controls'."""
    by_arm = []
    for members in (~rows.treated, rows.treated):
        basis = orthonormal_basis(regressors[members, 1:])
        # Huber's first step is least squares, which would find nothing to do about its own centre.
        centre = median(rows.y[members])
        fitted = centre + basis @ huber(basis, rows.y[members] - centre).coefficients
        by_arm.append(np.linalg.lstsq(regressors[members], fitted, rcond=None)[0])
    return by_arm[1] - by_arm[0]


def _sum_products(
    products: Products, read: Callable[[Rows], NullRows], design_counts: DesignCounts
) -> Algorithm[tuple[RowSums, _UnitSums]]:
    """One pass. Blocks give only the totals of a cluster, whose rows may lie in several."""

    def of_units(values: Floats, stratum: Ints | None, arm: int) -> _UnitSums:
        chance = design_counts.shares[np.zeros(len(values), int) if stratum is None else stratum]
        observed, expected = np.array([(arm - chance) ** 2, chance * (1 - chance)]) @ values**2
        return _UnitSums(
            scores=(arm - chance) @ values,
            observed_squares=observed,
            expected_squares=expected,
            assignment=AssignmentSums.of(values, stratum, design_counts.counts),
        )

    def block(rows: Rows, arm: int) -> tuple[RowSums, _UnitSums | Keyed]:
        columns, row_sums = products.columns(read(rows))
        if rows.cluster is not None:
            return row_sums, Keyed.of(rows.cluster, columns.T)
        return row_sums, of_units(columns.T, rows.stratum, arm)

    arms = yield Pass(block)
    row_sums, by_arm = zip(*arms, strict=True)
    cluster_stratum = design_counts.cluster_stratum
    if cluster_stratum is None:
        return add(*row_sums), add(*by_arm)
    of_clusters = (
        of_units(clusters.sums, cluster_stratum[clusters.keys], arm)
        for arm, clusters in enumerate(by_arm)
    )
    return add(*row_sums), add(*of_clusters)


def _studentized(
    products: Products, row_sums: RowSums, unit_sums: _UnitSums, unit_counts: Ints
) -> SummedConditional:
    """Each score over its sd under the design.

    A product that few units have is far from normal. As where rows are drawn, its variance is
    raised if those units fell in the smaller arm, which keeps its tails within the normal's.
    """
    to_scores = products.to_scores(row_sums)
    of_raw = unit_sums.assignment.covariance(unit_counts)
    covariance = to_scores.T @ of_raw @ to_scores
    variances = np.diag(covariance)
    # The strata, or the projection, may leave of a product nothing but rounding error.
    expected = unit_sums.expected_squares[products.tested]
    varies = (variances > 1e-9 * expected) & (expected > 0)
    observed = unit_sums.observed_squares[products.tested]
    inflation = np.maximum(observed / np.where(varies, expected, 1), 1)
    z = unit_sums.scores @ to_scores / np.sqrt(np.where(varies, variances * inflation, np.inf))
    combination = Combination(products, covariance * np.outer(varies, varies))
    return SummedConditional(z, combination, row_sums)
