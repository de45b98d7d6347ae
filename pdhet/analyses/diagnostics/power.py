"""The test's rejections when effects of a known spread are added to the user's own outcomes."""

from dataclasses import replace
from functools import partial

import numpy as np

from pdhet.analyses.diagnostics.resimulation import EffectMaker, simulated_pvalues
from pdhet.analyses.diagnostics.set_up import naming, simulation_fields
from pdhet.arrays import Bools, Floats
from pdhet.data.sample import Sample
from pdhet.estimation.refit import orthonormal_basis, weighted_least_squares
from pdhet.inference.permutation import RejectionOnly
from pdhet.nulls.base import Null
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.results.diagnostics import TARGET_POWER, PowerResult

#: The simulations of each of the two cells that the smallest detectable effect is read from.
_SIMULATIONS = 200
#: The Monte Carlo error at which any other cell stops.
_ENOUGH_PRECISION = 0.07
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
    """The p-values for each alternative and each sd of the effect. `share` of the rows respond."""
    with naming(case.contrast.outcome):
        untreated = call.null.untreated(case.sample, case.fit)
    n_rows = untreated.sample.size
    residuals, sd = _unexplained_outcome(untreated.sample, call.null)
    if sizes is None:
        sizes = sd * np.array(_RELATIVE_SIZES)
    # Each of these gives effects with a standard deviation of one.
    unit_effects: dict[str, EffectMaker] = {
        "scale": lambda rng: residuals / (sd or 1),
        "random": lambda rng: rng.normal(size=n_rows),
        "responders": lambda rng: (rng.random(n_rows) < share) / np.sqrt(share * (1 - share)),
    }

    def sized(name: str, size: float) -> EffectMaker:
        return lambda rng: size * unit_effects[name](rng)

    cells = [sized(name, size) for name in alternatives for size in sizes]
    call = replace(call, options=RejectionOnly(**vars(call.options), alpha=alpha))
    unsettled = None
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
    """Which cells need more simulations, from their p-values so far: (cells, simulations).

    A cell is settled once its rate's standard error √(r (1 - r) / m) is small enough. The two cells
    on either side of the target power are never settled.
    """
    n_tested = (~np.isnan(pvalues)).sum(axis=1).reshape(-1, n_sizes)
    n_rejected = (pvalues <= alpha + 1e-12).sum(axis=1).reshape(-1, n_sizes)
    # Laplace's rule, so that a few unanimous simulations do not pass for certainty.
    rate = (n_rejected + 1) / (n_tested + 2)
    unsettled = rate * (1 - rate) > _ENOUGH_PRECISION**2 * n_tested
    for by_size, has_power in zip(unsettled, n_rejected >= TARGET_POWER * n_tested, strict=True):
        if has_power.any():
            first = has_power.argmax()
            by_size[max(first - 1, 0) : first + 1] = True
    return unsettled.ravel()


def _unexplained_outcome(sample: Sample, null: Null) -> tuple[Floats, float]:
    """Each row's outcome on the null's scale, net of the covariates and controls; and its sd."""
    y, rows = null.on_its_scale(sample.y)
    basis = orthonormal_basis(np.column_stack([sample.covariates, sample.controls])[rows])
    weights = sample.sampling_weights[rows]
    residuals = np.zeros(sample.size)
    residuals[rows] = y - basis @ weighted_least_squares(basis, y, weights)
    return residuals, float(np.sqrt(np.average(residuals[rows] ** 2, weights=weights)))
