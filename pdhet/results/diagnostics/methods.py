"""The sentences about `placebo` and `power`."""

from pdhet.notes import Note, info, verbatim
from pdhet.render.words import Namer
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
    is_halved = options["source"] == "control"
    data = "{rows:,} observations of the control arm" if is_halved else "all observations"
    # With partial take-up, some controls were treated too.
    if not is_halved or "alignment" in options:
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
    values = {"count": options["n_simulations"], "sizes": len(options["sizes"])}
    simulation = info("simulation", template, **values, share=options["responder_share"])
    return _steps("power", [simulation], options, outcome, name)


def _steps(
    measure: str, simulation: list[Note], options: FitOptions, outcome: str, name: Namer
) -> Steps:
    aim = (
        f"We simulated the {measure}, at the {100 * options['alpha']:g}% level, of the test that "
        f"{shared.claim(options, outcome, name)}."
    )
    each = []
    if "inference" in options:
        draws = {
            "asymptotic": "uses the asymptotic distribution",
            "auto": "makes {draws:,} draws, or uses the asymptotic distribution if it is large "
            "enough for that",
        }.get(options["inference"], "makes {draws:,} draws")
        if options.get("own_assignments"):
            draws = "is compared with the given assignments"
        template = f"Each simulated test chooses its own estimators, and {draws}."
        each.append(info("each", template, draws=options["n_resamples"]))
    return [
        [verbatim(aim)],
        shared.sample(options, name),
        list(shared.wording_of(options).methods),
        shared.atom(options),
        shared.alignment(options),
        simulation,
        statistic(options),
        each,
    ]
