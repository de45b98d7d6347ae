"""`placebo`."""

from typing import Literal, Unpack

import numpy as np
import pandas as pd

from pdhet.data.design import Design, count_cells, unequal_shares
from pdhet.data.experiment import check_arms
from pdhet.data.sample import Sample
from pdhet.errors import HetError
from pdhet.keywords import spelled_out
from pdhet.pipeline.arguments import SimulatedArguments
from pdhet.pipeline.checks import one_of, positive_number
from pdhet.pipeline.resimulation import (
    Untreated,
    null_name,
    set_up_simulation,
    simulated_pvalues,
    without_effect,
)
from pdhet.pipeline.single import naming
from pdhet.results.diagnostics import PlaceboResult
from pdhet.results.noted import note_fields


@spelled_out
def placebo(
    formula: str,
    data: pd.DataFrame,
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
    call, single = set_up_simulation(
        formula, data, options, n_resamples, "placebo", source == "control"
    )
    with naming(single.outcome):
        untreated = Untreated(single.sample, None, call.options.proportional)
        if source == "aligned" or single.sample.has_partial_takeup:
            untreated = without_effect(single, call.options.proportional)
        if source == "control":
            untreated = _control_arm(untreated)
        size = untreated.sample.size
        pvalues, notes = simulated_pvalues(
            untreated, call, [lambda rng: np.zeros(size)], n_simulations
        )
    return PlaceboResult(
        outcome=single.outcome,
        method=call.options.method,
        recipe=call.options.recipe,
        source=source,
        alpha=alpha,
        nobs=size,
        null=null_name(call),
        pvalues=pvalues[0],
        **note_fields(single.notes + notes),
        _setting=single.setting,
    )


def _control_arm(untreated: Untreated) -> Untreated:
    """The control units, to be split in each stratum as the experiment split all of them."""
    sample, design = untreated.sample, untreated.sample.design
    if design.given is not None:
        raise HetError("source='control' cannot follow assignments=; use source='aligned'.")
    stratum = design.stratum_codes
    n_controls = design.counts[:, 0]
    units = np.flatnonzero(~design.treated & (n_controls[stratum] > 1))
    if len(units) < 4:
        raise HetError(
            "source='control' needs strata with two control units or more, which pairs lack; "
            "use source='aligned'."
        )
    n_fake = np.round(n_controls * design.counts[:, 1] / design.counts.sum(axis=1))
    place = pd.Series(units).groupby(stratum[units]).cumcount().to_numpy()
    treated = place < np.clip(n_fake, 1, np.maximum(n_controls - 1, 1))[stratum[units]]
    stratum = np.unique(stratum[units], return_inverse=True)[1]
    counts = count_cells(treated, stratum)
    check_arms(counts, design.unit is not None)
    rows = np.isin(design.to_rows(np.arange(design.size)), units)
    shares = unequal_shares(counts)
    controls = Sample(
        sample.y[rows],
        sample.covariates[rows],
        sample.controls[rows],
        None if sample.weights is None else sample.weights[rows],
        Design(
            treated,
            stratum if len(counts) > 1 else None,
            None if design.unit is None else units.searchsorted(design.unit[rows]),
            None if shares is None else shares[stratum],
        ),
    )
    takeups = untreated.takeups and untreated.takeups.map(lambda takeup: takeup[rows])
    return untreated._replace(sample=controls, takeups=takeups)
