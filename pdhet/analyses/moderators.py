"""The tests of each candidate moderator and of all together, and each group's effect."""

from dataclasses import replace

import numpy as np

from pdhet.arrays import Bools, Ints
from pdhet.compute.passes import run
from pdhet.compute.workers import Workers
from pdhet.data.draws import reassignments
from pdhet.data.moderators import Moderator
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.adjustment import common_fit, constant_effect
from pdhet.estimation.atoms import shared_atom, tally_outcomes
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
from pdhet.statistics.group_effects import GroupEffects
from pdhet.statistics.limits import within_range
from pdhet.statistics.moderation import Moderation, is_unbalanced, score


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

    atom = run(shared_atom(case.fit, run(tally_outcomes(), sample.rows)), sample.rows)
    if atom is None:
        effect, plan = constant_effect(sample, sample.y)
    else:
        effect, plan = atom.effect, Plan(atom=atom.plan.atom, alignment="atom")
    null = replace(sample, y=sample.y - effect * sample.treated)
    codes, labels = _groups(tested, sample)
    fitted, of_controls = common_fit(null, null.controls)
    groups = GroupEffects(replace(null, y=null.y - fitted), codes)
    moderation = Moderation(null, tested, atom is not None)
    draws = reassignments(sample.design, options.n_resamples, options.seed)
    of_terms, of_groups = replay([moderation.statistic(), groups.statistic()], draws, pool)

    omnibus, by_term = score(of_terms)
    overall, *each = (resampled_inference("permutation", r, draws) for r in (omnibus, *by_term))
    pvalues = np.array([inferred.pvalue for inferred in each])
    adjusted = westfall_young(pvalues, [np.asarray(i.extremity) for i in each], draws.exhaustive)
    found = dict(zip(tested, zip(pvalues.tolist(), adjusted.tolist(), strict=True), strict=True))
    observed = groups.estimates()
    estimates, widths = observed.effect + effect, groups.half_widths(of_groups, observed, alpha)
    limits = within_range(estimates - widths, estimates + widths, estimates, np.ptp(sample.y))

    if moderation.plan.adjusted_for:
        notes.append(caveat("terms_as_controls", _AS_CONTROLS, terms=moderation.plan.adjusted_for))
    if np.isnan(widths).any():
        template = "A group with fewer than two units in an arm has no interval."
        notes.append(caveat("groups_without_intervals", template))
    if alpha * (draws.size + 1) < 1:
        template = "{draws} draws are too few to reject, or to bound an effect, at this level."
        notes.append(caveat("few_draws", template, draws=draws.size))
    plan |= moderation.plan | overall.plan | Plan(pooled_fit=of_controls)
    return Moderators(
        **member_fields(case.contrast, call, plan),
        pvalue=overall.pvalue,
        pvalue_se=overall.pvalue_se,
        alpha=alpha,
        n_resamples=draws.size,
        seed=options.seed,
        _terms=tuple((t.name, int(t.known.sum()), *found.get(t, (np.nan, np.nan))) for t in terms),
        _groups=tuple(labels),
        _estimates=np.column_stack([estimates, observed.error, *limits]),
    )


_AS_CONTROLS = (
    "For precision, the tests use {terms} as controls, so a term's p-value can change with the "
    "others that are listed."
)


def _groups(
    terms: list[Moderator], sample: Sample
) -> tuple[list[Ints], list[tuple[str, str, int]]]:
    """For each term every row's group, or -1; and each group's term, label and rows."""
    codes, labels = [], []
    for term in terms:
        own, names = term.groups(sample.weights if sample.copies is None else sample.copies)
        codes.append(np.full(sample.size, -1))
        codes[-1][term.known] = own
        sizes = np.bincount(own).tolist()
        labels += [(term.name, name, size) for name, size in zip(names, sizes, strict=True)]
    return codes, labels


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
