"""The functions of a covariate along which the arms are compared."""

from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.thresholds import DEGREE_WEIGHTS, MAX_NORMAL_SCORE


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
