"""The result of one test. Pickles name this module, so it keeps its place."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.prose import listed
from pdhet.render.style import Style
from pdhet.render.summary import Summary
from pdhet.render.table import Table
from pdhet.render.words import Namer
from pdhet.results.methods.paragraph import Steps
from pdhet.results.reported_design import ReportedDesign
from pdhet.results.subgroups import InSubgroup
from pdhet.results.tabulated import Tabulated
from pdhet.results.test.methods import heterogeneity_steps
from pdhet.results.test.plots import plot_result
from pdhet.results.test.summaries import single_summary
from pdhet.results.test.table import results_table, tidy_frame
from pdhet.results.test.terms import terms_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HetResult(InSubgroup, Tabulated):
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
    conditional_pvalue : float
        The same for the conditional test, which compares the arms along each term. See `terms`.
    null_effect : float
        The effect under the null, which quantile plots draw. It is the mean over the
        rows with covariates, and in logs with `effect="proportional"`.
    ate, ate_se : float
        The average effect and its standard error under the design.
    ate_interval : (float, float)
        Its 95% confidence interval.
    control_mean, control_sd, treated_sd : float
        Of the outcome, under the design's weights.
    nobs, n_treated, n_control, n_dropped : int
        Rows used, by arm, and rows that were left out: the frame's or the subgroup's, but for the
        complete rows of other arms.
    missing_treated, missing_control, attrition_pvalue : float
        The share of each arm that lacks the outcome, and the test of their difference.
    outcome, treatment, control
        The outcome's label and the two levels compared.
    arm_levels : tuple of str
        All the treatment's levels, as text.
    baseline : tuple
        With `baseline=`, the outcome and its own terms, as a pair; in a joint test, one for each.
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

    formula: str
    outcome: Any
    treatment_name: str
    treatment: Any
    control: Any
    method: str
    recipe: str
    inference: str
    statistic: float = np.nan
    zvalue: float = np.nan
    pvalue: float = np.nan
    pvalue_se: float = np.nan
    pvalue_adj: float = np.nan
    rank_pvalue: float = np.nan
    conditional_pvalue: float = np.nan
    cumulative_probability: float = np.nan
    ate: float = np.nan
    ate_se: float = np.nan
    n_treated: int = 0
    n_control: int = 0
    n_dropped: int = 0
    n_strata: int = 0
    n_clusters: int = 0
    bandwidth: float | tuple[float, ...] | None = None
    theta: float = 2.0
    learner: str = "ols"
    n_resamples: int = 0
    exhaustive: bool = False
    seed: int = 0
    covariates: tuple[str, ...] = ()
    controls: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    cluster: str | None = None
    weights: str | None = None
    own_assignments: bool = False
    arm_levels: tuple[str, ...] = ()
    baseline: tuple[tuple[str, tuple[str, ...]], ...] = ()
    #: The outcomes of a joint test.
    joint: tuple[str, ...] = ()
    null_distribution: Floats | None = None
    null_zvalues: Floats | None = None
    warnings: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()
    effect: str = "additive"
    ratio: float = np.nan
    takeup: str | None = None
    first_stage: float = np.nan
    #: Rows of the frame that are in no subgroup, as a column of `by=` is missing there.
    _n_ungrouped: int = 0
    #: Each component's name, statistic, p-value and weight.
    _components: tuple[tuple[str, float, float, float], ...] = ()
    #: Each term's p-value, its adjusted one, and then the fields of a `TermDifference`.
    _terms: tuple[tuple[Any, ...], ...] | None = None
    #: With inference="ci", (candidates, 2): each candidate effect and its p-value.
    _profile: Floats | None = None
    #: The asymptotic estimate of L, and its standard error.
    _estimate: tuple[float, float] | None = None
    #: Where a safety net ran, its p-value and the one that it backs up. A family adjusts each.
    _net_pvalue: float = np.nan
    _pvalue_before_net: float = np.nan
    #: How extreme the data and each draw are, which Westfall-Young compares across a family.
    _extremity: Floats | None = None
    #: Equal for results that were tested on the same draws.
    _draws_source: str | None = None
    #: Digests that tell this result's frame from another with the same treatment column.
    _frame_marks: tuple[tuple[str, str, bool], ...] = ()
    control_mean: float = np.nan
    control_sd: float = np.nan
    treated_sd: float = np.nan
    #: Of the control arm and the treated, net of covariates and controls.
    _residual_sds: tuple[float, ...] = (np.nan, np.nan)
    _two_valued: bool = False
    #: What plots draw on, (arms, 2, points): each aligned arm's values and their shares.
    #: Results of the first release have `_quantiles`, (arms, points), in its place.
    _sketches: Floats | None = None
    _quantiles: Floats | None = None
    #: The effect under the null, which was taken off the treated arm's sketch.
    _constant: float = np.nan
    #: Each arm's number of rows, discounted for its design.
    _effective_sizes: tuple[float, float] = (np.nan, np.nan)

    @property
    def nobs(self) -> int:
        return self.n_treated + self.n_control

    @property
    def null_effect(self) -> float:
        if np.isnan(self._constant) and not self._wording.scale:
            return self.ate
        return self._constant

    @property
    def _is_adjusted(self) -> bool:
        """Whether the test fitted any covariate or control. An atom leaves them out."""
        return bool(self.covariates or self.controls) and self._choice("adjustment") != "none"

    @property
    def _tested_covariates(self) -> tuple[str, ...]:
        return self.covariates if self._is_adjusted else ()

    @property
    def _reported_design(self) -> ReportedDesign:
        return ReportedDesign(*(getattr(self, field) for field in ReportedDesign._fields))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The confidence interval for L, from `method="L", inference="asymptotic"`."""
        from scipy.special import ndtri

        if self._estimate is None:
            raise HetError(
                "conf_int() needs method='L' with inference='asymptotic', as it is the interval "
                "for L. That for the average effect is ate_interval."
            )
        if not 0 < alpha < 1:
            raise HetError(f"alpha must be between 0 and 1, not {alpha!r}.")
        estimate, error = self._estimate
        margin = -float(ndtri(alpha / 2)) * error
        # L is a difference of two means of a kernel that lies between zero and one.
        return max(estimate - margin, -1.0), min(estimate + margin, 1.0)

    @property
    def components(self) -> pd.DataFrame:
        """The tests of spread, shape and any zeros behind the p-value; empty for a single test."""
        columns = ["component", "statistic", "pvalue", "weight"]
        return pd.DataFrame(list(self._components), columns=columns).set_index("component")

    @property
    def terms(self) -> pd.DataFrame | None:
        """Where the conditional test ran, a row for each covariate, control and the strata.

        `pvalue_adj` allows for all the rows. `differs` is what the term's strongest contrast is
        in, and `gap` and `other_gap` are the treated less the controls in its `group` and its
        `other_group`, net of the effect under the null. For "spread" a gap is a share of the
        controls' mean absolute residual. For "level" it is in the outcome's units. For "atom" it
        is a difference in the share of rows at the commonest value, or at the larger of two.
        """
        return terms_frame(self)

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
        kind : {"difference", "distributions", "quantiles", "cf", "null", "profile", "terms"}
            Where the aligned arms differ (the default); their distributions;
            quantile effects with the effect under the null and the average effect;
            the characteristic functions; the null distribution; the `ci` profile;
            how the arms differ along each of `terms`.
        ax : matplotlib.axes.Axes, optional
        labels : mapping, optional
            Display names of the outcome, the treatment, its arms and the subgroup.
        """
        return plot_result(self, kind, ax, labels)

    def _extra_options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"tested": not np.isnan(self.pvalue)}
        if self.exhaustive:
            options["draws"] = "enumerated"
        if self._n_ungrouped:
            options["n_ungrouped"] = self._n_ungrouped
        return options

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return heterogeneity_steps(self.fit_options, outcome, name)

    def _outcome_phrase(self, name: Namer) -> str:
        return f"{listed(map(name, self.joint))} jointly" if self.joint else name(self.outcome)

    def __repr__(self) -> str:
        return (
            f"<HetResult {self.outcome} ~ {self.treatment_name}: {self.method}, "
            f"p = {self.pvalue:.3g}, n = {self.nobs}>"
        )
