"""The effect in each category or third of each moderator, on the null's own scale."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdhet.analyses.moderators.group_effects import GroupEffects
from pdhet.analyses.moderators.terms import Moderator
from pdhet.arrays import Floats, Ints
from pdhet.data.sample import Sample
from pdhet.estimation.effect_scales import Difference
from pdhet.estimation.regression import arm_contrast, row_weights
from pdhet.estimation.two_stage import first_stage_f
from pdhet.statistics.base import BatchStatistic


class Grouping(NamedTuple):
    """The groups of all the terms, term after term."""

    #: For each term, every row's group, or -1 where the term is missing.
    codes: list[Ints]
    #: Each group's term, label and number of rows.
    labels: list[tuple[str, str, int]]

    @classmethod
    def of(cls, terms: list[Moderator], sample: Sample) -> "Grouping":
        weights = sample.weights if sample.copies is None else sample.copies
        codes = []
        labels = []
        for term in terms:
            known_codes, names = term.groups(weights)
            term_codes = np.full(sample.size, -1)
            term_codes[term.known] = known_codes
            codes.append(term_codes)
            sizes = np.bincount(known_codes).tolist()
            labels += [(term.name, name, size) for name, size in zip(names, sizes, strict=True)]
        return cls(codes, labels)

    def _sums(self, values: Floats) -> Floats:
        """Each group's sum of the rows' `values`."""
        return np.concatenate([np.bincount(codes + 1, values)[1:] for codes in self.codes])

    def control_means(self, sample: Sample) -> Floats:
        """Each group's weighted mean outcome among the controls; NaN if it has none."""
        weights = row_weights(sample.rows) * ~sample.treated
        totals = self._sums(weights * sample.y)
        masses = self._sums(weights)
        return np.divide(totals, masses, out=np.full(len(totals), np.nan), where=masses > 0)

    def first_stages(self, sample: Sample) -> Floats:
        """The offer's effect on take-up and its F statistic, as (groups, 2)."""
        on_takeup = GroupEffects(replace(sample, y=sample.received), self.codes).estimates()
        return np.c_[on_takeup.effect, first_stage_f(on_takeup.effect, on_takeup.error)]


class Groups:
    """Each group's effect as a difference in means.

    `aligned` is the sample with a constant `effect` taken out, which is here added back.
    """

    def __init__(self, aligned: Sample, codes: list[Ints], effect: float) -> None:
        self.contrasts = GroupEffects(aligned, codes)
        self.observed = self.contrasts.estimates()
        self.effects = self.observed.effect + effect
        #: The derivative of each reported effect in its group's difference in aligned means.
        self.derivatives = np.ones(self.contrasts.n_groups)

    def statistic(self) -> BatchStatistic:
        return self.contrasts.statistic()

    @property
    def errors(self) -> Floats:
        return self.observed.error * np.abs(self.derivatives)

    def limits(self, values: Floats, alpha: float) -> tuple[Floats, Floats]:
        """Lower and upper limits that hold for all groups at once, from `statistic`'s values."""
        below, above = self.contrasts.margins(values, self.observed, alpha)
        return self.effects - below, self.effects + above

    def differences(self) -> tuple[Floats, Floats]:
        """Each group's effect less that of its term's first group, and the standard error."""
        differences = self.effects - self.effects[self.contrasts.first]
        return differences, self.contrasts.difference_errors(self.observed, self.derivatives)


class ScaledGroups(Groups):
    """Each group's effect on a null's `scale`: with take-up, as a ratio, or before a cut.

    A group's effect θ is the one at which its arms' aligned means agree. If their gap falls with θ
    at the slope s, then by the delta method the error of θ is that of the gap over s. A group that
    has no such θ gets NaN, and its rows stay aligned on the `overall` effect.
    """

    def __init__(
        self, sample: Sample, codes: list[Ints], scale: Difference, overall: float
    ) -> None:
        aligned_overall = scale.aligned(overall)
        outcomes = []
        effects = []
        slopes = []
        for term_codes in codes:
            outcome = aligned_overall.copy()
            for group in range(term_codes.max() + 1):
                rows = term_codes == group
                contrast = arm_contrast(sample, rows)[rows]
                in_group = scale.on(rows)
                has_both_arms = np.ptp(sample.treated[rows].astype(int)) > 0
                effect = in_group.solve(contrast) if has_both_arms else np.nan
                slope = np.nan
                if np.isfinite(effect):
                    slope = contrast @ in_group.sensitivity(effect)
                    outcome[rows] = in_group.aligned(effect)
                effects.append(effect)
                slopes.append(slope)
            outcomes.append(outcome)
        self.scale = scale
        self.contrasts = GroupEffects(sample, codes, outcomes)
        self.observed = self.contrasts.estimates()
        #: θ, which for a ratio is its log.
        self.solved_effects = np.array(effects)
        self.slopes = np.array(slopes)
        self.slopes[self.slopes == 0] = np.nan
        self.effects = scale.reported(self.solved_effects)
        self.derivatives = scale.reported_slope(self.solved_effects) / self.slopes

    def limits(self, values: Floats, alpha: float) -> tuple[Floats, Floats]:
        below, above = self.contrasts.margins(values, self.observed, alpha)
        # A negative slope, as from an offer that lowers take-up, swaps the two ends.
        ends = self.solved_effects + np.array([-below, above]) / self.slopes
        return self.scale.reported(ends.min(axis=0)), self.scale.reported(ends.max(axis=0))
