"""The sentences about `effects`, `moderators` and `decompose`."""

from pdhet.notes import Note, info, verbatim
from pdhet.render.words import Namer
from pdhet.results.methods import shared
from pdhet.results.methods.paragraph import FitOptions, Steps
from pdhet.results.reported_design import categories_clause


def _cause(options: FitOptions, name: Namer) -> str:
    return name(shared.wording_of(options).cause or options.get("treatment_name", "the treatment"))


def effects_steps(options: FitOptions, outcome: str, name: Namer) -> Steps:
    aim = info(
        "aim",
        "We bounded how the individual effects of {cause} on {outcome} vary, with {level} "
        "confidence for each statement.",
        cause=_cause(options, name),
        outcome=outcome,
        level=f"{100 * (1 - options['alpha']):g}%",
    )
    sd = "The standard deviation of effects"
    sd += " left unexplained by {covariates}" * bool(options["covariates"])
    if "sd_trim" in options:
        sd += " is bounded below by a linear contrast of the quantile effects"
        sd += " that ignores {trim:.0%} of each tail" * bool(options["sd_trim"]) + ","
    elif "version" in options:
        sd += " is bounded below, as the outcome takes two values, by the share who must change,"
    else:
        sd += " is bounded below by the difference between the arms' distributions,"
    sd += " and above by pairing opposite ranks (Ding, Feller and Miratrix 2019)."
    shares = (
        "The shares with an effect above and below {threshold:g} have the bounds of Makarov "
        "(1981), less a margin for sampling error."
    )
    band = "The band for the quantile effects holds at all quantiles at once"
    if "lowest_quantile" in options:
        band += ", from quantile {lowest:.3g} up, as nearly all outcomes are at the floor"
    return [
        [aim],
        shared.sample(options, name),
        [info("sd", sd, covariates=shared.fitted_terms(options), trim=options.get("sd_trim", 0))],
        [info("shares", shares, threshold=options["threshold"])],
        [info("band", band + ".", lowest=options.get("lowest_quantile", 0))],
        _adjustment(options),
        _calibration(options, "Critical values come"),
        shared.average_effect(options),
    ]


def _adjustment(options: FitOptions) -> list[Note]:
    sentences = []
    if "atom" in options:
        sentences.append(
            "Many observations share one value, so no fit was subtracted for the shares, and the "
            "quantile effects are adjusted only for groups in which an arm lacks that value."
            if "slopes" in options
            else "Many observations share one value, so the shares and the quantile effects are "
            "not adjusted for covariates or controls."
        )
    if "slopes" in options:
        sentences.append(
            "Quantile effects are at the covariates' mean, with each arm's slopes from "
            f"{shared.ESTIMATORS[options['slopes']]}."
        )
    if "pooled_fit" in options:
        sentences.append(
            "The shares are tightened by one fit for both arms, from "
            f"{shared.ESTIMATORS[options['pooled_fit']]}."
        )
    return list(map(verbatim, sentences))


def _calibration(options: FitOptions, subject: str) -> list[Note]:
    drawn = info("draws", f"{subject} from {shared.draws(options)}.", draws=options["n_resamples"])
    return [drawn, *shared.conditions(options)]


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


def _rows_of_terms(options: FitOptions) -> list[Note]:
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


def moderators_steps(options: FitOptions, outcome: str, name: Namer) -> Steps:
    wording = shared.wording_of(options)
    aim = info(
        "aim",
        "We tested the null hypothesis that the {effect} of {cause} on {outcome} is constant"
        "{proviso}, against its varying with {terms}.",
        effect=wording.effect,
        proviso=wording.proviso,
        cause=_cause(options, name),
        outcome=outcome,
        terms=options["covariates"],
    )
    scores = verbatim(
        "Each term has a studentized score test on the outcome's residuals, with indicators for a "
        "category and polynomials up to degree three in a number's normal scores."
    )
    fitted, clipping = [], []
    if "clipping" in options:
        is_by_sums, has_strata = options.get("draws") == "normal", options["n_strata"] > 1
        columns = (
            "a constant" if wording.names and not is_by_sums else "the treatment",
            *["the strata"] * (has_strata and not is_by_sums),
            *options["controls"],
            *options["adjusted_for"],
        )
        is_robust = options["clipping"] == "residuals" and not is_by_sums
        how = shared.ESTIMATORS["Huber" if is_robust else "least squares"]
        template = f"The residuals are from one fit for both arms by {how}, on {{columns}}"
        if is_by_sums:
            template += ", less each stratum's mean" * has_strata + "."
        elif options["adjusted_for"]:
            template += "; terms enter it where they predict the outcome."
        else:
            template += "; no term predicted the outcome well enough to enter it."
        fitted.append(info("fit", template, columns=columns))
        low, high = options.get("clip_quantiles", (0, 0))
        template = _OTHER_SCALE if wording.names else _CLIPPING[options["clipping"]]
        clipping.append(info("clipping", template, low=low, high=high))
        if options.get("weights_in_alignment") is False:
            clipping.append(verbatim("That effect, and nothing else, left the weights out."))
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
        fitted,
        clipping,
        [tests, *_calibration(options, "All p-values come")],
        [info("groups", groups, level=f"{100 * (1 - options['alpha']):g}%")],
        shared.average_effect(options, with_covariates=False),
    ]


def decomposition_steps(options: FitOptions, outcome: str, name: Namer) -> Steps:
    covariates = options.get("covariates", ())
    aim = (
        "Following Ding, Feller and Miratrix (2019), we split the variation in the effect of "
        "{cause} on {outcome} into a part that is linear in {covariates}{categories} and a "
        "remainder, which the data only bound."
    )
    tests = "The slopes have Wald tests."
    if options["slope_test"] == "score":
        tests = (
            "The slopes have score tests with leverage-adjusted (CR2) variances"
            + ", within strata" * (options.get("n_strata", 0) > 1)
            + ", and the explained standard deviation is net of their sampling noise."
        )
    if not covariates:
        aim = (
            "Following Ding, Feller and Miratrix (2019), we bounded the variation in the effect of "
            "{cause} on {outcome}."
        )
    values = {"cause": _cause(options, name), "outcome": outcome}
    categories = categories_clause(covariates, name)
    values["categories"] = f"{categories}," if categories else ""
    return [
        [info("aim", aim, **values, covariates=covariates)],
        shared.sample(options, name),
        list(shared.wording_of(options).methods),
        [verbatim(tests)] if covariates else [],
        shared.average_effect(options),
    ]
