"""A tested contrast, written down as a result."""

import numpy as np

from pdhet.data.fingerprints import RowFingerprint
from pdhet.estimation.descriptives import Descriptives
from pdhet.inference.pvalues import Inference
from pdhet.notes import in_order, warning, warnings_among
from pdhet.pipeline.call import Call
from pdhet.pipeline.contrast import Contrast
from pdhet.pipeline.recording import covariate_names, provenance, reported_design
from pdhet.results.result import HetResult


def het_result(
    contrast: Contrast,
    call: Call,
    n_ungrouped: int,
    source: str | None,
    fingerprint: RowFingerprint,
) -> HetResult:
    """`source` and `fingerprint` tell `combine` which results share their draws."""
    model = call.model
    options = call.options
    inferred = contrast.inferred
    if inferred is None:
        inference = "permutation" if options.inference == "auto" else options.inference
        inferred = Inference(inference, np.nan, np.nan, np.nan)
        refusal = warning("not_tested", "Not tested: {reason}.", reason=contrast.refusal)
        contrast.notes.insert(0, refusal)
    outcome = contrast.descriptives[0] if len(contrast.descriptives) == 1 else Descriptives()
    estimates = contrast.estimates
    quantiles = contrast.residual_quantiles
    # A far asymptotic tail underflows, but no p-value is zero.
    pvalue = float(np.maximum(inferred.pvalue, 1e-300))
    notes = in_order(contrast.notes)
    terms = tuple((term.pvalue, term.pvalue_adj, *term.difference) for term in inferred.terms)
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
        conditional_pvalue=inferred.conditional_pvalue,
        _terms=terms or None,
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
        covariates=covariate_names(contrast, call),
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
        _two_valued=outcome.two_valued,
        _components=tuple(
            (part.name, part.statistic, part.pvalue, part.weight) for part in inferred.components
        ),
        _profile=inferred.profile,
        _estimate=inferred.estimate,
        _net_pvalue=inferred.net_pvalue,
        _pvalue_before_net=inferred.pvalue_before_net,
        _extremity=inferred.extremity,
        _draws_source=None
        if inferred.draws_source is None
        else f"{inferred.draws_source} {source}",
        _frame_marks=fingerprint,
        _sketches=quantiles.sketches if quantiles else None,
        _constant=quantiles.effect if quantiles else np.nan,
        _effective_sizes=contrast.effective_sizes,
    )
