"""An atom: a value that many rows of each arm share, which pins down the effect under the null.

An effect that varied with the covariates would have scattered those rows. So at their covariates
the effect is the distance between the two arms' shared values, and nothing needs fitting.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.order_statistics import Tally, thinned_tally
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
    #: Base columns by free columns. The fit's base times this gives the columns along which the
    #: effect is still free, such as the dummy of a group in which nobody has the shared value.
    free: Floats
    fit: Fit

    def reduced(self, rows: Rows) -> Rows:
        """The rows with the free columns for covariates, and no controls."""
        free = self.fit.base(rows) @ self.free
        free[np.abs(free) < 1e-9] = 0
        return replace(rows, covariates=free, controls=rows.controls[:, :0])

    def pins(self, rows: Rows) -> Bools:
        """Which rows have `effect` for certain: those on which every free column is zero."""
        return np.count_nonzero(self.reduced(rows).covariates, axis=1) == 0

    @property
    def effect(self) -> float:
        return self.values[1] - self.values[0]

    @property
    def plan(self) -> Plan:
        # Adding zero turns -0.0 into 0.0, which prints better.
        values = (float(self.values[0]) + 0.0, float(self.values[1]) + 0.0)
        if len(self.fit.centre) == 0:
            return Plan(atom=values)
        return Plan(atom=values, adjustment="some" if self.free.size else "none")

    @property
    def note(self) -> Note:
        exception = " (but for groups in which an arm lacks that value)" if self.free.size else ""
        return caveat(
            "covariates_left_out",
            "Many rows of each arm share one value, so the test adjusts for no covariate or "
            "control{exception}.¶ An effect linear in the covariates would have scattered them.",
            exception=exception,
        )


class AtomCandidate(NamedTuple):
    """Values that are common enough to be an atom, before the covariates are looked at."""

    #: The value among the controls and among the treated.
    values: tuple[float, float]
    #: Whether they are the arms' floors or their ceilings.
    is_at_an_end: bool


class _SumsAtAtom(NamedTuple):
    """Sums over one arm's rows at the candidate value."""

    #: Σ w x x' for x = (1, X), so the first row is the total weight and then Σ w X.
    gram: Floats
    squared_weights: float
    n_rows: int


def tally_outcomes() -> Algorithm[list[Tally]]:
    """Each arm's distinct outcomes and their counts."""
    arms = yield Pass(lambda rows, arm: [(rows.y, None)], lambda parts: [thinned_tally(parts)])
    return [thinned_tally(parts) for parts in arms]


def shared_atom(fit: Fit, outcomes: list[Tally], by_weight: bool = False) -> Algorithm[Atom | None]:
    """The arms' atom, or None if they have none that pins the effect down. It takes one pass.

    `outcomes` is each arm's tally. The atom needs `ATOM_SHARE` of each arm's rows, or of its
    weight if the outcomes were tallied `by_weight`.
    """
    candidate = atom_candidate(outcomes)
    if candidate is None:
        return None

    def block(rows: Rows, arm: int) -> _SumsAtAtom:
        is_at_atom = np.isclose(rows.y, candidate.values[arm], rtol=1e-13, atol=0)
        at_atom = rows.take(np.flatnonzero(is_at_atom))
        x = fit.base(at_atom)[:, : 1 + fit.n_covariates]
        weights = row_weights(at_atom)
        return _SumsAtAtom((x.T * weights) @ x, float(weights @ weights), len(weights))

    arms = yield Pass(block)
    if by_weight:
        shares = np.divide([arm.gram[0, 0] for arm in arms], fit.arm_weight)
    else:
        shares = np.divide([arm.n_rows for arm in arms], fit.arm_rows)
    if shares.min() < ATOM_SHARE:
        return None
    # Only a floor or a ceiling is safe from other values that the effect has moved onto it.
    if not candidate.is_at_an_end and _differ_in_covariates(*arms):
        return None
    free = _free_directions(fit, [arm.gram for arm in arms])
    return None if free is None else Atom(candidate.values, free, fit)


