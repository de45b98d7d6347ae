"""Flexible conditional means: leave-one-out Nadaraya-Watson, and cross-fitting for the rest."""

from typing import Any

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
        self.x = standardized(sample.covariates)
        self._unit = sample.design.to_rows(np.arange(sample.design.size))
        self.rates = [self._cross_validate(np.flatnonzero(sample.treated == d)) for d in (0, 1)]
        everyone = np.arange(sample.size)
        self._kernels = [self._kernel(self._distances(everyone, r), everyone) for r in self.rates]

    def _distances(self, rows: Floats, rates: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        scaled = self.x[rows] * np.sqrt(rates)
        return cdist(scaled, scaled, "sqeuclidean")

    def _kernel(self, distances: Floats, rows: Floats) -> Floats:
        kernel = np.exp(-np.minimum(distances, 60)) + KERNEL_FLOOR
        kernel[self._unit[rows, None] == self._unit[rows]] = 0
        return kernel

    def _cross_validate(self, rows: Floats) -> Floats:
        """A common rate, then each covariate's own, so that irrelevant ones are smoothed away."""
        n_arm, n_columns = len(rows), self.x.shape[1]
        rows = rows[np.linspace(0, n_arm - 1, min(n_arm, _CROSS_VALIDATION_ROWS)).astype(int)]
        w = row_weights(self.sample.rows)[rows]
        y = self.sample.y[rows] - self.sample.y[rows].mean()
        targets = np.column_stack([w * y, w]).astype(np.float32)
        targets[:, 0] /= np.abs(y).max() or 1
        apart = (self._unit[rows, None] != self._unit[rows]).astype(np.float32)
        x = self.x[rows].astype(np.float32)

        def loss(distances: Floats) -> float:
            kernel = np.exp(-np.minimum(distances, np.float32(-np.log(KERNEL_FLOOR)))) * apart
            sums = kernel @ targets
            errors = targets[:, 0] / targets[:, 1] - sums[:, 0] / np.maximum(sums[:, 1], 1e-30)
            return float(w @ errors**2)

        def column(j: int) -> Floats:
            return (x[:, j, None] - x[:, j]) ** 2

        common = sum((column(j) for j in range(n_columns)), np.zeros_like(apart))
        best, rate = min((loss(common * 3.0**k), 3.0**k) for k in range(-2, 7))
        rates, distances = np.full(n_columns, rate), common * rate
        for factors in ((1 / 64, 1 / 4, 4), (1 / 2, 2)):
            for j in range(n_columns):
                own = column(j) * float(rates[j])
                trial, factor = min((loss(distances + own * (f - 1)), f) for f in factors)
                if trial < best:
                    best, distances = trial, distances + own * (factor - 1)
                    rates[j] *= factor
        # The best bandwidth shrinks as n^(-1/(4+q)) beyond the rows that chose it.
        return rates * (n_arm / len(rows)) ** (2 / (4 + n_columns))

    def fitted(self, y: Floats, batch: Batch, arm: int) -> Floats:
        masses, kernel = row_masses(self.sample, batch, arm), self._kernels[arm]
        return ((masses * y) @ kernel) / np.maximum(masses @ kernel, 1e-300)

    def residuals(self, schedule: Schedule, batch: Batch) -> Floats:
        control, treated = (y - self.fitted(y, batch, arm) for arm, y in enumerate(schedule))
        return np.where(row_arms(self.sample, batch) > 0, treated, control)


def standardized(covariates: Floats) -> Floats:
    """Continuous columns in sds; two-valued ones a unit apart; constant ones left out."""
    columns = [column for column in covariates.T if np.ptp(column) > 0]
    scaled = [(c - c.mean()) / (np.ptp(c) if len(np.unique(c)) == 2 else c.std()) for c in columns]
    return np.column_stack(scaled) if scaled else covariates[:, :0]


def cross_fitted_residuals(sample: Sample, learner: Any, seed: int) -> Floats:
    """Out-of-fold residuals in each arm. `learner` is the user's object, or a `Regressor` of it.

    Both arms train on equally many rows: otherwise the smaller one's larger prediction errors
    would pass for heterogeneity.
    """
    rng = np.random.default_rng([seed, sample.design.stream, N_FOLDS])
    shuffled = rng.permutation(sample.size)
    arms = [shuffled[sample.treated[shuffled] == arm] for arm in (False, True)]
    smaller = min(len(rows) for rows in arms)
    if smaller < 2 * N_FOLDS:
        raise UntestableError(
            f"cross-fitting needs {2 * N_FOLDS} rows in each arm and one has {smaller}; "
            "use learner='ols'"
        )
    n_train = smaller - -(-smaller // N_FOLDS)
    is_adapted = isinstance(learner, Regressor)
    regressor = learner if is_adapted else outcome_regressor(sample, learner, seed)
    folds = [
        (rows, fold) for rows in arms for fold in np.array_split(np.arange(len(rows)), N_FOLDS)
    ]

    def predict(job: tuple[Ints, Ints]) -> Floats:
        rows, fold = job
        train = np.roll(rows, -(fold[-1] + 1))[:n_train]
        return regressor.predictions(train, rows[fold], seed)

    residuals = sample.y.astype(float)
    for (rows, fold), predicted in zip(folds, current_workers().map(predict, folds), strict=True):
        residuals[rows[fold]] -= predicted
    return residuals


def outcome_regressor(sample: Sample, learner: Any, seed: int) -> Regressor:
    task = Task(sample.covariates, sample.y, "the outcome, whose mean it predicts")
    return Regressor.adapted(learner, task, seed)
