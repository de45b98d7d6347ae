"""Size with covariates on the battery of awkward outcomes, and what noise covariates cost."""

import battery
import numpy as np
import pandas as pd
from studies import SIZE, wide

DESIGNS = {
    None: {},
    "strata": {"strata": "s"},
    "pairs": {"strata": "s"},
    "clusters": {"cluster": "c"},
    "weights": {"weights": "w"},
}
HARD = [("hours", "none"), ("two humps", "linear"), ("lognormal(2)", "linear")]


def terms(k=3):
    return " + ".join(f"x{j}" for j in range(1, k + 1))


def both_levels(rates, rows, columns):
    """Cells of "5% level / 1% level", with a dagger where most results came with a warning."""
    pairs = zip(rates.rejection_rate, rates.rate_at_1_percent, rates.warned, strict=True)
    text = [f"{100 * five:.1f} / {100 * one:.1f}{'†' * (w > 0.5)}" for five, one, w in pairs]
    table = rates.assign(text=text).pivot_table("text", rows, columns, aggfunc="first", sort=False)
    return table.fillna("").reset_index().rename_axis(columns=None)


def _size(run, column, outcome, effect, test=None, **setting):
    call = {"formula": f"y ~ D | {terms(setting.get('k', 3))}", **SIZE}
    if not callable(test):
        test = call | DESIGNS[setting.get("design")] | (test or {})
    setting |= {"outcome": outcome, "effect": effect}
    return run(battery.true_null, [setting], {column: test})


def battery_size(run):
    linear = [name for name in battery.OUTCOMES if name.startswith("skewed x")]
    cells = [(name, "none") for name in battery.OUTCOMES if name not in linear]
    linear += ["hours", "log1p of earnings", "two humps", "three humps", "heaped", "lognormal(2)"]
    cells += [(name, "linear") for name in linear]
    cells += [(name, "subgroup") for name in ("hours", "hours, some all work", "profit")]
    cells += [(name, "subgroup, one step") for name in ("five-point scale", "counts")]
    rows = [
        _size(run, effect.partition(",")[0], name, effect, n=300 if effect == "linear" else 400)
        for name, effect in cells
    ]
    return both_levels(pd.concat(rows), "outcome", "test")


def battery_designs(run):
    rows = []
    for name, effect in HARD:
        rows += [_size(run, d, name, effect, design=d, n=200) for d in DESIGNS if d]
        rows.append(_size(run, "25 against 75", name, effect, n=100, share=0.25))
        as_controls = {"formula": "y ~ D", "controls": terms()}
        rows.append(_size(run, "controls", name, "constant", as_controls, n=200))
    rows.append(_size(run, "weights", "normal", "constant", design="weights", n=200))
    rows.append(_size(run, "a third treated", "five-point scale", "none", k=4, share=1 / 3))
    rates = pd.concat(rows).rename(columns={"test": "setting"})
    return both_levels(rates, "setting", "outcome")


BASELINES = {
    "as stated": ({}, {}),
    "σ = 1": ({"sigma": 1.0}, {}),
    "σ = 1.6": ({"sigma": 1.6}, {}),
    "noise of σ = 1": ({"noise": 1.0}, {}),
    "n = 150": ({"n": 150}, {}),
    "n = 2,000": ({"n": 2000}, {}),
    "25% treated": ({"share": 0.25}, {}),
    "two more covariates": ({}, {"formula": f"y ~ D | {terms()}"}),
    "as a control": ({}, {"formula": "y ~ D", "controls": "x1"}),
    **{design: ({"design": design}, {}) for design in ("strata", "clusters", "weights")},
    "60% take-up": ({"takeup": True}, {"takeup": "T"}),
    "L": ({}, {"method": "L"}),
    "D": ({}, {"method": "D"}),
}


def baseline_size(run):
    rows = []
    for label, (setting, options) in BASELINES.items():
        test = {"formula": "y ~ D | x1", **SIZE, **DESIGNS[setting.get("design")], **options}
        rates = [
            run(battery.skewed_baseline, [setting], {"size": test}),
            run(battery.skewed_baseline, [setting | {"scale": 1.4}], {"power": test}, 200),
        ]
        rows.append(pd.concat(rates).assign(setting=label))
    return wide(pd.concat(rows), "setting", "test")


def _joint(frame, seed):
    other = frame.x1 + np.random.default_rng(seed).normal(size=len(frame))
    call = f"y + other ~ D | {terms()}"
    return frame.assign(other=other).het.joint_test(call, rng=seed, progress=False, **SIZE)


