"""A contrast is one outcome in one treated arm against the control, within one subgroup."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdhet.arrays import Ints
from pdhet.caller import warn
from pdhet.compute.passes import Algorithm, together
from pdhet.data.attrition import Attrition
from pdhet.data.sample import DesignCounts
from pdhet.data.subgroups import Subgroup
from pdhet.data.terms import Terms
from pdhet.data.treatment import Arms
from pdhet.errors import UntestableError
from pdhet.estimation.degrees_of_freedom import average_effect_df
from pdhet.estimation.descriptives import Descriptives, describe_outcome
from pdhet.estimation.regression import Fit
from pdhet.estimation.residual_quantiles import (
    ResidualQuantiles,
    effective_sizes,
    residual_sketches,
)
from pdhet.estimation.standard_errors import average_effect_se
from pdhet.formulas.model import Model
from pdhet.inference.pvalues import Inference
from pdhet.notes import Note, info, warnings_among
from pdhet.nulls.base import Estimates
from pdhet.pipeline.call import Call
from pdhet.render.levels import flat
from pdhet.results.member import Member


@dataclass
class Contrast:
    """It gathers what is learnt on the way to a result, in memory or on Dask alike."""

    #: The model that its rows were read by.
    model: Model
    outcome: Any
    #: The outcome's place in that model; None for all of them in a joint test.
    place: int | None
    arms: Arms
    arm: int
    subgroup: Subgroup
    subgroup_place: int
    #: Rows of the subgroup, complete or not, less the complete ones of the other arms.
    n_rows: int
    notes: list[Note]
    refusal: UntestableError | None = None
    attrition: Attrition = field(default_factory=Attrition)
    design_counts: DesignCounts | None = None
    arm_rows: tuple[int, int] = (0, 0)
    estimates: Estimates = field(default_factory=Estimates)
    #: The degrees of freedom of the average effect's standard error.
    ate_df: float = np.nan
    #: One for each outcome.
    descriptives: list[Descriptives] = field(default_factory=list)
    residual_quantiles: ResidualQuantiles | None = None
    effective_sizes: tuple[float, float] = (np.nan, np.nan)
    #: The floor and the ceiling that the null allows for.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    #: On Dask, what the columns stand for. In memory the sample has that.
    terms: Terms = field(default_factory=Terms)
    #: For each outcome, the columns of each covariate whose gaps were filled.
    filled_places: list[dict[str, list[int]]] = field(default_factory=list)
    #: What the analysis gives: a test has its inference, and any other call its result.
    inferred: Inference | None = None
    result: Member | None = None

    @property
    def treatment(self) -> Any:
        return self.arms.levels[self.arm]

    @property
    def control(self) -> Any:
        return self.arms.levels[0]

    @property
    def n_dropped(self) -> int:
        return int(self.n_rows - sum(self.arm_rows))

    def refuse(self, error: UntestableError) -> None:
        self.refusal = error
        self.estimates = Estimates()
        self.residual_quantiles = None

    def describe(self, fit: Fit, names: list[str], for_plots: bool) -> Algorithm[None]:
        """Record the average effect, the outcome's moments and any redundant columns."""
        assert self.design_counts is not None
        self.notes += _redundancy_notes(fit, names)
        steps: list[Algorithm[Any]] = [
            average_effect_se(fit, self.design_counts),
            average_effect_df(fit, self.design_counts),
            describe_outcome(fit),
        ]
        if for_plots:
            steps.append(residual_sketches(fit))
        error, self.ate_df, descriptives, *sketches = yield from together(*steps)
        ate = float(fit.effect[0])
        self.estimates = Estimates(ate, error)
        self.descriptives = [descriptives]
        if for_plots:
            self.residual_quantiles = ResidualQuantiles(sketches[0], ate)
            self.effective_sizes = fit.arm_rows
            if self.design_counts.cluster_stratum is not None or fit.weighted:
                self.effective_sizes = yield from effective_sizes(fit, sketches[0])

    def finish_test(self, inferred: Inference) -> None:
        """The residuals that were tested take the place of least squares' in plots."""
        if inferred.residual_quantiles is not None:
            sketches, effect = inferred.residual_quantiles()
            effect = self.estimates.ate if np.isnan(effect) else effect
            self.residual_quantiles = ResidualQuantiles(sketches, effect)
        self.inferred = replace(inferred, residual_quantiles=None)


def each_contrast(
    call: Call, model: Model, arms: Arms, subgroups: list[tuple[Subgroup, Ints]], notes: list[Note]
) -> Iterator[Contrast]:
    """By outcome, subgroup and arm. Each subgroup comes with its complete rows in each arm."""
    outcomes: list[tuple[Any, int | None]] = [
        (outcome.label, place) for place, outcome in enumerate(model.outcomes)
    ]
    if call.joint:
        outcomes = [(" + ".join(call.joint), None)]
    for outcome, place in outcomes:
        for subgroup_place, (subgroup, arm_rows) in enumerate(subgroups):
            for arm in range(1, len(arms.levels)):
                n_rows = subgroup.n_rows - arm_rows[1:].sum() + arm_rows[arm]
                yield Contrast(
                    model, outcome, place, arms, arm, subgroup, subgroup_place, n_rows, [*notes]
                )


def is_alone(contrasts: list[Contrast], call: Call) -> bool:
    """Whether the call gives one result, and not a collection."""
    return len(contrasts) == 1 and not call.model.by and bool(call.joint or not call.listed)


def issue_warnings(contrasts: list[Contrast], call: Call) -> None:
    """Each once, naming its outcomes. A call with one result raises that result's refusal."""
    alone = is_alone(contrasts, call)
    if alone and contrasts[0].refusal is not None:
        raise contrasts[0].refusal.about(contrasts[0].outcome) from None
    outcomes_by_warning: dict[str, dict[str, None]] = {}
    for contrast in contrasts:
        group = contrast.subgroup.name
        name = str(contrast.outcome)
        if group is not None:
            name += f" ({', '.join(map(str, flat(group)))})"
        for note in warnings_among(contrast.notes):
            outcomes_by_warning.setdefault(str(note), {})[name] = None
    for text, names in outcomes_by_warning.items():
        warn(text if alone else f"{', '.join(names)}: {text}")


def _redundancy_notes(fit: Fit, names: list[str]) -> list[Note]:
    templates = {
        "redundant": "Redundant (constant or collinear), so left out: {columns}.",
        "one_armed": "Redundant in one arm, so the effect has no slope on: {columns}.",
    }
    return [
        info(kind, templates[kind], columns=[names[j] for j in columns])
        for kind, columns in (("redundant", fit.redundant), ("one_armed", fit.one_armed))
        if columns
    ]
