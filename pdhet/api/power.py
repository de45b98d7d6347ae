"""`power`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack, get_args

import numpy as np
import pandas as pd

from pdhet.arrays import Bools, Floats
from pdhet.errors import HetError
from pdhet.estimation.refit import orthonormal_basis, weighted_least_squares
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import SimulatedArguments
from pdhet.pipeline.checks import one_of, positive_number
from pdhet.pipeline.resimulation import (
    Effects,
    Untreated,
    null_name,
    set_up_simulation,
    simulated_pvalues,
    without_effect,
)
from pdhet.pipeline.single import naming
from pdhet.results.diagnostics import TARGET_POWER, PowerResult
from pdhet.results.noted import note_fields

Alternative = Literal["scale", "random", "responders"]
ALTERNATIVES: tuple[Alternative, ...] = get_args(Alternative)
_SIMULATIONS = 200
_RELATIVE_SIZES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5)


@spelled_out
def power(
    formula: str,
    data: pd.DataFrame,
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
        as many as make a rate as precise as the least precise from 200.
    alpha : float
    n_resamples : int, optional
        Draws in each simulated test: by default 199, which leaves its size as it is.
    **options
        The test, as in `heterogeneity_test`.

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
    alpha, share = (
        positive_number(alpha, "alpha", 1),
        positive_number(responder_share, "responder_share", 0.99),
    )
    call, single = set_up_simulation(formula, data, options, n_resamples, "power")
    with naming(single.outcome):
        untreated = without_effect(single, call.options.proportional)
    sample = untreated.sample
    own, sd = _own_part(untreated)
    grid = sd * np.array(_RELATIVE_SIZES) if sizes is None else _checked_sizes(sizes)
    if not names:
        raise HetError(f"alternatives= is empty. Choose from {', '.join(ALTERNATIVES)}.")
    unit_effects: dict[str, Effects] = {
        "scale": lambda rng: own / (sd or 1),
        "random": lambda rng: rng.normal(size=sample.size),
        "responders": lambda rng: (rng.random(sample.size) < share) / np.sqrt(share * (1 - share)),
    }

    def sized(name: str, size: float) -> Effects:
        return lambda rng: size * unit_effects[name](rng)

    with naming(single.outcome):
        cells = [sized(name, size) for name in names for size in grid]
        unsettled = None
        if n_simulations is None:
            call = replace(call, options=replace(call.options, rough=True))
            n_simulations = _SIMULATIONS
            unsettled = partial(_unsettled, alpha=alpha, n_sizes=len(grid))
        pvalues, notes = simulated_pvalues(untreated, call, cells, n_simulations, unsettled)
    return PowerResult(
        outcome=single.outcome,
        method=call.options.method,
        alternatives=names,
        responder_share=share,
        sizes=grid,
        alpha=alpha,
        nobs=sample.size,
        outcome_sd=sd,
        null=null_name(call),
        **note_fields(single.notes + notes),
        _setting=single.setting,
        _pvalues=pvalues.reshape(len(names), len(grid), -1),
    )


def _unsettled(pvalues: Floats, alpha: float, n_sizes: int) -> Bools:
    """The cells whose error is still too large, and those that set the smallest detectable size."""
    tested = (~np.isnan(pvalues)).sum(axis=1).reshape(-1, n_sizes)
    rejected = (pvalues <= alpha + 1e-12).sum(axis=1).reshape(-1, n_sizes)
    # Laplace's rule, so that a few unanimous simulations do not pass for certainty.
    rate = (rejected + 1) / (tested + 2)
    unsettled = rate * (1 - rate) * _SIMULATIONS > 0.25 * tested
    for row, reached in zip(unsettled, rejected >= TARGET_POWER * tested, strict=True):
        if reached.any():
            row[max(reached.argmax() - 1, 0) : reached.argmax() + 1] = True
    return unsettled.ravel()


def _own_part(untreated: Untreated) -> tuple[Floats, float]:
    """Each row's outcome, or its log, net of the covariates and controls; and the sd of that."""
    sample, own = untreated.sample, np.zeros(untreated.sample.size)
    rows = sample.y > 0 if untreated.proportional else np.ones(sample.size, bool)
    y = np.log(sample.y[rows]) if untreated.proportional else sample.y
    basis = orthonormal_basis(np.column_stack([sample.covariates, sample.controls])[rows])
    weights = sample.sampling_weights[rows]
    own[rows] = y - basis @ weighted_least_squares(basis, y, weights)
    return own, float(np.sqrt(np.average(own[rows] ** 2, weights=weights)))


def _checked_sizes(sizes: Any) -> Floats:
    values = list(sizes) if np.iterable(sizes) else [sizes]
    if not values:
        raise HetError("sizes= is empty. Give standard deviations of the effect.")
    return np.unique(
        [0.0 if size == 0 else positive_number(size, "Each of sizes") for size in values]
    )
