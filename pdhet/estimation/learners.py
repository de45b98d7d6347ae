"""Flexible conditional means: leave-one-out Nadaraya-Watson, and cross-fitting for the rest."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.workers import current_workers
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule, row_arms, row_masses
from pdhet.errors import UntestableError
from pdhet.estimation.regression import row_weights
from pdhet.estimation.regressor import Regressor, Task

MAX_KERNEL_ROWS = 5000
N_FOLDS = 10
_CROSS_VALIDATION_ROWS = 1000
#: Weight on every other row of the arm, so that a row with no neighbour gets the arm's mean.
KERNEL_FLOOR = 1e-12


class KernelRefit:
    """Nadaraya-Watson in each arm, leaving out the row's own unit.

    The kernel is exp(-Σ_j rate_j d_j): d_j is the squared standardized distance for a continuous
    covariate, and 0 or 1 for a two-valued one (the Aitchison-Aitken kernel). Each arm's rates are
    cross-validated once and held fixed across draws.
    """

    def __init__(self, sample: Sample) -> None:
        if sample.size > MAX_KERNEL_ROWS:
            raise UntestableError(
                f"learner='kernel' is limited to {MAX_KERNEL_ROWS:,} rows and there are "
                f"{sample.size:,}; use splines such as bs(x, df=5), or pass a regressor"
            )
        self.sample = sample
        self.x = _standardized(sample.covariates)
        self._unit = sample.design.to_rows(np.arange(sample.design.size))
        #: For each arm, one rate for each column of `x`.
        self.rates = [self._cross_validate(np.flatnonzero(sample.treated == arm)) for arm in (0, 1)]
        self._kernels = [self._kernel(rates) for rates in self.rates]

    def _kernel(self, rates: Floats) -> Floats:
        """Rows by rows: the kernel at these rates, and zero between rows of one unit."""
        from scipy.spatial.distance import cdist

        scaled = self.x * np.sqrt(rates)
        kernel = np.exp(-np.minimum(cdist(scaled, scaled, "sqeuclidean"), 60)) + KERNEL_FLOOR
        kernel[self._unit[:, None] == self._unit] = 0
        return kernel

    def _cross_validate(self, arm_rows: Ints) -> Floats:
        """The rates that best predict one arm's outcomes, chosen on evenly spaced rows of it."""
        n_used = min(len(arm_rows), _CROSS_VALIDATION_ROWS)
        rows = arm_rows[np.linspace(0, len(arm_rows) - 1, n_used).astype(int)]
        rates = _best_rates(self.x[rows].astype(np.float32), self._leave_one_out_loss(rows))
        # The best bandwidth shrinks as n^(-1/(4+q)) beyond the rows that chose it.
        return rates * (len(arm_rows) / n_used) ** (2 / (4 + self.x.shape[1]))

    def _leave_one_out_loss(self, rows: Ints) -> Callable[[Floats], float]:
        """The function from these rows' Σ_j rate_j d_j, rows by rows, to their squared error.

        It works in single precision, which is faster and is enough to rank the candidates.
        """
        weights = row_weights(self.sample.rows)[rows]
        y = self.sample.y[rows] - self.sample.y[rows].mean()
        # One product with these two columns gives each prediction's numerator and denominator.
        summands = np.column_stack([weights * y, weights]).astype(np.float32)
        summands[:, 0] /= np.abs(y).max() or 1
        scaled_y = summands[:, 0] / summands[:, 1]
        in_other_unit = (self._unit[rows, None] != self._unit[rows]).astype(np.float32)
        farthest = np.float32(-np.log(KERNEL_FLOOR))

        def loss(distances: Floats) -> float:
            kernel = np.exp(-np.minimum(distances, farthest)) * in_other_unit
            numerators, denominators = (kernel @ summands).T
            errors = scaled_y - numerators / np.maximum(denominators, 1e-30)
            return float(weights @ errors**2)

        return loss

    def fitted(self, y: Floats, batch: Batch, arm: int) -> Floats:
        """Draws by rows: Σⱼ mⱼ Kᵢⱼ yⱼ / Σⱼ mⱼ Kᵢⱼ, for the arm's masses m in each draw."""
        masses = row_masses(self.sample, batch, arm)
        kernel = self._kernels[arm]
        return ((masses * y) @ kernel) / np.maximum(masses @ kernel, 1e-300)

    def residuals(self, schedule: Schedule, batch: Batch) -> Floats:
        """Draws by rows: each row's outcome in its arm, minus that arm's fitted value."""
        control, treated = (y - self.fitted(y, batch, arm) for arm, y in enumerate(schedule))
        return np.where(row_arms(self.sample, batch) > 0, treated, control)


