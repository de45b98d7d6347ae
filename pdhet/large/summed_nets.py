"""The default's safety net by sums: the rank test and the conditional test, beside the main one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pdhet.arrays import Floats
from pdhet.compute.passes import Algorithm, through, together
from pdhet.data.sample import DesignCounts, Rows
from pdhet.data.terms import Terms
from pdhet.estimation.regression import Fit
from pdhet.inference.pvalues import Inference
from pdhet.inference.safety_net import NetDraws, with_nets
from pdhet.large.summed_conditional import SummedConditional, summed_conditional
from pdhet.large.summed_ranks import summed_ranks
from pdhet.options import DEFAULT_RESAMPLES, Options
from pdhet.statistics.base import Replicates
from pdhet.statistics.zeros_and_logs import joined_with_zeros

#: Under the asymptotic test, the draws that show whether a net might fire.
_FIRST_DRAWS = 499


def with_summed_nets(
    inference: Algorithm[Inference | None],
    fit: Fit,
    design_counts: DesignCounts,
    terms: Terms,
    options: Options,
    to_logs: Callable[[Rows], Rows] | None = None,
) -> Algorithm[Inference | None]:
    """Run `inference` and, for the default method, the nets, in passes that they share.

    With `to_logs`, the nets test the rows that it gives, and `fit` is the fit to those.
    """
    if options.method != "adaptive":
        return (yield from inference)
    nets = together(summed_ranks(fit, design_counts), summed_conditional(fit, design_counts, terms))
    if to_logs is not None:
        nets = through(to_logs, nets)
    inferred, ((rank_net, ranks), conditional) = yield from together(inference, nets)
    if inferred is None:
        return None

    window_in_logs = rank_net.window
    if to_logs is not None and window_in_logs is not None:
        rank_net = rank_net._replace(window=lambda: window_in_logs().mapped(np.exp))
    n_draws = n_resamples = options.n_resamples
    seed = options.seed
    if inferred.inference == "asymptotic":
        n_draws = _FIRST_DRAWS
        n_resamples = DEFAULT_RESAMPLES
        # An asymptotic p-value must not depend on the seed.
        seed = 0
    zeros_pvalue = {part.name: part.pvalue for part in inferred.components}.get("zeros")
    if ranks is not None:
        ranks = ranks._replace(zeros_pvalue=zeros_pvalue).draws(n_draws, n_resamples, seed)
    if isinstance(conditional, SummedConditional):
        conditional = conditional.draws(n_draws, n_resamples, seed)
        if zeros_pvalue is not None:
            score = partial(_with_zeros, conditional, zeros_pvalue, seed)
            conditional = conditional._replace(score=score)
    return with_nets(inferred, rank_net, ranks, conditional)


def _with_zeros(draws: NetDraws, zeros_pvalue: float, seed: int, values: Floats) -> Replicates:
    """Join the logs' test with that of the shares of zeros, as where rows are drawn.

    Under the null the zeros' p-value is uniform, and independent of the logs.
    """
    of_logs = draws.score(values)
    pvalues = np.r_[zeros_pvalue, np.random.default_rng([seed, 3]).random(len(values) - 1)]
    scores = joined_with_zeros(of_logs.scores, -np.log10(np.maximum(pvalues, 1e-300)))
    return replace(of_logs, scores=scores)
