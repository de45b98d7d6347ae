"""The two comparators that bring their own reference distribution."""

import numpy as np

from pdhet.compute.order_statistics import largest_tie
from pdhet.data.sample import Sample
from pdhet.errors import UntestableError
from pdhet.inference.pvalues import Inference, resampled_inference
from pdhet.notes import warning
from pdhet.options import Options
from pdhet.statistics.base import Replicates, normal_neg_log_p
from pdhet.statistics.moments import centred_quantile_effects, variance_ratio
from pdhet.thresholds import MAX_KURTOSIS, MAX_TIES_FOR_DENSITY, MIN_VARIANCE_RATIO_ROWS


def direct_test(sample: Sample, options: Options) -> Inference:
    if options.method == "variance_ratio":
        return variance_ratio_test(sample)
    return subsampling_test(sample, options)


def variance_ratio_test(sample: Sample) -> Inference:
    """The z test of log(s₁² / s₀²), with a standard error that allows for kurtosis."""
    log_ratio, se, kurtosis = variance_ratio(sample.y, sample.treated)
    z = float(log_ratio / se)
    pvalue = float(10 ** -normal_neg_log_p(np.array(z)))
    inferred = Inference("asymptotic", z, min(pvalue, 1.0), zvalue=z)
    if kurtosis > MAX_KURTOSIS or sample.design.counts.min() < MIN_VARIANCE_RATIO_ROWS:
        inferred.notes.append(
            warning(
                "variance_ratio_size",
                "The variance-ratio test rejects true nulls too often with heavy tails or small "
                "arms (kurtosis {kurtosis:.3g}; {rows} in the smaller arm).¶ The default method "
                "holds its size.",
                kurtosis=kurtosis,
                rows=sample.design.counts.min(),
            )
        )
    return inferred


def subsampling_test(sample: Sample, options: Options) -> Inference:
    """A reconstruction of the quantile test of Chernozhukov and Fernández-Val (2005).

    With v the quantile effects less the average effect, the statistic is √n max |v|. Its law is
    that of √b max |v_b - v| over random subsets of b = 20 + n^¼ rows.
    """
    n_rows = sample.size
    treated = sample.treated
    subset_size = int(20 + n_rows**0.25)
    if n_rows < 2 * subset_size or sample.design.counts.min() * subset_size < n_rows:
        raise UntestableError(
            f"method='subsampling' draws subsets of {subset_size} rows, so it needs "
            f"{2 * subset_size} rows and 1 in {subset_size} of them in each arm; use the default "
            "method"
        )
    y = sample.y - np.where(treated, np.median(sample.y[treated]), np.median(sample.y[~treated]))
    observed = centred_quantile_effects(y[None], treated[None])
    rng = np.random.default_rng([options.seed, sample.design.stream])
    subsets: list[np.ndarray] = []
    while len(subsets) < options.n_resamples:
        rows = rng.choice(n_rows, subset_size, replace=False)
        if 0 < np.count_nonzero(treated[rows]) < subset_size:
            subsets.append(rows)
    picked = np.array(subsets)
    gaps = np.abs(centred_quantile_effects(y[picked], treated[picked]) - observed).max(axis=1)
    scores = np.r_[np.sqrt(n_rows) * np.abs(observed).max(), np.sqrt(subset_size) * gaps]
    inferred = resampled_inference("subsampling", Replicates(scores, scores, lambda: scores))
    if largest_tie(sample.y, treated) > MAX_TIES_FOR_DENSITY:
        inferred.notes.append(
            warning(
                "subsampling_ties",
                "Many outcomes are tied, and subsampling is built for continuous ones: it "
                "can reject true nulls far too often here.¶ The default method handles ties.",
            )
        )
    return inferred
