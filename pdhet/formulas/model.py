"""What a call asks of a frame: its formula and design arguments, bound to columns."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.formulas.binding import Bound, ColumnNames, alias, bind, bind_column, shadowed
from pdhet.formulas.parsing import Term, parse_formula, parse_outcome, parse_terms
from pdhet.notes import Note

BoundTerm: TypeAlias = tuple[Bound, ...]


@dataclass(frozen=True)
class Model:
    formula: str
    outcomes: list[Bound]
    #: Several factors make each of their cells an arm.
    treatments: BoundTerm
    covariates: list[BoundTerm]
    controls: list[BoundTerm]
    control: Any
    strata: list[Hashable]
    cluster: Hashable | None
    weights: Hashable | None
    takeup: Bound | None = None
    by: tuple[Hashable, ...] = ()
    #: Whether a row that lacks a covariate or a control is kept, with a dummy for that.
    fills_missing: bool = False
    #: On how the formula was read.
    notes: tuple[Note, ...] = ()

    @property
    def treatment(self) -> Bound:
        """The one factor, or a stand-in that names them all."""
        if len(self.treatments) == 1:
            return self.treatments[0]
        text = bound_text(self.treatments)
        columns = tuple(column for factor in self.treatments for column in factor.columns)
        return Bound(text, "", columns, {}, False, text)

    @property
    def factors(self) -> list[Bound]:
        return [factor for term in self.covariates + self.controls for factor in term]

    @property
    def all_factors(self) -> list[Bound]:
        return [*self.outcomes, *self.treatments, *self.factors, *filter(None, [self.takeup])]

    def with_factors(self, change: Callable[[Bound], Bound]) -> "Model":
        return replace(
            self,
            outcomes=[change(factor) for factor in self.outcomes],
            treatments=tuple(map(change, self.treatments)),
            covariates=[tuple(map(change, term)) for term in self.covariates],
            controls=[tuple(map(change, term)) for term in self.controls],
        )

    @property
    def design_columns(self) -> list[Hashable]:
        return [*self.strata, *self.by, *(c for c in (self.cluster, self.weights) if c is not None)]

    @property
    def columns(self) -> list[Hashable]:
        in_terms = [column for factor in self.all_factors for column in factor.columns]
        return list(dict.fromkeys(in_terms + self.design_columns))


def bound_text(term: BoundTerm) -> str:
    return ":".join(factor.text for factor in term)


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _design_column(value: Any, columns: ColumnNames, argument: str) -> Hashable | None:
    if value is None:
        return None
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if not isinstance(value, Hashable):
        raise HetError(f"{argument}= takes one column's name, not a {type(value).__name__}.")
    return columns.find(value, f"{argument}=")


def bind_model(
    formula: str,
    columns: ColumnNames,
    context: Mapping[str, Any],
    *,
    outcomes: Any,
    controls: Any,
    control: Any,
    strata: Any,
    cluster: Any,
    weights: Any,
    takeup: Any,
    by: Any,
    missing: Any,
) -> Model:
    if not isinstance(missing, str) or missing not in ("drop", "indicator"):
        raise HetError(f"missing={missing!r} is not known. Use one of 'drop', 'indicator'.")
    if not isinstance(formula, str):
        raise HetError(f"The formula must be text such as 'y ~ D', not a {type(formula).__name__}.")

    def bind_terms(terms: Iterable[Term]) -> list[BoundTerm]:
        return [tuple(bind(factor, columns, context) for factor in term) for term in terms]

    parts = parse_formula(formula)
    if parts.outcomes and outcomes is not None:
        raise HetError("Give the outcomes on the formula's left side or in outcomes=, not both.")
    bound = [bind(factor, columns, context) for factor in parts.outcomes]
    bound += [_bind_outcome(entry, columns, context) for entry in _listed(outcomes)]
    if not bound:
        raise HetError("There is no outcome. Write 'y ~ D', or pass outcomes=[...] with '~ D'.")
    for argument, value in (("strata", strata), ("by", by)):
        if isinstance(value, pd.Series | np.ndarray) and len(value) == columns.n_rows:
            raise HetError(f"{argument}= takes column names, not the values themselves.")
    control_terms: list[BoundTerm] = []
    for entry in _listed(controls):
        if entry in columns or not isinstance(entry, str):
            control_terms.append((bind_column(columns.find(entry, "controls=")),))
        else:
            control_terms += bind_terms(parse_terms(entry, "controls="))
    model = Model(
        formula,
        bound,
        tuple(_unwrapped(bind(factor, columns, context)) for factor in parts.treatment),
        [],
        control_terms,
        control,
        [columns.find(name, "strata=") for name in _listed(strata)],
        _design_column(cluster, columns, "cluster"),
        _design_column(weights, columns, "weights"),
        None if takeup is None else bind_column(_design_column(takeup, columns, "takeup")),
        tuple(columns.find(name, "by=") for name in _listed(by)),
        missing == "indicator",
    )
    if parts.has_dot:
        taken = {str(label) for label in model.columns}
        parts = parse_formula(formula, tuple(name for name in columns.labels if name not in taken))
    model = replace(model, covariates=bind_terms(parts.covariates))
    _check_roles(model)
    notes = tuple(note for factor in model.all_factors for note in shadowed(factor, context))
    return replace(model, notes=notes)


def _bind_outcome(entry: Any, columns: ColumnNames, context: Mapping[str, Any]) -> Bound:
    if entry in columns or not isinstance(entry, str) or set(entry).isdisjoint("(`{+-*/<>="):
        return bind_column(columns.find(entry, "outcomes="))
    try:
        return bind(parse_outcome(entry), columns, context)
    except HetError as error:
        raise HetError(f"{error}{columns.hint(entry)}") from None


def _unwrapped(treatment: Bound) -> Bound:
    if treatment.code == f"C({alias(treatment.columns[0])})":
        return bind_column(treatment.columns[0])
    if treatment.code.startswith("C("):
        raise HetError(f"Write the treatment without {treatment.text}; control= sets the control.")
    return treatment


def _check_roles(model: Model) -> None:
    used = {column for factor in model.factors for column in factor.columns}
    treatment = model.treatment
    if used.issuperset(treatment.columns):
        raise HetError(
            f"The treatment {treatment.text!r} is also among the covariates or controls. The "
            f"effect already varies with all that follows '|': write 'y ~ {treatment.text} | x'."
        )
    if treatment.is_column and treatment.label in [*model.strata, model.cluster]:
        raise HetError(f"The treatment {treatment.text!r} cannot also be a stratum or the cluster.")
    after = [
        (treatment, "the treatment"),
        (model.takeup, "take-up"),
        *((y, "an outcome") for y in model.outcomes),
    ]
    for factor, what in after:
        if factor and factor.is_column and factor.label in model.by:
            raise HetError(
                f"by= cannot be {what}, {factor.text!r}: its groups must predate the offer."
            )
    if model.takeup and model.takeup.label in used:
        raise HetError(f"Take-up, {model.takeup.text!r}, cannot also be a covariate or a control.")
    for outcome in model.outcomes:
        if model.takeup and outcome.columns == model.takeup.columns:
            raise HetError(f"{outcome.text!r} is both an outcome and take-up.")
        if outcome.columns == treatment.columns:
            raise HetError(f"{outcome.text!r} is both an outcome and the treatment.")
        if used.issuperset(outcome.columns):
            raise HetError(
                f"The outcome {outcome.text!r} is also among the covariates or controls. Remove "
                "it there; its baseline value, in a column of its own, may stay."
            )
