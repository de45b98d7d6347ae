"""A frame read against a model: clean arrays for the rows that have a complete design."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats
from pdhet.data.columns import Labels, read_labels, read_numbers, read_variable
from pdhet.data.expressions import Bound, evaluate
from pdhet.data.model import Model
from pdhet.data.terms import check_defined
from pdhet.errors import HetError


@dataclass(frozen=True)
class Complete:
    """The rows with a treatment, a design and covariates. Outcomes may still be missing."""

    kept: Bools
    #: The treatment's own column, for its dtype.
    treatment_column: pd.Series
    treatment: Labels
    strata: Labels | None
    cluster: Labels | None
    weights: Floats | None
    variables: dict[Hashable, Any]
    outcomes: list[Floats]
    #: Notes on labels that were merged, and on the rows that were dropped.
    spellings: list[str]
    dropped: list[str]

    @property
    def size(self) -> int:
        return len(self.treatment.codes)


def select(values: Any, kept: Bools) -> Any:
    return values if kept.all() else values[kept]


def relabel(labels: Labels, kept: Bools) -> Labels:
    """The kept rows' labels, renumbered in order of first appearance."""
    if kept.all():
        return labels
    codes, used = pd.factorize(labels.codes[kept])
    return Labels(codes, [labels.levels[code] for code in used])


def _without_unused(values: Any) -> Any:
    return values.remove_unused_categories() if isinstance(values, pd.Categorical) else values


class _Reader:
    def __init__(self, frame: pd.DataFrame, model: Model, like: Mapping[Hashable, Any]) -> None:
        self.frame, self.like = frame, like
        self.notes: list[str] = []
        self.categorical = {column for factor in model.factors for column in factor.categorical}
        self._variables: dict[Hashable, Any] = {}

    def variable(self, label: Hashable) -> Any:
        if label not in self._variables:
            self._variables[label] = read_variable(
                self.frame[label],
                label,
                label in self.categorical,
                self.notes,
                self.like.get(label),
            )
        return self._variables[label]

    def present(self, labels: tuple[Hashable, ...]) -> Bools:
        present = np.ones(len(self.frame), bool)
        for label in labels:
            present &= ~np.asarray(pd.isna(self.variable(label)))
        return present

    def computed(self, factor: Bound, rows: Bools) -> pd.Series:
        """The factor on those of `rows` that have its columns, and missing elsewhere."""
        if factor.is_column:
            return self.frame[factor.label]
        rows = rows & self.present(factor.required)
        if not rows.any():
            return pd.Series(np.full(len(rows), np.nan))
        values = evaluate(factor, {c: select(self.variable(c), rows) for c in factor.columns})
        check_defined(values, factor.text)
        return values.set_axis(np.flatnonzero(rows)).reindex(pd.RangeIndex(len(rows)))

    def strata(self, names: list[Hashable]) -> Labels | None:
        parts = [read_labels(self.frame[name], name, self.notes) for name in names]
        if len(parts) < 2:
            return parts[0] if parts else None
        codes = np.stack([part.codes for part in parts])
        present, combined = (codes >= 0).all(axis=0), np.full(len(self.frame), -1)
        distinct, combined[present] = np.unique(codes[:, present], axis=1, return_inverse=True)
        levels = [tuple(p.levels[c] for p, c in zip(parts, cs, strict=True)) for cs in distinct.T]
        return Labels(combined, levels)

    def weights(self, name: Hashable) -> Floats:
        weights = read_numbers(self.frame[name], name)
        negative = np.flatnonzero(weights < 0)
        if len(negative):
            raise HetError(
                f"The weights {name!r} are negative in {len(negative)} row(s), first at index "
                f"{self.frame.index[negative[:1]].tolist()[0]!r} ({weights[negative[0]]:g})."
            )
        return weights


def read_frame(
    frame: pd.DataFrame, model: Model, like: Mapping[Hashable, Any] | None = None
) -> Complete:
    """`like` holds variables read from other rows, whose kinds and categories to keep."""
    reader = _Reader(frame, model, like or {})
    notes, dropped, everyone = reader.notes, [], np.ones(len(frame), bool)
    column = reader.computed(model.treatment, everyone)
    treatment = read_labels(column, model.treatment.label, notes)
    strata = reader.strata(model.strata)
    cluster = None
    if model.cluster is not None:
        cluster = read_labels(frame[model.cluster], model.cluster, notes)
    weights = None if model.weights is None else reader.weights(model.weights)
    present = {model.treatment.text: treatment.codes >= 0}
    for name, labels in ((", ".join(map(str, model.strata)), strata), (model.cluster, cluster)):
        if labels is not None:
            present[str(name)] = labels.codes >= 0
    for factor in model.factors:
        present.update({str(label): reader.present((label,)) for label in factor.required})
    if weights is not None:
        present[f"{model.weights} (or it is zero)"] = weights > 0
    kept = np.logical_and.reduce(list(present.values()))
    if not kept.all():
        counts = ", ".join(
            f"{name}: {(~has).sum():,}" for name, has in present.items() if not has.all()
        )
        dropped.append(f"Dropped {(~kept).sum():,} row(s) with a missing value ({counts}).")
    variables = {c: select(reader.variable(c), kept) for f in model.factors for c in f.columns}
    return Complete(
        kept,
        column,
        relabel(treatment, kept),
        None if strata is None else relabel(strata, kept),
        None if cluster is None else relabel(cluster, kept),
        None if weights is None else select(weights, kept),
        variables if like else {c: _without_unused(values) for c, values in variables.items()},
        [select(read_numbers(reader.computed(y, kept), y.label), kept) for y in model.outcomes],
        list(dict.fromkeys(notes)),
        dropped,
    )
