"""`moderators`."""

from dataclasses import replace
from typing import Any, Unpack

from pdhet.analyses.moderators.search import search_moderators
from pdhet.analyses.moderators.terms import read_moderators
from pdhet.inference.route import require_route
from pdhet.keywords import spelled_out
from pdhet.notes import Note
from pdhet.pipeline.arguments import ModeratorArguments
from pdhet.pipeline.call import check_estimate_call, is_dask
from pdhet.pipeline.checks import check_terms, positive_number
from pdhet.pipeline.driver import collected, for_each
from pdhet.results.collection import Collection
from pdhet.results.moderators import Moderators


@spelled_out
def moderators(
    formula: str, data: Any, *, alpha: float = 0.05, **options: Unpack[ModeratorArguments]
) -> Moderators | Collection[Moderators]:
    """With which covariates does the effect vary? `df.het.moderators` is this call.

    Parameters
    ----------
    formula : str
        The candidates follow `|`. A row that lacks one still counts for the others.
    data : pandas.DataFrame or dask.dataframe.DataFrame
    alpha : float
        The groups' intervals hold together with confidence 1 - alpha.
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
    call = check_estimate_call(formula, data, options)
    check_terms(call.model, "moderators")
    require_route(call.null, "moderators", "moderators")
    # Each term is read alone, so that the rows it lacks cost the others nothing.
    without_terms = replace(call, model=replace(call.model, covariates=[]))
    if is_dask(data):
        from pdhet.analyses.moderators.partitions import search_partitions

        return collected(search_partitions(data, call, without_terms, alpha), call)
    notes: list[Note] = []
    terms = read_moderators(data, call.model, notes)
    return for_each(
        data,
        without_terms,
        lambda case, pool: search_moderators(case, call, terms, notes, alpha, pool),
    )
