"""Size and family-wise error of the interactions of `moderators`."""

import numpy as np
import pandas as pd
from battery import draw_design
from scipy.special import ndtr
from studies import readings

#: From a normal error and the treatment received. No average effect varies with any term.
OUTCOMES = {
    "normal": lambda u, d: u + d,
    "lognormal, doubled": lambda u, d: np.exp(u) * 2.0**d,
    "binary, 5% against 15%": lambda u, d: 1.0 * (ndtr(u) < 0.05 + 0.1 * d),
}
#: Each design's options in the call.
DESIGNS = {
    "complete": {},
    "a tenth treated": {},
    "12 clusters": {"cluster": "c"},
    "4 strata, unequal shares": {"strata": "s"},
    "weights and a control": {"weights": "w", "controls": "baseline_y"},
    "take-up of 60%": {"takeup": "took"},
    "normal law": {"inference": "asymptotic"},
}
MEASURES = ("number", "common category", "rare category", "family-wise")


def experiment(rng, outcome, design, n):
    """The number x is skewed, and is a cluster's own. The rare category has 5% of the rows."""
    u, x = rng.normal(size=(2, n))
    if "clusters" in design:
        n_clusters = int(design.split()[0])
        cluster = np.r_[np.arange(n_clusters), rng.integers(0, n_clusters, n - n_clusters)]
        treated = (rng.permutation(n_clusters) < n_clusters / 2)[cluster]
        columns = {"c": cluster}
        u = np.sqrt(0.25) * rng.normal(size=n_clusters)[cluster] + np.sqrt(0.75) * u
        x = x[cluster]
    else:
        share = 0.1 if design == "a tenth treated" else 0.5
        treated, columns = draw_design(rng, n, share, "strata" if "strata" in design else None)
    took = treated * (rng.random(n) < 0.6) if "take-up" in design else treated
    y = OUTCOMES[outcome](u, took)
    if "s" in columns and not outcome.startswith("binary"):
        y = y + columns["s"]
    columns |= {
        "x": np.exp(0.5 * x),
        "kind": pd.Categorical.from_codes(rng.choice(3, n, p=[0.55, 0.4, 0.05]), list("abc")),
        "w": rng.lognormal(0, 0.7, n),
        "baseline_y": u + rng.normal(size=n),
    }
    return pd.DataFrame({"y": y, "D": 1 * treated, "took": 1 * took, **columns})


def _pvalues(design):
    def measure(frame, seed):
        options = {"rng": seed, "progress": False, "n_resamples": 199, **DESIGNS[design]}
        found = frame.het.moderators("y ~ D | x + kind", **options).interactions
        # A coefficient whose rows are too few for a test has none to reject.
        pvalues = [*found.pvalue.fillna(1), found.pvalue_adj.fillna(1).min()]
        return dict(zip(MEASURES, pvalues, strict=True))

    return readings(measure, MEASURES)


def _table(run, cells):
    rows = []
    for design, outcome, n in cells:
        setting = {"design": design, "outcome": outcome, "n": n}
        rates = run(experiment, [setting], _pvalues(design)).set_index("test").rejection_rate
        rows.append(setting | {name: f"{100 * rates[name]:.1f}" for name in MEASURES})
    return pd.DataFrame(rows)


def interactions_size(run):
    normal, skewed, binary = OUTCOMES
    designs = list(DESIGNS)[:4]
    cells = [(design, outcome, 400) for design in designs for outcome in OUTCOMES]
    cells += [
        ("weights and a control", skewed, 400),
        ("take-up of 60%", normal, 400),
        ("normal law", binary, 4000),
    ]
    return _table(run, cells)


STUDIES = {"interactions_size": interactions_size}
