"""What a result must have to be one row of a `Collection`."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from pdhet.render.grid import Cell, Column
from pdhet.render.style import Style
from pdhet.render.table import Table
from pdhet.render.words import Namer
from pdhet.results.other_tables import WithCoefficients
from pdhet.results.reported_design import arms_compared
from pdhet.results.subgroups import InSubgroup
from pdhet.results.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pdhet.results.collection import Collection


class Member(InSubgroup, WithCoefficients, Tabulated):
    """A result that can be one row of a `Collection`."""

    outcome: Any
    treatment: Any
    control: Any

    @property
    def _height(self) -> float:
        """The height of its plot, in inches."""
        return 4.0

    @property
    def _has_plot(self) -> bool:
        return True

    def _arms(self, name: Namer) -> str:
        return arms_compared(self._treatment_name, self.treatment, self.control, name)

    def _name(self, name: Namer) -> str:
        """The outcome, and any subgroup."""
        subgroup = self._subgroup_phrase(name)
        return f"{name(self.outcome)} ({subgroup})" if subgroup else name(self.outcome)

    def _title(self, name: Namer) -> str:
        """Its name and its arms, which a decomposition of the first release does not know."""
        if self.treatment is None:
            return self._name(name)
        return f"{self._name(name)}: {self._arms(name)}"

    def _row(self, style: Style) -> dict[Column, Cell]:
        """Its cells in a collection's table, by column."""
        raise NotImplementedError

    def _legend(self, style: Style) -> list[str]:
        """What the columns of `_row` mean."""
        raise NotImplementedError

    def _side_by_side(self, many: "Collection[Any]", style: Style) -> list[Table]:
        """Tables with a column for each result, if those suit this kind better than a row."""
        return []

    def _shared_by_columns(self, style: Style) -> Hashable:
        """What results must have in common to be columns of one table, which says it once."""
        options = self.fit_options
        settings = tuple(options.get(key) for key in ("covariates", "n_resamples"))
        arms = self._treatment_name, str(self.control)
        return settings, arms, tuple(self._row(style)), tuple(self._legend(style))

    def plot(self, *args: Any, **options: Any) -> "Axes":
        raise NotImplementedError
