"""One coding of labels and terms, fixed once and applied to every partition."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats, Ints
from pdhet.data.attrition import NO_ATTRITION, Attrition, covariate_cost_note, loss_notes
from pdhet.data.codebook import Codebook
from pdhet.data.design import count_cells, unequal_shares
from pdhet.data.experiment import check_arms, check_nested, check_subgroup_has_arms, one_armed_note
from pdhet.data.reader import TREATMENT, dropped_rows_template, read_frame, select
from pdhet.data.sample import DesignCounts, Rows
from pdhet.data.subgroups import Subgroup, plain_name, subgroup_order
from pdhet.data.treatment import Arms
from pdhet.distributed.losses import measure_losses
from pdhet.distributed.survey import Survey
from pdhet.errors import HetError
from pdhet.formulas.columns import Labels, id_key, label_key
from pdhet.formulas.model import Model
from pdhet.formulas.orders import merged_order
from pdhet.notes import Note, info


@dataclass(frozen=True)
class Subsample:
    """One outcome and arm: which rows count, and what their design is."""

    outcome: int
    arm: int
    #: Its place among the coding's subgroups.
    subgroup: int
    design_counts: DesignCounts
    #: From a stratum's code to its row in the design's counts, or -1 if it lacks an arm.
    strata: Ints
    shares: Floats | None
    arm_rows: tuple[int, int]
    notes: list[Note]


class Coding:
    """Numbers the survey's arms, strata, clusters and subgroups, alike for every partition.

    A cell is one combination of those four, and the `cell_` arrays have an entry for each.
    """

    def __init__(self, survey: Survey, model: Model, meta: pd.DataFrame) -> None:
        if survey.n_complete == 0:
            raise HetError("The frame has no complete rows.")
        self.model = model
        self.mean_weight = survey.total_weight / survey.n_complete
        self.book = book = Codebook(
            model, survey.censuses[""], survey.censuses, survey.findings, survey.losses
        )
        self.has_whole_weights = survey.has_whole_weights
        #: By key, each subgroup's place; and in that order, the subgroups and their losses.
        self.places, self.subgroups = _subgroups(survey, model, meta)
        self.losses = [survey.subgroup_losses.get(key, survey.losses) for key in self.places]
        _check_control_is_settled(survey, model, book.arms)
        self.arms = book.arms
        self.notes = survey.spellings + book.notes
        if dropped := survey.n_rows - survey.n_complete:
            template = dropped_rows_template(model) + "."
            self.notes.append(info("dropped_rows", template, rows=dropped))
        arms, strata, clusters, subgroups = zip(*survey.cells, strict=True)
        self.strata = {key: code for code, key in enumerate(dict.fromkeys(strata))}
        self.clusters = {key: code for code, key in enumerate(dict.fromkeys(clusters))}
        codes = {level: self.arms.code_of(level) for level in set(arms)}
        self.cell_arm = np.array([codes[level] for level in arms])
        self.cell_stratum = np.array([self.strata[key] for key in strata])
        self.cell_cluster = np.array([self.clusters[key] for key in clusters])
        self.cell_subgroup = np.array([self.places[label_key(key)] for key in subgroups])
        self._has_gaps = bool(survey.lacking)
        self._attrition = measure_losses(survey, self.arms, self.places, model.cluster is not None)
        if model.cluster is not None:
            for what, within in (("treatment", self.cell_arm), ("stratum", self.cell_stratum)):
                check_nested(self.cell_cluster, within, list(self.clusters), model.cluster, what)

    def attrition(self, outcome: int, arm: int, subgroup: int) -> Attrition:
        """How often each arm lacks an outcome."""
        if not self._has_gaps:
            return NO_ATTRITION
        if (subgroup, arm) not in self._attrition:
            return Attrition()
        return self._attrition[subgroup, arm].get(outcome, NO_ATTRITION)

    def subsample(self, outcome: int, arm: int, subgroup: int, counts: Ints) -> Subsample:
        """The design of one comparison, and the notes on the rows that it loses.

        `counts` is the survey's table: cells by outcomes, with all complete rows last.
        """
        compared = np.isin(self.cell_arm, (0, arm)) & (self.cell_subgroup == subgroup)
        rows = counts[:, outcome] * compared
        eligible = counts[:, -1] * compared
        cell = 2 * self.cell_stratum + (self.cell_arm == arm)

        def tabulate(values: Ints) -> Ints:
            return np.bincount(cell, values, 2 * len(self.strata)).astype(int).reshape(-1, 2)

        row_counts = units = tabulate(rows)
        clustered = self.model.cluster is not None
        if clustered:
            _, first_of_cluster = np.unique(self.cell_cluster[rows > 0], return_index=True)
            first = np.flatnonzero(rows)[first_of_cluster]
            units = count_cells(
                self.cell_arm[first] == arm, self.cell_stratum[first], len(self.strata)
            )
        complete = tabulate(eligible).sum(axis=0)
        losses = self.losses[subgroup]
        check_subgroup_has_arms(complete)
        check_arms(units, clustered)
        usable = units.min(axis=1) > 0
        measured = self._attrition.get((subgroup, arm), {})
        pvalues = {name: each.pvalue for name, each in measured.items() if isinstance(name, str)}
        notes = loss_notes(losses, self.arms, arm, complete, pvalues)
        notes += covariate_cost_note(losses, self.arms, arm, outcome, row_counts.sum())
        if lost := row_counts[~usable].sum():
            notes.append(one_armed_note(int(row_counts[~usable].any(axis=1).sum()), lost))
        strata = np.where(usable, np.cumsum(usable) - 1, -1)
        cluster_stratum = None
        if clustered:
            cluster_stratum = np.zeros(len(self.clusters), int)
            cluster_stratum[self.cell_cluster] = strata[self.cell_stratum]
        control, treated = row_counts[usable].sum(axis=0).tolist()
        design_counts = DesignCounts(units[usable], cluster_stratum)
        return Subsample(
            outcome,
            arm,
            subgroup,
            design_counts,
            strata,
            unequal_shares(units[usable]),
            (control, treated),
            notes,
        )

    def rows(
        self, frame: pd.DataFrame, subsamples: list[Subsample], moderators: Floats | None = None
    ) -> Iterator[Rows]:
        """Each comparison's rows in one partition. `moderators` has all of its rows."""
        data = read_frame(frame, self.model, whole=False)
        covariates = controls = np.empty((0, 0))
        if data.size:
            covariates, controls = (
                matrix.values for matrix in self.book.matrices(self.model, data)
            )
        arm = self.book.arm_codes(data)
        stratum = _coded(data.strata, self.strata)
        cluster = _coded(data.cluster, self.clusters)
        copies = data.weights if self.has_whole_weights else None
        subgroup = None
        if data.subgroups is not None:
            subgroup = _coded(select(data.subgroups, data.kept), self.places, label_key)
        moderators = None if moderators is None else select(moderators, data.kept)
        for subsample in subsamples:
            y = data.outcomes[subsample.outcome]
            kept: Bools = ((arm == 0) | (arm == subsample.arm)) & ~np.isnan(y)
            if subgroup is not None:
                kept &= subgroup == subsample.subgroup
            place = None
            if stratum is not None:
                place = subsample.strata[stratum]
                kept &= place >= 0
            weight = None if data.weights is None else data.weights / self.mean_weight
            if subsample.shares is not None:
                share = subsample.shares[place]
                weight = (1 if weight is None else weight) / np.where(arm > 0, share, 1 - share)
            has_strata = len(subsample.design_counts.counts) > 1
            yield Rows(
                y=select(y, kept),
                treated=select(arm > 0, kept),
                covariates=select(covariates, kept),
                controls=select(controls, kept),
                weight=_selected(weight, kept),
                stratum=_selected(place, kept) if has_strata else None,
                cluster=_selected(cluster, kept),
                copies=_selected(copies, kept),
                moderators=_selected(moderators, kept),
            )


