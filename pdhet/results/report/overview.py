"""A report's table: one row for each outcome and arm."""

import math
from collections.abc import Sequence

from pdhet.render.grid import Cell, Column, Panel
from pdhet.render.latex import wrapped
from pdhet.render.numbers import BLANK, count, in_parentheses, probability
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import percent_level
from pdhet.results.columns import N_COLUMN
from pdhet.results.comparison_notes import design_sentences
from pdhet.results.report.answers import Comparison
from pdhet.results.report.findings import titles
from pdhet.results.test.sentences import standard_errors

CAPTION = "Does the effect vary?"
_VARIES = "The effect varies"
_RIVALS = "More than"
#: The columns that follow the average effect, with what a note says of each that is shown.
_MEANINGS = {
    Column(
        "At all", spanner=_VARIES
    ): "The next columns are p-values. “At all” tests that the effect is the same for everyone.",
    Column("Adj.", spanner=_VARIES): "“Adj.” is that p-value adjusted for all the rows, as "
    "are those after it.",
    wrapped(
        Column("With X", spanner=_VARIES), 4
    ): "“With X” tests that it does not vary with the covariates.",
    wrapped(
        Column("Beyond X", spanner=_VARIES), 6
    ): "“Beyond X” tests that a linear function of them explains "
    "all its variation; a blank is a question that the outcome does not allow.",
    Column("A %", spanner=_RIVALS): "“A %” tests, after a rejection, that the effect is one "
    "percentage for everyone.",
    Column("A cut", spanner=_RIVALS): "“A cut” tests, after a rejection, that it is one amount for "
    "everyone before a floor or a ceiling.",
}
_SD = wrapped(Column("Sd at least", mixed_units=True), 7)


def _pvalues(each: Comparison, is_family: bool) -> list[float]:
    """In the order of `_MEANINGS`."""
    answer = each.answer
    return [
        answer.pvalue,
        answer.pvalue_adj if is_family else math.nan,
        answer.pvalue_moderators,
        answer.pvalue_remaining,
        each.rival_pvalue("proportional"),
        each.rival_pvalue("bounds"),
    ]


def _row(each: Comparison, title: str, is_family: bool, style: Style) -> dict[Column, Cell]:
    test = each.test
    row: dict[Column, Cell] = {
        Column("Outcome", numeric=False): title,
        N_COLUMN: count(test.nobs),
        wrapped(Column("Control mean", mixed_units=True), 7): style.amount(
            test.control_mean, test.ate_se
        ),
        Column(test._wording.estimand, mixed_units=True): style.amount(test.ate, test.ate_se),
        Column("SE", mixed_units=True): in_parentheses(style.amount(test.ate_se)),
    }
    for column, pvalue in zip(_MEANINGS, _pvalues(each, is_family), strict=True):
        row[column] = probability(pvalue, style.digits, style.thresholds)
    row[_SD] = BLANK
    if each.sd_lower > 0:
        row[_SD] = style.amount(each.sd_lower, test.ate_se)
    return row


def overview_table(comparisons: Sequence[Comparison], style: Style) -> Table:
    """Columns that are blank in every row are left out."""
    is_family = sum(each.is_tested for each in comparisons) > 1
    names = titles(comparisons, style)
    cells = [_row(*pair, is_family, style) for pair in zip(comparisons, names, strict=True)]
    columns = [column for column in cells[0] if any(row[column] != BLANK for row in cells)]
    rows: list[list[Cell] | Panel] = [[row[column] for column in columns] for row in cells]

    tests = [each.test for each in comparisons if each.is_tested] or [comparisons[0].test]
    notes = [standard_errors(tests[0])]
    notes += [_MEANINGS[column] for column in columns if column in _MEANINGS]
    if _SD in columns:
        left = ", net of the covariates," if tests[0].covariates else ""
        confidence = percent_level(1 - comparisons[0].alpha)
        notes.append(
            f"The last column is a {confidence} confidence limit for the standard deviation of "
            f"individual effects{left} where the tests show that it is not zero."
        )
    if not all(each.is_tested for each in comparisons):
        notes.append("A row without p-values could not be tested.")
    designs = design_sentences(tests, style.name)
    notes += dict.fromkeys(sentence for sentences in designs for sentence in sentences)
    keys = [str(each.test.outcome) for each in comparisons]
    return Table(columns, rows, notes + style.legend, CAPTION, keys=keys)
