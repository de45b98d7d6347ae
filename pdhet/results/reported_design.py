"""The experiment behind a result: its treatment and design, and how tables and plots say them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from pdhet.nulls.wording import Wording
from pdhet.prose import listed
from pdhet.render.levels import flat
from pdhet.render.terms import MISSING, factors_of, is_marked_as_categories
from pdhet.render.words import Namer, count_range, level_name


class ReportedDesign(NamedTuple):
    """How treatment was assigned. Results store it as a plain tuple, so the order is fixed."""

    treatment_name: str
    strata: tuple[str, ...]
    cluster: str | None
    weights: str | None
    controls: tuple[str, ...]
    own_assignments: bool
    n_strata: int
    n_clusters: int
    #: All the treatment's levels, as text. Older pickles lack them.
    arm_levels: tuple[str, ...] = ()

    @property
    def error_kind(self) -> str:
        """The kind of standard error that the average effect has under this design."""
        if self.n_strata > 1:
            return "stratified, clustered" if self.cluster else "stratified"
        return "cluster-robust (CR2)" if self.cluster else "HC2"


def with_gap_dummies(terms: Sequence[str], filled: Sequence[str]) -> tuple[str, ...]:
    """The terms, and the dummy of each of their factors whose gaps were `filled`."""
    marked = (factor for factor in filled if any(f":{factor}:" in f":{term}:" for term in terms))
    return tuple(dict.fromkeys([*terms, *(factor + MISSING for factor in marked)]))


def categories_clause(terms: Sequence[str], name: Namer) -> str:
    """A clause that names the factors in C() whose display names no longer show it.

    Without it, "linear" would read as linear in the categories' codes.
    """
    marked = (f for term in terms for f in factors_of(term) if is_marked_as_categories(f))
    names = dict.fromkeys(name(factor) for factor in marked if name(factor) != factor)
    return f", with {listed(names)} as categories" if names else ""


def null_claim(
    wording: Wording,
    treatment: str,
    outcome: str,
    covariates: Sequence[str],
    is_linear: bool,
    name: Namer,
) -> str:
    """The null hypothesis, to follow "that" or a colon. `outcome` is already in words."""
    subject = f"of {name(wording.cause or treatment)} on {outcome}"
    moved = f" whom {name(treatment)} moves" if wording.cause else ""
    if not covariates:
        return f"the effect {subject} is {wording.constant} for everyone{moved}{wording.proviso}"
    among = f"among those{moved}, " if moved else ""
    varies = f"varies only with {listed(map(name, covariates))}"
    if is_linear:
        varies += f", {wording.linearly} in these terms{categories_clause(covariates, name)}"
    return f"{among}the {wording.effect} {subject} {varies}{wording.proviso}"


def design_notes(designs: Iterable[ReportedDesign | None], name: Namer) -> list[str]:
    """One sentence for the designs that are known, or none if none is."""
    known = [design for design in designs if design]
    return [f"Design: {design_phrase(known, name)}."] if known else []


def _known_range(counts: Iterable[int]) -> str:
    """The range of the counts, where zero stands for a result that has none."""
    return count_range([count for count in counts if count] or [0])


def design_phrase(designs: Sequence[ReportedDesign], name: Namer = str) -> str:
    """One phrase for designs that differ only in their numbers of strata and clusters."""
    first = designs[0]
    units = "units"
    if first.cluster:
        n_clusters = _known_range(design.n_clusters for design in designs)
        units = f"{n_clusters} clusters ({name(first.cluster)})"
    text = f"{units} randomized"
    if first.own_assignments:
        text += " as in the given assignments"
    if first.strata:
        n_strata = _known_range(design.n_strata for design in designs)
        text += f" within {n_strata} strata ({listed(map(name, first.strata))})"
    elif not first.own_assignments:
        text = f"complete randomization of {units}"
    if first.weights:
        text += f", weighted by {name(first.weights)}"
    if first.controls:
        text += f", controlling for {listed(map(name, first.controls))}"
    return text


def arm_texts(*levels: Any) -> tuple[str, ...]:
    """The keys of `labels=` that belong to these arms, and so to no group with the same code."""
    return tuple(dict.fromkeys(map(str, flat(levels))))


def arm_label(treatment_name: str, level: Any, name: Namer = str) -> str:
    """An arm's display name. A factorial treatment's cell is written out by factor."""
    factors = treatment_name.split(":")
    if not isinstance(level, tuple) or len(factors) != len(level):
        return level_name(treatment_name, level, name)
    return ", ".join(
        f"{name(factor)} = {level_name(factor, part, name)}"
        for factor, part in zip(factors, level, strict=True)
    )


def arms_compared(treatment_name: str, treatment: Any, control: Any, name: Namer) -> str:
    """The two arms, as "cash against none". Bare numbers follow the treatment's name."""
    arms = " against ".join(arm_label(treatment_name, arm, name) for arm in (treatment, control))
    is_unlabelled = arm_label(treatment_name, treatment, name) == str(treatment)
    if is_unlabelled and not isinstance(treatment, str | tuple):
        return f"{name(treatment_name)} {arms}".lstrip()
    return arms
