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
        if self.is_clustered:
            return self.balance_sums(rows), None, None
        summaries = _term_summaries(rows)
        by_terms = [self.keyed(summaries, rows)] if _term_tables(rows) else None
        by_everything = self.keyed(_with_outcomes(summaries, rows.y), rows)
        return self.balance_sums(rows), by_terms, [by_everything]

    def notes(self, sums: tuple[Any, ...]) -> list[Note]:
        """On the balance, and on repeated rows."""
        balance, by_terms, by_everything = sums
        repeats = repeated_row_notes(_joined(by_terms), _joined(by_everything))
        return self.balance_notes(balance) + repeats

    def balance_notes(self, balance: Keyed | None) -> list[Note]:
        if balance is None:
            return []
        return imbalance_notes(gap_scores(self._arm_sums(balance)), self.terms)

    def balance_sums(self, rows: Rows) -> Keyed | None:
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

    def keyed(self, summaries: Floats, rows: Rows) -> KeyedRows:
        """Some of the rows, with one key for those that have equal `summaries`."""
        return sampled_rows(summaries, rows.treated, rows.stratum, self.design.shares, self.n_rows)


def _term_tables(rows: Rows) -> list[Floats]:
    """The covariates, the controls and the moderators, as far as there are any."""
    tables = [rows.covariates, rows.controls]
    if rows.moderators is not None:
        tables.append(np.nan_to_num(rows.moderators))
    return [table for table in tables if table.shape[1]]


def _term_summaries(rows: Rows) -> Floats:
    return row_summaries(_term_tables(rows), len(rows.y))


def _with_outcomes(term_summaries: Floats, y: Floats) -> Floats:
    return row_summaries([term_summaries[:, None], y.reshape(len(y), -1)], len(y))


def check_partitions(checks: DesignChecks) -> Algorithm[list[Note]]:
    arms = yield Pass(lambda rows, arm: checks.sums(rows))
    return checks.notes(total(arms))


class SubsetChecks:
    """The checks of rows in memory. All but that for copies hold for every outcome on those rows.

    Here the frame's other columns are at hand too, and one of them may name the people.
    """

    def __init__(self, subset: Subset, experiment: Experiment) -> None:
        # Only `notes` reads an outcome, so any will do here.
        sample = subset.sample(experiment.outcome(0))
        design = sample.design
        self._rows = rows = sample.rows
        terms = term_places(experiment.model, experiment.covariates, experiment.controls)
        centre = np.r_[_means(rows.covariates, rows.weight), _means(rows.controls, rows.weight)]
        self._checks = checks = DesignChecks(centre, sample.size, sample.design_counts, terms)
        #: Each row's terms in one number, if it is left to ask whether whole rows are copies.
        self._summaries: Floats | None = None
        if design.given is not None:
            # The user's own assignments may well move rows together.
            values = design.to_units(checks.columns(rows).T).T
            scores = gap_scores_in_draws(values, design.treated, design.given)
            self._notes = imbalance_notes(scores, checks.terms)
            return
        blocks = [_view(rows, span) for span in row_blocks(sample.size)]
        self._notes = checks.balance_notes(total(map(checks.balance_sums, blocks)))
        repeats = _repeated_ids(sample, subset, experiment)
        if not repeats and not checks.is_clustered:
            summaries = np.concatenate(list(map(_term_summaries, blocks)))
            if _term_tables(rows):
                repeats = repeated_row_notes(checks.keyed(summaries, rows), None)
            if not repeats:
                self._summaries = summaries
        self._notes += repeats

    def notes(self, y: Floats) -> list[Note]:
        """The notes for this outcome, or for these of a joint test."""
        if self._summaries is None:
            return self._notes
        by_everything = self._checks.keyed(_with_outcomes(self._summaries, y), self._rows)
        return self._notes + repeated_row_notes(None, by_everything)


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
