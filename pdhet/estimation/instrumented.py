"""Draws under partial take-up: each row's take-up in both arms, and the two-stage refit."""

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule, row_arms
from pdhet.estimation.refit import LinearRefit
from pdhet.estimation.regression import row_weights


def takeup_in_each_arm(sample: Sample, residuals: Floats) -> Schedule:
    """A row's take-up in the other arm is that of the row with the same rank of residual there."""
    # Ties are broken by a fixed shuffle, since the frame may be sorted by take-up.
    shuffled = np.random.default_rng(0).permutation(sample.size)
    order = shuffled[np.argsort(residuals[shuffled], kind="stable")]
    arms = [order[sample.treated[order] == arm] for arm in (0, 1)]
    weights = row_weights(sample.rows)
    cdfs = [np.cumsum(weights[rows]) / weights[rows].sum() for rows in arms]
    takeups = [sample.received.copy(), sample.received.copy()]
    for arm, other in ((0, 1), (1, 0)):
        ranks = cdfs[other] - np.diff(cdfs[other], prepend=0) / 2
        takeups[arm][arms[other]] = sample.received[
            arms[arm][cdfs[arm].searchsorted(ranks - 1e-12)]
        ]
    return Schedule(takeups[0], takeups[1])


class InstrumentedRefit(LinearRefit):
    """Two-stage least squares in each draw, on the take-up that the draw gives each row."""

    def __init__(
        self, sample: Sample, takeups: Schedule, score_slopes: Floats, spread: Floats | None
    ) -> None:
        """`score_slopes` is the derivative of each row's score: zero where it is clipped."""
        super().__init__(sample, sample.covariates, spread)
        self.takeups = takeups
        self._takeup_slopes = takeups.map(lambda takeup: takeup * score_slopes)

    def _first_stage(self, batch: Batch, arm: int) -> Floats:
        """Draws by basis vectors by basis vectors: the fit of T·x on x in the arm."""
        masses = self.masses(batch, arm) * list(self._takeup_slopes)[arm]
        return self.inverse_gram(batch, arm) @ self.gram(masses)

    def residuals(self, schedule: Schedule, batch: Batch) -> Floats:
        """Draws by rows: y - level(x) - effect(x) · take-up.

        The effect solves (first stage) · effect = (reduced form). Those are the differences between
        the arms' fits on x, of T·x and of the outcome.
        """
        scores = (schedule.scores or schedule).control
        outcome_fits = [self.coefficients(scores, batch, arm)[:, :, None] for arm in (0, 1)]
        takeup_fits = [self._first_stage(batch, arm) for arm in (0, 1)]
        first_stage = takeup_fits[1] - takeup_fits[0]
        reduced_form = outcome_fits[1] - outcome_fits[0]
        takeup_range = np.ptp(self.takeups.treated) + np.ptp(self.takeups.control)
        # The ridge gives zero effect in directions where a draw happens to have no first stage.
        ridge = 1e-10 * (takeup_range or 1) ** 2 * np.eye(self.rank)
        transposed = first_stage.transpose(0, 2, 1)
        effect = np.linalg.solve(transposed @ first_stage + ridge, transposed @ reduced_form)
        level = outcome_fits[0] - takeup_fits[0] @ effect
        takeup = row_arms(self.sample, batch) * (self.takeups.treated - self.takeups.control)
        takeup += self.takeups.control
        takeup *= effect[:, :, 0] @ self.basis.T
        takeup += level[:, :, 0] @ self.basis.T
        return schedule.control - takeup
