"""From the products' z scores to one statistic, and to what differs along each term."""

from collections.abc import Iterator

import numpy as np

from pdhet.arrays import Floats
from pdhet.statistics.base import Replicates, TermDifference, TermScores
from pdhet.statistics.conditional.outcome_scores import AtomScores
from pdhet.statistics.conditional.products import Products, RowSums, Score

_SMALLEST_TAIL = 1e-300


class Combination:
    """With P a tail probability, the statistic is minus the log of a harmonic mean:

        log₁₀ [½ mean(1 / P of one z) + ½ mean(1 / P of an outcome score's Σ z²)].

    The first half finds one strong term, and the second many weak ones. A term's own statistic is
    log₁₀ mean(1 / P) over its scores. The tails need only be rough, since draws calibrate them.
    """

    def __init__(self, products: Products, covariance: Floats) -> None:
        """`covariance` is that of the scores' sums, on any scale."""
        self.products = products
        sds = np.sqrt(np.maximum(np.diag(covariance), 0))
        sds[sds == 0] = np.inf
        self.correlations = covariance / np.outer(sds, sds)

        blocks = np.array([score.block for score in products.scores])
        #: (scores, outcome scores): which of them each is made of.
        self._in_block = 1.0 * (blocks[:, None] == np.unique(blocks))
        # A sum of squared normals with correlations R has the mean tr R and the variance 2 tr R².
        self._block_means = np.maximum(np.diag(self.correlations) @ self._in_block, 1)
        squares = (self.correlations**2 @ self._in_block * self._in_block).sum(axis=0)
        self._block_variances = 2 * np.maximum(squares, 1)

        of_scores = [
            products.features[score.line - 1].term if score.line else None
            for score in products.scores
        ]
        names = [name for name in dict.fromkeys(of_scores) if name is not None]
        #: (scores, terms): which term each is along.
        self._in_term = np.array([[term == name for name in names] for term in of_scores])

    def values(self, z: Floats) -> Floats:
        """The statistic and then each term's, as (draws, 1 + terms), from z as (draws, scores)."""
        from scipy.special import erfc, gammaincc

        singly = 1 / np.maximum(erfc(np.abs(z) / np.sqrt(2)), _SMALLEST_TAIL)
        rates = self._block_means / self._block_variances
        block_tails = gammaincc(self._block_means * rates, z**2 @ self._in_block * rates)
        by_block = 1 / np.maximum(block_tails, _SMALLEST_TAIL)
        overall = (singly.mean(axis=1) + by_block.mean(axis=1)) / 2
        by_term = singly @ (self._in_term / self._in_term.sum(axis=0))
        return np.log10(np.column_stack([overall, by_term]))

    def replicates(self, values: Floats, observed_z: Floats, sums: RowSums) -> Replicates:
        """From `values` in the data and in the draws."""

        def terms() -> list[TermScores]:
            differences = self._differences(observed_z, sums)
            return list(map(TermScores, differences, values[:, 1:].T))

        statistics = values[:, 0]
        return Replicates(statistics, statistics, statistics.copy, terms=terms)

    def _differences(self, z: Floats, sums: RowSums) -> Iterator[TermDifference]:
        """For each term, the figures behind its largest score."""
        for is_of_term in self._in_term.T:
            largest = int(np.where(is_of_term, np.abs(z), -1).argmax())
            yield self._difference(self.products.scores[largest], sums)

    def _difference(self, score: Score, sums: RowSums) -> TermDifference:
        feature = self.products.features[score.line - 1]
        upper = sums.measures[:, :, score.line]
        # (sides, arms, measures), where the first measure is the rows' weight.
        by_side = np.array([sums.measures[:, :, 0] - upper, upper])
        weights = by_side[:, :, 0]
        weights = np.where(weights > 1e-9 * weights.sum(), weights, np.nan)
        control, treated = (by_side[:, :, 2 if score.kind == "level" else 1] / weights).T
        if score.kind == "spread":
            figures = treated / np.where(control > 0, control, np.nan) - 1
        else:
            figures = treated - control
        outcome = self.products.outcome
        relative = figures / outcome.sd if score.kind == "level" else figures
        return TermDifference(
            term=feature.term,
            kind=score.kind,
            subject=feature.subject,
            sides=feature.sides,
            figures=(float(figures[0]), float(figures[1])),
            relative_figures=(float(relative[0]), float(relative[1])),
            atom=outcome.atom if isinstance(outcome, AtomScores) else None,
        )
