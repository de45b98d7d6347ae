"""The test's rejections when effects of a known spread are added to the user's own outcomes."""

from dataclasses import replace
from functools import partial

import numpy as np

from pdhet.analyses.diagnostics.resimulation import (
    EffectMaker,
    naming,
    simulated_pvalues,
    simulation_fields,
)
from pdhet.arrays import Bools, Floats
from pdhet.data.sample import Sample
from pdhet.estimation.refit import orthonormal_basis, weighted_least_squares
from pdhet.nulls.base import Null
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.results.diagnostics import TARGET_POWER, PowerResult

_SIMULATIONS = 200
_RELATIVE_SIZES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5)


def simulate_power(
    case: Case,
    call: Call,
    alternatives: tuple[str, ...],
    sizes: Floats | None,
    share: float,
    n_simulations: int | None,
    alpha: float,
) -> PowerResult:
    """`share` is that of the responders."""
    with naming(case.contrast.outcome):
        untreated = call.null.untreated(case.sample, case.fit)
    n_rows, (own, sd) = untreated.sample.size, _own_part(untreated.sample, call.null)
    sizes = sd * np.array(_RELATIVE_SIZES) if sizes is None else sizes
    unit_effects: dict[str, EffectMaker] = {
        "scale": lambda rng: own / (sd or 1),
        "random": lambda rng: rng.normal(size=n_rows),
        "responders": lambda rng: (rng.random(n_rows) < share) / np.sqrt(share * (1 - share)),
    }

    def sized(name: str, size: float) -> EffectMaker:
        return lambda rng: size * unit_effects[name](rng)

    cells, unsettled = [sized(name, size) for name in alternatives for size in sizes], None
    if n_simulations is None:
        call = replace(call, options=replace(call.options, rough=True))
        n_simulations = _SIMULATIONS
        unsettled = partial(_unsettled, alpha=alpha, n_sizes=len(sizes))
    with naming(case.contrast.outcome):
        pvalues, notes = simulated_pvalues(untreated, call, cells, n_simulations, unsettled)
    return PowerResult(
        **simulation_fields(case, call, untreated.plan, notes),
        alternatives=alternatives,
        responder_share=share,
        sizes=sizes,
        alpha=alpha,
        nobs=n_rows,
        outcome_sd=sd,
        _pvalues=pvalues.reshape(len(alternatives), len(sizes), -1),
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


def _own_part(sample: Sample, null: Null) -> tuple[Floats, float]:
    """Each row's outcome on the null's scale, net of the covariates and controls; and its sd."""
    own, (y, rows) = np.zeros(sample.size), null.on_its_scale(sample.y)
    basis = orthonormal_basis(np.column_stack([sample.covariates, sample.controls])[rows])
    weights = sample.sampling_weights[rows]
    own[rows] = y - basis @ weighted_least_squares(basis, y, weights)
    return own, float(np.sqrt(np.average(own[rows] ** 2, weights=weights)))
