"""A finished contrast, written down as the fields of a result."""

import math
from dataclasses import replace
from typing import Any

from pdhet.data.design import unequal_shares
from pdhet.data.subgroups import plain_name
from pdhet.formulas.binding import Bound
from pdhet.formulas.model import bound_text
from pdhet.pipeline.call import Call
from pdhet.pipeline.caveats import (
    beyond_bounds,
    filled_moderator_notes,
    other_pile_notes,
)
from pdhet.pipeline.contrast import Contrast
from pdhet.plan import Plan
from pdhet.results.decomposition import Decomposition
from pdhet.results.effects import Effects
from pdhet.results.moderators import Moderators
from pdhet.results.reported import note_fields
from pdhet.results.reported_design import ReportedDesign, arm_texts
from pdhet.version import VERSION


def reported_design(contrast: Contrast, call: Call) -> ReportedDesign:
    model = call.model
    design = contrast.design_counts
    return ReportedDesign(
        treatment_name=model.treatment.text,
        strata=tuple(map(str, model.strata)),
        cluster=None if model.cluster is None else str(model.cluster),
        weights=None if model.weights is None else str(model.weights),
        controls=tuple(map(bound_text, contrast.model.controls)),
        own_assignments=call.assignments is not None,
        n_strata=len(design.counts) if design and model.strata else 0,
        n_clusters=int(design.counts.sum()) if design and model.cluster is not None else 0,
        arm_levels=arm_texts(*contrast.arms.levels),
        baseline=tuple(
            (outcome.text, tuple(map(bound_text, model.baselines[outcome.code].terms)))
            for outcome in _outcomes(contrast, call)
            if model.baselines
        ),
    )


def _outcomes(contrast: Contrast, call: Call) -> list[Bound]:
    """The contrast's one outcome, or all those of a joint test."""
    if contrast.place is None:
        return call.model.outcomes
    return [contrast.model.outcomes[contrast.place]]


def covariate_names(contrast: Contrast, call: Call) -> tuple[str, ...]:
    """The terms after `|`, as this contrast's outcome has them."""
    model = call.model if call.joint else call.model.of_outcomes(_outcomes(contrast, call))
    return tuple(map(bound_text, model.covariates))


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
        "covariates": covariate_names(contrast, call),
        "missing": "indicator" if call.model.fills_missing else "drop",
        **options,
        **plan.choices(),
    }
    if plan.by_outcome:
        choices = (tuple(each.choices().items()) for each in plan.by_outcome)
        recorded["by_outcome"] = tuple(zip(call.joint, choices, strict=True))
    return {
        **note_fields(contrast.notes),
        "missing_treated": contrast.attrition.missing_treated,
        "missing_control": contrast.attrition.missing_control,
        "attrition_pvalue": contrast.attrition.pvalue,
        "_ate_df": contrast.ate_df,
        "_largest_effect": _largest_effect(contrast),
        "_null": tuple(call.null.settings.items()),
        "_recorded": tuple(recorded.items()),
    }


def _largest_effect(contrast: Contrast) -> float:
    if len(contrast.descriptives) != 1:
        return math.inf
    return contrast.descriptives[0].range / contrast.estimates.smallest_dose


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


def name_other_causes(contrast: Contrast, call: Call) -> None:
    """If a call other than a test found effects to vary, its result says what else can do that."""
    result = contrast.result
    if result is None or not _shows_variation(result):
        return
    outcome = beyond_bounds(contrast.descriptives[0], contrast.bounds)
    # The null's advice, and its caveat on two values, are about a test.
    of_piles = ("floor", "pile_at_floor", "pile_at_ceiling")
    notes = [note for note in call.null.caveats(outcome, is_rejected=True) if note.kind in of_piles]
    notes += other_pile_notes(outcome)
    # These two report the variation that the covariates leave.
    if isinstance(result, Effects | Decomposition):
        notes += filled_moderator_notes(outcome, contrast.filled_places[0])
    if notes:
        contrast.notes += notes
        contrast.result = replace(result, **note_fields(contrast.notes))


def _shows_variation(result: Any) -> bool:
    if isinstance(result, Effects):
        band = result.quantile_effects
        return bool(result.sd_interval[0] > 0 or band.lower.max() > band.upper.min())
    if isinstance(result, Decomposition):
        return result.pvalue <= 0.05
    if isinstance(result, Moderators) and (result.tidy().pvalue_adj <= result.alpha).any():
        return True
    return bool(result.pvalue <= result.alpha)
