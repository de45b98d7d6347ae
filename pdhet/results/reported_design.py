"""The experiment behind a result: its treatment and design, and how tables and plots say them."""

from collections.abc import Iterable, Mapping, Sequence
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
    #: Under `baseline=`, each outcome with its own terms. They are among the `controls`, unless
    #: they are covariates.
    baseline: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @property
    def shared_controls(self) -> tuple[str, ...]:
        """The controls, but for any baseline."""
        own = {term for _, terms in self.baseline for term in terms}
        return tuple(term for term in self.controls if term not in own)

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
        terms = " in these terms" if len(covariates) > 1 else ""
        varies += f", {wording.linearly}{terms}{categories_clause(covariates, name)}"
    return f"{among}the {wording.effect} {subject} {varies}{wording.proviso}"


def design_notes(designs: Iterable[ReportedDesign | None], name: Namer) -> list[str]:
    """One sentence for the designs that are known, or none if none is."""
    known = [design for design in designs if design]
    return [f"Design: {design_phrase(known, name)}."] if known else []


def _known_range(counts: Iterable[int]) -> str:
    """The range of the counts, where zero stands for a result that has none."""
    return count_range([count for count in counts if count] or [0])


def design_phrase(designs: Sequence[ReportedDesign], name: Namer = str) -> str:
    """One phrase for designs that differ only in baselines and numbers of strata and clusters."""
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
    controls = [name(term) for term in first.shared_controls]
    baselines = dict(pair for design in designs for pair in design.baseline)
    if any(baselines.values()):
        whose = "each outcome's own" if len(baselines) > 1 else "the outcome's"
        # It comes first, where a long list of controls does not cut it off.
        controls.insert(0, f"{whose} baseline ({baselines_phrase(baselines, name)})")
    if controls:
        text += f", controlling for {listed(controls)}"
    return text


def baselines_phrase(baselines: Mapping[str, Sequence[str]], name: Namer, most: int = 12) -> str:
    """As "math_0 for math and none for hindi"; or a single outcome's terms alone."""
    terms = {outcome: listed(map(name, own)) or "none" for outcome, own in baselines.items()}
    if len(terms) == 1:
        return next(iter(terms.values()))
    # Outcomes that have the same baseline, or none, are named together.
    outcomes: dict[str, list[str]] = {}
    for outcome, text in terms.items():
        outcomes.setdefault(text, []).append(name(outcome))
    pairs = [f"{text} for {listed(names, most)}" for text, names in outcomes.items()]
    if any(" and " in pair for pair in pairs):
        return "; ".join(pairs)
    return listed(pairs, most)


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
