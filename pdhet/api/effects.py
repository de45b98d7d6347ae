"""`effects`."""

import math
import numbers
from typing import Any, Unpack

from pdhet.analyses.effects.limits import bound_effects
from pdhet.errors import HetError
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import EstimateArguments
from pdhet.pipeline.call import check_estimate_call
from pdhet.pipeline.checks import positive_number
from pdhet.pipeline.driver import for_each, require_pandas
from pdhet.results.collection import Collection
from pdhet.results.effects import Effects


@spelled_out
def effects(
    formula: str,
    data: Any,
    *,
    alpha: float = 0.05,
    threshold: float = 0,
    **options: Unpack[EstimateArguments],
) -> Effects | Collection[Effects]:
    """How much do effects vary, and whose outcome rises or falls? `df.het.effects` is this call.

    Parameters
    ----------
    formula : str
        With covariates after `|`, the sd and the quantile effects are of what they leave.
    data : DataFrame
        Of pandas or polars, or a pyarrow Table.
    alpha : float
        Each interval holds with confidence 1 - alpha.
    threshold : float
        The shares are of people whose own effect is above, and below, this.
    **options
        The design and the draws.

    Returns
    -------
    Effects or Collection
        A collection for several outcomes or arms.

    References
    ----------
    Ding, P., Feller, A. and Miratrix, L. (2019). Decomposing treatment effect variation. Journal
    of the American Statistical Association 114, 304-317.

    Makarov, G. D. (1981). Estimates for the distribution function of a sum of two random variables
    when the marginal distributions are fixed. Theory of Probability and Its Applications 26,
    803-806.

    Examples
    --------
    >>> import pdhet
    >>> found = pdhet.simulate.scale(2000, rng=0).het.effects("y ~ D", rng=1)
    >>> 0.3 < found.sd_interval[0] < 0.55 and found.share_positive[0] > 0.25
    True
    """
    require_pandas(data, "effects")
    alpha = positive_number(alpha, "alpha", 0.5)
    if not isinstance(threshold, numbers.Real) or not math.isfinite(threshold):
        raise HetError(f"threshold must be a finite number, not {threshold!r}.")
    call = check_estimate_call(formula, data, options)
    return for_each(
        data, call, lambda case, pool: bound_effects(case, call, alpha, float(threshold), pool)
    )
