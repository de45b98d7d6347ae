"""The paper's L and D, and the adaptive test that joins them.

Write K_ab for the weighted mean of the kernel k(e_i - e_j) over the residuals of all rows i of arm
a and j of arm b. With φ an arm's empirical characteristic function, and w the weight whose
characteristic function is k,

    L = ∫ (|φ₁|² - |φ₀|²) w = K₁₁ - K₀₀            compares the arms' spread, and
    D = ∫ |φ₁ - φ₀|² w      = K₁₁ + K₀₀ - 2 K₁₀    compares their shape.

The engines in `kernels/` compute the sums. This file chooses an engine and scores its results.
"""

from contextlib import suppress

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import is_two_valued, largest_tie
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Refit, Schedule
from pdhet.errors import UntestableError
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.refit import LinearRefit
from pdhet.estimation.regression import Fit
from pdhet.kernels.bandwidth import check_resolution
from pdhet.kernels.binned_sums import BinnedSums, grid_step
from pdhet.kernels.fixed_sums import FactorizedSums, MatrixSums
from pdhet.kernels.fourier_sums import FourierSums
from pdhet.kernels.rough_sums import rough_sums
from pdhet.kernels.smoothers import has_linear_smoother
from pdhet.kernels.sums import DirectSums, KernelSums, Request, Sums, studentized
from pdhet.kernels.value_sums import value_sums
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import (
    BatchStatistic,
    Component,
    ConditionalNet,
    ModelMaker,
    Replicates,
    SafetyNet,
    TestStatistic,
    already_fitted,
    gamma_neg_log_p,
    normal_neg_log_p,
    standardize,
)
from pdhet.statistics.conditional.statistic import conditional_net
from pdhet.statistics.ranks.net import rank_net
from pdhet.statistics.residuals import ResidualStatistic
from pdhet.thresholds import (
    MAX_EXACT_JOINT_ROWS,
    MAX_TIES_TO_INTERPOLATE,
    SPREAD_SCALES,
    SPREAD_WEIGHT,
)

#: The most rows for which a statistic may compare all pairs.
MAX_DENSE_ROWS = 5000


