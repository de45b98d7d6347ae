"""Each outcome's own baseline: `baseline=`, and the word that stands for it after `|`."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pdhet.errors import HetError
from pdhet.formulas.arguments import as_list, bind_outcome, bind_term_list
from pdhet.formulas.binding import Bound, BoundTerm, ColumnNames, bind
from pdhet.formulas.parsing import Factor

WORD = "baseline"


@dataclass(frozen=True)
class Baseline:
    """One outcome's baseline, which may have no terms."""

    terms: list[BoundTerm]
    #: By the code of each factor after `|` that uses the word, the terms that it stands for.
    meanings: Mapping[str, list[BoundTerm]]

    def substituted(self, terms: list[BoundTerm], keeps_word: bool) -> list[BoundTerm]:
        """The terms with this baseline for the word. Without a baseline, such terms vanish.

        If it `keeps_word`, a factor that stands for a single one keeps its name, so that it is one
        term in a table of several outcomes.
        """
        substituted = []
        for term in terms:
            choices = [self._meaning(factor, keeps_word) for factor in term]
            substituted += [sum(parts, ()) for parts in itertools.product(*choices)]
        return distinct(substituted)

    def _meaning(self, factor: Bound, keeps_word: bool) -> list[BoundTerm]:
        meaning = self.meanings.get(factor.code, [(factor,)])
        if keeps_word and len(meaning) == 1 and len(meaning[0]) == 1:
            return [(replace(meaning[0][0], text=factor.text, name=factor.name),)]
        return meaning


def term_key(term: BoundTerm) -> frozenset[str]:
    """Equal for terms that have the same values, whatever they are called."""
    return frozenset(factor.code for factor in term)


def distinct(terms: Iterable[BoundTerm]) -> list[BoundTerm]:
    """Each term once, under its first name."""
    by_key: dict[frozenset[str], BoundTerm] = {}
    for term in terms:
        by_key.setdefault(term_key(term), term)
    return list(by_key.values())


def baseline_terms(
    baseline: Any, outcomes: list[Bound], columns: ColumnNames, context: Mapping[str, Any]
) -> dict[str, list[BoundTerm]]:
    """By each outcome's code, the terms that `baseline=` gives it."""
    if isinstance(baseline, pd.Series) and len(baseline) == columns.n_rows:
        raise HetError("baseline= takes column names, not the values themselves.")
    if isinstance(baseline, Mapping | pd.Series):
        # One mapping may serve many calls, so it may have outcomes that this call has not.
        entries = {
            bind_outcome(outcome, columns, context, "baseline=").code: terms
            for outcome, terms in baseline.items()
        }
    else:
        entries = _from_templates(as_list(baseline), outcomes)
    terms = {}
    for outcome in outcomes:
        argument = f"baseline= for {outcome.text}"
        entry = entries.get(outcome.code)
        try:
            terms[outcome.code] = distinct(bind_term_list(entry, columns, context, argument))
        except HetError as error:
            if argument in str(error):
                raise
            # A template's terms are not in the user's own words, so say where they came from.
            raise HetError(f"In {argument}: {error}") from None
    return terms


def _from_templates(templates: list[Any], outcomes: list[Bound]) -> dict[str, list[str]]:
    for template in templates:
        if not isinstance(template, str):
            raise HetError(
                "baseline= is a mapping such as {'math': 'math_0'}, or a template such as '{}_0' "
                f"in which {{}} is the outcome's name, not a {type(template).__name__}."
            )
        if "{}" not in template and len(outcomes) > 1:
            raise HetError(
                f"baseline={template!r} has no {{}} for the outcome's name. Write a template such "
                "as '{}_0', or a mapping. Terms that all the outcomes share go in controls=."
            )
    computed = [outcome.text for outcome in outcomes if not outcome.is_column]
    if computed and any("{}" in template for template in templates):
        raise HetError(
            f"The outcome {computed[0]} is no column, so it has no name for the template in "
            f"baseline=. Pass a mapping, as in baseline={{{computed[0]!r}: ...}}."
        )
    return {
        outcome.code: [template.replace("{}", outcome.text) for template in templates]
        for outcome in outcomes
    }


def factors_with_word(
    factors: Iterable[Factor], columns: ColumnNames, context: Mapping[str, Any]
) -> dict[str, Factor]:
    """Those of the factors after `|` that use the word, by their code with the word in place."""
    with_word = columns.with_name(WORD, WORD)
    bound = ((bind(factor, with_word, context), factor) for factor in factors)
    using = {each.code: factor for each, factor in bound if WORD in each.columns}
    if using and WORD in columns:
        raise HetError(
            "With baseline=, the word baseline after '|' stands for each outcome's own, but the "
            "frame has a column of that name too. Rename the column."
        )
    return using


def meaning_of(
    factor: Factor, terms: list[BoundTerm], columns: ColumnNames, context: Mapping[str, Any]
) -> list[BoundTerm]:
    """What a factor that uses the word stands for, where the baseline has these terms."""
    if factor.text == WORD or not terms:
        return terms
    first, *others = (each for term in terms for each in term)
    if others or not first.is_column:
        raise HetError(
            f"In {factor.text}, baseline must be one plain column for each outcome. Compute that "
            "column first, or write the whole term in baseline=."
        )
    bound = bind(factor, columns.with_name(WORD, first.label), context)
    return [(replace(bound, text=bound.name),)]
