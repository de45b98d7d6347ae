"""Repeat the user's test on their own outcomes, under fake assignments and known effects."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdhet.analyses.diagnostics.set_up import route_of_sample
from pdhet.analyses.test.engine import infer_together
from pdhet.arrays import Bools, Floats, Ints
from pdhet.compute.workers import Workers, workers
from pdhet.data.design import Design
from pdhet.data.draws import assign
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.inference.pvalues import Inference
from pdhet.notes import Note, caveat, warnings_among
from pdhet.nulls.base import Null, Untreated
from pdhet.pipeline.call import Call
from pdhet.pipeline.checks import whole_number

MAX_SIMULATIONS = 100_000
#: Where cells stop once they are settled: the simulations before the first look, and between two.
_FIRST_ROUND = 20
_LATER_ROUND = 10
#: Tests that share their draws are in memory together, and some hold every pair of rows.
_PAIRS_AT_ONCE = 5_000_000

#: From a generator to each row's effect, on the null's own scale. Each cell of a study has one.
EffectMaker = Callable[[np.random.Generator], Floats]


class Trial(NamedTuple):
    """One simulated test."""

    #: NaN if it was refused.
    pvalue: float
    warnings: list[Note]
    refusal: str | None = None


class _Job(NamedTuple):
    """One simulation of some cells, which share its fake assignment and its draws."""

    cells: Ints
    number: int


def simulated_pvalues(
    untreated: Untreated,
    call: Call,
    cells: list[EffectMaker],
    n_simulations: int,
    unsettled: Callable[[Floats], Bools] | None = None,
) -> tuple[Floats, list[Note]]:
    """P-values as (cells, simulations), and notes on what the tests warned of or refused.

    With `unsettled`, the simulations go in rounds, and after each only the cells that it picks go
    on. The others' remaining p-values are NaN.
    """
    n_simulations = whole_number(n_simulations, "n_simulations", 1, MAX_SIMULATIONS)
    if not route_of_sample(untreated.sample, call).can_draw_rows:
        # A refusal that the size alone decides should not wait for every simulation.
        (first,) = _simulate(untreated, call, cells[:1], 0)
        if first.refusal is not None:
            raise UntestableError(first.refusal)

    def simulate(job: _Job) -> list[Trial]:
        return _simulate(untreated, call, [cells[place] for place in job.cells], job.number)

    pvalues = np.full((len(cells), n_simulations), np.nan)
    n_done = np.zeros(len(cells), int)
    is_going = np.ones(len(cells), bool)
    all_trials: list[Trial] = []
    remedy = "Fewer n_simulations give a rougher answer."
    with workers(call.n_jobs, call.progress, 1, remedy) as pool:
        bar_left = 1.0
        while is_going.any():
            goals = np.full(len(cells), n_simulations)
            if unsettled is not None:
                goals = np.minimum(np.maximum(n_done + _LATER_ROUND, _FIRST_ROUND), goals)
            goals = np.where(is_going, goals, n_done)
            jobs = _jobs(n_done, goals, untreated.sample.size)
            # Cells that have stopped leave their part of the bar to the others.
            bar_share = bar_left * (goals - n_done).sum() / (n_simulations - n_done)[is_going].sum()
            bar_left -= bar_share
            by_job = pool.map(simulate, jobs, bar_share)
            for job, trials in zip(jobs, by_job, strict=True):
                pvalues[job.cells, job.number] = [trial.pvalue for trial in trials]
                all_trials += trials
            n_done = goals
            is_going = n_done < n_simulations
            if unsettled is not None:
                is_going &= unsettled(pvalues)
    return pvalues, _refusal_notes(all_trials) + _warning_notes(all_trials)


def _jobs(n_done: Ints, goals: Ints, n_rows: int) -> list[_Job]:
    """The simulations that take each cell from `n_done` to its goal."""
    at_once = max(_PAIRS_AT_ONCE // n_rows**2, 1)
    jobs = []
    for number in range(n_done.min(), goals.max()):
        due = np.flatnonzero((n_done <= number) & (number < goals))
        jobs += [
            _Job(due[start : start + at_once], number) for start in range(0, len(due), at_once)
        ]
    return jobs


def _simulate(
    untreated: Untreated, call: Call, cells: list[EffectMaker], number: int
) -> list[Trial]:
    """Each cell's trial in one simulation.

    Cells share the fake assignment and the draws, which makes a power curve smooth.
    """
    rng = np.random.default_rng([call.options.seed, number, 1])
    fake_seed, test_seed = rng.integers(2**63, size=2).tolist()
    design = untreated.sample.design
    if design.given is None:
        (fake,) = assign(design, fake_seed, 0, 1)
    else:
        fake = rng.choice(design.given)
    design = replace(design, treated=fake)
    # Every cell's effects start from the same state, for the same reason.
    state = rng.bit_generator.state
    samples = []
    for make_effects in cells:
        rng.bit_generator.state = state
        samples.append((_treated(untreated, call.null, design, make_effects(rng)), None))
    options = replace(call.options, seed=test_seed)
    return list(map(_as_trial, infer_together(samples, options, call.null, Workers())))


def _treated(untreated: Untreated, null: Null, design: Design, effects: Floats) -> Sample:
    """The sample under a fake assignment. `effects` are on the null's own scale."""
    offered = design.to_rows(design.treated)
    takeup = None
    exposure = offered
    if untreated.takeups is not None:
        takeup = np.where(offered, untreated.takeups.treated, untreated.takeups.control)
        exposure = takeup / untreated.unit_dose
    y = null.with_gains(untreated.sample, exposure * effects)
    return replace(untreated.sample, y=y, design=design, takeup=takeup)


def _as_trial(inferred: Inference | UntestableError) -> Trial:
    if isinstance(inferred, UntestableError):
        return Trial(np.nan, [], str(inferred))
    return Trial(inferred.pvalue, warnings_among(inferred.notes))


def _refusal_notes(trials: list[Trial]) -> list[Note]:
    reasons = [trial.refusal for trial in trials if trial.refusal is not None]
    if len(reasons) == len(trials):
        raise UntestableError(f"every simulated sample was refused, as {reasons[0]}")
    if not reasons:
        return []
    template = "{count} simulated samples were left out: {reason}."
    return [caveat("refused_samples", template, count=len(reasons), reason=reasons[0])]


def _warning_notes(trials: list[Trial]) -> list[Note]:
    """How many of the tests warned, with the commonest warning."""
    counts = Counter(trial.warnings[0] for trial in trials if trial.warnings)
    if not counts:
        return []
    ((commonest, _),) = counts.most_common(1)
    template = "{n_warned} of the tests warned: " + commonest.template
    values = dict(commonest.values, n_warned=counts.total())
    return [caveat("warned_samples", template, **values)]