class KernelStatistic(ResidualStatistic):
    """A statistic made of kernel sums. A subclass implements `_request`, `_columns` and `score`."""

    #: Past this many rows, a joint test sums over fixed frequencies in place of all pairs. L and D
    #: are read as numbers, so they stay exact for as long as they can.
    most_exact_joint_rows = MAX_DENSE_ROWS

    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        allows_fourier = sample.y.ndim > 1 and options.theta == 2 and options.robust
        self._uses_fourier = allows_fourier and sample.size > self.most_exact_joint_rows
        if not (self._uses_fourier or has_linear_smoother(options.theta, sample.y)):
            _check_size_for_all_pairs(sample, options.theta)
        super().__init__(sample, fits, options, model)
        request = self._request()
        self.request = request
        # A bandwidth that is not from the data may dwarf the outcome. The draws would then differ
        # only past the five digits that the rough engine keeps.
        bandwidth_is_from_data = options.robust and options.bandwidth is None
        is_permutation = options.inference in ("auto", "permutation")
        self._allows_rough_sums = options.rough and bandwidth_is_from_data and is_permutation
        largest_sd = float(self.null.schedule.control.std(axis=0).max())
        check_resolution(max(request.bandwidths), largest_sd, request.studentize or request.cross)
        if options.theta == 2 and sample.y.ndim == 1 and options.inference == "ci":
            self.smoothness = self._smoothness(sample)

    def _smoothness(self, sample: Sample) -> float | None:
        """The change in the effect that moves rows by the narrowest bandwidth; None with ties."""
        if largest_tie(sample.y, sample.treated) > MAX_TIES_TO_INTERPOLATE:
            return None
        dose = np.ptp(self.null.models[0].exposure.astype(float)) if self.null.models else 1
        return min(self.request.bandwidths) / dose

    def _request(self) -> Request:
        """Which sums the statistic needs, and at which bandwidths."""
        raise NotImplementedError

    def _columns(self, sums: Sums) -> Floats:
        """The raw values that `score` will get, as (draws, columns)."""
        raise NotImplementedError

    def _engine(self, sample: Sample, schedule: Schedule, refit: Refit) -> KernelSums:
        """The fastest engine that suits the kernel, the outcome and the refit."""
        has_slopes = self.null.has_slopes
        if self._uses_fourier:
            return FourierSums(sample, self.request, schedule, refit if has_slopes else None)
        if self.request.theta == 2 and schedule.control.ndim == 1:
            if not has_slopes:
                return self._gaussian_engine_without_slopes(sample, schedule.control)
            step = self._grid_step(schedule)
            if step is not None:
                return BinnedSums(sample, self.request, schedule, refit, step)
        elif not has_slopes and sample.size <= MAX_DENSE_ROWS:
            return MatrixSums(sample, self.request, schedule.control)
        return DirectSums(sample, self.request, schedule, refit)

    def _gaussian_engine_without_slopes(self, sample: Sample, y: Floats) -> KernelSums:
        if self._allows_rough_sums:
            rough = rough_sums(sample, self.request, y)
            if rough is not None:
                return rough
        by_value = value_sums(sample, self.request, y)
        if by_value is not None:
            return by_value
        return FactorizedSums(sample, self.request, y)

    def _grid_step(self, schedule: Schedule) -> float | None:
        """The cell width for binning refitted residuals, or None if they do not suit a grid."""
        n_coefficients = 1 + self.sample.covariates.shape[1]
        influences = self.null.residuals if schedule.scores is None else schedule.scores.control
        # A residual moves between draws by about the standard error of its fitted value.
        movement = influences.std() * np.sqrt(n_coefficients / min(self.fits[0].arm_rows))
        is_clipped = schedule.scores is not None
        return grid_step(self.null.residuals, movement, self.request, is_clipped)

    def _batch_statistic(self, engine: KernelSums) -> BatchStatistic:
        """The statistic as this engine computes it. The choice is recorded in the plan."""
        self._engine_is_exact = engine.exact
        self.plan |= Plan(kernel_sums=engine.description)
        statistic = BatchStatistic(lambda batch: self._columns(engine(batch)), engine.cost)
        if engine.batch_elements is None:
            return statistic
        return statistic._replace(batch_elements=engine.batch_elements)

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        engine = self._engine(self.sample, self.schedule_at(effect), self.null.refit)
        return self._batch_statistic(engine)

    def resampled(self, sample: Sample, rows: Floats) -> BatchStatistic:
        schedule = self.null.schedule.map(lambda y: y[rows])
        relative_sd = self.null.models[0].relative_sd
        if relative_sd is not None:
            relative_sd = relative_sd[rows]
        refit = LinearRefit(sample, sample.covariates, relative_sd)
        return self._batch_statistic(self._engine(sample, schedule, refit))

    def _with_exact_observed(self, values: Floats) -> Floats:
        """`values` with the observed row recomputed exactly, if the engine only approximates.

        This is for reporting. The scores keep the approximation, so that they are like the draws'.
        """
        if self._engine_is_exact:
            return values
        engine = DirectSums(self.sample, self.request, self.null.schedule, self.null.refit)
        observed = Batch(self.sample.design.treated[None])
        return np.vstack([self._columns(engine(observed)), values[1:]])


def _check_size_for_all_pairs(sample: Sample, theta: float) -> None:
    if sample.size > MAX_DENSE_ROWS:
        what = "this joint test" if sample.y.ndim > 1 else f"theta={theta:g}"
        raise UntestableError(
            f"{what} compares all pairs of rows and is limited to {MAX_DENSE_ROWS:,}; there "
            f"are {sample.size:,}. The default theta and recipe have no such limit"
        )


class SpreadStatistic(KernelStatistic):
    """L = K₁₁ - K₀₀, which is negative when the treated are the more spread out.

    The paper's recipe rejects in both tails of L. The robust one rejects on large |z|, where
    z = (U₁ - U₀) / se and U is an arm's mean of the kernel over distinct rows. The raw columns
    are L, U₁ - U₀ and se².
    """

    recentred = True

    def _request(self) -> Request:
        options = self.options
        return Request([self.width], options.theta, studentize=options.robust, cross=False)

    def _columns(self, sums: Sums) -> Floats:
        return np.column_stack([sums.L, sums.difference, sums.variance])

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        if recentre:
            # Resampled copies of a row count as distinct, so both L and U are centred on L.
            values = values.copy()
            values[1:, :2] -= values[0, 0]
        reported = self._with_exact_observed(values) if report else values
        l_values, difference, variance = values.T
        reported_l, reported_difference, reported_variance = reported.T
        if not self.options.robust:
            return Replicates(
                scores=l_values,
                statistics=reported_l,
                neg_log_p=lambda: normal_neg_log_p(standardize(l_values, l_values.mean())),
                equal_tails=True,
            )
        z = studentized(difference, variance)
        return Replicates(
            scores=np.abs(z),
            statistics=reported_l,
            neg_log_p=lambda: normal_neg_log_p(standardize(z, 0)),
            zvalues=studentized(reported_difference, reported_variance),
        )


