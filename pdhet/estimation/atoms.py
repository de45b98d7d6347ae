"""A value that many rows of each arm share, which pins down the effect that the null allows.

An effect that varied with the covariates would have scattered those rows. So wherever they are
found, the effect is the distance between the two arms' shared values, and nothing needs fitting.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import Tally, merged_tally
from pdhet.compute.passes import Algorithm, Pass
from pdhet.data.sample import Rows
from pdhet.estimation.regression import Fit, row_weights
from pdhet.notes import Note, caveat
from pdhet.plan import Plan
from pdhet.thresholds import ATOM_BALANCE_LEVEL, ATOM_DOMINANCE, ATOM_ROWS, ATOM_SHARE


@dataclass(frozen=True, eq=False)
class Atom:
    #: The shared value among the controls and among the treated.
    values: tuple[float, float]
    #: The fit's base times this gives the columns along which the effect is still free, such as
    #: the dummy of a group in which nobody has the shared value.
    free: Floats
    fit: Fit

    def reduced(self, rows: Rows) -> Rows:
        """The rows with the free columns for covariates, and no controls."""
        free = self.fit.base(rows) @ self.free
        free[np.abs(free) < 1e-9] = 0
        return replace(rows, covariates=free, controls=rows.controls[:, :0])

    @property
    def effect(self) -> float:
        return self.values[1] - self.values[0]

    @property
    def plan(self) -> Plan:
        values = float(self.values[0]) + 0.0, float(self.values[1]) + 0.0
        if len(self.fit.centre) == 0:
            return Plan(atom=values)
        return Plan(atom=values, adjustment="some" if self.free.size else "none")

    @property
    def note(self) -> Note:
        return caveat(
            "covariates_left_out",
            "Many rows of each arm share one value, so the test adjusts for no covariate or "
            "control{exception}.¶ An effect linear in the covariates would have scattered them.",
            exception=" (but for groups in which an arm lacks that value)" * bool(self.free.size),
        )


def tally_outcomes() -> Algorithm[list[Tally]]:
    """Each arm's distinct outcomes and their counts."""
    arms = yield Pass(lambda rows, arm: [(rows.y, None)], lambda parts: [merged_tally(parts)])
    return [merged_tally(parts) for parts in arms]


def shared_atom(fit: Fit, outcomes: list[Tally], by_weight: bool = False) -> Algorithm[Atom | None]:
    """Shares are of each arm's rows, or of its weight if `outcomes` were tallied `by_weight`."""
    found = atom_candidate(outcomes)
    if found is None:
        return None
    values, at_an_end = found
    width = 1 + fit.n_covariates

    def moments(rows: Rows, arm: int) -> Any:
        inside = rows.take(np.flatnonzero(np.isclose(rows.y, values[arm], rtol=1e-13, atol=0)))
        base, w = fit.base(inside)[:, :width], row_weights(inside)
        return (base.T * w) @ base, w @ w, len(w)

    grams, squares, counts = zip(*(yield Pass(moments)), strict=True)
    shares = (
        np.array(grams)[:, 0, 0] / fit.arm_weight if by_weight else np.divide(counts, fit.arm_rows)
    )
    if shares.min() < ATOM_SHARE:
        return None
    # Only a floor or a ceiling is safe from other values that the effect has moved onto it.
    if not at_an_end and _differ_in_covariates(grams, squares):
        return None
    free = _free_directions(fit, grams)
    return None if free is None else Atom(values, free, fit)


def atom_candidate(outcomes: list[Tally]) -> tuple[tuple[float, float], bool] | None:
    """The arms' floors, ceilings or dominant values, and whether they are one of the first two."""

    def share(places: tuple[int, int]) -> float:
        counts = [arm.weights[place] for arm, place in zip(outcomes, places, strict=True)]
        shares = [count / arm.weights.sum() for count, arm in zip(counts, outcomes, strict=True)]
        return min(shares) if min(counts) >= ATOM_ROWS else 0.0

    places, at_an_end = max((0, 0), (-1, -1), key=share), True
    if share(places) < ATOM_SHARE:
        control, treated = (int(arm.weights.argmax()) for arm in outcomes)
        places, at_an_end = (control, treated), False
        tops = [np.sort(np.r_[0, arm.weights])[-2:] for arm in outcomes]
        if share(places) < ATOM_SHARE or any(top < ATOM_DOMINANCE * second for second, top in tops):
            return None
    return (outcomes[0].values[places[0]], outcomes[1].values[places[1]]), at_an_end


def _differ_in_covariates(grams: Any, squares: Any) -> bool:
    """Whether the arms' rows at the atom differ in a covariate's mean by more than chance."""
    from scipy.special import ndtri

    if len(grams[0]) == 1:
        return False
    pooled = (grams[0] + grams[1]) / (grams[0] + grams[1])[0, 0]
    variance = (np.diag(pooled) - pooled[0] ** 2)[1:]
    variance *= sum(own / gram[0, 0] ** 2 for own, gram in zip(squares, grams, strict=True))
    gap = (grams[1][0] / grams[1][0, 0] - grams[0][0] / grams[0][0, 0])[1:]
    critical = ndtri(ATOM_BALANCE_LEVEL / 2 / len(gap))
    return bool((gap**2 > critical**2 * variance + 1e-12 * np.diag(pooled)[1:]).any())


def _free_directions(fit: Fit, grams: Any) -> Floats | None:
    """The linear functions that vanish on an arm's rows at the atom; None if they pin nothing."""
    columns = [j for j in fit.kept if j <= fit.n_covariates]
    scale = fit.maps[0][:, : len(columns)]
    inside = scale[: len(grams[0])]
    vanishing = []
    for gram in grams:
        spreads, axes = np.linalg.eigh(inside.T @ gram @ inside / gram[0, 0])
        vanishing.append(axes[:, spreads < 1e-10])
    axes, lengths, _ = np.linalg.svd(np.hstack(vanishing), full_matrices=False)
    axes = axes[:, lengths > 1e-6]
    spans_the_constant = axes[0] @ axes[0] > 1 - 1e-8
    return None if spans_the_constant else scale @ axes
