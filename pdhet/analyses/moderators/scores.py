"""Does the effect vary with a covariate? Studentized scores of its features, and their sums."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pdhet.analyses.moderators.clipped_residuals import (
    Candidates,
    Column,
    clipped_residuals,
    in_blocks,
    mean_residuals,
)
from pdhet.analyses.moderators.terms import Moderator
from pdhet.arrays import Floats
from pdhet.compute.groups import demean
from pdhet.data.design import Design
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.statistics.base import BatchStatistic, Replicates, gamma_neg_log_p
from pdhet.thresholds import DEGREE_WEIGHTS, MAX_NORMAL_SCORE, OMNIBUS_WEIGHTS, UNBALANCED_MODERATOR


class TermFeatures(NamedTuple):
    """The functions of one term along which the effect is tested for a change."""

    #: (distinct values + 1, features). The last row is zero, for where the term is missing.
    table: Floats
    #: Each feature's weight in the term's statistic.
    weights: Floats
    #: The same weights, but zero for the quadratic and the cubic.
    linear_weights: Floats

    @classmethod
    def of(cls, shares: Floats, is_category: bool) -> "TermFeatures":
        """From the share of the rows at each of the term's sorted, distinct values.

        A category has a centred dummy for each level. A number, or a category with two levels, has
        polynomials of degree 1 to 3 in its normal scores Φ⁻¹(mid-rank), orthonormal under the
        shares, as in Neyman's (1937) smooth test.
        """
        from scipy.special import ndtri

        if is_category and len(shares) > 2:
            table = np.eye(len(shares)) - shares
            # Pearson's weights: the sum is chi-squared, and no category is the reference.
            weights = 1 - shares
            linear_weights = weights
        else:
            scores = ndtri(np.cumsum(shares) - shares / 2).clip(-MAX_NORMAL_SCORE, MAX_NORMAL_SCORE)
            degree = min(len(DEGREE_WEIGHTS), max(len(np.unique(scores)) - 1, 0))
            root_shares = np.sqrt(shares)[:, None]
            powers = np.vander(scores, degree + 1, increasing=True)
            table = (np.linalg.qr(powers * root_shares)[0] / root_shares)[:, 1:]
            weights = np.array(DEGREE_WEIGHTS[:degree])
            linear_weights = weights * (np.arange(degree) == 0)
        return cls(np.vstack([table, np.zeros(len(weights))]), weights, linear_weights)


def term_features(term: Moderator) -> tuple[TermFeatures, list[Column]]:
    """The term's features, and for each a function that makes its values in the rows."""
    known = term.known
    _, known_codes, counts = np.unique(term.values[known], return_inverse=True, return_counts=True)
    features = TermFeatures.of(counts / max(len(known_codes), 1), term.levels is not None)
    codes = np.full(len(known), len(counts), np.int32)
    codes[known] = known_codes
    return features, [partial(column.take, codes) for column in features.table.T]


def is_unbalanced(term: Moderator, design: Design) -> bool:
    """Whether the arms differ in the term, or in having it, by far more than chance allows.

    With f a unit's sum of a feature, the measure is Σ (D - p) f / √Σ (D - p)² f².
    """
    known = term.known
    centred_treatment = design.treated - design.chances
    _, columns = term_features(term)
    for _, block in in_blocks([*columns, lambda: known - known.mean()]):
        parts = design.to_units(block.T) * centred_treatment
        if (np.abs(parts.sum(axis=1)) > UNBALANCED_MODERATOR * np.linalg.norm(parts, axis=1)).any():
            return True
    return False


def _candidates(
    terms: list[Moderator], columns_by_term: Sequence[list[Column]]
) -> list[Candidates]:
    """The columns that may enter the outcome's fit, in each of its two rounds.

    The first round has the numbers as they are, the categories' dummies and a dummy for each term
    that is ever missing. The second adds the numbers' polynomials.
    """
    plain: Candidates = []
    curves: Candidates = []
    for term, columns in zip(terms, columns_by_term, strict=True):
        named_features = [(term.name, column) for column in columns]
        if term.levels is None:
            plain.append((term.name, partial(_centred, term, np.nanmedian(term.values))))
            curves += named_features
        else:
            plain += named_features
        if not term.known.all():
            plain.append((term.name, partial(np.isnan, term.values)))
    return [plain, plain + curves]


def _centred(term: Moderator, centre: float) -> Floats:
    return np.nan_to_num(term.values - centre)


def summed_squares(squares: Floats, features: Sequence[TermFeatures]) -> Floats:
    """Each term's statistic Σ weight · z², and last that sum over all the terms' linear features.

    `squares` holds z² as (draws, features), and the result is (draws, terms + 1).
    """
    starts = np.cumsum([0] + [len(term.weights) for term in features[:-1]])
    weights = np.concatenate([term.weights for term in features])
    linear_weights = np.concatenate([term.linear_weights for term in features])
    by_term = np.add.reduceat(squares * weights, starts, axis=1)
    return np.column_stack([by_term, squares @ linear_weights])


