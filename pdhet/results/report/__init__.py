"""The result of `report`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Unpack

import pandas as pd

from pdhet.keywords import spelled_out
from pdhet.render import document
from pdhet.render.style import Style, check_style
from pdhet.render.summary import PathLike, Summary, saved
from pdhet.render.table import Table, facts_table
from pdhet.results.attrition import ATTRITION_COLUMNS
from pdhet.results.collection import Collection
from pdhet.results.effects import Effects
from pdhet.results.methods.paragraph import paper_names
from pdhet.results.moderators import Moderators
from pdhet.results.report.answers import Answer, Comparison, comparison, members
from pdhet.results.report.findings import findings
from pdhet.results.report.methods import report_methods
from pdhet.results.report.overview import overview_table
from pdhet.results.report.section import TITLE, section
from pdhet.results.result import HetResult
from pdhet.results.results import HetResults
from pdhet.results.sorted_groups import SortedGroups
from pdhet.results.stored import Stored
from pdhet.results.tabulated import TableOptions, Tabulated


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report(Stored, Tabulated):
    """One answer to whether, how and how much a treatment's effect varies.

    Attributes
    ----------
    test : HetResult or HetResults
    moderators, effects, sorted_groups
        The ordinary results behind the report, or None for a call that was not run. Their own
        p-values are those of the call alone: the report's are in `tidy()`.
    alpha : float
        The level of the verdicts.
    """

    test: HetResult | HetResults
    moderators: Moderators | Collection[Moderators] | None
    effects: Effects | Collection[Effects] | None
    sorted_groups: SortedGroups | Collection[SortedGroups] | None
    alpha: float
    #: The fields of an `Answer` for each result of `test`.
    _answers: tuple[tuple[Any, ...], ...]
    #: Each call that could not be run, and why.
    _left_out: tuple[tuple[str, str], ...] = ()

    @property
    def _comparisons(self) -> list[Comparison]:
        answers = list(map(Answer.stored, self._answers))
        n_tested = sum(not pd.isna(answer.pvalue) for answer in answers)
        by_part = [
            {comparison(result): result for result in members(part)}
            for part in (self.moderators, self.effects, self.sorted_groups)
        ]
        comparisons = []
        for answer, test in zip(answers, members(self.test), strict=True):
            others = (results.get(comparison(test)) for results in by_part)
            naming_level = self.alpha / max(n_tested, 1)
            comparisons.append(Comparison(answer, self.alpha, naming_level, test, *others))
        return comparisons

    def tidy(self) -> pd.DataFrame:
        """A row for each outcome and arm. What was not run is NaN.

        `pvalue` asks whether the effect varies. Every other p-value is adjusted for all the rows
        and is at least `pvalue_adj`, so that each can be compared with `alpha`: `pvalue_moderators`
        (with the covariates?), `pvalue_remaining` (beyond them?), and `pvalue_proportional` and
        `pvalue_bounds` (is it more than one percentage, or one amount before a cut?). `sd_lower`
        is the lower limit of `effects`, or zero where the tests do not bear that out.
        """
        rows = []
        for each in self._comparisons:
            names = ("outcome", "treatment", "nobs", "ate", "ate_se")
            row = {name: getattr(each.test, name) for name in names}
            row |= {k: v for k, v in each.answer._asdict().items() if k != "rivals"}
            row["pvalue_proportional"] = each.rival_pvalue("proportional")
            row["pvalue_bounds"] = each.rival_pvalue("bounds")
            rows.append(row | {"sd_lower": each.sd_lower, "verdict": each.verdict})
        return pd.DataFrame(rows)

    def _choosable(self, columns: Sequence[str]) -> pd.DataFrame:
        extras = ("control_mean", "control_sd", "treated_sd", *ATTRITION_COLUMNS)
        tests = members(self.test)
        return self.tidy().assign(**{name: [getattr(t, name) for t in tests] for name in extras})

    def _layout(self, style: Style) -> list[Table]:
        return [overview_table(self._comparisons, style)]

    def summary(self, labels: Any = None) -> Summary:
        """The findings in plain sentences, and then the overview table."""
        style = check_style(labels)
        first = members(self.test)[0]
        facts = {"Treatment": f"{style.name(first.treatment_name)} (control: {first.control})"}
        sentences = findings(self._comparisons, self._left_out, style)
        return Summary([facts_table(TITLE, facts, sentences), *self._layout(style)])

    def methods(self, labels: Any = None) -> str:
        """One paragraph for a paper. `labels` gives display names, as in tables."""
        return report_methods(self._comparisons, self.test, paper_names(labels))

    @property
    def fit_options(self) -> Mapping[str, Any]:
        """The test's `fit_options`, with `alpha`, and each other call's under its name."""
        options = dict(self.test.fit_options) | {"alpha": self.alpha}
        for name in ("moderators", "effects", "sorted_groups"):
            if (part := getattr(self, name)) is not None:
                options[name] = part.fit_options
        return MappingProxyType(options)

    def _section(self, options: Mapping[str, Any]) -> list[document.Block]:
        labels = options.get("labels")
        overview = self._report(options).tables
        style = check_style(labels, options.get("digits"), options.get("stars", False))
        comparisons = self._comparisons
        in_prose = Style(paper_names(labels), style.digits, scaled=style.scaled)
        sentences = findings(comparisons, self._left_out, in_prose)
        return section(comparisons, sentences, overview, self.methods(labels), style, labels)

    @spelled_out
    def to_latex(  # type: ignore[override]
        self, path: PathLike = None, *, standalone: bool = False, **options: Unpack[TableOptions]
    ) -> str:
        """The section as LaTeX, returned and also written to `path` if given.

        Parameters
        ----------
        path : str or path, optional
            The figures go into PDF files beside it. Without a path there are none.
        standalone : bool
            A whole document, ready for pdflatex.
        **options
            See `TableOptions`. All but `labels`, `digits` and `stars` apply to the first table.
        """
        return saved(document.as_latex(self._section(options), path, standalone), path)

    @spelled_out
    def to_markdown(self, path: PathLike = None, **options: Unpack[TableOptions]) -> str:
        """The section as Markdown. With a `path`, its figures go into PNG files beside it."""
        return saved(document.as_markdown(self._section(options), path), path)

    @spelled_out
    def to_html(self, path: PathLike = None, **options: Unpack[TableOptions]) -> str:
        """The section as one HTML page, with its figures inside it."""
        return saved(document.as_page(self._section(options), TITLE), path)

    def _repr_html_(self) -> str:
        return document.as_html(self._section({}))

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict[str, str]:
        return self.summary()._repr_mimebundle_() | {"text/html": self._repr_html_()}

    def __repr__(self) -> str:
        comparisons = self._comparisons
        if len(comparisons) == 1:
            (only,) = comparisons
            return f"<Report {only.test.outcome}: {only.verdict}>"
        n_varying = sum(each.varies for each in comparisons)
        return f"<Report: the effect varies in {n_varying} of {len(comparisons)} comparisons>"
