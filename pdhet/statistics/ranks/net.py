"""The rank test as the default's safety net, on draws of rows."""

from pdhet.estimation.null_model import NullModel
from pdhet.statistics.base import SafetyNet, already_fitted
from pdhet.statistics.ranks.coarseness import sample_coarseness
from pdhet.statistics.ranks.statistic import RankStatistic
from pdhet.thresholds import MIN_UNITS_PER_NET_SLOPE


def rank_net(model: NullModel) -> SafetyNet | None:
    """The net for an outcome that is already fitted under the null.

    There is none where every candidate effect would need a new ranking, which is too slow. It has
    no rank test where a heap, or too few units for the slopes, would make one reject too often.
    """
    if not model.moves_one_group:
        return None
    coarseness = sample_coarseness(model.sample)
    if coarseness.rank_degree is None:
        return SafetyNet(coarseness)
    units_in_smaller_arm = model.sample.design.counts.sum(axis=0).min()
    if units_in_smaller_arm < MIN_UNITS_PER_NET_SLOPE * model.fit.n_covariates:
        return SafetyNet(coarseness)
    ranks = RankStatistic(
        model.sample, [model.fit], model.options, already_fitted(model), coarseness
    )
    return SafetyNet(coarseness, ranks.window, ranks)
