"""What `HetResults` and `Collection` share: looking up, slicing and `methods()`."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Generic, Self, TypeVar

import numpy as np

from pdhet.errors import HetError
from pdhet.prose import listed
from pdhet.render.summary import Summary
from pdhet.render.words import Namer
from pdhet.results.adjustment import Adjustment
from pdhet.results.lookup import matching, not_among, plain_key
from pdhet.results.methods import shared
from pdhet.results.methods.paragraph import paper_names, paragraph
from pdhet.results.reported import Reported
from pdhet.results.reported_design import arm_label
from pdhet.results.stored import Stored
from pdhet.results.subgroups import are_nulls
from pdhet.results.tabulated import Tabulated

R = TypeVar("R", bound=Reported)


class ResultFamily(Stored, Tabulated, Generic[R]):
    """A family of results, or a part of one. A part keeps the whole family's adjustment."""

    results: tuple[R, ...]
    #: In a part, the number of p-values in the whole family; otherwise None.
    _family_size: int | None

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[R]:
        return iter(self.results)

    def __contains__(self, key: Any) -> bool:
        return any(key is result for result in self) or bool(matching(self.results, key))

    def __getitem__(self, key: Any) -> Any:
        """One result, or a part of the family for a slice or a key that matches several."""
        if isinstance(key, slice):
            return self._part(range(len(self))[key])
        key = plain_key(key)
        matches = matching(self.results, key)
        if not matches and type(key) is int:
            return self.results[key]
        if not matches:
            raise KeyError(self._why_missing(key))
        if len({self._identity(result) for result in matches}) == 1:
            return matches[0]
        return self._part([place for place, result in enumerate(self) if result in matches])

    def _part(self, places: Sequence[int]) -> Self:
        """The results at these places, with their adjusted p-values and the family's size."""
        raise NotImplementedError

    def _identity(self, result: R) -> Hashable:
        """Equal for results that only repeat each other, of which a key gives the first."""
        return id(result)

    def _why_missing(self, key: Any) -> str:
        return not_among(self.results, key)

    def _require_results(self) -> None:
        if not self.results:
            raise HetError("There are no results to report: this part of the family is empty.")

    def _report(self, options: Mapping[str, Any], titled: bool = True) -> Summary:
        self._require_results()
        return super()._report(options, titled)

    @property
    def _n_tested(self) -> int:
        """The number of these results that have a p-value."""
        return sum(not np.isnan(getattr(result, "pvalue", np.nan)) for result in self)

    @property
    def _n_adjusted(self) -> int:
        """The number of p-values in the family that these results are, or are part of."""
        return self._n_tested if self._family_size is None else self._family_size

    @property
    def _adjustment(self) -> Adjustment | None:
        """How the p-values were adjusted for each other, if they were."""
        raise NotImplementedError

    @property
    def fit_options(self) -> Mapping[str, Any]:
        """What ran, read-only. An option that differs is a tuple, with an entry for each result."""
        by_result = [result.fit_options for result in self]
        combined = {}
        for key in dict.fromkeys(key for options in by_result for key in options):
            values = tuple(options.get(key) for options in by_result)
            combined[key] = values[0] if all(value == values[0] for value in values) else values
        combined["adjust"] = self._adjustment.method if self._adjustment else None
        return MappingProxyType(combined)

    def methods(self, labels: Any = None) -> str:
        """One paragraph for a paper. A choice that differs between results names its outcomes.

        `labels` gives display names, as in tables.
        """
        self._require_results()
        name = paper_names(labels)
        outcomes = list(dict.fromkeys(result._outcome_phrase(name) for result in self))
        subject = outcomes[0] if len(outcomes) == 1 else "each outcome"
        steps_by_result = [result._steps(subject, name) for result in self]
        identifiers = self._identifiers(name)

        # The first step is the aim, which the outcomes and the subgroups follow.
        parts = [paragraph([steps[:1] for steps in steps_by_result], identifiers, name)]
        if len(outcomes) > 1:
            parts.append(f"The outcomes are {listed(outcomes, len(outcomes))}.")
        groups = dict.fromkeys(filter(None, (result._subgroup_phrase(name) for result in self)))
        if groups and not are_nulls(self.results):
            parts.append(f"Each subgroup is analysed alone: {'; '.join(groups)}.")
        parts.append(paragraph([steps[1:] for steps in steps_by_result], identifiers, name))
        if self._adjustment:
            parts += self._adjustment.methods(self._n_tested)
        software = [[shared.software(result.fit_options)] for result in self]
        parts.append(paragraph(software, identifiers, name))
        return " ".join(parts)

    def _identifiers(self, name: Namer) -> list[list[str]]:
        """Each result's outcome, and whatever else tells it from that outcome's other results."""
        by_result = [result.fit_options for result in self]
        n_outcomes = len({str(options["outcome"]) for options in by_result})

        def varies_within_an_outcome(key: str) -> bool:
            pairs = {(str(options["outcome"]), options.get(key)) for options in by_result}
            return len(pairs) > n_outcomes

        candidates = ("treatment", "method", "inference", "effect", "takeup", "covariates")
        varying = list(filter(varies_within_an_outcome, candidates))
        identifiers = []
        for result, options in zip(self, by_result, strict=True):
            phrases = [result._outcome_phrase(name)]
            if subgroup := result._subgroup_phrase(name):
                phrases.append(subgroup)
            phrases += [_option_phrase(options, key, name) for key in varying]
            identifiers.append(phrases)
        return identifiers


def _option_phrase(options: Mapping[str, Any], key: str, name: Namer) -> str:
    value = options.get(key)
    if key == "treatment":
        return f"arm {arm_label(options['treatment_name'], value, name)}"
    if key == "takeup":
        return "with take-up" if value else "without take-up"
    if key == "covariates":
        return "with covariates" if value else "without covariates"
    return str(value)
