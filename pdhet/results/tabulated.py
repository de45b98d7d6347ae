"""The formats and table options that every result has."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, TypedDict, Unpack

import pandas as pd

from pdhet.keywords import Keyword, spelled_out
from pdhet.render.style import Style, check_style, dressed, frame_table
from pdhet.render.summary import PathLike, Summary, saved
from pdhet.render.table import Table
from pdhet.render.words import Namer
from pdhet.results.attrition import ATTRITION_COLUMNS, with_attrition

#: The options that `dressed` applies to finished tables. The others make up the `Style`.
_DRESSING = ("groups", "caption", "label", "notes")


class TableOptions(TypedDict, total=False):
    """Keywords of `to_latex`, `to_markdown`, `to_html`, `to_csv` and `to_text`.

    Attributes
    ----------
    labels : mapping
        Display names of outcomes, arms and covariates. Empty and unused entries are ignored, so
        Stata's `variable_labels()` can be passed as it comes. A key `(column, level)` labels one
        column's level: an arm, a subgroup, a moderator's group or a dummy. A column's label also
        applies inside `C()`, products and expressions.
    groups : mapping
        Panels, as `{title: [outcomes]}` or `{outcome: title}`; or of terms, where rows are terms.
    caption : str
    label : str
        The LaTeX label, or the HTML id.
    digits : int
        Decimals of every number but counts. An estimate that would then print as zero gets more,
        and 0 or 1 leaves p-values at 3. By default each row's amounts get those that suit its
        scale, and p-values 3.
    stars : bool or sequence of float
        True marks p-values at or below 0.1, 0.05 and 0.01.
    columns : sequence of str
        Which columns of `tidy()` to show, in order. Tests also have "control_mean", "control_sd",
        "treated_sd", "pvalue_spread", "pvalue_shape" and "pvalue_zeros", and moderators have those
        of `groups`. Every result has "missing_treated", "missing_control" and "attrition_pvalue".
    probability : {"pvalue", "cumulative"}
        For tests, "cumulative" shows the percentage of draws below the statistic,
        as the paper does.
    notes : bool or str
        False leaves the notes out; text is added to them.
    """

    labels: Annotated[Mapping[Any, str] | pd.Series | None, Keyword(None)]
    groups: Annotated[Mapping[Any, Any] | pd.Series | None, Keyword(None)]
    caption: Annotated[str | None, Keyword(None)]
    label: Annotated[str | None, Keyword(None)]
    digits: Annotated[int | None, Keyword(None)]
    stars: Annotated[bool | Sequence[float], Keyword(False)]
    columns: Annotated[Sequence[str] | None, Keyword(None)]
    probability: Annotated[Literal["pvalue", "cumulative"], Keyword("pvalue")]
    notes: Annotated[bool | str, Keyword(True)]


class Tabulated:
    """Gives a result every format and table option. It needs only `tidy`; `_layout` is optional."""

    def tidy(self) -> pd.DataFrame:
        raise NotImplementedError

    def _layout(self, style: Style) -> list[Table]:
        """The result's own tables, the main one last."""
        return [frame_table(self.tidy(), style)]

    def _printed(self, style: Style) -> list[Table]:
        """The tables for a paper. By default they are the summary's."""
        return self._layout(style)

    def _choosable(self, columns: Sequence[str]) -> pd.DataFrame:
        """The frame that `columns=` picks from."""
        return self.tidy()

    def _column_namers(self, name: Namer) -> dict[str, Callable[[Any], str]]:
        """For each column of that frame that holds levels or dummies, a row's text in it."""
        members = getattr(self, "results", ())
        return members[0]._column_namers(name) if members else {}

    def _tables(self, style: Style) -> list[Table]:
        """The tables for a paper, with the main one rebuilt from `columns=` if that was given."""
        tables = self._printed(replace(style, columns=None))
        if style.columns is None:
            return tables
        frame = self._choosable([name for name in style.columns if name not in ATTRITION_COLUMNS])
        if not ATTRITION_COLUMNS.keys().isdisjoint(style.columns):
            frame = with_attrition(frame, getattr(self, "results", [self]))
        chosen = frame_table(frame, style, self._column_namers(style.name))
        notes = list(dict.fromkeys(tables[-1].notes + chosen.notes))
        return [*tables[:-1], replace(chosen, notes=notes, caption=tables[-1].caption)]

    def _report(self, options: Mapping[str, Any], titled: bool = True) -> Summary:
        """The tables under the user's `TableOptions`. Unless `titled`, they lose their captions."""
        dressing = {name: value for name, value in options.items() if name in _DRESSING}
        styling = {name: value for name, value in options.items() if name not in _DRESSING}
        style = replace(check_style(**styling), has_panels=dressing.get("groups") is not None)
        tables = self._tables(style)
        if not titled:
            tables = [replace(table, caption=None) for table in tables]
        return Summary(dressed(tables, **dressing))

    def summary(self) -> Summary:
        """The result in words and tables."""
        return Summary(self._layout(Style(is_summary=True)))

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict[str, str]:
        return self.summary()._repr_mimebundle_()

    @spelled_out
    def to_latex(
        self,
        path: PathLike = None,
        *,
        longtable: bool | None = None,
        tabular: bool = False,
        standalone: bool = False,
        **options: Unpack[TableOptions],
    ) -> str:
        r"""A booktabs table, returned and also written to `path` if given.

        Parameters
        ----------
        longtable : bool, optional
            Break across pages, with the longtable package. By default, past 35 lines.
        tabular : bool
            Only the `tabular` environment, for `\input` inside your own float.
        standalone : bool
            A whole document, ready for pdflatex.
        **options
            See `TableOptions`.
        """
        report = self._report(options, titled=not tabular)
        return saved(report.as_latex(longtable, tabular, standalone), path)

    @spelled_out
    def to_markdown(self, path: PathLike = None, **options: Unpack[TableOptions]) -> str:
        """The table as Markdown."""
        return saved(self._report(options).as_markdown(), path)

    @spelled_out
    def to_html(self, path: PathLike = None, **options: Unpack[TableOptions]) -> str:
        """The table as HTML."""
        return saved(self._report(options).as_html(), path)

    @spelled_out
    def to_csv(self, path: PathLike = None, **options: Unpack[TableOptions]) -> str:
        """The formatted table as CSV. For full precision use `tidy().to_csv()`."""
        return saved(self._report(options).as_csv(), path)

    @spelled_out
    def to_text(self, path: PathLike = None, **options: Unpack[TableOptions]) -> str:
        """The table as plain text."""
        return saved(self._report(options).as_text(), path)
