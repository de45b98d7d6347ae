"""`moderators`."""

from dataclasses import replace
from typing import Any, Unpack

from pdhet.analyses.moderators.family import adjusted_collection
from pdhet.analyses.moderators.run import run_moderators
from pdhet.errors import HetError
from pdhet.inference.multiple import WESTFALL_YOUNG, check_adjustment
from pdhet.inference.route import require_route
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import ModeratorArguments
from pdhet.pipeline.call import Call, check_estimate_call, is_dask
from pdhet.pipeline.checks import check_terms, positive_number
from pdhet.results.collection import Collection
from pdhet.results.moderators import Moderators


@spelled_out
def moderators(
    formula: str,
    data: Any,
    *,
    alpha: float = 0.05,
    adjust: str | None = "holm",
    **options: Unpack[ModeratorArguments],
) -> Moderators | Collection[Moderators]:
    """With which covariates does the effect vary? `df.het.moderators` is this call.

    Parameters
    ----------
    formula : str
        The candidates follow `|`. A row that lacks one still counts for the others.
    data : pandas.DataFrame or dask.dataframe.DataFrame
    alpha : float
        The groups' intervals hold together with confidence 1 - alpha.
    adjust : str or None
        For a collection's omnibus tests: "westfall-young", a method of statsmodels'
        `multipletests`, or None. "auto" is Westfall-Young where the draws are shared, and Holm
        otherwise.
    **options
        The null, the design and the draws.

    Returns
    -------
    Moderators or Collection
        A collection for several outcomes, arms or subgroups.

    References
    ----------
    Huber, P. J. (1964). Robust estimation of a location parameter. Annals of Mathematical
    Statistics 35, 73-101.

    Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple Testing. Wiley.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pdhet
    >>> age, income, noise = np.random.default_rng(0).normal(size=(3, 600))
    >>> df = pd.DataFrame({"D": np.arange(600) % 2, "age": age, "income": income})
    >>> found = df.assign(y=df.D * age + noise).het.moderators("y ~ D | age + income", rng=1)
    >>> found.tidy().query("pvalue_adj < 0.01").term.tolist()
    ['age']
    """
    alpha = positive_number(alpha, "alpha", 0.5)
    adjust = check_adjustment(adjust)
    call = check_estimate_call(formula, data, options)
    check_terms(call.model, "moderators")
    require_route(call.null, "moderators", "moderators")
    if adjust == WESTFALL_YOUNG:
        call = _drawing_rows(call, data)
    found = run_moderators(data, call, alpha)
    return adjusted_collection(found, adjust) if isinstance(found, Collection) else found


def _drawing_rows(call: Call, data: Any) -> Call:
    """The call, with the one kind of draws that its results can share."""
    if is_dask(data) or call.options.inference == "asymptotic":
        raise HetError(
            "adjust='westfall-young' draws the rows of a pandas frame, so it works with neither "
            "Dask nor inference='asymptotic'. Use adjust='holm' or 'auto'."
        )
    return replace(call, options=replace(call.options, inference="permutation"))
