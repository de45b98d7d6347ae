"""The statistic of a proportional effect: the share of zeros, and a shift in the others' logs."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import row_masses
from pdhet.errors import UntestableError
from pdhet.estimation.regression import Fit, fit_sample
from pdhet.notes import Note, caveat
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import (
    BatchStatistic,
    Component,
    ConditionalNet,
    Replicates,
    SafetyNet,
    TestStatistic,
    normal_neg_log_p,
    standardize,
)
from pdhet.thresholds import ZEROS_WEIGHT


class Positives(NamedTuple):
    """The rows with a positive outcome, as an experiment of their own."""

    logs: Sample
    #: Which of the whole design's units have any such row.
    units: Bools


def positives_of(sample: Sample) -> Positives:
    check_no_negatives(int(np.count_nonzero(sample.y < 0)))
    positives, units = sample.restricted(sample.y > 0)
    return Positives(replace(positives, y=np.log(positives.y)), units)


def fit_positives(logs: Sample) -> Fit:
    if logs.design.counts.sum(axis=0).min() < 2:
        raise UntestableError("an arm has under two units with a positive outcome")
    return fit_sample(logs)[0]


def check_no_negatives(n_negative: int) -> None:
    if n_negative:
        raise UntestableError(
            f"it has {n_negative:,} negative value(s), and a proportional effect needs zeros and "
            "positive values alone"
        )


def zeros_alone_note(reason: UntestableError) -> Note:
    template = "Only the zeros are tested. Among the positive values, {reason}."
    return caveat("zeros_alone", template, reason=reason)


def joined_with_zeros(of_logs: Floats, of_zeros: Floats) -> Floats:
    """-log10 min(p_zeros / w, p_logs / (1 - w)) for w = `ZEROS_WEIGHT`, from each -log10 p."""
    return np.maximum(of_zeros + np.log10(ZEROS_WEIGHT), of_logs + np.log10(1 - ZEROS_WEIGHT))


class ProportionalStatistic(TestStatistic):
    """The difference in the share of zeros, joined with another statistic on the positives' logs.

    Both parts see the same assignments of all the units, so the positives' arms vary in size.
    """

    def __init__(
        self,
        sample: Sample,
        fits: list[Fit],
        options: Options,
        statistic_of_logs: Callable[..., TestStatistic],
    ) -> None:
        super().__init__(sample, fits, options)
        logs, self.units = positives_of(sample)
        #: One for each row that is zero; None if there is none.
        self.zeros = None if logs.size == sample.size else 1.0 * (sample.y == 0)
        #: The statistic on the logs; None if they cannot be tested.
        self.logs: TestStatistic | None = None
        # Rough sums need draws that all treat equally many of these rows.
        exact = replace(options, rough=False)
        try:
            self.logs = statistic_of_logs(logs, [fit_positives(logs)], exact)
        except UntestableError as error:
            if self.zeros is None:
                raise
            self.notes.append(zeros_alone_note(error))
            # The share of zeros alone takes few values, so ties count half.
            self.mid_p = True
        else:
            self.bandwidth = self.logs.bandwidth
            self.notes = self.logs.notes
            self.residual_quantiles = self.logs.residual_quantiles
            self.mid_p = self.logs.mid_p and self.zeros is None

    def safety_net(self) -> SafetyNet | None:
        """This same statistic, with the logs' rank test in the place of their own."""
        net = None if self.logs is None else self.logs.safety_net()
        if net is None or net.window is None:
            return net
        window_in_logs = net.window
        ranks = self._with_logs(net.test)
        return SafetyNet(net.coarseness, lambda: window_in_logs().mapped(np.exp), ranks)

    def conditional_net(self) -> ConditionalNet | None:
        net = None if self.logs is None else self.logs.conditional_net()
        if net is None or net.test is None:
            return net
        return ConditionalNet(self._with_logs(net.test))

    def _with_logs(self, of_logs: TestStatistic | None) -> TestStatistic:
        other = copy(self)
        other.logs = of_logs
        other.mid_p = False
        return other

    def _zeros_gap(self, batch: Batch) -> Floats:
        """The treated's weighted share of zeros less the controls', as (draws, 1)."""
        masses = [row_masses(self.sample, batch, arm) for arm in (0, 1)]
        control, treated = (mass @ self.zeros / mass.sum(axis=1) for mass in masses)
        return (treated - control)[:, None]

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        """The gap in zeros, if there are any, and then the columns of the logs' statistic."""
        if self.logs is None:
            self.plan = Plan(components=("zeros",))
            return BatchStatistic(self._zeros_gap, self.sample.size)
        of_logs = self.logs.statistic()
        self.plan = self.logs.plan
        if self.zeros is None:
            return of_logs
        components_of_logs = self.plan.components or (self.options.method,)
        self.plan |= Plan(components=(*components_of_logs, "zeros"))
        if self.plan.finite_sample_valid:
            # The guarantee needs draws that all treat equally many of the ranked rows.
            self.plan |= Plan(finite_sample_valid=False)
        observed = self.logs.sample.design.treated

        def evaluate(batch: Batch) -> Floats:
            treated = batch.treated[:, self.units]
            n_treated = treated.sum(axis=1)
            # A draw that leaves an arm too few positives counts as a tie with the data.
            treated[np.minimum(n_treated, len(observed) - n_treated) < 2] = observed
            return np.hstack([self._zeros_gap(batch), of_logs.evaluate(Batch(treated))])

        return BatchStatistic(evaluate, max(of_logs.cost, self.sample.size))

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        if self.zeros is None and self.logs is not None:
            return self.logs.score(values, recentre, report)
        observed_gap = values[0, 0]
        z = np.abs(standardize(values[:, 0], 0))
        of_zeros = normal_neg_log_p(z)
        if self.logs is None:
            zeros = Component("zeros", observed_gap, z, 1.0)
            return Replicates(of_zeros, of_zeros, lambda: of_zeros, components=[zeros])

        logs = self.logs.score(values[:, 1:], recentre, report)
        logs_weight = 1 - ZEROS_WEIGHT
        scores = joined_with_zeros(logs.neg_log_p(), of_zeros)
        undivided = Component(self.options.method, logs.statistics[0], logs.scores, 1.0)
        components = [
            part._replace(weight=part.weight * logs_weight)
            for part in logs.components or [undivided]
        ]
        components.append(Component("zeros", observed_gap, z, ZEROS_WEIGHT))
        return Replicates(scores, scores, lambda: scores, components=components, terms=logs.terms)
