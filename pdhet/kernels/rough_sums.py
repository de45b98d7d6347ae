"""Kernel sums to five digits, for the thousands of small tests of a power simulation.

On a bounded range the Gaussian kernel is a short cosine series. With t = 0, step, 2·step, ...,

    exp(-u²) ≈ Σ_t c_t cos(t u),  where  c_t = exp(-t² / 4) · step / √π, halved at t = 0.

A batch of draws then takes two matrix products in single precision, and shifting an arm only
changes its phases. The series repeats every 2π / step, which must pass the range of u.
"""

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.kernels.features import row_products
from pdhet.kernels.sums import KernelSums, Request, Sums

#: The kernel falls to 1e-5 at this many bandwidths, and its spectrum at twice this frequency.
_REACH = 3.4
#: With more rows, D is too small for five digits.
_MOST_ROWS = 5000
#: With more frequencies, nothing is saved.
_MOST_FREQUENCIES = 250
#: The outcome needs this many distinct values, and one for this many rows. Rounding would break
#: the ties between draws of a more discrete outcome.
_FEWEST_VALUES = 100
_ROWS_PER_VALUE = 4


def rough_sums(sample: Sample, request: Request, y: Floats) -> "RoughSums | None":
    """The engine for this outcome, or None where it would be slower or too imprecise.

    Every draw must treat as many rows as the experiment did.
    """
    design = sample.design
    n = len(y)
    shuffles_rows = design.unit is None and design.given is None
    if not shuffles_rows or n > _MOST_ROWS:
        return None
    # A few heavy rows would decide every draw, much as a few values would.
    if any(w.sum() ** 2 < _FEWEST_VALUES * (w @ w) for w in sample.arm_weights or ()):
        return None
    order = y.argsort()
    ordered = y[order]
    gaps = ordered[1:] - ordered[:-1]
    if np.count_nonzero(gaps) < max(_FEWEST_VALUES, n / _ROWS_PER_VALUE):
        return None

    widths = np.array(request.bandwidths)[:, None]
    reaches = np.full(widths.shape, _REACH)
    if request.cross:
        # D moves one arm, at the first bandwidth, so the kernel reaches that much further.
        reaches[0] += _largest_shift(ordered, sample) / widths[0]
    # Closing the gaps that the kernel cannot cross shortens the range, and so the series.
    places = np.zeros((len(widths), n))
    places[:, order[1:]] = np.minimum(gaps / widths, reaches).cumsum(axis=1)
    steps = 2 * np.pi / (places[:, order[-1]] + reaches[:, 0])
    if (2 * _REACH / steps).sum() > _MOST_FREQUENCIES:
        return None
    engine = RoughSums if sample.arm_weights is None else WeightedRoughSums
    return engine(sample, request, y, places, steps)


def _largest_shift(ordered: Floats, sample: Sample) -> float:
    """The largest difference in means of any draw: one arm has all the lowest outcomes.

    Weighted means can lie further apart, but not beyond the outcome's range.
    """
    if sample.arm_weights is not None:
        return float(ordered[-1] - ordered[0])
    n = len(ordered)
    n_treated = int(sample.design.counts[:, 1].sum())
    return max(
        ordered[k:].sum() / (n - k) - ordered[:k].sum() / k for k in (n_treated, n - n_treated)
    )


def _members(batch: Batch) -> Floats:
    """Ones for each arm's rows, as (arms, draws, rows) in single precision."""
    return batch.shared(
        "single", lambda: np.stack([~batch.treated, batch.treated]).astype(np.float32)
    )


