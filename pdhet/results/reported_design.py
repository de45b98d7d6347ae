"""The experiment behind a result: its treatment and design, and how tables and plots say them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pdhet.prose import listed
from pdhet.render.levels import flat
from pdhet.render.words import Namer, count_range, level_name


class ReportedDesign(NamedTuple):
    treatment_name: str
    strata: tuple[str, ...]
    cluster: str | None
    weights: str | None
    controls: tuple[str, ...]
    own_assignments: bool
    n_strata: int
    n_clusters: int
    #: Of the treatment, as text. Older pickles lack them.
    arm_levels: tuple[str, ...] = ()


def design_sentence(settings: Sequence[ReportedDesign], name: Namer = str) -> str:
    """For settings that differ only in their numbers of strata and clusters."""
    first = settings[0]

    def span(attribute: str) -> str:
        return count_range(
            [getattr(s, attribute) for s in settings if getattr(s, attribute)] or [0]
        )

    units = f"{span('n_clusters')} clusters ({name(first.cluster)})" if first.cluster else "units"
    text = f"{units} randomized"
    if first.own_assignments:
        text += " as in the given assignments"
    if first.strata:
        text += f" within {span('n_strata')} strata ({listed(map(name, first.strata))})"
    elif not first.own_assignments:
        text = f"complete randomization of {units}"
    text += f", weighted by {name(first.weights)}" if first.weights else ""
    text += f", controlling for {listed(map(name, first.controls))}" if first.controls else ""
    return f"Design: {text}."


def arm_texts(*levels: Any) -> tuple[str, ...]:
    """The keys of `labels=` that belong to these arms, and so to no group with the same code."""
    return tuple(dict.fromkeys(map(str, flat(levels))))


def arm_label(treatment_name: str, level: Any, name: Namer = str) -> str:
    """A factorial treatment's cell is written out by factor."""
    factors = treatment_name.split(":")
    if not isinstance(level, tuple) or len(factors) != len(level):
        return level_name(treatment_name, level, name)
    pairs = zip(factors, level, strict=True)
    return ", ".join(f"{name(a)} = {level_name(a, b, name)}" for a, b in pairs)


def arms_compared(treatment_name: str, treatment: Any, control: Any, name: Namer) -> str:
    """Arms that are bare numbers come with the treatment's name."""
    arms = " against ".join(arm_label(treatment_name, arm, name) for arm in (treatment, control))
    unlabelled = arm_label(treatment_name, treatment, name) == str(treatment)
    bare = unlabelled and not isinstance(treatment, str | tuple)
    return f"{name(treatment_name)} {arms}".lstrip() if bare else arms


class WithDesign:
    """A result other than a test's. One of the first release does not know its setting."""

    #: The fields of a `ReportedDesign`, as pickles hold only built-in values.
    _setting: tuple[Any, ...]

    @property
    def _treatment_name(self) -> str:
        return ReportedDesign(*self._setting).treatment_name if self._setting else ""

    def _design(self, name: Namer) -> list[str]:
        return [design_sentence([ReportedDesign(*self._setting)], name)] if self._setting else []
