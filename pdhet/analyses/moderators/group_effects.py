"""The average effect in each of many groups, with intervals that hold for all at once."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pdhet.analyses.moderators.group_margins import GroupDifferences, simultaneous_margins
from pdhet.analyses.moderators.skewed_errors import ErrorParts, skewed_errors
from pdhet.arrays import Floats, Ints
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.estimation.design_variance import bessel_factor, is_singleton, neyman_terms
from pdhet.statistics.base import BatchStatistic
from pdhet.thresholds import BORROWED_UNITS

#: A variance needs an effective sample size above one, by more than rounding error.
_MIN_EFFECTIVE_UNITS = 1.001
_MOST_DENSE_ENTRIES = 20_000_000


class GroupEstimates(NamedTuple):
    """The observed assignment's estimates."""

    #: Each group's difference in means.
    effect: Floats
    #: Its Neyman standard error.
    error: Floats
    #: That error's parts: the controls', the treated's and the singleton strata's.
    parts: ErrorParts
    #: What each entry of `GroupEffects` adds to its group's error.
    scores: Floats


class _ArmMeans(NamedTuple):
    """One arm's mean in each group. Each field is (draws, groups)."""

    mean: Floats
    variance: Floats
    #: The effective number of units; NaN if it is too few for a variance.
    units: Floats


