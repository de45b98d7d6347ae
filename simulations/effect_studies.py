"""How often the statements of `effects` are wrong, and how close its limits come to the truth."""

from functools import cache, partial

import numpy as np
import pandas as pd
from processes import assign, read_real
from scipy.special import ndtr, ndtri
from studies import readings

#: Untreated outcomes from a normal score.
LAWS = {
    "normal": lambda u: u,
    "skewed": np.exp,
    "mostly zero": lambda u: np.exp(u) * (u > 0.25),
    "rare": lambda u: np.exp(u) * (u > 1.6),
    "binary": lambda u: 1.0 * (u > 0.5),
}
#: Treated outcomes, from the law, the score and an independent uniform.
CHANGES = {
    "none": lambda law, u, v: law(u),
    "constant": lambda law, u, v: law(u) + 1,
    "scale": lambda law, u, v: 1.5 * law(u),
    "few responders": lambda law, u, v: law(u) + 3 * (v < 0.1),
    "both signs": lambda law, u, v: law(u) + np.where(v < 0.5, 1, -1),
    # The share who gain is at its lower bound in the next two, and the sd at its upper in the last.
    "worst-off jump": lambda law, u, v: np.where(ndtr(u) < 0.3, law(u + 6), law(u)),
    "threshold moves": lambda law, u, v: law(u + 0.6),
    "ranks reverse": lambda law, u, v: law(-u),
}


