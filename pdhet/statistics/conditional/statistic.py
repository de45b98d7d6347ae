"""The conditional test on draws of rows."""

from dataclasses import replace
from functools import partial

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.regression import Fit
from pdhet.estimation.residual_quantiles import ResidualQuantiles, arm_sketches
from pdhet.notes import warning
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import (
    BatchStatistic,
    ConditionalNet,
    ModelMaker,
    Replicates,
    TestStatistic,
    already_fitted,
)
from pdhet.statistics.conditional.combination import Combination
from pdhet.statistics.conditional.features import has_terms
from pdhet.statistics.conditional.products import NullRows, Products
from pdhet.statistics.design_scores import centred_by_unit, studentized
from pdhet.thresholds import (
    MAX_TERM_STRATA,
    MIN_ROWS_PER_CONDITIONAL_SLOPE,
    MIN_UNITS_PER_CONDITIONAL_SLOPE,
    MIN_UNITS_PER_TERM_STRATUM,
)

_NO_TERMS = (
    "method='conditional' compares the arms along covariates after '|', controls=, or strata= that "
    f"number at most {MAX_TERM_STRATA} and average {MIN_UNITS_PER_TERM_STRATUM} units or more, and "
    "there are none"
)
_FEW_UNITS = warning(
    "conditional_few_units",
    "The smaller arm has few units for so many covariates, and the conditional test can then "
    "reject too often.¶ Use fewer covariates, or pass some of them as controls=.",
)


def has_enough_units(arm_rows: tuple[int, int], unit_counts: Ints, n_covariates: int) -> bool:
    """Whether the effect's slopes are precise enough for a correction of first order."""
    has_rows = min(arm_rows) >= MIN_ROWS_PER_CONDITIONAL_SLOPE * n_covariates
    has_units = unit_counts.sum(axis=0).min() >= MIN_UNITS_PER_CONDITIONAL_SLOPE * n_covariates
    return bool(has_rows and has_units)


class ConditionalStatistic(TestStatistic):
    """Score tests of the products of `products.py`, joined as in `combination.py`.

    Each unit's sums of the products are fixed once, so a draw refits nothing.
    """

    def __init__(
        self, sample: Sample, fits: list[Fit], options: Options, model: ModelMaker = NullModel
    ) -> None:
        design = sample.design
        if not has_terms(sample.terms, design.counts):
            raise UntestableError(_NO_TERMS)
        null = model(sample, fits[0], options)
        super().__init__(sample, fits, options)
        chance = design.to_rows(design.chances)
        weights = sample.sampling_weights
        schedule = null.schedule()
        y = residuals = (schedule.control + schedule.treated) / 2
        exact = null.exactly_aligned()
        if exact is not None:
            y = exact.outcome
            weights = weights * exact.is_pinned
        rows = NullRows(
            replace(sample.rows, y=y), weights, chance * (1 - chance), null.sensitivity(chance)
        )

        products = Products(rows, sample.terms, design.counts, has_atom=exact is not None)
        columns, self._sums = products.columns(rows)
        unit_sums = centred_by_unit(design, products.to_scores(self._sums).T @ columns)
        self._z = studentized(design, unit_sums, at_least_expected=True)
        scaled = unit_sums.T * np.sqrt(design.chances * (1 - design.chances))
        self._combination = Combination(products, scaled @ scaled.T)

        self.has_enough_units = exact is not None or has_enough_units(
            fits[0].arm_rows, design.counts, fits[0].n_covariates
        )
        self.notes += null.notes
        if not self.has_enough_units:
            self.notes.append(_FEW_UNITS)
        self.plan = replace(null.plan, refit=None, clip=None, refit_veto=None, two_stage_refit=None)
        is_exact = exact is not None and bool(exact.is_pinned.all())
        self.plan |= products.plan | Plan(finite_sample_valid=is_exact)
        effect = float(np.average(null.effect, weights=sample.weights))
        self.residual_quantiles = partial(_quantiles, residuals, sample, effect)

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        return BatchStatistic(
            lambda batch: self._combination.values(self._z(batch)), self.sample.design.size
        )

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        (observed_z,) = self._z(Batch(self.sample.design.treated[None]))
        return self._combination.replicates(values, observed_z, self._sums)


def _quantiles(residuals: Floats, sample: Sample, effect: float) -> ResidualQuantiles:
    return ResidualQuantiles(arm_sketches(residuals, sample.rows), effect)


def conditional_net(model: NullModel) -> ConditionalNet | None:
    """The default's second net, for an outcome that is already fitted under the null.

    It is None where there is no term to compare the arms along.
    """
    sample, fit = model.unreduced
    try:
        test = ConditionalStatistic(sample, [fit], model.options, already_fitted(model))
    except UntestableError:
        return None
    return ConditionalNet(test if test.has_enough_units else None)
