"""`joint_test`."""

from typing import Any, Unpack

from pdhet.analyses.test.run import run_tests
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import FamilyArguments
from pdhet.results.result import HetResult
from pdhet.results.results import HetResults


@spelled_out
def joint_test(
    formula: str, data: Any, **options: Unpack[FamilyArguments]
) -> HetResult | HetResults:
    """Test for a constant effect on a vector of outcomes. `df.het.joint_test` is this call.

    It also sees a treatment that changes only how the outcomes move together. Rows need every
    outcome, and each outcome is divided by its own bandwidth. `method` is "adaptive", "L", "HKZ" or
    "D", by permutation.

    Parameters
    ----------
    formula : str
        `"y1 + y2 ~ D"`, with covariates after `|` if any.
    data : DataFrame
        Of pandas or polars, or a pyarrow Table.
    **options
        As in `heterogeneity_test`.

    Returns
    -------
    HetResult or HetResults
        One test for each treated arm.

    References
    ----------
    Ramirez-Cuellar, J. Testing for Idiosyncratic Treatment Effect Heterogeneity.

    Henze, N., Klar, B. and Zhu, L.-X. (2005). Checking the adequacy of the multivariate
    semiparametric location shift model. Journal of Multivariate Analysis 93, 238-256.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import nsw_mixtape
    >>> df = nsw_mixtape.load_pandas().data
    >>> df.het.joint_test("re75 + re78 ~ treat", n_resamples=199, rng=1).joint
    ('re75', 're78')
    """
    return run_tests(formula, data, options, joint=True)
