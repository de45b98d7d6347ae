"""One coding of labels and terms, fixed once and applied to every partition."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats, Ints
from pdhet.data.attrition import attrition_notes, covariate_cost_note
from pdhet.data.codebook import Codebook
from pdhet.data.design import count_cells, unequal_shares
from pdhet.data.experiment import check_arms, check_nested, one_armed_note
from pdhet.data.reader import TREATMENT, read_frame, select
from pdhet.data.sample import DesignCounts, Rows
from pdhet.data.treatment import Arms
from pdhet.distributed.survey import Survey
from pdhet.errors import HetError
from pdhet.formulas.columns import Labels, id_key
from pdhet.formulas.model import Model
from pdhet.formulas.orders import merged_order
from pdhet.notes import Note, info


@dataclass(frozen=True)
class Subsample:
    """One outcome and arm: which rows count, and what their design is."""

    outcome: int
    arm: int
    design_counts: DesignCounts
    #: From a stratum's code to its row in the design's counts, or -1 if it lacks an arm.
    strata: Ints
    shares: Floats | None
    arm_rows: tuple[int, int]
    notes: list[Note]


class Coding:
    def __init__(self, survey: Survey, model: Model) -> None:
        if survey.n_complete == 0:
            raise HetError("The frame has no complete rows.")
        self.model, self.mean_weight = model, survey.total_weight / survey.n_complete
        self.book = book = Codebook(
            model, survey.censuses[""], survey.censuses, survey.findings, survey.losses
        )
        self.losses, self.has_whole_weights = survey.losses, survey.has_whole_weights
        _check_control_is_settled(survey, model, book.arms)
        self.arms, self.notes = book.arms, survey.spellings + book.notes
        if dropped := survey.n_rows - survey.n_complete:
            template = "Dropped {rows:,} row(s) with a missing value."
            self.notes.append(info("dropped_rows", template, rows=dropped))
        arms, strata, clusters = zip(*survey.cells, strict=True)
        self.strata, self.clusters = (
            {k: i for i, k in enumerate(dict.fromkeys(keys))} for keys in (strata, clusters)
        )
        codes = {level: self.arms.code_of(level) for level in set(arms)}
        self.cell_arm = np.array([codes[level] for level in arms])
        self.cell_stratum = np.array([self.strata[key] for key in strata])
        self.cell_cluster = np.array([self.clusters[key] for key in clusters])
        if model.cluster is not None:
            for what, within in (("treatment", self.cell_arm), ("stratum", self.cell_stratum)):
                check_nested(self.cell_cluster, within, list(self.clusters), model.cluster, what)

    def subsample(self, outcome: int, arm: int, counts: Ints) -> Subsample:
        """`counts` is the survey's table: cells by outcomes, with all complete rows last."""
        compared = (self.cell_arm == 0) | (self.cell_arm == arm)
        rows, eligible = counts[:, outcome] * compared, counts[:, -1] * compared
        cell = 2 * self.cell_stratum + (self.cell_arm == arm)

        def tabulate(values: Ints) -> Ints:
            return np.bincount(cell, values, 2 * len(self.strata)).astype(int).reshape(-1, 2)

        row_counts = units = tabulate(rows)
        clustered = self.model.cluster is not None
        if clustered:
            first = np.flatnonzero(rows)[
                np.unique(self.cell_cluster[rows > 0], return_index=True)[1]
            ]
            units = count_cells(
                self.cell_arm[first] == arm, self.cell_stratum[first], len(self.strata)
            )
        check_arms(units, clustered)
        usable = units.min(axis=1) > 0
        complete = tabulate(eligible).sum(axis=0)
        notes = attrition_notes(self.losses, self.arms, arm, complete, row_counts.sum(axis=0))
        notes += covariate_cost_note(self.losses, self.arms, arm, outcome, row_counts.sum())
        if lost := row_counts[~usable].sum():
            notes.append(one_armed_note(int(row_counts[~usable].any(axis=1).sum()), lost))
        strata, cluster_stratum = np.where(usable, np.cumsum(usable) - 1, -1), None
        if clustered:
            cluster_stratum = np.zeros(len(self.clusters), int)
            cluster_stratum[self.cell_cluster] = strata[self.cell_stratum]
        control, treated = row_counts[usable].sum(axis=0).tolist()
        design_counts = DesignCounts(units[usable], cluster_stratum)
        return Subsample(
            outcome,
            arm,
            design_counts,
            strata,
            unequal_shares(units[usable]),
            (control, treated),
            notes,
        )

    def rows(self, frame: pd.DataFrame, subsamples: list[Subsample]) -> Iterator[Rows]:
        """Each comparison's rows in one partition."""
        data = read_frame(frame, self.model, whole=False)
        covariates = controls = np.empty((0, 0))
        if data.size:
            covariates, controls = (matrix.values for matrix in self.book.matrices(data))
        arm = self.book.arm_codes(data)
        stratum, cluster = _coded(data.strata, self.strata), _coded(data.cluster, self.clusters)
        copies = data.weights if self.has_whole_weights else None
        for subsample in subsamples:
            y = data.outcomes[subsample.outcome]
            kept: Bools = ((arm == 0) | (arm == subsample.arm)) & ~np.isnan(y)
            place = None if stratum is None else subsample.strata[stratum]
            kept = kept if place is None else kept & (place >= 0)
            weight = None if data.weights is None else data.weights / self.mean_weight
            if subsample.shares is not None:
                share = subsample.shares[place]
                weight = (1 if weight is None else weight) / np.where(arm > 0, share, 1 - share)
            place = place if len(subsample.design_counts.counts) > 1 else None
            parts = (y, arm > 0, covariates, controls, weight, place, cluster, copies)
            yield Rows(*(None if part is None else select(part, kept) for part in parts))  # type: ignore[arg-type]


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


def _coded(labels: Labels | None, codes: dict[Any, int]) -> Ints | None:
    if labels is None:
        return None
    return np.array([codes[id_key(level)] for level in labels.levels], int)[labels.codes]
