"""What every collection of results has."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, Generic, TypeVar

from pdhet.prose import listed
from pdhet.render.words import Namer
from pdhet.results.methods import shared
from pdhet.results.methods.paragraph import paper_names, paragraph
from pdhet.results.of_tests.sentences import adjustment_name
from pdhet.results.reported import Reported
from pdhet.results.reported_design import arm_label
from pdhet.results.stored import Stored
from pdhet.results.subgroups import are_nulls
from pdhet.results.tabulated import Tabulated

R = TypeVar("R", bound=Reported)


class Several(Stored, Tabulated, Generic[R]):
    results: tuple[R, ...]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[R]:
        return iter(self.results)

    @property
    def _adjustment(self) -> str | None:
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
        return MappingProxyType(options | {"adjust": self._adjustment})

    def methods(self, labels: Any = None) -> str:
        """One paragraph for a paper. A choice that differs between results names its outcomes.

        `labels` gives display names, as in tables.
        """
        name, each = paper_names(labels), [result.fit_options for result in self]
        outcomes = list(dict.fromkeys(result._outcome_phrase(name) for result in self))
        subject = outcomes[0] if len(outcomes) == 1 else "each outcome"
        steps = [result._steps(subject, name) for result in self]
        context = [f"The outcomes are {listed(outcomes, len(outcomes))}."] * (len(outcomes) > 1)
        groups = list(dict.fromkeys(filter(None, (r._subgroup_phrase(name) for r in self))))
        if groups and not are_nulls(self.results):
            context.append(f"Each subgroup is analysed alone: {'; '.join(groups)}.")
        rows = self._rows(name)
        n_tests = sum(own.get("tested", True) for own in each)
        closing = []
        if self._adjustment and n_tests > 1:
            how = adjustment_name(self._adjustment)
            closing.append(f"The {n_tests:,} p-values are adjusted together by {how}.")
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
