"""The ways that large samples take: counted draws, and the joint test's frequencies."""

from unittest import mock

import numpy as np
import pandas as pd
from processes import assign
from studies import SIZE, wide

from pdhet.statistics.characteristic import AdaptiveStatistic


def large(rng, outcome, strata=1, n=50_000):
    """Strata differ in level and in their treated share. The effect is constant."""
    stratum = np.arange(n) // (n // strata)
    treated = np.concatenate([assign(rng, n // strata, 0.2 + 0.1 * s) for s in range(strata)])
    y = {
        "100 buyers": lambda: rng.lognormal(size=n) * (rng.random(n) < 100 / n),
        "binary": lambda: 1.0 * (rng.random(n) < 0.02 * (1 + stratum)),
        "lognormal": lambda: rng.lognormal(0.2 * stratum, 0.7) + treated,
    }[outcome]()
    return pd.DataFrame({"y": y, "D": treated, "s": stratum})


def counted_size(run):
    grid = [
        {"outcome": y, "strata": s} for y, s in (("100 buyers", 1), ("binary", 4), ("lognormal", 2))
    ]
    test = {"inference": "permutation", "strata": "s", **SIZE}
    return wide(run(large, grid, {"size": test}), ["outcome", "strata"], "test")


def outcomes(rng, change, n=520):
    treated, u = assign(rng, n), rng.normal(size=(n, 8 if "eight" in change else 3))
    if "lognormal" in change:
        u = np.exp(u) * (u > 0 if "zeros" in change else 1)
    if change == "correlation":
        u[:, 1] = np.where(treated, 0.5 * u[:, 0] + 0.75**0.5 * u[:, 1], u[:, 1])
    elif "scale" in change:
        u[:, 0] *= 1 + treated * (0.5 if "lognormal" in change else 0.25)
    return pd.DataFrame(u).add_prefix("y").assign(D=treated)


def _joint(most_exact_rows):
    def test(frame, seed):
        with mock.patch.object(AdaptiveStatistic, "most_exact_joint_rows", most_exact_rows):
            formula = " + ".join(frame.columns[:-1]) + " ~ D"
            return frame.het.joint_test(formula, rng=seed, progress=False, **SIZE)

    return test


def joint_frequencies(run):
    tests = {"frequencies": _joint(500), "exact kernel": _joint(5000)}
    changes = ["scale", "correlation", "lognormal, scale", "eight outcomes, scale"]
    size = run(
        outcomes, {"change": "none: lognormal with zeros"}, {"frequencies": tests["frequencies"]}
    )
    return wide(pd.concat([size, run(outcomes, {"change": changes}, tests, 500)]), "change", "test")


STUDIES = {study.__name__: study for study in (counted_size, joint_frequencies)}
