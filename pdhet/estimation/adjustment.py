"""An outcome net of its covariates and controls, for bounds, pictures and groups."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.order_statistics import median
from pdhet.compute.passes import run
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.estimation.alignment import align
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.refit import orthonormal_basis
from pdhet.estimation.regression import Fit, fit_regression
from pdhet.estimation.robust import robust_fit


def plain_fit(sample: Sample) -> Fit:
    return run(fit_regression(sample.covariates.shape[1]), sample.rows)


def aligned(sample: Sample, y: Floats) -> tuple[Floats, float]:
    """`y` less its robust constant effect, and that effect."""
    bare = replace(
        sample, y=y, covariates=sample.covariates[:, :0], controls=sample.controls[:, :0]
    )
    effect = float(align(bare.rows, plain_fit(bare)).effect[0])
    return y - effect * sample.treated, effect


def less_common_fit(sample: Sample, columns: Floats) -> Floats:
    """The outcome less one robust fit for both arms, which leaves each person's effect alone."""
    basis = orthonormal_basis(columns)[:, 1:]
    if basis.shape[1] == 0:
        return sample.y
    table = np.column_stack([np.ones(sample.size), sample.treated - 0.5, basis])
    fit = robust_fit(table, sample.y - median(sample.y), sample.rows.weight, threshold=2)
    return sample.y - basis @ fit.coefficients[2:]


def tested_residuals(model: NullModel) -> Floats:
    """What the test compares: the outcome less the effect under the null, and any refit."""
    schedule, observed = model.schedule(), Batch(model.sample.design.treated[None])
    if model.has_slopes:
        return model.refit.residuals(schedule, observed)[0]
    return np.where(model.sample.treated, schedule.treated, schedule.control)


class Unexplained(NamedTuple):
    """The outcome at the covariates' mean, by each arm's own slopes."""

    y: Floats
    #: Each row's part of the effect that those slopes remove.
    removed: Floats


def at_mean_covariates(sample: Sample, fit: Fit) -> Unexplained:
    """With the slopes that the test would fit: none beside a shared atom, robust on long tails."""
    sample = replace(sample, controls=sample.controls[:, :0])
    if sample.covariates.shape[1] == 0:
        return Unexplained(sample.y, np.zeros(sample.size))
    model = NullModel(sample, fit)
    if not model.has_slopes:
        return Unexplained(sample.y, np.zeros(sample.size))
    residuals, basis = tested_residuals(model), model.refit.basis
    y, slopes = np.empty(sample.size), []
    for arm in (~sample.treated, sample.treated):
        line = np.linalg.lstsq(basis[arm], (sample.y - residuals)[arm], rcond=None)[0]
        slopes.append(basis[:, 1:] @ line[1:])
        centre, rows = median(residuals[arm]), np.count_nonzero(arm)
        # Fitting shrinks the smaller arm's residuals more, which must not pass for an effect.
        unshrunk = (residuals[arm] - centre) * np.sqrt((rows - 1) / (rows - basis.shape[1]))
        y[arm] = unshrunk + centre + basis[0, 0] * line[0]
    return Unexplained(y, slopes[1] - slopes[0])
