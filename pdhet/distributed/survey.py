"""The first pass over a Dask frame: its labels, its design, and how to code its terms."""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdhet.arrays import Ints
from pdhet.data.attrition import Losses, count_losses
from pdhet.data.reader import CompleteRows, read_frame, select
from pdhet.data.subgroups import check_subgroup_count
from pdhet.data.treatment import MAX_ARMS, continuous_error
from pdhet.data.variables import Census
from pdhet.distributed.cluster import Partitions
from pdhet.distributed.probes import Probe, merge_probes, probe_partition
from pdhet.distributed.row_wise import check_codes_are_shared
from pdhet.distributed.summaries import with_summaries
from pdhet.formulas.columns import Labels, id_key, label_key
from pdhet.formulas.model import Model
from pdhet.formulas.slips import Findings
from pdhet.notes import Note

#: An outcome's place, another column's name, or None for whatever gets a row dropped.
Lacked: TypeAlias = int | str | None


@dataclass
class Survey:
    """What the first pass learns of one partition or, once merged, of the whole frame."""

    n_rows: int = 0
    n_complete: int = 0
    total_weight: float = 0.0
    #: Complete rows for each outcome, then for any, by (arm, stratum, cluster, subgroup).
    cells: dict[tuple[Any, ...], Ints] = field(default_factory=dict)
    #: By the same cells, complete or not, the rows that lack each thing.
    lacking: Counter[tuple[tuple[Any, ...], Lacked]] = field(default_factory=Counter)
    #: Of each factor of the covariates and controls by its code, and of the treatment under "".
    censuses: dict[str, Census] = field(default_factory=dict)
    findings: Findings = field(default_factory=Findings)
    spellings: list[Note] = field(default_factory=list)
    losses: Losses = field(default_factory=Losses)
    has_whole_weights: bool = True
    #: One for each factor of the model.
    probes: list[Probe | None] = field(default_factory=list)
    #: Under `by=`, the rows of each spelling of each subgroup, and each subgroup's own losses.
    subgroups: Counter[Any] = field(default_factory=Counter)
    subgroup_losses: dict[Any, Losses] = field(default_factory=dict)

    @property
    def misread(self) -> frozenset[Hashable]:
        """Columns that some partitions took for numbers, and others show to be text."""
        return frozenset(self.findings.words & self.findings.read_as_numbers)


def take_survey(partitions: Partitions, model: Model, meta: pd.DataFrame) -> tuple[Survey, Model]:
    """Survey the frame, and give the model a form that each partition can evaluate alone."""
    for factor in model.all_factors:
        check_codes_are_shared(factor, meta)
    row_wise = model.with_factors(partial(with_summaries, partitions=partitions, known={}))
    survey = partitions.reduce(partial(_survey_partition, model=row_wise), _merge)
    if words := survey.misread:
        as_text = model.with_factors(lambda factor: replace(factor, words=factor.words | words))
        return take_survey(partitions, as_text, meta)
    return survey, row_wise


def _survey_partition(frame: pd.DataFrame, model: Model) -> Survey:
    data = read_frame(frame, model, whole=False)
    probes = [probe_partition(factor, frame) for factor in model.all_factors]
    counted = Survey(len(frame), findings=data.findings, losses=count_losses(data), probes=probes)
    counted.lacking = _lacking(data)
    if data.subgroups is not None:
        check_subgroup_count(len(data.subgroups.levels))
        for code, level in enumerate(data.subgroups.levels):
            rows = data.subgroups.codes == code
            counted.subgroups[level] = int(np.count_nonzero(rows))
            counted.subgroup_losses[label_key(level)] = count_losses(data, rows)
    if data.size == 0:
        return counted
    if len(data.treatment.levels) > MAX_ARMS:
        raise continuous_error(data.treatment.levels, model.treatment.label)
    censuses = {"": data.treatment_census, **data.censuses}
    return replace(
        counted,
        n_complete=data.size,
        total_weight=data.size if data.weights is None else data.weights.sum(),
        cells=_cells(data),
        censuses=censuses,
        spellings=data.spellings,
        has_whole_weights=data.has_whole_weights,
    )


