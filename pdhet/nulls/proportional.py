"""The proportional null: the same rows are zero in both arms, and the others' logs shift alike."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pdhet.arrays import Bools, Floats
from pdhet.compute.rounding import relative_precision
from pdhet.data.sample import Sample
from pdhet.errors import HetError, UntestableError
from pdhet.estimation.descriptives import Descriptives
from pdhet.estimation.effect_scales import Difference, LogRatio
from pdhet.estimation.linearized import Linearized
from pdhet.estimation.regression import Fit
from pdhet.formulas.model import Model
from pdhet.notes import Note, caveat, info, warning
from pdhet.nulls.base import Estimates, Null, Outcome
from pdhet.nulls.caveats import pile_notes
from pdhet.nulls.wording import Wording
from pdhet.options import Options
from pdhet.plan import Plan
from pdhet.statistics.base import (
    TestStatistic,
)
from pdhet.statistics.zeros_and_logs import ProportionalStatistic, fit_positives, positives_of
from pdhet.thresholds import RESIDUE_GAP, RESIDUE_ROUNDINGS, WEAK_F


class Proportional(Null):
    """The treatment multiplies everyone's outcome by one factor, Y(1) = ρ(X) Y(0)."""

    argument = "effect"
    feature = "proportional"
    phrase = "effect='proportional'"
    routes = frozenset(
        {
            "ranks",
            "conditional",
            "asymptotic",
            "counted",
            "moderators",
            "normal law",
            "simulation",
            "dask",
        }
    )
    combines = True
    tests_zeros_apart = True

    @staticmethod
    def setting(value: Any, model: Model) -> str | None:
        if not isinstance(value, str) or value not in ("additive", "proportional"):
            raise HetError(f"effect={value!r} is not known. Use one of 'additive', 'proportional'.")
        return None if value == "additive" else value

    @property
    def wording(self) -> Wording:
        inherited = super().wording
        whose_means = "compliers'" if inherited.cause else "arms'"
        return inherited._replace(
            names=("proportional effects", *inherited.names),
            effect="proportional effect",
            constant="the same percentage",
            linearly="log-linearly",
            variation=" in percentage terms" + inherited.variation,
            columns=(*inherited.columns, "ratio"),
            group_effect=f"ratio of the {whose_means} means",
            group_heading="Ratio",
            scale="log of positive outcomes",
            methods=(*inherited.methods, info("proportional", _METHOD)),
        )

    def prepared(self, sample: Sample, outcome: Outcome) -> tuple[Sample, list[Note]]:
        sample, notes = super().prepared(sample, outcome)
        sample, residue_notes = _without_residue(sample)
        return sample, notes + residue_notes

    def estimates(self, sample: Sample, fit: Fit, of_the_offer: Estimates) -> Estimates:
        """With the ratio: the geometric mean of the factors among the positive rows."""
        in_levels = super().estimates(sample, fit, of_the_offer)
        logs = positives_of(sample).logs
        try:
            fit_of_logs = fit_positives(logs)
            in_logs = super().estimates(logs, fit_of_logs, Estimates(float(fit_of_logs.effect[0])))
        except UntestableError:
            return in_levels
        notes = in_levels.notes
        if logs.size < sample.size and in_logs.first_stage_f < WEAK_F:
            notes += (warning("weak_ratio", _WEAK_RATIO, f=in_logs.first_stage_f, least=WEAK_F),)
        with np.errstate(over="ignore"):
            return in_levels._replace(ratio=float(np.exp(in_logs.ate)), notes=notes)

    def caveats(self, outcome: Descriptives, is_rejected: bool) -> list[Note]:
        """This null allows for a pile at zero, but for no other."""
        if not is_rejected:
            return []
        floor, ceiling = outcome.piles
        return pile_notes(None if floor == 0 else floor, ceiling)

    def statistic(
        self, make: type[TestStatistic], sample: Sample, fits: list[Fit], options: Options
    ) -> TestStatistic:
        return ProportionalStatistic(sample, fits, options, partial(super().statistic, make))

    def linearized(self, sample: Sample, fit: Fit) -> Linearized | None:
        """The sums take the logs themselves, a block at a time."""
        return None

    def effect_scale(self, sample: Sample) -> Difference | None:
        if not sample.has_binary_takeup:
            raise UntestableError(
                "a ratio of means needs take-up with two values; for a dose, use effect='additive'"
            )
        return LogRatio(sample.y, sample.received / sample.full_dose)

    def effect_scale_on_dask(self) -> Difference | None:
        return LogRatio(np.empty(0), np.empty(0))

    def on_its_scale(self, y: Floats) -> tuple[Floats, Bools]:
        return np.log(y[y > 0]), y > 0

    def with_gains(self, sample: Sample, gains: Floats) -> Floats:
        return sample.y * np.exp(gains)

    def without_effect(self, sample: Sample, fit: Fit) -> tuple[Floats, Plan]:
        logs = positives_of(sample).logs
        gains, plan = self._gains(logs, fit_positives(logs))
        y = sample.y.copy()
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
    """With zero for what arithmetic such as 0.1 + 0.2 - 0.3 leaves, whose log would be huge.

    Such values are within rounding error of a typical outcome, and far smaller than every other.
    """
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
