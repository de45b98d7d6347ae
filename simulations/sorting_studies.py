"""Size, coverage and power of `sorted_groups`, and how much its seed matters."""

import numpy as np
import pandas as pd
from battery import draw_design
from covariate_studies import DESIGNS, terms
from processes import assign
from scipy.special import ndtr
from studies import readings, wide

from pdhet.analyses.sorted_groups.effect_learner import EffectLearner
from pdhet.analyses.sorted_groups.folds import deal_folds
from pdhet.data.design import Design
from pdhet.data.sample import Sample


def _event(x, u, t):
    return 1.0 * (ndtr(u) < 0.05 + 0.15 * ndtr(x) + 0.4 * t)


#: From x2, two normal errors and the treatment's strength t: the outcome, and t's mean effect.
OUTCOMES = {
    "normal": (lambda x, u, v, t: x + u + t, 1),
    "skewed": (lambda x, u, v, t: np.exp(0.5 * x + u) + 2 * t, 2),
    "mostly zero": (lambda x, u, v, t: _event(x, u, t) * np.exp(v - 0.5), 0.4),
    "binary": (lambda x, u, v, t: _event(x, u, t), 0.4),
}
CELLS = [(outcome, None) for outcome in OUTCOMES] + [("skewed", "clusters"), ("skewed", "strata")]
MORE_CELLS = [("normal", design) for design in ("pairs", "weights")]


def sortable(rng, outcome, design, varies, n=500, share=0.5):
    """The mean effect is constant, or in proportion to the uniform x1. x3 is a cluster's own."""
    treated, columns = draw_design(rng, n, share, design)
    x, (u, v) = rng.normal(size=(n, 5)), rng.normal(size=(2, n))
    x[:, 0] = ndtr(x[:, 0])
    if (group := columns.get("c", columns.get("s"))) is not None:
        u = np.sqrt(0.2) * rng.normal(size=n)[group] + np.sqrt(0.8) * u
        x[:, 2] = x[group, 2]
    y = OUTCOMES[outcome][0](x[:, 1], u, v, treated * (x[:, 0] if varies else 0.5))
    return pd.DataFrame(x, columns=terms(5).split(" + ")).assign(y=y, D=treated, **columns)


def _measures(outcome, design, varies, options):
    """The p-value, and for each group and the gap, zero if its interval misses."""

    def measure(frame, seed):
        call = {"rng": seed, "progress": False, **DESIGNS[design], **options}
        found = frame.het.sorted_groups(f"y ~ D | {terms(5)}", **call)
        truth = OUTCOMES[outcome][1] * (found._means[:, 1] if varies else np.full(5, 0.5))
        truth, (lower, upper) = (
            np.r_[truth, truth[-1] - truth[0]],
            found._estimates[1:, 2:].T,
        )
        return [found.pvalue, *((lower <= truth) & (truth <= upper))]

    return readings(measure, range(7))


def _size_and_coverage(run, cells, count, **options):
    rows = []
    for outcome, design in cells:
        rows.append({"outcome": outcome, "design": design or "complete"})
        for varies, name in ((False, "constant"), (True, "varying")):
            setting = {"outcome": outcome, "design": design, "varies": varies}
            tests = _measures(outcome, design, varies, options)
            rejected, *groups, gap = 100 * run(sortable, [setting], tests, count).rejection_rate
            rows[-1]["power" if varies else "size"] = f"{rejected:.1f}"
            rows[-1][f"coverage, {name}"] = f"{100 - max(groups):.1f} / {100 - gap:.1f}"
    return pd.DataFrame(rows)


def sorting_size(run):
    return _size_and_coverage(run, CELLS + MORE_CELLS, 2000)


def sorting_forest(run):
    from sklearn.ensemble import RandomForestRegressor

    forest = RandomForestRegressor(15, min_samples_leaf=20, max_features=0.6)
    return _size_and_coverage(run, CELLS, 300, learner=forest, n_repeats=2)


EFFECTS = {
    "constant": lambda x: 0,
    "0.5 max(x₁, 0)": lambda x: 0.5 * np.maximum(x[:, 0], 0),
    "0.09 Σx": lambda x: 0.09 * x.sum(axis=1),
    "0.45 x₁x₂": lambda x: 0.45 * x[:, 0] * x[:, 1],
}
TEN_TERMS = f"y ~ D | {terms(10)}"


def moderated(rng, effect, n=1000):
    treated, x = assign(rng, n), rng.normal(size=(n, 10))
    y = 0.5 * x[:, 0] + rng.normal(size=n) + treated * (1 + EFFECTS[effect](x))
    return pd.DataFrame(x, columns=terms(10).split(" + ")).assign(y=y, D=treated)


def half_splits(frame, seed):
    """The median p-value of twenty halves, each predicted from the other by the same learner."""
    rng, x, y = np.random.default_rng(seed), frame.filter(like="x").to_numpy(), frame.y.to_numpy()
    design = Design(frame.D.to_numpy() == 1)
    ate = y[design.treated].mean() - y[~design.treated].mean()
    sample = Sample(y, x, x[:, :0], None, design)
    learner = EffectLearner(sample, ate, None, deal_folds(design, 5, rng), None, seed)
    pvalues = []
    for _ in range(10):
        half = deal_folds(design, 2, rng)
        predictions = learner.predictions(half, seed)
        for rows in (half == 0, half == 1):
            centred, target = predictions[rows] - predictions[rows].mean(), learner.target[rows]
            slope = centred @ target / (centred @ centred)
            scores = centred * (target - target.mean() - slope * centred)
            pvalues.append(ndtr(-(centred @ target) / np.linalg.norm(scores)))
    return np.median(pvalues)


def sorting_power(run):
    quiet = {"progress": False, "n_resamples": 99}
    tests = {
        "sorted_groups": lambda df, seed: df.het.sorted_groups(TEN_TERMS, rng=seed, **quiet).pvalue,
        "median of half splits": half_splits,
        "moderators": lambda df, seed: df.het.moderators(TEN_TERMS, rng=seed, **quiet).pvalue,
    }
    return wide(run(moderated, {"effect": list(EFFECTS)}, tests, 500), "effect", "test")


def _seed_share(frame, seed):
    found = [frame.het.sorted_groups(TEN_TERMS, rng=seed + k, progress=False) for k in range(10)]
    return np.std([own.gap for own in found], ddof=1) / np.mean([own.gap_se for own in found])


def sorting_seed(run):
    shares = run(moderated, {"effect": list(EFFECTS)}, {"share": _seed_share}, 20)["median"]
    return pd.DataFrame(
        {"effect": list(EFFECTS), "sd over seeds / error": shares.map("{:.2f}".format)}
    )


STUDIES = {s.__name__: s for s in (sorting_size, sorting_forest, sorting_power, sorting_seed)}
