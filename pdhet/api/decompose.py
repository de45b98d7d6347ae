"""`decompose`."""

from typing import Any, Unpack

from pdhet.analyses.decompose.decomposition import decomposition
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import DecomposeArguments
from pdhet.pipeline.call import check_call
from pdhet.pipeline.driver import for_each, require_pandas
from pdhet.results.collection import Collection
from pdhet.results.decomposition import Decomposition


@spelled_out
def decompose(
    formula: str, data: Any, **options: Unpack[DecomposeArguments]
) -> Decomposition | Collection[Decomposition]:
    """How much does the effect vary, and explained by what? `df.het.decompose` is this call.

    Parameters
    ----------
    formula, data
        Several outcomes, arms or subgroups give a `Collection`.
    **options
        The design, and any take-up.

    References
    ----------
    Ding, P., Feller, A. and Miratrix, L. (2019). Decomposing treatment effect variation. Journal
    of the American Statistical Association 114, 304-317.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import social_insure
    >>> df = social_insure.load_pandas().data
    >>> df.het.decompose("takeup_survey ~ intensive | age + male").params.index.tolist()
    ['Intercept', 'age', 'male']
    """
    require_pandas(data, "decompose")
    # Nothing is drawn. With the fewest draws that are ever advised, a long run is not told of them.
    call = check_call(formula, data, {**options, "rng": 0, "n_resamples": 199})
    return for_each(data, call, lambda case, pool: decomposition(case, call, pool))
