"""The tests of each candidate moderator and of all together, and each group's effect."""

from dataclasses import replace

import numpy as np

from pdhet.analyses.moderators.findings import Findings, TermFacts, moderators_result, tested_places
from pdhet.analyses.moderators.groups import Grouping, Groups, ScaledGroups
from pdhet.analyses.moderators.scores import Moderation, is_unbalanced
from pdhet.analyses.moderators.summed_search import SummedSearch
from pdhet.analyses.moderators.terms import Moderator
from pdhet.compute.passes import run
from pdhet.compute.workers import Workers
from pdhet.data.draws import reassignments
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.adjustment import common_fit, constant_effect, plain_fit
from pdhet.estimation.atoms import shared_atom, tally_outcomes
from pdhet.estimation.effect_scales import Difference, LogRatio
from pdhet.estimation.regression import arm_contrast
from pdhet.inference.permutation import replay
from pdhet.inference.route import route_of_estimate
from pdhet.large.normal_draws import choose_draws
from pdhet.notes import Note
from pdhet.pipeline.call import Call
from pdhet.pipeline.design_checks import check_moderators
from pdhet.pipeline.driver import Case
from pdhet.plan import Plan
from pdhet.results.moderators import Moderators


def search_moderators(
    case: Case,
    call: Call,
    terms: list[Moderator],
    of_reading: list[Note],
    alpha: float,
    pool: Workers,
) -> Moderators:
    """`terms` are on all the frame's rows, and `of_reading` are the notes from reading them."""
    sample = case.sample
    scale, rows = call.null.effect_scale(sample), case.experiment.data.kept.copy()
    rows[rows] = case.rows
    effect = float(case.fit.effect[0]) if scale is None else scale.solve(arm_contrast(sample))
    if not np.isfinite(effect):
        raise UntestableError("no constant effect on this null's scale makes the arms' means agree")
    route = route_of_estimate(call.options, call.null, sample.size)
    doubts: list[str] = []
    if route.tries_asymptotic:
        values = np.empty((sample.size, len(terms)), order="F")
        for column, term in zip(values.T, terms, strict=True):
            column[:] = term.values[rows]
        exposure, dose = None if scale is None else scale.exposure, None
        if exposure is not None and sample.takeup is not None:
            dose = sample.full_dose / exposure[np.abs(exposure).argmax()]
        coded = replace(sample.rows, moderators=values, exposure=exposure)
        fit = case.fit
        if scale is not None and scale.is_linear and fit.has_slopes:
            fit = plain_fit(replace(sample, y=scale.aligned(effect)))
        search = SummedSearch(fit, sample.design_counts, scale, dose, effect)
        found, doubts = run(search.findings(terms, call.options, alpha), coded, pool, 0.15)
        del values, coded
    chosen = choose_draws(route, doubts)
    if not chosen.is_normal:
        own = terms if rows.all() else [term.on(rows) for term in terms]
        found = _by_row_draws(case, call, own, scale, effect, alpha, pool)
    case.contrast.notes += of_reading
    columns = (term.values[rows] for term in terms)
    case.contrast.notes += check_moderators(sample, columns, case.contrast.notes)
    return moderators_result(found, chosen, case.contrast, call, alpha)


def _by_row_draws(
    case: Case,
    call: Call,
    terms: list[Moderator],
    scale: Difference | None,
    effect: float,
    alpha: float,
    pool: Workers,
) -> Findings:
    sample, facts = case.sample, [_facts(term, case.sample) for term in terms]
    tested = [terms[place] for place in tested_places(facts)]
    unbalanced = [term.name for term in tested if is_unbalanced(term, sample.design)]
    grouping, overall = Grouping.of(tested, sample), None
    if scale is None:
        moderation, groups, plan = _in_levels(case, tested, grouping)
    else:
        moderation, groups, plan = _on_scale(sample, tested, grouping, scale, effect)
    if scale is not None and not scale.is_linear:
        whole = ScaledGroups(sample, [np.zeros(sample.size, int)], scale, 0)
        overall = float(whole.effects[0]), float(whole.errors[0])
    draws = reassignments(sample.design, call.options.n_resamples, call.options.seed)
    of_terms, of_groups = replay([moderation.statistic(), groups.statistic()], draws, pool)
    return Findings(
        facts,
        unbalanced,
        of_terms,
        draws,
        plan | moderation.plan,
        grouping.labels,
        [term.name for term in tested if term.is_cut_into_ranges],
        np.column_stack([groups.effects, groups.errors, *groups.limits(of_groups, alpha)]),
        np.column_stack([grouping.control_means(sample), *groups.differences()]),
        None if sample.takeup is None else grouping.first_stages(sample),
        overall,
    )


def _facts(term: Moderator, sample: Sample) -> TermFacts:
    known = term.known
    control, treated = np.bincount(sample.treated[known], minlength=2).tolist()
    varies = bool(known.any() and np.nanmin(term.values) < np.nanmax(term.values))
    return TermFacts(term.name, (control, treated), varies)


def _in_levels(
    case: Case, terms: list[Moderator], grouping: Grouping
) -> tuple[Moderation, Groups, Plan]:
    sample = case.sample
    atom = run(shared_atom(case.fit, run(tally_outcomes(), sample.rows)), sample.rows)
    if atom is None:
        effect, plan = constant_effect(sample, sample.y)
    else:
        effect, plan = atom.effect, Plan(atom=atom.plan.atom, alignment="atom")
    null = replace(sample, y=sample.y - effect * sample.treated)
    fitted, of_controls = common_fit(null, null.controls)
    groups = Groups(replace(null, y=null.y - fitted), grouping.codes, effect)
    return (
        Moderation(null, terms, atom is not None),
        groups,
        plan | Plan(pooled_fit=of_controls),
    )


def _on_scale(
    sample: Sample, terms: list[Moderator], grouping: Grouping, scale: Difference, effect: float
) -> tuple[Moderation, Groups, Plan]:
    null_effect, plan = _effect_for_draws(sample, scale, effect)
    null = replace(sample, y=scale.aligned(null_effect))
    chance = sample.design.to_rows(sample.design.chances)
    slopes = scale.score_slopes(null_effect, sample.treated, chance, sample.sampling_weights)
    moderation = Moderation(null, terms, False, slopes)
    if np.isfinite(sample.bounds).any():
        plan = Plan(outcome_bounds=sample.bounds)
    elif scale.is_linear:
        fitted, of_controls = common_fit(null, null.controls)
        scale, plan = replace(scale, y=scale.y - fitted), Plan(pooled_fit=of_controls)
    return moderation, ScaledGroups(sample, grouping.codes, scale, effect), plan


def _effect_for_draws(sample: Sample, scale: Difference, effect: float) -> tuple[float, Plan]:
    """The effect that the draws are made at, where `effect` is the weighted estimate.

    A few heavy rows decide a weighted ratio, and an error in it changes one arm's spread. A common
    ratio holds for every row, so the unweighted estimate is as valid. The scores keep the weights.
    """
    if sample.weights is None or not isinstance(scale, LogRatio):
        return effect, Plan()
    unweighted = scale.solve(arm_contrast(replace(sample, weights=None)))
    if not np.isfinite(unweighted):
        return effect, Plan(weights_in_alignment=True)
    return unweighted, Plan(weights_in_alignment=False)
