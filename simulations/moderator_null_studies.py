"""Size and coverage of `moderators` under take-up, a proportional effect and bounds."""

import numpy as np
import pandas as pd
from battery import draw_design
from bound_studies import BOUNDED_DESIGNS
from covariate_studies import DESIGNS, terms
from scipy.special import ndtr
from scipy.stats import poisson
from studies import readings


def _counts(mean, u):
    return poisson.ppf(ndtr(u), mean)


#: Each null's options and true effect, and its outcomes from a covariate x, a normal error u and
#: the treatment received t. The offer's effect in levels varies with x in all of them.
NULLS = {
    "take-up": (
        {"takeup": "T"},
        0.25,
        {
            "normal": lambda x, u, t: x + u + 0.25 * t,
            "skewed": lambda x, u, t: 0.2 * np.exp(0.5 * x + u) + 0.25 * t,
            "binary": lambda x, u, t: ndtr(-u) < 0.1 + 0.4 * ndtr(x) + 0.25 * t,
            "count": lambda x, u, t: _counts(0.5 * np.exp(0.4 * x) + 0.25 * t, u),
        },
    ),
    "proportional": (
        {"effect": "proportional"},
        1.3,
        {
            "60% zeros": lambda x, u, t: np.exp(0.5 * x + 0.8 * u) * (u > 0.25) * 1.3**t,
            "binary": lambda x, u, t: ndtr(-u) < (0.1 + 0.5 * ndtr(x)) * 1.3**t,
            "count": lambda x, u, t: _counts(2 * np.exp(0.5 * x) * 1.3**t, u),
        },
    ),
    "both": (
        {"takeup": "T", "effect": "proportional"},
        1.3,
        {"count": lambda x, u, t: _counts(2 * np.exp(0.5 * x) * 1.3**t, u)},
    ),
    "bounds": (
        {"bounds": (0, 20)},
        2.4,
        {
            "normal": lambda x, u, t: np.clip(14 + 3 * x + 4 * u + 2.4 * t, 0, 20),
            "whole score": lambda x, u, t: np.clip(np.round(14 + 3 * x + 4 * u + 2.4 * t), 0, 20),
        },
    ),
}


def dull_variation(rng, null, outcome, design=None, n=600):
    """Take-up grows with x1 and with the error, and a tenth take up without the offer."""
    options, _, outcomes = NULLS[null]
    offered, columns = draw_design(rng, n, 0.5, design)
    x, u = rng.normal(size=(n, 3)), rng.normal(size=n)
    if design is not None:
        group = columns.get("c", columns.get("s"))
        u = np.sqrt(0.2) * rng.normal(size=n)[group] + np.sqrt(0.8) * u
    taken = offered
    if "takeup" in options:
        eagerness = 0.5 * x[:, 0] + 0.3 * u + 0.8 * rng.normal(size=n)
        taken = 1 * (eagerness > np.where(offered, -0.5, 1.3))
    frame = pd.DataFrame(x, columns=terms().split(" + "))
    y = 1.0 * outcomes[outcome](x[:, 0], u, taken)
    return frame.assign(y=y, D=offered, T=taken, **columns)


def _measures(null, design):
    options, truth, _ = NULLS[null]

    def measure(frame, seed):
        call = {"rng": seed, "progress": False, "n_resamples": 99, **DESIGNS[design]}
        found = frame.het.moderators(f"y ~ D | {terms()}", **options, **call)
        groups = found.groups
        return {
            "omnibus": found.pvalue,
            "a term named": found.tidy().pvalue_adj.min(),
            "an interval misses": float(~((groups.lower > truth) | (groups.upper < truth)).any()),
        }

    return readings(measure, ("omnibus", "a term named", "an interval misses"))


def moderators_nulls(run):
    rows = []
    for null, (*_, outcomes) in NULLS.items():
        for outcome in outcomes:
            rows.append({"null": null, "outcome": outcome})
            for name, design in BOUNDED_DESIGNS.items():
                setting = {"null": null, "outcome": outcome, "design": design}
                rates = run(dull_variation, [setting], _measures(null, design)).rejection_rate
                rows[-1][name] = " / ".join(f"{100 * rate:.1f}" for rate in rates)
    return pd.DataFrame(rows)


def few_treated(rng, null, tilt=1.0, sigma=1.0, n=500):
    """A lognormal outcome with 15% treated, under weights that go with it as far as `tilt`."""
    offered = rng.permutation(n) < 0.15 * n
    x = rng.normal(size=(n, 4))
    u, v = rng.normal(size=(2, n))
    taken = offered * (rng.random(n) < 0.7) if "takeup" in NULLS[null][0] else offered
    y = np.exp(sigma * u + 0.6 * x[:, 0])
    if null == "bounds":
        y = np.minimum(y + taken, 20)
    elif null == "take-up":
        y = y + taken
    else:
        y = y * 1.4**taken
    frame = pd.DataFrame(x, columns=terms(4).split(" + "))
    return frame.assign(y=y, D=1 * offered, T=1 * taken, w=np.exp(tilt * (0.5 * u + 0.8 * v)))


#: The settings of `few_treated`, and the number of terms.
FEW_TREATED = {
    "ratio, very unequal weights, one term": ({"null": "proportional"}, 1),
    "the same, four terms": ({"null": "proportional"}, 4),
    "ratio, milder weights": ({"null": "proportional", "tilt": 0.7}, 2),
    "ratio, no weights, more skew": ({"null": "proportional", "tilt": 0, "sigma": 1.5}, 2),
    "ratio with take-up, weights": ({"null": "both"}, 2),
    "take-up, weights": ({"null": "take-up"}, 2),
    "bounds, weights": ({"null": "bounds"}, 2),
}


def moderators_few_treated(run):
    def omnibus(null, n_terms):
        def pvalue(frame, seed):
            call = {"weights": "w", "rng": seed, "progress": False, "n_resamples": 99}
            return frame.het.moderators(
                f"y ~ D | {terms(n_terms)}", **NULLS[null][0], **call
            ).pvalue

        return pvalue

    rows = []
    for label, (setting, n_terms) in FEW_TREATED.items():
        rates = run(few_treated, [setting], {"omnibus": omnibus(setting["null"], n_terms)})
        rows.append({"setting": label, "omnibus": f"{100 * rates.rejection_rate.item():.1f}"})
    return pd.DataFrame(rows)


STUDIES = {study.__name__: study for study in (moderators_nulls, moderators_few_treated)}
