"""How a family's p-values were adjusted, and how the family or a part of it says so."""

from typing import Literal, NamedTuple, TypeAlias

from pdhet.inference.multiple import net_adjustment
from pdhet.thresholds import NET_FACTOR, NET_LEVEL

#: "fired" if a safety net set any raw or adjusted p-value of the family.
NetRole: TypeAlias = Literal["fired", "not fired"]


_NAMES = {
    "westfall-young": "the Westfall-Young step-down procedure",
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr_bh": "the Benjamini-Hochberg procedure",
}


def _name(method: str) -> str:
    return _NAMES.get(method, f"the {method} correction")


class Adjustment(NamedTuple):
    """The adjustment of a family. Its methods take `n_shown`, the tests in the part at hand."""

    method: str
    #: The size of the whole family.
    n_tests: int
    #: None unless safety nets were adjusted apart from their tests.
    nets: NetRole | None = None

    @property
    def name(self) -> str:
        return _name(self.method)

    def table_notes(self, n_shown: int) -> list[str]:
        coverage = f"Adjusted p-values cover the {self.n_tests} tests by {self.name}"
        # A two-stage procedure estimates the share of true nulls at the level that it is run at.
        if self.method.lower().startswith(("fdr_ts", "fdr_2s")):
            coverage += ", and hold at the 5% level only"
        notes = [f"{coverage}."]
        if n_shown < self.n_tests:
            notes.append(f"This table shows {n_shown:,} of those tests.")
        if self.nets == "fired":
            notes.append(self._rule_for_nets())
        return notes

    def methods(self, n_shown: int) -> list[str]:
        if self.n_tests < 2:
            return []
        how = self.name
        if n_shown < self.n_tests:
            steps = [
                f"The p-values are adjusted by {how} in a family of {self.n_tests:,} tests, "
                f"and this report covers {n_shown:,} of them."
            ]
        else:
            steps = [f"The {self.n_tests:,} p-values are adjusted together by {how}."]
        if self.nets is not None:
            steps.append(self._rule_for_nets())
        return steps

    def _rule_for_nets(self) -> str:
        how = _name(net_adjustment(self.method))
        return (
            f"The adjustment is of the p-values before the safety net. The nets' own p-values are "
            f"adjusted by {how}, and {NET_FACTOR} times the result replaces an adjusted p-value "
            f"if it is smaller and at most {NET_FACTOR * NET_LEVEL:g}. Each kind of test in the "
            "nets adds at most half a point to the family's error, if it is itself valid."
        )
