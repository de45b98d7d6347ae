"""Does the effect vary with a covariate? Studentized scores of its features, and their sums."""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.groups import demean
from pdhet.data.design import Design
from pdhet.data.draws import Batch
from pdhet.data.moderators import Moderator
from pdhet.data.sample import Sample
from pdhet.estimation.clipped_residuals import Candidates, clipped_residuals, mean_residuals
from pdhet.statistics.base import BatchStatistic, Replicates, gamma_neg_log_p
from pdhet.thresholds import DEGREE_WEIGHTS, MAX_NORMAL_SCORE, OMNIBUS_WEIGHTS, UNBALANCED_MODERATOR


class TermFeatures(NamedTuple):
    """Of one term: rows by features, which are zero where the term is missing."""

    values: Floats
    weights: Floats
    #: The same weights, but zero for curves.
    linear: Floats


def features(term: Moderator) -> TermFeatures:
    """A dummy for each category, or orthonormal polynomials in a number's normal scores."""
    from scipy.special import ndtri

    known = term.known
    _, codes, counts = np.unique(term.values[known], return_inverse=True, return_counts=True)
    shares = counts / max(len(codes), 1)
    if term.levels is not None and len(counts) > 2:
        # Pearson's weights: the sum is chi-squared, and no category is the reference.
        table, weights = np.eye(len(counts)) - shares, 1 - shares
        linear = weights
    else:
        degree = int(np.clip(len(counts) - 1, 0, len(DEGREE_WEIGHTS)))
        scores = ndtri(np.cumsum(shares) - shares / 2).clip(-MAX_NORMAL_SCORE, MAX_NORMAL_SCORE)
        degree = min(degree, max(len(np.unique(scores)) - 1, 0))
        root = np.sqrt(shares)[:, None]
        table = (np.linalg.qr(np.vander(scores, degree + 1, increasing=True) * root)[0] / root)[
            :, 1:
        ]
        weights = np.array(DEGREE_WEIGHTS[:degree])
        linear = weights * (np.arange(degree) == 0)
    values = np.zeros((len(known), len(weights)))
    if len(weights):
        values[known] = table[codes]
    return TermFeatures(values, weights, linear)


def is_unbalanced(term: Moderator, design: Design) -> bool:
    """Whether the arms differ in the term, or in having it, by far more than chance allows."""
    columns = np.column_stack([features(term).values, term.known - term.known.mean()])
    parts = design.to_units(columns.T) * (design.treated - design.chances)
    return bool(
        (np.abs(parts.sum(axis=1)) > UNBALANCED_MODERATOR * np.linalg.norm(parts, axis=1)).any()
    )


def _candidates(terms: list[Moderator], each: list[TermFeatures]) -> list[Candidates]:
    """For the outcome's fit: first the terms as they are, and then their curves too."""
    plain, curves = [], []
    for term, own in zip(terms, each, strict=True):
        if term.levels is not None:
            plain.append((term.name, own.values))
        else:
            centred = np.where(term.known, term.values - np.nanmedian(term.values), 0)
            plain.append((term.name, centred[:, None]))
            curves.append((term.name, own.values))
        if not term.known.all():
            plain.append((term.name, ~term.known[:, None]))
    return [
        Candidates(
            np.hstack([columns for _, columns in blocks]),
            [name for name, columns in blocks for _ in columns.T],
        )
        for blocks in (plain, plain + curves)
    ]


class Moderation:
    """`sample.y` is aligned on a constant effect, and every term takes two values or more.

    `sensitivity` is how each aligned outcome falls with that effect, if it is no plain difference.
    """

    def __init__(
        self,
        sample: Sample,
        terms: list[Moderator],
        has_atom: bool,
        sensitivity: Floats | None = None,
    ) -> None:
        design, each = sample.design, [features(term) for term in terms]
        self.chance, weights = design.chances, sample.sampling_weights
        if sensitivity is None:
            residuals = clipped_residuals(sample, _candidates(terms, each), has_atom)
            slope = weights * residuals.unclipped * design.to_rows(self.chance * (1 - self.chance))
        else:
            residuals = mean_residuals(sample, _candidates(terms, each))
            slope = weights * (sensitivity - np.average(sensitivity, weights=weights))
            slope *= sample.treated - design.to_rows(self.chance)
        self.plan, columns = residuals.plan, []
        for term, own in zip(terms, each, strict=True):
            # Centred like this, no score moves with an error in the constant effect.
            counted = slope * term.known
            centre = counted @ own.values / (counted.sum() or np.inf)
            columns.append((own.values - centre).T * (weights * residuals.values * term.known))
        scores = design.to_units(np.vstack(columns)).T
        size = np.abs(scores).max(axis=0)
        stratum, units = design.stratum_codes, design.counts.sum(axis=1)
        scores = demean(scores, stratum)
        #: Units by features.
        self.scores = scores / np.where(np.abs(scores).max(axis=0) > 1e-9 * size, size, np.inf)
        self.squares = self.scores**2 * (units / (units - 1))[stratum, None]
        self.starts = np.cumsum([0] + [len(own.weights) for own in each[:-1]])
        self.weights = np.concatenate([own.weights for own in each])
        self.linear = np.concatenate([own.linear for own in each])

    def statistic(self) -> BatchStatistic:
        """Each term's weighted sum of z², and last the sum over the linear features."""
        chance = self.chance
        centre, at_control = chance @ self.scores, chance**2 @ self.squares
        # (D - p)² is p² + (1 - 2p) D, so an even split needs no second product.
        change = None if (chance == 0.5).all() else (1 - 2 * chance)[:, None] * self.squares

        def evaluate(batch: Batch) -> Floats:
            treated = batch.members(1)
            variance = at_control if change is None else at_control + treated @ change
            squares = (treated @ self.scores - centre) ** 2 / np.where(
                variance > 0, variance, np.inf
            )
            by_term = np.add.reduceat(squares * self.weights, self.starts, axis=1)
            return np.column_stack([by_term, squares @ self.linear])

        return BatchStatistic(evaluate, len(chance))


def score(values: Floats) -> tuple[Replicates, list[Replicates]]:
    """Of the omnibus test, a weighted harmonic mean of tail probabilities, and of each term."""
    *by_term, linear = (gamma_neg_log_p(column) for column in values.T)
    together = gamma_neg_log_p(values[:, :-1].sum(axis=1))
    inverses = (np.power(10, by_term).mean(axis=0), 10**together, 10**linear)
    omnibus = np.log10(np.dot(OMNIBUS_WEIGHTS, inverses))
    terms = [Replicates(own, own, tail.copy) for own, tail in zip(values.T, by_term, strict=False)]
    return Replicates(omnibus, omnibus, omnibus.copy), terms