def experiment(rng, law, change, design="200 rows"):
    n = {"1,000 rows": 1000, "10,000 rows": 10_000, "40 clusters": 400}.get(design, 200)
    treated, columns, u = (
        assign(rng, n, 0.2 if design == "40 against 160" else 0.5),
        {},
        rng.normal(size=n),
    )
    x = rng.normal(size=(2, n))
    if design == "40 clusters":
        cluster = np.sort(np.r_[np.arange(40), rng.integers(0, 40, n - 40)])
        u = np.sqrt(0.3) * rng.normal(size=40)[cluster] + np.sqrt(0.7) * u
        treated, columns = assign(rng, 40)[cluster], {"c": cluster}
    elif design == "strata, weights":
        stratum = np.arange(n) // (n // 2)
        treated = np.concatenate([assign(rng, n // 2, share) for share in (0.35, 0.6)])
        columns = {"s": stratum, "w": rng.lognormal(0, 0.5, n)}
    y = np.where(treated, CHANGES[change](LAWS[law], u, rng.random(n)), LAWS[law](u))
    if design == "covariates" and law in ("normal", "skewed"):
        y = y + x[0]
    return pd.DataFrame({"y": y, "D": treated, "x1": x[0], "x2": x[1], **columns})


@cache
def truth(law, change):
    """The sd, the shares who gain and lose, and each arm's sorted outcomes, from a fine grid."""
    n = 2_000_000
    u, v = ndtri((np.arange(n) + 0.5) / n), np.arange(n) * 0.6180339887498949 % 1
    untreated, treated = LAWS[law](u), CHANGES[change](LAWS[law], u, v)
    effect = (treated - untreated).round(9)
    levels = ((np.arange(40) / 40) * n).astype(int)
    quantile_effects = np.sort(treated)[levels] - np.sort(untreated)[levels]
    return effect.std(), (effect > 0).mean(), (effect < 0).mean(), quantile_effects


OPTIONS = {
    "40 clusters": {"cluster": "c"},
    "strata, weights": {"strata": "s"},
}
STATEMENTS = ("sd", "gain", "lose", "band")


def _measures(law, change, design):
    """One function for each measure. A statement's is 0, which counts as a rejection, if wrong."""

    def outside(value, interval):
        return not interval[0] - 1e-6 <= value <= interval[1] + 1e-6

    def measure(frame, seed):
        formula = "y ~ D" + " | x1 + x2" * (design == "covariates")
        options = {
            "rng": seed,
            "progress": False,
            "n_resamples": 199,
            "weights": "w" if "w" in frame else None,
            **OPTIONS.get(design, {}),
        }
        found = frame.het.effects(formula, **options)
        sd, gain, lose, quantile_effects = truth(law, change)
        band = found.quantile_effects
        true = quantile_effects[np.rint(40 * band.index).astype(int).to_numpy().clip(max=39)]
        return {
            "sd": not outside(sd, found.sd_interval),
            "gain": not outside(gain, found.share_positive),
            "lose": not outside(lose, found.share_negative),
            "band": not any(map(outside, true, zip(band.lower, band.upper, strict=True))),
            "sd limit": found.sd_interval[0],
            "gain limit": found.share_positive[0],
        }

    return readings(measure, (*STATEMENTS, "sd limit", "gain limit"))


def _row(run, law, change, design, count=2000, process=experiment):
    setting = {"law": law, "change": change, "design": design}
    rates = run(process, [setting], _measures(law, change, design), count).set_index("test")
    sd, gain, *_ = truth(law, change)
    limits = rates["median"]
    return {
        "outcome": law,
        "effect": change,
        "design": design,
        **{name: f"{100 * rates.rejection_rate[name]:.1f}" for name in STATEMENTS},
        "sd: limit / truth": f"{limits['sd limit']:.2f} / {sd:.2f}",
        "gain: limit / truth": f"{100 * limits['gain limit']:.0f} / {100 * gain:.0f}",
    }


CELLS = [
    *(("normal", change, "200 rows") for change in CHANGES if change != "threshold moves"),
    *(("skewed", change, "200 rows") for change in ("constant", "scale", "ranks reverse")),
    *(("mostly zero", change, "200 rows") for change in ("none", "scale", "few responders")),
    *(("binary", change, "200 rows") for change in ("none", "threshold moves")),
    *(
        (law, change, design)
        for design in ("40 against 160", "40 clusters", "covariates", "strata, weights")
        for law, change in (("normal", "scale"), ("skewed", "none"), ("binary", "threshold moves"))
    ),
    ("rare", "none", "1,000 rows"),
    ("mostly zero", "none", "40 against 160"),
    ("normal", "worst-off jump", "40 against 160"),
    ("normal", "worst-off jump", "40 clusters"),
]


def effects_coverage(run):
    return pd.DataFrame([_row(run, *cell) for cell in CELLS])


def reweighted(rng, law, change, design):
    """Rows with a high score are sampled rarely, and weighted back up to the population."""
    n, rare = (300, 0.12) if design == "300 rows" else (2000, 0.04)
    top, treated = rng.random(n) < rare, assign(rng, n)
    u = ndtri(np.where(top, 0.7 + 0.3 * rng.random(n), 0.7 * rng.random(n)))
    y = np.where(treated, CHANGES[change](LAWS[law], u, rng.random(n)), LAWS[law](u))
    x = rng.normal(size=(2, n))
    frame = pd.DataFrame({"y": y, "D": treated, "x1": x[0], "x2": x[1]})
    return frame.assign(w=np.where(top, 0.3 / rare, 0.7 / (1 - rare)))


def with_covariate(rng, setting):
    """The effect is 1 + x1, so none of it is unexplained. `at_mean` is the quantile effect."""
    n, stratum = 400, np.arange(400) // 50
    treated, x, w = assign(rng, n), rng.normal(size=n), np.ones(n)
    noise, mean = rng.normal(size=n), 0.0
    if setting.startswith("skewed baseline"):
        x, mean = np.exp(x), np.exp(0.5)
        noise *= x
    if setting.endswith("strata"):
        treated = np.concatenate([assign(rng, 50, share) for share in np.linspace(0.25, 0.75, 8)])
        noise += stratum
    if setting == "weights that go with x1":
        x, w = x + 1 * (half := rng.random(n) < 0.5), np.where(half, 1.0, 9.0)
        mean = 0.1
    noise += 20 * (rng.random(n) < 0.5) * (setting == "two humps")
    y = treated * (1 + x) + (np.exp(1.5 * noise) if setting == "lognormal(1.5)" else noise)
    return pd.DataFrame({"y": y, "D": treated, "x1": x, "s": stratum, "w": w, "at_mean": 1 + mean})


def effects_weights(run):
    cells = [
        ("normal", "constant", "2,000 rows"),
        ("normal", "scale", "2,000 rows"),
        ("normal", "worst-off jump", "2,000 rows"),
        ("skewed", "constant", "2,000 rows"),
        ("mostly zero", "none", "2,000 rows"),
        ("binary", "threshold moves", "2,000 rows"),
        ("normal", "constant", "300 rows"),
        ("normal", "ranks reverse", "300 rows"),
    ]
    table = pd.DataFrame([_row(run, *cell, process=reweighted) for cell in cells])
    return table[["outcome", "effect", "design", *STATEMENTS]]


def effects_covariates(run):
    def measure(setting, frame, seed):
        strata = "s" if "strata" in setting else None
        options = {"rng": seed, "progress": False, "n_resamples": 199, "strata": strata}
        found = frame.het.effects("y ~ D | x1", weights="w", **options)
        band, true = found.quantile_effects, frame.at_mean[0]
        covers = ((band.lower <= true) & (true <= band.upper)).all()
        return {"sd": found.sd_interval[0] == 0, "band": covers}

    rows = []
    for setting in (
        *("skewed baseline", "skewed baseline, strata", "weights that go with x1"),
        *("two humps", "lognormal(1.5)"),
    ):
        tests = readings(partial(measure, setting), ("sd", "band"))
        rates = run(with_covariate, [{"setting": setting}], tests).set_index("test").rejection_rate
        rows.append({"setting": setting, **(100 * rates).map("{:.1f}".format)})
    return pd.DataFrame(rows)


def blocked(rng, law, change, size, cluster):
    """600 rows in strata of `size` units, half treated, that hold half of the score's variance."""
    unit = np.arange(600) // cluster
    stratum = unit // size
    treated = np.concatenate([assign(rng, size) for _ in range(stratum[-1] + 1)])[unit]
    by_stratum, by_unit, by_row = rng.normal(size=(3, 600))
    u = np.sqrt(0.5) * by_stratum[stratum] + np.sqrt(0.1) * by_unit[unit] + np.sqrt(0.4) * by_row
    y = np.where(treated, CHANGES[change](LAWS[law], u, rng.random(600)), LAWS[law](u))
    return pd.DataFrame({"y": y, "D": treated, "s": stratum, "c": unit})


def morocco_placebo(rng):
    """The real outcomes, with each pair of villages assigned again."""
    frame = _morocco()
    swapped = rng.integers(0, 2, frame.s.max() + 1)[frame.s]
    return frame.assign(D=frame.D ^ swapped)


@cache
def _morocco():
    real = read_real("morocco.csv.gz")
    codes = {"s": pd.factorize(real.vil_pair)[0], "c": pd.factorize(real.village)[0]}
    return pd.DataFrame({"y": real.Y, "D": real.D.astype(int), **codes})


def band_in_strata(run):
    def covers(law, change):
        def value(frame, seed):
            options = {"rng": seed, "progress": False, "n_resamples": 199}
            band = frame.het.effects("y ~ D", strata="s", cluster="c", **options).quantile_effects
            true = truth(law, change)[-1][np.rint(40 * band.index).astype(int)]
            return float(((band.lower <= true + 1e-6) & (true - 1e-6 <= band.upper)).all())

        return {"band": value}

    rates = {"Morocco's pairs of villages": run(morocco_placebo, [{}], covers("normal", "none"))}
    for label, law, change, size, cluster in [
        ("pairs, normal, scale", "normal", "scale", 2, 1),
        ("strata of 10, skewed, scale", "skewed", "scale", 10, 1),
        ("30 pairs of clusters, mostly zero, scale", "mostly zero", "scale", 2, 10),
        ("6 pairs of clusters, skewed, constant", "skewed", "constant", 2, 50),
    ]:
        setting = {"law": law, "change": change, "size": size, "cluster": cluster}
        rates[label] = run(blocked, [setting], covers(law, change))
    misses = [f"{100 * table.rejection_rate.item():.1f}" for table in rates.values()]
    return pd.DataFrame({"design": list(rates), "band": misses})


def effects_tightness(run):
    rows = [
        _row(run, law, "scale", design, 100)
        for law in ("normal", "skewed")
        for design in ("1,000 rows", "10,000 rows")
    ]
    return pd.DataFrame(rows).drop(columns=["effect", *STATEMENTS])


STUDIES = {
    study.__name__: study
    for study in (
        effects_coverage,
        effects_weights,
        effects_covariates,
        band_in_strata,
        effects_tightness,
    )
}
