"""Kernel sums of several outcomes in linear time, through a fixed set of frequencies.

The Gaussian kernel is the mean of cos(ω·u) over a normal law of ω. A weighted mean over a few
hundred frequencies is a kernel too, and a permutation test is valid with any kernel chosen without
regard to the assignment.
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
_MOST_STORED_ENTRIES = 30_000_000
#: In bandwidths. Farther points need double precision for their phases.
_NEAR = 10
#: Long blocks suit a product with a whole batch, and short ones keep one draw's waves in the cache.
_BLOCK_ROWS: dict[type, int] = {np.float64: 4096, np.float32: 256}


class Spectrum(NamedTuple):
    #: Outcomes by frequencies, in units of the first bandwidth.
    frequencies: Floats
    #: The cosines' weights and then the sines'. Each half sums to one, as the kernel at zero does.
    weights: Floats


@cache
def spectrum(dimension: int, scale: float) -> Spectrum:
    """Frequencies for exp(-|u / scale|²): Sobol points for the law N(0, 2 I / scale²)."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    size = _FREQUENCIES // (1 if scale == 1 else 4 if scale < 1 else 8)
    normal = ndtri(qmc.Sobol(dimension, seed=0).random(size).clip(1e-9, 1 - 1e-9))
    # Whitening matches the law's covariance exactly, so that no direction is favoured.
    left, _, right = np.linalg.svd(normal, full_matrices=False)
    frequencies, weights = left @ right * np.sqrt(2 * max(size, dimension)) / scale, np.ones(size)
    if scale < 1:
        # A narrow kernel would spend its frequencies where the data have no signal. Half of them
        # are shrunk towards zero, and importance weights restore the law.
        frequencies[: size // 2] *= np.sqrt(scale)
        log_ratio = (
            -dimension * np.log(scale) / 2 - (frequencies**2).sum(axis=1) * (scale - scale**2) / 4
        )
        weights = np.exp(-np.logaddexp(0, log_ratio))
    return Spectrum(frequencies.T, np.tile(weights / weights.sum(), 2))


class FourierSums(KernelSums):
    """Pass `refit=None` if it would only centre each arm: a shift just changes the phases."""

    description = "from a fixed set of Fourier frequencies"

    def __init__(
        self, sample: Sample, request: Request, schedule: Schedule, refit: Refit | None
    ) -> None:
        super().__init__(sample, request)
        self.schedule, self.refit, self.width = schedule, refit, request.bandwidths[0]
        self.spectra = [spectrum(sample.y.shape[1], h / self.width) for h in request.bandwidths]
        self.points = schedule.control / self.width
        entries = sample.size * sum(len(s.weights) for s in self.spectra)
        # Distinct draws do not tie once refitted, so the faster single precision breaks no tie.
        self.dtype, self.stored = np.float64 if refit is None else np.float32, None
        if refit is None and entries <= _MOST_STORED_ENTRIES:
            self.stored = [self._waves(self.points, own) for own in self.spectra]
        self.cost = sample.size * (1 if refit is None else 30)

    def _waves(self, points: Floats, own: Spectrum) -> "_Waves":
        keep = len(points) * len(own.weights) <= _MOST_STORED_ENTRIES
        return _Waves(points, own.frequencies, keep, self.dtype)

    def _at_bandwidth(self, k: int, points: Floats, masses: Floats) -> tuple[Floats, Floats]:
        """For each row of `masses`, the weighted sums of the waves, and S at every point."""
        own = self.spectra[k]
        blocks = self._waves(points, own) if self.stored is None else self.stored[k]
        sums = np.zeros((len(masses), len(own.weights)))
        for rows, block in blocks:
            sums += masses[:, rows].astype(self.dtype, copy=False) @ block.T
        smoothed = np.zeros(masses.shape)
        for rows, block in blocks if self.request.studentize else ():
            smoothed[:, rows] = (sums * own.weights).astype(self.dtype, copy=False) @ block
        return sums, smoothed

    def __call__(self, batch: Batch) -> Sums:
        masses, totals, cross = self.masses(batch), self.zero_totals(batch), np.zeros(len(batch))
        if self.refit is None:
            means = masses @ self.points / masses.sum(axis=2, keepdims=True)
            shifts = means[1] - means[0]
        else:
            residuals = self.refit.residuals(self.schedule, batch) / self.width
            shifts = np.zeros((len(batch), residuals.shape[2]))
        for k, own in enumerate(self.spectra):
            if self.refit is None:
                found = self._at_bandwidth(k, self.points, masses.reshape(-1, self.sample.size))
                sums, smoothed = (part.reshape(2, len(batch), -1) for part in found)
            else:
                each = [self._at_bandwidth(k, e, masses[:, b]) for b, e in enumerate(residuals)]
                sums, smoothed = (np.stack(parts, axis=1) for parts in zip(*each, strict=True))
            totals[0, :, k] = sums**2 @ own.weights
            if self.request.studentize:
                self.add_own_arm(totals[:, :, k], smoothed, batch)
            if k == 0:
                cosines, sines = np.split(sums, 2, axis=2)
                control, treated = cosines + 1j * sines
                moved = treated * np.exp(-1j * shifts @ own.frequencies)
                cross = (moved * control.conj()).real @ own.weights[: moved.shape[1]]
        return self.finish(self.moments(batch), totals, cross)


class _Waves:
    """cos(ω·x) above sin(ω·x), for one block of points after another. `keep` caches them."""

    def __init__(self, points: Floats, frequencies: Floats, keep: bool, dtype: type) -> None:
        self.points, self.frequencies, self.dtype = points, frequencies, dtype
        self.kept = list(self._blocks()) if keep else None

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        size = _BLOCK_ROWS[self.dtype]
        for start in range(0, len(self.points), size):
            rows = slice(start, start + size)
            # Single precision is plenty for the waves, and many times as fast.
            points = self.points[rows].T
            waves = np.empty((2, self.frequencies.shape[1], points.shape[1]), np.float32)
            np.matmul(
                self.frequencies.T.astype(np.float32),
                points.clip(-_NEAR, _NEAR).astype(np.float32),
                out=waves[1],
            )
            if (far := np.abs(points).max(axis=0) > _NEAR).any():
                waves[1][:, far] = self.frequencies.T @ points[:, far] % (2 * np.pi)
            np.cos(waves[1], out=waves[0])
            np.sin(waves[1], out=waves[1])
            yield rows, waves.reshape(-1, points.shape[1]).astype(self.dtype, copy=False)

    def __iter__(self) -> Iterator[tuple[slice, Floats]]:
        return self._blocks() if self.kept is None else iter(self.kept)
