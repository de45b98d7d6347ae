"""A report as a section of a paper: findings, tables, figures, methods and references."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pdhet.render.document import Block, Figure, Heading, Paragraph, References
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.results.collection import Collection
from pdhet.results.effects import Effects
from pdhet.results.moderators.interaction_table import InteractionTable
from pdhet.results.report.answers import Comparison
from pdhet.results.report.findings import MOST_DETAILED, titles
from pdhet.results.report.references import cited_in

TITLE = "Treatment effect heterogeneity"
#: The comparisons that get columns in the later tables, and figures.
_MOST_SHOWN = 4


def section(
    comparisons: Sequence[Comparison],
    findings: list[str],
    overview: list[Table],
    methods: str,
    style: Style,
    labels: Any,
) -> list[Block]:
    shown, remark = _shown(comparisons)
    blocks: list[Block] = [Heading(TITLE), *map(Paragraph, findings + remark), *overview]
    blocks += _detailed_tables(shown, replace(style, columns=None))
    titled = dict(zip(map(id, comparisons), titles(comparisons, style), strict=True))
    for each in shown:
        blocks += _figures(each, titled[id(each)], labels)
    blocks += [Heading("Methods", 2), Paragraph(methods)]
    return [*blocks, Heading("References", 2), References(cited_in(methods))]


def _shown(comparisons: Sequence[Comparison]) -> tuple[list[Comparison], list[str]]:
    """The comparisons that get details, and a sentence on that if some with a finding do not."""
    if len(comparisons) <= MOST_DETAILED:
        return [each for each in comparisons if each.is_tested], []
    with_findings = [each for each in comparisons if each.has_finding]
    if len(with_findings) <= _MOST_SHOWN:
        return with_findings, []
    strongest = sorted(with_findings, key=lambda each: each.answer.pvalue)[:_MOST_SHOWN]
    remark = (
        f"The later tables and the figures show {_MOST_SHOWN} of the {len(with_findings)} "
        "comparisons with a finding: those with the smallest p-values."
    )
    return strongest, [remark]


def _detailed_tables(shown: Sequence[Comparison], style: Style) -> list[Table]:
    def captioned(tables: list[Table], caption: str, notes: Sequence[str] = ()) -> list[Table]:
        return [replace(t, caption=caption, notes=[*t.notes, *notes]) for t in tables]

    tables = []
    moderators = [each.moderators for each in shown if each.moderators is not None]
    if moderators and moderators[0]._interactions is not None:
        interactions = InteractionTable.of(moderators)._tables(style)
        notes = [_UNADJUSTED, _DESCRIPTIVE]
        tables += captioned(interactions, "Interactions with the treatment", notes)
    elif moderators:
        tables += captioned(
            Collection(tuple(moderators))._tables(style), "Effects by group", [_DESCRIPTIVE]
        )
    effects = [_borne_out(each, each.effects) for each in shown if each.effects is not None]
    if effects:
        limits = Collection(tuple(effects))._tables(style)
        tables += captioned(limits, "Limits on individual effects", [_ZEROED])
    groups = [each.sorted_groups for each in shown if each.sorted_groups is not None]
    if groups:
        sorting = Collection(tuple(groups))._tables(style)
        tables += captioned(sorting, "Groups sorted by predicted effect", [_DESCRIPTIVE])
    return tables


_DESCRIPTIVE = "This table describes the variation. The findings rest on the first table alone."
_UNADJUSTED = "Unlike the first table's, this average effect is not adjusted for the covariates."
_ZEROED = "A lower limit that would imply variation which the tests do not show is given as zero."


def _borne_out(each: Comparison, effects: Effects) -> Effects:
    """With zero for each lower limit that would contradict the verdict."""
    effects = replace(effects, sd_interval=(each.sd_lower, effects.sd_interval[1]))
    if each.varies:
        return effects
    # One effect for everyone can raise all outcomes or lower them all, but cannot do both.
    rarer = min(("share_positive", "share_negative"), key=lambda name: getattr(effects, name)[0])
    zeroed: Any = {rarer: (0.0, getattr(effects, rarer)[1])}
    return replace(effects, **zeroed)


def _figures(each: Comparison, title: str, labels: Any) -> list[Figure]:
    plots: dict[str, Callable[[], Any]] = {}
    if each.effects is not None and each.effects._has_plot:
        caption = (
            f"The effect on each quantile of {title}, with a band that holds at all of them at "
            "once. A constant effect would give a flat line."
        )
        plots[caption] = partial(each.effects.plot, labels=labels)
    if each.moderators is not None:
        caption = (
            f"The effect on {title} in each group, with intervals that hold for all at once. Its "
            "p-values are adjusted only for this figure's terms."
        )
        plots[caption] = partial(each.moderators.plot, labels=labels)
    return [Figure(caption, draw) for caption, draw in plots.items()]
