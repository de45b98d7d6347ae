"""One small call for each way that the data can send an analysis."""

import numpy as np
from samples import experiment

X = "y ~ D | x1 + x2"
TERMS = "y ~ D | x1 + x2 + g"
TAKEUP = {"takeup": "T"}
RANKS = {"method": "ranks"}
CONDITIONAL = {"method": "conditional"}
WEIGHTED = {"weights": "w"}
FLOOR = {"bounds": (0, None)}
RATIO = {"effect": "proportional"}


def frame(outcome, n=400, **columns):
    """`outcome` is a function of a frame whose `y` is normal and whose `T` is take-up."""
    df = experiment(n, share=0.5).assign(T=lambda d: 1.0 * (d.y2.rank(pct=True) < 0.2 + 0.5 * d.D))
    return df.assign(**columns).assign(y=outcome)


def normal(d):
    return d.y + d.D


def counts(d):
    return (3 * d.y).round() + d.D


def zeros(d):
    return np.exp(d.y) * (d.w > 2)


def long_tail(d):
    return d.y / np.sqrt(d.y2) + d.D


def two_modes(d):
    return d.y + 20 * (d.w > 1.75)


def skewed(d):
    return np.exp(1.3 * d.x1)


def others_at_zero(d):
    """Only always-takers and never-takers are at the floor."""
    complier = d.y2.rank(pct=True).between(0.2, 0.7, inclusive="left")
    return (10 + d.y + 3 * d["T"]) * (complier | (d.w > 2.2))


