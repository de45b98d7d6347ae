"""The choices that the data made in one analysis. `pdhet/thresholds.py` has what decides them."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

Estimator: TypeAlias = Literal[
    "least squares",
    "precision-weighted least squares",
    "Hodges-Lehmann",
    "Huber",
    "precision-weighted Huber",
    "pairwise-difference",
    "atom",
    "minimum distance",
    "tie-restoring",
    "agreement in the window",
    "agreement at an edge",
    "two-stage least squares",
    "least squares in the window",
    "kernel regression",
    "cross-fitting",
]


@dataclass(frozen=True)
class Plan:
    """Each step returns the choices that it made, and `|` joins them. None is a choice not met."""

    #: Which of the covariates and controls were fitted. An atom leaves "some" or "none".
    adjustment: Literal["all", "some", "none"] | None = None
    #: The value that many controls share and the one that many treated share, or with take-up, many
    #: non-takers and many takers.
    atom: tuple[float, float] | None = None
    #: Whether such values were found, and ignored as not the compliers'.
    atom_set_aside: bool | None = None
    #: With `bounds=`, the outcome's floor and ceiling, which "observed" takes from the data.
    outcome_bounds: tuple[float, float] | None = None
    #: The estimator of the effect under the null.
    alignment: Estimator | None = None
    weights_in_alignment: bool | None = None
    #: The step of the grid that this effect was rounded to.
    lattice_step: float | None = None
    heavy_tails: bool | None = None
    #: The one fit of the aligned outcome, on all rows, that removes the controls.
    pooled_fit: Estimator | None = None
    #: What each arm of each draw is refitted by. "mean" is no regression at all.
    refit: Estimator | Literal["mean", "within the window"] | None = None
    #: In robust sds, where a refit by Huber's estimator clips the residuals.
    clip: float | None = None
    #: Why tails or modes did not get the robust refit that they would suggest.
    refit_veto: Literal["covariates explain the spread", "too little gain"] | None = None
    #: Whether the compliers' effect is estimated again in each draw.
    two_stage_refit: bool | None = None
    #: What the p-value joins, of "spread" and "shape", or another method's name, and "zeros".
    components: tuple[str, ...] | None = None
    kernel_sums: str | None = None
    draws: Literal["random", "enumerated", "given", "counted", "normal"] | None = None
    #: Whether draws that tie with the statistic count half.
    mid_p: bool | None = None
    #: Whether `inference="auto"`, on a large sample, found the asymptotic test's conditions met.
    asymptotic_conditions_met: bool | None = None
    #: Whether the asymptotic law allows for the slopes' errors at second order.
    second_order_correction: bool | None = None

    #: Whether the default's net replaced its p-value, or why there was none.
    safety_net: Literal["fired", "not fired", "heaped", "too few units", "no law"] | None = None
    #: The same for the conditional test in that net.
    conditional_net: Literal["fired", "not fired", "too few units", "no law"] | None = None
    #: In the conditional test: what its scores are of, and whether it used the sampling weights.
    conditional_scores: Literal["residuals", "atom"] | None = None
    weights_in_conditional: bool | None = None
    #: In the rank test: the highest polynomial,
    rank_degree: int | None = None
    #: and the sd of the bell that each row was spread over.
    rank_smoothing: float | None = None
    #: Whether the rank or the conditional test meets the conditions that make it exact.
    finite_sample_valid: bool | None = None

    #: In `moderators`: the terms that the outcome was adjusted for,
    adjusted_for: tuple[str, ...] | None = None
    #: how its residuals were clipped, and at which quantiles.
    clipping: Literal["residuals", "beside the atom", "none"] | None = None
    clip_quantiles: tuple[float, float] | None = None

    #: In `effects`: the estimator of each arm's slopes,
    slopes: Estimator | None = None
    #: the share of each tail that the sd's lower limit ignores (None on two values),
    sd_trim: float | None = None
    #: and the lowest quantile, if only the top of a rare outcome is shown.
    lowest_quantile: float | None = None

    #: In `sorted_groups`: whether unequal weights went to the learner too,
    weighted_learner: bool | None = None
    #: and how many columns the ridge took squares and products of, if not all.
    product_columns: int | None = None

    #: In a joint test, each outcome's own choices.
    by_outcome: "tuple[Plan, ...] | None" = None

    def __or__(self, other: "Plan") -> "Plan":
        return replace(self, **other.choices())

    def choices(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}
