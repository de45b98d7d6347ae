"""The test's rejections under fake assignments."""

import numpy as np
import pandas as pd

from pdhet.analyses.diagnostics.resimulation import simulated_pvalues
from pdhet.analyses.diagnostics.set_up import naming, simulation_fields
from pdhet.arrays import Bools, Ints
from pdhet.data.design import Design, count_cells, unequal_shares
from pdhet.data.experiment import check_arms
from pdhet.errors import HetError
from pdhet.nulls.base import Untreated
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.results.diagnostics import PlaceboResult


def run_placebos(
    case: Case, call: Call, source: str, n_simulations: int, alpha: float
) -> PlaceboResult:
    """Remove the real effect, or the treated arm, and test the rest under fake assignments."""
    with naming(case.contrast.outcome):
        untreated = Untreated(case.sample)
        if source == "aligned" or case.sample.has_partial_takeup:
            untreated = call.null.untreated(case.sample, case.fit)
        if source == "control":
            untreated = _control_arm(untreated)
        size = untreated.sample.size
        pvalues, notes = simulated_pvalues(
            untreated, call, [lambda rng: np.zeros(size)], n_simulations
        )
    return PlaceboResult(
        **simulation_fields(case, call, untreated.plan, notes),
        recipe=call.options.recipe,
        source=source,
        alpha=alpha,
        nobs=size,
        pvalues=pvalues[0],
    )


def _control_arm(untreated: Untreated) -> Untreated:
    """The control units, to be split in each stratum as the experiment split all of them."""
    design = untreated.sample.design
    if design.given is not None:
        raise HetError("source='control' cannot follow assignments=; use source='aligned'.")
    n_controls = design.counts[:, 0]
    units = np.flatnonzero(~design.treated & (n_controls[design.stratum_codes] > 1))
    if len(units) < 4:
        raise HetError(
            "source='control' needs strata with two control units or more, which pairs lack; "
            "use source='aligned'."
        )
    rows = np.isin(design.to_rows(np.arange(design.size)), units)
    controls = untreated.sample.take(rows, _design_of_controls(design, units, rows))
    takeups = untreated.takeups
    if takeups is not None:
        takeups = takeups.map(lambda takeup: takeup[rows])
    return untreated._replace(sample=controls, takeups=takeups)


def _design_of_controls(design: Design, units: Ints, rows: Bools) -> Design:
    """A design on these control `units`, which have these `rows`.

    Each stratum treats as near its real share as leaves both arms a unit. Which units those are
    does not matter, as every simulation draws them again.
    """
    n_controls = design.counts[:, 0]
    n_fake = np.round(n_controls * design.counts[:, 1] / design.counts.sum(axis=1))
    n_fake = np.clip(n_fake, 1, np.maximum(n_controls - 1, 1))
    real_stratum = design.stratum_codes[units]
    place_in_stratum = pd.Series(units).groupby(real_stratum).cumcount().to_numpy()
    treated = place_in_stratum < n_fake[real_stratum]
    stratum = np.unique(real_stratum, return_inverse=True)[1]
    counts = count_cells(treated, stratum)
    check_arms(counts, design.unit is not None)
    shares = unequal_shares(counts)
    return Design(
        treated,
        stratum=stratum if len(counts) > 1 else None,
        unit=None if design.unit is None else units.searchsorted(design.unit[rows]),
        share=None if shares is None else shares[stratum],
    )
