"""The sentences that calls share: the sample, design, effect under the null, draws and version."""

import math

from pdhet.notes import Note, info, verbatim
from pdhet.nulls.table import NULLS, null_of
from pdhet.nulls.wording import Wording
from pdhet.render.words import Namer
from pdhet.results.methods.paragraph import FitOptions, baseline_note
from pdhet.results.reported_design import (
    ReportedDesign,
    arms_compared,
    null_claim,
    with_gap_dummies,
)
from pdhet.thresholds import ATOM_SHARE

ESTIMATORS = {
    "least squares": "least squares",
    "precision-weighted least squares": "least squares with each row weighted by its precision",
    "Hodges-Lehmann": "the median difference between the arms (Hodges and Lehmann 1963)",
    "Huber": "robust regression (Huber 1964)",
    "precision-weighted Huber": "robust regression (Huber 1964), with each row weighted by its "
    "precision because the noise varies with the covariates",
    "pairwise-difference": "a regression on pairwise differences, since the residuals have modes, "
    "heaps or a sharp edge",
    "atom": "the distance between the two shared values",
    "minimum distance": "minimizing the Cramér-von Mises distance between the arms, since the "
    "outcome has two modes or a heap",
    "tie-restoring": "the value that restores the most ties in the outcome",
    "agreement in the window": "the value at which Huber's estimates agree in the two cut arms",
    "agreement at an edge": "the value at which the arms' trimmed means agree at the outcome's "
    "sharp edge, since the units are too few to fix it at the centre",
    "two-stage least squares": "two-stage least squares",
    "least squares in the window": "the value at which least squares agrees in the two cut arms",
    "kernel regression": "leave-one-out kernel regression in each arm",
}
_ERRORS = {
    "HC2": "an HC2 standard error (MacKinnon and White 1985)",
    "cluster-robust (CR2)": "a CR2 cluster-robust standard error (Bell and McCaffrey 2002)",
    "stratified": "Neyman's standard error for stratified designs",
    "stratified, clustered": "Neyman's standard error for stratified designs, on cluster totals",
}


def wording_of(options: FitOptions) -> Wording:
    """The wording of the null that the options name."""
    asked = {null.argument: options.get(null.argument) for null in NULLS}
    settings = {name: value for name, value in asked.items() if value not in (None, "additive")}
    return null_of(settings).wording


def design_of(options: FitOptions) -> ReportedDesign | None:
    if "treatment_name" not in options:
        return None
    return ReportedDesign(**{k: options[k] for k in ReportedDesign._fields if k in options})


def fitted_terms(options: FitOptions, role: str = "covariates") -> tuple[str, ...]:
    """The covariates or the controls, with the dummies for any gaps in them."""
    return with_gap_dummies(options.get(role, ()), options.get("filled_terms", ()))


def named_controls(options: FitOptions) -> tuple[str, ...]:
    """The controls, with any baseline as "the baseline", so that outcomes share their sentences."""
    design = design_of(options)
    if design is None:
        return ()
    if design.shared_controls == design.controls:
        return design.controls
    # Only a joint test has several outcomes.
    baseline = "each outcome's baseline" if len(design.baseline) > 1 else "the baseline"
    return (*design.shared_controls, baseline)


def claim(options: FitOptions, outcome: str, name: Namer) -> str:
    """The null hypothesis that was tested, to follow "that"."""
    treatment = options.get("treatment_name", "the treatment")
    covariates = () if options.get("adjustment") == "none" else fitted_terms(options)
    is_linear = options.get("learner", "ols") == "ols"
    return null_claim(wording_of(options), treatment, outcome, covariates, is_linear, name)


def _left_out(options: FitOptions) -> list[Note]:
    """A sentence for each reason to leave rows out."""
    sentences = []
    one_armed = options.get("n_in_one_armed_strata", 0)
    incomplete = options.get("n_dropped", 0) - one_armed
    if incomplete > 0:
        template = "It leaves out {rows:,} that lack a value"
        if options.get("weights"):
            template += " or have a weight of zero"
        # Results of the first releases do not tell the two reasons apart.
        if "version" not in options:
            template += ", or have no comparison arm"
        sentences.append(info("incomplete", template + ".", rows=incomplete))
        if lost := options.get("n_lost_to_terms"):
            template = "Of those left out, {lost:,} lack only a covariate or a control."
            sentences.append(info("lost_to_terms", template, lost=lost))
    if one_armed:
        template = "It leaves out {rows:,} in strata that have only one of the two arms."
        sentences.append(info("one_armed", template, rows=one_armed))
    if ungrouped := options.get("n_ungrouped"):
        template = "Of the whole sample, {rows:,} lack a subgroup and are left out of every one."
        sentences.append(info("ungrouped", template, rows=ungrouped))
    return sentences


