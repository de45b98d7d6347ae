"""A whole experiment, from which each outcome and arm gets its sample."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats, Ints
from pdhet.caller import guarding_warning_filters
from pdhet.data.assignments import check_draws, read_assignments, uneven_chances
from pdhet.data.attrition import (
    NO_ATTRITION,
    Attrition,
    cells_of_rows,
    count_losses,
    covariate_cost_note,
    loss_notes,
    measure_attrition,
)
from pdhet.data.codebook import Codebook
from pdhet.data.design import Design, count_cells, unequal_shares
from pdhet.data.draws import digest
from pdhet.data.guesses import is_named_like_a_unit
from pdhet.data.matrix import Matrix
from pdhet.data.other_frames import column_labels, in_pandas
from pdhet.data.reader import read_frame, select
from pdhet.data.repeats import id_columns
from pdhet.data.sample import Columns, Sample, from_no_takeup
from pdhet.data.subgroups import Subgroup, find_subgroups
from pdhet.data.terms import Terms
from pdhet.errors import HetError, UntestableError
from pdhet.formulas.model import Model
from pdhet.notes import Note, info


@dataclass(frozen=True, eq=False)
class Subset:
    """The rows of one comparison that have an outcome: all of a sample but the outcome itself."""

    rows: Bools
    covariates: Floats
    controls: Floats
    weights: Floats | None
    design: Design
    takeup: Floats | None = None
    copies: Floats | None = None
    notes: list[Note] = field(default_factory=list)
    terms: Terms = field(default_factory=Terms)
    columns_by_outcome: tuple[Columns, ...] = ()

    def sample(self, y: Floats) -> Sample:
        return Sample(
            select(y, self.rows),
            self.covariates,
            self.controls,
            self.weights,
            self.design,
            self.takeup,
            self.copies,
            terms=self.terms,
            columns_by_outcome=self.columns_by_outcome,
        )


def check_nested(cluster: Ints, within: Ints, labels: list[Any], name: Hashable, what: str) -> None:
    """Refuse values of `within` that differ inside a cluster."""
    any_one = np.zeros(len(labels), within.dtype)
    any_one[cluster] = within
    mixed = cluster[within != any_one[cluster]]
    if len(mixed):
        remedy = (
            "cluster= is the unit that was randomized; leave it out if people were"
            if what == "treatment"
            else "If cluster labels restart in each stratum, make them unique first"
        )
        raise HetError(
            f"The {what} varies within cluster {labels[mixed[0]]!r} of {name!r} "
            f"({len(np.unique(mixed))} such cluster(s)). {remedy}."
        )


def check_subgroup_has_arms(complete_rows: Ints) -> None:
    for name, count in zip(("control", "treated"), complete_rows, strict=True):
        if count == 0:
            raise UntestableError(f"the subgroup has no complete row in the {name} arm")


def check_arms(counts: Ints, clustered: bool) -> None:
    """`counts` is units by stratum and arm, before strata with one arm are dropped."""
    unit = "clusters" if clustered else "rows"
    for arm, name in enumerate(("control", "treated")):
        if counts[:, arm].sum() == 0:
            raise UntestableError(f"it is missing in the whole {name} arm")
    usable = counts[counts.min(axis=1) > 0]
    if len(usable) == 0:
        raise UntestableError(
            "no stratum has both arms; if whole groups were assigned together, they are cluster="
        )
    if usable.sum(axis=0).min() < 2:
        raise UntestableError(f"the test needs two {unit} in each arm and one has a single one")


def one_armed_note(n_strata: int, n_rows: int) -> Note:
    template = "Dropped {rows:,} row(s) in {strata:,} stratum(s) with only one arm."
    return info("one_armed_strata", template, rows=n_rows, strata=n_strata)


class Experiment:
    """A frame in memory, read against a model, with its arms, its design and its terms coded.

    In a joint test with baselines, `by_outcome` has each outcome's part of the model.
    """

    def __init__(
        self,
        frame: Any,
        model: Model,
        assignments: Any = None,
        by_outcome: Sequence[Model] = (),
    ) -> None:
        ids = filter(is_named_like_a_unit, column_labels(frame))
        frame = in_pandas(frame, [*model.columns, *ids])
        self.model = model
        self.n_rows = len(frame)
        with guarding_warning_filters:
            self.data = data = read_frame(frame, model)
            if data.size == 0:
                raise HetError(
                    " ".join(["The frame has no complete rows.", *map(str, data.dropped)])
                )
            book = Codebook(
                model, data.treatment_census, data.censuses, data.findings, count_losses(data)
            )
            self.covariates, self.controls = book.matrices(model, data)
            self._matrices_by_outcome = [book.matrices(each, data) for each in by_outcome]
        #: For each outcome, the columns of each covariate whose gaps were filled.
        self.filled_places = [
            book.filled_places(each, covariates)
            for each, (covariates, _) in zip(by_outcome, self._matrices_by_outcome, strict=True)
        ] or [book.filled_places(model, self.covariates)] * len(model.outcomes)
        self.arms = book.arms
        #: Each complete row's arm, with zero for the control.
        self.arm = book.arm_codes(data)
        self.notes = data.spellings + data.dropped + book.notes
        self.stratum = None if data.strata is None else data.strata.codes
        self.cluster = None if data.cluster is None else data.cluster.codes
        if data.cluster is not None:
            for what, within in (("treatment", self.arm), ("stratum", self.stratum)):
                if within is not None:
                    check_nested(
                        data.cluster.codes, within, data.cluster.levels, model.cluster, what
                    )
        self.subgroups = [Subgroup(None, None, len(frame))]
        if data.subgroups is not None:
            self.subgroups = find_subgroups(data.subgroups, frame, list(model.by))
        #: Columns that may show people to have several rows, where no cluster= says so.
        self.ids: list[pd.Series] = []
        if model.cluster is None:
            after_treatment = [*model.outcomes, *model.treatments]
            if model.takeup is not None:
                after_treatment.append(model.takeup)
            used = [column for factor in after_treatment for column in factor.columns]
            self.ids = id_columns(frame, [*used, *model.strata, *model.by])
        self.given = None
        if assignments is not None:
            if len(self.arms.levels) > 2:
                raise HetError("assignments= is for two arms: keep one arm and the control.")
            self.given = read_assignments(assignments, data.kept, self.cluster)

    @cached_property
    def fingerprint(self) -> str:
        """A digest that two calls share if, from one seed, their draws move the same units."""
        parts = (self.data.kept, self.arm > 0, self.stratum, self.cluster, self.given)
        by = () if self.data.subgroups is None else (self.data.subgroups.codes,)
        return digest(*(b"" if part is None else part.tobytes() for part in parts + by))

    def subset(self, arm: int, observed: Bools, subgroup: Subgroup | None = None) -> Subset:
        """The comparison of `arm` with the control arm on the `observed` rows of a subgroup."""
        compared = (self.arm == 0) | (self.arm == arm)
        within = None if subgroup is None else subgroup.rows
        if within is not None:
            compared &= select(within, self.data.kept)
        rows = compared & observed
        complete = np.bincount(select(self.arm, compared) > 0, minlength=2)
        check_subgroup_has_arms(complete)
        notes = loss_notes(
            count_losses(self.data, within),
            self.arms,
            arm,
            complete,
            self._loss_pvalues(arm, within),
        )
        rows, design = self._design(arm, compared, rows, notes)
        weights = None if self.data.weights is None else select(self.data.weights, rows)
        copies = weights if self.data.has_whole_weights else None
        if weights is not None:
            weights = weights / weights.mean() if np.ptp(weights) > 0 else None
        covariates, controls, terms = self._columns(self.covariates, self.controls, rows)
        takeup = None
        if self.data.takeup is not None:
            takeup = from_no_takeup(select(self.data.takeup, rows), design.to_rows(design.treated))
        by_outcome = tuple(self._columns(*each, rows) for each in self._matrices_by_outcome)
        return Subset(
            rows, covariates, controls, weights, design, takeup, copies, notes, terms, by_outcome
        )

    def _columns(self, covariates: Matrix, controls: Matrix, rows: Bools) -> Columns:
        terms = Terms.of(covariates, controls, self.model.strata)
        if self.data.strata is not None:
            rows_by_stratum = np.bincount(select(self.data.strata.codes, rows))
            terms = terms.in_strata(self.data.strata.levels, np.flatnonzero(rows_by_stratum))
        return Columns(select(covariates.values, rows), select(controls.values, rows), terms)

    def in_frame(self, rows: Bools) -> Bools:
        """These of the complete rows, marked among all the frame's."""
        in_frame = self.data.kept.copy()
        in_frame[in_frame] = rows
        return in_frame

    def keyed_by_frame(self, design: Design, rows: Bools) -> Design:
        """The design of these complete rows, with random keys that go by place in the whole frame.

        Its draws then move the same units as those of an experiment with other complete rows.
        """
        clusters = self.data.assigned_cluster
        in_frame = self.in_frame(rows)
        row_keys = np.flatnonzero(in_frame) if clusters is None else clusters.codes[in_frame]
        key = np.empty(design.size, int)
        key[design.to_rows(np.arange(design.size))] = row_keys
        n_keys = self.n_rows if clusters is None else len(clusters.levels)
        return replace(design, key=key, n_keys=n_keys)

    def _design(
        self, arm: int, compared: Bools, rows: Bools, notes: list[Note]
    ) -> tuple[Bools, Design]:
        """The `rows` whose stratum has both arms, and their design. It adds to `notes`."""
        first, unit = self._units(rows)
        treated = self.arm[first] == arm
        stratum = None if self.stratum is None else self.stratum[first]
        counts = count_cells(treated, stratum)
        check_arms(counts, self.cluster is not None)
        usable = counts.min(axis=1) > 0
        if self.stratum is not None:
            dropped = rows & ~np.isin(self.stratum, np.flatnonzero(usable))
            if dropped.any():
                notes.append(one_armed_note(len(np.unique(self.stratum[dropped])), dropped.sum()))
                rows = rows & ~dropped
                first, unit = self._units(rows)
                treated = self.arm[first] == arm
            stratum = (np.cumsum(usable) - 1)[self.stratum[first]] if usable.sum() > 1 else None
        shares = unequal_shares(counts[usable])
        share = None if shares is None else shares[stratum]
        given = None
        if self.given is not None:
            given = np.ascontiguousarray(self.given[:, first])
            notes += check_draws(given, treated)
            if stratum is None:
                share = uneven_chances(given, treated)
                if share is not None:
                    template = "Units are weighted by the inverse of their chances in assignments=."
                    notes.append(info("uneven_chances", template))
        key, n_keys = self._keys(compared, rows, first)
        return rows, Design(treated, stratum, unit, share, key, n_keys, arm - 1, given)

    def attrition(self, arm: int, place: int | None, subgroup: Subgroup) -> Attrition:
        """How often each arm lacks an outcome or, under None, any of them."""
        outcomes = self.data.lacking_outcomes
        lacking = np.any(outcomes, axis=0) if place is None else outcomes[place]
        if not lacking.any():
            return NO_ATTRITION
        return self._measure_losses([lacking], arm, subgroup.rows)[0]

    def _loss_pvalues(self, arm: int, within: Bools | None) -> dict[str, float]:
        """The attrition p-value of each other column with gaps."""
        lacking = self.data.lacking
        if not lacking or self.given is not None:
            return {}
        measured = self._measure_losses(list(lacking.values()), arm, within)
        return {column: each.pvalue for column, each in zip(lacking, measured, strict=True)}

    def _measure_losses(
        self, masks: list[Bools], arm: int, within: Bools | None
    ) -> list[Attrition]:
        """The attrition that each mask of the frame's rows shows, where the design is known."""
        data = self.data
        codes = [self.arms.code_of(level) for level in data.assigned.levels]
        # A row without an arm has the code -1, and so takes the last entry.
        row_arm = np.array([-1 if code is None else code for code in [*codes, None]], np.int8)
        row_arm = row_arm[data.assigned.codes]
        compared = (row_arm == 0) | (row_arm == arm)
        if within is not None:
            compared &= within
        design = data.assigned_strata, data.assigned_cluster
        for labels in filter(None, design):
            compared &= labels.codes >= 0
        given = None
        if self.given is not None:
            # The user's own assignments are kept for the complete rows alone.
            compared &= data.kept
            given = self.given[:, compared[data.kept]]
        if not compared.any():
            return [Attrition()] * len(masks)
        stratum, cluster = (
            None if labels is None else select(labels.codes, compared) for labels in design
        )
        cells, cell = cells_of_rows(select(row_arm, compared) > 0, stratum, cluster, given)
        rows = np.bincount(cell, minlength=len(cells.treated))
        missing = (np.bincount(cell[select(mask, compared)], minlength=len(rows)) for mask in masks)
        return [measure_attrition(cells, rows, counts) for counts in missing]

    def outcome(self, place: int | None) -> Floats:
        """One outcome on the complete rows; under None, all of them side by side."""
        return np.column_stack(self.data.outcomes) if place is None else self.data.outcomes[place]

    def observed(self, place: int | None) -> Bools:
        missing = np.isnan(self.outcome(place))
        return ~missing if missing.ndim == 1 else np.asarray(~missing.any(axis=1))

    def arm_rows(self, subgroup: Subgroup) -> Ints:
        """The subgroup's complete rows in each arm."""
        arm = self.arm if subgroup.rows is None else self.arm[subgroup.rows[self.data.kept]]
        return np.bincount(arm, minlength=len(self.arms.levels))

    def covariate_cost(self, arm: int, place: int | None, subgroup: Subgroup) -> list[Note]:
        """A note on the rows with this outcome that lack only a covariate or a control."""
        if not self.data.lacking_terms.any():
            return []
        rows = self.observed(place) & ((self.arm == 0) | (self.arm == arm))
        if subgroup.rows is not None:
            rows &= subgroup.rows[self.data.kept]
        losses = count_losses(self.data, subgroup.rows)
        return covariate_cost_note(losses, self.arms, arm, place, int(rows.sum()))

    def _units(self, rows: Bools) -> tuple[Any, Ints | None]:
        """An index of one row for each unit, and each row's unit if units are not rows."""
        if self.cluster is None:
            return rows, None
        _, first, unit = np.unique(self.cluster[rows], return_index=True, return_inverse=True)
        if len(first) == len(unit) and (np.diff(unit) > 0).all():
            return rows, None
        return np.flatnonzero(rows)[first], unit

    def _keys(self, compared: Bools, rows: Bools, first: Any) -> tuple[Ints | None, int | None]:
        """The design's `key` and `n_keys`: each unit's place among those that are `compared`."""
        if self.cluster is not None:
            clusters = np.unique(self.cluster[compared])
            return clusters.searchsorted(self.cluster[first]), len(clusters)
        if np.array_equal(rows, compared):
            return None, None
        return np.flatnonzero(rows[compared]), int(compared.sum())
