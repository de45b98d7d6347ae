"""One outcome and arm, with its inference and circumstances, written down as a result."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdhet.arrays import Ints
from pdhet.caller import warn
from pdhet.compute.passes import Algorithm, together
from pdhet.data.fingerprints import RowFingerprint
from pdhet.data.sample import DesignCounts
from pdhet.data.treatment import Arms
from pdhet.errors import UntestableError
from pdhet.estimation.descriptives import Descriptives, describe_outcome
from pdhet.estimation.regression import Fit
from pdhet.estimation.residual_quantiles import (
    ResidualQuantiles,
    effective_sizes,
    residual_sketches,
)
from pdhet.estimation.standard_errors import average_effect_se
from pdhet.formulas.model import Model, bound_text
from pdhet.inference.pvalues import Inference
from pdhet.notes import Note, in_order, info, warning
from pdhet.options import DEFAULT_RESAMPLES, Options
from pdhet.pipeline.caveats import find_caveats, joint_caveats
from pdhet.results.noted import note_fields
from pdhet.results.of_tests.subgroups import subgroup_name
from pdhet.results.reported_design import ReportedDesign, arm_texts
from pdhet.results.result import HetResult


@dataclass
class Comparison:
    """One outcome and one arm on their way to a result."""

    outcome: Any
    arm: int
    treatment: Any
    control: Any
    #: Every level of the treatment.
    arms: list[Any]
    #: Rows of the frame, less those of the other arms.
    n_rows: int
    notes: list[Note]
    joint: tuple[str, ...] = ()
    subgroup: Any = None
    n_ungrouped: int = 0
    refusal: UntestableError | None = None
    design_counts: DesignCounts | None = None
    arm_rows: tuple[int, int] = (0, 0)
    ate: float = np.nan
    ate_se: float = np.nan
    first_stage: float = np.nan
    smallest_dose: float = 1.0
    ratio: float = np.nan
    descriptives: Descriptives = field(default_factory=Descriptives)
    joint_descriptives: dict[str, Descriptives] = field(default_factory=dict)
    residual_quantiles: ResidualQuantiles | None = None
    effective_sizes: tuple[float, float] = (np.nan, np.nan)
    inferred: Inference | None = None

    def refuse(self, error: UntestableError) -> None:
        self.refusal, self.ate, self.ate_se, self.residual_quantiles = error, np.nan, np.nan, None
        self.first_stage = self.ratio = np.nan

    def describe(self, fit: Fit, design_counts: DesignCounts, names: list[str]) -> Algorithm[None]:
        """Record the average effect, the residuals' picture and any redundant columns."""
        self.ate = float(fit.effect[0])
        self.notes += redundancy_notes(fit, names)
        self.ate_se, sketches, self.descriptives = yield from together(
            average_effect_se(fit, design_counts), residual_sketches(fit), describe_outcome(fit)
        )
        self.residual_quantiles, self.effective_sizes = (
            ResidualQuantiles(sketches, self.ate),
            fit.arm_rows,
        )
        if design_counts.cluster_stratum is not None or fit.weighted:
            self.effective_sizes = yield from effective_sizes(fit, sketches)

    def finish(self, inferred: Inference) -> None:
        """The residuals that were tested take the place of least squares' in plots."""
        if inferred.residual_quantiles is not None:
            sketches, effect = inferred.residual_quantiles()
            self.residual_quantiles = ResidualQuantiles(
                sketches, self.ate if np.isnan(effect) else effect
            )
        self.inferred = replace(inferred, residual_quantiles=None)


def open_comparisons(
    outcome: Any, arms: Arms, arm_rows: Ints, n_rows: int, notes: list[Note]
) -> list[Comparison]:
    """One for each treated arm. `arm_rows` counts complete rows, and `n_rows` all of them."""
    control, outside = arms.levels[0], n_rows - arm_rows[1:].sum()
    return [
        Comparison(
            outcome,
            arm,
            level,
            control,
            arms.levels,
            outside + arm_rows[arm],
            [*notes],
        )
        for arm, level in enumerate(arms.levels[1:], 1)
    ]


def redundancy_notes(fit: Fit, names: list[str]) -> list[Note]:
    templates = {
        "redundant": ("Redundant (constant or collinear), so left out: {columns}.", fit.redundant),
        "one_armed": (
            "Redundant in one arm, so the effect has no slope on: {columns}.",
            fit.one_armed,
        ),
    }
    return [
        info(kind, template, columns=[names[j] for j in columns])
        for kind, (template, columns) in templates.items()
        if columns
    ]


def reported_design(
    model: Model,
    design_counts: DesignCounts | None,
    own_assignments: bool,
    arms: Sequence[Any] = (),
) -> ReportedDesign:
    return ReportedDesign(
        treatment_name=model.treatment.text,
        strata=tuple(map(str, model.strata)),
        cluster=None if model.cluster is None else str(model.cluster),
        weights=None if model.weights is None else str(model.weights),
        controls=tuple(map(bound_text, model.controls)),
        own_assignments=own_assignments,
        n_strata=len(design_counts.counts) if design_counts and model.strata else 0,
        n_clusters=int(design_counts.counts.sum())
        if design_counts and model.cluster is not None
        else 0,
        arm_levels=arm_texts(*arms),
    )


