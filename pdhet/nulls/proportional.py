"""The proportional null: the same rows are zero in both arms, and the others' logs shift alike."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.rounding import relative_precision
from pdhet.data.draws import Batch
from pdhet.data.sample import Sample
from pdhet.data.schedule import row_masses
from pdhet.errors import HetError, UntestableError
from pdhet.estimation.descriptives import Descriptives
from pdhet.estimation.effect_scales import Difference, LogRatio
from pdhet.estimation.regression import Fit, fit_sample
from pdhet.formulas.model import Model
from pdhet.notes import Note, caveat, info, warning
from pdhet.nulls.additive import Additive, Estimates, Outcome, Wording, pile_notes
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import (
    BatchStatistic,
    Component,
    Replicates,
    SafetyNet,
    TestStatistic,
    normal_neg_log_p,
    standardize,
)
from pdhet.thresholds import RESIDUE_GAP, RESIDUE_ROUNDINGS, WEAK_F, ZEROS_WEIGHT


class Proportional(Additive):
    """The treatment multiplies everyone's outcome by one factor."""

    argument, feature = "effect", "proportional"
    phrase = "effect='proportional'"
    inferences = ("permutation", "asymptotic")

    @staticmethod
    def setting(value: Any, model: Model) -> str | None:
        if not isinstance(value, str) or value not in ("additive", "proportional"):
            raise HetError(f"effect={value!r} is not known. Use one of 'additive', 'proportional'.")
        return None if value == "additive" else value

    @property
    def wording(self) -> Wording:
        inner = super().wording
        return inner._replace(
            names=("proportional effects", *inner.names),
            effect="proportional effect",
            constant="the same percentage",
            linearly="log-linearly",
            variation=" in percentage terms" + inner.variation,
            columns=(*inner.columns, "ratio"),
            group_effect="ratio of the compliers' means"
            if inner.cause
            else "ratio of the arms' means",
            group_heading="Ratio",
            scale="log of positive outcomes",
            methods=(*inner.methods, info("proportional", _METHOD)),
        )

    def prepared(self, sample: Sample, outcome: Outcome) -> tuple[Sample, list[Note]]:
        sample, notes = super().prepared(sample, outcome)
        sample, own = _without_residue(sample)
        return sample, notes + own

    def estimates(self, sample: Sample, fit: Fit, of_the_offer: Estimates) -> Estimates:
        """With the ratio: the geometric mean of the factors among the positive rows."""
        in_levels, logs = super().estimates(sample, fit, of_the_offer), _logs(sample)[0]
        try:
            of_logs = _fit_logs(logs)
            in_logs = super().estimates(logs, of_logs, Estimates(float(of_logs.effect[0])))
        except UntestableError:
            return in_levels
        notes = in_levels.notes
        if logs.size < sample.size and in_logs.first_stage_f < WEAK_F:
            notes += (warning("weak_ratio", _WEAK_RATIO, f=in_logs.first_stage_f, least=WEAK_F),)
        with np.errstate(over="ignore"):
            return in_levels._replace(ratio=float(np.exp(in_logs.ate)), notes=notes)

    def caveats(self, outcome: Descriptives, pvalue: float) -> list[Note]:
        """Zeros, and two values of which one is zero, are what this null allows for."""
        floor, ceiling = outcome.piles
        return pile_notes((floor or None, ceiling), pvalue)[:-1]

    def statistic(
        self, make: type[TestStatistic], sample: Sample, fits: list[Fit], options: Options
    ) -> TestStatistic:
        return ProportionalStatistic(sample, fits, options, partial(super().statistic, make))

    def effect_scale(self, sample: Sample) -> Difference | None:
        if not sample.has_binary_takeup:
            raise UntestableError(
                "a ratio of means needs take-up with two values; for a dose, use effect='additive'"
            )
        return LogRatio(sample.y, sample.received / sample.full_dose)

    def on_its_scale(self, y: Floats) -> tuple[Floats, Bools]:
        return np.log(y[y > 0]), y > 0

    def with_gains(self, sample: Sample, gains: Floats) -> Floats:
        return sample.y * np.exp(gains)

    def without_effect(self, sample: Sample, fit: Fit) -> tuple[Floats, Plan]:
        y, logs = sample.y.copy(), _logs(sample)[0]
        gains, plan = self._gains(logs, _fit_logs(logs))
        y[y > 0] /= np.exp(gains)
        return y, plan


_METHOD = (
    "A proportional effect leaves the same rows at zero, so the positive outcomes are tested "
    "in logs, and the ratio is their factor's geometric mean."
)
_WEAK_RATIO = (
    "Among the positive outcomes the first stage is weak (F = {f:.2g}, under {least}), so the "
    "ratio is unreliable."
)


def _without_residue(sample: Sample) -> tuple[Sample, list[Note]]:
    """With zero for what arithmetic such as 0.1 + 0.2 - 0.3 leaves, whose log would be huge."""
    sizes = np.abs(sample.y)
    if not sizes.any():
        return sample, []
    limit = RESIDUE_ROUNDINGS * relative_precision(sample.y) * np.quantile(sizes[sizes > 0], 0.75)
    residue = (sizes > 0) & (sizes < limit)
    if not residue.any() or sizes[sizes >= limit].min() < RESIDUE_GAP * sizes[residue].max():
        return sample, []
    note = caveat(
        "rounding_residue",
        "{rows:,} value(s) of at most {size:.1g} in size were taken for rounding error, and so for "
        "zeros.",
        rows=residue.sum(),
        size=sizes[residue].max(),
    )
    return replace(sample, y=np.where(residue, 0.0, sample.y)), [note]


