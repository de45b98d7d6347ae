"""The result of one test. Pickles name this module, so it keeps its place."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdhet.prose import listed
from pdhet.render.style import Style
from pdhet.render.summary import Summary
from pdhet.render.table import Table
from pdhet.render.words import Namer
from pdhet.results.methods import of_tests
from pdhet.results.methods.paragraph import Steps
from pdhet.results.of_tests.plots import plot_result
from pdhet.results.of_tests.summaries import single_summary
from pdhet.results.of_tests.table import results_table, tidy_frame
from pdhet.results.record import Record
from pdhet.results.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HetResult(Record, Tabulated):
    """One test of whether a treatment's effect is the same for everyone.

    Attributes
    ----------
    statistic : float
        For "L", "HKZ" and "D", the paper's quantity at `bandwidth`. For "adaptive", minus the
        log (base 10) of the smaller weighted tail probability.
    zvalue : float
        The studentized statistic, where the method has one; otherwise NaN.
    pvalue, pvalue_se : float
        The p-value and its Monte Carlo standard error.
    pvalue_adj : float
        Adjusted for the other tests of the `HetResults` that this came from; alone, `pvalue`.
    rank_pvalue : float
        That of the rank test in the default's safety net; NaN where there is none. With
        `effect="proportional"` it covers the share of zeros too, under every inference.
    null_effect : float
        The effect under the null, which quantile plots draw. It is the mean over the
        rows with covariates, and in logs with `effect="proportional"`.
    ate, ate_se : float
        The average effect and its standard error under the design.
    control_mean, control_sd, treated_sd : float
        Of the outcome, under the design's weights.
    nobs, n_treated, n_control, n_dropped : int
        Rows used, by arm, and rows that were left out: the frame's or the subgroup's, but for the
        complete rows of other arms.
    outcome, treatment, control
        The outcome's label and the two levels compared.
    arm_levels : tuple of str
        All the treatment's levels, as text.
    subgroup
        The group of `by=`, or the key under which `combine` got this result; otherwise None.
    takeup, first_stage
        The column of treatment received, and the offer's effect on it. `ate` and `ate_se` are
        then the compliers', by two-stage least squares.
    effect, ratio
        The null, "additive" or "proportional", and for the second the factor: the geometric mean
        over the positive outcomes.
    method, inference, recipe, bandwidth, theta, learner, n_resamples
        What ran.
    seed : int
        Pass it as `rng` to get the same draws again.
    null_distribution, null_zvalues : numpy.ndarray or None
        `statistic` and `zvalue` in each draw.
    cumulative_probability : float
        The share of draws below `statistic`.
    notes : tuple of str
        What was dropped or assumed, and any reason for doubt.
    warnings : tuple of str
        Those of `notes` that are reasons for doubt. Tables print them.
    caveats : tuple of str
        Those of `notes` that change how the numbers are read. Tables print them too.
    fit_options : mapping
        What ran, with every choice that the data made. `methods()` puts it into words.
    """

    @property
    def components(self) -> pd.DataFrame:
        """The tests of spread, shape and any zeros behind the p-value; empty for a single test."""
        columns = ["component", "statistic", "pvalue", "weight"]
        return pd.DataFrame(list(self._components), columns=columns).set_index("component")

    @property
    def profile(self) -> pd.DataFrame | None:
        """With `inference="ci"`, the p-value at each candidate (average) effect."""
        if self._profile is None:
            return None
        return pd.DataFrame(self._profile, columns=["effect", "pvalue"], copy=True)

    def tidy(self) -> pd.DataFrame:
        """A flat frame with one row."""
        return tidy_frame([self])

    def _tables(self, style: Style) -> list[Table]:
        return [results_table([self], None, style)]

    def summary(self) -> Summary:
        """The null in words, the design, the test and how to read it."""
        return single_summary(self)

    def plot(self, kind: str | None = None, ax: "Axes | None" = None, labels: Any = None) -> "Axes":
        """Draw one plot and return its axes. Needs the `plot` extra.

        Parameters
        ----------
        kind : {"difference", "distributions", "quantiles", "cf", "null", "profile"}
            Where the aligned arms differ (the default); their distributions;
            quantile effects with the effect under the null and the average effect;
            the characteristic functions; the null distribution; the `ci` profile.
        ax : matplotlib.axes.Axes, optional
        labels : mapping, optional
            Display names of the outcome, the treatment, its arms and the subgroup.
        """
        return plot_result(self, kind, ax, labels)

    def _own_options(self) -> dict[str, Any]:
        enumerated = {"draws": "enumerated"} if self.exhaustive else {}
        ungrouped = {"n_ungrouped": self._n_ungrouped} if self._n_ungrouped else {}
        return {"tested": not np.isnan(self.pvalue), **enumerated, **ungrouped}

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return of_tests.steps(self.fit_options, outcome, name)

    def _outcome_phrase(self, name: Namer) -> str:
        return f"{listed(map(name, self.joint))} jointly" if self.joint else name(self.outcome)

    def __repr__(self) -> str:
        return (
            f"<HetResult {self.outcome} ~ {self.treatment_name}: {self.method}, "
            f"p = {self.pvalue:.3g}, n = {self.nobs}>"
        )
