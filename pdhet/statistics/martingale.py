"""A reconstruction of the martingale-transformed test of Chung and Olivares (2021)."""

import numpy as np

from pdhet.arrays import Floats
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

MAX_ROWS = 5000
_GRID = 100
_LAST = 95


def density_score(sample: Floats, at: Floats) -> Floats:
    """f'/f at `at` for Silverman's adaptive Gaussian estimate; a sorted sample a row."""
    m = sample.shape[1]
    low, middle, high = np.quantile(sample, [0.25, 0.5, 0.75], axis=1, keepdims=True)
    sd, iqr = sample.std(axis=1, ddof=1, keepdims=True), (high - low) / 1.34
    pilot = 0.9 * np.where(iqr > 0, np.minimum(sd, iqr), np.where(sd > 0, sd, 1)) * m**-0.2
    x, at = (np.clip((v - middle) / pilot, -1e15, 1e15).astype(np.float32) for v in (sample, at))
    density = _bell(x[:, :, None] - x[:, None]) @ np.ones(m, np.float32)
    rates = np.sqrt(density / np.exp(np.log(density).mean(axis=1, keepdims=True)))
    distances = (at[:, :, None] - x[:, None]) * rates[:, None]
    bells = _bell(distances.copy())
    slopes = (bells * np.clip(distances, -20, 20)) @ (rates**2)[:, :, None]
    return -(slopes / (bells @ rates[:, :, None]))[:, :, 0] / pilot


def _bell(u: Floats) -> Floats:
    u *= u
    np.minimum(u, 120, out=u)
    u *= -0.5
    return np.exp(u, out=u)


def transformed_gap(treated: Floats, control: Floats) -> Floats:
    """The statistic for recentred, sorted arms, one draw a row."""
    n1, n0 = treated.shape[1], control.shape[1]

    def quantiles(halves: Floats) -> Floats:
        return control[:, -(-halves * n0 // (2 * _GRID)) - 1]

    edges = quantiles(2 * np.arange(1, _GRID))
    process = np.zeros((len(control), _GRID + 1))
    for row, a, c, q in zip(process, treated, control, edges, strict=True):
        row[1:-1] = a.searchsorted(q, "right") / n1 - c.searchsorted(q, "right") / n0
    steps = np.diff(process)
    score = density_score(control, quantiles(2 * np.arange(_GRID) + 1))

    def mean_onwards(values: Floats) -> Floats:
        return (np.cumsum(values[:, ::-1], axis=1) / np.arange(1, _GRID + 1))[:, ::-1]

    mean_score, mean_step, square = (mean_onwards(v) for v in (score, steps, score**2))
    variance = square - mean_score**2
    covariance = mean_onwards(score * steps) - mean_score * mean_step
    usable = variance > 1e-6 * (score**2).mean(axis=1, keepdims=True)
    slope = np.divide(covariance, variance, out=np.zeros_like(variance), where=usable)
    innovations = steps - mean_step - slope * (score - mean_score)
    return np.sqrt(n1 * n0 / (n1 + n0)) * np.abs(innovations[:, :_LAST].cumsum(axis=1)).max(axis=1)


class MartingaleStatistic(TestStatistic):
    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        super().__init__(sample, fits, options)
        if sample.size > MAX_ROWS:
            raise UntestableError(
                f"method='martingale' is limited to {MAX_ROWS:,} rows and there are {sample.size:,}"
            )
        self.plan = (
            align(sample.rows, fits[0]).plan if options.robust else Plan(alignment="least squares")
        )
        share = largest_tie(sample.y, sample.treated)
        if share > MAX_TIES_FOR_DENSITY:
            raise UntestableError(
                f"method='martingale' needs a smooth density, but {share:.0%} of the values are "
                "tied at one point; the default method handles ties"
            )

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        sample = self.sample
        y = sample.y - sample.treated * (self.aligned_effect() if effect is None else effect)
        order = np.argsort(y)
        y = y[order] - median(y)

        def evaluate(batch: Batch) -> Floats:
            inside = batch.treated[:, order]
            values = np.broadcast_to(y, inside.shape)
            treated, control = (values[arm].reshape(len(batch), -1) for arm in (inside, ~inside))
            shift = self._centre(treated) - self._centre(control)
            return transformed_gap(treated - shift[:, None], control)[:, None]

        return BatchStatistic(evaluate, 4 * sample.size * (sample.size + 4 * _GRID))

    def _centre(self, arm: Floats) -> Floats:
        if not self.options.robust:
            return arm.mean(axis=1)
        # The mean of the middle half: like Hodges-Lehmann, but cheap to redo in every draw.
        cut = arm.shape[1] // 4
        return arm[:, cut : arm.shape[1] - cut].mean(axis=1)