class RoughSums(KernelSums):
    """The Gaussian kernel on one unweighted outcome, in single precision.

    `places` is (bandwidths, rows): the outcome in bandwidths, with its wide gaps closed. `steps`
    is the spacing of the frequencies at each bandwidth.
    """

    description = "to about five digits"

    def __init__(
        self, sample: Sample, request: Request, y: Floats, places: Floats, steps: Floats
    ) -> None:
        # The base class's tables of weights are not needed, so they are not built.
        self.sample = sample
        self.request = request
        self.cost = sample.size
        self.centred = ((y - y.mean()) / request.bandwidths[0]).astype(np.float32)
        self.frequencies = [np.arange(0, 2 * _REACH + step, step) for step in steps]
        #: At each bandwidth, √c_t cos(t x) above √c_t sin(t x), as (2 · frequencies, rows). The
        #: inner product of two columns is the kernel.
        self.features = []
        for x, frequencies, step in zip(places, self.frequencies, steps, strict=True):
            heights = np.exp(-(frequencies**2) / 8) * np.sqrt(step / np.sqrt(np.pi))
            heights[0] /= np.sqrt(2)
            angles = frequencies.astype(np.float32)[:, None] * x.astype(np.float32)
            waves = np.empty((2, *angles.shape), np.float32)
            np.cos(angles, out=waves[0])
            np.sin(angles, out=waves[1])
            waves *= heights.astype(np.float32)[:, None]
            self.features.append(waves.reshape(-1, len(y)))

    def __call__(self, batch: Batch) -> Sums:
        members = _members(batch)
        totals = self.zero_totals(batch)
        cross = np.zeros(len(batch))
        sizes = self.sample.design.counts.sum(axis=0).astype(float)
        for k, features in enumerate(self.features):
            pooled = features.sum(axis=1)
            treated = members[1] @ features.T
            control = pooled - treated
            totals[0, :, k] = row_products(control, control), row_products(treated, treated)
            if self.request.studentize:
                # Each arm's S at every row, as (draws, rows), and then only at the arm's rows.
                s1 = treated @ features
                s0 = pooled @ features - s1
                s1 *= members[1]
                s0 *= members[0]
                totals[1, :, k] = row_products(s0, s0), row_products(s1, s1)
            if k == 0 and self.request.cross:
                # For a centred outcome, the difference in means is Σ₁ y · (1 / n₁ + 1 / n₀).
                shifts = members[1] @ self.centred * np.float32((1 / sizes).sum())
                cross = self._shifted_products(treated, control, shifts)
        # With a = q = 1, Σ R·a and Σ R·q are Σ R, and each moment is the arm's size.
        totals[2:] = totals[0]
        return self.finish(np.broadcast_to(sizes[:, None, None], (2, 1, 6)), totals, cross)

    def _shifted_products(self, left: Floats, right: Floats, shifts: Floats) -> Floats:
        """Σ_ij k(a_i - b_j - shift) for each draw, from the two sides' feature sums."""
        angles = shifts[:, None] * self.frequencies[0].astype(np.float32)
        cos = np.cos(angles)
        sin = np.sin(angles)
        # As complex numbers, the left sums are multiplied by exp(-i t · shift).
        half = angles.shape[1]
        real = left[:, :half]
        imaginary = left[:, half:]
        moved = np.concatenate([real * cos + imaginary * sin, imaginary * cos - real * sin], axis=1)
        return row_products(moved, right).astype(float)


class WeightedRoughSums(RoughSums):
    """The same with weights, as strata of unequal shares have. Each arm takes its own products."""

    def __init__(
        self, sample: Sample, request: Request, y: Floats, places: Floats, steps: Floats
    ) -> None:
        super().__init__(sample, request, y, places, steps)
        KernelSums.__init__(self, sample, request)
        #: Each row's a and q, as (arms, rows, 2).
        self.powers = np.array(self.unit_tables, np.float32)[:, :, :2].copy()

    def __call__(self, batch: Batch) -> Sums:
        masses = _members(batch) * self.powers[:, None, :, 0].copy()
        moments = self.moments(batch)
        totals = self.zero_totals(batch)
        cross = np.zeros(len(batch))
        for k, features in enumerate(self.features):
            sums = masses @ features.T
            totals[0, :, k] = [row_products(of_arm, of_arm) for of_arm in sums]
            if self.request.studentize:
                # Each row's R, which is zero in the arm that it is not in.
                pair_sums = sums @ features
                pair_sums *= masses
                totals[1, :, k] = [row_products(of_arm, of_arm) for of_arm in pair_sums]
                totals[2:, :, k] = (pair_sums @ self.powers).transpose(2, 0, 1)
            if k == 0 and self.request.cross:
                means = masses @ self.centred / moments[:, :, 0].astype(np.float32)
                cross = self._shifted_products(sums[1], sums[0], means[1] - means[0])
        return self.finish(moments, totals, cross)