def atom_candidate(outcomes: list[Tally]) -> AtomCandidate | None:
    """The arms' floors or ceilings if many rows are there, or else their dominant values if so.

    A value is dominant if it is `ATOM_DOMINANCE` times as common as any other in its arm.
    """
    control, treated = outcomes

    def smaller_share(places: tuple[int, int]) -> float:
        """The smaller of the arms' shares at these places in their tallies; zero for few rows."""
        counts = [arm.weights[place] for arm, place in zip(outcomes, places, strict=True)]
        if min(counts) < ATOM_ROWS:
            return 0.0
        return min(count / arm.weights.sum() for count, arm in zip(counts, outcomes, strict=True))

    def values_at(places: tuple[int, int]) -> tuple[float, float]:
        return control.values[places[0]], treated.values[places[1]]

    floors = (0, 0)
    ceilings = (-1, -1)
    ends = max(floors, ceilings, key=smaller_share)
    if smaller_share(ends) >= ATOM_SHARE:
        return AtomCandidate(values_at(ends), is_at_an_end=True)
    modes = (int(control.weights.argmax()), int(treated.weights.argmax()))
    if smaller_share(modes) >= ATOM_SHARE and all(map(_has_dominant_value, outcomes)):
        return AtomCandidate(values_at(modes), is_at_an_end=False)
    return None


def _has_dominant_value(outcomes: Tally) -> bool:
    runner_up, commonest = np.sort(np.r_[0, outcomes.weights])[-2:]
    return commonest >= ATOM_DOMINANCE * runner_up


def _differ_in_covariates(control: _SumsAtAtom, treated: _SumsAtAtom) -> bool:
    """Whether the arms' rows at the atom differ in a covariate's mean by more than chance.

    Each covariate gets a two-sided z test with its pooled variance, under Bonferroni's correction.
    """
    from scipy.special import ndtri

    n_covariates = len(control.gram) - 1
    if n_covariates == 0:
        return False
    pooled = control.gram + treated.gram
    moments = pooled / pooled[0, 0]
    mean_squares = np.diag(moments)[1:]
    variance = mean_squares - moments[0, 1:] ** 2
    variance *= sum(arm.squared_weights / arm.gram[0, 0] ** 2 for arm in (control, treated))
    gap = treated.gram[0, 1:] / treated.gram[0, 0] - control.gram[0, 1:] / control.gram[0, 0]
    critical = ndtri(ATOM_BALANCE_LEVEL / 2 / n_covariates)
    rounding = 1e-12 * mean_squares
    return bool((gap**2 > critical**2 * variance + rounding).any())


def _free_directions(fit: Fit, grams: Sequence[Floats]) -> Floats | None:
    """`Atom.free`: the span of the linear functions of (1, X) that are zero on an arm's atom.

    Adding such a function to the effect would scatter none of those rows. They are the null spaces
    of the arms' `grams` at the atom. If they span the constant, the atom pins down no row's effect,
    and the result is None.
    """
    n_kept = sum(j <= fit.n_covariates for j in fit.kept)
    # In sds, so that the tolerances do not depend on the covariates' units.
    from_base = fit.maps[0][:, :n_kept]
    from_covariates = from_base[: 1 + fit.n_covariates]
    null_spaces = []
    for gram in grams:
        mean_squares, axes = np.linalg.eigh(from_covariates.T @ gram @ from_covariates / gram[0, 0])
        null_spaces.append(axes[:, mean_squares < 1e-10])
    axes, singular_values, _ = np.linalg.svd(np.hstack(null_spaces), full_matrices=False)
    axes = axes[:, singular_values > 1e-6]
    spans_the_constant = axes[0] @ axes[0] > 1 - 1e-8
    return None if spans_the_constant else from_base @ axes
