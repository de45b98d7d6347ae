"""The sizes and scales at which the interacted regression cannot be fitted."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.errors import UntestableError

MAX_SCALE = 1e120
#: An arm needs this many rows more than the covariates have columns.
SPARE_ROWS = 3


def check_scales(outcome_sd: float, column_sds: Floats) -> None:
    """Refuse scales at which the square of the outcome times, or over, a column may overflow."""
    orders_of_magnitude = abs(np.log10(outcome_sd or 1)) + np.abs(np.log10(column_sds)).max()
    if orders_of_magnitude > np.log10(MAX_SCALE):
        raise UntestableError(
            f"its sd ({outcome_sd:.3g}) times or over a covariate's passes the limit of "
            f"{MAX_SCALE:g}, where variances overflow; change their units"
        )


def check_size(arm_rows: tuple[int, int], n_regressors: int, n_covariates: int) -> None:
    """Refuse rows too few to fit each arm's slopes, or to leave two degrees of freedom in all."""
    smaller_arm = min(arm_rows)
    needed = n_covariates + SPARE_ROWS if n_covariates else 2
    if smaller_arm < needed or sum(arm_rows) - n_regressors < 2:
        raise UntestableError(
            f"the smaller arm has {smaller_arm} rows, too few for the covariates and controls "
            f"(it needs at least {needed}); use fewer of them"
        )
