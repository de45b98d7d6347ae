"""A frame read against a model: clean arrays for the rows that have a complete design."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats
from pdhet.data.other_frames import in_pandas
from pdhet.data.variables import Census, Values, count_labels, read_values, take_census
from pdhet.errors import HetError
from pdhet.formulas.binding import Bound
from pdhet.formulas.columns import Labels, id_key, label_key, native, read_labels, read_numbers
from pdhet.formulas.evaluation import Evaluated, evaluate
from pdhet.formulas.model import Model
from pdhet.formulas.slips import Findings
from pdhet.notes import Note, info

#: Starts the key of the census of each factor of a factorial treatment.
TREATMENT = "treatment"


@dataclass(frozen=True)
class CompleteRows:
    """The rows with a treatment, a design and covariates. Outcomes may still be missing."""

    kept: Bools
    treatment: Labels
    strata: Labels | None
    cluster: Labels | None
    weights: Floats | None
    #: The values and census of each factor of the covariates and controls, by its code. The values
    #: skip the `gaps`: rows that lack one and were kept, for the factors that have any.
    values: dict[str, Values]
    gaps: dict[str, Bools]
    censuses: dict[str, Census]
    treatment_census: Census
    outcomes: list[Floats]
    #: Notes on labels that were merged, and on the rows that were dropped.
    spellings: list[Note]
    dropped: list[Note]
    findings: Findings
    takeup: Floats | None
    #: Of all the frame's rows, complete or not.
    subgroups: Labels | None
    assigned: Labels
    assigned_strata: Labels | None
    assigned_cluster: Labels | None
    #: The frame's rows that lack each column, for those columns that some row lacks.
    lacking: dict[str, Bools]
    #: Those that lack nothing but a covariate or a control, and those that lack each outcome.
    lacking_terms: Bools
    lacking_outcomes: list[Bools]

    @property
    def size(self) -> int:
        return len(self.treatment.codes)

    @cached_property
    def has_whole_weights(self) -> bool:
        return self.weights is not None and bool((self.weights == np.rint(self.weights)).all())


def select(values: Any, kept: Bools) -> Any:
    """The kept rows. Labels are renumbered in order of first appearance."""
    if kept.all():
        return values
    if not isinstance(values, Labels):
        return values[kept]
    codes, used = pd.factorize(values.codes[kept])
    return Labels(codes, [values.levels[code] for code in used])


def crossed(parts: list[Labels]) -> Labels | None:
    """The cells of several columns' labels, as tuples."""
    if len(parts) < 2:
        return parts[0] if parts else None
    codes = np.stack([part.codes for part in parts])
    present = (codes >= 0).all(axis=0)
    combined = np.full(codes.shape[1], -1)
    distinct, places = np.unique(codes[:, present], axis=1, return_inverse=True)
    combined[present] = places.ravel()
    levels = [tuple(p.levels[c] for p, c in zip(parts, cs, strict=True)) for cs in distinct.T]
    return Labels(combined, levels)


class _Reader:
    def __init__(self, frame: pd.DataFrame, whole: bool) -> None:
        self.frame = frame
        self.whole = whole
        self.notes: list[Note] = []
        self.findings = Findings()

    def evaluated(self, factor: Bound) -> Evaluated:
        evaluated = evaluate(factor, self.frame, self.whole)
        self.findings.update(evaluated.findings)
        return evaluated

    def single(self, factor: Bound) -> tuple[Evaluated, pd.Series]:
        """A treatment or an outcome, which is blank wherever it is not usable."""
        evaluated = self.evaluated(factor)
        if evaluated.values.ndim > 1:
            raise HetError(f"{factor.text} must give one value for each row.")
        unusable = evaluated.missing | evaluated.undefined
        if not unusable.any():
            return evaluated, evaluated.values
        return evaluated, evaluated.values[~unusable].reindex(evaluated.values.index)

    def outcome(self, factor: Bound, kept: Bools) -> Floats:
        """The outcome on all the frame's rows. It must be defined on those that are `kept`."""
        evaluated, values = self.single(factor)
        _check_defined(factor, evaluated, kept)
        return read_numbers(values, factor.label)

    def ids(self, name: Hashable) -> Labels:
        labels = read_labels(native(self.frame[name]), name, self.notes, id_key)
        folded: dict[Hashable, Any] = {}
        for level in labels.levels:
            if isinstance(level, str) and folded.setdefault(label_key(level), level) != level:
                self.notes.append(
                    info(
                        "ids_differ_in_case",
                        "In {column}, ids that differ only in case, such as {examples}, count as "
                        "different.",
                        column=repr(name),
                        examples=[repr(folded[label_key(level)]), repr(level)],
                    )
                )
                break
        return labels

    def strata(self, names: list[Hashable]) -> Labels | None:
        return crossed([self.ids(name) for name in names])

    def subgroups(self, names: Sequence[Hashable]) -> Labels | None:
        return crossed([read_labels(native(self.frame[name]), name, self.notes) for name in names])

    def weights(self, name: Hashable) -> Floats:
        weights = read_numbers(native(self.frame[name]), name)
        negative = np.flatnonzero(weights < 0)
        if len(negative):
            raise HetError(
                f"The weights {name!r} are negative in {len(negative)} row(s), first at index "
                f"{self.frame.index[negative[:1]].tolist()[0]!r} ({weights[negative[0]]:g})."
            )
        return weights


