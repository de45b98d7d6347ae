"""The tests of each candidate moderator and of all together, and each group's effect."""

from dataclasses import replace

import numpy as np

from pdhet.analyses.groups import Grouping, Groups, ScaledGroups
from pdhet.arrays import Bools
from pdhet.compute.passes import run
from pdhet.compute.workers import Workers
from pdhet.data.draws import reassignments
from pdhet.data.moderators import Moderator
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.adjustment import common_fit, constant_effect
from pdhet.estimation.atoms import shared_atom, tally_outcomes
from pdhet.estimation.effect_scales import Difference
from pdhet.estimation.regression import arm_contrast
from pdhet.inference.engine import check_resampled_rows
from pdhet.inference.multiple import westfall_young
from pdhet.inference.permutation import replay
from pdhet.inference.pvalues import resampled_inference
from pdhet.notes import Note, caveat, warning
from pdhet.pipeline.call import Call
from pdhet.pipeline.driver import Case
from pdhet.pipeline.recording import member_fields
from pdhet.plan import Plan
from pdhet.results.moderators import Moderators
from pdhet.statistics.limits import within_range
from pdhet.statistics.moderation import Moderation, is_unbalanced, score
from pdhet.thresholds import WEAK_F


def search_moderators(
    case: Case,
    call: Call,
    terms: list[Moderator],
    of_reading: list[Note],
    alpha: float,
    pool: Workers,
) -> Moderators:
    """`terms` are on all the frame's rows, and `of_reading` are the notes from reading them."""
    sample, notes, options = case.sample, case.contrast.notes, call.options
    check_resampled_rows(sample.size, "take a sample of the rows, or use decompose")
    terms = [term.on(case.experiment.data.kept).on(case.rows) for term in terms]
    if not (tested := [term for term in terms if not _untestable(term, sample.treated)]):
        given = ", ".join(term.name for term in terms)
        raise UntestableError(f"no term varies in its rows and is known in both arms ({given})")
    notes += of_reading + _notes_on_terms(terms, tested, sample)

    grouping, scale = Grouping.of(tested, sample), call.null.effect_scale(sample)
    if scale is None:
        moderation, groups, plan = _in_levels(case, tested, grouping)
    else:
        moderation, groups, plan = _on_scale(sample, tested, grouping, scale)
    overall_effect = None
    if scale is not None and not scale.is_linear:
        whole = ScaledGroups(sample, [np.zeros(sample.size, int)], scale, 0)
        overall_effect = float(whole.effects[0]), float(whole.errors[0])
    draws = reassignments(sample.design, options.n_resamples, options.seed)
    of_terms, of_groups = replay([moderation.statistic(), groups.statistic()], draws, pool)

    omnibus, by_term = score(of_terms)
    overall, *each = (resampled_inference("permutation", r, draws) for r in (omnibus, *by_term))
    pvalues = np.array([inferred.pvalue for inferred in each])
    adjusted = westfall_young(pvalues, [np.asarray(i.extremity) for i in each], draws.exhaustive)
    found = dict(zip(tested, zip(pvalues.tolist(), adjusted.tolist(), strict=True), strict=True))
    limits = groups.limits(of_groups, alpha)
    if scale is None:
        limits = within_range(*limits, groups.effects, np.ptp(sample.y))
    first_stages = None if sample.takeup is None else grouping.first_stages(sample)

    if first_stages is not None and (n_weak := np.count_nonzero(~(first_stages[:, 1] >= WEAK_F))):
        notes.append(caveat("weak_groups", _WEAK_GROUPS, groups=n_weak, least=WEAK_F))
    if moderation.plan.adjusted_for:
        notes.append(caveat("terms_as_controls", _AS_CONTROLS, terms=moderation.plan.adjusted_for))
    if np.isnan(limits[0]).any():
        template = "A group with fewer than two units in an arm"
        template += (
            ", or whose rows cannot tell its effect," * (scale is not None) + " has no interval."
        )
        notes.append(caveat("groups_without_intervals", template))
    if alpha * (draws.size + 1) < 1:
        template = "{draws} draws are too few to reject, or to bound an effect, at this level."
        notes.append(caveat("few_draws", template, draws=draws.size))
    plan |= moderation.plan | overall.plan
    return Moderators(
        **member_fields(case.contrast, call, plan),
        pvalue=overall.pvalue,
        pvalue_se=overall.pvalue_se,
        alpha=alpha,
        n_resamples=draws.size,
        seed=options.seed,
        _terms=tuple((t.name, int(t.known.sum()), *found.get(t, (np.nan, np.nan))) for t in terms),
        effect=call.null.settings.get("effect", "additive"),
        takeup=call.null.settings.get("takeup"),
        first_stage=case.contrast.estimates.first_stage,
        _overall=overall_effect,
        _groups=tuple(grouping.labels),
        _ranged=tuple(term.name for term in tested if term.is_cut_into_ranges),
        _estimates=np.column_stack([groups.effects, groups.errors, *limits]),
        _comparisons=np.column_stack([grouping.control_means(sample), *groups.differences()]),
        _first_stages=first_stages,
    )


_AS_CONTROLS = (
    "For precision, the tests use {terms} as controls, so a term's p-value can change with the "
    "others that are listed."
)


_WEAK_GROUPS = (
    "The first stage is weak (F under {least}) in {groups} group(s), marked w, whose effects and "
    "intervals are unreliable."
)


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
    sample: Sample, terms: list[Moderator], grouping: Grouping, scale: Difference
) -> tuple[Moderation, Groups, Plan]:
    if not np.isfinite(effect := scale.solve(arm_contrast(sample))):
        raise UntestableError("no constant effect on this null's scale makes the arms' means agree")
    null, plan = replace(sample, y=scale.aligned(effect)), Plan()
    moderation = Moderation(null, terms, False, scale.sensitivity(effect))
    if np.isfinite(sample.bounds).any():
        plan = Plan(outcome_bounds=sample.bounds)
    elif scale.is_linear:
        fitted, of_controls = common_fit(null, null.controls)
        scale, plan = replace(scale, y=scale.y - fitted), Plan(pooled_fit=of_controls)
    return moderation, ScaledGroups(sample, grouping.codes, scale, effect), plan


def _untestable(term: Moderator, treated: Bools) -> str:
    """Why the term has no p-value, if it has none."""
    if not (term.known.any() and np.nanmin(term.values) < np.nanmax(term.values)):
        return "does not vary in these rows"
    return "is known in one arm alone" * (len(np.unique(treated[term.known])) == 1)


def _notes_on_terms(terms: list[Moderator], tested: list[Moderator], sample: Sample) -> list[Note]:
    notes = []
    if missing := [f"{t.name}: {(~t.known).sum():,}" for t in terms if not t.known.all()]:
        template = "Rows that lack a term are left out for that term alone ({terms})."
        notes.append(caveat("missing_terms", template, terms=", ".join(missing)))
    for term in terms:
        if reason := _untestable(term, sample.treated):
            template = "{term:label} {reason}, so it is not tested."
            notes.append(caveat("untested_term", template, term=term.name, reason=reason))
    if unbalanced := [term.name for term in tested if is_unbalanced(term, sample.design)]:
        template = (
            "The arms differ in {terms} by far more than chance. A moderator must be fixed before "
            "treatment, and the design must be given, or its results mean nothing."
        )
        notes.append(warning("unbalanced_terms", template, terms=unbalanced))
    return notes
