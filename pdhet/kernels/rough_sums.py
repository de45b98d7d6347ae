"""Kernel sums to five digits, for the thousands of small, plain tests of a power simulation.

On a bounded range the Gaussian kernel is a short cosine series. A batch of draws then takes two
matrix products in single precision, and shifting an arm only changes its phases.
"""

import numpy as np

from pdhet.arrays import Floats
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.kernels.features import row_products
from pdhet.kernels.sums import KernelSums, Request, Sums

#: The kernel falls to 1e-5 at this many bandwidths, and its spectrum at twice this frequency.
_REACH = 3.4
#: With more rows D is too small for five digits, and with more frequencies nothing is saved.
_MOST_ROWS, _MOST_FREQUENCIES = 5000, 250
#: Rounding would break the ties between draws of a more discrete outcome.
_FEWEST_VALUES, _ROWS_PER_VALUE = 100, 4


def rough_sums(sample: Sample, request: Request, y: Floats) -> "RoughSums | None":
    """The engine for this outcome, or None where it would be slower or too imprecise.

    Every draw must treat as many rows as the experiment did.
    """
    design, n = sample.design, len(y)
    plain = sample.arm_weights is None and design.unit is None and design.given is None
    if not plain or n > _MOST_ROWS:
        return None
    order = y.argsort()
    ordered, n_treated = y[order], int(design.counts[:, 1].sum())
    gaps = ordered[1:] - ordered[:-1]
    if np.count_nonzero(gaps) < max(_FEWEST_VALUES, n / _ROWS_PER_VALUE):
        return None
    # No draw's difference in means can be larger than this.
    largest_shift = max(
        ordered[k:].sum() / (n - k) - ordered[:k].sum() / k for k in (n_treated, n - n_treated)
    )
    widths = np.array(request.bandwidths)[:, None]
    reaches = np.full(widths.shape, _REACH)
    reaches[0] += request.cross * largest_shift / widths[0]
    # Closing the gaps that the kernel cannot cross shortens the range, and so the series.
    places = np.zeros((len(widths), n))
    places[:, order[1:]] = np.minimum(gaps / widths, reaches).cumsum(axis=1)
    steps = 2 * np.pi / (places[:, order[-1]] + reaches[:, 0])
    if (2 * _REACH / steps).sum() > _MOST_FREQUENCIES:
        return None
    return RoughSums(sample, request, y, places, steps)


class RoughSums(KernelSums):
    """The Gaussian kernel on one unweighted outcome, in single precision.

    `places` is bandwidths by rows: the outcome in bandwidths, with its wide gaps closed. `steps`
    is the spacing of the frequencies at each bandwidth.
    """

    description = "to about five digits"

    def __init__(
        self, sample: Sample, request: Request, y: Floats, places: Floats, steps: Floats
    ) -> None:
        self.sample, self.request, self.cost = sample, request, sample.size
        self.centred = ((y - y.mean()) / request.bandwidths[0]).astype(np.float32)
        self.frequencies = [np.arange(0, 2 * _REACH + step, step) for step in steps]
        #: At each bandwidth, cosines and then sines by rows, whose inner product is the kernel.
        self.features = []
        for own, frequencies, step in zip(places, self.frequencies, steps, strict=True):
            heights = np.exp(-(frequencies**2) / 8) * np.sqrt(step / np.sqrt(np.pi))
            heights[0] /= np.sqrt(2)
            angles = frequencies.astype(np.float32)[:, None] * own.astype(np.float32)
            waves = np.empty((2, *angles.shape), np.float32)
            np.cos(angles, out=waves[0])
            np.sin(angles, out=waves[1])
            waves *= heights.astype(np.float32)[:, None]
            self.features.append(waves.reshape(-1, len(y)))

    def __call__(self, batch: Batch) -> Sums:
        members = batch.shared(
            "single", lambda: np.stack([~batch.treated, batch.treated]).astype(np.float32)
        )
        totals, cross = self.zero_totals(batch), np.zeros(len(batch))
        sizes = self.sample.design.counts.sum(axis=0).astype(float)
        for k, features in enumerate(self.features):
            pooled, treated = features.sum(axis=1), members[1] @ features.T
            control = pooled - treated
            totals[0, :, k] = row_products(control, control), row_products(treated, treated)
            if self.request.studentize:
                inside = treated @ features
                outside = pooled @ features - inside
                inside *= members[1]
                outside *= members[0]
                totals[1, :, k] = row_products(outside, outside), row_products(inside, inside)
            if k == 0 and self.request.cross:
                shifts = members[1] @ self.centred * np.float32((1 / sizes).sum())
                cross = self._shifted_products(treated, control, shifts)
        totals[2:] = totals[0]
        return self.finish(np.broadcast_to(sizes[:, None, None], (2, 1, 6)), totals, cross)

    def _shifted_products(self, left: Floats, right: Floats, shifts: Floats) -> Floats:
        """Σ_ij k(a_i - b_j - shift) for each draw, from the two sides' feature sums."""
        angles = shifts[:, None] * self.frequencies[0].astype(np.float32)
        cos, sin, half = np.cos(angles), np.sin(angles), angles.shape[1]
        real, imaginary = left[:, :half], left[:, half:]
        moved = np.concatenate([real * cos + imaginary * sin, imaginary * cos - real * sin], axis=1)
        return row_products(moved, right).astype(float)