def _check_defined(factor: Bound, evaluated: Evaluated, kept: Bools) -> None:
    count = int(np.count_nonzero(evaluated.undefined & kept))
    if not count:
        return
    rows = "rows" if count > 1 else "row"
    cause = f": {evaluated.cause}" if evaluated.cause else ""
    raise HetError(
        f"{factor.text} is infinite or undefined in {count} {rows} with complete data{cause}. "
        "Dropping them would select on their values, so use a term that is defined in every row."
    )


def dropped_rows_template(model: Model) -> str:
    """The note on dropped rows. It counts the whole frame's, which under `by=` it has to say."""
    template = "Dropped {rows:,} row(s)"
    if model.by:
        template += " of the whole frame"
    template += " with a missing value"
    if model.weights is not None:
        template += " or a weight of zero"
    return template


def _dropped_note(model: Model, lacking: dict[str, Bools], kept: Bools) -> list[Note]:
    if kept.all():
        return []
    counts = (f"{name}: {rows.sum():,}" for name, rows in lacking.items())
    template = dropped_rows_template(model) + " ({columns})."
    return [info("dropped_rows", template, rows=(~kept).sum(), columns=", ".join(counts))]


def read_frame(frame: Any, model: Model, whole: bool = True) -> CompleteRows:
    """Evaluate every term on all the rows, and keep those that are complete.

    `whole` is false for a partition of a Dask frame.
    """
    reader = _Reader(in_pandas(frame, model.columns), whole)
    # For each factor of the treatment: its evaluated term, its labels and its column's type.
    arms = []
    parts = []
    dtypes = []
    for factor in model.treatments:
        arm, column = reader.single(factor)
        arms.append(arm)
        parts.append(read_labels(column, factor.label, reader.notes))
        dtypes.append(column.dtype)
    assigned = crossed(parts)
    assert assigned is not None
    subgroups = reader.subgroups(model.by)
    strata = reader.strata(model.strata)
    cluster = None if model.cluster is None else reader.ids(model.cluster)
    weights = None if model.weights is None else reader.weights(model.weights)

    # For each column that a row must have to be kept, the rows that have it.
    present = {
        factor.text: (part.codes >= 0) | arm.undefined
        for factor, part, arm in zip(model.treatments, parts, arms, strict=True)
    }
    for names, labels in (
        (model.strata, strata),
        ([model.cluster], cluster),
        (model.by, subgroups),
    ):
        if labels is not None:
            present[", ".join(map(str, names))] = labels.codes >= 0
    takeup = None
    if model.takeup is not None:
        _, column = reader.single(model.takeup)
        takeup = read_numbers(column, model.takeup.label)
        present[model.takeup.text] = ~np.isnan(takeup)
    has_design = reduce(np.logical_and, present.values())
    factors = {factor.code: factor for factor in model.factors}
    evaluated = {code: reader.evaluated(factor) for code, factor in factors.items()}
    values = {}
    missing: dict[str, Bools] = {}
    # Unless gaps are filled, this is `present` itself, so that a missing covariate drops its row.
    known: dict[str, Bools] = {} if model.fills_missing else present
    for code, factor in factors.items():
        values[code], missing[code] = read_values(factor, evaluated[code], reader.notes)
        name = str(factor.columns[0]) if len(factor.columns) == 1 else factor.text
        known[name] = ~missing[code] & known.get(name, True)
    if weights is not None:
        present[f"{model.weights} (or it is zero)"] = weights > 0
        has_design = has_design & (weights > 0)
    kept = reduce(np.logical_and, present.values())

    for factor, arm in zip(model.treatments, arms, strict=True):
        _check_defined(factor, arm, kept)
    for code, factor in factors.items():
        _check_defined(factor, evaluated[code], kept)
        values[code] = select(values[code], kept & ~missing[code])
    gaps = {code: rows[kept] for code, rows in missing.items() if (rows & kept).any()}
    treatment = select(assigned, kept)
    unblocked = None if model.strata else treatment
    censuses = {
        code: take_census(factor, evaluated[code], values[code], gaps.get(code), unblocked)
        for code, factor in factors.items()
    }
    if len(parts) > 1:
        for place, (part, dtype) in enumerate(zip(parts, dtypes, strict=True)):
            censuses[f"{TREATMENT} {place}"] = count_labels(select(part, kept), dtype)
    lacking = {name: ~has for name, has in present.items() if not has.all()}
    outcomes = [reader.outcome(factor, kept) for factor in model.outcomes]
    return CompleteRows(
        kept=kept,
        treatment=treatment,
        strata=None if strata is None else select(strata, kept),
        cluster=None if cluster is None else select(cluster, kept),
        weights=None if weights is None else select(weights, kept),
        values=values,
        gaps=gaps,
        censuses=censuses,
        treatment_census=count_labels(treatment, dtypes[0] if len(dtypes) == 1 else None),
        outcomes=[select(y, kept) for y in outcomes],
        spellings=list(dict.fromkeys(reader.notes)),
        dropped=_dropped_note(model, lacking, kept),
        findings=reader.findings,
        takeup=None if takeup is None else select(takeup, kept),
        subgroups=subgroups,
        assigned=assigned,
        assigned_strata=strata,
        assigned_cluster=cluster,
        # A gap that is filled is still a sign of attrition if one arm has more of them.
        lacking=lacking | {name: ~has for name, has in known.items() if not has.all()},
        lacking_terms=has_design & ~kept,
        lacking_outcomes=[np.isnan(y) for y in outcomes],
    )
