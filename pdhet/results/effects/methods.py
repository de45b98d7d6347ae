"""The sentences of `methods()` for `effects`."""

from pdhet.notes import Note, info, verbatim
from pdhet.render.words import Namer, percent_level
from pdhet.results.methods import shared
from pdhet.results.methods.paragraph import FitOptions, Steps


def effects_steps(options: FitOptions, outcome: str, name: Namer) -> Steps:
    aim = info(
        "aim",
        "We bounded how the individual effects of {cause} on {outcome} vary, with {level} "
        "confidence for each statement.",
        cause=shared.cause(options, name),
        outcome=outcome,
        level=percent_level(1 - options["alpha"]),
    )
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
        [_sd_bounds(options)],
        [info("shares", shares, threshold=options["threshold"])],
        [info("band", band + ".", lowest=options.get("lowest_quantile", 0))],
        _adjustment(options),
        shared.calibration(options, "Critical values come"),
        shared.average_effect(options),
    ]


def _sd_bounds(options: FitOptions) -> Note:
    template = "The standard deviation of effects"
    if options["covariates"]:
        template += " left unexplained by {covariates}"
    trim = options.get("sd_trim", 0)
    if "sd_trim" in options:
        template += " is bounded below by a linear contrast of the quantile effects"
        if trim:
            template += " that ignores {trim:.0%} of each tail"
    elif "version" in options:
        template += (
            " is bounded below, as the outcome takes two values, by the share who must change"
        )
    else:
        # Results without a version did not record which of those two it was.
        template += " is bounded below by the difference between the arms' distributions"
    template += ", and above by pairing opposite ranks (Ding, Feller and Miratrix 2019)."
    return info("sd", template, covariates=shared.fitted_terms(options), trim=trim)


def _adjustment(options: FitOptions) -> list[Note]:
    """How the shares and the quantile effects use the covariates and the controls."""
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
