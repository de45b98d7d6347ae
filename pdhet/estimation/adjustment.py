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
from pdhet.estimation.regression import (
    Fit,
    fit_regression,
    row_weights,
)
from pdhet.estimation.robust import robust_fit
from pdhet.plan import Estimator, Plan
from pdhet.thresholds import LOOSE_CLIP


def plain_fit(sample: Sample) -> Fit:
    return run(fit_regression(sample.covariates.shape[1]), sample.rows)


def constant_effect(sample: Sample, y: Floats) -> tuple[float, Plan]:
    """The robust estimate of a constant effect on `y`, without covariates or controls."""
    bare = replace(
        sample, y=y, covariates=sample.covariates[:, :0], controls=sample.controls[:, :0]
    )
    alignment = align(bare.rows, plain_fit(bare))
    return float(alignment.effect[0]), alignment.plan


class DistinctRows(NamedTuple):
    #: The first of each set of equal rows, each row's set, and each set's weight.
    first: Ints
    place: Ints
    weights: Floats


def distinct_rows(sample: Sample, columns: Floats) -> DistinctRows:
    table = pd.DataFrame(np.column_stack([sample.y, sample.treated, columns]))
    place = pd.factorize(pd.util.hash_pandas_object(table, index=False))[0]
    weights = np.bincount(place, row_weights(sample.rows))
    return DistinctRows(np.unique(place, return_index=True)[1], place, weights / weights.mean())


def residualize(sample: Sample, columns: Floats) -> Floats:
    return sample.y - common_fit(sample, columns)[0]


def common_fit(sample: Sample, columns: Floats) -> tuple[Floats, Estimator | None]:
    """One robust fit for both arms. Taking it off the outcome leaves each person's effect alone."""
    if columns.shape[1] == 0:
        return np.zeros(sample.size), None
    first, place, weights = distinct_rows(sample, columns)
    basis, y = orthonormal_basis(columns[first])[:, 1:], sample.y[first]
    table = np.column_stack([np.ones(len(y)), sample.treated[first] - 0.5, basis])
    fit = robust_fit(table, y - median(y, weights), weights, threshold=LOOSE_CLIP)
    return (basis @ fit.coefficients[2:])[place], fit.estimator
