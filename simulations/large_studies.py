"""The ways that large samples take: counted draws, and the joint test's frequencies."""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from processes import assign
from studies import SIZE, readings, wide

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


#: From a covariate and a normal error: the untreated outcome, and its constant effect.
AB_OUTCOMES = {
    "skewed": (lambda rng, x, u: x + np.exp(u), 0.5),
    "99% zeros": (lambda rng, x, u: (0.3 * x + u > 2.43) * rng.lognormal(0, 0.7, len(u)), 0),
    "binary": (lambda rng, x, u: 1.0 * (0.5 * x + u > 1), 0),
}
AB_TERMS = "y ~ D | x1 + x2"


def ab_test(rng, outcome, null, n=50_000):
    """Take-up grows with x1 and with the error. The bounds cut the lowest 30% and the top 5%."""
    treated, (x1, x2, u, eagerness) = assign(rng, n, 0.3), rng.normal(size=(4, n))
    draw, effect = AB_OUTCOMES[outcome]
    y, taken = draw(rng, x1, u), treated
    if null == "takeup":
        taken = 1 * (0.5 * x1 + 0.3 * u + eagerness > np.where(treated, 0, 1.5))
    y = (
        np.abs(y) * (1.2 if effect else 1) ** taken
        if null == "proportional"
        else y + effect * taken
    )
    y = np.clip(y, 0.5, 6) if null == "bounds" and effect else y
    return pd.DataFrame({"y": y, "D": treated, "T": taken, "x1": x1, "x2": x2})


def _covers(limits, truth):
    return ((limits.lower <= truth) & (truth <= limits.upper)).all()


def _moderators(effect, frame, seed):
    found = frame.het.moderators(AB_TERMS, rng=seed, progress=False, n_resamples=199)
    return {"omnibus": found.pvalue, "groups": _covers(found.groups, effect)}


def _effects(effect, frame, seed):
    found = frame.het.effects(AB_TERMS, rng=seed, progress=False, n_resamples=199)
    return {"sd": found.sd_interval[0] == 0, "band": _covers(found.quantile_effects, effect)}


#: By whether most rows are inside the bounds. If they are not, "auto" draws rows.
BOUNDED = {
    True: {"inference": "asymptotic", "bounds": (0.5, 6)},
    False: {"n_resamples": 39, "bounds": (0, None)},
}


def normal_size(run, count=2000):
    rows = []
    for outcome, (_, effect) in AB_OUTCOMES.items():
        # Setting the draws has them counted, which is what "auto" comes to on such outcomes.
        test = {"formula": AB_TERMS} | ({} if effect else {"n_resamples": 199})
        calls = {
            "default": {"default": test},
            "moderators": readings(partial(_moderators, effect), ("omnibus", "groups")),
            "effects": readings(partial(_effects, effect), ("sd", "band")),
            "takeup": {"takeup": test | {"takeup": "T"}},
            "proportional": {"proportional": test | {"effect": "proportional"}},
            "bounds": {"bounds": {"formula": AB_TERMS} | BOUNDED[bool(effect)]},
        }
        if effect:
            # Here "auto" draws rows, as the effect's variance is past its margin.
            calls["takeup"]["takeup"]["inference"] = "asymptotic"
        else:
            # A factor that is linear in the covariates leaves the positive rows to be drawn.
            calls["proportional"]["proportional"]["formula"] = "y ~ D"
        if outcome == "binary":
            del calls["bounds"]
        rows.append({"outcome": outcome})
        for name, tests in calls.items():
            rates = run(ab_test, [{"outcome": outcome, "null": name}], tests, count).rejection_rate
            rows[-1][name] = " / ".join(f"{100 * rate:.1f}" for rate in rates)
    return pd.DataFrame(rows).fillna("")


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


STUDIES = {study.__name__: study for study in (counted_size, normal_size, joint_frequencies)}
