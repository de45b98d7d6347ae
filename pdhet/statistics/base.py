"""What a statistic offers to the inference methods.

A `TestStatistic` works in two steps. `statistic` gives a function from a batch of assignments to
raw values, with one row a draw. `score` takes all of those rows at once, with the observed
assignment's first, and turns them into the scores that a p-value counts.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import run
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.estimation.alignment import Lattice, align, find_lattice
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.regression import Fit
from pdhet.estimation.residual_quantiles import ResidualQuantiles
from pdhet.estimation.standard_errors import effect_covariance
from pdhet.notes import Note
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.ranks.coarseness import Coarseness
from pdhet.statistics.ranks.window import Window

#: Fits one outcome under the null. `NullModel` does so for an additive effect.
ModelMaker: TypeAlias = Callable[[Sample, Fit, Options], NullModel]


def already_fitted(model: NullModel) -> ModelMaker:
    """A maker that returns this model, so that a second statistic need not fit it again."""
    return lambda *_: model


class BatchStatistic(NamedTuple):
    """A statistic as a function of assignments, and what is needed to size its batches."""

    #: From a batch of draws to their raw values, as (draws, columns).
    evaluate: Callable[[Batch], Floats]
    #: Work a draw, in array elements, which sets the size of a batch.
    cost: float
    #: Draws times units in a batch that still fits the cache.
    batch_elements: int = 2**17


class Component(NamedTuple):
    """One of the statistics that a test joins, such as spread or shape."""

    name: str
    statistic: float
    #: The observed score and the draws'; larger is more extreme.
    scores: Floats
    #: The share of the significance level that is spent on this component.
    weight: float


#: The two sides of a split, each a relation and a value: ("is at most", "30"), ("is above", "30").
Sides: TypeAlias = tuple[tuple[str, str], tuple[str, str]]


class TermDifference(NamedTuple):
    """How the arms differ most along one term, with its rows split in two."""

    term: str
    #: "spread", "level" or "atom".
    kind: str
    #: What the rows are split by, such as "age".
    subject: str
    sides: Sides
    #: On each side, the treated less the controls. For a spread it is their ratio less one.
    figures: tuple[float, float]
    #: The same, but for a level it is in sds.
    relative_figures: tuple[float, float]
    #: The value that many rows share, if the outcome has one.
    atom: float | None


class TermScores(NamedTuple):
    difference: TermDifference
    #: Observed first, -log10 of the term's rough tail probability.
    scores: Floats


@dataclass(frozen=True)
class Replicates:
    """A statistic in the observed assignment, which comes first in each array, and in each draw."""

    #: What is compared: larger is more extreme, or either tail is when `equal_tails`.
    scores: Floats
    #: What is reported.
    statistics: Floats
    #: Roughly -log10 of each score's tail probability, comparable across outcomes.
    neg_log_p: Callable[[], Floats]
    equal_tails: bool = False
    zvalues: Floats | None = None
    components: list[Component] = field(default_factory=list)
    #: The tests along each term. They are deferred, as most scorings of a net do without them.
    terms: Callable[[], list[TermScores]] = list


class CandidateGrid(NamedTuple):
    """The candidate effects of `inference="ci"`, the p-value of Berger and Boos (1994)."""

    #: The candidates span a 1 - gamma confidence set, and gamma is added to the p-value.
    gamma: float = 1e-3
    #: The number of candidates.
    size: int = 21
    #: Whether to use the grid of Ding, Feller and Miratrix (2016) in place of an even one.
    fisher: bool = False


class SafetyNet(NamedTuple):
    """The rank test that backs up the default test, and what its notes need.

    Where the data allow no rank test, only `coarseness` is set.
    """

    coarseness: Coarseness
    #: Finds the stretch of outcomes in which the arms differ most.
    window: Callable[[], Window] | None = None
    #: The rank test itself, if it is evaluated on draws of rows and not from sums.
    test: "TestStatistic | None" = None


class ConditionalNet(NamedTuple):
    """The conditional test that backs up the default test."""

    #: None where there are too few units for it.
    test: "TestStatistic | None"


class TestStatistic:
    """A statistic set up for one sample.

    A subclass implements `statistic`, and overrides `score` unless large raw values reject.
    """

    bandwidth: float | tuple[float, ...] | None = None
    interval = CandidateGrid()
    #: The change in the effect over which the statistic is nearly linear; None if it is too rough
    #: to interpolate between effects.
    smoothness: float | None = None
    #: If true, the bootstrap resamples the data as observed and recentres the draws. If not, it
    #: resamples the aligned data, in which the null holds.
    recentred = False
    #: Whether half of the draws that tie with the observed one count against the null.
    mid_p = False

    #: Gives plots the quantiles of the residuals that were tested. None means least squares'.
    residual_quantiles: Callable[[], ResidualQuantiles] | None = None

    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        """`fits` has one regression an outcome. Only statistics that take any null use `model`."""
        self.sample = sample
        self.fits = fits
        self.options = options
        self.notes: list[Note] = []
        self.plan = Plan()

    def aligned_effect(self) -> Floats:
        """Each row's estimated effect under the null."""
        if not self.options.robust:
            return self.fits[0].effect_at(self.sample.covariates)
        return align(self.sample.rows, self.fits[0]).effect

    def least_squares_effect(self) -> tuple[Floats, Floats]:
        """The effect's coefficients and their covariance."""
        fit = self.fits[0]
        covariance = run(effect_covariance(fit, self.sample.design_counts), self.sample.rows)
        return fit.effect, covariance

    def lattice(self) -> Lattice | None:
        """The effects that keep the outcome on its grid, if it has one."""
        return find_lattice(self.sample.rows)

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        """The statistic when each row's effect is `effect`; by default, the aligned one."""
        raise NotImplementedError

    def safety_net(self) -> SafetyNet | None:
        """The rank test that backs this one up under permutation, if any does."""
        return None

    def conditional_net(self) -> ConditionalNet | None:
        """The conditional test that does so too, if there are terms for one."""
        return None

    def outcome_tests(self) -> "dict[int, TestStatistic] | None":
        """The single outcomes' tests that back up a joint test, by each outcome's position."""
        return None

    def resampled(self, sample: Sample, rows: Floats) -> BatchStatistic:
        """The statistic for a bootstrap's `sample`, which is these `rows` of the aligned data."""
        raise NotImplementedError

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        """Turn raw values into scores. `values` is (1 + draws, columns), observed row first.

        `recentre` says that the draws are a bootstrap of the data as observed. With `report` false
        only the scores will be used, so the observed statistic need not be made exact.
        """
        statistics = values[:, 0]
        return Replicates(statistics, statistics, lambda: gamma_neg_log_p(statistics))


def normal_neg_log_p(z: Floats) -> Floats:
    """-log10 of the two-sided normal tail."""
    from scipy.special import log_ndtr

    return -(log_ndtr(-np.abs(z)) + np.log(2)) / np.log(10)


def standardize(values: Floats, centre: float) -> Floats:
    """(values - centre) over their root mean square, or zeros if they differ only by rounding."""
    scale = np.sqrt(np.mean((values - centre) ** 2))
    if scale <= 1e-7 * abs(centre) + 1e-12:
        return np.zeros(len(values))
    return (values - centre) / scale


def gamma_neg_log_p(values: Floats) -> Floats:
    """-log10 of each value's upper tail under a gamma law that is fitted to them all.

    The law has shape (mean / sd)² and rate mean / sd². Values that do not vary all get zero.
    """
    from scipy.special import gammaincc

    mean = values.mean()
    sd = values.std()
    if mean <= 0 or sd <= 1e-7 * mean + 1e-14:
        return np.zeros(len(values))
    tail = gammaincc((mean / sd) ** 2, np.maximum(values, 0) * mean / sd**2)
    return -np.log10(np.maximum(tail, 1e-300))
