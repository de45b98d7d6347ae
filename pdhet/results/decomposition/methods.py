"""The sentences of `methods()` for `decompose`."""

from pdhet.notes import info, verbatim
from pdhet.render.words import Namer
from pdhet.results.methods import shared
from pdhet.results.methods.paragraph import FitOptions, Steps
from pdhet.results.reported_design import categories_clause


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
    values = {"cause": shared.cause(options, name), "outcome": outcome}
    categories = categories_clause(covariates, name)
    values["categories"] = f"{categories}," if categories else ""
    return [
        [info("aim", aim, **values, covariates=covariates)],
        shared.sample(options, name),
        list(shared.wording_of(options).methods),
        [verbatim(tests)] if covariates else [],
        shared.average_effect(options),
    ]
