"""Draws under partial take-up: each row's take-up in both arms, and the two-stage refit."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule, row_arms
from pdhet.estimation.refit import LinearRefit
from pdhet.estimation.regression import row_weights


def takeup_in_each_arm(sample: Sample, residuals: Floats) -> Schedule:
    """Each row's take-up were it a control, and were it offered the treatment.

    In its own arm that is observed. In the other, it is that of the row whose residual has the same
    weighted rank there, which keeps any link between the outcome and taking up.
    """
    # Ties are broken by a fixed shuffle, since the frame may be sorted by take-up.
    shuffled = np.random.default_rng(0).permutation(sample.size)
    order = shuffled[np.argsort(residuals[shuffled], kind="stable")]
    sorted_rows = [order[sample.treated[order] == arm] for arm in (0, 1)]
    weights = row_weights(sample.rows)
    cdfs = [np.cumsum(weights[rows]) / weights[rows].sum() for rows in sorted_rows]

    def takeup_in(arm: int) -> Floats:
        other = 1 - arm
        midranks = cdfs[other] - np.diff(cdfs[other], prepend=0) / 2
        matches = sorted_rows[arm][cdfs[arm].searchsorted(midranks - 1e-12)]
        takeup = sample.received.copy()
        takeup[sorted_rows[other]] = sample.received[matches]
        return takeup

    return Schedule(takeup_in(0), takeup_in(1))


class InstrumentedRefit(LinearRefit):
    """Two-stage least squares in each draw, on the take-up T that the draw gives each row."""

    def __init__(
        self, sample: Sample, takeups: Schedule, score_slopes: Floats, relative_sd: Floats | None
    ) -> None:
        """`score_slopes` is the derivative of each row's score: zero where it is clipped."""
        super().__init__(sample, sample.covariates, relative_sd)
        self.takeups = takeups
        #: In each arm, how fast each row's score falls as the effect grows.
        self._takeup_slopes = list(takeups.map(lambda takeup: takeup * score_slopes))

    def _takeup_fit(self, batch: Batch, arm: int) -> Floats:
        """Draws by basis vectors by basis vectors: the fit of T·x on x in the arm."""
        masses = self.masses(batch, arm) * self._takeup_slopes[arm]
        return self.inverse_gram(batch, arm) @ self.gram(masses)

    def _coefficients(self, scores: Floats, batch: Batch) -> tuple[Floats, Floats]:
        """The coefficients of the level and of the effect, each draws by basis vectors.

        The effect solves (first stage) · effect = (reduced form). Those are the differences between
        the arms' fits on x, of T·x and of the `scores`.
        """
        outcome_fits = [self.coefficients(scores, batch, arm)[:, :, None] for arm in (0, 1)]
        takeup_fits = [self._takeup_fit(batch, arm) for arm in (0, 1)]
        first_stage = takeup_fits[1] - takeup_fits[0]
        reduced_form = outcome_fits[1] - outcome_fits[0]
        takeup_range = np.ptp(self.takeups.treated) + np.ptp(self.takeups.control)
        # The ridge gives zero effect in directions where a draw happens to have no first stage.
        ridge = 1e-10 * (takeup_range or 1) ** 2 * np.eye(self.rank)
        transposed = first_stage.transpose(0, 2, 1)
        effect = np.linalg.solve(transposed @ first_stage + ridge, transposed @ reduced_form)
        level = outcome_fits[0] - takeup_fits[0] @ effect
        return level[:, :, 0], effect[:, :, 0]

    def residuals(self, schedule: Schedule, batch: Batch) -> Floats:
        """Draws by rows: y - level(x) - effect(x) · T."""
        targets = schedule.scores or schedule
        level, effect = self._coefficients(targets.control, batch)
        # Built in place: first each draw's take-up, then its effect, and then the level is added.
        fitted = row_arms(self.sample, batch) * (self.takeups.treated - self.takeups.control)
        fitted += self.takeups.control
        fitted *= effect @ self.basis.T
        fitted += level @ self.basis.T
        return schedule.control - fitted
