"""What a sample's columns stand for, so that a result can say along which term the arms differ."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pdhet.arrays import Ints
from pdhet.data.matrix import Matrix


class Term(NamedTuple):
    """A covariate or a control."""

    name: str
    is_control: bool
    #: Its places among the covariates' columns or, for a control, the controls'.
    places: tuple[int, ...]
    column_names: tuple[str, ...]
    #: For a category that is coded by dummies, the level that has none and then the columns'.
    levels: tuple[str, ...] | None


@dataclass(frozen=True)
class Terms:
    columns: tuple[Term, ...] = ()
    #: The columns that hold the strata, and each stratum's values of them.
    strata_name: str = ""
    strata_labels: Sequence[Any] = ()

    @classmethod
    def of(cls, covariates: Matrix, controls: Matrix, strata: Iterable[Any]) -> "Terms":
        """A control that is also a covariate counts as a covariate. No stratum is labelled yet."""
        terms: dict[str, Term] = {}
        for matrix in (covariates, controls):
            for name, places in matrix.terms.items():
                column_names = tuple(matrix.names[place] for place in places)
                levels = matrix.levels.get(name)
                term = Term(name, matrix is controls, tuple(places), column_names, levels)
                terms.setdefault(name, term)
        return cls(tuple(terms.values()), ", ".join(map(str, strata)))

    def in_strata(self, labels: Sequence[Any], codes: Ints) -> "Terms":
        """For a sample whose strata are those with these `codes` among the `labels`."""
        if not labels:
            return self
        return replace(self, strata_labels=[labels[code] for code in codes])
