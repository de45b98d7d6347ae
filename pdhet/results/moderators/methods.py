"""The sentences of `methods()` for `moderators`."""

from pdhet.notes import Note, info, verbatim
from pdhet.render.words import Namer, percent_level
from pdhet.results.methods import shared
from pdhet.results.methods.paragraph import FitOptions, Steps

_CLIPPING = {
    "residuals": "The residuals were clipped at their {low:.0%} and {high:.0%} quantiles, the most "
    "precise of five choices.",
    "beside the atom": "Before that fit, {low:.0%} of the other values were clipped at each end.",
    "none": "Nothing was clipped, as the arms differ in spread or many outcomes share one value.",
}
_OTHER_SCALE = (
    "The outcome was aligned on the effect at which the arms' means agree. Nothing was clipped, "
    "and each term was centred so that an error in that effect does not move its score."
)


def group_effect(options: FitOptions) -> str:
    """What `moderators` gives for each group."""
    wording = shared.wording_of(options)
    is_net = "pooled_fit" in options if wording.names else bool(options.get("controls"))
    if is_net:
        return f"{wording.group_effect}, net of one fit on the controls"
    return wording.group_effect


def interaction_regression(options: FitOptions) -> str:
    """The regression that gives a term's interactions."""
    product = " and their product"
    if options.get("controls"):
        product = ", their product and the controls"
    if options["takeup"]:
        return (
            f"two-stage least squares regression on take-up, the term{product}, with the offer as "
            "the instrument for take-up"
        )
    return f"least squares regression on the treatment, the term{product}"


def _interactions(options: FitOptions) -> list[Note]:
    if not options["interactions"]:
        return []
    return [
        verbatim(f"Interactions come from each term's own {interaction_regression(options)}."),
        verbatim(
            "Each coefficient has a studentized score test on draws of the same kind, and these "
            "tests are adjusted for each other by the same step-down procedure."
        ),
    ]


def _rows_of_terms(options: FitOptions) -> list[Note]:
    """A sentence for each term that is not tested, or is tested on fewer rows than the others."""
    sentences = []
    for term, rows in zip(options["covariates"], options["rows_by_term"], strict=True):
        if term in options["untested_terms"]:
            template = (
                "The term {term:label} is not tested, as it is constant or known in one arm alone."
            )
            sentences.append(info("untested_term", template, term=term))
        elif rows < options["nobs"]:
            template = (
                "The test and the groups of {term:label} use the {rows:,} observations in which it "
                "is not missing."
            )
            sentences.append(info("term_rows", template, term=term, rows=rows))
    return sentences


def _residual_fit(options: FitOptions) -> list[Note]:
    """The fit whose residuals are tested. The route by sums fits the strata apart."""
    if "clipping" not in options:
        return []
    is_by_sums = options.get("draws") == "normal"
    has_strata = options["n_strata"] > 1
    is_other_null = bool(shared.wording_of(options).names)
    columns = ["a constant" if is_other_null and not is_by_sums else "the treatment"]
    if has_strata and not is_by_sums:
        columns.append("the strata")
    columns += [*shared.named_controls(options), *options["adjusted_for"]]
    is_robust = options["clipping"] == "residuals" and not is_by_sums
    how = shared.ESTIMATORS["Huber" if is_robust else "least squares"]
    template = f"The residuals are from one fit for both arms by {how}, on {{columns}}"
    if is_by_sums:
        template += ", less each stratum's mean." if has_strata else "."
    elif options["adjusted_for"]:
        template += "; terms enter it where they predict the outcome."
    else:
        template += "; no term predicted the outcome well enough to enter it."
    return [info("fit", template, columns=tuple(dict.fromkeys(columns)))]


def _clipping(options: FitOptions) -> list[Note]:
    if "clipping" not in options:
        return []
    low, high = options.get("clip_quantiles", (0, 0))
    template = _OTHER_SCALE if shared.wording_of(options).names else _CLIPPING[options["clipping"]]
    sentences = [info("clipping", template, low=low, high=high)]
    if options.get("weights_in_alignment") is False:
        sentences.append(verbatim("That effect, and nothing else, left the weights out."))
    return sentences


def moderators_steps(options: FitOptions, outcome: str, name: Namer) -> Steps:
    wording = shared.wording_of(options)
    aim = info(
        "aim",
        "We tested the null hypothesis that the {effect} of {cause} on {outcome} is constant"
        "{proviso}, against its varying with {terms}.",
        effect=wording.effect,
        proviso=wording.proviso,
        cause=shared.cause(options, name),
        outcome=outcome,
        terms=options["covariates"],
    )
    scores = verbatim(
        "Each term has a studentized score test on the outcome's residuals, with indicators for a "
        "category and polynomials up to degree three in a number's normal scores."
    )
    tests = verbatim(
        "The terms' p-values are adjusted by the step-down procedure of Westfall and Young (1993), "
        "and the omnibus test joins them in a weighted harmonic mean."
    )
    groups = f"Each category or third of a term has its {group_effect(options)}"
    groups += ", with {level} intervals that hold for all groups at once."
    return [
        [aim],
        shared.sample(options, name),
        _rows_of_terms(options),
        [note for note in wording.methods if note.kind != "proportional"],
        shared.bounds(options) + shared.atom(options),
        shared.alignment(options),
        [scores],
        _residual_fit(options),
        _clipping(options),
        [tests, *shared.calibration(options, "All p-values come")],
        [info("groups", groups, level=percent_level(1 - options["alpha"]))],
        _interactions(options),
        shared.average_effect(options, with_covariates=False),
    ]
