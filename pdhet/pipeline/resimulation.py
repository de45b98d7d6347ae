"""Simulations on the user's own outcomes and design, which `placebo` and `power` share."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.workers import workers
from pdhet.data.draws import assign
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.errors import UntestableError
from pdhet.estimation.regression import Fit
from pdhet.estimation.takeup import null_model, takeup_in_each_arm
from pdhet.inference.engine import MAX_RESAMPLED_ROWS, check_resampled_rows, conclude
from pdhet.options import MANY_ROWS
from pdhet.pipeline.call import Call, check_call
from pdhet.pipeline.checks import whole_number
from pdhet.pipeline.single import Single, naming, require_pandas, single_sample
from pdhet.statistics.proportional import fit_logs, logs_of_positives

#: Draws a simulated test, unless the user says otherwise. Size does not depend on it.
SIMULATED_RESAMPLES = 199
MAX_SIMULATIONS = 100_000
_ROUND = 50

Effects = Callable[[np.random.Generator], Floats]


def set_up_simulation(
    formula: str,
    data: Any,
    options: Mapping[str, Any],
    n_resamples: int | None,
    name: str,
    halved: bool = False,
) -> tuple[Call, Single]:
    require_pandas(data, name)
    if n_resamples is not None:
        options = {**options, "n_resamples": n_resamples}
    call = check_call(formula, data, options)
    single = single_sample(data, call, name)
    resamples = call.options.inference in ("permutation", "bootstrap", "ci")
    if (resamples or (call.options.inference == "auto" and "n_resamples" in options)) and not (
        halved or call.options.countable
    ):
        with naming(single.outcome):
            check_resampled_rows(single.sample.size)
    # A large sample keeps the default, under which "auto" picks what the real test would.
    may_be_asymptotic = call.options.inference == "auto" and single.sample.size >= MANY_ROWS
    if "n_resamples" not in options and not may_be_asymptotic:
        call = replace(call, options=replace(call.options, n_resamples=SIMULATED_RESAMPLES))
    return call, single


class Untreated(NamedTuple):
    """The user's rows had nobody been treated, and how a fake assignment would treat them."""

    sample: Sample
    #: Each row's take-up in each arm; None where everyone complies.
    takeups: Schedule | None
    proportional: bool

    def under(self, assignment: Bools, effects: Floats) -> Sample:
        """`effects` are in logs under the proportional null."""
        design = replace(self.sample.design, treated=assignment)
        offered, takeup = design.to_rows(assignment), None
        if self.takeups is not None:
            takeup = np.where(offered, self.takeups.treated, self.takeups.control)
        gain = (offered if takeup is None else takeup) * effects
        y = self.sample.y * np.exp(gain) if self.proportional else self.sample.y + gain
        return replace(self.sample, y=y, design=design, takeup=takeup)


def without_effect(single: Single, proportional: bool) -> Untreated:
    sample, y = single.sample, single.sample.y.copy()
    if proportional:
        logs, _ = logs_of_positives(sample)
        y[y > 0] /= np.exp(_gains(logs, fit_logs(logs)))
    else:
        y -= _gains(sample, single.fit)
    takeups = takeup_in_each_arm(sample, y) if sample.has_partial_takeup else None
    return Untreated(replace(sample, y=y), takeups, proportional)


def _gains(sample: Sample, fit: Fit) -> Floats:
    exposure = sample.received if sample.has_partial_takeup else sample.treated
    return exposure * null_model(sample, fit).effect


def null_name(call: Call) -> str:
    """For the summaries of `placebo` and `power`; empty for the plain null."""
    takeup = call.model.takeup
    parts = [
        "proportional effects" * call.options.proportional,
        f"take-up {takeup.text}" if takeup else "",
    ]
    return ", ".join(filter(None, parts))


def simulated_pvalues(
    untreated: Untreated,
    call: Call,
    cells: list[Effects],
    n_simulations: int,
    unsettled: Callable[[Floats], Bools] | None = None,
) -> tuple[Floats, list[str]]:
    """P-values, cells by simulations, and what the tests warned of or refused.

    After each round, only the cells that `unsettled` picks go on. The others' p-values are NaN.
    """
    n_simulations = whole_number(n_simulations, "n_simulations", 1, MAX_SIMULATIONS)
    design = untreated.sample.design

    def simulate(job: tuple[Effects, int]) -> tuple[float, list[str]]:
        # Cells share their fake assignments, which makes a power curve smooth.
        rng = np.random.default_rng([call.options.seed, job[1], 1])
        fake_seed, test_seed = rng.integers(2**63, size=2).tolist()
        fake = (
            assign(design, fake_seed, 0, 1)[0] if design.given is None else rng.choice(design.given)
        )
        try:
            trial = untreated.under(fake, job[0](rng))
            inferred = conclude(trial, replace(call.options, seed=test_seed))
        except UntestableError as error:
            return np.nan, [str(error)]
        return inferred.pvalue, inferred.warnings

    if untreated.sample.size > MAX_RESAMPLED_ROWS:
        # A refusal that the size alone decides should not wait for every simulation.
        pvalue, texts = simulate((cells[0], 0))
        if np.isnan(pvalue):
            raise UntestableError(texts[0])
    pvalues, done = np.full((len(cells), n_simulations), np.nan), np.zeros(len(cells), int)
    step, going = n_simulations if unsettled is None else _ROUND, np.ones(len(cells), bool)
    finished: list[tuple[float, list[str]]] = []
    with workers(
        call.n_jobs, call.progress, pvalues.size, "Fewer n_simulations give a rougher answer."
    ) as pool:
        while (going := going & (done < n_simulations)).any():
            places = [
                (c, k)
                for c in np.flatnonzero(going)
                for k in range(n_simulations)[done[c] :][:step]
            ]
            results = list(pool.map(simulate, [(cells[c], k) for c, k in places], len(places)))
            pvalues[tuple(np.array(places).T)] = [pvalue for pvalue, _ in results]
            finished, done = finished + results, done + step * going
            going = going if unsettled is None else unsettled(pvalues)
    reasons = [texts[0] for pvalue, texts in finished if np.isnan(pvalue)]
    if len(reasons) == len(finished):
        raise UntestableError(reasons[0])
    notes = [f"{len(reasons)} simulated samples were left out: {reasons[0]}."] if reasons else []
    warned = Counter(texts[0] for pvalue, texts in finished if texts and not np.isnan(pvalue))
    notes += [f"{warned.total()} of the tests warned: {text}" for text, _ in warned.most_common(1)]
    return pvalues, notes
