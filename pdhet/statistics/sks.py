"""The shifted Kolmogorov-Smirnov statistic of Ding, Feller and Miratrix (2016)."""

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import largest_tie, median
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.refit import LinearRefit
from pdhet.estimation.regression import Fit
from pdhet.kernels.bandwidth import residual_bandwidth
from pdhet.notes import warning
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import BatchStatistic, CandidateGrid, ModelMaker, TestStatistic
from pdhet.statistics.ks_distance import largest_centred_gap, largest_gap
from pdhet.thresholds import MAX_TIES


class ShiftedKS(TestStatistic):
    """max |F₁ - F₀| over the distribution functions of the arms' least squares residuals.

    In each draw the controls' terms are fitted on the control arm and taken from every row. The
    covariates are then fitted in each arm.
    """

    interval = CandidateGrid(gamma=1e-4, size=151, fisher=True)

    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        super().__init__(sample, fits, options)
        self.plan = Plan(alignment="least squares")
        self.refit = LinearRefit(sample, sample.covariates)
        self.controls_refit = LinearRefit(sample, sample.controls)
        #: Residuals closer than this are ties that rounding has broken.
        self.noise = 1e-9 * residual_bandwidth(sample.y, sample.treated, sample.y, False)
        if options.inference == "permutation":
            self.notes.append(
                warning(
                    "plug_in_frt",
                    "The plug-in randomization test rejects true nulls too often on skewed or tied "
                    "outcomes.¶ inference='ci' is the valid form.",
                )
            )
        elif largest_tie(sample.y, sample.treated) > MAX_TIES:
            self.notes.append(
                warning(
                    "frt_ties",
                    "Over a quarter of the outcomes share one value, and this test is built "
                    "for continuous ones: it can have no power here.¶ The default method handles "
                    "ties.",
                )
            )

    def aligned_effect(self) -> Floats:
        return self.fits[0].effect_at(self.sample.covariates)

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        sample = self.sample
        if effect is None:
            effect = self.aligned_effect()
        y = sample.y - sample.treated * effect
        y -= median(y)

        def evaluate(batch: Batch) -> Floats:
            controls = self.controls_refit
            if controls.rank > 1:
                adjusted = y - controls.coefficients(y, batch, 0) @ controls.basis.T
                residuals = self.refit.residuals(Schedule(adjusted, adjusted), batch)
            elif self.refit.rank > 1:
                residuals = self.refit.residuals(Schedule(y, y), batch)
            else:
                return largest_centred_gap(y, batch, self.noise)[:, None]
            return largest_gap(residuals, batch, self.noise)[:, None]

        return BatchStatistic(evaluate, sample.size, batch_elements=2**19)
