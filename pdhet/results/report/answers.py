"""A report's answers for one comparison, and the verdict that follows from them."""

import math
from collections.abc import Hashable
from typing import Any, Literal, NamedTuple, TypeAlias

from pdhet.results.effects import Effects
from pdhet.results.family import ResultFamily
from pdhet.results.moderators import Moderators
from pdhet.results.result import HetResult
from pdhet.results.sorted_groups import SortedGroups

RivalName: TypeAlias = Literal["proportional", "bounds"]

NOT_TESTED = "not tested"
NO_EVIDENCE = "no evidence of variation"
ONLY_AN_AVERAGE = "two values: only an average effect"


class Rival(NamedTuple):
    """A dull explanation of a rejection, tested as the null. NaN is a test that could not run."""

    name: RivalName
    #: That it holds with one effect for everyone, and with one that varies with the covariates.
    pvalue: float
    pvalue_remaining: float
    #: The common factor, or the amount before the cut.
    estimate: float
    bounds: tuple[float | None, float | None] | None
    warnings: tuple[str, ...]


class Answer(NamedTuple):
    """All but the first are adjusted for the whole report. NaN is a question that was not asked."""

    pvalue: float
    pvalue_adj: float
    pvalue_moderators: float
    pvalue_remaining: float
    rivals: tuple[Rival, ...] = ()

    @classmethod
    def stored(cls, fields: tuple[Any, ...]) -> "Answer":
        """From the plain tuples of a pickle."""
        *pvalues, rivals = fields
        return cls._make([*pvalues, tuple(map(Rival._make, rivals))])


def members(results: Any) -> tuple[Any, ...]:
    """A call's results, whether it gave several, one or none."""
    if isinstance(results, ResultFamily):
        return results.results
    return () if results is None else (results,)


def comparison(result: Any) -> Hashable:
    """Equal for the results of different calls on one outcome and arm."""
    return str(result.outcome), str(result.treatment)


def fitted_covariates(test: HetResult) -> bool:
    """Whether the test's null let the effect vary with every covariate. An atom rules that out."""
    return bool(test.covariates) and test._choice("adjustment") == "all"


class Comparison(NamedTuple):
    """All that a report has on one outcome, in one treated arm against the control."""

    answer: Answer
    alpha: float
    #: A term is named if its p-value, adjusted for the comparison's other terms, is at most this.
    naming_level: float
    test: HetResult
    moderators: Moderators | None
    effects: Effects | None
    sorted_groups: SortedGroups | None

    def rejects(self, pvalue: float) -> bool:
        return pvalue <= self.alpha

    @property
    def is_tested(self) -> bool:
        return not math.isnan(self.answer.pvalue)

    @property
    def varies(self) -> bool:
        return self.rejects(self.answer.pvalue_adj)

    @property
    def varies_with_covariates(self) -> bool:
        return self.rejects(self.answer.pvalue_moderators)

    @property
    def varies_beyond_covariates(self) -> bool:
        return self.rejects(self.answer.pvalue_remaining)

    @property
    def is_only_an_average(self) -> bool:
        """On two values any average effect is variation, and only moderators tell more."""
        return self.varies and self.test._two_valued and not self.varies_with_covariates

    @property
    def has_finding(self) -> bool:
        return self.varies and not self.is_only_an_average

    @property
    def fitting_rivals(self) -> list[Rival]:
        return [rival for rival in self.answer.rivals if rival.pvalue > self.alpha]

    def rival_pvalue(self, name: RivalName) -> float:
        return next((r.pvalue for r in self.answer.rivals if r.name == name), math.nan)

    @property
    def shows_spread(self) -> bool:
        """Whether the tests allow a claim that the variation which `effects` bounds is not zero."""
        return self.varies_beyond_covariates if fitted_covariates(self.test) else self.varies

    @property
    def sd_lower(self) -> float:
        """Zero is a lower limit too, and takes the place of one that the tests do not bear out."""
        if self.effects is None:
            return math.nan
        return self.effects.sd_interval[0] if self.shows_spread else 0.0

    @property
    def main_verdict(self) -> str:
        if not self.is_tested:
            return NOT_TESTED
        if not self.varies:
            return NO_EVIDENCE
        if self.is_only_an_average:
            return ONLY_AN_AVERAGE
        if self.varies_with_covariates and self.varies_beyond_covariates:
            return "varies with and beyond the covariates"
        if self.varies_with_covariates:
            return "varies with the covariates"
        if self.varies_beyond_covariates:
            return "varies beyond the covariates"
        return "varies"

    @property
    def verdict(self) -> str:
        fitting = " or ".join(_SHORT_NAMES[rival.name] for rival in self.fitting_rivals)
        return f"{self.main_verdict}; {fitting} fits" if fitting else self.main_verdict


_SHORT_NAMES = {"proportional": "one percentage", "bounds": "one amount before a cut"}
