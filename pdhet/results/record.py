"""The numbers of one test, which `HetResult` documents and presents."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.results.reported_design import ReportedDesign
from pdhet.results.subgroups import InSubgroup


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record(InSubgroup):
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
    _components: tuple[tuple[str, float, float, float], ...] = ()
    _profile: Floats | None = None
    _estimate: tuple[float, float] | None = None
    #: Where a safety net ran, its p-value and the one that it backs up. A family adjusts each.
    _net_pvalue: float = np.nan
    _pvalue_before_net: float = np.nan
    _extremity: Floats | None = None
    _draws_source: str | None = None
    #: Digests that tell this result's frame from another with the same treatment column.
    _frame_marks: tuple[tuple[str, str, bool], ...] = ()
    control_mean: float = np.nan
    control_sd: float = np.nan
    treated_sd: float = np.nan
    _residual_sds: tuple[float, ...] = (np.nan, np.nan)
    _two_valued: bool = False
    #: The largest average effect that the outcome's range allows.
    _largest_effect: float = np.inf
    #: What plots draw on; results of the first release have `_quantiles` in its place.
    _sketches: Floats | None = None
    _quantiles: Floats | None = None
    #: The effect that the sketches lack.
    _constant: float = np.nan
    _effective_sizes: tuple[float, float] = (np.nan, np.nan)

    @property
    def nobs(self) -> int:
        return self.n_treated + self.n_control

    @property
    def null_effect(self) -> float:
        return self.ate if np.isnan(self._constant) and not self._wording.scale else self._constant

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
            raise HetError("conf_int() needs method='L' with inference='asymptotic'.")
        if not 0 < alpha < 1:
            raise HetError(f"alpha must be between 0 and 1, not {alpha!r}.")
        estimate, margin = self._estimate[0], -float(ndtri(alpha / 2)) * self._estimate[1]
        # L is a difference of two means of a kernel that lies between zero and one.
        return max(estimate - margin, -1.0), min(estimate + margin, 1.0)