class ShapeStatistic(KernelStatistic):
    """D = K₁₁ + K₀₀ - 2 K₁₀, the squared distance between the arms' laws of residuals.

    Without covariates it is the statistic of Henze, Klar and Zhu (2005).
    """

    def _request(self) -> Request:
        return Request([self.width], self.options.theta, studentize=False, cross=True)

    def _columns(self, sums: Sums) -> Floats:
        return sums.D[:, None]

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        reported = self._with_exact_observed(values) if report else values
        return Replicates(values[:, 0], reported[:, 0], lambda: gamma_neg_log_p(values[:, 0]))


class AdaptiveStatistic(KernelStatistic):
    """The default test, which joins spread and shape by `weighted_min_p`.

    At bandwidth h, spread is |z(h/4) + z(h) + z(4h)| for the studentized L, and shape is D. Their
    tail probabilities come from a normal and a gamma law fitted to the draws. The raw columns are
    z's numerator at each bandwidth, then its variance at each, and then D.
    """

    most_exact_joint_rows = MAX_EXACT_JOINT_ROWS

    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        super().__init__(sample, fits, options, model)
        # On two values the draws take so few values that a 5% test would reject about 2% of nulls.
        self.mid_p = sample.y.ndim == 1 and is_two_valued(sample.y, sample.treated)
        # Two values have no spread apart from their mean, and near an even split the studentized
        # L is 0/0: its largest values would come from the most ordinary draws.
        self.shape_only = (
            self.mid_p and not self.null.has_slopes and self.sample.controls.shape[1] == 0
        )
        self.plan |= Plan(components=("shape",) if self.shape_only else ("spread", "shape"))

    @property
    def _has_nets(self) -> bool:
        # A learner's errors blur the residuals by an unknown amount, which either net would see.
        return self.options.learner_kind == "ols" and self.sample.y.ndim == 1

    def safety_net(self) -> SafetyNet | None:
        return rank_net(self.null.models[0]) if self._has_nets else None

    def conditional_net(self) -> ConditionalNet | None:
        return conditional_net(self.null.models[0]) if self._has_nets else None

    def outcome_tests(self) -> dict[int, TestStatistic] | None:
        if self.sample.y.ndim == 1:
            return None
        tests: dict[int, TestStatistic] = {}
        for place, model in enumerate(self.null.models):
            with suppress(UntestableError):
                tests[place] = AdaptiveStatistic(
                    model.sample, [model.fit], self.options, already_fitted(model)
                )
        return tests

    def _request(self) -> Request:
        # Distances grow with the root of the dimension in a joint test.
        width = self.width * np.sqrt(len(self.fits))
        bandwidths = [width * scale for scale in SPREAD_SCALES]
        return Request(bandwidths, self.options.theta, studentize=True, cross=True)

    def _columns(self, sums: Sums) -> Floats:
        return np.column_stack([sums.difference, sums.variance, sums.D])

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        spread, shape = _spread_and_shape(values)
        # A refit shrinks the smaller arm's residuals more, which moves the draws off zero.
        z = standardize(spread, spread.mean() if self.null.has_slopes else 0)
        if self.shape_only:
            scores = gamma_neg_log_p(shape)
            spread_weight = 0.0
        else:
            scores = weighted_min_p(normal_neg_log_p(z), gamma_neg_log_p(shape))
            spread_weight = SPREAD_WEIGHT
        reported = self._with_exact_observed(values) if report else values
        reported_spread, reported_shape = _spread_and_shape(reported[:1])
        components = [
            Component("spread", abs(reported_spread[0]), np.abs(z), spread_weight),
            Component("shape", reported_shape[0], shape, 1 - spread_weight),
        ]
        return Replicates(scores, scores, lambda: scores, components=components)


def _spread_and_shape(values: Floats) -> tuple[Floats, Floats]:
    """Each draw's signed sum of z over the bandwidths, and its D, from the raw columns."""
    n_bandwidths = len(SPREAD_SCALES)
    z = studentized(values[:, :n_bandwidths], values[:, n_bandwidths:-1])
    return z.sum(axis=1), values[:, -1]


def weighted_min_p(spread: Floats, shape: Floats) -> Floats:
    """-log10 min(p_spread / w, p_shape / (1 - w)), with w = `SPREAD_WEIGHT`.

    Both arguments are -log10 of a tail probability.
    """
    return np.maximum(spread + np.log10(SPREAD_WEIGHT), shape + np.log10(1 - SPREAD_WEIGHT))