def _selected(values: Any, kept: Bools) -> Any:
    return None if values is None else select(values, kept)


def _subgroups(
    survey: Survey, model: Model, meta: pd.DataFrame
) -> tuple[dict[Any, int], list[Subgroup]]:
    """Each subgroup's place by its key, and the subgroups, named by their commonest spelling."""
    if not model.by:
        return {None: 0}, [Subgroup(None, None, survey.n_rows)]
    by_key: dict[Any, tuple[Any, int]] = {}
    for spelling, rows in survey.subgroups.most_common():
        level, before = by_key.get(label_key(spelling), (spelling, 0))
        by_key[label_key(spelling)] = level, before + rows
    levels, sizes = zip(*by_key.values(), strict=True)
    order = subgroup_order(list(levels), meta, model.by)
    places = {label_key(levels[code]): place for place, code in enumerate(order)}
    return places, [Subgroup(plain_name(levels[code]), None, sizes[code]) for code in order]


def _check_control_is_settled(survey: Survey, model: Model, arms: Arms) -> None:
    """A control arm that is only the first category needs the categories' order to be known."""
    for place, factor in enumerate(model.treatments):
        orders = survey.censuses[f"{TREATMENT} {place}" if len(model.treatments) > 1 else ""].orders
        if not orders or factor.label not in arms.by_order:
            continue
        order = merged_order(orders)
        # Computing the frame would put the first partition's categories first.
        if not order.settled and order.categories[0] != orders[0][0]:
            raise HetError(
                f"The partitions list different categories of {factor.label!r}, so none comes "
                "first. Say which is the control arm with control=."
            )


def _coded(labels: Labels | None, codes: dict[Any, int], key: Callable[[Any], Any] = id_key) -> Any:
    if labels is None:
        return None
    return np.array([codes[key(level)] for level in labels.levels], int)[labels.codes]
