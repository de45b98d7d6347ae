"""Bootstrap inference. Units are clusters when there are any, and stay in their strata."""

import numpy as np

from pdhet.compute.workers import Workers
from pdhet.data.design import Design
from pdhet.data.draws import Batch, Draws, resample
from pdhet.errors import UntestableError
from pdhet.inference.permutation import replay
from pdhet.inference.pvalues import Inference, resampled_inference
from pdhet.statistics.base import BatchStatistic, TestStatistic

MIN_UNITS_PER_CELL = 5


def bootstrap(test: TestStatistic, workers: Workers) -> Inference:
    """The statistic says whether it is resampled as observed and recentred, or under the null."""
    fewest = test.sample.design.counts.min()
    if fewest < MIN_UNITS_PER_CELL:
        raise UntestableError(
            f"the bootstrap needs {MIN_UNITS_PER_CELL} units in each arm of each stratum and one "
            f"has {fewest}; use inference='permutation'"
        )
    statistic, draws = _as_observed(test) if test.recentred else _under_null(test)
    (values,) = replay([statistic], draws, workers)
    return resampled_inference("bootstrap", test.score(values, recentre=test.recentred), draws)


def _as_observed(test: TestStatistic) -> tuple[BatchStatistic, Draws]:
    """Resample units together with their treatment, within each arm of each stratum."""
    design = test.sample.design
    options = test.options
    cells = 2 * design.stratum_codes + design.treated

    def batch(start: int, stop: int) -> Batch:
        copies = resample(cells, design.counts.ravel(), options.seed, start, stop)
        if not options.robust and design.stratum is None:
            # The paper lets the arms' sizes vary; keep those of its resamples that have both arms.
            one_cell = np.zeros_like(cells)
            pooled = resample(one_cell, np.array([design.size]), options.seed, start, stop)
            n_treated = pooled @ design.treated
            has_both_arms = np.minimum(n_treated, design.size - n_treated) > 1
            copies[has_both_arms] = pooled[has_both_arms]
        return Batch(np.broadcast_to(design.treated, copies.shape), copies)

    return test.statistic(), Draws(options.n_resamples, Batch(design.treated[None]), batch)


def _under_null(test: TestStatistic) -> tuple[BatchStatistic, Draws]:
    """Resample aligned units and assign them afresh.

    A unit can land in both arms, so the sample is laid out twice: as controls, then as treated.
    A draw is then the number of copies of each of those units, as (draws, 2 units).
    """
    design = test.sample.design
    options = test.options
    rows = np.tile(np.arange(test.sample.size), 2)
    arms = np.repeat([False, True], design.size)
    doubled_design = Design(
        arms,
        unit=None if design.unit is None else np.r_[design.unit, design.unit + design.size],
        share=None if design.share is None else np.tile(design.share, 2),
    )
    cells = 2 * np.tile(design.stratum_codes, 2) + arms

    def batch(start: int, stop: int) -> Batch:
        copies = resample(cells, design.counts.ravel(), options.seed, start, stop)
        return Batch(np.broadcast_to(arms, copies.shape), copies)

    observed_copies = np.r_[~design.treated, design.treated].astype(float)
    observed = Batch(arms[None], observed_copies[None])
    statistic = test.resampled(test.sample.take(rows, doubled_design), rows)
    return statistic, Draws(options.n_resamples, observed, batch)