def check_no_negatives(n_negative: int) -> None:
    if n_negative:
        raise UntestableError(
            f"it has {n_negative:,} negative value(s), and a proportional effect needs zeros and "
            "positive values alone"
        )


def zeros_alone(reason: UntestableError) -> Note:
    template = "Only the zeros are tested. Among the positive values, {reason}."
    return caveat("zeros_alone", template, reason=reason)


def _logs(sample: Sample) -> tuple[Sample, Bools]:
    """The positive rows as an experiment of their own, and which units have any."""
    check_no_negatives(int(np.count_nonzero(sample.y < 0)))
    positives, units = sample.restricted(sample.y > 0)
    return replace(positives, y=np.log(positives.y)), units


def _fit_logs(logs: Sample) -> Fit:
    if logs.design.counts.sum(axis=0).min() < 2:
        raise UntestableError("an arm has under two units with a positive outcome")
    return fit_sample(logs)[0]


def joined_with_zeros(of_logs: Floats, of_zeros: Floats) -> Floats:
    """From -log10 of two tail probabilities: that of the least, over its share of the level."""
    return np.maximum(of_zeros + np.log10(ZEROS_WEIGHT), of_logs + np.log10(1 - ZEROS_WEIGHT))


class ProportionalStatistic(TestStatistic):
    """The difference in the share of zeros, joined with another statistic on the positives' logs.

    Both see the same assignments of all the units, so the positives' arms vary in size.
    """

    def __init__(
        self,
        sample: Sample,
        fits: list[Fit],
        options: Options,
        of_logs: Callable[..., TestStatistic],
    ) -> None:
        super().__init__(sample, fits, options)
        logs, self.units = _logs(sample)
        self.zeros = None if logs.size == sample.size else 1.0 * (sample.y == 0)
        self.logs: TestStatistic | None = None
        try:
            # Rough sums need draws that all treat equally many of these rows.
            self.logs = of_logs(logs, [_fit_logs(logs)], replace(options, rough=False))
        except UntestableError as error:
            if self.zeros is None:
                raise
            self.notes.append(zeros_alone(error))
        else:
            self.bandwidth, self.notes = self.logs.bandwidth, self.logs.notes
            self.residual_quantiles = self.logs.residual_quantiles
        self.mid_p = self.logs.mid_p and self.zeros is None if self.logs else True

    def safety_net(self) -> SafetyNet | None:
        net = None if self.logs is None else self.logs.safety_net()
        if net is None or (window := net.window) is None:
            return net
        ranks = copy(self)
        ranks.logs, ranks.mid_p = net.ranks, False
        return SafetyNet(net.coarseness, lambda: window().mapped(np.exp), ranks)

    def _zeros_gap(self, batch: Batch) -> Floats:
        masses = [row_masses(self.sample, batch, arm) for arm in (0, 1)]
        control, treated = (mass @ self.zeros / mass.sum(axis=1) for mass in masses)
        return (treated - control)[:, None]

    def statistic(self, effect: Floats | None = None) -> BatchStatistic:
        if self.logs is None:
            self.plan = Plan(components=("zeros",))
            return BatchStatistic(self._zeros_gap, self.sample.size)
        of_logs, observed = self.logs.statistic(), self.logs.sample.design.treated
        self.plan = self.logs.plan
        if self.zeros is None:
            return of_logs
        on_the_logs = self.plan.components or (self.options.method,)
        self.plan |= Plan(components=(*on_the_logs, "zeros"))
        if self.plan.finite_sample_valid:
            # The guarantee needs draws that all treat equally many of the ranked rows.
            self.plan |= Plan(finite_sample_valid=False)

        def evaluate(batch: Batch) -> Floats:
            treated = batch.treated[:, self.units]
            counts = treated.sum(axis=1)
            # A draw that leaves an arm too few positives counts as a tie with the data.
            treated[np.minimum(counts, len(observed) - counts) < 2] = observed
            return np.hstack([self._zeros_gap(batch), of_logs.evaluate(Batch(treated))])

        return BatchStatistic(evaluate, max(of_logs.cost, self.sample.size))

    def score(self, values: Floats, recentre: bool = False, report: bool = True) -> Replicates:
        if self.zeros is None and self.logs is not None:
            return self.logs.score(values, recentre, report)
        z = np.abs(standardize(values[:, 0], 0))
        scores = normal_neg_log_p(z)
        components = [Component("zeros", values[0, 0], z, ZEROS_WEIGHT if self.logs else 1.0)]
        if self.logs is not None:
            logs, rest = self.logs.score(values[:, 1:], recentre, report), 1 - ZEROS_WEIGHT
            scores = joined_with_zeros(logs.neg_log_p(), scores)
            whole = [Component(self.options.method, logs.statistics[0], logs.scores, 1.0)]
            parts = [part._replace(weight=part.weight * rest) for part in logs.components or whole]
            components = parts + components
        return Replicates(scores, scores, lambda: scores, components=components)
