"""`placebo`."""

from typing import Any, Literal, Unpack

from pdhet.analyses.diagnostics.placebo import run_placebos
from pdhet.analyses.diagnostics.set_up import set_up_simulation
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import SimulatedArguments
from pdhet.pipeline.checks import one_of, positive_number
from pdhet.results.diagnostics import PlaceboResult


@spelled_out
def placebo(
    formula: str,
    data: Any,
    *,
    n_simulations: int = 500,
    source: Literal["aligned", "control"] = "aligned",
    alpha: float = 0.05,
    n_resamples: int | None = None,
    **options: Unpack[SimulatedArguments],
) -> PlaceboResult:
    """How often the test rejects on this data under fake assignments. Also `df.het.placebo`.

    Parameters
    ----------
    formula, data
        One outcome and two arms.
    n_simulations : int
        Fake assignments, drawn by the design.
    source : {"aligned", "control"}
        All rows with the robust estimate of the real effect removed, or the control arm alone.
    alpha : float
        The level of the test.
    n_resamples : int, optional
        Draws in each simulated test: by default 199, which leaves its size as it is.
    **options
        The test to check, as in `heterogeneity_test`.

    References
    ----------
    Bertrand, M., Duflo, E. and Mullainathan, S. (2004). How much should we trust
    differences-in-differences estimates? Quarterly Journal of Economics 119, 249-275.

    Examples
    --------
    >>> import pdhet
    >>> from causaldata import nsw_mixtape
    >>> df = nsw_mixtape.load_pandas().data
    >>> check = df.het.placebo("re78 ~ treat", method="D", recipe="paper", n_simulations=20, rng=1)
    >>> check.over_rejects
    True
    """
    one_of(source, "source", ("aligned", "control"))
    alpha = positive_number(alpha, "alpha", 1)
    call, case = set_up_simulation(
        formula, data, options, n_resamples, "placebo", source == "control"
    )
    return run_placebos(case, call, source, n_simulations, alpha)
