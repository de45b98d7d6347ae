"""The sentences of `methods()` for a test for heterogeneity."""

from pdhet.notes import Note, info, verbatim
from pdhet.render.words import Namer
from pdhet.results.methods import shared
from pdhet.results.methods.paragraph import FitOptions, Steps, paragraph
from pdhet.results.test.net_methods import conditional_alone, ranks_alone, safety_net
from pdhet.thresholds import BOUNDED_BANDWIDTH, SPREAD_WEIGHT, ZEROS_WEIGHT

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
        _kernel(options) + ranks_alone(options) + conditional_alone(options),
        *preparation,
        _inference(options),
        _details(options) + safety_net(options),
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
