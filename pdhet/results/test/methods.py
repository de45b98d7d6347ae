"""The sentences of `methods()` for a test for heterogeneity."""

from pdhet.notes import Note, info, verbatim
from pdhet.render.words import Namer
from pdhet.results.methods import shared
from pdhet.results.methods.paragraph import FitOptions, Steps, paragraph
from pdhet.thresholds import BOUNDED_BANDWIDTH, NET_FACTOR, NET_LEVEL, SPREAD_WEIGHT, ZEROS_WEIGHT

_PAPER = 'Ramirez-Cuellar ("Testing for Idiosyncratic Treatment Effect Heterogeneity")'
_STATISTICS = {
    "adaptive": f"extends the characteristic-function tests of {_PAPER}",
    "L": f"is the characteristic-function statistic L of {_PAPER}, which compares the arms' spread",
    "HKZ": "is the distance between the arms' characteristic functions (Henze, Klar and Zhu 2005)",
    "D": f"is the distance D between the arms' characteristic functions, from {_PAPER}",
    "ranks": "is a smooth test on the aligned outcomes' ranks (after Neyman 1937), minimized over "
    "the effect",
    "conditional": "joins score tests that compare the arms along each term",
    "modulus": f"compares the squared moduli of the arms' characteristic functions, after {_PAPER}",
    "frt": "is the shifted Kolmogorov-Smirnov distance of Ding, Feller and Miratrix (2016)",
    "martingale": "is the martingale-transformed distance of Chung and Olivares (2021)",
    "subsampling": "is the largest centred quantile effect (Chernozhukov and Fernández-Val 2005)",
    "variance_ratio": "is the log of the ratio of the arms' variances, corrected for kurtosis",
}
_REFITS = {
    "mean": "Each draw centres both arms on their means",
    "least squares": "Each draw refits both arms by least squares",
    "precision-weighted least squares": "Each draw refits both arms by least squares with those "
    "precision weights",
    "Huber": "As the tails are heavy, each draw refits both arms by one step of Huber's estimator "
    "from a pooled {start} fit, clipped at {clip:.2g} robust standard deviations",
    "pairwise-difference": "Each draw refits both arms by one step of the pairwise-difference "
    "regression",
    "within the window": "Each draw estimates the effect again, by one step that moves only the "
    "rows inside the window",
    "kernel regression": "Each draw repeats that regression",
}
#: The number of steps in `_procedure`, which a result that was not tested must match.
_N_PROCEDURE_STEPS = 8
_VETOES = {
    "covariates explain the spread": ", as a robust fit would silence the rows in which the "
    "covariates make the noise large",
    "too little gain": ", as a pairwise-difference refit would gain too little",
}


def heterogeneity_steps(options: FitOptions, outcome: str, name: Namer) -> Steps:
    if options["tested"]:
        procedure = _procedure(options, name)
    else:
        procedure = [[] for _ in range(_N_PROCEDURE_STEPS)]
        procedure[0].append(info("not_tested", "The data did not allow the test."))
    has_average_effect = options["tested"] and not options.get("joint")
    return [
        [verbatim(f"We tested the null hypothesis that {shared.claim(options, outcome, name)}.")],
        shared.sample(options, name),
        list(shared.wording_of(options).methods),
        *procedure,
        shared.average_effect(options) if has_average_effect else [],
    ]


def statistic(options: FitOptions) -> list[Note]:
    template = "The statistic " + _STATISTICS[options["method"]]
    if options.get("recipe") == "paper":
        template += ", as published"
    elif options["method"] == "L":
        template += ", studentized"
    return [info("statistic", template + ".")]


def _procedure(options: FitOptions, name: Namer) -> Steps:
    only_zeros = options.get("components") == ("zeros",)
    if by_outcome := options.get("by_outcome"):
        # A joint test prepares each outcome by a plan of its own. They are worded as one step.
        preparations = [_preparation({**options, **plan}) for plan in by_outcome.values()]
        text = paragraph(preparations, [[name(outcome)] for outcome in by_outcome], name)
        preparation: Steps = [[verbatim(text)], [], [], []]
    else:
        preparation = _preparation(options)
    return [
        ([] if only_zeros else statistic(options)) + _components(options),
        _kernel(options) + _ranks(options) + _conditional_alone(options),
        *preparation,
        _inference(options),
        _details(options) + _safety_net(options),
    ]


