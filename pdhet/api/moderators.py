"""`moderators`."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from pdhet.arrays import Bools
from pdhet.caller import warn
from pdhet.compute.passes import run
from pdhet.compute.workers import Workers
from pdhet.data.draws import reassignments
from pdhet.data.moderators import Moderator, read_moderators
from pdhet.errors import UntestableError
from pdhet.estimation.adjustment import aligned, common_fit
from pdhet.estimation.atoms import shared_atom, tally_outcomes
from pdhet.estimation.standard_errors import average_effect_se
from pdhet.inference.engine import check_resampled_rows
from pdhet.inference.multiple import westfall_young
from pdhet.inference.permutation import replay
from pdhet.inference.pvalues import resampled_inference
from pdhet.keywords import spelled_out
from pdhet.notes import Note, caveat, in_order, warning, warnings_among
from pdhet.options import Options
from pdhet.pipeline.arguments import EstimateArguments
from pdhet.pipeline.call import check_call
from pdhet.pipeline.checks import positive_number
from pdhet.pipeline.single import Single, for_each, require_pandas
from pdhet.results.collection import Collection
from pdhet.results.moderators import Moderators
from pdhet.results.noted import note_fields
from pdhet.statistics.group_effects import GroupEffects
from pdhet.statistics.limits import within_range
from pdhet.statistics.moderation import Moderation, is_unbalanced, score


@spelled_out
def moderators(
    formula: str, data: pd.DataFrame, *, alpha: float = 0.05, **options: Unpack[EstimateArguments]
) -> Moderators | Collection[Moderators]:
    """With which covariates does the effect vary? `df.het.moderators` is this call.

    Parameters
    ----------
    formula : str
        The candidates follow `|`. A row that lacks one still counts for the others.
    data : pandas.DataFrame
    alpha : float
        The groups' intervals hold together with confidence 1 - alpha.
    **options
        The design and the draws.

    Returns
    -------
    Moderators or Collection
        A collection for several outcomes or arms.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pdhet
    >>> age, income, noise = np.random.default_rng(0).normal(size=(3, 600))
    >>> df = pd.DataFrame({"D": np.arange(600) % 2, "age": age, "income": income})
    >>> found = df.assign(y=df.D * age + noise).het.moderators("y ~ D | age + income", rng=1)
    >>> found.tidy().query("pvalue_adj < 0.01").term.tolist()
    ['age']
    """
    require_pandas(data, "moderators")
    alpha, call = positive_number(alpha, "alpha", 0.5), check_call(formula, data, options)
    notes: list[Note] = []
    terms = read_moderators(data, call.model, notes)
    for note in warnings_among(in_order(notes)):
        warn(str(note))

    def analyse(single: Single, pool: Workers) -> Moderators:
        own = [term.on(single.experiment.data.kept).on(single.rows) for term in terms]
        single = single._replace(notes=single.notes + notes + _gaps(own, single.sample.treated))
        return _search(single, own, call.options, alpha, pool)

    return for_each(data, replace(call, model=replace(call.model, covariates=[])), analyse)


def _untestable(term: Moderator, treated: Bools) -> str:
    """Why the term has no p-value, if it has none."""
    if not (term.known.any() and np.nanmin(term.values) < np.nanmax(term.values)):
        return "does not vary in these rows"
    return "is known in one arm alone" * (len(np.unique(treated[term.known])) == 1)


def _gaps(terms: list[Moderator], treated: Bools) -> list[Note]:
    missing = [f"{t.name}: {(~t.known).sum():,}" for t in terms if not t.known.all()]
    template = "Rows that lack a term are left out for that term alone ({terms})."
    notes = [caveat("missing_terms", template, terms=", ".join(missing))] * bool(missing)
    return notes + [
        caveat(
            "untested_term", "{term:label} {reason}, so it is not tested.", term=t.name, reason=why
        )
        for t in terms
        if (why := _untestable(t, treated))
    ]


def _search(
    single: Single, terms: list[Moderator], options: Options, alpha: float, pool: Workers
) -> Moderators:
    sample, notes = single.sample, single.notes
    check_resampled_rows(sample.size, "take a sample of the rows, or use decompose")
    if not (tested := [term for term in terms if not _untestable(term, sample.treated)]):
        given = ", ".join(term.name for term in terms)
        raise UntestableError(f"no term varies in its rows and is known in both arms ({given})")
    if unbalanced := [term.name for term in tested if is_unbalanced(term, sample.design)]:
        notes.append(
            warning(
                "unbalanced_terms",
                "The arms differ in {terms} by far more than chance. A moderator must be fixed "
                "before treatment, and the design must be given, or its results mean nothing.",
                terms=unbalanced,
            )
        )
        warn(str(notes[-1]))
    atom = run(shared_atom(single.fit, run(tally_outcomes(), sample.rows)), sample.rows)
    effect = aligned(sample, sample.y)[1] if atom is None else atom.effect
    null = replace(sample, y=sample.y - effect * sample.treated)
    codes, labels = [], []
    for term in tested:
        own, names = term.groups(sample.weights if sample.copies is None else sample.copies)
        codes.append(np.full(sample.size, -1))
        codes[-1][term.known] = own
        labels += [
            (term.name, *group) for group in zip(names, np.bincount(own).tolist(), strict=True)
        ]
    groups = GroupEffects(replace(null, y=null.y - common_fit(null, null.controls)), codes)
    draws = reassignments(sample.design, options.n_resamples, options.seed)
    parts = [Moderation(null, tested, atom is not None).statistic(), groups.statistic()]
    of_terms, of_groups = replay(parts, draws, pool)
    omnibus, by_term = score(of_terms)
    overall, *each = (resampled_inference("permutation", r, draws) for r in (omnibus, *by_term))
    pvalues = np.array([inferred.pvalue for inferred in each])
    adjusted = westfall_young(pvalues, [np.asarray(i.extremity) for i in each], draws.exhaustive)
    found = dict(zip(tested, zip(pvalues.tolist(), adjusted.tolist(), strict=True), strict=True))
    observed = groups.estimates()
    estimates, widths = observed.effect + effect, groups.half_widths(of_groups, observed, alpha)
    limits = within_range(estimates - widths, estimates + widths, estimates, np.ptp(sample.y))
    if np.isnan(widths).any():
        template = "A group with fewer than two units in an arm has no interval."
        notes.append(caveat("groups_without_intervals", template))
    if alpha * (draws.size + 1) < 1:
        template = "{draws} draws are too few to reject, or to bound an effect, at this level."
        notes.append(caveat("few_draws", template, draws=draws.size))
    return Moderators(
        outcome=single.outcome,
        treatment=single.treatment,
        control=single.control,
        pvalue=overall.pvalue,
        pvalue_se=overall.pvalue_se,
        alpha=alpha,
        ate=float(single.fit.effect[0]),
        ate_se=run(average_effect_se(single.fit, sample.design_counts), sample.rows),
        nobs=sample.size,
        n_dropped=single.n_dropped,
        n_resamples=draws.size,
        seed=options.seed,
        **note_fields(notes),
        _setting=single.setting,
        _terms=tuple((t.name, int(t.known.sum()), *found.get(t, (np.nan, np.nan))) for t in terms),
        _groups=tuple(labels),
        _estimates=np.column_stack([estimates, observed.error, *limits]),
    )
