"""`sorted_groups`."""

import math
import numbers
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pdhet.analyses.sorted_groups.cross_fitting import Procedure, sort_by_prediction
from pdhet.errors import HetError
from pdhet.estimation.scikit_learn import is_regressor
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import SortingArguments
from pdhet.pipeline.call import check_call
from pdhet.pipeline.checks import check_terms, positive_number, whole_number
from pdhet.pipeline.driver import for_each, require_pandas
from pdhet.results.collection import Collection
from pdhet.results.sorted_groups import SortedGroups


@spelled_out
def sorted_groups(
    formula: str,
    data: Any,
    *,
    learner: Any = None,
    n_groups: int = 5,
    n_repeats: int = 10,
    alpha: float = 0.05,
    cost: float = 0,
    predictions: bool = False,
    **options: Unpack[SortingArguments],
) -> SortedGroups | Collection[SortedGroups]:
    """Whose outcome rises most, by any learner? `df.het.sorted_groups` is this call.

    Parameters
    ----------
    formula : str
        The learner predicts the effect from the terms after `|`.
    data : DataFrame
        Of pandas or polars, or a pyarrow Table.
    learner : regressor, optional
        Any object with `fit` and `predict`. It is copied, reset and seeded, and gets the terms as
        an array. By default, ridge regression on the terms, their squares and their products.
    n_groups : int
        The number of groups, from the lowest predicted effect to the highest.
    n_repeats : int
        How often the units are split into five folds. More make the seed matter less.
    alpha : float
        Each interval holds with confidence 1 - alpha, and so do the limits of `targeting`
        together.
    cost : float
        What treating one person costs, in the outcome's units. `targeting` is net of it.
    predictions : bool
        Keep each row's predicted effect and group, as the result's `predictions`.
    **options
        The design and the seed.

    Returns
    -------
    SortedGroups or Collection
        A collection for several outcomes, arms or subgroups.

    References
    ----------
    Chernozhukov, V., Demirer, M., Duflo, E. and Fernández-Val, I. (2018). Generic machine learning
    inference on heterogeneous treatment effects in randomized experiments. NBER Working Paper
    24678.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pdhet
    >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 1000))
    >>> df = pd.DataFrame({"D": np.arange(1000) % 2, "a": a, "b": b})
    >>> found = df.assign(y=df.D * a * b + noise).het.sorted_groups("y ~ D | a + b", rng=1)
    >>> found.pvalue < 0.001 and found.gap_interval[0] > 1
    True
    """
    require_pandas(data, "sorted_groups")
    if learner is not None and not is_regressor(learner):
        raise HetError(
            "learner must be an instance with fit and predict, such as RandomForestRegressor(), "
            f"or None for ridge regression, not {learner!r}."
        )
    if isinstance(cost, bool) or not isinstance(cost, numbers.Real) or not math.isfinite(cost):
        raise HetError(f"cost must be one finite number, in the outcome's units, not {cost!r}.")
    if not isinstance(predictions, bool | np.bool_):
        raise HetError(f"predictions must be True or False, not {predictions!r}.")
    # The fewest draws that are ever advised, so that a long run is not told to make fewer.
    call = check_call(formula, data, {**options, "n_resamples": 199})
    # Only pandas labels its rows. Those of other frames go by their places.
    index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))
    asked = Procedure(
        learner,
        whole_number(n_groups, "n_groups", 2, 100),
        whole_number(n_repeats, "n_repeats", 1, 1000),
        positive_number(alpha, "alpha", 0.5),
        float(cost),
        index if predictions else None,
    )
    check_terms(call.model, "sorted_groups")
    return for_each(
        data, call, lambda case, pool: sort_by_prediction(case, call, asked, pool), has_learner=True
    )