def _attrition(options: FitOptions) -> list[Note]:
    """The arms' shares that lack the outcome, if any row does."""
    if "attrition_pvalue" not in options:
        return []
    treated = options["missing_treated"]
    control = options["missing_control"]
    pvalue = options["attrition_pvalue"]
    subject = "Some outcome" if options.get("joint") else "The outcome"
    test = "p < 0.001" if pvalue < 0.001 else "p = {p:.3f}"
    template = (
        f"{subject} is missing for {{treated:.1%}} of the treated and {{control:.1%}} of the "
        f"controls ({test} for their difference, under the design)."
    )
    # Merged into ranges, opposite losses would read as balanced.
    kind = "treated_attrition" if treated > control else "control_attrition"
    return [info(kind, template, treated=treated, control=control, p=pvalue)]


def is_in_logs(options: FitOptions) -> bool:
    """Whether the plan's values are logs of the positive outcomes."""
    return options.get("effect") == "proportional"


def sample(options: FitOptions, name: Namer) -> list[Note]:
    """The rows used and left out, the arms, and the design."""
    design = design_of(options)
    template = "The analysis uses {rows:,} observations"
    arms = ""
    if design is not None and "treatment" in options:
        template += " and compares {arms}"
        arms = arms_compared(design.treatment_name, options["treatment"], options["control"], name)
    rows = options.get("n_analysed", options["nobs"])
    sentences = [info("sample", template + ".", rows=rows, arms=arms), *_left_out(options)]
    sentences += _attrition(options)
    if filled := options.get("filled_terms"):
        template = (
            "Observations that lack {terms} are kept, with the gap filled by a constant and marked "
            "by an indicator (Zhao and Ding 2024)."
        )
        sentences.append(info("filled_terms", template, terms=filled))
    if design is not None:
        sentences += [_assignment(design), *_weighting(design, options)]
        sentences += [baseline_note(outcome, terms) for outcome, terms in design.baseline]
    return sentences


def _assignment(design: ReportedDesign) -> Note:
    units = "Individual units"
    if design.cluster:
        units = "The sample's {clusters:,} clusters ({cluster:label})"
    if design.own_assignments:
        how = "as in the given re-randomizations"
    elif design.strata:
        how = "at random within {n_strata:,} strata ({strata})"
    else:
        how = "completely at random"
    return info(
        "design",
        f"{units} were assigned to treatment {how}.",
        clusters=design.n_clusters,
        cluster=design.cluster,
        n_strata=design.n_strata,
        strata=design.strata,
    )


def _weighting(design: ReportedDesign, options: FitOptions) -> list[Note]:
    sentences = []
    if design.weights:
        template = "Observations are weighted by {weights:label}."
        sentences.append(info("weights", template, weights=design.weights))
    if options.get("unequal_shares"):
        template = (
            "As chances of treatment differ, each unit is weighted by the inverse of its arm's."
        )
        sentences.append(info("shares", template))
    return sentences


def atom(options: FitOptions) -> list[Note]:
    """What followed from an atom: a value that many observations of each arm share."""
    if options.get("atom_set_aside"):
        template = (
            "A value that many observations share was not used to fix the effect, as it does not "
            "appear to be the compliers'."
        )
        return [info("atom", template)]
    if "atom" not in options:
        return []
    first, second = options["atom"]
    one, other = (
        ("non-takers", "takers") if wording_of(options).cause else ("controls", "the treated")
    )
    template = (
        "At least {share} of {one} share the value {first:,.10g}, and as many of {other} the value "
        "{second:,.10g}"
    )
    if is_in_logs(options):
        first, second = map(math.exp, options["atom"])
        template = "Among the positive outcomes, a" + template.removeprefix("A")
    consequence = {
        "none": "; an effect linear in covariates would have scattered them, so it was taken to "
        "be constant, with no slope on any covariate or control",
        "some": "; that fixes the effect except in groups where an arm lacks the value, so only "
        "those groups were adjusted for",
    }.get(options.get("adjustment", ""), "")
    values = {"share": f"{ATOM_SHARE:.0%}", "first": first, "second": second}
    return [info("atom", template + consequence + ".", **values, one=one, other=other)]


