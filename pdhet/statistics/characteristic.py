"""The paper's L and D, and the adaptive test that joins them."""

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
    ModelMaker,
    Replicates,
    SafetyNet,
    TestStatistic,
    already_fitted,
    gamma_neg_log_p,
    normal_neg_log_p,
    standardize,
)
from pdhet.statistics.ranks.statistic import rank_net
from pdhet.statistics.residuals import ResidualStatistic
from pdhet.thresholds import (
    MAX_EXACT_JOINT_ROWS,
    MAX_TIES_TO_INTERPOLATE,
    SPREAD_SCALES,
    SPREAD_WEIGHT,
)

MAX_DENSE_ROWS = 5000


class KernelStatistic(ResidualStatistic):
    #: L and D mean something as numbers, so they stay exact for as long as they can.
    most_exact_joint_rows = MAX_DENSE_ROWS

    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        joint = sample.y.ndim > 1 and options.theta == 2 and options.robust
        self.fourier = joint and sample.size > self.most_exact_joint_rows
        linear = self.fourier or has_linear_smoother(options.theta, sample.y)
        if sample.size > MAX_DENSE_ROWS and not linear:
            what = "this joint test" if sample.y.ndim > 1 else f"theta={options.theta:g}"
            raise UntestableError(
                f"{what} compares all pairs of rows and is limited to {MAX_DENSE_ROWS:,}; there "
                f"are {sample.size:,}. The default theta and recipe have no such limit"
            )
        super().__init__(sample, fits, options, model)
        self.request = request = self._request()
        # A set bandwidth may dwarf the outcome, and leave the statistics past the fifth digit.
        from_data = options.robust and options.bandwidth is None
        self._may_round = (
            options.rough and from_data and options.inference in ("auto", "permutation")
        )
        spread = float(self.null.schedule.control.std(axis=0).max())
        check_resolution(max(request.bandwidths), spread, request.studentize or request.cross)
        if options.theta == 2 and sample.y.ndim == 1 and options.inference == "ci":
            tied = largest_tie(sample.y, sample.treated) > MAX_TIES_TO_INTERPOLATE
            dose = np.ptp(self.null.models[0].exposure.astype(float)) if self.null.models else 1
            self.smoothness = None if tied else min(self.request.bandwidths) / dose

    def _request(self) -> Request:
        raise NotImplementedError

    def _columns(self, sums: Sums) -> Floats:
        raise NotImplementedError

    def _sums(self, sample: Sample, schedule: Schedule, refit: Refit) -> KernelSums:
        request, y = self.request, schedule.control
        if self.fourier:
            return FourierSums(sample, request, schedule, refit if self.null.has_slopes else None)
        if request.theta == 2 and y.ndim == 1:
            if not self.null.has_slopes:
                if self._may_round and (rough := rough_sums(sample, request, y)) is not None:
                    return rough
                if (by_value := value_sums(sample, request, y)) is not None:
                    return by_value
                return FactorizedSums(sample, request, y)
            rank = 1 + self.sample.covariates.shape[1]
            influences = self.null.residuals if schedule.scores is None else schedule.scores.control
            movement = influences.std() * np.sqrt(rank / min(self.fits[0].arm_rows))
            step = grid_step(self.null.residuals, movement, request, schedule.scores is not None)
            if step is not None:
                return BinnedSums(sample, request, schedule, refit, step)
        elif not self.null.has_slopes and sample.size <= MAX_DENSE_ROWS:
            return MatrixSums(sample, request, y)
        return DirectSums(sample, request, schedule, refit)

    def _statistic(self, sums: KernelSums) -> BatchStatistic:
        self._exact = sums.exact
        self.plan |= Plan(kernel_sums=sums.description)
        return BatchStatistic(lambda batch: self._columns(sums(batch)), sums.cost)

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        return self._statistic(self._sums(self.sample, self.schedule_at(effect), self.null.refit))

    def resampled(self, sample: Sample, rows: Floats) -> BatchStatistic:
        schedule = self.null.schedule.map(lambda y: y[rows])
        spread = self.null.models[0].spread
        refit = LinearRefit(sample, sample.covariates, None if spread is None else spread[rows])
        return self._statistic(self._sums(sample, schedule, refit))

    def _reported(self, values: Floats) -> Floats:
        """The values with the observed row exact, where the draws took a coarser route."""
        if self._exact:
            return values
        sums = DirectSums(self.sample, self.request, self.null.schedule, self.null.refit)
        observed = Batch(self.sample.design.treated[None])
        return np.vstack([self._columns(sums(observed)), values[1:]])


