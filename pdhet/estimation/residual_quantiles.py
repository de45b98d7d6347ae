"""A small, fixed-size picture of each arm's residuals, kept on results for plotting."""

from typing import Any

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.sample import Rows
from pdhet.estimation.regression import Fit, row_weights

N_QUANTILES = 200
LEVELS = (np.arange(N_QUANTILES) + 0.5) / N_QUANTILES


def _quantiles(parts: list[tuple[Floats, Floats]], levels: Floats) -> tuple[Floats, Floats]:
    values, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    quantiles = values[order[cumulative.searchsorted(levels * cumulative[-1])]]
    return quantiles, np.full(len(levels), cumulative[-1] / len(levels))


def residual_quantiles(fit: Fit) -> Algorithm[Floats]:
    """Arms by `LEVELS`. Past some thousands of rows, merged from the quantiles of blocks."""

    def block(rows: Rows, arm: int) -> Any:
        return shrink([(fit.residuals(rows, arm), row_weights(rows))])

    def shrink(parts: Any) -> Any:
        if sum(len(values) for values, _ in parts) <= 1000:
            return parts
        return [_quantiles(parts, (np.arange(1000) + 0.5) / 1000)]

    return np.array([_quantiles(parts, LEVELS)[0] for parts in (yield Pass(block, shrink))])