def record(
    comparisons: list[Comparison],
    model: Model,
    options: Options,
    alone: bool,
    source: str | None = None,
    fingerprint: RowFingerprint = (),
    own_assignments: bool = False,
) -> list[HetResult]:
    """Results for finished comparisons, whose warnings are issued. A refusal `alone` is raised."""
    if alone and comparisons[0].refusal is not None:
        raise comparisons[0].refusal.about(comparisons[0].outcome) from None
    doubted: dict[str, list[str]] = {}
    results = []
    for comparison in comparisons:
        results.append(_result(comparison, model, options, source, fingerprint, own_assignments))
        group = subgroup_name(results[-1])
        name = f"{comparison.outcome} ({group})" if group else str(comparison.outcome)
        for text in results[-1].warnings[comparison.inferred is None :]:
            doubted.setdefault(text, []).append(name)
    for text, outcomes in doubted.items():
        warn(text if alone else f"{', '.join(dict.fromkeys(outcomes))}: {text}")
    return results


def _result(
    comparison: Comparison,
    model: Model,
    options: Options,
    source: str | None,
    fingerprint: RowFingerprint,
    own_assignments: bool,
) -> HetResult:
    inferred, design_counts = comparison.inferred, comparison.design_counts
    notes = [*comparison.notes]
    if inferred is None:
        inference = "permutation" if options.inference == "auto" else options.inference
        inferred = Inference(inference, np.nan, np.nan, np.nan)
        notes.insert(0, warning("not_tested", "Not tested: {reason}.", reason=comparison.refusal))
    elif inferred.inference == "asymptotic" and options.n_resamples != DEFAULT_RESAMPLES:
        template = "n_resamples was not used: asymptotic inference makes no draws."
        notes.append(info("unused_draws", template))
    outcome, smaller_arm = comparison.descriptives, min(comparison.arm_rows)
    notes += find_caveats(outcome, smaller_arm, options, inferred.pvalue)
    notes += joint_caveats(
        {
            name: find_caveats(own, smaller_arm, options, inferred.pvalue)
            for name, own in comparison.joint_descriptives.items()
        }
    )
    notes += inferred.notes
    # A far asymptotic tail underflows, but no p-value is zero.
    learner, pvalue = options.learner, float(np.maximum(inferred.pvalue, 1e-300))
    return HetResult(
        formula=model.formula,
        outcome=comparison.outcome,
        treatment=comparison.treatment,
        control=comparison.control,
        method=options.method,
        recipe=options.recipe,
        inference=inferred.inference,
        statistic=inferred.statistic,
        zvalue=inferred.zvalue,
        pvalue=pvalue,
        pvalue_se=inferred.pvalue_se,
        pvalue_adj=pvalue,
        cumulative_probability=inferred.cumulative_probability,
        ate=comparison.ate,
        ate_se=comparison.ate_se,
        n_control=comparison.arm_rows[0],
        n_treated=comparison.arm_rows[1],
        n_dropped=int(comparison.n_rows - sum(comparison.arm_rows)),
        bandwidth=inferred.bandwidth,
        theta=options.theta,
        learner=learner if isinstance(learner, str) else type(learner).__name__,
        n_resamples=0 if inferred.null_distribution is None else len(inferred.null_distribution),
        exhaustive=inferred.exhaustive,
        seed=options.seed,
        covariates=tuple(map(bound_text, model.covariates)),
        **reported_design(model, design_counts, own_assignments, comparison.arms)._asdict(),
        joint=comparison.joint,
        subgroup=comparison.subgroup,
        _n_ungrouped=comparison.n_ungrouped,
        _by=tuple(map(str, model.by)),
        effect="proportional" if options.proportional else "additive",
        ratio=comparison.ratio,
        takeup=None if model.takeup is None else model.takeup.text,
        first_stage=comparison.first_stage,
        null_distribution=inferred.null_distribution,
        null_zvalues=inferred.null_zvalues,
        **note_fields(notes),
        warnings=tuple(str(note) for note in in_order(notes) if note.level == "warning"),
        caveats=tuple(str(note) for note in in_order(notes) if note.level == "caveat"),
        control_mean=outcome.means[0],
        control_sd=outcome.sds[0],
        treated_sd=outcome.sds[1],
        _residual_sds=outcome.residual_sds,
        _largest_effect=outcome.range / comparison.smallest_dose,
        _two_valued=outcome.two_valued,
        _components=tuple(inferred.components),
        _profile=inferred.profile,
        _estimate=inferred.estimate,
        _extremity=inferred.extremity,
        _draws_source=inferred.draws_source and f"{inferred.draws_source} {source}",
        _frame_marks=fingerprint,
        _sketches=comparison.residual_quantiles.sketches if comparison.residual_quantiles else None,
        _constant=comparison.residual_quantiles.effect if comparison.residual_quantiles else np.nan,
        _effective_sizes=comparison.effective_sizes,
    )