class SpreadStatistic(KernelStatistic):
    """L: the difference between the arms' concentration. Studentized under the robust recipe."""

    recentred = True

    def _request(self) -> Request:
        return Request([self.width], self.options.theta, self.options.robust, cross=False)

    def _columns(self, sums: Sums) -> Floats:
        return np.column_stack([sums.L, sums.difference, sums.variance])

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        if recentre:
            # Resampled copies of a row count as distinct, so both L and U are centred on L.
            values = values.copy()
            values[1:, :2] -= values[0, 0]
        shown = self._reported(values) if report else values
        if not self.options.robust:
            raw = values[:, 0]
            return Replicates(
                raw,
                shown[:, 0],
                lambda: normal_neg_log_p(standardize(raw, raw.mean())),
                equal_tails=True,
            )
        z = studentized(values[:, 1], values[:, 2])
        exact = studentized(*shown[:, 1:].T)
        return Replicates(
            np.abs(z), shown[:, 0], lambda: normal_neg_log_p(standardize(z, 0)), zvalues=exact
        )


class ShapeStatistic(KernelStatistic):
    """D, which is HKZ when there are no covariates: the distance between the arms' laws."""

    def _request(self) -> Request:
        return Request([self.width], self.options.theta, studentize=False, cross=True)

    def _columns(self, sums: Sums) -> Floats:
        return sums.D[:, None]

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        shown = self._reported(values) if report else values
        return Replicates(values[:, 0], shown[:, 0], lambda: gamma_neg_log_p(values[:, 0]))


class AdaptiveStatistic(KernelStatistic):
    """The smaller of two weighted tail probabilities: L at three bandwidths, and D."""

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

    def safety_net(self) -> SafetyNet | None:
        """A learner's errors blur the residuals' edges by an unknown amount, so it has none."""
        is_linear = self.options.learner_kind == "ols" and self.sample.y.ndim == 1
        return rank_net(self.null.models[0]) if is_linear else None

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
        return Request([width * scale for scale in SPREAD_SCALES], self.options.theta, True, True)

    def _columns(self, sums: Sums) -> Floats:
        return np.column_stack([sums.difference, sums.variance, sums.D])

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        def split(rows: Floats) -> tuple[Floats, Floats]:
            k = len(SPREAD_SCALES)
            return studentized(rows[:, :k], rows[:, k:-1]).sum(axis=1), rows[:, -1]

        spread, shape = split(values)
        # A refit shrinks the smaller arm's residuals more, which moves the draws off zero.
        z = standardize(spread, spread.mean() if self.null.has_slopes else 0)
        scores, weight = gamma_neg_log_p(shape), 0.0
        if not self.shape_only:
            scores, weight = weighted_min_p(normal_neg_log_p(z), scores), SPREAD_WEIGHT
        shown = self._reported(values) if report else values
        shown_spread, shown_shape = (spread, shape) if shown is values else split(shown[:1])
        components = [
            Component("spread", abs(shown_spread[0]), np.abs(z), weight),
            Component("shape", shown_shape[0], shape, 1 - weight),
        ]
        return Replicates(scores, scores, lambda: scores, components=components)


def weighted_min_p(spread: Floats, shape: Floats) -> Floats:
    """-log10 min(p_spread / weight, p_shape / (1 - weight))."""
    return np.maximum(spread + np.log10(SPREAD_WEIGHT), shape + np.log10(1 - SPREAD_WEIGHT))
