"""The conditional test: its size alone, what it adds to the default's, and its power."""

from functools import partial

import battery
import pandas as pd
from conditional_processes import CHANGES, changed, in_a_dozen_clusters, under_null
from covariate_studies import DESIGNS, battery_designs, battery_size, both_levels, terms
from studies import readings, wide

from pdhet.thresholds import NET_LEVEL

#: The fewest draws with which a p-value can reach the net's level.
ALONE = {"method": "conditional", "n_resamples": 199}
#: Each outcome with an effect that the null allows.
OUTCOMES = [
    ("two humps", "linear"),
    ("lognormal(2)", "linear"),
    ("normal", "linear"),
    ("outliers", "linear"),
    ("wider in a subgroup", "linear"),
    ("five-point scale", "none"),
    ("earnings", "none"),
    ("profit", "none"),
    ("counts", "none"),
    ("binary", "none"),
]
SETTINGS = {
    "a tenth treated": {"share": 0.1, "n": 600},
    "complete": {},
    **{design: {"design": design} for design in DESIGNS if design},
}


def _at_five_and_net_level(rates, rows, columns):
    return both_levels(rates.assign(rate_at_1_percent=rates.rate_at_net_level), rows, columns)


def _sizes_alone(run, outcomes, settings):
    rows = []
    for label, setting in settings.items():
        for outcome, effect in outcomes:
            test = {"formula": f"y ~ D | {terms(setting.get('k', 3))}", **ALONE}
            test |= DESIGNS[setting.get("design")]
            grid = [setting | {"outcome": outcome, "effect": effect}]
            rows.append(run(battery.true_null, grid, {label: test}))
    return pd.concat(rows)


def conditional_size(run):
    return _at_five_and_net_level(_sizes_alone(run, OUTCOMES, SETTINGS), "outcome", "test")


def conditional_few_rows(run):
    rates = _sizes_alone(run, OUTCOMES[:2], {"200 rows, six terms": {"n": 200, "k": 6}})
    return _at_five_and_net_level(rates, "test", "outcome")


def _added_rejection(test, frame, seed):
    """Zero if the default rejects only because of the conditional test, and else one.

    The net makes up to ten times the test's draws, and begins with the same ones. So it can fire
    only where the conditional test alone rejects at 5%, and only there is the default run.
    """
    options = test | {"rng": seed, "progress": False, "n_jobs": 1}
    if frame.het.test(**options, method="conditional").pvalue > 0.05:
        return 1.0
    default = frame.het.test(**options)
    rejects_anyway = default._pvalue_before_net <= 0.05 or default.rank_pvalue <= NET_LEVEL
    return float(rejects_anyway or default.pvalue > 0.05)


def _added_to(study, run):
    """What the conditional test adds to each cell of a study of the default, on its samples."""

    def run_added(process, grid, tests):
        added = {name: partial(_added_rejection, test) for name, test in tests.items()}
        return run(process, grid, added)

    table = study(run_added)
    return table.replace(r" / .*", "", regex=True)


def conditional_added(run):
    return _added_to(battery_size, run)


def conditional_added_designs(run):
    return _added_to(battery_designs, run)


NULLS = {
    "take-up": ({"takeup": "T"}, "lognormal"),
    "proportional": ({"effect": "proportional"}, "earnings"),
    "bounds": ({"bounds": (0.25, None)}, "lognormal"),
}


def conditional_nulls(run):
    rows = []
    for null, (options, outcome) in NULLS.items():
        for label in ("complete", "a tenth treated", "clusters"):
            setting = SETTINGS[label] | {"null": null, "outcome": outcome}
            test = {"formula": "y ~ D | x1 + x3", **ALONE, **options}
            rows.append(run(under_null, [setting], {label: test | DESIGNS[setting.get("design")]}))
    return _at_five_and_net_level(pd.concat(rows), "null", "test")


def conditional_dozen(run):
    test = {"formula": "y ~ D | x1", "controls": "x3", "cluster": "c", **ALONE}
    rates = run(in_a_dozen_clusters, {"outcome": ["lognormal", "earnings"]}, {"12 clusters": test})
    return _at_five_and_net_level(rates, "test", "outcome")


def _by_sums(options, frame, seed):
    formula = f"y ~ D | {terms()}"
    result = frame.het.test(formula, inference="asymptotic", progress=False, n_jobs=1, **options)
    return result.conditional_pvalue


def conditional_by_sums(run):
    """On far fewer rows than the default needs to go by sums, which is the harder case."""
    cells = [
        ("a tenth treated", "lognormal", "linear", {"share": 0.1}),
        ("a tenth treated", "earnings", "none", {"share": 0.1}),
        ("strata", "outliers", "linear", {"design": "strata"}),
        ("weights", "two humps", "linear", {"design": "weights"}),
        ("clusters", "binary", "none", {"design": "clusters"}),
    ]
    rows = []
    for label, outcome, effect, setting in cells:
        test = partial(_by_sums, DESIGNS[setting.get("design")])
        grid = [setting | {"outcome": outcome, "effect": effect, "n": 2000}]
        rates = run(battery.true_null, grid, {"size": test})
        # The daggers would be those of the default's own asymptotic law.
        rows.append(rates.assign(setting=label, warned=0))
    return _at_five_and_net_level(pd.concat(rows), ["outcome", "setting"], "test")


def _power_pvalues(as_controls, frame, seed):
    def test(k, **options):
        call = {"formula": f"y ~ D | {terms(k)}"}
        if as_controls:
            call = {"formula": "y ~ D", "controls": terms(k)}
        return frame.het.test(**call, **options, rng=seed, progress=False, n_jobs=1)

    default = test(2, n_resamples=99)
    rank_net = 0 if default.rank_pvalue <= NET_LEVEL else 1
    return {
        "default without it": min(default._pvalue_before_net, rank_net),
        "default": default.pvalue,
        "alone": test(2, **ALONE).pvalue,
        "alone, ten terms": test(10, **ALONE).pvalue,
    }


def conditional_power(run):
    names = ["default without it", "default", "alone", "alone, ten terms"]
    rows = []
    for change in CHANGES:
        tests = readings(partial(_power_pvalues, "control" in change), names)
        rows.append(run(changed, [{"change": change}], tests, 200))
    return wide(pd.concat(rows), "change", "test").rename(columns={"change": "The effect"})


STUDIES = {
    study.__name__: study
    for study in [
        conditional_size,
        conditional_few_rows,
        conditional_added,
        conditional_added_designs,
        conditional_nulls,
        conditional_dozen,
        conditional_by_sums,
        conditional_power,
    ]
}