def _best_rates(x: Floats, loss: Callable[[Floats], float]) -> Floats:
    """One rate for each column of `x`, by a search that lowers the `loss` of their distances.

    It finds the best common rate, and then rescales each column's in a coarse sweep and a fine
    one, so that irrelevant covariates are smoothed away.
    """
    n_rows, n_columns = x.shape

    def squared_distances(column: int) -> Floats:
        return (x[:, column, None] - x[:, column]) ** 2

    at_unit_rates = np.zeros((n_rows, n_rows), np.float32)
    for column in range(n_columns):
        at_unit_rates += squared_distances(column)
    common_rates = [3.0**power for power in range(-2, 7)]
    best_loss, common_rate = min((loss(at_unit_rates * rate), rate) for rate in common_rates)
    rates = np.full(n_columns, common_rate)
    distances = at_unit_rates * common_rate

    for factors in ((1 / 64, 1 / 4, 4), (1 / 2, 2)):
        for column in range(n_columns):
            term = squared_distances(column) * float(rates[column])
            trial_loss, factor = min((loss(distances + term * (f - 1)), f) for f in factors)
            if trial_loss < best_loss:
                best_loss = trial_loss
                distances = distances + term * (factor - 1)
                rates[column] *= factor
    return rates


def _standardized(covariates: Floats) -> Floats:
    """The covariates that vary, centred: two-valued ones a unit apart, and the others in sds."""
    scaled = []
    for column in covariates.T:
        if np.ptp(column) > 0:
            unit = np.ptp(column) if len(np.unique(column)) == 2 else column.std()
            scaled.append((column - column.mean()) / unit)
    return np.column_stack(scaled) if scaled else covariates[:, :0]


class _Fold(NamedTuple):
    #: All the rows of the fold's arm, shuffled.
    arm_rows: Ints
    #: The fold's places among those, which are consecutive.
    places: Ints

    @property
    def held_out(self) -> Ints:
        return self.arm_rows[self.places]

    def training_rows(self, n_rows: int) -> Ints:
        """The `n_rows` that follow the fold, wrapping around at the end of the arm."""
        return np.roll(self.arm_rows, -(self.places[-1] + 1))[:n_rows]


def cross_fitted_residuals(sample: Sample, learner: Any, seed: int) -> Floats:
    """Each row's outcome less its prediction from other folds of its own arm.

    `learner` is the user's object, or a `Regressor` of it. Both arms train on equally many rows:
    otherwise the smaller one's larger prediction errors would pass for heterogeneity.
    """
    rng = np.random.default_rng([seed, sample.design.stream, N_FOLDS])
    shuffled = rng.permutation(sample.size)
    arms = [shuffled[sample.treated[shuffled] == arm] for arm in (False, True)]
    smaller_arm = min(len(rows) for rows in arms)
    if smaller_arm < 2 * N_FOLDS:
        raise UntestableError(
            f"cross-fitting needs {2 * N_FOLDS} rows in each arm and one has {smaller_arm}; "
            "use learner='ols'"
        )
    n_train = smaller_arm - math.ceil(smaller_arm / N_FOLDS)
    is_adapted = isinstance(learner, Regressor)
    regressor = learner if is_adapted else outcome_regressor(sample, learner, seed)
    folds = [
        _Fold(rows, places)
        for rows in arms
        for places in np.array_split(np.arange(len(rows)), N_FOLDS)
    ]

    def predict(fold: _Fold) -> Floats:
        return regressor.predictions(fold.training_rows(n_train), fold.held_out, seed)

    residuals = sample.y.astype(float)
    for fold, predicted in zip(folds, current_workers().map(predict, folds), strict=True):
        residuals[fold.held_out] -= predicted
    return residuals


def outcome_regressor(sample: Sample, learner: Any, seed: int) -> Regressor:
    """The user's learner, set up to predict the outcome from the covariates."""
    task = Task(sample.covariates, sample.y, "the outcome, whose mean it predicts")
    return Regressor.adapted(learner, task, seed)