#: Each call's method of `df.het`, frame, formula and options.
CALLS = {
    "Hodges-Lehmann": ("test", frame(normal), "y ~ D", {}),
    "lattice": ("test", frame(counts), "y ~ D", {}),
    "two values": ("test", frame(lambda d: d.y > 0.5), "y ~ D", {}),
    "enumerated": ("test", frame(normal, 8), "y ~ D", {}),
    "weights kept": ("test", frame(normal), "y ~ D", {"weights": "w"}),
    "weights left out": ("test", frame(normal, w=skewed), "y ~ D", {"weights": "w"}),
    "least squares": ("test", frame(normal), X, {}),
    "controls": ("test", frame(long_tail), "y ~ D", {"controls": "x1"}),
    "lattice with covariates": ("test", frame(lambda d: counts(d) + d.D * d.x2), X, {}),
    "atom": ("test", frame(zeros), X, {}),
    "inner atom": ("test", frame(lambda d: d.y * (d.w > 1.5)), X, {}),
    "atom in one group": ("test", frame(lambda d: np.where(d.x2, 9 + d.y, zeros(d))), X, {}),
    "heavy tails": ("test", frame(long_tail), X, {}),
    "heavy tails and an edge": ("test", frame(lambda d: np.exp(1.5 * d.y)), X, {}),
    "modes": ("test", frame(two_modes), X, {}),
    "an edge": ("test", frame(lambda d: d.w + d.D, 1500), X, {}),
    "clipping vetoed": ("test", frame(lambda d: d.y * (1 + 9 * d.x2)), "y ~ D | x2", {}),
    "precise alignment": ("test", frame(lambda d: d.y * (1 + 1.6 * d.x2), 2000), X, {}),
    "precise refit": ("test", frame(lambda d: d.x1 * np.exp(d.y / 2), x1=skewed), X, {}),
    "ci": ("test", frame(long_tail), X, {"inference": "ci", "grid_size": 5}),
    "asymptotic": ("test", frame(normal, 50_000), X, {"n_resamples": None}),
    "counted": ("test", frame(counts, 50_000), "y ~ D", {}),
    "joint": ("joint_test", frame(normal, 200), "y + y2 ~ D", {}),
    "joint, fixed frequencies": ("joint_test", frame(normal, 600), "y + y2 ~ D", {}),
    "proportional": ("test", frame(lambda d: np.exp(normal(d))), "y ~ D", RATIO),
    "proportional with zeros": ("test", frame(zeros), X, RATIO),
    "proportional take-up": ("test", frame(zeros), "y ~ D", RATIO | TAKEUP),
    "take-up": ("test", frame(lambda d: d.y + d["T"]), X, TAKEUP),
    "take-up, atom": ("test", frame(lambda d: zeros(d) + d["T"]), "y ~ D", TAKEUP),
    "take-up, atom set aside": ("test", frame(others_at_zero), "y ~ D", TAKEUP),
    "take-up, modes": ("test", frame(lambda d: two_modes(d) + d["T"]), "y ~ D", TAKEUP),
    "dose on a lattice": (
        "test",
        frame(lambda d: d.y.round() + d["T"], T=lambda d: d["T"] * d.w.round()),
        "y ~ D",
        TAKEUP,
    ),
    "dose that keeps ties": (
        "test",
        frame(lambda d: d.y.round() + 0.7 * d["T"], T=lambda d: d["T"] * d.w),
        "y ~ D",
        TAKEUP,
    ),
    "bounds": ("test", frame(lambda d: normal(d).clip(-1, 1.5)), X, {"bounds": "observed"}),
    "bounds on a lattice": ("test", frame(lambda d: counts(d).clip(0)), "y ~ D", FLOOR),
    "bounds and modes": ("test", frame(lambda d: two_modes(d).clip(0)), X, FLOOR),
    "bounds and an atom": ("test", frame(lambda d: (d.y * (d.w > 1.5) + 1).clip(0)), X, FLOOR),
    "bounds and an edge": (
        "test",
        frame(lambda d: (np.exp(1.2 * d.y) + d.D).clip(upper=4), 60),
        "y ~ D",
        {"bounds": (None, 4)},
    ),
    "safety net": ("test", frame(lambda d: np.exp(2 * d.y) + 0.3 * d.D * d.w), "y ~ D", {}),
    "no net on heaps": ("test", frame(lambda d: d.y.mask(d.w < 1.6, d.y.round())), "y ~ D", {}),
    "conditional net": ("test", frame(lambda d: d.y * np.exp(d.D * (d.x2 - 0.5))), X, {}),
    "no conditional net": ("test", frame(normal, 60), X, {}),
    "conditional": ("test", frame(normal), "y ~ D | x1", CONDITIONAL | {"controls": "x2"}),
    "conditional, atom": ("test", frame(zeros), TERMS, CONDITIONAL),
    "conditional, weights left out": ("test", frame(normal, w=skewed), X, CONDITIONAL | WEIGHTED),
    "ranks": ("test", frame(normal), "y ~ D", RANKS),
    "ranks on a lattice": ("test", frame(counts), "y ~ D", RANKS),
    "ranks with covariates": ("test", frame(long_tail), X, RANKS),
    "moderators": ("moderators", frame(lambda d: long_tail(d) + d.x1 + d.D * d.x2 / 2), TERMS, {}),
    "moderators, atom": ("moderators", frame(zeros), TERMS, {}),
    "moderators, unequal spread": ("moderators", frame(lambda d: d.y * (1 + d.D)), TERMS, {}),
    "moderators, strata": ("moderators", frame(normal), "y ~ D | x1 + x2", {"strata": "g"}),
    "moderators, weighted ratio": ("moderators", frame(zeros), X, RATIO | {"weights": "w"}),
    "sorted groups": ("sorted_groups", frame(lambda d: d.y + d.D * d.x1), TERMS, {"weights": "w"}),
    "effects": ("effects", frame(lambda d: d.y * (1 + d.D)), "y ~ D", {}),
    "effects, long tail": ("effects", frame(lambda d: long_tail(d) * (1 + d.D)), X, {}),
    "effects, atom": ("effects", frame(lambda d: zeros(d) * (1 + 2 * d.D)), X, {}),
    "effects, two values": ("effects", frame(lambda d: d.y + d.D > 0.5), "y ~ D", {}),
    "effects, skewed baseline": ("effects", frame(lambda d: d.x1 * d.y, x1=skewed), X, {}),
}


def run(name):
    call, df, formula, options = CALLS[name]
    options = {"rng": 5, "n_resamples": 199} | options
    passed = {name: value for name, value in options.items() if value is not None}
    return getattr(df.het, call)(formula, **passed)
