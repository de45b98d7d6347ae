"""The tables that one result and many have in common."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack

import pandas as pd

from pdhet.results.summary import PathLike, Summarized, saved
from pdhet.results.table import Table

_TIDY = [
    "outcome", "treatment", "control", "method", "inference", "statistic", "zvalue", "pvalue",
    "pvalue_se", "pvalue_adj", "cumulative_probability", "ate", "ate_se", "nobs", "n_treated",
    "n_control", "n_dropped", "bandwidth",
]  # fmt: skip


class TableOptions(TypedDict, total=False):
    """Keywords of `to_latex`, `to_markdown`, `to_html`, `to_csv` and `to_text`.

    Attributes
    ----------
    labels : mapping
        Display names of outcomes, arms and covariates. Empty and unused entries are ignored, so
        Stata's `variable_labels()` can be passed as it comes.
    groups : mapping
        Panels, as `{title: [outcomes]}` or `{outcome: title}`.
    caption : str
    label : str
        The LaTeX label, or the HTML id.
    digits : int
        Decimals, 3 by default. Small numbers get more, so that none prints as zero.
    stars : bool or sequence of float
        True marks p-values at or below 0.1, 0.05 and 0.01.
    columns : sequence of str
        Which columns of `tidy()` to show, in order.
    probability : {"pvalue", "cumulative"}
        "cumulative" shows the percentage of draws below the statistic, as the paper does.
    notes : bool or str
        False leaves the notes out; text is added to them.
    """

    labels: Mapping[Any, str] | pd.Series | None
    groups: Mapping[Any, Any] | pd.Series | None
    caption: str | None
    label: str | None
    digits: int
    stars: bool | Sequence[float]
    columns: Sequence[str] | None
    probability: str
    notes: bool | str


class Tabulated(Summarized):
    def _family(self) -> tuple[Any, str | None]:
        raise NotImplementedError

    def _table(self, options: TableOptions) -> Table:
        from pdhet.results.layout import results_table

        return results_table(*self._family(), **options)

    def tidy(self) -> pd.DataFrame:
        """A flat frame with one row a test."""
        results, _ = self._family()
        return pd.DataFrame(
            {name: [getattr(result, name) for result in results] for name in _TIDY}
            | {"note": [" ".join(result.notes) for result in results]}
        )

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
        return saved(self._table(options).as_latex(longtable, tabular, standalone), path)

    def to_markdown(self, path: PathLike = None, **options: Unpack[TableOptions]) -> str:
        """The table as Markdown."""
        return saved(self._table(options).as_markdown(), path)

    def to_html(self, path: PathLike = None, **options: Unpack[TableOptions]) -> str:
        """The table as HTML."""
        return saved(self._table(options).as_html(), path)

    def to_csv(self, path: PathLike = None, **options: Unpack[TableOptions]) -> str:
        """The formatted table as CSV. For full precision use `tidy().to_csv()`."""
        return saved(self._table(options).as_csv(), path)

    def to_text(self, path: PathLike = None, **options: Unpack[TableOptions]) -> str:
        """The table as plain text."""
        return saved(self._table(options).as_text(), path)
