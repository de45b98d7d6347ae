"""Gaussian kernel sums for refitted residuals: bin each draw on a fine grid, then smooth the bins.

The grid is anchored at zero, so a draw's value does not depend on the batch it came in. Only its
occupied pages are stored, so outliers cost nothing.

A cell is the stretch between two grid points, and a page is a run of eight cells. A bin is a grid
point that is stored. Each residual's weight is shared between its cell's two ends, linearly.
"""

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import Refit, Schedule, row_arms, row_masses
from pdhet.kernels.features import COARSE, Features, sorted_features, whole_part
from pdhet.kernels.sums import KernelSums, Request, Sums

_PAGE_BITS = 3
#: A page holds its cells' left edges and the last one's right edge.
_PAGE_POINTS = (1 << _PAGE_BITS) + 1
#: A batch whose histograms would have more bins than this in all is taken in halves.
_MAX_BINS = 1 << 22


def grid_step(residuals: Floats, movement: float, request: Request, clipped: bool) -> float | None:
    """The cell width to bin with, or None if residuals are too scattered or bunched for a grid.

    `movement` is roughly how far a residual moves from one draw to the next. A `clipped` refit
    moves it too little to average the binning errors out.
    """
    n = len(residuals)
    narrowest = min(request.bandwidths)
    if narrowest > 4 * residuals.std():
        return None
    gaps = np.diff(np.sort(residuals))
    # The length, in bandwidths, of the part of the line that the draws' residuals will cover.
    occupied = (np.minimum(gaps, 6 * movement + narrowest).sum() + 6 * movement) / narrowest
    # Binning errors average out over distinct values, but add up over tied ones.
    tied = bool(np.count_nonzero(gaps < narrowest * 1e-3 / n) > n / 4)
    fewest_cells = _fewest_cells(tied, clipped, len(request.bandwidths))
    if occupied * fewest_cells > 24 * n + 2000:
        return None
    # More cells are used where they cost little beside the rows.
    affordable = [cells for cells in (12, 24, 48) if cells * occupied <= n / 2]
    return narrowest / max([fewest_cells, *affordable])


def _fewest_cells(tied: bool, clipped: bool, n_bandwidths: int) -> int:
    """How many cells the narrowest bandwidth must span for the sums to be accurate."""
    if tied:
        return 24
    if n_bandwidths > 1:
        # The main bandwidth is four times the narrowest, so it still spans 24.
        return 6
    return 24 if clipped else 16


def _without_wide_gaps(schedule: Schedule, reach: float) -> Schedule:
    """Shorten the gaps to far outliers, which keeps the grid small and changes no kernel sum.

    A refit on bounded scores cannot move two rows across such a gap to within `reach`.
    """
    assert schedule.scores is not None
    y = schedule.control
    widest = reach + 4 * np.abs(schedule.scores.control).max()
    order = np.argsort(y)
    gaps = np.diff(y[order], prepend=y[order[0]])
    if gaps.max() <= widest:
        return schedule
    places = np.cumsum(np.minimum(gaps, widest))
    # The middle row stays where it is.
    middle = len(y) // 2
    compressed = np.empty(len(y))
    compressed[order] = places - places[middle] + y[order[middle]]
    treated = compressed if schedule.treated is y else compressed + (schedule.treated - y)
    return Schedule(compressed, treated, schedule.scores)


