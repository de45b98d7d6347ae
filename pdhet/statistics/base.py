"""What a statistic offers to the inference methods."""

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

ModelMaker: TypeAlias = Callable[[Sample, Fit, Options], NullModel]


def already_fitted(model: NullModel) -> ModelMaker:
    return lambda *_: model


class BatchStatistic(NamedTuple):
    #: From a batch of draws to one row of raw values a draw.
    evaluate: Callable[[Batch], Floats]
    #: Work a draw, in array elements, which sets the size of a batch.
    cost: float
    #: Draws times units in a batch that still fits the cache.
    batch_elements: int = 2**17


class Component(NamedTuple):
    name: str
    statistic: float
    #: The observed score and the draws'; larger is more extreme.
    scores: Floats
    weight: float


@dataclass(frozen=True)
class Replicates:
    """A statistic in the observed assignment, which comes first in each array, and in each draw."""

    #: What is compared: larger is more extreme, or either tail is when `equal_tails`.
    scores: Floats
    statistics: Floats
    #: Roughly -log10 of each score's tail probability, comparable across outcomes.
    neg_log_p: Callable[[], Floats]
    equal_tails: bool = False
    zvalues: Floats | None = None
    components: list[Component] = field(default_factory=list)


class Interval(NamedTuple):
    """How `inference="ci"` covers the effect."""

    gamma: float = 1e-3
    size: int = 21
    #: The grid of Ding, Feller and Miratrix in place of an even one.
    fisher: bool = False


class SafetyNet(NamedTuple):
    """What the default's net needs. It has neither of the others where there is no rank test."""

    coarseness: Coarseness
    window: Callable[[], Window] | None = None
    #: The rank test, where draws are of rows.
    ranks: "TestStatistic | None" = None


class TestStatistic:
    """A statistic set up for one sample."""

    bandwidth: float | tuple[float, ...] | None = None
    interval = Interval()
    #: The change in the effect over which the statistic is nearly linear; None if it is too rough
    #: to interpolate between effects.
    smoothness: float | None = None
    #: Whether the bootstrap resamples the data as observed and recentres, or resamples the null.
    recentred = False
    #: Whether half of the draws that tie with the observed one count against the null.
    mid_p = False

    #: What plots show of the residuals that were tested, if not least squares'.
    residual_quantiles: Callable[[], ResidualQuantiles] | None = None

    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        """`model` gives an outcome under the null, for the statistics that take any null."""
        self.sample, self.fits, self.options = sample, fits, options
        self.notes: list[Note] = []
        self.plan = Plan()

    def aligned_effect(self) -> Floats:
        """Each row's estimated effect under the null."""
        if not self.options.robust:
            return self.fits[0].effect_at(self.sample.covariates)
        return align(self.sample.rows, self.fits[0]).effect

    def least_squares_effect(self) -> tuple[Floats, Floats]:
        """The effect's coefficients and their covariance."""
        fit, sample = self.fits[0], self.sample
        return fit.effect, run(effect_covariance(fit, sample.design_counts), sample.rows)

    def lattice(self) -> Lattice | None:
        """The effects that keep the outcome on its grid, if it has one."""
        return find_lattice(self.sample.rows)

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        """The statistic when each row's effect is `effect`; by default, the aligned one."""
        raise NotImplementedError

    def safety_net(self) -> SafetyNet | None:
        """The rank test that backs this one up under permutation, if any does."""
        return None

    def outcome_tests(self) -> "dict[int, TestStatistic] | None":
        """For a joint test that they back up, its outcomes' own tests by their place."""
        return None

    def resampled(self, sample: Sample, rows: Floats) -> BatchStatistic:
        """The statistic on `sample`, which holds these `rows` of the aligned data."""
        raise NotImplementedError

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        """`recentre` is for a bootstrap of the observed data; without `report`, scores suffice."""
        return Replicates(values[:, 0], values[:, 0], lambda: gamma_neg_log_p(values[:, 0]))


def normal_neg_log_p(z: Floats) -> Floats:
    """-log10 of the two-sided normal tail."""
    from scipy.special import log_ndtr

    return -(log_ndtr(-np.abs(z)) + np.log(2)) / np.log(10)


def standardize(values: Floats, centre: float) -> Floats:
    spread = np.sqrt(np.mean((values - centre) ** 2))
    if spread <= 1e-7 * abs(centre) + 1e-12:
        return np.zeros(len(values))
    return (values - centre) / spread


def gamma_neg_log_p(values: Floats) -> Floats:
    """-log10 of the upper tail of the gamma law with the values' own mean and variance."""
    from scipy.special import gammaincc

    mean, spread = values.mean(), values.std()
    if mean <= 0 or spread <= 1e-7 * mean + 1e-14:
        return np.zeros(len(values))
    tail = gammaincc((mean / spread) ** 2, np.maximum(values, 0) * mean / spread**2)
    return -np.log10(np.maximum(tail, 1e-300))
