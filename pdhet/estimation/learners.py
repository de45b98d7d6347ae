"""Flexible conditional means: leave-one-out Nadaraya-Watson, and cross-fitting for the rest."""

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.caller import guarding_warning_filters, warn
from pdhet.compute.seeding import global_state, seed_everything
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule, row_arms, row_masses
from pdhet.errors import HetError, UntestableError
from pdhet.estimation.regression import row_weights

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
    """Out-of-fold residuals in each arm.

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
    residuals, x, y = np.empty(sample.size), sample.covariates, sample.y
    with watching_global_generator(learner):
        for rows in arms:
            for fold in np.array_split(np.arange(len(rows)), N_FOLDS):
                train, test = np.roll(rows, -(fold[-1] + 1))[:n_train], rows[fold]
                residuals[test] = y[test] - fit_and_predict(learner, x, y, train, test, seed)
    return residuals


@contextmanager
def watching_global_generator(learner: Any) -> Iterator[None]:
    before = global_state()
    yield
    if global_state() != before:
        warn(
            f"The learner {type(learner).__name__} drew from NumPy's global generator, so rng= "
            "cannot reproduce this result. Give it a random_state."
        )


def is_regressor(learner: Any) -> bool:
    return not isinstance(learner, type) and hasattr(learner, "fit") and hasattr(learner, "predict")


def takes_weights(learner: Any) -> bool:
    try:
        return "sample_weight" in inspect.signature(learner.fit).parameters
    except (TypeError, ValueError):
        return False


def fit_and_predict(
    learner: Any,
    x: Floats,
    y: Floats,
    train: Ints,
    test: Ints,
    seed: int,
    weights: Floats | None = None,
) -> Floats:
    """The predictions for the `test` rows of a seeded copy of the learner."""
    weighting = {} if weights is None else {"sample_weight": weights[train]}
    model = copy.deepcopy(learner)
    if hasattr(model, "get_params") and hasattr(model, "set_params"):
        # An unseeded learner would read NumPy's global state; a warm one would recall its last fit.
        settings = model.get_params().items()
        unseeded = [k for k, value in settings if k.endswith("random_state") and value is None]
        warm = [k for k, value in settings if k.endswith("warm_start") and value]
        model.set_params(**dict.fromkeys(unseeded, seed % 2**32), **dict.fromkeys(warm, False))
    seed_everything(model, seed % 2**32)
    try:
        with guarding_warning_filters:
            model.fit(x[train], y[train], **weighting)
            predicted = np.asarray(model.predict(x[test]), dtype=float).reshape(-1)
    except Exception as error:
        raise HetError(f"The learner {type(learner).__name__} failed: {error}") from error
    if len(predicted) != len(test) or not np.isfinite(predicted).all():
        raise HetError(
            f"The learner {type(learner).__name__} must predict one finite number for each row."
        )
    return predicted