def _cells(data: CompleteRows) -> dict[tuple[Any, ...], Ints]:
    """A partition's `Survey.cells`."""
    absent = Labels(np.zeros(data.size, int), [None])
    subgroups = None if data.subgroups is None else select(data.subgroups, data.kept)
    parts = [data.treatment, data.strata or absent, data.cluster or absent, subgroups or absent]
    shape = [len(part.levels) for part in parts]
    cell = data.treatment.codes
    distinct = np.arange(shape[0])
    if data.strata or data.cluster or subgroups:
        cell, distinct = pd.factorize(np.ravel_multi_index([part.codes for part in parts], shape))
    rows = np.bincount(cell)
    missing = (np.bincount(cell[np.isnan(y)], minlength=len(rows)) for y in data.outcomes)
    counts = np.column_stack([*(rows - n_missing for n_missing in missing), rows])
    return dict(zip(_cell_keys(parts, distinct, shape), counts, strict=True))


def _lacking(data: CompleteRows) -> Counter[tuple[tuple[Any, ...], Lacked]]:
    """A partition's `Survey.lacking`, among the rows whose arm, design and subgroup are known."""
    counts: Counter[tuple[tuple[Any, ...], Lacked]] = Counter()
    outcomes = {place: rows for place, rows in enumerate(data.lacking_outcomes) if rows.any()}
    if not data.lacking and not outcomes:
        return counts
    absent = Labels(np.zeros(len(data.kept), int), [None])
    design = data.assigned, data.assigned_strata, data.assigned_cluster, data.subgroups
    parts = [labels or absent for labels in design]
    is_placed = np.logical_and.reduce([part.codes >= 0 for part in parts])
    shape = [max(len(part.levels), 1) for part in parts]
    for column, lacking in [(None, ~data.kept), *data.lacking.items(), *outcomes.items()]:
        places = np.flatnonzero(lacking & is_placed)
        cell = np.ravel_multi_index([part.codes[places] for part in parts], shape)
        distinct, rows = np.unique(cell, return_counts=True)
        for key, count in zip(_cell_keys(parts, distinct, shape), rows.tolist(), strict=True):
            counts[key, column] += count
    return counts


def _cell_keys(parts: list[Labels], cells: Ints, shape: list[int]) -> Iterator[tuple[Any, ...]]:
    labels = (
        [id_key(part.levels[code]) for code in codes]
        for part, codes in zip(parts, np.unravel_index(cells, shape), strict=True)
    )
    return zip(*labels, strict=True)


def _merge(surveys: list[Survey]) -> Survey:
    cells: Any = Counter()
    merged = Survey()
    for survey in surveys:
        merged.n_rows += survey.n_rows
        merged.n_complete += survey.n_complete
        merged.total_weight += survey.total_weight
        merged.has_whole_weights &= survey.has_whole_weights
        merged.losses.update(survey.losses)
        merged.lacking.update(survey.lacking)
        merged.subgroups.update(survey.subgroups)
        for key, losses in survey.subgroup_losses.items():
            merged.subgroup_losses.setdefault(key, Losses()).update(losses)
        merged.findings.update(survey.findings)
        merged.spellings = list(dict.fromkeys(merged.spellings + survey.spellings))
        for key, counts in survey.cells.items():
            cells[key] = cells[key] + counts
        for code, census in survey.censuses.items():
            if code in merged.censuses:
                merged.censuses[code].update(census)
            else:
                merged.censuses[code] = replace(census)
    # A misread column gives other values too, but then the survey is taken again.
    if not merged.misread:
        by_factor = zip(*(survey.probes for survey in surveys), strict=True)
        merged.probes = [merge_probes(probes) for probes in by_factor]
    return replace(merged, cells=dict(cells))
