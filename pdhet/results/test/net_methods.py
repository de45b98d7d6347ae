"""The sentences of `methods()` on the rank and conditional tests, in the safety net or alone."""

from pdhet.notes import Note, info, verbatim
from pdhet.results.methods.paragraph import FitOptions
from pdhet.thresholds import NET_FACTOR, NET_LEVEL


def _polynomials(options: FitOptions, subject: str) -> Note:
    template = subject + " uses {degree} Legendre polynomials in the ranks"
    if "rank_smoothing" in options:
        template += ", averaged over noise with standard deviation {sd:,.10g}"
    sd = float(f"{options.get('rank_smoothing', 0):.2g}")
    return info("ranks", template + ".", degree=options["rank_degree"], sd=sd)


_NO_NET = {
    "heaped": "the outcome is too heaped",
    "too few units": "the arms are too small for so many covariates",
    "no law": "its asymptotic distribution is not known for this null or this outcome",
}


_NET_TESTS = {
    "rank": "a smooth test on the ranks (after Neyman 1937), minimized over the effect",
    "conditional": "a conditional test, which compares the arms along each term",
}


def safety_net(options: FitOptions) -> list[Note]:
    states = {"rank": options.get("safety_net"), "conditional": options.get("conditional_net")}
    sentences = [
        verbatim(f"There was no {test} test as a safety net, since {_NO_NET[state]}.")
        for test, state in states.items()
        if state in _NO_NET
    ]
    tests = []
    details = []
    if options.get("joint") and states["rank"] is not None:
        tests.append(
            "the outcomes' own tests, adjusted by Westfall and Young's step-down procedure"
        )
    elif "rank_degree" in options and options["method"] != "ranks":
        tests.append(_NET_TESTS["rank"])
        details += _rank_net(options)
    if states["conditional"] in ("fired", "not fired"):
        tests.append(_NET_TESTS["conditional"])
        details += _conditional(options, "The conditional test")
    if not tests:
        return sentences
    rule = (
        f"As a safety net, {NET_FACTOR} times the p-value of {', or of '.join(tests)}, replaces "
        f"that p-value if it is smaller and at most {NET_FACTOR * NET_LEVEL:g}. Each test in the "
        f"net adds at most half a point to the size at the 5% level, if it is itself valid at the "
        f"level {NET_LEVEL:g}."
    )
    outcome = "The net changed nothing."
    if states["conditional"] == "fired":
        outcome = "The conditional test set the p-value."
    elif states["rank"] == "fired":
        outcome = "The net set the p-value."
    return [*sentences, verbatim(rule), *details, verbatim(outcome)]


def _conditional(options: FitOptions, subject: str) -> list[Note]:
    """What the conditional test compares, in the net or alone."""
    if options["conditional_scores"] == "atom":
        compared = (
            "the share at the commonest value and the other outcomes' ranks, overall and along "
            "the terms"
        )
    else:
        compared = (
            "the residuals' spread along every term, and their level along controls and strata, "
            "with the error in the estimated effect projected out (Neyman 1959)"
        )
    sentences = [f"{subject} compares {compared}."]
    if options.get("weights_in_conditional") is False:
        sentences.append("It leaves out the sampling weights, as they are very unequal.")
    if options["inference"] == "asymptotic" or options.get("draws") == "counted":
        sentences.append("Its p-value is simulated from its scores' joint normal distribution.")
    return list(map(verbatim, sentences))


def conditional_alone(options: FitOptions) -> list[Note]:
    if options["method"] != "conditional" or "conditional_scores" not in options:
        return []
    guarantee = _SIMULATED_SIZE
    if options["finite_sample_valid"]:
        guarantee = (
            "Where the value that many observations share reveals the effect, nothing is "
            "estimated, so the test is valid in a sample of any size."
        )
    return [*_conditional(options, "It"), verbatim(guarantee)]


_SIMULATED_SIZE = (
    "Its finite-sample guarantee does not cover this design or outcome, so the evidence for its "
    "size is simulation."
)


def _rank_net(options: FitOptions) -> list[Note]:
    sentences = [_polynomials(options, "The rank test")]
    if "zeros" in options.get("components", ()):
        sentences.append(verbatim("It is joined with the shares of zeros in the same way."))
    if options["inference"] == "asymptotic" or options.get("draws") == "counted":
        sentences.append(verbatim("Its p-value is simulated from the distribution of rank sums."))
    return sentences


def ranks_alone(options: FitOptions) -> list[Note]:
    if options["method"] != "ranks" or "rank_degree" not in options:
        return []
    sentences = [_polynomials(options, "It")]
    if options.get("weights"):
        sentences.append(verbatim("The ranks are not weighted."))
    guarantee = (
        "No outcomes are tied within an arm, ranks are taken within any strata, and the minimum is "
        "exact, so the test is valid in a sample of any size."
        if options["finite_sample_valid"]
        else _SIMULATED_SIZE
    )
    return [*sentences, verbatim(guarantee)]
