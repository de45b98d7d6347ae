"""How often some lower limit of `sorted_groups`' targeting lies above its true gain."""

from dataclasses import replace

import numpy as np
import pandas as pd
from covariate_studies import DESIGNS, terms
from sorting_studies import OUTCOMES, sortable
from studies import readings

#: In multiples of the average effect. A limit is nearest to failing at a cost far from that
#: effect, where one of the two blanket policies decides it alone.
COSTS = {"low cost": -10, "cost at the average effect": 1, "high cost": 10}
#: Each assignment's design and treated share.
ASSIGNMENTS = {
    "complete": (None, 0.5),
    "40 unequal clusters": ("clusters", 0.5),
    "4 strata, unequal shares": ("strata", 0.5),
    "a tenth treated": (None, 0.1),
}
_KINDS = ("normal", "skewed", "binary")
#: The assignment, the outcome, whether the effect varies, and the repeats of the split into folds.
CELLS = [
    *(("complete", outcome, False, 10) for outcome in _KINDS),
    *(("40 unequal clusters", outcome, False, 1) for outcome in _KINDS),
    *(("4 strata, unequal shares", outcome, False, 1) for outcome in _KINDS),
    ("a tenth treated", "skewed", False, 1),
    *((assignment, "skewed", True, 1) for assignment in ASSIGNMENTS),
]


def _true_gains(net_effects):
    """For each number of top groups, from the groups' true effects less the cost."""
    n_groups = len(net_effects)
    return [
        min(net_effects[-k:].sum(), -net_effects[:-k].sum()) / n_groups for k in range(1, n_groups)
    ]


def _measures(outcome, design, varies, n_repeats):
    """For each cost, zero if any limit is above its gain."""
    largest = OUTCOMES[outcome][1]

    def measure(frame, seed):
        call = {"rng": seed, "progress": False, "n_repeats": n_repeats, **DESIGNS[design]}
        found = frame.het.sorted_groups(f"y ~ D | {terms(5)}", **call)
        # The mean effect is linear in x1, so a group's is that at its mean of x1.
        effects = largest * (found._means[:, 1] if varies else np.full(5, 0.5))
        holds = []
        for multiple in COSTS.values():
            cost = multiple * largest / 2
            # The cost enters no fit, so one fit serves them all.
            limits = replace(found, cost=cost).targeting.gain_lower
            holds.append((limits <= _true_gains(effects - cost)).all())
        return holds

    return readings(measure, range(len(COSTS)))


def _cell(run, assignment, outcome, varies, n_repeats):
    design, share = ASSIGNMENTS[assignment]
    setting = {"outcome": outcome, "design": design, "varies": varies}
    tests = _measures(**setting, n_repeats=n_repeats)
    rates = run(sortable, [{**setting, "share": share}], tests).rejection_rate
    return {
        "design": assignment,
        "outcome": outcome,
        "effect": "varying" if varies else "constant",
        "repeats": n_repeats,
        **{name: f"{100 * rate:.1f}" for name, rate in zip(COSTS, rates, strict=True)},
    }


def targeting_misses(run):
    return pd.DataFrame([_cell(run, *cell) for cell in CELLS])


STUDIES = {"targeting_misses": targeting_misses}
