"""The average effect in each of many groups, with intervals that hold for all at once."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdhet.analyses.moderators.skewed_errors import ErrorParts, skewed_errors
from pdhet.arrays import Floats, Ints
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.estimation.design_variance import bessel_factor, is_singleton, neyman_terms
from pdhet.statistics.base import BatchStatistic
from pdhet.statistics.multipliers import critical_value
from pdhet.thresholds import BORROWED_UNITS

#: A variance needs an effective sample size above one, by more than rounding error.
_MIN_EFFECTIVE_UNITS = 1.001
_MOST_DENSE_ENTRIES = 20_000_000


class GroupDifferences(NamedTuple):
    """Draws by groups. NaN where an arm has too few units."""

    effect: Floats
    variance: Floats
    df: Floats


class GroupEstimates(NamedTuple):
    """By group: the difference in means, and its Neyman standard error."""

    effect: Floats
    error: Floats
    parts: ErrorParts
    #: What each pair of a group and a unit adds to the group's error.
    scores: Floats


def _to_normal(t: Floats, df: Floats) -> Floats:
    """Wallace's approximation to the normal deviate with the same tail as Student's t."""
    return np.sqrt(df * np.log1p(t**2 / df)) * (8 * df + 1) / (8 * df + 3)


def _from_normal(z: float, df: Floats) -> Floats:
    """The inverse of `_to_normal`."""
    with np.errstate(over="ignore"):
        return np.sqrt(df * np.expm1((z * (8 * df + 3) / (8 * df + 1)) ** 2 / df))


class GroupEffects:
    """Differences in means within the groups of several terms.

    `sample.y` is aligned on a constant effect. `codes` has an array for each term, with each row's
    group, or -1 where the term is missing. `outcomes` gives each term its own in place of
    `sample.y`. Below, a is a unit's weight in a group, and b its
    weighted sum of the outcome there.
    """

    def __init__(
        self, sample: Sample, codes: list[Ints], outcomes: list[Floats] | None = None
    ) -> None:
        self.design = design = sample.design
        weights = sample.sampling_weights
        centred = np.array([y - np.average(y, weights=weights) for y in outcomes or [sample.y]])
        pooled = (design.to_units(weights * centred) ** 2).sum(axis=1)
        pooled /= (design.to_units(weights) ** 2).sum()

        starts = np.cumsum([0] + [own.max() + 1 for own in codes])
        term, rows = np.nonzero(np.array(codes) >= 0)
        cells = (starts[term] + np.array(codes)[term, rows]) * design.size
        cells, place = np.unique(
            cells + design.to_rows(np.arange(design.size))[rows], return_inverse=True
        )
        #: For each pair of a group and a unit with rows in it: their weight and weighted outcome.
        self.group, self.unit = np.divmod(cells, design.size)
        self.mass = np.bincount(place, weights[rows])
        self.total = np.bincount(place, weights[rows] * centred[term if outcomes else 0, rows])
        self.size = int(starts[-1])
        #: For each group: its term's first group, and the whole sample's variance to borrow from.
        self.first = np.repeat(starts[:-1], np.diff(starts))
        self.pooled = np.repeat(np.broadcast_to(pooled, len(codes)), np.diff(starts))
        self.negligible = 1e-9 * self._by_group(self.mass)

    def _by_group(self, values: Floats) -> Floats:
        return np.bincount(self.group, values, self.size)

    def _weighted(self, arm: int) -> tuple[Floats, Floats]:
        """a and b, divided by the chance of being in the arm where those chances differ."""
        share = self.design.share
        chance = 1.0 if share is None else (share if arm else 1 - share)[self.unit]
        return self.mass / chance, self.total / chance

    def _moments(self, arm: int) -> Any:
        """A column for each unit, and a block of rows by group for each of a, b, b², a² and ab.

        The last two are left out when every a is one.
        """
        a, b = self._weighted(arm)
        parts = [a, b, b * b] + ([] if (a == 1).all() else [a * a, a * b])
        rows = self.group + self.size * np.arange(len(parts))[:, None]
        shape = (self.size * len(parts), self.design.size)
        table = sparse.coo_array(
            (np.ravel(parts), (rows.ravel(), np.tile(self.unit, len(parts)))), shape
        )
        return table.toarray() if np.prod(shape) <= _MOST_DENSE_ENTRIES else table.tocsr()

    def _contrast(self, sums: list[Floats]) -> GroupDifferences:
        """From each arm's sums of `_moments`, a row for each draw.

        An arm's effective sample size is (Σ a)² / Σ a². The degrees of freedom are Welch's, as if
        the arms had equal variances.
        """
        means, variances, units = [], [], []
        with np.errstate(all="ignore"):
            for own in sums:
                a, b, bb, *rest = np.hsplit(own, own.shape[1] // self.size)
                aa, ab = rest or (a, b)
                mean, count = b / a, a**2 / aa
                count = np.where(
                    (count > _MIN_EFFECTIVE_UNITS) & (a > self.negligible), count, np.nan
                )
                spread = np.maximum(bb - 2 * mean * ab + mean**2 * aa, 0) / aa * count
                borrowed = (spread + BORROWED_UNITS * self.pooled) / (count - 1 + BORROWED_UNITS)
                means.append(mean)
                units.append(count)
                variances.append(np.maximum(spread / (count - 1), borrowed) / count)
            df = sum(1 / m for m in units) ** 2 / sum(1 / (m**2 * (m - 1)) for m in units)
        return GroupDifferences(means[1] - means[0], variances[0] + variances[1], np.maximum(df, 1))

    def statistic(self) -> BatchStatistic:
        """Each group's difference in means, its unblocked variance and its degrees of freedom."""
        of_treated = self._moments(1)
        of_controls = of_treated if self.design.share is None else self._moments(0)
        whole = np.asarray(of_controls.sum(axis=1)).ravel()

        def evaluate(batch: Batch) -> Floats:
            members = batch.members(1).T
            treated = (of_treated @ members).T
            not_controls = treated if of_controls is of_treated else (of_controls @ members).T
            return np.hstack(self._contrast([whole - not_controls, treated]))

        return BatchStatistic(evaluate, self.design.size)

    def margins(
        self, values: Floats, observed: GroupEstimates, alpha: float
    ) -> tuple[Floats, Floats]:
        """Below and above each effect, for intervals that hold simultaneously at level `alpha`.

        `values` are those of `statistic`. Each margin is the wider of two. One has its critical
        value from the draws' largest t over the groups, and never below Šidák's. The other is from
        each arm's own rows.
        """
        from scipy.special import ndtri

        effect, variance, df = np.hsplit(values, 3)
        usable = np.isfinite(variance) & (variance > 0)
        squares = np.divide(effect**2, variance, out=np.zeros(effect.shape), where=usable)
        variance_ratio = np.ones(self.size)
        if self.design.stratum is not None:
            # The variance over the blocked draws, as a share of the unblocked estimate of it.
            blocked, plain = (np.where(usable, v, 0)[1:].sum(axis=0) for v in (effect**2, variance))
            variance_ratio = np.divide(
                blocked, plain, out=variance_ratio, where=blocked > 1e-9 * plain
            ).clip(max=1)
        largest = np.where(usable, _to_normal(np.sqrt(squares / variance_ratio), df), 0)[
            1:, usable[0]
        ].max(axis=1, initial=0)
        sidak = -ndtri((1 - (1 - alpha) ** (1 / max(usable[0].sum(), 1))) / 2)
        critical = max(critical_value(largest, alpha), sidak)
        widths = _from_normal(critical, df[0]) * np.sqrt(variance_ratio * variance[0])

        # Draws mix the arms, so they miss a smaller arm that is noisier or more skewed. Neyman's
        # standard error does not, but loses a degree of freedom to each stratum.
        smaller_arm = self.design.counts.min(axis=1)
        kept_df = np.maximum(smaller_arm - 1, 1).sum() / max(smaller_arm.sum() - 1, 1)
        t_critical = _from_normal(sidak, np.maximum(df[0] * min(kept_df, 1), 1))
        below, above = skewed_errors(observed.parts, self.first).margins(sidak, t_critical)
        return np.maximum(widths, below), np.maximum(widths, above)

    def estimates(self) -> GroupEstimates:
        """Each group's observed difference in means, with its standard error under the design.

        The variance differs from `design_covariance` only in its degrees of freedom. A group's
        scores carry √(n / (n - 1)) for its own effective sample size n, which takes the place of
        the factor for the whole arm's mean and of that for the singleton strata's.
        """
        effect = np.zeros(self.size)
        scores = np.zeros(len(self.unit))
        arm_units = []
        for arm, sign in enumerate((-1, 1)):
            a, b = (part * (self.design.treated[self.unit] == arm) for part in self._weighted(arm))
            mass = self._by_group(a)
            with np.errstate(all="ignore"):
                mean, units = self._by_group(b) / mass, mass**2 / self._by_group(a * a)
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
        """Of each group's effect times its factor, less its term's first group's. NaN for that one.

        Two groups' effects are correlated where they share clusters or strata.
        """
        shape = (self.size, self.design.size)
        scores = sparse.csr_array(
            (observed.scores * factors[self.group], (self.group, self.unit)), shape
        )
        gaps = (scores - scores[self.first]).tocoo()
        variances, _ = self._moments_of_scores(gaps.row.astype(int), gaps.col, gaps.data)
        errors = np.sqrt(variances.sum(axis=0))
        return np.where(self.first == np.arange(self.size), np.nan, errors)

    def _moments_of_scores(self, group: Ints, unit: Ints, scores: Floats) -> tuple[Floats, Floats]:
        """Neyman's variance of each group's sum of scores, and their sum of cubes.

        Each has three rows: for the controls, the treated, and the contrasts of singleton strata.
        """
        counts, stratum = self.design.counts, self.design.stratum_codes[unit]
        # A cell is one group within one stratum.
        cells, cell = np.unique(group * len(counts) + stratum, return_inverse=True)
        cell_group, cell_stratum = np.divmod(cells, len(counts))
        cell_counts, singleton = counts[cell_stratum], is_singleton(counts)[stratum]
        squares = []
        cubes = []
        totals = np.zeros((2, len(cells)))
        for arm in (0, 1):
            in_arm = self.design.treated[unit] == arm
            own = scores * in_arm
            squares.append(
                np.bincount(group, own**2 * bessel_factor(counts, arm)[stratum], self.size)
            )
            totals[arm] = np.bincount(cell, own)
            centred = own - in_arm * (totals[arm] / cell_counts[:, arm])[cell]
            cubes.append(np.bincount(group, centred**3 * ~singleton, self.size))
        contrasts = totals.sum(axis=0) * is_singleton(cell_counts)
        cubes.append(np.bincount(cell_group, contrasts**3, self.size))
        terms = neyman_terms(
            squares,
            totals,
            cell_counts,
            lambda t, factors: np.bincount(cell_group, t**2 * factors, self.size),
        )
        shrinkage = 1 - 1 / counts.sum(axis=0)
        variances = np.broadcast_arrays(
            shrinkage[0] * terms.control, shrinkage[1] * terms.treated, terms.singletons
        )
        return np.maximum(variances, 0), np.array(cubes)
