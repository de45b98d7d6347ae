"""Effects that the conditional test is meant to find, and nulls other than the additive one."""

import numpy as np
import pandas as pd
from battery import true_null
from processes import assign


def _in_opposite_ways(error, change):
    def outcome(rng, x, d):
        return x[0] + error(rng, len(d)) * (1 + change * d * (2 * x[1] - 1)) + d

    return outcome


def _quiet_fifth(rng, x, d):
    x[1] = rng.random(len(d)) < 0.2
    untreated = x[0] + rng.normal(size=len(d)) * np.where(x[1], 0.3, 1)
    return untreated + d * (1 + 0.45 * x[1] * rng.normal(size=len(d)))


def _binary(rng, x, d):
    chance = 0.5 + 0.1 * np.tanh(x[0]) + 0.12 * d * (2 * x[1] - 1)
    return 1.0 * (rng.random(len(d)) < chance)


def _percentages(rng, x, d):
    untreated = rng.lognormal(0.3 * x[0], 0.5) * (rng.random(len(d)) >= 0.4)
    return untreated * (1 + 0.2 * d * (2 * x[1] - 1))


def _before_a_floor(rng, x, d):
    return np.maximum(0.9 * x[0] + np.sqrt(0.19) * rng.normal(size=len(d)) + 0.12 * d, 0)


#: Each outcome, from the generator, the covariates and the assignment.
CHANGES = {
    "widens one group by a quarter, and narrows the other": _in_opposite_ways(
        lambda rng, n: rng.normal(size=n), 0.25
    ),
    "the same by 30%, skewed": _in_opposite_ways(lambda rng, n: rng.exponential(size=n) - 1, 0.3),
    "is random, but only in a quiet fifth": _quiet_fifth,
    "scales the noise by exp(0.2x)": lambda rng, x, d: (
        x[0] + rng.normal(size=len(d)) * np.exp(0.2 * x[0] * d) + d
    ),
    "is ±12 points by group, on a binary outcome": _binary,
    "is ±20% by group, with 40% zeros": _percentages,
    "varies with a control": lambda rng, x, d: x[0] + rng.normal(size=len(d)) + d * 0.3 * x[0],
    "is 0.12 before a floor at zero, with a strong baseline": _before_a_floor,
    "widens everyone by 15%": lambda rng, x, d: x[0] + rng.normal(size=len(d)) * (1 + 0.15 * d),
}


def changed(rng, change, n=1000):
    """x1 is normal and x2 is a fair dummy. x3 to x10 are noise."""
    x = rng.normal(size=(10, n))
    x[1] = rng.random(n) < 0.5
    treated = assign(rng, n)
    y = CHANGES[change](rng, x, treated)
    return pd.DataFrame({"y": y, "D": treated, **{f"x{j}": z for j, z in enumerate(x, 1)}})


def under_null(rng, null, outcome, **setting):
    """An outcome of the battery, with an effect that is a line in x1 on the scale of that null."""
    frame = true_null(rng, outcome, **setting)
    effect = frame.D * (0.5 + frame.x1 / 4)
    if null == "take-up":
        # Those with higher outcomes are the more likely to take the offer up.
        taken = frame.D * (rng.random(len(frame)) < 0.4 + 0.4 * frame.y.rank(pct=True))
        return frame.assign(T=taken, y=frame.y + taken * effect)
    if null == "proportional":
        return frame.assign(y=frame.y * np.exp(effect))
    return frame.assign(y=(frame.y + effect).clip(lower=0.25))


def in_a_dozen_clusters(rng, outcome):
    """Clusters of 25 rows, whose outcomes are alike, with an effect that is a line in x1."""
    frame = true_null(rng, outcome, n=300)
    noisy_ranks = frame.y.rank() + rng.normal(0, 150, 300)
    cluster = (noisy_ranks.rank().astype(int) - 1) // 25
    treated = assign(rng, 12)[cluster]
    effect = 0 if outcome == "earnings" else 1 + frame.x1 / 2
    return frame.assign(c=cluster, D=treated, y=frame.y + treated * effect)
