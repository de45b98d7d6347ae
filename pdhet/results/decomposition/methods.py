"""The sentences of `methods()` for `decompose`."""

from pdhet.notes import Note, info, verbatim
from pdhet.render.words import Namer
from pdhet.results.methods import shared
from pdhet.results.methods.paragraph import FitOptions, Steps
from pdhet.results.reported_design import categories_clause


def decomposition_steps(options: FitOptions, outcome: str, name: Namer) -> Steps:
    return [
        [_aim(options, outcome, name)],
        shared.sample(options, name),
        list(shared.wording_of(options).methods),
        _slope_tests(options),
        shared.average_effect(options),
    ]


def _aim(options: FitOptions, outcome: str, name: Namer) -> Note:
    covariates = options.get("covariates", ())
    template = "Following Ding, Feller and Miratrix (2019), we "
    if covariates:
        template += (
            "split the variation in the effect of {cause} on {outcome} into a part that is linear "
            "in {covariates}{categories} and a remainder, which the data only bound."
        )
    else:
        template += "bounded the variation in the effect of {cause} on {outcome}."
    categories = categories_clause(covariates, name)
    return info(
        "aim",
        template,
        cause=shared.cause(options, name),
        outcome=outcome,
        categories=f"{categories}," if categories else "",
        covariates=covariates,
    )


def _slope_tests(options: FitOptions) -> list[Note]:
    if not options.get("covariates"):
        return []
    if options["slope_test"] != "score":
        return [verbatim("The slopes have Wald tests.")]
    text = "The slopes have score tests with leverage-adjusted (CR2) variances"
    if options.get("n_strata", 0) > 1:
        text += ", within strata"
    text += ", and the explained standard deviation is net of their sampling noise."
    return [verbatim(text)]
