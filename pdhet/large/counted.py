"""Permutation at any size, where a draw matters only through how many treated fall on each value.

Rows are reduced to cells of one stratum and one value, or one fine bin. Bins do not depend on the
assignment, so the test on them is a permutation test in its own right.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.order_statistics import Tally, median_difference, merged_tally
from pdhet.compute.passes import Algorithm, Keyed, Pass, run, together
from pdhet.compute.workers import Workers
from pdhet.data.design import unequal_shares
from pdhet.data.draws import Batch, Draws
from pdhet.data.sample import DesignCounts, Rows
from pdhet.errors import UntestableError
from pdhet.estimation.alignment import lattice_of
from pdhet.estimation.atoms import shared_atom, tally_outcomes
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.residual_quantiles import ResidualQuantiles, tally_sketches
from pdhet.inference.methods import METHODS
from pdhet.inference.permutation import infer, replay
from pdhet.inference.pvalues import COUNTED, Inference, too_few_draws
from pdhet.kernels.bandwidth import tally_bandwidth
from pdhet.large.counted_draws import CountedDraws
from pdhet.large.frequency_samples import frequency_batch, frequency_sample
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.thresholds import EXACT_BINS, FINE_BINS, MAX_EXACT_VALUES

#: NumPy's limit on a hypergeometric draw.
MAX_STRATUM_ROWS = 10**9 - 1


class Cells(NamedTuple):
    """Sorted by stratum, then by value."""

    stratum: Ints
    #: The cell's place among `values`, which are aligned outcomes.
    place: Ints
    #: Cells by arms.
    rows: Ints
    values: Floats


def counted(
    fit: Fit,
    design_counts: DesignCounts,
    options: Options,
    workers: Workers,
    most_cells: float = np.inf,
) -> Algorithm[Inference | None]:
    """None if slopes or controls are left to fit, or if more than `most_cells` would be drawn."""
    outcomes, weighted = yield from together(tally_outcomes(), _weighted_tallies())
    notes, plan = [], Plan(alignment="Hodges-Lehmann")
    if not fit.has_slopes:
        effect = median_difference(*(weighted or outcomes)[::-1])
        if (lattice := lattice_of([arm.values for arm in outcomes])) is not None:
            effect = float(lattice.round(np.array(effect), fit.effect[0]))
            plan |= Plan(lattice_step=float(lattice.step))
    else:
        atom = yield from shared_atom(fit, outcomes)
        if atom is None or atom.free.size:
            return None
        effect, notes, plan = atom.effect, [atom.note], atom.plan | Plan(alignment="atom")
    from_data = tally_bandwidth(outcomes)
    bandwidth = options.bandwidth or options.bandwidth_factor * from_data
    few = sum(len(arm.values) for arm in outcomes) <= MAX_EXACT_VALUES
    values, counts = outcomes[0]
    centre = values[np.cumsum(counts).searchsorted(counts.sum() / 2)]
    cells = yield from count_by_value(
        centre, effect, min(bandwidth, from_data) / (EXACT_BINS if few else FINE_BINS)
    )
    inferred = _permute(
        cells, design_counts, replace(options, bandwidth=bandwidth), workers, most_cells
    )
    if inferred is not None:
        inferred.notes += notes
        inferred.plan |= plan | Plan(kernel_sums=None if few else "on fine bins of the outcome")
        inferred.residual_quantiles = partial(_quantiles, cells, design_counts, effect)
    return inferred


def _weighted_tallies() -> Algorithm[list[Tally] | None]:
    """Each arm's outcomes, weighted by inverse chances where strata treat unequal shares."""
    arms = yield Pass(
        lambda rows, arm: None if rows.weight is None else [(rows.y, rows.weight)],
        lambda parts: parts and [merged_tally(parts)],
    )
    return None if arms[0] is None else [merged_tally(parts) for parts in arms]


def _quantiles(cells: Cells, design_counts: DesignCounts, effect: float) -> ResidualQuantiles:
    by_arm = design_counts.counts
    weights = cells.rows * (by_arm.sum(axis=1, keepdims=True) / by_arm)[cells.stratum]
    values = cells.values[cells.place]
    values = values - np.average(values, weights=weights.sum(axis=1))
    arms = [Tally(values[own > 0], own[own > 0]) for own in weights.T]
    return ResidualQuantiles(tally_sketches(arms), float(effect))


def count_by_value(centre: float, effect: float, step: float) -> Algorithm[Cells]:
    """A bin's value is the mean of its rows, which is exact if they are all equal."""

    def block(rows: Rows, arm: int) -> Keyed:
        aligned = rows.y - (centre + arm * effect)
        bins: Any = np.rint(aligned / step)
        # Complex numbers sort as pairs.
        keys = bins if rows.stratum is None else rows.stratum + 1j * bins
        return Keyed.of(
            keys, np.column_stack([np.full(len(bins), 1 - arm), np.full(len(bins), arm), aligned])
        )

    control, treated = yield Pass(block)
    found = control + treated
    keys, rows = found.keys, found.sums[:, :2].astype(np.int64)
    stratum, bins = (keys.real, keys.imag) if np.iscomplexobj(keys) else (np.zeros(len(keys)), keys)
    place = np.unique(bins, return_inverse=True)[1]
    values = np.bincount(place, found.sums[:, 2]) / np.bincount(place, rows.sum(axis=1))
    return Cells(stratum.astype(np.int64), place, rows, values)


def _permute(
    cells: Cells, design_counts: DesignCounts, options: Options, workers: Workers, most_cells: float
) -> Inference | None:
    if design_counts.counts.sum(axis=1).max() > MAX_STRATUM_ROWS:
        raise UntestableError(f"permutation is limited to {MAX_STRATUM_ROWS:,} rows a stratum")
    by_stratum = unequal_shares(design_counts.counts)
    shares, kind = np.unique(
        np.zeros(len(design_counts.counts)) if by_stratum is None else by_stratum,
        return_inverse=True,
    )
    keys, group = np.unique(cells.place * len(shares) + kind[cells.stratum], return_inverse=True)
    source = CountedDraws(cells.rows.sum(axis=1), cells.stratum, design_counts.counts[:, 1], group)
    if source.n_cells > most_cells:
        return None
    place, kind = np.divmod(keys, len(shares))
    sample = frequency_sample(
        cells.values[place], None, None if by_stratum is None else shares[kind]
    )
    sizes = np.bincount(group, cells.rows.sum(axis=1))

    def as_batch(treated: Floats) -> Batch:
        return frequency_batch(sizes - treated, treated)

    def batch(start: int, stop: int) -> Batch:
        return as_batch(source.draw(np.random.default_rng([options.seed, start]), stop - start))

    make = METHODS[options.method].test
    assert make is not None
    test = make(sample, [run(fit_regression(0), sample.rows)], options)
    statistic = test.statistic(np.zeros(sample.size))
    observed = as_batch(np.bincount(group, cells.rows[:, 1])[None])
    draws = Draws(options.n_resamples, observed, batch, source=COUNTED)
    (values,) = replay([statistic._replace(cost=statistic.cost + source.n_cells)], draws, workers)
    inferred = infer(test, values, draws)
    inferred.bandwidth = options.bandwidth
    # The test saw a frequency-weighted sample that was aligned already, so its alignment is moot.
    inferred.plan = replace(test.plan, lattice_step=None, weights_in_alignment=None) | inferred.plan
    inferred.notes += too_few_draws(inferred)
    return inferred
