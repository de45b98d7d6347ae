"""A report's one paragraph of methods."""

from collections.abc import Sequence
from typing import Any

from pdhet.notes import Note
from pdhet.render.words import Namer, percent_level
from pdhet.results.comparison_notes import arm_name, has_several_arms
from pdhet.results.methods.paragraph import Steps, paragraph
from pdhet.results.methods.shared import software
from pdhet.results.report.answers import Comparison, comparison
from pdhet.results.results import HetResults

_PARTS = ("test", "moderators", "effects", "sorted_groups")


def report_methods(comparisons: Sequence[Comparison], test: Any, name: Namer) -> str:
    """The order of the questions, and then each call's own steps, with no sentence twice."""
    first = comparisons[0].test
    outcomes = {str(each.test.outcome) for each in comparisons}
    subject = name(first.outcome) if len(outcomes) == 1 else "each outcome"
    several_arms = has_several_arms([each.test for each in comparisons])
    said: dict[Any, set[Note]] = {comparison(each.test): set() for each in comparisons}

    def unsaid(result: Any) -> Steps:
        earlier = said[comparison(result)]
        # The report's average effect is the test's, whose steps come first.
        skipped = "average" if earlier else None
        steps = [
            [note for note in step if note not in earlier and note.kind != skipped]
            for step in result._steps(subject, name)
        ]
        earlier.update(note for step in steps for note in step)
        return steps

    def identifiers(result: Any) -> list[str]:
        arm = [arm_name(result, result.treatment, name)] if several_arms else []
        return [name(result.outcome), *arm]

    sentences = _order(comparisons)
    if isinstance(test, HetResults) and test._adjustment and not first.covariates:
        sentences += test._adjustment.methods(test._n_tested)
    for part in _PARTS:
        results = [getattr(each, part) for each in comparisons if getattr(each, part) is not None]
        if results:
            by_result = list(map(unsaid, results))
            sentences.append(paragraph(by_result, list(map(identifiers, results)), name))
    sentences.append(paragraph([[software(first.fit_options)]], [[subject]], name))
    return " ".join(sentences)


def _order(comparisons: Sequence[Comparison]) -> list[str]:
    first = comparisons[0]
    level = percent_level(first.alpha)
    n_tested = sum(each.is_tested for each in comparisons)
    sentences = []
    if first.test.covariates:
        sentences.append(
            "An effect is constant exactly when it varies neither with the covariates nor beyond "
            "them, so we joined a test of each by the rule of Simes (1986). We report either part "
            "only after that joint test rejects (Marcus, Peritz and Gabriel 1976), so that the "
            f"three answers share one {level} chance of a false finding."
        )
        if n_tested > 1:
            sentences.append(
                f"That chance is shared among the {n_tested} comparisons as in Holm (1979), where "
                "one passes its share on once both of its parts are rejected."
            )
        sentences.append("Which terms stand out is a further question, at the same level.")
    if any(each.answer.rivals for each in comparisons):
        adjusted = (
            f", with Bonferroni's correction for {n_tested} comparisons" if n_tested > 1 else ""
        )
        sentences.append(
            "After a rejection we repeated the first step under each rival null that the outcome "
            "allows: one percentage for everyone if it is never negative, and one amount before "
            f"the cut if it piles up at a floor or a ceiling{adjusted}."
        )
        if first.test.covariates and any(e.test._choice("atom") for e in comparisons if e.varies):
            sentences.append(
                "Where many observations share one value, variation beyond the covariates is "
                "claimed only if it remains under every such rival."
            )
    return sentences
