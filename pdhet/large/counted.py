"""Permutation at any size, where a draw matters only through how many treated fall on each value.

Rows are reduced to cells of one stratum and one value, or one fine bin. Bins do not depend on the
assignment, so the test on them is a permutation test in its own right.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.order_statistics import Tally, median_difference, thinned_tally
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
from pdhet.notes import Note
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.thresholds import EXACT_BINS, FINE_BINS, MAX_EXACT_VALUES

#: NumPy's limit on a hypergeometric draw.
MAX_STRATUM_ROWS = 10**9 - 1


class Cells(NamedTuple):
    """Each cell holds the rows of one stratum and value. They are sorted in that order."""

    stratum: Ints
    #: The cell's place among `values`.
    place: Ints
    #: (cells, arms): the number of rows.
    rows: Ints
    #: The distinct outcomes, less the effect and a centre.
    values: Floats


class _Alignment(NamedTuple):
    """The constant effect that is taken from the treated, and what to record of its estimate."""

    effect: float
    plan: Plan
    notes: list[Note]


def counted(
    fit: Fit,
    design_counts: DesignCounts,
    options: Options,
    workers: Workers,
    most_cells: float = np.inf,
) -> Algorithm[Inference | None]:
    """The permutation test by counted draws.

    The result is None if slopes or controls are left to fit, since a draw would then depend on
    which rows it treats. It is also None if more than `most_cells` cells would have to be drawn.
    """
    outcomes, weighted_outcomes = yield from together(tally_outcomes(), _weighted_tallies())
    alignment = yield from _align(fit, outcomes, weighted_outcomes)
    if alignment is None:
        return None

    data_bandwidth = tally_bandwidth(outcomes)
    bandwidth = options.bandwidth or options.bandwidth_factor * data_bandwidth
    has_few_values = sum(len(arm.values) for arm in outcomes) <= MAX_EXACT_VALUES
    bin_width = min(bandwidth, data_bandwidth) / (EXACT_BINS if has_few_values else FINE_BINS)
    cells = yield from count_by_value(_middle_value(outcomes[0]), alignment.effect, bin_width)

    options = replace(options, bandwidth=bandwidth)
    inferred = _permute(cells, design_counts, options, workers, most_cells)
    if inferred is None:
        return None
    kernel_sums = None if has_few_values else "on fine bins of the outcome"
    inferred.notes += alignment.notes
    inferred.plan |= alignment.plan | Plan(kernel_sums=kernel_sums)
    inferred.residual_quantiles = partial(_quantiles, cells, design_counts, alignment.effect)
    return inferred


def _align(
    fit: Fit, outcomes: list[Tally], weighted_outcomes: list[Tally] | None
) -> Algorithm[_Alignment | None]:
    """Estimate the effect under the null; None if it cannot be done without fitting columns.

    Without columns it is the Hodges-Lehmann shift, rounded to the outcome's grid if it has one.
    With them, it takes an atom that the arms share, which fixes the effect and leaves them out.
    """
    if fit.has_slopes:
        atom = yield from shared_atom(fit, outcomes)
        if atom is None or atom.free.size:
            return None
        return _Alignment(atom.effect, atom.plan | Plan(alignment="atom"), [atom.note])
    control, treated = weighted_outcomes or outcomes
    effect = median_difference(treated, control)
    plan = Plan(alignment="Hodges-Lehmann")
    lattice = lattice_of([arm.values for arm in outcomes])
    if lattice is not None:
        effect = float(lattice.round(np.array(effect), fit.effect[0]))
        plan |= Plan(lattice_step=float(lattice.step))
    return _Alignment(effect, plan, [])


def _middle_value(outcomes: Tally) -> float:
    """A median that is one of the values, so that a tie there falls in the middle of a bin."""
    values, counts = outcomes
    return values[np.cumsum(counts).searchsorted(counts.sum() / 2)]


def _weighted_tallies() -> Algorithm[list[Tally] | None]:
    """Each arm's outcomes, weighted by inverse chances; None if all strata treat one share."""

    def block(rows: Rows, arm: int) -> list[tuple[Floats, Floats]] | None:
        return None if rows.weight is None else [(rows.y, rows.weight)]

    arms = yield Pass(block, lambda parts: [thinned_tally(parts)])
    return None if arms[0] is None else [thinned_tally(parts) for parts in arms]


