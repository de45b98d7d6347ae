"""Ridge regression on columns, their squares and their products, predicted out of fold."""

from collections.abc import Iterator

import numpy as np

from pdhet.arrays import Floats, Ints
from pdhet.compute.groups import membership
from pdhet.thresholds import LEARNER_CLIP, MAX_PRODUCT_COLUMNS, PRODUCT_PENALTY

_ROWS_AT_ONCE = 2048


def bounded_scores(columns: Floats) -> Floats:
    """The columns centred, in sds and clipped, as (rows, columns).

    A two-valued column is not standardized: its values are two apart, however rare one is.
    """
    scores = []
    for column in columns.T:
        low = column.min()
        high = column.max()
        if ((column == low) | (column == high)).all():
            score = 2.0 * (column == high)
        else:
            score = np.clip((column - column.mean()) / column.std(), -LEARNER_CLIP, LEARNER_CLIP)
            score /= score.std()
        scores.append(score - score.mean())
    return np.column_stack(scores)


def penalties(grams: Floats, moments: Floats, noise: Floats) -> Floats:
    """Each fit's ridge penalty for one block of features, by the method of moments.

    `grams` is G = F'WF, as (fits, features, features), and `moments` is b = F'Wy, as (fits,
    features). `noise` is each fit's sum over the units of their own parts' |b|².

    Then (|b|² - noise) / ‖G‖² estimates the variance of the coefficients, and z is that estimate
    over its standard error. The penalty is the errors' variance over the mean of the coefficients',
    given the estimate and that a variance is positive:

        ‖G‖ / (√2 [z + φ(z) / Φ(z)]).
    """
    from scipy.special import erfcx

    norm = np.sqrt(np.einsum("kij,kij->k", grams, grams))
    trace = np.einsum("kii->k", grams)
    with np.errstate(all="ignore"):
        z = ((moments**2).sum(axis=1) / noise - 1) * trace / (2**0.5 * norm)
        inverse_mills_ratio = (2 / np.pi) ** 0.5 / erfcx(-z / 2**0.5)
        penalty = norm / 2**0.5 / (z + inverse_mills_ratio)
    return np.where((noise > 0) & (norm > 0), penalty, 1.0)


class QuadraticRidge:
    """A ridge whose features F come in two blocks: the columns, and their squares and products.

    `scores` is (rows, columns), from `bounded_scores`. `unit` is each row's cluster, if any.
    `relevance` ranks the columns, where there are too many to take all their products.
    """

    def __init__(
        self, scores: Floats, weights: Floats, unit: Ints | None, relevance: Floats
    ) -> None:
        self.scores = scores
        self.weights = weights
        self.unit = unit
        crossed = np.sort(np.argsort(-relevance, kind="stable")[:MAX_PRODUCT_COLUMNS])
        first, second = crossed[np.array(np.triu_indices(len(crossed)))]
        # A dummy's square says nothing that the dummy does not.
        is_dummy = ((scores == scores.min(axis=0)) | (scores == scores.max(axis=0))).all(axis=0)
        is_kept = (first != second) | ~is_dummy[first]
        #: The two columns of each product.
        self.first = first[is_kept]
        self.second = second[is_kept]
        #: A standard normal's square has twice the variance of the product of two.
        self.scale = np.where(self.first == self.second, 0.5**0.5, 1.0)
        mean_products = (scores.T * weights) @ scores / weights.sum()
        #: Each feature's weighted mean.
        self.centre = np.r_[
            np.average(scores, axis=0, weights=weights),
            mean_products[self.first, self.second] * self.scale,
        ]
        n_columns = scores.shape[1]
        self.blocks = slice(n_columns), slice(n_columns, None)

    def _features(self, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
        """A few of the rows at a time, with their centred features as (features, rows)."""
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            chunk = rows[start : start + _ROWS_AT_ONCE]
            columns = np.ascontiguousarray(self.scores[chunk].T)
            products = columns[self.first] * columns[self.second] * self.scale[:, None]
            yield chunk, np.vstack([columns, products]) - self.centre[:, None]

    def noise(self, target: Floats) -> Floats:
        """(units, blocks): the squared length of each unit's part of F'Wy, for the target y."""
        weighted = self.weights * target
        unit = np.arange(len(target)) if self.unit is None else self.unit
        noise = np.zeros((unit.max() + 1, len(self.blocks)))
        last_unit = -1
        last_part = np.zeros(len(self.centre))
        for rows, features in self._features(np.argsort(unit, kind="stable")):
            first_unit = unit[rows[0]]
            parts = membership(unit[rows] - first_unit) @ (features * weighted[rows]).T
            if first_unit == last_unit:
                # The cluster began in the chunk before.
                parts[0] += last_part
            last_unit = unit[rows[-1]]
            last_part = parts[-1]
            for place, block in enumerate(self.blocks):
                noise[first_unit : last_unit + 1, place] = (parts[:, block] ** 2).sum(axis=1)
        return noise

    def out_of_fold(self, target: Floats, noise: Floats, unit_fold: Ints) -> Floats:
        """Each row's prediction from the other folds. `target` is centred, and has that `noise`."""
        fold = unit_fold if self.unit is None else unit_fold[self.unit]
        folds = [np.flatnonzero(fold == k) for k in range(fold.max() + 1)]
        slopes = self._fit_without_each(folds, target, membership(unit_fold) @ noise)

        # The products enter as a quadratic form in the columns, so that none has to be formed.
        n_columns = self.scores.shape[1]
        forms = np.zeros((len(folds), n_columns, n_columns))
        forms[:, self.first, self.second] = slopes[:, n_columns:] * self.scale
        predictions = -(slopes @ self.centre)[fold]
        for rows, form, linear in zip(folds, forms, slopes[:, :n_columns], strict=True):
            scores = self.scores[rows]
            predictions[rows] += np.einsum("ij,ij->i", scores @ form + linear, scores)
        return predictions

    def _fit_without_each(self, folds: list[Ints], target: Floats, fold_noise: Floats) -> Floats:
        """(folds, features): the slopes (F'WF + Λ)⁻¹ F'Wy, and their Λ, from the other folds."""
        grams = np.zeros((len(folds), len(self.centre), len(self.centre)))
        moments = np.zeros(grams.shape[:2])
        root_weights = np.sqrt(self.weights)
        for k, members in enumerate(folds):
            for rows, features in self._features(members):
                features *= root_weights[rows]
                grams[k] += features @ features.T
                moments[k] += features @ (root_weights[rows] * target[rows])

        others = 1 - np.eye(len(folds))
        grams = np.tensordot(others, grams, 1)
        moments = others @ moments
        noise = others @ fold_noise
        # This is a view, through which the penalties are added to `grams`.
        diagonals = np.einsum("kii->ki", grams)
        factors = (1, PRODUCT_PENALTY)
        for block, block_noise, factor in zip(self.blocks, noise.T, factors, strict=True):
            penalty = penalties(grams[:, block, block], moments[:, block], block_noise)
            diagonals[:, block] += factor * penalty[:, None]
        return np.linalg.solve(grams, moments[:, :, None])[:, :, 0]
