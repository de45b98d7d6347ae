"""The sentences of `methods()` for `sorted_groups`."""

from pdhet.estimation.design_variance import dependence_factor
from pdhet.notes import Note, info, verbatim
from pdhet.prose import times
from pdhet.render.words import Namer, percent_level
from pdhet.results.methods import shared
from pdhet.results.methods.paragraph import FitOptions, Steps

_AIM = (
    "Following Chernozhukov, Demirer, Duflo and Fernández-Val (2018), we asked whether {terms} "
    "predict the effect of {cause} on {outcome}."
)
_BASELINE = (
    "The outcome, less the average effect, was residualized out of fold by a ridge regression on "
    "{columns}, with their squares and products{strata}. Times the treatment less its chance, and "
    "over the treatment's variance, that residual is the learner's target."
)
_RIDGE = (
    "The learner was ridge regression on the terms, their squares and their products, with "
    "penalties estimated from the training folds by the method of moments."
)
_FOLDS = (
    "In place of half splits, the {units} were split {repeats} into {folds} folds, "
    "balanced in the arms{strata}. Each fold was predicted from the others, and sorted by that "
    "prediction into {groups} groups of equal weight."
)
_ESTIMATES = (
    "The best linear predictor's slope and the groups' effects are from weighted regressions of "
    "the residuals, pooled over the splits. Their standard errors follow the design, with a "
    "jackknife correction, and are multiplied by {factor:.2f} because the folds predict each "
    "other. The slope's test is one-sided, and each {level} interval holds alone."
)
_TARGETING = (
    "The gain from treating only the top groups is net of a cost of {cost:,.12g} for each person "
    "treated, and is over the better of treating everybody and treating nobody. Its one-sided "
    "{level} lower limits, from the groups' joint covariance, hold for every number of top groups "
    "at once."
)


def sorting_steps(options: FitOptions, outcome: str, name: Namer) -> Steps:
    is_stratified = options["n_strata"] > 1
    cause = name(options["treatment_name"])
    level = percent_level(1 - options["alpha"])
    aim = info("aim", _AIM, terms=options["covariates"], cause=cause, outcome=outcome)
    baseline = info(
        "baseline",
        _BASELINE,
        columns="these terms and the controls" if options["controls"] else "these terms",
        strata=", and on the strata's levels" if is_stratified else "",
    )
    folds = info(
        "folds",
        _FOLDS,
        units="clusters" if options["cluster"] else "units",
        repeats=times(options["n_repeats"]),
        folds=options["n_folds"],
        strata=" within each stratum" if is_stratified else "",
        groups=options["n_groups"],
    )
    estimates = info(
        "estimates",
        _ESTIMATES,
        factor=dependence_factor(options["n_folds"], options["n_repeats"]) ** 0.5,
        level=level,
    )
    targeting = info("targeting", _TARGETING, cost=options["cost"], level=level)
    return [
        [aim],
        shared.sample(options, name),
        [baseline],
        _learner(options),
        [folds],
        [estimates],
        [targeting] if options["cost"] else [],
        shared.average_effect(options),
    ]


def _learner(options: FitOptions) -> list[Note]:
    learner = options["learner"]
    sentences = [_RIDGE if learner == "ridge" else f"The learner was {learner}."]
    if "product_columns" in options:
        sentences.append(
            f"Squares and products were of the {options['product_columns']} columns that go most "
            "with the outcome."
        )
    if options.get("weighted_learner") is False:
        sentences.append("It was fitted without weights, which could not be passed to it.")
    return list(map(verbatim, sentences))
