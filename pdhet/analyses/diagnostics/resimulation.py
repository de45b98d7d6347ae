"""Simulations on the user's own outcomes and design, which `placebo` and `power` share."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pdhet.analyses.test.engine import infer_together
from pdhet.arrays import Bools, Floats, Ints
from pdhet.compute.workers import Workers, workers
from pdhet.data.design import Design
from pdhet.data.draws import assign
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.inference.pvalues import Inference
from pdhet.inference.route import Route, require_route, route_of_test
from pdhet.notes import Note, caveat, verbatim, warnings_among
from pdhet.nulls.base import Null, Untreated
from pdhet.pipeline.call import Call, check_call
from pdhet.pipeline.checks import whole_number
from pdhet.pipeline.driver import Case, only_case, require_pandas
from pdhet.pipeline.recording import provenance, reported_design
from pdhet.plan import Plan

#: Draws a simulated test, unless the user says otherwise. Size does not depend on it.
SIMULATED_RESAMPLES = 199
MAX_SIMULATIONS = 100_000
#: A p-value and its warnings, or NaN and the refusal.
Trial = tuple[float, list[Note]]
_FIRST_ROUND, _ROUND = 40, 10
#: Tests that share their draws are in memory together, and some hold every pair of rows.
_PAIRS_AT_ONCE = 5_000_000

EffectMaker = Callable[[np.random.Generator], Floats]


def set_up_simulation(
    formula: str,
    data: Any,
    options: Mapping[str, Any],
    n_resamples: int | None,
    name: str,
    halved: bool = False,
) -> tuple[Call, Case]:
    require_pandas(data, name)
    if n_resamples is not None:
        options = {**options, "n_resamples": n_resamples}
    call = check_call(formula, data, options)
    require_route(call.null, "simulation", name)
    case = only_case(data, call, name)
    route = _route(case.sample, call)
    # The control arm alone may be few enough rows, which its first simulation will tell.
    if not route.ways and not halved:
        raise UntestableError(route.refusal).about(case.contrast.outcome)
    # A large sample keeps the default, under which "auto" picks what the real test would.
    if not call.options.n_resamples_given and not route.lets_data_choose:
        call = replace(call, options=replace(call.options, n_resamples=SIMULATED_RESAMPLES))
    return call, case


def _route(sample: Sample, call: Call) -> Route:
    return route_of_test(call.options, call.null, sample.size, sample.design.counts)


@contextmanager
def naming(outcome: Any) -> Iterator[None]:
    try:
        yield
    except UntestableError as error:
        raise error.about(outcome) from None


def simulation_fields(case: Case, call: Call, plan: Plan, notes: list[Note]) -> dict[str, Any]:
    """The fields that the results of `placebo` and `power` share."""
    contrast, options = replace(case.contrast, notes=case.contrast.notes + notes), call.options
    asked = {
        name: getattr(options, name) for name in ("recipe", "inference", "n_resamples", "seed")
    }
    asked["learner"] = options.learner_name
    asked["n_analysed"] = case.sample.size
    asked["n_dropped"] = contrast.n_dropped
    if options.inference == "auto" and not _route(case.sample, call).lets_data_choose:
        asked["inference"] = "permutation"
    return {
        "outcome": contrast.outcome,
        "method": options.method,
        "null": ", ".join(call.null.wording.names),
        "_setting": reported_design(contrast, call),
        **provenance(contrast, call, plan, **asked),
    }


def _treated(untreated: Untreated, null: Null, design: Design, effects: Floats) -> Sample:
    """The sample under a fake assignment. `effects` are on the null's own scale."""
    offered, takeup = design.to_rows(design.treated), None
    if untreated.takeups is not None:
        takeup = np.where(offered, untreated.takeups.treated, untreated.takeups.control)
    gains = (offered if takeup is None else takeup / untreated.unit_dose) * effects
    y = null.with_gains(untreated.sample, gains)
    return replace(untreated.sample, y=y, design=design, takeup=takeup)


def simulated_pvalues(
    untreated: Untreated,
    call: Call,
    cells: list[EffectMaker],
    n_simulations: int,
    unsettled: Callable[[Floats], Bools] | None = None,
) -> tuple[Floats, list[Note]]:
    """P-values, cells by simulations, and what the tests warned of or refused.

    After each round, only the cells that `unsettled` picks go on. The others' p-values are NaN.
    """
    n_simulations = whole_number(n_simulations, "n_simulations", 1, MAX_SIMULATIONS)
    if not _route(untreated.sample, call).can_draw_rows:
        # A refusal that the size alone decides should not wait for every simulation.
        ((pvalue, said),) = _simulate(untreated, call, cells[:1], 0)
        if np.isnan(pvalue):
            raise UntestableError(str(said[0]))

    def simulate(job: tuple[Ints, int]) -> list[Trial]:
        return _simulate(untreated, call, [cells[c] for c in job[0]], job[1])

    pvalues, going = np.full((len(cells), n_simulations), np.nan), np.ones(len(cells), bool)
    done, at_once = np.zeros(len(cells), int), max(_PAIRS_AT_ONCE // untreated.sample.size**2, 1)
    finished: list[Trial] = []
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
    reasons = [str(said[0]) for pvalue, said in finished if np.isnan(pvalue)]
    if len(reasons) == len(finished):
        raise UntestableError(f"every simulated sample was refused, as {reasons[0]}")
    template = "{count} simulated samples were left out: {reason}."
    notes = [caveat("refused_samples", template, count=len(reasons), reason=r) for r in reasons[:1]]
    warned = Counter(said[0] for pvalue, said in finished if said and not np.isnan(pvalue))
    for note, _ in warned.most_common(1):
        template = "{n_warned} of the tests warned: " + note.template
        values = dict(note.values, n_warned=warned.total())
        notes.append(caveat("warned_samples", template, **values))
    return pvalues, notes


def _simulate(
    untreated: Untreated, call: Call, cells: list[EffectMaker], number: int
) -> list[Trial]:
    """Each cell's trial in one simulation.

    Cells share the fake assignment and the draws, which makes a power curve smooth.
    """
    rng, design = np.random.default_rng([call.options.seed, number, 1]), untreated.sample.design
    fake_seed, test_seed = rng.integers(2**63, size=2).tolist()
    fake = assign(design, fake_seed, 0, 1)[0] if design.given is None else rng.choice(design.given)
    design, state, trials = replace(design, treated=fake), rng.bit_generator.state, []
    for effects in cells:
        rng.bit_generator.state = state
        trials.append((_treated(untreated, call.null, design, effects(rng)), None))
    options = replace(call.options, seed=test_seed)
    return [
        (found.pvalue, warnings_among(found.notes))
        if isinstance(found, Inference)
        else (np.nan, [verbatim(str(found))])
        for found in infer_together(trials, options, call.null, Workers())
    ]