def _quantiles(cells: Cells, design_counts: DesignCounts, effect: float) -> ResidualQuantiles:
    """The arms' aligned outcomes for plots, centred and weighted by inverse chances."""
    by_arm = design_counts.counts
    weights = cells.rows * (by_arm.sum(axis=1, keepdims=True) / by_arm)[cells.stratum]
    values = cells.values[cells.place]
    values = values - np.average(values, weights=weights.sum(axis=1))
    arms = [Tally(values[in_arm > 0], in_arm[in_arm > 0]) for in_arm in weights.T]
    return ResidualQuantiles(tally_sketches(arms), float(effect))


def count_by_value(centre: float, effect: float, bin_width: float) -> Algorithm[Cells]:
    """Count each arm's rows by stratum and by bin of y - centre - effect × D, in one pass.

    A bin's value is the mean of its rows, which is exact if they are all equal.
    """

    def block(rows: Rows, arm: int) -> Keyed:
        aligned = rows.y - (centre + arm * effect)
        keys = np.rint(aligned / bin_width)
        if rows.stratum is not None:
            # Complex numbers sort as pairs: by stratum, and then by bin.
            keys = rows.stratum + 1j * keys
        is_control = np.full(len(keys), 1 - arm)
        is_treated = np.full(len(keys), arm)
        return Keyed.of(keys, np.column_stack([is_control, is_treated, aligned]))

    control, treated = yield Pass(block)
    by_cell = control + treated
    rows = by_cell.sums[:, :2].astype(np.int64)
    outcome_sums = by_cell.sums[:, 2]
    if np.iscomplexobj(by_cell.keys):
        stratum = by_cell.keys.real
        bins = by_cell.keys.imag
    else:
        stratum = np.zeros(len(rows))
        bins = by_cell.keys
    _, place = np.unique(bins, return_inverse=True)
    values = np.bincount(place, outcome_sums) / np.bincount(place, rows.sum(axis=1))
    return Cells(stratum.astype(np.int64), place, rows, values)


class _Groups(NamedTuple):
    """Cells that the statistic cannot tell apart: their value and chance of treatment agree."""

    #: Each cell's group.
    of_cell: Ints
    values: Floats
    #: Each group's chance of treatment; None if all strata treat one share.
    shares: Floats | None


def _group_cells(cells: Cells, design_counts: DesignCounts) -> _Groups:
    stratum_shares = unequal_shares(design_counts.counts)
    if stratum_shares is None:
        places, group = np.unique(cells.place, return_inverse=True)
        return _Groups(group, cells.values[places], None)
    shares, share_of_stratum = np.unique(stratum_shares, return_inverse=True)
    cell_keys = cells.place * len(shares) + share_of_stratum[cells.stratum]
    keys, group = np.unique(cell_keys, return_inverse=True)
    places, share_of_group = np.divmod(keys, len(shares))
    return _Groups(group, cells.values[places], shares[share_of_group])


def _permute(
    cells: Cells, design_counts: DesignCounts, options: Options, workers: Workers, most_cells: float
) -> Inference | None:
    """Run the method's own test on a frequency-weighted sample of the cells' groups."""
    if design_counts.counts.sum(axis=1).max() > MAX_STRATUM_ROWS:
        raise UntestableError(f"permutation is limited to {MAX_STRATUM_ROWS:,} rows a stratum")
    groups = _group_cells(cells, design_counts)
    cell_sizes = cells.rows.sum(axis=1)
    source = CountedDraws(cell_sizes, cells.stratum, design_counts.counts[:, 1], groups.of_cell)
    if source.n_cells > most_cells:
        return None
    sample = frequency_sample(groups.values, None, groups.shares)
    group_sizes = np.bincount(groups.of_cell, cell_sizes)

    def as_batch(treated: Floats) -> Batch:
        return frequency_batch(group_sizes - treated, treated)

    def batch(start: int, stop: int) -> Batch:
        return as_batch(source.draw(np.random.default_rng([options.seed, start]), stop - start))

    make_test = METHODS[options.method].test
    assert make_test is not None
    test = make_test(sample, [run(fit_regression(0), sample.rows)], options)
    statistic = test.statistic(np.zeros(sample.size))
    statistic = statistic._replace(cost=statistic.cost + source.n_cells)
    observed = as_batch(np.bincount(groups.of_cell, cells.rows[:, 1])[None])
    draws = Draws(options.n_resamples, observed, batch, source=COUNTED)
    (values,) = replay([statistic], draws, workers)
    inferred = infer(test, values, draws)
    inferred.bandwidth = options.bandwidth
    # The test saw a frequency-weighted sample that was aligned already, so its alignment is moot.
    inferred.plan = replace(test.plan, lattice_step=None, weights_in_alignment=None) | inferred.plan
    inferred.notes += too_few_draws(inferred)
    return inferred
