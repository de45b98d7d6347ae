"""Whether a contrast's rows bear out the design that was given: balanced arms, and no repeats."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import membership
from pdhet.compute.passes import Algorithm, Keyed, Pass, row_blocks, total
from pdhet.data.balance import StratumSums, gap_scores, gap_scores_in_draws, imbalance_notes
from pdhet.data.codebook import term_places
from pdhet.data.experiment import Experiment, Subset
from pdhet.data.repeats import (
    KeyedRows,
    repeated_id_note,
    repeated_row_notes,
    row_summaries,
    rows_by_id,
    sampled_rows,
    share_their_arm,
)
from pdhet.data.sample import DesignCounts, Rows, Sample
from pdhet.notes import Note


class DesignChecks:
    """`centre` has the mean of each of the covariates' columns and then the controls'.

    `terms` has each term's places among those columns.
    """

    def __init__(
        self, centre: Floats, n_rows: int, design: DesignCounts, terms: Mapping[str, list[int]]
    ) -> None:
        self.centre = centre
        self.design = design
        self.n_rows = n_rows
        self.is_clustered = design.cluster_stratum is not None
        # The sum of a term's dummies stands for the category that has none.
        self.summed = [places for places in terms.values() if len(places) > 1]
        extra = iter(range(len(self.centre), len(self.centre) + len(self.summed)))
        self.terms = {
            term: [*places, next(extra)] if len(places) > 1 else places
            for term, places in terms.items()
        }

    def columns(self, rows: Rows) -> Floats:
        """Rows by centred columns, times the sampling weights, which may be what balances them."""
        width = len(self.centre)
        n_covariates = rows.covariates.shape[1]
        table = np.empty((width + len(self.summed), len(rows.y)))
        np.subtract(rows.covariates.T, self.centre[:n_covariates, None], out=table[:n_covariates])
        np.subtract(
            rows.controls.T, self.centre[n_covariates:, None], out=table[n_covariates:width]
        )
        for place, places in enumerate(self.summed, width):
            table[place] = table[places].sum(axis=0)
        if rows.weight is not None:
            table *= self.design.sampling_weights(rows)
        return table.T

    def sums(self, rows: Rows) -> tuple[Any, ...]:
        """All that `notes` needs of these rows, in a form that adds up over blocks."""
        return self._balance_sums(rows), *self._keys(rows)

    def notes(self, sums: tuple[Any, ...]) -> tuple[list[Note], list[Note]]:
        """On the balance, and on repeated rows."""
        balance, by_terms, by_everything = sums
        repeats = repeated_row_notes(_joined(by_terms), _joined(by_everything))
        if balance is None:
            return [], repeats
        return imbalance_notes(gap_scores(self._arm_sums(balance)), self.terms), repeats

    def _balance_sums(self, rows: Rows) -> Keyed | None:
        """Totals by cluster and arm; without clusters, totals and squares by stratum and arm."""
        if not len(self.centre):
            return None
        values = self.columns(rows)
        if rows.cluster is not None:
            return Keyed.of(2 * rows.cluster + rows.treated, values)
        if rows.stratum is not None:
            return Keyed.of(2 * rows.stratum + rows.treated, np.hstack([values, values**2]))
        arms = np.array([~rows.treated, rows.treated], float)
        totals = arms @ values
        return Keyed(np.arange(2), np.hstack([totals, arms @ np.square(values, out=values)]))

    def _arm_sums(self, balance: Keyed) -> StratumSums:
        cells = balance.keys
        values = balance.sums
        counts = self.design.counts
        if self.design.cluster_stratum is not None:
            cells = 2 * self.design.cluster_stratum[cells // 2] + cells % 2
            values = np.hstack([values, values**2])
        by_cell = (membership(cells, counts.size) @ values).reshape(len(counts), 2, -1)
        totals, squares = np.split(by_cell, 2, axis=2)
        return StratumSums(counts, totals, squares)

    def _keys(self, rows: Rows) -> tuple[list[KeyedRows] | None, list[KeyedRows] | None]:
        if self.is_clustered:
            return None, None

        def sampled(summaries: Floats) -> list[KeyedRows]:
            shares = self.design.shares
            return [sampled_rows(summaries, rows.treated, rows.stratum, shares, self.n_rows)]

        n_rows = len(rows.y)
        tables = [rows.covariates, rows.controls]
        if rows.moderators is not None:
            tables.append(np.nan_to_num(rows.moderators))
        of_terms = row_summaries(tables, n_rows)
        of_everything = row_summaries([of_terms[:, None], rows.y.reshape(n_rows, -1)], n_rows)
        has_terms = any(table.size for table in tables)
        return sampled(of_terms) if has_terms else None, sampled(of_everything)


def check_partitions(checks: DesignChecks) -> Algorithm[list[Note]]:
    arms = yield Pass(lambda rows, arm: checks.sums(rows))
    balance, repeats = checks.notes(total(arms))
    return balance + repeats


def check_in_memory(sample: Sample, subset: Subset, experiment: Experiment) -> list[Note]:
    """Here the frame's other columns are at hand too, and one of them may name the people."""
    design = sample.design
    rows = sample.rows
    terms = term_places(experiment.model, experiment.covariates, experiment.controls)
    centre = np.r_[_means(rows.covariates, rows.weight), _means(rows.controls, rows.weight)]
    checks = DesignChecks(centre, sample.size, sample.design_counts, terms)
    if design.given is not None:
        # The user's own assignments may well move rows together.
        values = design.to_units(checks.columns(rows).T).T
        scores = gap_scores_in_draws(values, design.treated, design.given)
        return imbalance_notes(scores, checks.terms)
    blocks = (_view(rows, span) for span in row_blocks(sample.size))
    balance, repeats = checks.notes(total(map(checks.sums, blocks)))
    return balance + (_repeated_ids(sample, subset, experiment) or repeats)


def check_moderators(sample: Sample, terms: Iterable[Floats], said: list[Note]) -> list[Note]:
    """On repeated rows, by the terms of `moderators`, which the sample does not hold."""
    design = sample.design
    is_said = any(note.kind == "repeated_units" for note in said)
    if is_said or design.unit is not None or design.given is not None:
        return []
    summaries = row_summaries((np.nan_to_num(term)[:, None] for term in terms), sample.size)
    shares = sample.design_counts.shares
    rows = sampled_rows(summaries, sample.treated, design.stratum, shares, sample.size)
    return repeated_row_notes(rows, None)


def _repeated_ids(sample: Sample, subset: Subset, experiment: Experiment) -> list[Note]:
    if not experiment.ids:
        return []
    in_frame = experiment.in_frame(subset.rows)
    stratum: Ints | None = sample.design.stratum
    for ids in experiment.ids:
        rows = rows_by_id(ids, in_frame, sample.treated, stratum, sample.design_counts.shares)
        if rows is not None and share_their_arm(rows):
            return [repeated_id_note(ids.name)]
    return []


def _means(columns: Floats, weights: Floats | None) -> Floats:
    return columns.mean(axis=0) if weights is None else weights @ columns / weights.sum()


def _view(rows: Rows, span: slice) -> Rows:
    """Unlike a pass, this copies nothing."""
    parts = {name: part[span] for name, part in vars(rows).items() if part is not None}
    return replace(rows, **parts)


def _joined(parts: list[KeyedRows] | None) -> KeyedRows | None:
    if parts is None:
        return None
    return KeyedRows(*map(np.concatenate, zip(*parts, strict=True)))
