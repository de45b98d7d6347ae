"""Data built to fall just on one side of a threshold.

These tests write each threshold as a literal, so that they fail when the constant changes.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

import pdhet
from pdhet.data.design import Design
from pdhet.data.sample import Sample

FEW_DRAWS = {"n_resamples": 39, "rng": 0}


def bell(n):
    """Normal quantiles, which have no sampling error."""
    return ndtri((np.arange(n) + 0.5) / n)


def tied(n, at_zero):
    """`at_zero` zeros, and then distinct positive values."""
    return np.r_[np.zeros(at_zero), 5 + bell(n - at_zero)]


def signs(n, run=1):
    """Runs of 1 and -1. Those of lengths 1, 2 and 4 are orthogonal."""
    return 1.0 - 2 * (np.arange(n) // run % 2)


def arms(control, treated, **columns):
    y = np.r_[control, treated].astype(float)
    d = np.repeat([0, 1], [len(control), len(treated)])
    x = np.random.default_rng(0).normal(size=len(y))
    return pd.DataFrame({"y": y, "D": d, "x": x} | columns)


def sample_of(df):
    nothing = np.empty((len(df), 0))
    takeup = df["T"].to_numpy(float) if "T" in df else None
    return Sample(df.y.to_numpy(), nothing, nothing, None, Design(df.D.to_numpy() == 1), takeup)


def choices(df, formula="y ~ D", **options):
    return df.het.test(formula, **FEW_DRAWS | options).fit_options


def warned(call, formula="y ~ D", **options):
    """The text of all the call's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdhet.HetWarning)
        call(formula, **options)
    return " ".join(str(warning.message) for warning in caught)