class Moderation:
    """The terms' statistics under any assignment of the rows.

    Let ψ be the outcome's residual, p the chance of treatment, and u a unit's weighted sum of a
    centred feature times ψ, less its stratum's mean. That feature's score is

        z = Σ (D - p) u / √Σ b (D - p)² u²,

    where b = n / (n - 1) for a stratum of n units.

    `sample.y` is aligned on a constant effect, and every term takes two values or more. If that
    effect is no plain difference, `score_slopes` are its scale's, and nothing is clipped.
    """

    def __init__(
        self,
        sample: Sample,
        terms: list[Moderator],
        has_atom: bool,
        score_slopes: Floats | None = None,
    ) -> None:
        design = sample.design
        weights = sample.sampling_weights
        self.features, columns_by_term = zip(*map(term_features, terms), strict=True)
        self.chance = design.chances
        rounds = _candidates(terms, columns_by_term)
        if score_slopes is None:
            residuals = clipped_residuals(sample, rounds, has_atom)
            treatment_variance = design.to_rows(self.chance * (1 - self.chance))
            score_slopes = weights * residuals.unclipped * treatment_variance
        else:
            residuals = mean_residuals(sample, rounds)
        self.plan = residuals.plan
        stratum_sizes = design.counts.sum(axis=1)
        self.bessel = (stratum_sizes / (stratum_sizes - 1))[design.stratum_codes]

        #: u, as (units, features).
        self.scores = np.empty((design.size, sum(map(len, columns_by_term))), order="F")
        term_start = 0
        for term, columns in zip(terms, columns_by_term, strict=True):
            slopes = score_slopes * term.known
            weighted_residuals = weights * residuals.values * term.known
            for place, block in in_blocks(columns):
                start = term_start + place
                self.scores[:, start : start + block.shape[1]] = _unit_scores(
                    design, block, weighted_residuals, slopes
                )
            term_start += len(columns)

    def statistic(self) -> BatchStatistic:
        """For each draw, the columns of `summed_squares`."""
        chance = self.chance
        scores = self.scores
        expected_sums = chance @ scores
        # (D - p)² is p² + (1 - 2p) D, so an even split needs no second product.
        variance_if_untreated = np.einsum("i,ij,ij->j", chance**2 * self.bessel, scores, scores)
        added_if_treated = None
        if not (chance == 0.5).all():
            factors = (1 - 2 * chance) * self.bessel
            added_if_treated = np.einsum("i,ij,ij->ij", factors, scores, scores)

        def evaluate(batch: Batch) -> Floats:
            treated = batch.members(1)
            variance = variance_if_untreated
            if added_if_treated is not None:
                variance = variance + treated @ added_if_treated
            sums = treated @ scores - expected_sums
            return summed_squares(sums**2 / np.where(variance > 0, variance, np.inf), self.features)

        return BatchStatistic(evaluate, len(chance))


def _unit_scores(
    design: Design, features: Floats, weighted_residuals: Floats, slopes: Floats
) -> Floats:
    """`Moderation`'s u as (units, features), from `features` as (rows, features).

    `slopes` say how fast each row's part of a score falls as the constant effect grows. A feature
    is centred on its mean under them, so that an error in that effect does not move its score.
    """
    centres = slopes @ features / (slopes.sum() or np.inf)
    scores = design.to_units((features - centres).T * weighted_residuals).T
    sizes = np.abs(scores).max(axis=0)
    scores = demean(scores, design.stratum_codes)
    # z is free of scale. A column of which the strata leave only rounding error becomes zero.
    scores /= np.where(np.abs(scores).max(axis=0) > 1e-9 * sizes, sizes, np.inf)
    return scores


def omnibus_and_terms(statistics: Floats) -> tuple[Replicates, list[Replicates]]:
    """The replicates of the omnibus test, and those of each term's test.

    `statistics` are the columns of `summed_squares`, with the observed assignment first. With P a
    gamma tail probability and w the `OMNIBUS_WEIGHTS`, the omnibus statistic is

        log₁₀ [w₁ mean(1 / P of a term) + w₂ / P of the terms' sum + w₃ / P of the linear sum],

    which is minus the log of a weighted harmonic mean.
    """
    of_terms = statistics[:, :-1]
    term_tails = [gamma_neg_log_p(column) for column in of_terms.T]
    sum_tail = gamma_neg_log_p(of_terms.sum(axis=1))
    linear_tail = gamma_neg_log_p(statistics[:, -1])
    inverse_pvalues = (np.power(10, term_tails).mean(axis=0), 10**sum_tail, 10**linear_tail)
    omnibus = np.log10(np.dot(OMNIBUS_WEIGHTS, inverse_pvalues))
    terms = [
        Replicates(column, column, tail.copy)
        for column, tail in zip(of_terms.T, term_tails, strict=True)
    ]
    return Replicates(omnibus, omnibus, omnibus.copy), terms
