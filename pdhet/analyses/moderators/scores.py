"""Does the effect vary with a covariate? Studentized scores of its features, and their sums."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pdhet.analyses.moderators.clipped_residuals import (
    Candidates,
    Column,
    clipped_residuals,
    in_blocks,
    mean_residuals,
)
from pdhet.analyses.moderators.term_features import TermFeatures
from pdhet.analyses.moderators.terms import Moderator
from pdhet.arrays import Floats
from pdhet.data.design import Design
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.statistics.base import BatchStatistic, Replicates, gamma_neg_log_p
from pdhet.statistics.design_scores import centred_by_unit, studentized
from pdhet.thresholds import OMNIBUS_WEIGHTS, UNBALANCED_MODERATOR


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

    With ψ the outcome's residual, each centred feature times the weighted ψ has a score z, as in
    `design_scores.py`.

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
        self.design = design
        rounds = _candidates(terms, columns_by_term)
        if score_slopes is None:
            residuals = clipped_residuals(sample, rounds, has_atom)
            treatment_variance = design.to_rows(design.chances * (1 - design.chances))
            score_slopes = weights * residuals.unclipped * treatment_variance
        else:
            residuals = mean_residuals(sample, rounds)
        self.plan = residuals.plan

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
        scores = studentized(self.design, self.scores)

        def evaluate(batch: Batch) -> Floats:
            return summed_squares(scores(batch) ** 2, self.features)

        return BatchStatistic(evaluate, self.design.size)


def _unit_scores(
    design: Design, features: Floats, weighted_residuals: Floats, slopes: Floats
) -> Floats:
    """`Moderation`'s u as (units, features), from `features` as (rows, features).

    `slopes` say how fast each row's part of a score falls as the constant effect grows. A feature
    is centred on its mean under them, so that an error in that effect does not move its score.
    """
    centres = slopes @ features / (slopes.sum() or np.inf)
    return centred_by_unit(design, (features - centres).T * weighted_residuals)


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
