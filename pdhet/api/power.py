"""`power`."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack, get_args

import numpy as np

from pdhet.analyses.diagnostics.power import simulate_power
from pdhet.analyses.diagnostics.set_up import set_up_simulation
from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import SimulatedArguments
from pdhet.pipeline.checks import one_of, positive_number
from pdhet.results.diagnostics import PowerResult

Alternative = Literal["scale", "random", "responders"]
ALTERNATIVES: tuple[Alternative, ...] = get_args(Alternative)


@spelled_out
def power(
    formula: str,
    data: Any,
    *,
    sizes: Sequence[float] | None = None,
    alternatives: Alternative | Sequence[Alternative] = ALTERNATIVES,
    responder_share: float = 0.1,
    n_simulations: int | None = None,
    alpha: float = 0.05,
    n_resamples: int | None = None,
    **options: Unpack[SimulatedArguments],
) -> PowerResult:
    """What this sample and design could have detected. `df.het.power` is this call.

    The real effect is removed, treatment is drawn again by the design, and the treated get
    effects of a known spread, independently from row to row.

    Parameters
    ----------
    formula, data
        One outcome and two arms.
    sizes : sequence of float, optional
        Standard deviations of the effect, in the outcome's units. By default, eight from 0.05 to
        1.5 times the sd of the outcome net of the covariates. With `takeup=` they are the takers'
        effects, and with `effect="proportional"` they are in logs.
    alternatives : str or sequence of str
        "scale": the effect grows with the unit's own outcome, net of the covariates. "random":
        independent normal effects. "responders": a share of units respond, all equally.
    responder_share : float
    n_simulations : int, optional
        For each alternative and size. By default 200 on either side of 80% power, and elsewhere
        as many as bring a rate's Monte Carlo error under seven points.
    alpha : float
    n_resamples : int, optional
        Draws in each simulated test: by default 199, which leaves its size as it is.
    **options
        The test, as in `heterogeneity_test`.

    References
    ----------
    Bloom, H. S. (1995). Minimum detectable effects. Evaluation Review 19, 547-556.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import nsw_mixtape
    >>> df = nsw_mixtape.load_pandas().data
    >>> found = df.het.power("re78 ~ treat", sizes=[9000], n_simulations=10, rng=1)
    >>> found.power.columns.tolist()
    ['scale', 'random', 'responders']
    """
    asked = [alternatives] if isinstance(alternatives, str) else alternatives
    names = tuple(dict.fromkeys(one_of(name, "alternatives", ALTERNATIVES) for name in asked))
    alpha = positive_number(alpha, "alpha", 1)
    share = positive_number(responder_share, "responder_share", 0.99)
    if not names:
        raise HetError(f"alternatives= is empty. Choose from {', '.join(ALTERNATIVES)}.")
    grid = None if sizes is None else _checked_sizes(sizes)
    call, case = set_up_simulation(formula, data, options, n_resamples, "power")
    return simulate_power(case, call, names, grid, share, n_simulations, alpha)


def _checked_sizes(sizes: Any) -> Floats:
    values = list(sizes) if np.iterable(sizes) else [sizes]
    if not values:
        raise HetError("sizes= is empty. Give standard deviations of the effect.")
    return np.unique(
        [0.0 if size == 0 else positive_number(size, "Each of sizes") for size in values]
    )
