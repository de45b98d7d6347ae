"""Kernel sums of several outcomes in linear time, through a fixed set of frequencies.

The Gaussian kernel is the mean of cos(ω·u) over a normal law of ω. A weighted mean over a few
hundred frequencies is a kernel too, and a permutation test is valid with any kernel chosen without
regard to the assignment.

With weights v, and an arm's sums Z(ω) = Σ_i w_i exp(i ω·e_i), the notation of `sums` becomes

    Σ R = Σ_ω v |Z(ω)|²   and   cross = Σ_ω v Re[Z₁(ω) conj Z₀(ω)].
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Refit, Schedule
from pdhet.kernels.sums import KernelSums, Request, Sums

#: The number at D's bandwidth. A narrower one gets a quarter as many, and a wider one an eighth.
_FREQUENCIES = 512
#: Waves are kept for reuse up to this many entries, and are otherwise computed each time.
_MOST_STORED_ENTRIES = 30_000_000
#: In bandwidths. Farther points need double precision for their phases.
_NEAR = 10
#: The waves of a block of this many rows stay in the cache.
_BLOCK_ROWS = 256
#: Draws times units in a batch that shares its waves. Each batch reads or computes them all again.
_BATCH_ELEMENTS = 2**21


class Spectrum(NamedTuple):
    #: (outcomes, frequencies), in units of the first bandwidth.
    frequencies: Floats
    #: The cosines' weights and then the sines'. Each half sums to one, as the kernel at zero does.
    weights: Floats


@cache
def spectrum(dimension: int, scale: float) -> Spectrum:
    """Frequencies for exp(-|u / scale|²): Sobol points for the law N(0, 2 I / scale²)."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    if scale == 1:
        size = _FREQUENCIES
    elif scale < 1:
        size = _FREQUENCIES // 4
    else:
        size = _FREQUENCIES // 8
    normal = ndtri(qmc.Sobol(dimension, seed=0).random(size).clip(1e-9, 1 - 1e-9))
    # Whitening matches the law's covariance exactly, so that no direction is favoured.
    left, _, right = np.linalg.svd(normal, full_matrices=False)
    frequencies = left @ right * np.sqrt(2 * max(size, dimension)) / scale
    weights = np.ones(size)
    if scale < 1:
        # A narrow kernel would spend its frequencies where the data have no signal. Half of them
        # are shrunk towards zero, and importance weights restore the law: 1 / (1 + ratio), for the
        # ratio of the shrunk law's density to the original's.
        frequencies[: size // 2] *= np.sqrt(scale)
        log_ratio = (
            -dimension * np.log(scale) / 2 - (frequencies**2).sum(axis=1) * (scale - scale**2) / 4
        )
        weights = np.exp(-np.logaddexp(0, log_ratio))
    return Spectrum(frequencies.T, np.tile(weights / weights.sum(), 2))


class FourierSums(KernelSums):
    """The Gaussian kernel on several outcomes, as a weighted mean of cosines.

    Pass `refit=None` if it would only centre each arm. A shift just changes the phases, so one set
    of waves then serves every draw.
    """

    description = "from a fixed set of Fourier frequencies"

    def __init__(
        self, sample: Sample, request: Request, schedule: Schedule, refit: Refit | None
    ) -> None:
        super().__init__(sample, request)
        self.schedule = schedule
        self.refit = refit
        self.width = request.bandwidths[0]
        self.spectra = [spectrum(sample.y.shape[1], h / self.width) for h in request.bandwidths]
        #: (rows, outcomes), in units of the first bandwidth.
        self.points = schedule.control / self.width
        # Distinct draws do not tie once refitted, so the faster single precision breaks no tie.
        self.dtype = np.float64 if refit is None else np.float32
        #: By bandwidth, the waves that all draws share, if they are few enough to keep.
        self.stored_waves: list[_Waves] = []
        entries = sample.size * sum(len(each.weights) for each in self.spectra)
        if refit is None and entries <= _MOST_STORED_ENTRIES:
            self.stored_waves = [self._waves(k, self.points) for k in range(len(self.spectra))]
        self.cost = sample.size * (1 if refit is None else 30)
        #: By bandwidth, `_at_bandwidth` of both arms together, if no permutation changes that.
        self.pooled: list[tuple[Floats, Floats]] = []
        if refit is None:
            self.batch_elements = _BATCH_ELEMENTS
            if self.weights[0] is self.weights[1]:
                self.pooled = [
                    self._at_bandwidth(k, self.points, self.weights[0][None])
                    for k in range(len(self.spectra))
                ]

    def _waves(self, k: int, points: Floats) -> "_Waves":
        if self.stored_waves:
            return self.stored_waves[k]
        frequencies, weights = self.spectra[k]
        keep = len(points) * len(weights) <= _MOST_STORED_ENTRIES
        return _Waves(points, frequencies, keep)

    def _at_bandwidth(self, k: int, points: Floats, masses: Floats) -> tuple[Floats, Floats]:
        """The weighted sums of the waves, and S at every point, for `masses` of shape (sets, rows).

        The sums are (sets, cosines and sines). S is (sets, rows), and is zero unless studentizing.
        """
        waves = self._waves(k, points)
        sums = waves.sums(masses, self.dtype)
        if not self.request.studentize:
            return sums, np.zeros(masses.shape)
        return sums, waves.combined(sums * self.spectra[k].weights, self.dtype)

    def _by_subtraction(self, k: int, treated_masses: Floats) -> tuple[Floats, list[Floats]]:
        """`_by_arm` from the treated alone, since the controls have what they leave of `pooled`."""
        pooled_sums, pooled_smoothed = self.pooled[k]
        waves = self._waves(k, self.points)
        treated = waves.sums(treated_masses, np.float64)
        smoothed = np.zeros(treated_masses.shape)
        if self.request.studentize:
            # The treated's S is nearly their share of the pooled one. What is left is so small a
            # part of it that single precision, which is twice as fast, loses nothing that shows.
            share = treated_masses.sum(axis=1, keepdims=True) / self.weights[1].sum()
            left = (treated - share * pooled_sums) * self.spectra[k].weights
            smoothed = waves.combined(left, np.float32)
            smoothed += share * pooled_smoothed
        return np.stack([pooled_sums - treated, treated]), [pooled_smoothed - smoothed, smoothed]

    def _by_arm(
        self, k: int, residuals: Floats | None, masses: Floats
    ) -> tuple[Floats, list[Floats]]:
        """`_at_bandwidth` for `masses` of shape (arms, draws, rows), with those first two axes.

        `residuals` is (draws, rows, outcomes), or None if all draws share `points`.
        """
        if residuals is None:
            n_arms, n_draws, n_rows = masses.shape
            sums, smoothed = self._at_bandwidth(k, self.points, masses.reshape(-1, n_rows))
            return sums.reshape(n_arms, n_draws, -1), list(smoothed.reshape(masses.shape))
        by_draw = [
            self._at_bandwidth(k, points, masses[:, draw]) for draw, points in enumerate(residuals)
        ]
        sums, smoothed = (np.stack(parts, axis=1) for parts in zip(*by_draw, strict=True))
        return sums, list(smoothed)

    def __call__(self, batch: Batch) -> Sums:
        masses = self.masses(batch)
        totals = self.zero_totals(batch)
        cross = np.zeros(len(batch))
        if self.refit is None:
            residuals = None
            means = masses @ self.points / masses.sum(axis=2, keepdims=True)
            shifts = means[1] - means[0]
        else:
            residuals = self.refit.residuals(self.schedule, batch) / self.width
            shifts = np.zeros((len(batch), residuals.shape[2]))
        for k, (frequencies, weights) in enumerate(self.spectra):
            if self.pooled and batch.copies is None:
                sums, smoothed = self._by_subtraction(k, masses[1])
            else:
                sums, smoothed = self._by_arm(k, residuals, masses)
            totals[0, :, k] = sums**2 @ weights
            if self.request.studentize:
                for arm, table in enumerate(self.unit_tables):
                    smoothed[arm] *= self.weights[arm]
                    pair_sums = self.sample.design.to_units(smoothed[arm])
                    self.add_units(totals[:, arm, k], pair_sums, batch.members(arm), table)
            if k == 0:
                cosines, sines = np.split(sums, 2, axis=2)
                control, treated = cosines + 1j * sines
                moved = treated * np.exp(-1j * shifts @ frequencies)
                cross = (moved * control.conj()).real @ weights[: moved.shape[1]]
        return self.finish(self.moments(batch), totals, cross)


class _Waves:
    """Iterates over blocks of points, and gives each block's rows and its waves.

    The waves are cos(ω·x) above sin(ω·x), as (2 · frequencies, points). `keep` caches them.
    """

    def __init__(self, points: Floats, frequencies: Floats, keep: bool) -> None:
        self.points = points
        self.frequencies = frequencies
        self.kept = list(self._blocks()) if keep else None

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        for start in range(0, len(self.points), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            points = self.points[rows].T
            # Single precision is plenty for the waves, and many times as fast. The sines' half
            # holds the phases until the cosines have been taken.
            waves = np.empty((2, self.frequencies.shape[1], points.shape[1]), np.float32)
            np.matmul(
                self.frequencies.T.astype(np.float32),
                points.clip(-_NEAR, _NEAR).astype(np.float32),
                out=waves[1],
            )
            far = np.abs(points).max(axis=0) > _NEAR
            if far.any():
                waves[1][:, far] = self.frequencies.T @ points[:, far] % (2 * np.pi)
            np.cos(waves[1], out=waves[0])
            np.sin(waves[1], out=waves[1])
            yield rows, waves.reshape(-1, points.shape[1])

    def __iter__(self) -> Iterator[tuple[slice, Floats]]:
        return self._blocks() if self.kept is None else iter(self.kept)

    def sums(self, masses: Floats, dtype: type) -> Floats:
        """Each wave's sum under `masses` of shape (sets, points), as (sets, waves)."""
        sums = np.zeros((len(masses), 2 * self.frequencies.shape[1]))
        for rows, block in self:
            sums += masses[:, rows].astype(dtype, copy=False) @ block.astype(dtype, copy=False).T
        return sums

    def combined(self, coefficients: Floats, dtype: type) -> Floats:
        """The waves' combinations by `coefficients` of shape (sets, waves), as (sets, points)."""
        coefficients = coefficients.astype(dtype, copy=False)
        combined = np.empty((len(coefficients), len(self.points)))
        for rows, block in self:
            combined[:, rows] = coefficients @ block.astype(dtype, copy=False)
        return combined