class BinnedSums(KernelSums):
    """Linear binning, with cells of width `step`. Distances within the class are in cells.

    With H an arm's histogram and F the bins' features, Σ R = |H F|², and S at the bins is F (H F)′.
    """

    description = "on a fine grid"
    exact = False

    def __init__(
        self, sample: Sample, request: Request, schedule: Schedule, refit: Refit, step: float
    ) -> None:
        super().__init__(sample, request)
        self.schedule = schedule.map(lambda y: y / step)
        self.refit = refit
        # Linear binning adds 2/3 to the kernel's squared width, so start from a narrower kernel,
        # and make it taller to keep its area.
        widths = np.array(request.bandwidths) / step
        self.widths = np.sqrt(widths**2 - 2 / 3)
        self.heights = widths / self.widths
        #: The features of short ranges of pages, by their first and last page.
        self._grids: dict[tuple[int, int], list[Features]] = {}
        if self.schedule.scores is not None:
            self.schedule = _without_wide_gaps(self.schedule, 5 * widths.max())

    def _features(self, pages: Ints) -> list[Features]:
        """At each bandwidth, the features of these pages' bins."""
        points = ((pages[:, None] << _PAGE_BITS) + np.arange(_PAGE_POINTS)).ravel()
        return [sorted_features(points / width, COARSE) for width in self.widths]

    def _place(self, cells: Ints) -> tuple[Ints, int, list[Features]]:
        """Each residual's left bin, the number of bins, and their features at each bandwidth.

        `cells` is (draws, rows), and is overwritten with the bins.
        """
        pages = cells >> _PAGE_BITS
        # The range is widened to whole fours of pages, so that batches often have the same one.
        low = int(pages.min()) & ~3
        high = int(pages.max()) | 3
        if high - low < 96:
            # A short range keeps its empty pages too, so that batches can share their features.
            if (low, high) not in self._grids:
                self._grids[low, high] = self._features(np.arange(low, high + 1))
            # Each earlier page has one more bin than it has cells.
            cells += pages
            cells -= low * _PAGE_POINTS
            return cells, (high - low + 1) * _PAGE_POINTS, self._grids[low, high]
        # Number the occupied pages, without sorting unless their range is huge.
        if high - low < 4 * cells.size:
            pages -= low
            seen = np.zeros(high - low + 1, bool)
            seen[pages] = True
            used = np.flatnonzero(seen) + low
            rank = (np.cumsum(seen) - 1).take(pages)
        else:
            used, rank = np.unique(pages, return_inverse=True)
        cells &= _PAGE_POINTS - 2  # The cell's place within its page.
        cells += rank.reshape(cells.shape) * _PAGE_POINTS
        return cells, len(used) * _PAGE_POINTS, self._features(used)

    def __call__(self, batch: Batch) -> Sums:
        cells, fraction = whole_part(self.refit.residuals(self.schedule, batch))
        bins, n_bins, features = self._place(cells)
        n_draws = len(batch)
        if n_draws > 1 and 2 * n_bins * n_draws > _MAX_BINS:
            return self._in_halves(batch)
        # From here on, `bins` counts through all the histograms laid end to end.
        bins += n_bins * batch.shared("histogram", lambda: self._histogram_rows(batch))
        histograms = self._histograms(bins.ravel(), fraction.ravel(), batch, n_bins)
        totals = self.zero_totals(batch)
        cross = np.zeros(n_draws)
        for k, (grid, height) in enumerate(zip(features, self.heights, strict=True)):
            sums = grid.sums(histograms)  # (arms · draws, nodes)
            totals[0, :, k] = height * np.einsum("ij,ij->i", sums, sums).reshape(2, -1)
            if k == 0:
                cross = height * np.einsum("ij,ij->i", sums[:n_draws], sums[n_draws:])
            if not self.request.studentize:
                continue
            sums *= height
            if self.unweighted_rows:
                # With a = q = 1, Σ R·a and Σ R·q are Σ R, and Σ R² is the histogram's sum of S².
                totals[2:, :, k] = totals[0, :, k]
                for points, nodes, matrix in grid.blocks:
                    smoothed = sums[:, nodes] @ matrix.T
                    smoothed *= smoothed
                    squares = np.einsum("ij,ij->i", smoothed, histograms[:, points])
                    totals[1, :, k] += squares.reshape(2, -1)
            else:
                # S at a residual is interpolated between the two ends of its cell.
                at_bins = np.hstack(
                    [sums[:, block.nodes] @ block.matrix.T for block in grid.blocks]
                ).ravel()
                left = at_bins.take(bins)
                self.add_rows(
                    totals[:, :, k], left + fraction * (at_bins[1:].take(bins) - left), batch
                )
        return self.finish(batch.shared("moments", lambda: self.moments(batch)), totals, cross)

    def _in_halves(self, batch: Batch) -> Sums:
        middle = len(batch) // 2
        first = self(batch.part(slice(middle)))
        second = self(batch.part(slice(middle, None)))
        return Sums(*(np.concatenate(parts) for parts in zip(first, second, strict=True)))

    def _histogram_rows(self, batch: Batch) -> Ints:
        """The number of the histogram that each residual is added to, as (draws, rows)."""
        arms = row_arms(self.sample, batch).astype(np.int64)
        return arms * len(batch) + np.arange(len(batch))[:, None]

    def _histograms(self, bins: Ints, fraction: Floats, batch: Batch, n_bins: int) -> Floats:
        """The weight in each bin, as (arms · draws, bins), with all the controls' rows first.

        A residual that is `fraction` of the way along its cell gives that share to the right end.
        """
        size = 2 * len(batch) * n_bins
        masses = None
        if self.sample.arm_weights is not None or batch.copies is not None:
            masses = (row_masses(self.sample, batch, 0) + row_masses(self.sample, batch, 1)).ravel()
            fraction = fraction * masses
        right = np.bincount(bins, fraction, size)
        histograms = np.bincount(bins, masses, size) - right
        histograms[1:] += right[:-1]
        return histograms.reshape(-1, n_bins)
