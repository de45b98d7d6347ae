"""A finished contrast, written down as the fields of a result."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdhet.data.design import unequal_shares
from pdhet.data.fingerprints import RowFingerprint
from pdhet.data.subgroups import plain_name
from pdhet.estimation.descriptives import Descriptives
from pdhet.formulas.model import bound_text
from pdhet.inference.pvalues import Inference
from pdhet.notes import Note, in_order, info, warning, warnings_among
from pdhet.pipeline.call import Call
from pdhet.pipeline.caveats import (
    beyond_bounds,
    dominance_note,
    filled_moderator_notes,
    joint_caveats,
    joint_net_note,
    other_pile_notes,
)
from pdhet.pipeline.contrast import Contrast
from pdhet.plan import Plan
from pdhet.results.decomposition import Decomposition
from pdhet.results.effects import Effects
from pdhet.results.moderators import Moderators
from pdhet.results.reported import note_fields
from pdhet.results.reported_design import ReportedDesign, arm_texts
from pdhet.results.result import HetResult
from pdhet.version import VERSION


def reported_design(contrast: Contrast, call: Call) -> ReportedDesign:
    model, design = call.model, contrast.design_counts
    return ReportedDesign(
        treatment_name=model.treatment.text,
        strata=tuple(map(str, model.strata)),
        cluster=None if model.cluster is None else str(model.cluster),
        weights=None if model.weights is None else str(model.weights),
        controls=tuple(map(bound_text, model.controls)),
        own_assignments=call.assignments is not None,
        n_strata=len(design.counts) if design and model.strata else 0,
        n_clusters=int(design.counts.sum()) if design and model.cluster is not None else 0,
        arm_levels=arm_texts(*contrast.arms.levels),
    )


def provenance(contrast: Contrast, call: Call, plan: Plan, **options: Any) -> dict[str, Any]:
    """The fields of every result that say what ran. `options` are those that no field holds."""
    design = contrast.design_counts
    if design is not None and len(design.counts) > 1:
        options["unequal_shares"] = unequal_shares(design.counts) is not None
    elif any(note.kind == "uneven_chances" for note in contrast.notes):
        options["unequal_shares"] = True
    if any(note.kind == "unadjusted_average" for note in contrast.notes):
        options["covariates_in_ate"] = False
    recorded = {
        "version": VERSION,
        "treatment": plain_name(contrast.treatment),
        "control": plain_name(contrast.control),
        "covariates": tuple(map(bound_text, call.model.covariates)),
        "missing": "indicator" if call.model.fills_missing else "drop",
        **options,
        **plan.choices(),
    }
    if plan.by_outcome:
        own = (tuple(each.choices().items()) for each in plan.by_outcome)
        recorded["by_outcome"] = tuple(zip(call.joint, own, strict=True))
    return {
        **note_fields(contrast.notes),
        "_null": tuple(call.null.settings.items()),
        "_recorded": tuple(recorded.items()),
    }


def member_fields(contrast: Contrast, call: Call, plan: Plan, **options: Any) -> dict[str, Any]:
    """Those, and the others that the results of `effects`, `moderators` and `decompose` share."""
    return {
        "outcome": contrast.outcome,
        "treatment": contrast.treatment,
        "control": contrast.control,
        "subgroup": contrast.subgroup.name,
        "_by": tuple(map(str, call.model.by)),
        "ate": contrast.estimates.ate,
        "ate_se": contrast.estimates.ate_se,
        "nobs": sum(contrast.arm_rows),
        "n_dropped": contrast.n_dropped,
        "_setting": reported_design(contrast, call),
        **provenance(contrast, call, plan, **options),
    }


def add_test_notes(contrast: Contrast, call: Call) -> None:
    inferred, smaller_arm = contrast.found, min(contrast.arm_rows)
    if inferred is None:
        return
    if inferred.inference == "asymptotic" and call.options.n_resamples_given:
        template = "n_resamples was not used: asymptotic inference makes no draws."
        contrast.notes.append(info("unused_draws", template))
    caveats = [
        _test_caveats(outcome, contrast, call) + dominance_note(outcome, smaller_arm)
        for outcome in contrast.descriptives
    ]
    contrast.notes += joint_caveats(call.joint, caveats) if call.joint else caveats[0]
    if inferred.caught is not None:
        contrast.notes.append(joint_net_note(call.joint[inferred.caught[0]], inferred.caught[1]))
    contrast.notes += inferred.notes


def _test_caveats(outcome: Descriptives, contrast: Contrast, call: Call) -> list[Note]:
    inferred, outcome = contrast.found, beyond_bounds(outcome, contrast.bounds)
    notes = call.null.caveats(outcome, inferred.pvalue)
    if not inferred.pvalue <= 0.05:
        return notes
    notes += other_pile_notes(outcome, any(note.kind == "heaps" for note in inferred.notes))
    # Beside an atom, the test fits no slope on the covariates.
    if inferred.plan.adjustment != "none":
        notes += filled_moderator_notes(outcome, contrast.filled_places)
    return notes


def name_other_causes(contrast: Contrast, call: Call) -> None:
    """If a call other than a test found effects to vary, its result says what else can do that."""
    result = contrast.found
    if result is None or not _shows_variation(result):
        return
    outcome = beyond_bounds(contrast.descriptives[0], contrast.bounds)
    # The null's advice, and its caveat on two values, are about a test.
    of_piles = ("floor", "pile_at_floor", "pile_at_ceiling")
    notes = [note for note in call.null.caveats(outcome, 0.0) if note.kind in of_piles]
    notes += other_pile_notes(outcome)
    # These two report the variation that the covariates leave.
    if isinstance(result, Effects | Decomposition):
        notes += filled_moderator_notes(outcome, contrast.filled_places)
    if notes:
        contrast.notes += notes
        contrast.found = replace(result, **note_fields(contrast.notes))


def _shows_variation(result: Any) -> bool:
    if isinstance(result, Effects):
        band = result.quantile_effects
        return bool(result.sd_interval[0] > 0 or band.lower.max() > band.upper.min())
    if isinstance(result, Decomposition):
        return result.pvalue <= 0.05
    if isinstance(result, Moderators) and (result.tidy().pvalue_adj <= result.alpha).any():
        return True
    return bool(result.pvalue <= result.alpha)


def het_result(
    contrast: Contrast,
    call: Call,
    n_ungrouped: int,
    source: str | None,
    fingerprint: RowFingerprint,
) -> HetResult:
    """`source` and `fingerprint` tell `combine` which results share their draws."""
    model, options, inferred = call.model, call.options, contrast.found
    if inferred is None:
        inference = "permutation" if options.inference == "auto" else options.inference
        inferred = Inference(inference, np.nan, np.nan, np.nan)
        refusal = warning("not_tested", "Not tested: {reason}.", reason=contrast.refusal)
        contrast.notes.insert(0, refusal)
    outcome = contrast.descriptives[0] if len(contrast.descriptives) == 1 else Descriptives()
    estimates, quantiles = contrast.estimates, contrast.residual_quantiles
    # A far asymptotic tail underflows, but no p-value is zero.
    pvalue = float(np.maximum(inferred.pvalue, 1e-300))
    notes = in_order(contrast.notes)
    return HetResult(
        formula=model.formula,
        outcome=contrast.outcome,
        treatment=contrast.treatment,
        control=contrast.control,
        method=options.method,
        recipe=options.recipe,
        inference=inferred.inference,
        statistic=inferred.statistic,
        zvalue=inferred.zvalue,
        pvalue=pvalue,
        pvalue_se=inferred.pvalue_se,
        pvalue_adj=pvalue,
        rank_pvalue=inferred.rank_pvalue,
        cumulative_probability=inferred.cumulative_probability,
        ate=estimates.ate,
        ate_se=estimates.ate_se,
        n_control=contrast.arm_rows[0],
        n_treated=contrast.arm_rows[1],
        n_dropped=contrast.n_dropped,
        bandwidth=inferred.bandwidth,
        theta=options.theta,
        learner=options.learner_name,
        n_resamples=0 if inferred.null_distribution is None else len(inferred.null_distribution),
        exhaustive=inferred.exhaustive,
        seed=options.seed,
        covariates=tuple(map(bound_text, model.covariates)),
        **reported_design(contrast, call)._asdict(),
        joint=call.joint,
        subgroup=contrast.subgroup.name,
        effect=call.null.settings.get("effect", "additive"),
        ratio=estimates.ratio,
        takeup=call.null.settings.get("takeup"),
        first_stage=estimates.first_stage,
        null_distribution=inferred.null_distribution,
        null_zvalues=inferred.null_zvalues,
        **provenance(contrast, call, inferred.plan, bandwidth_given=options.bandwidth is not None),
        warnings=tuple(map(str, warnings_among(notes))),
        caveats=tuple(str(note) for note in notes if note.level == "caveat"),
        control_mean=outcome.means[0],
        control_sd=outcome.sds[0],
        treated_sd=outcome.sds[1],
        _n_ungrouped=n_ungrouped,
        _by=tuple(map(str, model.by)),
        _residual_sds=outcome.residual_sds,
        _largest_effect=outcome.range / estimates.smallest_dose,
        _two_valued=outcome.two_valued,
        _components=tuple(inferred.components),
        _profile=inferred.profile,
        _estimate=inferred.estimate,
        _net_pvalue=inferred.net_pvalue,
        _pvalue_before_net=inferred.pvalue_before_net,
        _extremity=inferred.extremity,
        _draws_source=inferred.draws_source and f"{inferred.draws_source} {source}",
        _frame_marks=fingerprint,
        _sketches=quantiles.sketches if quantiles else None,
        _constant=quantiles.effect if quantiles else np.nan,
        _effective_sizes=contrast.effective_sizes,
    )
