"""What a user would run without pdhet."""

import warnings

import numpy as np
from scipy.stats import permutation_test

DRAWS = 1999


def _arms(df):
    return df.y[df.D == 1].to_numpy(), df.y[df.D == 0].to_numpy()


def _plain_l(a, b):
    return np.exp(-((a[:, None] - a) ** 2)).mean() - np.exp(-((b[:, None] - b) ** 2)).mean()


def _plain_sks(a, b):
    a, b = np.sort(a - a.mean()), np.sort(b - b.mean())
    at = np.concatenate([a, b])
    return np.abs(a.searchsorted(at, "right") / len(a) - b.searchsorted(at, "right") / len(b)).max()


def scipy_l(df):
    treated, control = _arms(df)
    aligned = treated - treated.mean() + control.mean()
    permutation_test((aligned, control), _plain_l, n_resamples=DRAWS)


def scipy_sks(df, effect):
    treated, control = _arms(df)
    permutation_test(
        (treated - effect, control), _plain_sks, n_resamples=DRAWS, alternative="greater"
    )


def hyppo_mmd(df, draws):
    from hyppo.ksample import MMD

    treated, control = ((arm - arm.mean())[:, None] for arm in _arms(df))
    with warnings.catch_warnings(action="ignore"):  # It warns that the draws are few.
        MMD().test(treated, control, reps=draws, auto=False)


def draw_assignments(df):
    np.random.default_rng(0).permuted(np.tile(df.D.to_numpy(), (DRAWS, 1)), axis=1)


def statsmodels_ols(df, covariates):
    from statsmodels.regression.linear_model import OLS

    main = np.column_stack([np.ones(len(df)), df[covariates]])
    OLS(df.y.to_numpy(), np.hstack([main, main * df.D.to_numpy()[:, None]])).fit()