def bounds(options: FitOptions) -> list[Note]:
    """The outcome's bounds, where the data and not the user set them."""
    if options.get("bounds") != "observed" or "outcome_bounds" not in options:
        return []
    lower, upper = (f"{end:,.10g}" for end in options["outcome_bounds"])
    return [verbatim(f"The bounds are {lower} and {upper}.")]


def alignment(options: FitOptions, starts_a_search: bool = False) -> list[Note]:
    """How the effect under the null was estimated. The rank test only `starts_a_search` there."""
    if "alignment" not in options:
        return []
    template = "The effect under the null was estimated by "
    if starts_a_search:
        template = "The search for that minimum starts from the effect estimated by "
    if is_in_logs(options):
        template = template.replace("estimated by", "estimated in logs by")
    template += ESTIMATORS[options["alignment"]]
    if wording_of(options).cause and "Huber" in options["alignment"]:
        template += ", with the offer as the instrument"
    if options.get("weights_in_alignment") is False:
        template += ", without the very unequal sampling weights"
    if "lattice_step" in options:
        kept = "the log of the outcome" if is_in_logs(options) else "the outcome"
        template += f", and rounded to keep {kept} on its grid (steps of {{step:.3g}})"
    return [info("alignment", template + ".", step=options.get("lattice_step", 0))]


def draws(options: FitOptions) -> str:
    """What the observed statistic is compared with, as a template with the field `draws`."""
    return {
        "enumerated": "all {draws:,} assignments that the design allows",
        "given": "the {draws:,} given assignments",
        "counted": "{draws:,} re-randomizations under the design, each drawn as the number of "
        "treated at every value of the outcome",
        "normal": "{draws:,} draws from the statistics' joint normal distribution under the design",
    }.get(options.get("draws", ""), "{draws:,} re-randomizations under the design")


def conditions(options: FitOptions) -> list[Note]:
    """Whether a large sample met the conditions for asymptotic inference, if that was checked."""
    met = options.get("asymptotic_conditions_met")
    if met is None:
        return []
    if met:
        return [verbatim("The sample is large and meets the conditions for that approximation.")]
    return [
        verbatim("Though large, the sample fails a condition for the asymptotic approximation.")
    ]


def average_effect(options: FitOptions, with_covariates: bool = True) -> list[Note]:
    """How the average effect and its standard error were estimated."""
    design = design_of(options)
    if design is None:
        return []
    is_adjusted = with_covariates and options.get("covariates_in_ate", True)
    covariates = fitted_terms(options) if is_adjusted else ()
    estimate = "the difference in means"
    if covariates:
        estimate = "from a regression on the treatment interacted with {covariates} (Lin 2013)"
        if design.controls:
            estimate += ", controlling for {controls}"
    elif design.controls:
        estimate = "from a regression that controls for {controls}"
    template = f"The average effect is {estimate}, with {_ERRORS[design.error_kind]}."
    if wording_of(options).cause:
        template = (
            f"The offer's effects on the outcome and on take-up are each {estimate}, and their "
            f"ratio has {_ERRORS[design.error_kind]}."
        )
    controls = with_gap_dummies(named_controls(options), options.get("filled_terms", ()))
    return [info("average", template, covariates=covariates, controls=controls)]


def software(options: FitOptions) -> list[Note]:
    """The version, and the seed if anything was drawn at random."""
    is_random = options.get("n_resamples") or options.get("n_repeats")
    seeded = is_random and options.get("draws") not in ("enumerated", "given")
    seed = f", with seed {options['seed']}" if seeded and "seed" in options else ""
    if "version" in options:
        return [verbatim(f"The software was pdhet {options['version']}{seed}.")]
    unknown = "That release did not record every choice that the data made."
    return [verbatim(f"The software was pdhet 0.2.0 or earlier{seed}."), verbatim(unknown)]


def cause(options: FitOptions, name: Namer) -> str:
    """The display name of what has the effect: the treatment, or its take-up."""
    return name(wording_of(options).cause or options.get("treatment_name", "the treatment"))


def calibration(options: FitOptions, subject: str) -> list[Note]:
    """The draws behind p-values or critical values. `subject` is as "All p-values come"."""
    drawn = info("draws", f"{subject} from {draws(options)}.", draws=options["n_resamples"])
    return [drawn, *conditions(options)]
