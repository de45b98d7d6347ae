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


class Features(NamedTuple):
    """Of one term."""

    #: Its distinct values by features, and then a row of zeros for where it is missing.
    table: Floats
    weights: Floats
    #: The same weights, but zero for curves.
    linear: Floats

    @classmethod
    def of(cls, shares: Floats, is_category: bool) -> "Features":
        """A dummy for each category, or orthonormal polynomials in a number's normal scores."""
        from scipy.special import ndtri

        if is_category and len(shares) > 2:
            # Pearson's weights: the sum is chi-squared, and no category is the reference.
            table, weights = np.eye(len(shares)) - shares, 1 - shares
            linear = weights
        else:
            scores = ndtri(np.cumsum(shares) - shares / 2).clip(-MAX_NORMAL_SCORE, MAX_NORMAL_SCORE)
            degree = min(len(DEGREE_WEIGHTS), max(len(np.unique(scores)) - 1, 0))
            root = np.sqrt(shares)[:, None]
            powers = np.vander(scores, degree + 1, increasing=True)
            table = (np.linalg.qr(powers * root)[0] / root)[:, 1:]
            weights = np.array(DEGREE_WEIGHTS[:degree])
            linear = weights * (np.arange(degree) == 0)
        return cls(np.vstack([table, np.zeros(len(weights))]), weights, linear)


def features(term: Moderator) -> tuple[Features, list[Column]]:
    """With each feature's values in the rows, which are made only when they are needed."""
    known = term.known
    _, own, counts = np.unique(term.values[known], return_inverse=True, return_counts=True)
    found = Features.of(counts / max(len(own), 1), term.levels is not None)
    codes = np.full(len(known), len(counts), np.int32)
    codes[known] = own
    return found, [partial(column.take, codes) for column in found.table.T]


def is_unbalanced(term: Moderator, design: Design) -> bool:
    """Whether the arms differ in the term, or in having it, by far more than chance allows."""
    known, surprise = term.known, design.treated - design.chances
    for _, block in in_blocks([*features(term)[1], lambda: known - known.mean()]):
        parts = design.to_units(block.T) * surprise
        if (np.abs(parts.sum(axis=1)) > UNBALANCED_MODERATOR * np.linalg.norm(parts, axis=1)).any():
            return True
    return False


def _candidates(terms: list[Moderator], each: Sequence[list[Column]]) -> list[Candidates]:
    """For the outcome's fit: first the terms as they are, and then their curves too."""
    plain: Candidates = []
    curves: Candidates = []
    for term, own in zip(terms, each, strict=True):
        if term.levels is None:
            plain.append((term.name, partial(_centred, term, np.nanmedian(term.values))))
        (curves if term.levels is None else plain).extend((term.name, column) for column in own)
        if not term.known.all():
            plain.append((term.name, partial(np.isnan, term.values)))
    return [plain, plain + curves]


def _centred(term: Moderator, centre: float) -> Floats:
    return np.nan_to_num(term.values - centre)


def summed_squares(squares: Floats, each: Sequence[Features]) -> Floats:
    """From draws by features of z²: each term's weighted sum, and last the linear features'."""
    starts = np.cumsum([0] + [len(own.weights) for own in each[:-1]])
    _, weights, linear = zip(*each, strict=True)
    by_term = np.add.reduceat(squares * np.concatenate(weights), starts, axis=1)
    return np.column_stack([by_term, squares @ np.concatenate(linear)])


class Moderation:
    """`sample.y` is aligned on a constant effect, and every term takes two values or more.

    `score_slopes` are those of the effect's scale, if it is no plain difference.
    """

    def __init__(
        self,
        sample: Sample,
        terms: list[Moderator],
        has_atom: bool,
        score_slopes: Floats | None = None,
    ) -> None:
        design, (self.features, each) = sample.design, zip(*map(features, terms), strict=True)
        self.chance, weights = design.chances, sample.sampling_weights
        if score_slopes is None:
            residuals = clipped_residuals(sample, _candidates(terms, each), has_atom)
            slope = weights * residuals.unclipped * design.to_rows(self.chance * (1 - self.chance))
        else:
            residuals = mean_residuals(sample, _candidates(terms, each))
            slope = score_slopes
        self.plan, stratum, units = residuals.plan, design.stratum_codes, design.counts.sum(axis=1)
        self.bessel = (units / (units - 1))[stratum]
        #: Units by features.
        self.scores = np.empty((design.size, sum(map(len, each))), order="F")
        start = 0
        for term, own in zip(terms, each, strict=True):
            counted, weighted = slope * term.known, weights * residuals.values * term.known
            for place, values in in_blocks(own):
                # Centred like this, no score moves with an error in the constant effect.
                centre = counted @ values / (counted.sum() or np.inf)
                scores = design.to_units((values - centre).T * weighted).T
                size, scores = np.abs(scores).max(axis=0), demean(scores, stratum)
                scores /= np.where(np.abs(scores).max(axis=0) > 1e-9 * size, size, np.inf)
                self.scores[:, start + place : start + place + len(size)] = scores
            start += len(own)

    def statistic(self) -> BatchStatistic:
        """The columns of `summed_squares`."""
        chance, scores = self.chance, self.scores
        centre = chance @ scores
        at_control = np.einsum("i,ij,ij->j", chance**2 * self.bessel, scores, scores)
        # (D - p)² is p² + (1 - 2p) D, so an even split needs no second product.
        change = None
        if not (chance == 0.5).all():
            change = np.einsum("i,ij,ij->ij", (1 - 2 * chance) * self.bessel, scores, scores)

        def evaluate(batch: Batch) -> Floats:
            treated = batch.members(1)
            variance = at_control if change is None else at_control + treated @ change
            squares = (treated @ scores - centre) ** 2 / np.where(variance > 0, variance, np.inf)
            return summed_squares(squares, self.features)

        return BatchStatistic(evaluate, len(chance))


def score(values: Floats) -> tuple[Replicates, list[Replicates]]:
    """Of the omnibus test, a weighted harmonic mean of tail probabilities, and of each term."""
    *by_term, linear = (gamma_neg_log_p(column) for column in values.T)
    together = gamma_neg_log_p(values[:, :-1].sum(axis=1))
    inverses = (np.power(10, by_term).mean(axis=0), 10**together, 10**linear)
    omnibus = np.log10(np.dot(OMNIBUS_WEIGHTS, inverses))
    terms = [Replicates(own, own, tail.copy) for own, tail in zip(values.T, by_term, strict=False)]
    return Replicates(omnibus, omnibus, omnibus.copy), terms
