"""The result of one test. Pickles name this module, so it keeps its place."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.results.stored import Stored
from pdhet.results.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pdhet.results.summary import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HetResult(Stored, Tabulated):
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
    ate, ate_se : float
        The average effect and its standard error under the design.
    nobs, n_treated, n_control, n_dropped : int
        Rows used, by arm, and rows of these two arms (or of none) that were left out.
    outcome, treatment, control
        The outcome's label and the two levels compared.
    subgroup
        The key under which `combine` got this result; otherwise None.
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
    #: The outcomes of a joint test.
    joint: tuple[str, ...] = ()
    null_distribution: Floats | None = None
    null_zvalues: Floats | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()
    subgroup: Any = None
    _components: tuple[tuple[str, float, float, float], ...] = ()
    _profile: Floats | None = None
    _estimate: tuple[float, float] | None = None
    _extremity: Floats | None = None
    _draws_source: str | None = None
    #: Digests that tell this result's frame from another with the same treatment column.
    _frame_marks: tuple[tuple[str, str, bool], ...] = ()
    _quantiles: Floats | None = None
    _effective_sizes: tuple[float, float] = (np.nan, np.nan)

    @property
    def nobs(self) -> int:
        return self.n_treated + self.n_control

    @property
    def components(self) -> pd.DataFrame:
        """The spread and shape tests behind the adaptive one; empty for other methods."""
        columns = ["component", "statistic", "pvalue", "weight"]
        return pd.DataFrame(list(self._components), columns=columns).set_index("component")

    @property
    def profile(self) -> pd.DataFrame | None:
        """With `inference="ci"`, the p-value at each candidate (average) effect."""
        if self._profile is None:
            return None
        return pd.DataFrame(self._profile, columns=["effect", "pvalue"], copy=True)

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The confidence interval for L, from `method="L", inference="asymptotic"`."""
        from scipy.special import ndtri

        if self._estimate is None:
            raise HetError("conf_int() needs method='L' with inference='asymptotic'.")
        if not 0 < alpha < 1:
            raise HetError(f"alpha must be between 0 and 1, not {alpha!r}.")
        estimate, margin = self._estimate[0], -float(ndtri(alpha / 2)) * self._estimate[1]
        return estimate - margin, estimate + margin

    def _family(self) -> tuple[tuple["HetResult", ...], str | None]:
        return (self,), None

    def summary(self) -> "Summary":
        """The null in words, the design, the test and how to read it."""
        from pdhet.results.report import single_summary

        return single_summary(self)

    def plot(self, kind: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw one picture and return its axes. Needs the `plot` extra.

        Parameters
        ----------
        kind : {"distributions", "quantiles", "cf", "null", "profile"}
            The arms' aligned distributions (the default);
            quantile effects against the constant-effect line;
            the characteristic functions; the null distribution; the `ci` profile.
        ax : matplotlib.axes.Axes, optional
        """
        from pdhet.results.plots import plot_result

        return plot_result(self, kind, ax)

    def __repr__(self) -> str:
        return (
            f"<HetResult {self.outcome} ~ {self.treatment_name}: {self.method}, "
            f"p = {self.pvalue:.3g}, n = {self.nobs}>"
        )