class GroupEffects:
    """Differences in means within the groups of several terms.

    `sample.y` is aligned on a constant effect. `codes` has an array for each term, with each row's
    group, or -1 where the term is missing. `outcomes` gives each term an outcome of its own in
    place of `sample.y`. The groups of all the terms are numbered in one sequence.

    The rows are summed into entries, one for each pair of a group and a unit with rows in it.
    Below, a is an entry's weight and b its weighted sum of the outcome, so an arm's mean in a
    group is Σ b / Σ a.
    """

    def __init__(
        self, sample: Sample, codes: list[Ints], outcomes: list[Floats] | None = None
    ) -> None:
        self.design = design = sample.design
        weights = sample.sampling_weights
        # A row for each term, or a single one for them all.
        centred = np.array([y - np.average(y, weights=weights) for y in outcomes or [sample.y]])
        unit_variances = (design.to_units(weights * centred) ** 2).sum(axis=1)
        unit_variances /= (design.to_units(weights) ** 2).sum()

        groups_per_term = [term_codes.max() + 1 for term_codes in codes]
        starts = np.cumsum([0, *groups_per_term])
        term, rows = np.nonzero(np.array(codes) >= 0)
        # An entry's key is its group times the number of units, plus its unit.
        keys = (starts[term] + np.array(codes)[term, rows]) * design.size
        keys, entry = np.unique(
            keys + design.to_rows(np.arange(design.size))[rows], return_inverse=True
        )
        #: Each entry's group and unit, and its a and b under the sampling weights.
        self.group, self.unit = np.divmod(keys, design.size)
        self.mass = np.bincount(entry, weights[rows])
        self.total = np.bincount(entry, weights[rows] * centred[term if outcomes else 0, rows])

        self.n_groups = int(starts[-1])
        #: For each group, the first group of its term.
        self.first = np.repeat(starts[:-1], groups_per_term)
        #: For each group, the variance of a unit in the whole sample, which it may borrow from.
        self.unit_variance = np.repeat(np.broadcast_to(unit_variances, len(codes)), groups_per_term)
        #: For each group, a weight so small that an arm with no more is empty but for rounding.
        self.negligible_mass = 1e-9 * self._by_group(self.mass)

    def _by_group(self, values: Floats) -> Floats:
        return np.bincount(self.group, values, self.n_groups)

    def _weighted(self, arm: int) -> tuple[Floats, Floats]:
        """a and b, divided by the chance of being in the arm where those chances differ."""
        share = self.design.share
        chance: Floats | float = 1.0
        if share is not None:
            chance = (share if arm else 1 - share)[self.unit]
        return self.mass / chance, self.total / chance

    def _moments(self, arm: int) -> Floats | sparse.csr_array:
        """A table whose product with an arm's members gives each group's sums in that arm.

        It has a column for each unit, and a block of rows by group for each of a, b, b², a² and ab.
        The last two are left out when every a is one.
        """
        a, b = self._weighted(arm)
        moments = [a, b, b * b]
        if not (a == 1).all():
            moments += [a * a, a * b]
        rows = self.group + self.n_groups * np.arange(len(moments))[:, None]
        shape = (self.n_groups * len(moments), self.design.size)
        table = sparse.coo_array(
            (np.ravel(moments), (rows.ravel(), np.tile(self.unit, len(moments)))), shape
        )
        return table.toarray() if np.prod(shape) <= _MOST_DENSE_ENTRIES else table.tocsr()

    def _arm_means(self, sums: Floats) -> _ArmMeans:
        """From one arm's sums of `_moments`, as (draws, moments × groups).

        The arm has m = (Σ a)² / Σ a² units in effect, and their sum of squares about the mean μ is
        S = m Σ (b - μ a)² / Σ a². A unit's variance is the larger of S / (m - 1) and
        (S + k σ²) / (m - 1 + k), which adds k = `BORROWED_UNITS` with the whole sample's σ².
        """
        a, b, bb, *of_weights = np.hsplit(sums, sums.shape[1] // self.n_groups)
        aa, ab = of_weights if of_weights else (a, b)
        mean = b / a
        units = a**2 / aa
        units = np.where((units > _MIN_EFFECTIVE_UNITS) & (a > self.negligible_mass), units, np.nan)
        squares = np.maximum(bb - 2 * mean * ab + mean**2 * aa, 0) / aa * units
        borrowed = (squares + BORROWED_UNITS * self.unit_variance) / (units - 1 + BORROWED_UNITS)
        return _ArmMeans(mean, np.maximum(squares / (units - 1), borrowed) / units, units)

    def _differences(self, control_sums: Floats, treated_sums: Floats) -> GroupDifferences:
        """Treated less control, with Welch's degrees of freedom for arms of equal variance."""
        with np.errstate(all="ignore"):
            control = self._arm_means(control_sums)
            treated = self._arm_means(treated_sums)
            units = (control.units, treated.units)
            df = sum(1 / m for m in units) ** 2 / sum(1 / (m**2 * (m - 1)) for m in units)
        return GroupDifferences(
            treated.mean - control.mean, control.variance + treated.variance, np.maximum(df, 1)
        )

    def statistic(self) -> BatchStatistic:
        """For each draw, the fields of `GroupDifferences` side by side: (draws, 3 × groups)."""
        as_treated = self._moments(1)
        as_controls = as_treated if self.design.share is None else self._moments(0)
        if_all_controls = np.asarray(as_controls.sum(axis=1)).ravel()

        def evaluate(batch: Batch) -> Floats:
            members = batch.members(1).T
            treated = (as_treated @ members).T
            not_controls = treated if as_controls is as_treated else (as_controls @ members).T
            return np.hstack(self._differences(if_all_controls - not_controls, treated))

        return BatchStatistic(evaluate, self.design.size)

    def margins(
        self, values: Floats, observed: GroupEstimates, alpha: float
    ) -> tuple[Floats, Floats]:
        """The `simultaneous_margins` below and above each effect, from `statistic`'s values."""
        draws = GroupDifferences(*np.hsplit(values, 3))
        errors = skewed_errors(observed.parts, self.first)
        return simultaneous_margins(draws, errors, self.design, alpha)

    def estimates(self) -> GroupEstimates:
        """Each group's observed difference in means, with its standard error under the design.

        In an arm with mean μ and m units in effect, an entry's score is
        ±(b - μ a) √(m / (m - 1)) / Σ a. The variance differs from `design_covariance` only in its
        degrees of freedom: that root takes the place of the factor for the whole arm's mean, and of
        that for the singleton strata's.
        """
        effect = np.zeros(self.n_groups)
        scores = np.zeros(len(self.unit))
        arm_units = []
        for arm, sign in enumerate((-1, 1)):
            in_arm = self.design.treated[self.unit] == arm
            a, b = (part * in_arm for part in self._weighted(arm))
            mass = self._by_group(a)
            with np.errstate(all="ignore"):
                mean = self._by_group(b) / mass
                units = mass**2 / self._by_group(a * a)
                factor = np.where(
                    units > _MIN_EFFECTIVE_UNITS, np.sqrt(units / (units - 1)) / mass, np.nan
                )
            effect += sign * mean
            arm_units.append(units)
            scores += sign * (b - a * mean[self.group]) * factor[self.group]
        variances, cubes = self._moments_of_scores(self.group, self.unit, scores)
        parts = ErrorParts(variances, cubes, np.vstack([*arm_units, np.minimum(*arm_units)]))
        return GroupEstimates(effect, np.sqrt(variances.sum(axis=0)), parts, scores)

    def difference_errors(self, observed: GroupEstimates, factors: Floats) -> Floats:
        """The standard error of each group's effect less that of its term's first group.

        Each effect is first multiplied by its entry in `factors`, and a first group gets NaN. The
        scores are subtracted unit by unit, as groups that share clusters or strata are correlated.
        """
        shape = (self.n_groups, self.design.size)
        scores = sparse.csr_array(
            (observed.scores * factors[self.group], (self.group, self.unit)), shape
        )
        gaps = (scores - scores[self.first]).tocoo()
        variances, _ = self._moments_of_scores(gaps.row.astype(int), gaps.col, gaps.data)
        errors = np.sqrt(variances.sum(axis=0))
        return np.where(self.first == np.arange(self.n_groups), np.nan, errors)

    def _moments_of_scores(self, group: Ints, unit: Ints, scores: Floats) -> tuple[Floats, Floats]:
        """Neyman's variance of each group's sum of scores, and the sum of their centred cubes.

        The arguments have one value an entry. Both results are (3, groups), with rows for the
        controls, the treated, and the contrasts of singleton strata.
        """
        counts = self.design.counts
        stratum = self.design.stratum_codes[unit]
        in_singleton = is_singleton(counts)[stratum]
        # A cell is one group within one stratum.
        cells, cell = np.unique(group * len(counts) + stratum, return_inverse=True)
        cell_group, cell_stratum = np.divmod(cells, len(counts))
        cell_counts = counts[cell_stratum]

        squares = []
        cubes = []
        totals = np.zeros((2, len(cells)))
        for arm in (0, 1):
            in_arm = self.design.treated[unit] == arm
            arm_scores = scores * in_arm
            bessel = bessel_factor(counts, arm)
            squares.append(np.bincount(group, arm_scores**2 * bessel[stratum], self.n_groups))
            totals[arm] = np.bincount(cell, arm_scores)
            centred = arm_scores - in_arm * (totals[arm] / cell_counts[:, arm])[cell]
            cubes.append(np.bincount(group, centred**3 * ~in_singleton, self.n_groups))
        contrasts = totals.sum(axis=0) * is_singleton(cell_counts)
        cubes.append(np.bincount(cell_group, contrasts**3, self.n_groups))

        def sum_of_squares(cell_totals: Floats, factors: Floats) -> Floats:
            return np.bincount(cell_group, cell_totals**2 * factors, self.n_groups)

        terms = neyman_terms(squares, totals, cell_counts, sum_of_squares)
        # The scores already allow for their group's mean, so the factor for the arm's is undone.
        shrinkage = 1 - 1 / counts.sum(axis=0)
        variances = np.broadcast_arrays(
            shrinkage[0] * terms.control, shrinkage[1] * terms.treated, terms.singletons
        )
        return np.maximum(variances, 0), np.array(cubes)
