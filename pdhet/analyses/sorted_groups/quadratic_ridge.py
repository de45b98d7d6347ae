"""Ridge regression on columns, their squares and their products, predicted out of fold."""

from collections.abc import Iterator

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import membership
from pdhet.thresholds import LEARNER_CLIP, MAX_PRODUCT_COLUMNS, PRODUCT_PENALTY

_ROWS_AT_ONCE = 2048


def bounded_scores(columns: Floats) -> Floats:
    """Centred, in sds and clipped. A two-valued column's values are two apart, however rare."""
    scores = []
    for column in columns.T:
        low, high = column.min(), column.max()
        if ((column == low) | (column == high)).all():
            score = 2.0 * (column == high)
        else:
            score = np.clip((column - column.mean()) / column.std(), -LEARNER_CLIP, LEARNER_CLIP)
            score /= score.std()
        scores.append(score - score.mean())
    return np.column_stack(scores)


def penalties(grams: Floats, moments: Floats, noise: Floats) -> Floats:
    """Each fit's ridge penalty for one block of features, by the method of moments.

    With b = F'Wy and G = F'WF, |b|² less `noise`, the sum of each unit's own |b|², estimates the
    coefficients' variance times |G|². The penalty is the errors' variance over the mean of that
    variance, given the estimate and that it is positive. Fits run along the first axis.
    """
    from scipy.special import erfcx

    size = np.sqrt(np.einsum("kij,kij->k", grams, grams))
    with np.errstate(all="ignore"):
        z = ((moments**2).sum(axis=1) / noise - 1) * np.einsum("kii->k", grams) / (2**0.5 * size)
        found = size / 2**0.5 / (z + (2 / np.pi) ** 0.5 / erfcx(-z / 2**0.5))
    return np.where((noise > 0) & (size > 0), found, 1.0)


class QuadraticRidge:
    """`relevance` ranks the columns, where there are too many to take all their products."""

    def __init__(
        self, scores: Floats, weights: Floats, unit: Ints | None, relevance: Floats
    ) -> None:
        self.scores, self.weights, self.unit = scores, weights, unit
        crossed = np.sort(np.argsort(-relevance, kind="stable")[:MAX_PRODUCT_COLUMNS])
        first, second = crossed[np.array(np.triu_indices(len(crossed)))]
        is_dummy = ((scores == scores.min(axis=0)) | (scores == scores.max(axis=0))).all(axis=0)
        new = (first != second) | ~is_dummy[first]
        self.first, self.second = first[new], second[new]
        self.scale = np.where(self.first == self.second, 0.5**0.5, 1.0)
        products = (scores.T * weights) @ scores / weights.sum()
        self.centre = np.r_[
            np.average(scores, axis=0, weights=weights),
            products[self.first, self.second] * self.scale,
        ]
        self.blocks = slice(scores.shape[1]), slice(scores.shape[1], None)

    def _features(self, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Features by rows, for a few of the rows at a time."""
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[start : start + _ROWS_AT_ONCE]
            own = np.ascontiguousarray(self.scores[some].T)
            products = own[self.first] * own[self.second] * self.scale[:, None]
            yield some, np.vstack([own, products]) - self.centre[:, None]

    def noise(self, target: Floats) -> Floats:
        """Units by blocks: the squared length of each unit's part of F'Wy."""
        n_rows, weighted = len(target), self.weights * target
        unit = np.arange(n_rows) if self.unit is None else self.unit
        noise, carried = np.zeros((unit.max() + 1, 2)), (-1, np.zeros(len(self.centre)))
        for rows, features in self._features(np.argsort(unit, kind="stable")):
            first = unit[rows[0]]
            parts = membership(unit[rows] - first) @ (features * weighted[rows]).T
            # A cluster may have begun among the rows before.
            parts[0] += carried[1] * (carried[0] == first)
            carried = unit[rows[-1]], parts[-1]
            for place, block in enumerate(self.blocks):
                noise[first : first + len(parts), place] = (parts[:, block] ** 2).sum(axis=1)
        return noise

    def out_of_fold(self, target: Floats, noise: Floats, unit_fold: Ints) -> Floats:
        """Each row's prediction from the other folds. `target` is centred, and has that `noise`."""
        fold = unit_fold if self.unit is None else unit_fold[self.unit]
        folds = [np.flatnonzero(fold == k) for k in range(fold.max() + 1)]
        grams = np.zeros((len(folds), len(self.centre), len(self.centre)))
        moments, roots = np.zeros(grams.shape[:2]), np.sqrt(self.weights)
        for k, members in enumerate(folds):
            for rows, features in self._features(members):
                features *= roots[rows]
                grams[k] += features @ features.T
                moments[k] += features @ (roots[rows] * target[rows])
        others = 1 - np.eye(len(folds))
        grams, moments = np.tensordot(others, grams, 1), others @ moments
        noise, diagonals = others @ (membership(unit_fold) @ noise), np.einsum("kii->ki", grams)
        for block, own, factor in zip(self.blocks, noise.T, (1, PRODUCT_PENALTY), strict=True):
            found = penalties(grams[:, block, block], moments[:, block], own)
            diagonals[:, block] += factor * found[:, None]
        slopes = np.linalg.solve(grams, moments[:, :, None])[:, :, 0]
        predictions, n_columns = -(slopes @ self.centre)[fold], self.scores.shape[1]
        forms = np.zeros((len(folds), n_columns, n_columns))
        forms[:, self.first, self.second] = slopes[:, n_columns:] * self.scale
        for rows, form, linear in zip(folds, forms, slopes[:, :n_columns], strict=True):
            scores = self.scores[rows]
            predictions[rows] += np.einsum("ij,ij->i", scores @ form + linear, scores)
        return predictions
