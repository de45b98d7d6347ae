"""`placebo` and `power`: simulations on the user's own outcomes and design."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pdhet.api.call import Call, check_call
from pdhet.api.checks import one_of, positive_number, whole_number
from pdhet.api.single import Single, naming, require_pandas, single_sample
from pdhet.arrays import Floats
from pdhet.compute.workers import workers
from pdhet.data.design import Design, count_cells, unequal_shares
from pdhet.data.draws import assign
from pdhet.data.experiment import check_arms
from pdhet.data.sample import Sample
from pdhet.errors import HetError, UntestableError
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.refit import orthonormal_basis
from pdhet.inference.engine import AUTO_ROWS, MAX_RESAMPLED_ROWS, check_resampled_rows, conclude
from pdhet.results.diagnostics import PlaceboResult, PowerResult

#: Draws a simulated test, unless the user says otherwise. Size does not depend on it.
SIMULATED_RESAMPLES = 199
MAX_SIMULATIONS = 100_000
ALTERNATIVES = ("scale", "random", "responders")
_RELATIVE_SIZES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5)

Effects = Callable[[np.random.Generator], Floats]


def placebo(
    formula: str,
    data: pd.DataFrame,
    *,
    n_simulations: int = 500,
    source: str = "aligned",
    alpha: float = 0.05,
    **options: Any,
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
    **options
        The test to check, as in `heterogeneity_test`, but with 199 draws by default.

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
    call, single = _set_up(formula, data, options, "placebo", source == "control")
    with naming(single.outcome):
        sample = _without_effect(single) if source == "aligned" else _control_arm(single.sample)
        pvalues, notes = _simulate(sample, call, [lambda rng: np.zeros(sample.size)], n_simulations)
    return PlaceboResult(
        outcome=single.outcome,
        method=call.options.method,
        recipe=call.options.recipe,
        source=source,
        alpha=alpha,
        nobs=sample.size,
        pvalues=pvalues[0],
        notes=tuple(single.notes + notes),
    )


def power(
    formula: str,
    data: pd.DataFrame,
    *,
    sizes: Sequence[float] | None = None,
    alternatives: str | Sequence[str] = ALTERNATIVES,
    responder_share: float = 0.1,
    n_simulations: int = 200,
    alpha: float = 0.05,
    **options: Any,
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
        1.5 times the sd of the outcome net of the covariates.
    alternatives : str or sequence of str
        "scale": the effect grows with the unit's own outcome, net of the covariates. "random":
        independent normal effects. "responders": a share of units respond, all equally.
    responder_share : float
    n_simulations : int
        For each alternative and size.
    alpha : float
    **options
        The test, as in `heterogeneity_test`, but with 199 draws by default.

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
    call, single = _set_up(formula, data, options, "power")
    sample = _without_effect(single)
    basis = orthonormal_basis(np.column_stack([sample.covariates, sample.controls]))
    own = sample.y - basis @ (sample.y @ basis / sample.size)
    sd = float(own.std())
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
        pvalues, notes = _simulate(sample, call, cells, n_simulations)
    return PowerResult(
        outcome=single.outcome,
        method=call.options.method,
        alternatives=names,
        responder_share=share,
        sizes=grid,
        alpha=alpha,
        nobs=sample.size,
        outcome_sd=sd,
        notes=tuple(single.notes + notes),
        _pvalues=pvalues.reshape(len(names), len(grid), -1),
    )


def _checked_sizes(sizes: Any) -> Floats:
    values = list(sizes) if np.iterable(sizes) else [sizes]
    if not values:
        raise HetError("sizes= is empty. Give standard deviations of the effect.")
    return np.unique(
        [0.0 if size == 0 else positive_number(size, "Each of sizes") for size in values]
    )


def _set_up(
    formula: str, data: Any, options: dict[str, Any], name: str, halved: bool = False
) -> tuple[Call, Single]:
    require_pandas(data, name)
    call = check_call(formula, data, options)
    single = single_sample(data, call, name)
    resamples = call.options.inference in ("permutation", "bootstrap", "ci")
    if (
        resamples or (call.options.inference == "auto" and "n_resamples" in options)
    ) and not halved:
        with naming(single.outcome):
            check_resampled_rows(single.sample.size)
    # A large sample keeps the default, under which "auto" picks what the real test would.
    may_be_asymptotic = call.options.inference == "auto" and single.sample.size >= AUTO_ROWS
    if "n_resamples" not in options and not may_be_asymptotic:
        call = replace(call, options=replace(call.options, n_resamples=SIMULATED_RESAMPLES))
    return call, single


def _without_effect(single: Single) -> Sample:
    sample = single.sample
    return replace(sample, y=sample.y - sample.treated * NullModel(sample, single.fit).effect)


def _control_arm(sample: Sample) -> Sample:
    """The control units, to be split in each stratum as the experiment split all of them."""
    design = sample.design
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
    return Sample(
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


def _simulate(
    sample: Sample, call: Call, cells: list[Effects], n_simulations: int
) -> tuple[Floats, list[str]]:
    """P-values, cells by simulations, and what the tests warned of or refused."""
    n_simulations = whole_number(n_simulations, "n_simulations", 1, MAX_SIMULATIONS)
    design = sample.design

    def simulate(job: tuple[Effects, int]) -> tuple[float, list[str]]:
        # Cells share their fake assignments, which makes a power curve smooth.
        rng = np.random.default_rng([call.options.seed, job[1], 1])
        fake_seed, test_seed = rng.integers(2**63, size=2).tolist()
        fake = (
            assign(design, fake_seed, 0, 1)[0] if design.given is None else rng.choice(design.given)
        )
        y = sample.y + design.to_rows(fake) * job[0](rng)
        try:
            trial = replace(sample, y=y, design=replace(design, treated=fake))
            inferred = conclude(trial, replace(call.options, seed=test_seed))
        except UntestableError as error:
            return np.nan, [str(error)]
        return inferred.pvalue, inferred.warnings

    if sample.size > MAX_RESAMPLED_ROWS:
        # A refusal that the size alone decides should not wait for every simulation.
        pvalue, texts = simulate((cells[0], 0))
        if np.isnan(pvalue):
            raise UntestableError(texts[0])
    jobs = [(effects, k) for effects in cells for k in range(n_simulations)]
    with workers(call.n_jobs, call.progress, 1) as pool:
        finished = list(pool.map(simulate, jobs, 1))
    pvalues = np.array([pvalue for pvalue, _ in finished])
    reasons = [texts[0] for pvalue, texts in finished if np.isnan(pvalue)]
    if len(reasons) == len(jobs):
        raise UntestableError(reasons[0])
    notes = [f"{len(reasons)} simulated samples were left out: {reasons[0]}."] if reasons else []
    warned = Counter(texts[0] for pvalue, texts in finished if texts and not np.isnan(pvalue))
    notes += [f"{warned.total()} of the tests warned: {text}" for text, _ in warned.most_common(1)]
    return pvalues.reshape(len(cells), n_simulations), notes
