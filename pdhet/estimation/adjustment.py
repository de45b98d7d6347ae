"""An outcome net of its covariates and controls, for bounds, plots and groups.

Fits here are on the distinct rows with their summed weights. So a whole-number weight and a
repeated row give the same fit, though the choice of estimator depends on the number of rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdhet.arrays import Floats, Ints
from pdhet.compute.order_statistics import median
from pdhet.compute.passes import run
from pdhet.data.sample import Sample
from pdhet.estimation.alignment import align
from pdhet.estimation.refit import orthonormal_basis
from pdhet.estimation.regression import Fit, fit_regression, row_weights
from pdhet.estimation.robust import robust_fit
from pdhet.plan import Estimator, Plan
from pdhet.thresholds import LOOSE_CLIP


def plain_fit(sample: Sample) -> Fit:
    """The interacted least squares fit, without `fit_sample`'s refusal of a constant outcome."""
    return run(fit_regression(sample.covariates.shape[1]), sample.rows)


def constant_effect(sample: Sample, y: Floats) -> tuple[float, Plan]:
    """The robust estimate of a constant effect on `y`, without covariates or controls."""
    bare = replace(
        sample, y=y, covariates=sample.covariates[:, :0], controls=sample.controls[:, :0]
    )
    alignment = align(bare.rows, plain_fit(bare))
    return float(alignment.effect[0]), alignment.plan


class DistinctRows(NamedTuple):
    """A sample's rows, gathered into sets of equal ones."""

    #: Each set's first row.
    first: Ints
    #: Each row's set.
    place: Ints
    #: Each set's total weight, scaled to a mean of one.
    weights: Floats


def distinct_rows(sample: Sample, columns: Floats) -> DistinctRows:
    """Rows are equal if they have the same outcome, arm and `columns`."""
    table = pd.DataFrame(np.column_stack([sample.y, sample.treated, columns]))
    place = pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]
    weights = np.bincount(place, row_weights(sample.rows))
    _, first = np.unique(place, return_index=True)
    return DistinctRows(first, place, weights / weights.mean())


def residualize(sample: Sample, columns: Floats) -> Floats:
    """The outcome less its `common_fit`."""
    fitted, _ = common_fit(sample, columns)
    return sample.y - fitted


def common_fit(sample: Sample, columns: Floats) -> tuple[Floats, Estimator | None]:
    """Each row's x'β from a robust regression of the outcome on (1, D, x), and the estimator used.

    x is the row's centred `columns`. Both arms have the same slopes β, so taking this fit off the
    outcome leaves each person's effect alone.
    """
    if columns.shape[1] == 0:
        return np.zeros(sample.size), None
    first, place, weights = distinct_rows(sample, columns)
    y = sample.y[first]
    basis = orthonormal_basis(columns[first])[:, 1:]
    table = np.column_stack([np.ones(len(y)), sample.treated[first] - 0.5, basis])
    fit = robust_fit(table, y - median(y, weights), weights, threshold=LOOSE_CLIP)
    return (basis @ fit.coefficients[2:])[place], fit.estimator
