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
    #: For each term, every row's group, or -1.
    codes: list[Ints]
    #: Each group's term, label and rows.
    labels: list[tuple[str, str, int]]

    @classmethod
    def of(cls, terms: list[Moderator], sample: Sample) -> "Grouping":
        codes, labels = [], []
        for term in terms:
            own, names = term.groups(sample.weights if sample.copies is None else sample.copies)
            codes.append(np.full(sample.size, -1))
            codes[-1][term.known] = own
            sizes = np.bincount(own).tolist()
            labels += [(term.name, name, size) for name, size in zip(names, sizes, strict=True)]
        return cls(codes, labels)

    def control_means(self, sample: Sample) -> Floats:
        weights = row_weights(sample.rows) * ~sample.treated
        totals, masses = (
            np.concatenate([np.bincount(own + 1, values)[1:] for own in self.codes])
            for values in (weights * sample.y, weights)
        )
        return np.divide(totals, masses, out=np.full(len(totals), np.nan), where=masses > 0)

    def first_stages(self, sample: Sample) -> Floats:
        """Groups by the offer's effect on take-up and its F statistic."""
        found = GroupEffects(replace(sample, y=sample.received), self.codes).estimates()
        return np.c_[found.effect, first_stage_f(found.effect, found.error)]


class Groups:
    """Differences in means, of a sample from which a constant `effect` was taken."""

    def __init__(self, aligned: Sample, codes: list[Ints], effect: float) -> None:
        self.contrasts = GroupEffects(aligned, codes)
        self.observed = self.contrasts.estimates()
        self.effects, self.per_unit = self.observed.effect + effect, np.ones(self.contrasts.size)

    def statistic(self) -> BatchStatistic:
        return self.contrasts.statistic()

    @property
    def errors(self) -> Floats:
        return self.observed.error * np.abs(self.per_unit)

    def limits(self, values: Floats, alpha: float) -> tuple[Floats, Floats]:
        """That hold for all groups at once. `values` are those of `statistic`."""
        below, above = self.contrasts.margins(values, self.observed, alpha)
        return self.effects - below, self.effects + above

    def differences(self) -> tuple[Floats, Floats]:
        """From each term's first group, and their errors."""
        differences = self.effects - self.effects[self.contrasts.first]
        return differences, self.contrasts.difference_errors(self.observed, self.per_unit)


class ScaledGroups(Groups):
    """Each group is aligned on its own effect, whose error then follows by the delta method."""

    def __init__(
        self, sample: Sample, codes: list[Ints], scale: Difference, overall: float
    ) -> None:
        outcomes, effects, slopes, fallback = [], [], [], scale.aligned(overall)
        for own in codes:
            outcomes.append(fallback.copy())
            for group in range(own.max() + 1):
                rows = own == group
                contrast, part = arm_contrast(sample, rows)[rows], scale.on(rows)
                has_both_arms = np.ptp(sample.treated[rows].astype(int))
                effects.append(effect := part.solve(contrast) if has_both_arms else np.nan)
                slopes.append(
                    contrast @ part.sensitivity(effect) if np.isfinite(effect) else np.nan
                )
                if np.isfinite(effect):
                    outcomes[-1][rows] = part.aligned(effect)
        self.contrasts = GroupEffects(sample, codes, outcomes)
        self.observed, self.scale = self.contrasts.estimates(), scale
        self.linked, self.slopes = np.array(effects), np.array(slopes)
        self.slopes[self.slopes == 0] = np.nan
        self.effects = scale.reported(self.linked)
        self.per_unit = scale.reported_slope(self.linked) / self.slopes

    def limits(self, values: Floats, alpha: float) -> tuple[Floats, Floats]:
        below, above = self.contrasts.margins(values, self.observed, alpha)
        # A negative slope, as from an offer that lowers take-up, swaps the two ends.
        ends = self.linked + np.array([-below, above]) / self.slopes
        return self.scale.reported(ends.min(axis=0)), self.scale.reported(ends.max(axis=0))
