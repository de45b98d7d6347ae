"""Which rows of a term rest on a missing or an undefined value.

A gap starts in a column, or in a step that makes NaN from complete values. Every later step
inherits it, whatever value that step gives the row, unless the step is known to handle it.
"""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pandas.api.typing import DataFrameGroupBy, Expanding, Rolling, SeriesGroupBy

from pdhet.arrays import Bools
from pdhet.formulas import handling, probes
from pdhet.formulas.steps import Step, choices_of
from pdhet.formulas.syntax import Trace, called, is_column, operands
from pdhet.formulas.undefined import false_integers, likely_cause

_GROUPS = (SeriesGroupBy, DataFrameGroupBy, Rolling, Expanding)
#: The truth value with which one side settles an operation, whatever the other side is.
_SETTLING = {
    "BitAnd": False,
    "logical_and": False,
    "Mult": False,
    "BitOr": True,
    "logical_or": True,
}


class _Origin(NamedTuple):
    #: The code of the column or step where a gap starts, the same wherever it is written.
    code: str
    is_undefined: bool = False
    cause: str = ""


@dataclass
class _Gaps:
    rows: dict[_Origin, Bools] = field(default_factory=dict)
    #: Gaps that the term asks about, as `x.isna()` does, and so has its own plan for.
    asked: dict[_Origin, Bools] = field(default_factory=dict)

    def inherit(self, other: "_Gaps", where: Any = True, undefined_where: Any = True) -> None:
        for origin, rows in other.rows.items():
            _add(
                self.rows, origin, rows & where & (undefined_where if origin.is_undefined else True)
            )
        for origin, rows in other.asked.items():
            _add(self.asked, origin, rows)


def _add(gaps: dict[_Origin, Bools], origin: _Origin, rows: Bools) -> None:
    if rows.any():
        gaps[origin] = rows | gaps.get(origin, False)