def _components(options: FitOptions) -> list[Note]:
    """How the default test shares its level among spread, shape and zeros."""
    parts = options.get("components", ())
    sentences = []
    if "spread" in parts:
        sentences.append(
            f"It spends {SPREAD_WEIGHT:.0%} of the level on the arms' spread (studentized L at "
            "three bandwidths) and the rest on their shape (D)."
        )
    elif "shape" in parts:
        subject = "positive outcomes take" if "zeros" in parts else "outcome takes"
        sentences.append(f"As the {subject} two values, it compares shape (D) alone.")
    if parts == ("zeros",):
        sentences.append("Only the arms' shares of zeros could be compared.")
    elif "zeros" in parts:
        sentences.append(
            f"That test on the logs has {1 - ZEROS_WEIGHT:.0%} of the overall level, and the "
            "difference in the arms' shares of zeros has the rest."
        )
    return list(map(verbatim, sentences))


def _kernel(options: FitOptions) -> list[Note]:
    bandwidth = options.get("bandwidth")
    if bandwidth is None:
        return []
    kernel = "is Gaussian" if options["theta"] == 2 else "has exponent {theta:g}"
    if isinstance(bandwidth, tuple):
        width = "each outcome's own bandwidth"
        shown: float = 0
    else:
        width = "bandwidth {h:,.10g}"
        shown = float(f"{bandwidth:.4g}")
    template = f"The kernel {kernel}, with {width}{_bandwidth_source(options)}."
    return [info("kernel", template, theta=options["theta"], h=shown)]


def _bandwidth_source(options: FitOptions) -> str:
    """A clause on where the bandwidth came from, if the data chose it."""
    if options["recipe"] != "robust" or options.get("bandwidth_given") is not False:
        return ""
    source = "the median non-zero distance between two residuals of an arm"
    if "outcome_bounds" in options:
        source = f"{BOUNDED_BANDWIDTH:g} times {source}"
    if options.get("alignment") == "least squares in the window" and "lattice_step" not in options:
        source += " inside the window"
    return f", {source}"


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


def _safety_net(options: FitOptions) -> list[Note]:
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


def _conditional_alone(options: FitOptions) -> list[Note]:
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


def _ranks(options: FitOptions) -> list[Note]:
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


def _preparation(options: FitOptions) -> Steps:
    """How one outcome was brought to the null, and what each draw does with it."""
    return [
        shared.bounds(options) + shared.atom(options),
        shared.alignment(options, starts_a_search=options["method"] == "ranks"),
        _pooled_fit(options),
        _refit(options),
    ]


def _pooled_fit(options: FitOptions) -> list[Note]:
    """What was taken off the outcome once, before any draw."""
    fit = options.get("pooled_fit", "least squares")
    if fit == "cross-fitting":
        template = "The test is on ten-fold cross-fitted residuals from {learner} in each arm."
        return [info("pooled_fit", template, learner=options["learner"])]
    if not options.get("controls") or options.get("adjustment") != "all":
        return []
    template = "One fit for both arms removes {controls}, by " + shared.ESTIMATORS[fit]
    if fit == "Huber" and options.get("heavy_tails"):
        template += ", as the tails are heavy"
    return [info("pooled_fit", template + ".", controls=shared.named_controls(options))]


def _refit(options: FitOptions) -> list[Note]:
    """What each draw estimates again."""
    sentences = []
    if "refit" in options:
        template = _REFITS[options["refit"]] + _VETOES.get(options.get("refit_veto", ""), "") + "."
        start = options.get("pooled_fit") if options["refit"] == "Huber" else ""
        sentences.append(info("refit", template, clip=options.get("clip", 0), start=start))
    if options.get("two_stage_refit"):
        text = (
            "That refit has two stages, with each row's take-up in the other arm taken from the "
            "row of the same rank there."
        )
        sentences.append(verbatim(text))
    return sentences


def _inference(options: FitOptions) -> list[Note]:
    source = {
        "permutation": shared.draws(options),
        "ci": shared.draws(options) + ", maximized over a confidence set for the effect (Berger "
        "and Boos 1994)",
        "bootstrap": "{draws:,} bootstrap resamples",
        "subsampling": "{draws:,} subsamples",
        "asymptotic": "the statistic's asymptotic distribution",
    }[options["inference"]]
    if options.get("second_order_correction"):
        has_slopes = options.get("covariates") or options.get("controls")
        fitted = "slopes" if has_slopes else "effect"
        source += f", corrected to second order for the fitted {fitted}"
    return [info("inference", f"The p-value comes from {source}.", draws=options["n_resamples"])]


def _details(options: FitOptions) -> list[Note]:
    sentences = []
    if options.get("mid_p"):
        sentences.append("Draws that tie with the observed statistic count half (the mid-p rule).")
    if "kernel_sums" in options:
        sentences.append(f"Kernel sums were computed {options['kernel_sums']}.")
    return shared.conditions(options) + list(map(verbatim, sentences))
