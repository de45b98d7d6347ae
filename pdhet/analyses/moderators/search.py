"""The tests of each candidate moderator and of all together, and each group's effect."""

from dataclasses import replace

import numpy as np

from pdhet.analyses.moderators.findings import (
    ModeratorFindings,
    TermFacts,
    moderators_result,
    tested_places,
)
from pdhet.analyses.moderators.groups import Grouping, Groups, ScaledGroups
from pdhet.analyses.moderators.interaction_scores import DrawnInteractions
from pdhet.analyses.moderators.interactions import Interacted
from pdhet.analyses.moderators.scores import Moderation, is_unbalanced
from pdhet.analyses.moderators.summed_search import SummedSearch
from pdhet.analyses.moderators.terms import Moderator
from pdhet.arrays import Bools
from pdhet.compute.passes import run
from pdhet.compute.workers import Workers
from pdhet.data.draws import reassignments
from pdhet.data.sample import Rows, Sample
from pdhet.errors import UntestableError
from pdhet.estimation.adjustment import common_fit, constant_effect, plain_fit
from pdhet.estimation.atoms import shared_atom, tally_outcomes
from pdhet.estimation.effect_scales import Difference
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
    reading_notes: list[Note],
    alpha: float,
    pool: Workers,
) -> Moderators:
    """`moderators` for one contrast of a pandas frame.

    `terms` are on all the frame's rows. If the route allows the normal law, the search runs by
    sums first, which also shows whether that law is safe. Otherwise rows are drawn.
    """
    sample = case.sample
    rows = case.experiment.in_frame(case.rows)
    scale = call.null.effect_scale(sample)
    effect = float(case.fit.effect[0]) if scale is None else scale.solve(arm_contrast(sample))
    if not np.isfinite(effect):
        raise UntestableError("no constant effect on this null's scale makes the arms' means agree")

    route = route_of_estimate(call.options, call.null, sample.size)
    doubts: list[str] = []
    if route.tries_asymptotic:
        search = _summed_search(case, scale, effect).findings(terms, call.options, alpha)
        findings, doubts = run(search, _with_terms(sample, terms, rows, scale), pool, 0.15)
    chosen = choose_draws(route, doubts)
    if not chosen.is_normal:
        terms_in_sample = terms if rows.all() else [term.on(rows) for term in terms]
        findings = _by_row_draws(case, call, terms_in_sample, scale, effect, alpha, pool)

    case.contrast.notes += reading_notes
    columns = (term.values[rows] for term in terms)
    case.contrast.notes += check_moderators(sample, columns, case.contrast.notes)
    return moderators_result(findings, chosen, case.contrast, call, alpha)


def _summed_search(case: Case, scale: Difference | None, effect: float) -> SummedSearch:
    sample = case.sample
    fit = case.fit
    dose = None
    if scale is not None and sample.takeup is not None:
        dose = sample.full_dose / scale.exposure[np.abs(scale.exposure).argmax()]
    if scale is not None and scale.is_linear and fit.has_slopes:
        # The controls' slopes must not take up any of the effect of take-up.
        fit = plain_fit(replace(sample, y=scale.aligned(effect)))
    return SummedSearch(fit, sample.design_counts, scale, dose, effect)


def _with_terms(
    sample: Sample, terms: list[Moderator], rows: Bools | slice, scale: Difference | None
) -> Rows:
    """The sample's rows as passes read them. `rows` marks them among the frame's."""
    values = np.empty((sample.size, len(terms)), order="F")
    for column, term in zip(values.T, terms, strict=True):
        column[:] = term.values[rows]
    exposure = None if scale is None else scale.exposure
    return replace(sample.rows, moderators=values, exposure=exposure)


def _by_row_draws(
    case: Case,
    call: Call,
    terms: list[Moderator],
    scale: Difference | None,
    effect: float,
    alpha: float,
    pool: Workers,
) -> ModeratorFindings:
    """The terms' statistics and the groups' effects, on the same re-randomizations of the rows."""
    sample = case.sample
    facts = [_facts(term, sample) for term in terms]
    tested = [terms[place] for place in tested_places(facts)]
    unbalanced = [term.name for term in tested if is_unbalanced(term, sample.design)]
    grouping = Grouping.of(tested, sample)
    if scale is None:
        moderation, groups, plan = _in_levels(case, tested, grouping)
    else:
        moderation, groups, plan = _on_scale(sample, tested, grouping, scale, effect)
    overall = None
    if scale is not None and not scale.is_linear:
        whole = ScaledGroups(sample, [np.zeros(sample.size, int)], scale, 0)
        overall = float(whole.effects[0]), float(whole.errors[0])

    draws = reassignments(sample.design, call.options.n_resamples, call.options.seed)
    statistics = [moderation.statistic(), groups.statistic()]
    interactions = _interactions(sample, tested, scale)
    if interactions is not None:
        statistics.append(interactions.statistic())
    of_terms, of_groups, *of_interactions = replay(statistics, draws, pool)
    lower, upper = groups.limits(of_groups, alpha)
    return ModeratorFindings(
        terms=facts,
        unbalanced=unbalanced,
        statistics=of_terms,
        draws=draws,
        plan=plan | moderation.plan,
        groups=grouping.labels,
        ranged=[term.name for term in tested if term.is_cut_into_ranges],
        estimates=np.column_stack([groups.effects, groups.errors, lower, upper]),
        comparisons=np.column_stack([grouping.control_means(sample), *groups.differences()]),
        first_stages=None if sample.takeup is None else grouping.first_stages(sample),
        overall=overall,
        interactions=None if interactions is None else interactions.findings(*of_interactions),
    )