class _Follower:
    """Follows the gaps from the columns up through one evaluation of a term."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.nothing = np.zeros(len(trace.index), bool)

    def union(self, masks: Iterable[Bools]) -> Bools:
        return np.asarray(np.logical_or.reduce([self.nothing, *masks]))

    def _equals(self, node: ast.AST, truth: bool) -> Bools:
        """The rows that are known to be true, or known to be false."""
        values, known = self.trace.rows(node), ~self.trace.missing(node)
        found = self.nothing.copy()
        if np.ndim(values) == 1:
            found[known] = np.asarray(values[known]).astype(bool) == truth
        return found

    def gaps(self, node: ast.AST) -> _Gaps:
        trace, found = self.trace, _Gaps()
        blank = trace.missing(node)
        if is_column(node):
            _add(found.rows, _Origin(ast.dump(node)), blank)
            return found
        step = Step(trace, node)
        inputs = {source: self.gaps(source) for source in step.inputs}
        if not any(gaps.rows for gaps in inputs.values()):
            for gaps in inputs.values():
                found.inherit(gaps)
        elif not self._choose(node, inputs, found):
            self._pass_on(step, inputs, found)
        # What is blank without an inherited gap was made so here.
        made = blank & ~self.union(found.rows.values())
        if step.runs_user_code and step.words & {handling.COMPARISON, *probes.COMPARING}:
            made |= self._decided_inside(step, inputs, found)
        if made.any() and handling.blanks(step.words):
            _add(found.rows, _Origin(ast.dump(node)), made)
        elif (made := made | false_integers(trace, node)).any():
            _add(found.rows, _Origin(ast.dump(node), True, likely_cause(trace, node)), made)
        return found

    def _choose(self, node: ast.AST, inputs: dict[ast.AST, _Gaps], found: _Gaps) -> bool:
        """A row has the gaps of the conditions that it met, and of the one value that it got."""
        choices = choices_of(node)
        if choices is None or np.ndim(self.trace.rows(node)) != 1:
            return False
        parts = {part for pair in choices for part in pair}
        if not parts >= inputs.keys() or any(test not in inputs for test, _ in choices[:-1]):
            return False
        waiting = ~self.nothing
        for test, value in choices:
            chosen = waiting
            if test is not None:
                found.inherit(inputs[test], waiting)
                chosen = waiting & self._equals(test, True)
            if value in inputs:
                found.inherit(inputs[value], chosen)
            waiting = waiting & ~chosen
        return True

    def _pass_on(self, step: Step, inputs: dict[ast.AST, _Gaps], found: _Gaps) -> None:
        trace, node = self.trace, step.node
        for source, gaps in inputs.items():
            # Only a gap that still shows can be handled: `(x > 0).isna()` finds none.
            shown, lacking = trace.missing(source), self.union(gaps.rows.values())
            handled = shown & ~trace.missing(node)
            if handled.any() and not self._handles(step, source):
                handled = self.nothing
            if handling.asks(step.words):
                for origin, rows in gaps.rows.items():
                    _add(found.asked, origin, rows & handled)
            if (hidden := lacking & ~shown).any():
                if called(node) in handling.SHIFTING:
                    moved = probes.rows_reached(trace, node, source, hidden)
                    for origin in gaps.rows:
                        _add(found.rows, origin, moved)
                handled = handled | self._as_filled(node, source)
            found.inherit(gaps, ~handled, ~self._guarded(node, source, inputs))

    def _handles(self, step: Step, source: ast.AST) -> bool:
        """Whether the values that the step gives to the source's blank rows are meant."""
        trace, node, words = self.trace, step.node, step.words
        if handling.asks(words) or handling.fills(words):
            return source not in handling.unhandled_in_loops(step.syntax, trace.names)
        if handling.COMPARISON in words or not isinstance(node, ast.Call):
            return False
        is_summary = isinstance(trace.values.get(operands(node)[0]), _GROUPS)
        if not step.runs_user_code and (is_summary or called(node) == "replace"):
            return True
        # A step that gives NaN when it has nothing else to go on took its values from elsewhere,
        # as a lag or a group's mean does. One that hides NaN gives an answer even then.
        return bool(probes.rows_reached(trace, node, source, ~self.nothing).any())

    def _as_filled(self, node: ast.AST, source: ast.AST) -> Bools:
        """In `(x > 0).fillna(False)`, the rows that are false already have what was asked for."""
        parts = operands(node)
        if called(node) != "fillna" or parts[0] is not source or len(parts) != 2:
            return self.nothing
        values, filler = self.trace.rows(source), getattr(parts[1], "value", None)
        if np.ndim(values) != 1 or not isinstance(filler, int | float):
            return self.nothing
        return np.asarray(values.eq(filler).to_numpy(bool, na_value=False))

    def _guarded(self, node: ast.AST, source: ast.AST, inputs: dict[ast.AST, _Gaps]) -> Bools:
        """In `(n > 0) & (k / n > 0.5)`, the first part settles the rows where `n` is zero."""
        operation = type(getattr(node, "op", None)).__name__
        settling = _SETTLING.get(called(node) or operation)
        if settling is None or not any(origin.is_undefined for origin in inputs[source].rows):
            return self.nothing
        guards = (
            self._equals(other, settling) & ~self.union(gaps.rows.values())
            for other, gaps in inputs.items()
            if other is not source
        )
        return self.union(guards) & ~self.trace.missing(node)

    def _decided_inside(self, step: Step, inputs: dict[ast.AST, _Gaps], found: _Gaps) -> Bools:
        """Adds the gaps that a user's function compares; returns those that it made itself."""
        if not self.trace.has_rows(step.node) or called(step.node) in ("apply", "map"):
            return self.nothing
        decided = probes.decided_by_blanks(self.trace, step.node, step.inputs)
        for gaps in inputs.values():
            for origin, rows in gaps.rows.items():
                _add(found.rows, origin._replace(code=ast.dump(step.node)), rows & decided)
        return decided & ~self.union(found.rows.values())


def unusable_rows(
    trace: Trace, root: ast.AST, blank: Bools, infinite: Bools
) -> tuple[Bools, Bools, str]:
    """The rows to drop; the rows that are undefined although complete; and the likely cause.

    Dropping the second kind would select on their values, as with the log of an outcome of zero.
    """
    follower = _Follower(trace)
    gaps = follower.gaps(root)
    unmet = {
        origin: rows & (blank | ~gaps.asked.get(origin, follower.nothing))
        for origin, rows in gaps.rows.items()
    }
    missing = follower.union(rows for origin, rows in unmet.items() if not origin.is_undefined)
    undefined = follower.union([blank, infinite, *unmet.values()]) & ~missing
    if not undefined.any():
        return missing, undefined, ""
    causes = [origin.cause for origin, rows in unmet.items() if (rows & undefined).any()]
    causes += [likely_cause(trace, node) for node in trace.values]
    return missing, undefined, next(filter(None, causes), "")