def battery_methods(run):
    rows = []
    for name, effect in HARD:
        rows += [_size(run, m, name, effect, {"method": m}, n=200) for m in "LD"]
        for m in "LD":
            test = {"method": m, "inference": "bootstrap"}
            rows.append(_size(run, f"{m}, bootstrap", name, effect, test, n=200))
        rows.append(_size(run, "joint", name, effect, _joint, n=100))
    return both_levels(pd.concat(rows), "test", "outcome")


def battery_asymptotic(run):
    test, rows = {"inference": "asymptotic", "n_resamples": 1999}, []
    for name in ("hours", "binary", "shares", "two humps", "two near humps", "lognormal(2)"):
        rows.append(_size(run, "adaptive", name, "none", test, n=2000))
    for name in ("log1p, 10% zeros", "skewed x times lognormal"):
        rows.append(_size(run, "adaptive", name, "none", test, n=2000))
    weighted = _size(run, "adaptive", "normal", "none", test, n=2000, design="weights")
    rates = pd.concat([*rows, weighted.assign(outcome="normal, weights")])
    table = both_levels(rates, "outcome", "test")
    return table.assign(warned=[f"{100 * share:.0f}" for share in rates.warned])


def real_size(run):
    rows = []
    for name, (*_, covariates, outcomes) in battery.REAL.items():
        grid = {"name": name, "outcome": outcomes, "scale": list(battery.SCALES)}
        rows.append(run(battery.shuffled, grid, {"": {"formula": f"y ~ D | {covariates}", **SIZE}}))
    return both_levels(
        pd.concat(rows).rename(columns={"name": "data"}), ["data", "outcome"], "scale"
    )


def noise_cost(run):
    tests = {"no covariates": SIZE, "three of noise": {"formula": f"y ~ D | {terms()}", **SIZE}}
    rates = run(battery.noisy, {"change": [*battery.CHANGES, *battery.BUYERS]}, tests)
    return wide(rates, "change", "test")


def _systematic(run, label, process, setting, formula):
    def test(field):
        def pvalue(frame, seed):
            # Both columns come from one fit.
            if "parts" not in frame.attrs:
                frame.attrs["parts"] = frame.het.decompose(
                    formula, **DESIGNS[setting.get("design")]
                )
            return getattr(frame.attrs["parts"], field)

        return pvalue

    tests = {"score (`pvalue`)": test("pvalue"), "Wald": test("wald_pvalue")}
    return run(process, [setting], tests).assign(sample=label, warned=0.0)


def systematic(run):
    rare = {
        "a category of 1 row an arm": {"sizes": (1,)},
        "categories of 1, 2, 3 and 5": {"sizes": (1, 2, 3, 5)},
        "the same, lognormal, 20% treated": {
            "sizes": (1, 2, 3, 5),
            "outcome": "lognormal",
            "share": 0.2,
        },
        "ten categories of 3": {"sizes": (3,) * 10},
        "categories of 1 and 3, strata": {"sizes": (1, 3), "design": "strata"},
    }
    many = {
        "10 covariates, n = 200": {},
        "the same, 25% treated": {"share": 0.25},
        "the same, lognormal": {"outcome": "lognormal"},
        "the same, 45% zeros": {"outcome": "hours"},
        **{f"the same, {design}": {"design": design} for design in DESIGNS if design},
        "2 covariates, n = 60": {"k": 2, "n": 60},
        "3 covariates, one skewed with errors that grow": {
            "k": 3,
            "outcome": "skewed x times normal",
        },
    }
    rows = [
        _systematic(run, label, battery.categories, setting, "y ~ D | C(g)")
        for label, setting in rare.items()
    ]
    for label, changes in many.items():
        setting = {"outcome": "normal", "effect": "constant", "n": 200, "k": 10} | changes
        formula = f"y ~ D | {terms(setting['k'])}"
        rows.append(_systematic(run, label, battery.true_null, setting, formula))
    return wide(pd.concat(rows), "sample", "test")


def slope_coverage(run):
    rows = []
    for outcome, design in [
        ("normal", None),
        ("lognormal", "strata"),
        ("hours", "clusters"),
        ("skewed x times normal", None),
    ]:

        def covers(frame, seed, design=design):
            found = frame.het.decompose(f"y ~ D | {terms()}", **DESIGNS[design])
            lower, upper = found.conf_int().loc["x1"]
            return float(lower <= 0.5 <= upper)

        rates = _size(run, "misses", outcome, "linear", covers, n=200, design=design)
        rows.append(rates.assign(design=design or "plain", warned=0.0))
    return wide(pd.concat(rows), ["outcome", "design"], "test")


STUDIES = {
    study.__name__: study
    for study in (
        *(battery_size, battery_designs, battery_methods, battery_asymptotic, baseline_size),
        *(real_size, noise_cost, systematic, slope_coverage),
    )
}
