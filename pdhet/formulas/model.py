"""What a call asks of a frame: its formula and design arguments, bound to columns."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from pdhet.errors import HetError
from pdhet.formulas.arguments import as_list, bind_outcome, bind_term_list
from pdhet.formulas.baselines import (
    WORD,
    Baseline,
    baseline_terms,
    distinct,
    factors_with_word,
    meaning_of,
    term_key,
)
from pdhet.formulas.binding import Bound, BoundTerm, ColumnNames, alias, bind, bind_column, shadowed
from pdhet.formulas.parsing import Term, parse_formula
from pdhet.notes import Note


@dataclass(frozen=True)
class Model:
    """With `baseline=`, rows are read by the models of `by_baseline` or `jointly`."""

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
    #: By each outcome's code; empty without `baseline=`.
    baselines: Mapping[str, Baseline] = field(default_factory=dict)
    #: Terms that are not fitted, but that a row must have in order to count.
    required: list[BoundTerm] = field(default_factory=list)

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
        terms = self.covariates + self.controls + self.required
        return [factor for term in terms for factor in term]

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
        in_terms = [column for factor in self.jointly.all_factors for column in factor.columns]
        return list(dict.fromkeys(in_terms + self.design_columns))

    def of_outcomes(self, outcomes: list[Bound], keeps_word: bool = True) -> "Model":
        """The model of outcomes that have one baseline, with that baseline among its terms.

        `keeps_word` is as in `Baseline.substituted`.
        """
        if not self.baselines:
            return replace(self, outcomes=outcomes)
        baseline = self.baselines[outcomes[0].code]
        covariates = baseline.substituted(self.covariates, keeps_word)
        # A covariate is controlled for already.
        fitted = set(map(term_key, covariates + self.controls))
        added = [term for term in baseline.terms if term_key(term) not in fitted]
        return replace(
            self,
            outcomes=outcomes,
            covariates=covariates,
            controls=self.controls + added,
            required=baseline.substituted(self.required, keeps_word),
        )

    @property
    def by_baseline(self) -> list["Model"]:
        """A model for each run of outcomes with the same baseline, in the outcomes' order."""
        if not self.baselines:
            return [self]

        def key(outcome: Bound) -> list[frozenset[str]]:
            return list(map(term_key, self.baselines[outcome.code].terms))

        return [self.of_outcomes(list(run)) for _, run in groupby(self.outcomes, key)]

    @property
    def by_outcome(self) -> list["Model"]:
        """Each outcome's model in a joint test, where every term goes by its own name."""
        return [self.of_outcomes([outcome], keeps_word=False) for outcome in self.outcomes]

    @property
    def jointly(self) -> "Model":
        """The model with every outcome's terms, whose complete rows are a joint test's."""
        if not self.baselines:
            return self
        models = self.by_outcome
        return replace(
            self,
            covariates=distinct(term for model in models for term in model.covariates),
            controls=distinct(term for model in models for term in model.controls),
            required=distinct(term for model in models for term in model.required),
        )


def bound_text(term: BoundTerm) -> str:
    return ":".join(factor.text for factor in term)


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
    baseline: Any,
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
    parts = parse_formula(formula)
    if parts.outcomes and outcomes is not None:
        raise HetError("Give the outcomes on the formula's left side or in outcomes=, not both.")
    bound = [bind(factor, columns, context) for factor in parts.outcomes]
    bound += [bind_outcome(entry, columns, context) for entry in as_list(outcomes)]
    if not bound:
        raise HetError("There is no outcome. Write 'y ~ D', or pass outcomes=[...] with '~ D'.")
    for argument, value in (("strata", strata), ("by", by)):
        if isinstance(value, pd.Series | np.ndarray) and len(value) == columns.n_rows:
            raise HetError(f"{argument}= takes column names, not the values themselves.")
    if isinstance(controls, Mapping) and {y.text for y in bound} & set(map(str, controls)):
        raise HetError(
            "controls= is shared by all the outcomes. To give each its own, pass that mapping as "
            "baseline=."
        )
    model = Model(
        formula,
        bound,
        tuple(_unwrapped(bind(factor, columns, context)) for factor in parts.treatment),
        [],
        bind_term_list(controls, columns, context, "controls="),
        control,
        [columns.find(name, "strata=") for name in as_list(strata)],
        _design_column(cluster, columns, "cluster"),
        _design_column(weights, columns, "weights"),
        None if takeup is None else bind_column(_design_column(takeup, columns, "takeup")),
        tuple(columns.find(name, "by=") for name in as_list(by)),
        missing == "indicator",
    )
    if baseline is not None:
        terms = baseline_terms(baseline, bound, columns, context)
        model = replace(model, baselines={code: Baseline(terms[code], {}) for code in terms})
    if parts.has_dot:
        taken = {str(label) for label in model.columns}
        parts = parse_formula(formula, tuple(name for name in columns.labels if name not in taken))
    model = _with_covariates(model, parts.covariates, columns, context)
    for each in model.by_baseline:
        check_roles(each)
    factors = model.jointly.all_factors
    notes = tuple(note for factor in factors for note in shadowed(factor, context))
    return replace(model, notes=notes)


def _with_covariates(
    model: Model, terms: tuple[Term, ...], columns: ColumnNames, context: Mapping[str, Any]
) -> Model:
    """The model with the terms after `|`, and with what the word there means for each outcome."""
    names = columns.with_name(WORD, WORD) if model.baselines else columns
    covariates = [tuple(bind(factor, names, context) for factor in term) for term in terms]
    if not model.baselines:
        return replace(model, covariates=covariates)
    using = factors_with_word((factor for term in terms for factor in term), columns, context)
    baselines = {}
    for outcome, baseline in model.baselines.items():
        meanings = {
            code: meaning_of(factor, baseline.terms, columns, context)
            for code, factor in using.items()
        }
        baselines[outcome] = replace(baseline, meanings=meanings)
    return replace(model, covariates=covariates, baselines=baselines)


def _unwrapped(treatment: Bound) -> Bound:
    if treatment.code == f"C({alias(treatment.columns[0])})":
        return bind_column(treatment.columns[0])
    if treatment.code.startswith("C("):
        raise HetError(f"Write the treatment without {treatment.text}; control= sets the control.")
    return treatment


def check_roles(model: Model) -> None:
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
