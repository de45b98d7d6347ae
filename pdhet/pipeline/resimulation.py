"""Simulations on the user's own outcomes and design, which `placebo` and `power` share."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats, Ints
from pdhet.compute.rounding import shifted_with_ties
from pdhet.compute.workers import workers
from pdhet.data.design import Design
from pdhet.data.draws import assign
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.errors import UntestableError
from pdhet.estimation.instrumented import takeup_in_each_arm
from pdhet.estimation.regression import Fit
from pdhet.estimation.takeup import null_model
from pdhet.inference.engine import MAX_RESAMPLED_ROWS, check_resampled_rows, conclude
from pdhet.inference.pvalues import Inference
from pdhet.notes import Note, caveat, warnings_among
from pdhet.options import Options
from pdhet.pipeline.call import Call, check_call
from pdhet.pipeline.checks import whole_number
from pdhet.pipeline.single import Single, naming, require_pandas, single_sample
from pdhet.statistics.proportional import fit_logs, logs_of_positives, without_residue
from pdhet.thresholds import MANY_ROWS

#: Draws a simulated test, unless the user says otherwise. Size does not depend on it.
SIMULATED_RESAMPLES = 199
MAX_SIMULATIONS = 100_000
_FIRST_ROUND, _ROUND = 40, 10
#: Tests that share their draws are in memory together, and some hold every pair of rows.
_PAIRS_AT_ONCE = 5_000_000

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
    if call.options.proportional:
        sample, notes = without_residue(single.sample)
        single = single._replace(sample=sample, notes=single.notes + notes)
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
    #: The take-up that gets one whole effect.
    unit_dose: float = 1.0

    def under(self, design: Design, effects: Floats) -> Sample:
        """`effects` are in logs under the proportional null."""
        offered, takeup = design.to_rows(design.treated), None
        if self.takeups is not None:
            takeup = np.where(offered, self.takeups.treated, self.takeups.control)
        gain = (offered if takeup is None else takeup / self.unit_dose) * effects
        y = self.sample.y * np.exp(gain) if self.proportional else self.sample.y + gain
        return replace(self.sample, y=y, design=design, takeup=takeup)


def without_effect(single: Single, proportional: bool) -> Untreated:
    sample, y = single.sample, single.sample.y.copy()
    if proportional:
        logs, _ = logs_of_positives(sample)
        y[y > 0] /= np.exp(_gains(logs, fit_logs(logs)))
    else:
        y = shifted_with_ties(y, _gains(sample, single.fit))
    takeups = takeup_in_each_arm(sample, y) if sample.has_partial_takeup else None
    unit_dose = sample.full_dose if sample.has_binary_takeup else np.sign(sample.full_dose)
    return Untreated(replace(sample, y=y), takeups, proportional, unit_dose)


def _gains(sample: Sample, fit: Fit) -> Floats:
    model = null_model(sample, fit, Options())
    return model.exposure * model.effect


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
) -> tuple[Floats, list[Note]]:
    """P-values, cells by simulations, and what the tests warned of or refused.

    After each round, only the cells that `unsettled` picks go on. The others' p-values are NaN.
    """
    n_simulations = whole_number(n_simulations, "n_simulations", 1, MAX_SIMULATIONS)
    if untreated.sample.size > MAX_RESAMPLED_ROWS:
        # A refusal that the size alone decides should not wait for every simulation.
        ((pvalue, texts),) = _simulate(untreated, call.options, cells[:1], 0)
        if np.isnan(pvalue):
            raise UntestableError(texts[0])

    def simulate(job: tuple[Ints, int]) -> list[tuple[float, list[str]]]:
        return _simulate(untreated, call.options, [cells[c] for c in job[0]], job[1])

    pvalues, going = np.full((len(cells), n_simulations), np.nan), np.ones(len(cells), bool)
    done, at_once = np.zeros(len(cells), int), max(_PAIRS_AT_ONCE // untreated.sample.size**2, 1)
    finished: list[tuple[float, list[str]]] = []
    with workers(
        call.n_jobs, call.progress, pvalues.size, "Fewer n_simulations give a rougher answer."
    ) as pool:
        while (going := going & (done < n_simulations)).any():
            goal = n_simulations if unsettled is None else np.maximum(done + _ROUND, _FIRST_ROUND)
            goal = np.where(going, np.minimum(goal, n_simulations), done)
            jobs = [
                (due[start : start + at_once], k)
                for k in range(done[going].min(), goal.max())
                for due in [np.flatnonzero((done <= k) & (k < goal))]
                for start in range(0, len(due), at_once)
            ]
            answers = pool.map(simulate, jobs, (goal - done).sum())
            for (due, k), results in zip(jobs, answers, strict=True):
                pvalues[due, k] = [pvalue for pvalue, _ in results]
                finished += results
            done, going = goal, going if unsettled is None else unsettled(pvalues)
    reasons = [texts[0] for pvalue, texts in finished if np.isnan(pvalue)]
    if len(reasons) == len(finished):
        raise UntestableError(reasons[0])
    template = "{count} simulated samples were left out: {reason}."
    notes = [caveat("refused_samples", template, count=len(reasons), reason=r) for r in reasons[:1]]
    warned = Counter(texts[0] for pvalue, texts in finished if texts and not np.isnan(pvalue))
    for text, _ in warned.most_common(1):
        template = "{count} of the tests warned: {text}"
        notes.append(caveat("warned_samples", template, count=warned.total(), text=text))
    return pvalues, notes


def _simulate(
    untreated: Untreated, options: Options, cells: list[Effects], number: int
) -> list[tuple[float, list[str]]]:
    """Each cell's p-value and warnings in one simulation, or NaN and the refusal.

    Cells share the fake assignment and the draws, which makes a power curve smooth.
    """
    rng, design = np.random.default_rng([options.seed, number, 1]), untreated.sample.design
    fake_seed, test_seed = rng.integers(2**63, size=2).tolist()
    fake = assign(design, fake_seed, 0, 1)[0] if design.given is None else rng.choice(design.given)
    design, state, trials = replace(design, treated=fake), rng.bit_generator.state, []
    for effects in cells:
        rng.bit_generator.state = state
        trials.append(untreated.under(design, effects(rng)))
    return [
        (found.pvalue, list(map(str, warnings_among(found.notes))))
        if isinstance(found, Inference)
        else (np.nan, [str(found)])
        for found in conclude(trials, replace(options, seed=test_seed))
    ]
