"""The experiment behind a result: its treatment and design, and how tables and plots say them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from pdhet.nulls.wording import Wording
from pdhet.prose import listed
from pdhet.render.levels import flat
from pdhet.render.terms import MISSING, factors_of, is_marked_as_categories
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

    @property
    def error_kind(self) -> str:
        """Of the average effect's standard error."""
        if self.n_strata > 1:
            return "stratified, clustered" if self.cluster else "stratified"
        return "cluster-robust (CR2)" if self.cluster else "HC2"


def with_gap_dummies(terms: Sequence[str], filled: Sequence[str]) -> tuple[str, ...]:
    """The terms, and the dummy of each of their factors whose gaps were `filled`."""
    marked = (factor for factor in filled if any(f":{factor}:" in f":{term}:" for term in terms))
    return tuple(dict.fromkeys([*terms, *(factor + MISSING for factor in marked)]))


def categories_clause(terms: Sequence[str], name: Namer) -> str:
    """Where a name has lost its C(), "linear" would otherwise read as linear in the codes."""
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
    moved = f" whom {name(treatment)} moves" * bool(wording.cause)
    if not covariates:
        return f"the effect {subject} is {wording.constant} for everyone{moved}{wording.proviso}"
    among = f"among those{moved}, " if moved else ""
    varies = f"varies only with {listed(map(name, covariates))}"
    if is_linear:
        varies += f", {wording.linearly} in these terms{categories_clause(covariates, name)}"
    return f"{among}the {wording.effect} {subject} {varies}{wording.proviso}"


def design_sentence(settings: Sequence[ReportedDesign], name: Namer = str) -> str:
    return f"Design: {design_phrase(settings, name)}."


def design_phrase(settings: Sequence[ReportedDesign], name: Namer = str) -> str:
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
    return text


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
