"""Small experiments for the tests."""

import re

import numpy as np
import pandas as pd

from pdhet.data.design import Design
from pdhet.data.sample import Sample
from pdhet.estimation.null_model import NullModel
from pdhet.estimation.regression import fit_sample
from pdhet.options import Options

KINDS = ["continuous", "tied", "heavy", "zeros"]


def outcome(kind, n, rng):
    return {
        "continuous": lambda: rng.normal(size=n),
        "tied": lambda: rng.poisson(2, n).astype(float),
        "heavy": lambda: rng.standard_cauchy(n),
        "zeros": lambda: rng.lognormal(size=n) * (rng.random(n) < 0.3),
        "binary": lambda: (rng.random(n) < 0.4).astype(float),
        "currency": lambda: np.round(rng.lognormal(7, 1, n), -2) * (rng.random(n) < 0.7),
    }[kind]()


def experiment(n=90, kind="continuous", seed=0, share=0.4):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": outcome(kind, n, rng),
            "y2": rng.exponential(size=n),
            "D": (rng.permutation(n) < share * n).astype(int),
            "x1": rng.normal(size=n),
            "x2": rng.integers(0, 2, n).astype(float),
            "g": rng.choice(["north", "south", "west"], n),
            "w": rng.uniform(0.5, 3, n),
        }
    )


def clustered(n_clusters=24, seed=0):
    """Clusters of unequal size in two strata with unequal treated shares."""
    rng = np.random.default_rng(seed)
    cluster = rng.permutation(np.repeat(np.arange(n_clusters), rng.integers(2, 8, n_clusters)))
    df = experiment(len(cluster), seed=seed)
    treated = np.where(cluster % 2, cluster < 0.45 * n_clusters, cluster < 0.55 * n_clusters)
    return df.assign(c=cluster, s=cluster % 2, D=treated.astype(int), y=df.y + cluster % 3)


def null_model(df, formula):
    """For a formula of plain columns, as in "y ~ D | x1 + x2"."""
    outcome, _, *terms = re.findall(r"\w+", formula)
    x = df[terms].to_numpy(float)
    sample = Sample(df[outcome].to_numpy(), x, x[:, :0], None, Design(df.D.to_numpy() == 1))
    return NullModel(sample, fit_sample(sample)[0], Options())


def shuffles(d, n_draws=99, seed=1):
    return np.random.default_rng(seed).permuted(np.tile(d, (n_draws, 1)), axis=1)


def opposite_spreads(n, change=0.3):
    """The treatment widens the outcomes where x2 is 1, and narrows the others as much."""
    df = experiment(n, share=0.5)
    return df.assign(y=df.y * np.sqrt(1 + np.tanh(2 * change) * df.D * (2 * df.x2 - 1)))
