"""What every result of one contrast records of how it came about."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar

from pdhet.data.subgroups import plain_name
from pdhet.estimation.degrees_of_freedom import t_interval
from pdhet.notes import Level, Note, in_order, verbatim, worded
from pdhet.nulls.table import null_of
from pdhet.nulls.wording import Wording
from pdhet.render.style import Style
from pdhet.render.words import Namer
from pdhet.results.attrition import ATTRITION_COLUMNS
from pdhet.results.methods.paragraph import Steps, paper_names, paragraph
from pdhet.results.methods.shared import software
from pdhet.results.migrations import recovered_fields
from pdhet.results.reported_design import ReportedDesign, design_notes, with_gap_dummies
from pdhet.results.stored import Stored
from pdhet.statistics.limits import within_range

#: The kinds of note that hold an entry of `fit_options`: its name there, and in the note.
_OPTIONS_IN_NOTES = {
    "rows_lost_to_terms": ("n_lost_to_terms", "lost"),
    "one_armed_strata": ("n_in_one_armed_strata", "rows"),
    "filled_terms": ("filled_terms", "terms"),
}


def note_fields(notes: Iterable[Note]) -> dict[str, Any]:
    """A result's fields for these notes: `notes` as text for users, and `_notes` for tables."""
    ordered = in_order(notes)
    return {"notes": tuple(dict.fromkeys(map(str, ordered))), "_notes": tuple(ordered)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reported(Stored):
    """A result that keeps its notes, its null and its plan, and words them in `methods()`.

    Results of 0.2.0 and before have only `notes`, and what `recovered_fields` can tell.
    """

    notes: tuple[str, ...] = ()
    #: The share of each arm's rows that lack the outcome, and the test of their difference under
    #: the design. NaN in results of 0.4.0 and before.
    missing_treated: float = math.nan
    missing_control: float = math.nan
    attrition_pvalue: float = math.nan
    #: The fields of each `Note`.
    _notes: tuple[tuple[Any, ...], ...] = ()
    #: The null's settings, and the plan with the options that no other field holds, as pairs.
    _null: tuple[tuple[str, Any], ...] = ()
    _recorded: tuple[tuple[str, Any], ...] = ()
    #: The degrees of freedom of `ate_se`, and the largest `ate` that the outcome's range allows.
    _ate_df: float = math.nan
    _largest_effect: float = math.inf

    #: The public fields that `fit_options` repeats, where a result has them.
    _OPTIONS: ClassVar[tuple[str, ...]] = (
        *("outcome", "treatment", "control", "covariates", "joint", "subgroup", "nobs"),
        *("n_dropped", "method", "recipe", "inference", "bandwidth", "theta", "learner"),
        *("n_resamples", "seed", "alpha", "threshold", "source", "alternatives", "responder_share"),
    )

    @property
    def ate_interval(self) -> tuple[float, float]:
        """The t interval for `ate`, with confidence 95% or, where the call has one, 1 - `alpha`."""
        if not hasattr(self, "ate"):
            raise AttributeError(f"A {type(self).__name__} has no average effect.")
        result: Any = self
        df = self._ate_df
        if math.isnan(df):
            # Results of 0.4.0 and before do not record it, and have the units less the strata.
            design = self._reported_design
            n_clusters, n_strata = (design.n_clusters, design.n_strata) if design else (0, 0)
            df = max((n_clusters or result.nobs) - max(n_strata, 1) - 1, 1)
        lower, upper = t_interval(result.ate, result.ate_se, df, getattr(self, "alpha", 0.05))
        lower, upper = within_range(lower, upper, result.ate, self._largest_effect)
        return float(lower), float(upper)

    @property
    def fit_options(self) -> Mapping[str, Any]:
        """What ran, as a read-only mapping of plain values: your options and the data's choices."""
        options: dict[str, Any] = {name: getattr(self, name, None) for name in self._OPTIONS}
        if self._reported_design:
            options |= self._reported_design._asdict()
        # The plain null stores no settings. Any other overwrites these.
        options |= {"effect": "additive", "takeup": None}
        options |= self._extra_options() | dict(self._null) | dict(self._recorded)
        options.pop("arm_levels", None)
        if not options.get("baseline"):
            options.pop("baseline", None)
        if self.missing_treated > 0 or self.missing_control > 0:
            options |= {name: getattr(self, name) for name in ATTRITION_COLUMNS}
        for note in self._typed_notes:
            if note.kind in _OPTIONS_IN_NOTES:
                option, field = _OPTIONS_IN_NOTES[note.kind]
                options[option] = dict(note.values)[field]
        for name in ("outcome", "treatment", "control"):
            if options[name] is not None:
                options[name] = plain_name(options[name])
        if "by_outcome" in options:
            plans = {
                outcome: MappingProxyType(dict(plan)) for outcome, plan in options["by_outcome"]
            }
            options["by_outcome"] = MappingProxyType(plans)
        for name in self._OPTIONS:
            if options[name] is None:
                del options[name]
        return MappingProxyType(options)

    def methods(self, labels: Any = None) -> str:
        """A paragraph for a paper: what ran on this data, with every choice that the data made.

        `labels` gives display names, as in tables.
        """
        name = paper_names(labels)
        subgroup = self._subgroup_phrase(name)
        subject = self._outcome_phrase(name)
        if subgroup:
            subject += f" in the subgroup {subgroup}"
        steps = [*self._steps(subject, name), software(self.fit_options)]
        return paragraph([steps], [[subject]], name)

    def _extra_options(self) -> dict[str, Any]:
        """What `fit_options` has beyond the fields of that name."""
        return {}

    def _steps(self, outcome: str, name: Namer) -> Steps:
        """The sentences of `methods()`, but for the software's. `outcome` is already in words."""
        raise NotImplementedError

    def _outcome_phrase(self, name: Namer) -> str:
        return name(self.fit_options["outcome"])

    def _subgroup_phrase(self, name: Namer) -> str:
        return ""

    @property
    def _reported_design(self) -> ReportedDesign | None:
        """None in a result of 0.1.0, where only tests recorded their design."""
        stored = getattr(self, "_setting", ())
        return ReportedDesign(*stored) if stored else None

    @property
    def _treatment_name(self) -> str:
        return self._reported_design.treatment_name if self._reported_design else ""

    def _design(self, name: Namer) -> list[str]:
        """The sentence on the design, if it is known."""
        return design_notes([self._reported_design], name)

    @property
    def _wording(self) -> Wording:
        return null_of(dict(self._null)).wording

    def _with_gap_dummies(self, terms: Sequence[str]) -> tuple[str, ...]:
        return with_gap_dummies(terms, self.fit_options.get("filled_terms", ()))

    def _choice(self, name: str) -> Any:
        """An entry of the plan, or None."""
        return dict(self._recorded).get(name)

    @property
    def _typed_notes(self) -> list[Note]:
        """The notes as values. Older results have them only as text."""
        if self._notes:
            return [Note(*fields) for fields in self._notes]
        return [verbatim(text, self._level_of(text)) for text in self.notes]

    def _level_of(self, text: str) -> Level:
        if text in getattr(self, "warnings", ()):
            return "warning"
        return "caveat" if text in getattr(self, "caveats", ()) else "info"

    def _remarks(self, style: Style) -> list[str]:
        """The notes that go under a table in this style, in words."""
        prefix = "Note: " if style.is_summary else ""
        return [prefix + worded([note], style.name) for note in style.shown(self._typed_notes)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_recorded" not in state["fields"]:
            vars(self).update(recovered_fields(state["fields"]))
