"""What every collection of results has."""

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
        each = [result.fit_options for result in self]
        options = {}
        for key in dict.fromkeys(key for own in each for key in own):
            values = tuple(own.get(key) for own in each)
            options[key] = values[0] if all(value == values[0] for value in values) else values
        adjust = self._adjustment.method if self._adjustment else None
        return MappingProxyType(options | {"adjust": adjust})

    def methods(self, labels: Any = None) -> str:
        """One paragraph for a paper. A choice that differs between results names its outcomes.

        `labels` gives display names, as in tables.
        """
        self._require_results()
        name, each = paper_names(labels), [result.fit_options for result in self]
        outcomes = list(dict.fromkeys(result._outcome_phrase(name) for result in self))
        subject = outcomes[0] if len(outcomes) == 1 else "each outcome"
        steps = [result._steps(subject, name) for result in self]
        context = [f"The outcomes are {listed(outcomes, len(outcomes))}."] * (len(outcomes) > 1)
        groups = list(dict.fromkeys(filter(None, (r._subgroup_phrase(name) for r in self))))
        if groups and not are_nulls(self.results):
            context.append(f"Each subgroup is analysed alone: {'; '.join(groups)}.")
        rows = self._rows(name)
        closing = self._adjustment.methods(self._n_tested) if self._adjustment else []
        return " ".join(
            [
                paragraph([own[:1] for own in steps], rows, name),
                *context,
                paragraph([own[1:] for own in steps], rows, name),
                *closing,
                paragraph([[shared.software(own)] for own in each], rows, name),
            ]
        )

    def _rows(self, name: Namer) -> list[list[str]]:
        """Each result's outcome, and whatever else tells it from that outcome's other results."""
        each = [result.fit_options for result in self]
        telling = [
            key
            for key in ("treatment", "method", "inference", "effect", "takeup", "covariates")
            if len({(str(own["outcome"]), own.get(key)) for own in each})
            > len({str(own["outcome"]) for own in each})
        ]

        def told(own: Mapping[str, Any], key: str) -> str:
            if key == "treatment":
                return f"arm {arm_label(own['treatment_name'], own[key], name)}"
            value = own.get(key)
            if key in ("takeup", "covariates"):
                return f"{'with' if value else 'without'} {'take-up' if key == 'takeup' else key}"
            return str(value)

        return [
            [
                result._outcome_phrase(name),
                *filter(None, [result._subgroup_phrase(name)]),
                *(told(own, key) for key in telling),
            ]
            for result, own in zip(self, each, strict=True)
        ]
