"""The sentences of `methods()` for `placebo` and `power`."""

from pdhet.notes import Note, info, verbatim
from pdhet.render.words import Namer, percent_level
from pdhet.results.methods import shared
from pdhet.results.methods.paragraph import FitOptions, Steps
from pdhet.results.test.methods import statistic

#: What each of `power`'s alternatives means.
MEANINGS = {
    "scale": "the effect grows with the unit's own outcome",
    "random": "normal effects, independent of the outcome",
    "responders": "{share:.0%} of units respond and the rest do not",
}


def placebo_steps(options: FitOptions, outcome: str, name: Namer) -> Steps:
    is_control_arm = options["source"] == "control"
    data = "{rows:,} observations of the control arm" if is_control_arm else "all observations"
    # With partial take-up, some controls were treated too.
    if not is_control_arm or "alignment" in options:
        data += ", with the estimated effect removed"
    template = "Treatment was assigned again {count:,} times under the design, to " + data + "."
    simulation = info("simulation", template, count=options["n_simulations"], rows=options["nobs"])
    return _steps("size", [simulation], options, outcome, name)


def power_steps(options: FitOptions, outcome: str, name: Namer) -> Steps:
    kinds = "; ".join(MEANINGS[kind] for kind in options["alternatives"])
    template = (
        "With the estimated effect removed, treatment was assigned again under the design, up to "
        "{count:,} times for each of {sizes} standard deviations of the effect and each kind of "
        f"effect ({kinds})."
    )
    simulation = info(
        "simulation",
        template,
        count=options["n_simulations"],
        sizes=len(options["sizes"]),
        share=options["responder_share"],
    )
    return _steps("power", [simulation], options, outcome, name)


def _steps(
    measure: str, simulation: list[Note], options: FitOptions, outcome: str, name: Namer
) -> Steps:
    """The steps of either call. `measure` is "size" or "power"."""
    aim = (
        f"We simulated the {measure}, at the {percent_level(options['alpha'])} level, of the test "
        f"that {shared.claim(options, outcome, name)}."
    )
    return [
        [verbatim(aim)],
        shared.sample(options, name),
        list(shared.wording_of(options).methods),
        shared.atom(options),
        shared.alignment(options),
        simulation,
        statistic(options),
        _simulated_test(options),
    ]


def _simulated_test(options: FitOptions) -> list[Note]:
    """Where each simulated test takes its p-value from, if the result recorded that."""
    if "inference" not in options:
        return []
    if options.get("own_assignments"):
        draws = "is compared with the given assignments"
    elif options["inference"] == "asymptotic":
        draws = "uses the asymptotic distribution"
    elif options["inference"] == "auto":
        draws = (
            "makes {draws:,} draws, or uses the asymptotic distribution if it is large enough "
            "for that"
        )
    else:
        draws = "makes {draws:,} draws"
    template = f"Each simulated test chooses its own estimators, and {draws}."
    return [info("each", template, draws=options["n_resamples"])]
