"""A reconstruction of the martingale-transformed test of Chung and Olivares (2021)."""

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.order_statistics import largest_tie, median
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.alignment import align
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.regression import Fit
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import BatchStatistic, ModelMaker, TestStatistic
from pdhet.thresholds import MAX_TIES_FOR_DENSITY

#: The density estimate compares all pairs of controls in every draw.
MAX_ROWS = 5000
#: The controls' quantiles cut the line into this many cells.
_GRID = 100
#: The statistic stops after this many cells, since later ones leave too few to regress on.
_LAST_CELL = 95


def density_score(sample: Floats, at: Floats) -> Floats:
    """The score f′/f of Silverman's adaptive density estimate, as (draws, points).

    `sample` is (draws, m) and `at` is (draws, points). With φ the normal density,

        f(x) ∝ Σ_j r_j φ(r_j (x - x_j) / h).

    Here h is Silverman's rule of thumb, and r_j² is the ordinary estimate with bandwidth h at x_j,
    over its geometric mean. So a bell is narrower where the data are dense.
    """
    m = sample.shape[1]
    low, middle, high = np.quantile(sample, [0.25, 0.5, 0.75], axis=1, keepdims=True)
    sd = sample.std(axis=1, ddof=1, keepdims=True)
    sd_from_quartiles = (high - low) / 1.34
    fallback = np.where(sd > 0, sd, 1)
    scale = np.where(sd_from_quartiles > 0, np.minimum(sd, sd_from_quartiles), fallback)
    bandwidth = 0.9 * scale * m**-0.2

    def in_bandwidths(values: Floats) -> Floats:
        return np.clip((values - middle) / bandwidth, -1e15, 1e15).astype(np.float32)

    x = in_bandwidths(sample)
    pilot = _bell(x[:, :, None] - x[:, None]) @ np.ones(m, np.float32)
    rates = np.sqrt(pilot / np.exp(np.log(pilot).mean(axis=1, keepdims=True)))
    distances = (in_bandwidths(at)[:, :, None] - x[:, None]) * rates[:, None]
    bells = _bell(distances.copy())
    slopes = (bells * np.clip(distances, -20, 20)) @ (rates**2)[:, :, None]
    return -(slopes / (bells @ rates[:, :, None]))[:, :, 0] / bandwidth


def _bell(u: Floats) -> Floats:
    """exp(-u² / 2), in place. It has a floor, so that single precision never gives zero."""
    u *= u
    np.minimum(u, 120, out=u)
    u *= -0.5
    return np.exp(u, out=u)


def transformed_gap(treated: Floats, control: Floats) -> Floats:
    """Each draw's statistic. The arms are (draws, n₁) and (draws, n₀), recentred and sorted.

    The gap F₁ - F₀ is taken at the controls' percentiles. Estimating the effect adds to its
    increments a multiple of the density's score, which `_innovations` removes. The statistic is
    √(n₁ n₀ / n) times the largest absolute partial sum of what is left, up to the 0.95 quantile.
    """
    n1 = treated.shape[1]
    n0 = control.shape[1]

    def control_quantiles(half_cells: Ints) -> Floats:
        # Floor division of the negative rounds the rank up.
        return control[:, -(-half_cells * n0 // (2 * _GRID)) - 1]

    edges = control_quantiles(2 * np.arange(1, _GRID))
    gaps = np.zeros((len(control), _GRID + 1))
    for gap, y1, y0, at in zip(gaps, treated, control, edges, strict=True):
        gap[1:-1] = y1.searchsorted(at, "right") / n1 - y0.searchsorted(at, "right") / n0
    middles = control_quantiles(2 * np.arange(_GRID) + 1)
    innovations = _innovations(np.diff(gaps), density_score(control, middles))
    largest = np.abs(innovations[:, :_LAST_CELL].cumsum(axis=1)).max(axis=1)
    return np.sqrt(n1 * n0 / (n1 + n0)) * largest


def _innovations(increments: Floats, score: Floats) -> Floats:
    """Each increment's residual from regressing it and the later ones on a constant and the score.

    All three arrays are (draws, cells).
    """

    def mean_onwards(values: Floats) -> Floats:
        return (np.cumsum(values[:, ::-1], axis=1) / np.arange(1, _GRID + 1))[:, ::-1]

    mean_score = mean_onwards(score)
    mean_increment = mean_onwards(increments)
    variance = mean_onwards(score**2) - mean_score**2
    covariance = mean_onwards(score * increments) - mean_score * mean_increment
    score_varies = variance > 1e-6 * (score**2).mean(axis=1, keepdims=True)
    slope = np.divide(covariance, variance, out=np.zeros_like(variance), where=score_varies)
    return increments - mean_increment - slope * (score - mean_score)


class MartingaleStatistic(TestStatistic):
    """`transformed_gap` on the aligned outcome, with the arms recentred in every draw."""

    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        super().__init__(sample, fits, options)
        if sample.size > MAX_ROWS:
            raise UntestableError(
                f"method='martingale' is limited to {MAX_ROWS:,} rows and there are {sample.size:,}"
            )
        if options.robust:
            self.plan = align(sample.rows, fits[0]).plan
        else:
            self.plan = Plan(alignment="least squares")
        share = largest_tie(sample.y, sample.treated)
        if share > MAX_TIES_FOR_DENSITY:
            raise UntestableError(
                f"method='martingale' needs a smooth density, but {share:.0%} of the values are "
                "tied at one point; the default method handles ties"
            )

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        sample = self.sample
        if effect is None:
            effect = self.aligned_effect()
        y = sample.y - sample.treated * effect
        order = np.argsort(y)
        y = y[order] - median(y)

        def evaluate(batch: Batch) -> Floats:
            is_treated = batch.treated[:, order]
            values = np.broadcast_to(y, is_treated.shape)
            treated = values[is_treated].reshape(len(batch), -1)
            control = values[~is_treated].reshape(len(batch), -1)
            shift = self._centre(treated) - self._centre(control)
            return transformed_gap(treated - shift[:, None], control)[:, None]

        return BatchStatistic(evaluate, 4 * sample.size * (sample.size + 4 * _GRID))

    def _centre(self, arm: Floats) -> Floats:
        """Each draw's centre, for an arm of shape (draws, sorted rows)."""
        if not self.options.robust:
            return arm.mean(axis=1)
        # The mean of the middle half: like Hodges-Lehmann, but cheap to redo in every draw.
        cut = arm.shape[1] // 4
        return arm[:, cut : arm.shape[1] - cut].mean(axis=1)
