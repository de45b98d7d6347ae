"""The sums over rows that least squares needs, kept about their means so that no digit is lost."""

from dataclasses import dataclass

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.sample import Rows


def centred_base(rows: Rows, centre: Floats) -> Floats:
    """Rows by (1, X, controls), with `centre` taken off X and the controls."""
    k = rows.covariates.shape[1]
    # Column-major order gives NumPy a few long loops in later steps, and not many short ones.
    base = np.empty((1 + len(centre), len(rows.y)))
    base[0] = 1
    np.subtract(rows.covariates.T, centre[:k, None], out=base[1 : 1 + k])
    np.subtract(rows.controls.T, centre[k:, None], out=base[1 + k :])
    return base.T


@dataclass(frozen=True)
class CrossProducts:
    """Σ w v v' over some rows, where v is 1 followed by (X, controls, y) less the `origin`."""

    n_rows: int
    weighted: bool
    #: The weighted means of (X, controls, y).
    origin: Floats
    gram: Floats

    @classmethod
    def of(cls, rows: Rows, weights: Floats) -> "CrossProducts":
        totals = np.hstack([weights @ rows.covariates, weights @ rows.controls, weights @ rows.y])
        origin = totals / weights.sum()
        table = np.vstack([centred_base(rows, origin[:-1]).T, rows.y - origin[-1]])
        return cls(len(weights), rows.weight is not None, origin, (table * weights) @ table.T)

    @property
    def total_weight(self) -> float:
        return self.gram[0, 0]

    @property
    def mean_outcome(self) -> float:
        return self.origin[-1]

    def about(self, origin: Floats) -> Floats:
        """The cross-products about another origin.

        Each v becomes v + s. With t = Σ w v, the sum gains s t' + t s' + (Σ w) s s'.
        """
        step = np.append(0, self.origin - origin)
        half_of_gain = np.outer(step, self.gram[0] + step * self.total_weight / 2)
        return self.gram + (half_of_gain + half_of_gain.T)

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        share = other.total_weight / (self.total_weight + other.total_weight)
        origin = self.origin + share * (other.origin - self.origin)
        gram = self.about(origin) + other.about(origin)
        return CrossProducts(self.n_rows + other.n_rows, self.weighted, origin, gram)