def _interactions(
    sample: Sample, terms: list[Moderator], scale: Difference | None
) -> DrawnInteractions | None:
    """None on a scale where the effect is no regression's coefficient."""
    if scale is not None and not scale.is_linear:
        return None
    interacted = [
        Interacted(place, None if term.levels is None else np.unique(term.values[term.known]))
        for place, term in enumerate(terms)
    ]
    rows = _with_terms(sample, terms, slice(None), scale)
    return DrawnInteractions(interacted, rows, sample.design, sample.design_counts)


def _facts(term: Moderator, sample: Sample) -> TermFacts:
    known = term.known
    control, treated = np.bincount(sample.treated[known], minlength=2).tolist()
    varies = bool(known.any() and np.nanmin(term.values) < np.nanmax(term.values))
    return TermFacts(term.name, (control, treated), varies, is_category=term.levels is not None)


def _in_levels(
    case: Case, terms: list[Moderator], grouping: Grouping
) -> tuple[Moderation, Groups, Plan]:
    """Set the tests and the groups up for a plain difference in means.

    The arms are aligned on their shared atom if they have one, and else on a robust estimate of
    the effect. The groups' outcome is also net of one fit on the controls.
    """
    sample = case.sample
    tallies = run(tally_outcomes(), sample.rows)
    atom = run(shared_atom(case.fit, tallies), sample.rows)
    if atom is None:
        effect, plan = constant_effect(sample, sample.y)
    else:
        effect = atom.effect
        plan = Plan(atom=atom.plan.atom, alignment="atom")
    aligned = replace(sample, y=sample.y - effect * sample.treated)
    fitted, estimator = common_fit(aligned, aligned.controls)
    groups = Groups(replace(aligned, y=aligned.y - fitted), grouping.codes, effect)
    moderation = Moderation(aligned, terms, has_atom=atom is not None)
    return moderation, groups, plan | Plan(pooled_fit=estimator)


def _on_scale(
    sample: Sample, terms: list[Moderator], grouping: Grouping, scale: Difference, effect: float
) -> tuple[Moderation, Groups, Plan]:
    """Set the tests and the groups up on another null's `scale`, where the estimate is `effect`.

    The groups' outcome is net of a fit on the controls only if the scale is linear.
    """
    null_effect, plan = _effect_for_draws(sample, scale, effect)
    aligned = replace(sample, y=scale.aligned(null_effect))
    chance = sample.design.to_rows(sample.design.chances)
    slopes = scale.score_slopes(null_effect, sample.treated, chance, sample.sampling_weights)
    moderation = Moderation(aligned, terms, has_atom=False, score_slopes=slopes)
    if np.isfinite(sample.bounds).any():
        plan |= Plan(outcome_bounds=sample.bounds)
    elif scale.is_linear:
        fitted, estimator = common_fit(aligned, aligned.controls)
        scale = replace(scale, y=scale.y - fitted)
        plan = Plan(pooled_fit=estimator)
    return moderation, ScaledGroups(sample, grouping.codes, scale, effect), plan


def _effect_for_draws(sample: Sample, scale: Difference, effect: float) -> tuple[float, Plan]:
    """The effect that the draws are made at, where `effect` is the weighted estimate.

    A few heavy rows decide a weighted estimate. For a ratio, or before a cut, an error in it also
    changes one arm's variance. A common effect holds for every row, so the unweighted estimate is
    as valid. The scores keep the weights.
    """
    if sample.weights is None or scale.is_linear:
        return effect, Plan()
    unweighted = scale.solve(arm_contrast(replace(sample, weights=None)))
    if not np.isfinite(unweighted):
        return effect, Plan(weights_in_alignment=True)
    return unweighted, Plan(weights_in_alignment=False)
