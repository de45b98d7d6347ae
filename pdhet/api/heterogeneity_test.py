"""`heterogeneity_test`, which is `df.het.test`."""

from typing import Any, Unpack

from pdhet.analyses.test.run import run_tests
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import FamilyArguments
from pdhet.results.result import HetResult
from pdhet.results.results import HetResults


@spelled_out
def heterogeneity_test(
    formula: str, data: Any, **options: Unpack[FamilyArguments]
) -> HetResult | HetResults:
    """Test whether a treatment's effect is the same for everyone. `df.het.test` is this call.

    Parameters
    ----------
    formula : str
        `"y ~ D"`, or `"y ~ D | x1 + x2"` to ask whether any variation is left that the covariates
        after `|` do not explain. A formula runs Python: take none from strangers.
    data : DataFrame
        Of pandas, polars or Dask, or a pyarrow Table. It is never changed.
    **options
        The method, the design and the draws.

    Returns
    -------
    HetResult or HetResults
        `HetResult` for one outcome in the formula and two arms; `HetResults` otherwise.

    Raises
    ------
    HetError
        For ambiguous data, and for options that do not work together.

    References
    ----------
    Ramirez-Cuellar, J. Testing for Idiosyncratic Treatment Effect Heterogeneity.

    Ding, P., Feller, A. and Miratrix, L. (2016). Randomization inference for treatment effect
    variation. Journal of the Royal Statistical Society B 78, 655-671.

    Henze, N., Klar, B. and Zhu, L.-X. (2005). Checking the adequacy of the multivariate
    semiparametric location shift model. Journal of Multivariate Analysis 93, 238-256.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import nsw_mixtape
    >>> df = nsw_mixtape.load_pandas().data
    >>> result = pdhet.heterogeneity_test("re78 ~ treat", df, rng=1)
    >>> result.nobs, round(result.ate)
    (445, 1794)
    """
    return run_tests(formula, data, options, joint=False)
