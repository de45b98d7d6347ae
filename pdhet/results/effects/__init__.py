"""The result of `effects`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.prose import listed
from pdhet.render.axes import check_no_kind
from pdhet.render.grid import Cell, Column
from pdhet.render.numbers import amount, count, percent
from pdhet.render.style import Style
from pdhet.render.table import Table, facts_table
from pdhet.render.words import Namer, namer, percent_level
from pdhet.results.collection import Collection
from pdhet.results.columns import N_COLUMN
from pdhet.results.effects.methods import effects_steps
from pdhet.results.effects.plots import plot_quantile_effects
from pdhet.results.member import Member
from pdhet.results.methods.paragraph import Steps
from pdhet.results.quantile_table import QuantileTable, quantile_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEVER_SHOWN = (
    "No experiment shows one person's effect. Each range is wide because it allows for every way "
    "of pairing the two arms' outcomes, and more data would not close it. A lower limit of zero "
    "does not show that effects are constant."
)
_ANY_PAIRING = (
    "The limits assume nothing about how a person's outcomes with and without treatment are "
    "related."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Effects(Member):
    """How much individual effects vary, and for how many people the outcome rises or falls.

    Each interval, and the band as a whole, holds with confidence 1 - `alpha`.

    Attributes
    ----------
    sd_interval : (float, float)
        For the sd of individual effects, in the outcome's units. With covariates, of the part that
        they leave unexplained.
    share_positive, share_negative : (float, float)
        For the share of people whose own effect is above, and below, `threshold`.
    ate, ate_se, nobs, n_dropped, outcome, treatment, control, covariates, seed, notes
        As in `HetResult`.
    """

    outcome: Any
    treatment: Any
    control: Any
    covariates: tuple[str, ...]
    alpha: float
    threshold: float
    sd_interval: tuple[float, float]
    share_positive: tuple[float, float]
    share_negative: tuple[float, float]
    ate: float
    ate_se: float
    nobs: int
    n_dropped: int
    n_resamples: int
    seed: int
    #: Rows of level, effect, lower and upper.
    _band: Floats
    #: The best constant effect, on the scale of the band.
    _constant: float
    _setting: tuple[Any, ...] = ()
    #: Whether the quantile effects use the covariates, if there are any.
    _net_of_covariates: bool = True
    _two_valued: bool = False

    @property
    def quantile_effects(self) -> pd.DataFrame:
        """By quantile: `effect`, and `lower` and `upper`, which hold at all quantiles at once.

        With covariates, the outcome is first moved to their mean by each arm's own slopes.
        """
        index = pd.Index(self._band[:, 0], name="quantile")
        return pd.DataFrame(self._band[:, 1:], index, ["effect", "lower", "upper"], copy=True)

    def quantile_table(self, quantiles: Sequence[float] | None = None) -> QuantileTable:
        """The quantile effects as a table, with `summary`, `tidy` and every `to_*` format.

        `quantiles` are among those of `quantile_effects`. By default they are 0.1, 0.25, 0.5, 0.75
        and 0.9, as far as the sample bounds them.
        """
        return quantile_table([self], quantiles)

    def tidy(self) -> pd.DataFrame:
        """One row, with each interval's ends."""
        row = {
            name: getattr(self, name) for name in ("outcome", "treatment", "nobs", "ate", "ate_se")
        }
        intervals = {
            "sd": self.sd_interval,
            "share_positive": self.share_positive,
            "share_negative": self.share_negative,
        }
        for name, (lower, upper) in intervals.items():
            row |= {f"{name}_lower": lower, f"{name}_upper": upper}
        return pd.DataFrame([row])

    def _steps(self, outcome: str, name: Namer) -> Steps:
        return effects_steps(self.fit_options, outcome, name)

    def _share_phrases(self) -> tuple[str, str]:
        """Whom `share_positive` and `share_negative` count, to follow "the share of people"."""
        if self.threshold == 0:
            return "whose outcome rises", "whose outcome falls"
        return (
            f"with an effect above {self.threshold:g}",
            f"with an effect below {self.threshold:g}",
        )

    def _sd_phrase(self, style: Style) -> str:
        if not self.covariates:
            return "the sd of effects"
        terms = self._with_gap_dummies(self.covariates)
        return f"the sd of effects unexplained by {listed(map(style.name, terms))}"

    def _findings(self, style: Style) -> list[str]:
        """What the lower limits that are above zero show."""
        sd_lower, _ = self.sd_interval
        claims = []
        if sd_lower > 0:
            claims.append(f"{self._sd_phrase(style)} is at least {style.amount(sd_lower)}")
        shares = (self.share_positive, self.share_negative)
        for who, (lower, _) in zip(self._share_phrases(), shares, strict=True):
            if lower > 0:
                claims.append(f"the share of people {who} is at least {percent(lower)}")
        confidence = percent_level(1 - self.alpha)
        sentences = []
        if len(claims) == 1:
            sentences.append(f"With {confidence} confidence {claims[0]}.")
        elif claims:
            sentences.append(f"With {confidence} confidence each, {listed(claims)}.")
        if sd_lower == 0:
            sentences.append(f"The data do not show that {self._sd_phrase(style)} is above zero.")
        return sentences

    def _layout(self, style: Style) -> list[Table]:
        def limits(interval: tuple[float, float], written: Callable[[float], object]) -> str:
            lower, upper = interval
            return f"at least {written(lower)} (at most {written(upper)})"

        above, below = self._share_phrases()
        sd_title = "Sd of unexplained effects" if self.covariates else "Sd of effects"
        facts = {
            "Outcome": style.name(self.outcome),
            "Subgroup": self._subgroup_phrase(style.name),
            "Arms": self._arms(style.name),
            "Observations": f"{self.nobs:,}; {self.n_dropped:,} dropped",
            "Average effect": style.with_error(self.ate, self.ate_se),
            sd_title: limits(self.sd_interval, style.amount),
            f"Share {above}": limits(self.share_positive, percent),
            f"Share {below}": limits(self.share_negative, percent),
        }
        notes = [
            *self._findings(style),
            _NEVER_SHOWN,
            *self._design(style.name),
            *self._remarks(style),
        ]
        title = f"Individual effects, with {percent_level(1 - self.alpha)} confidence limits"
        return [facts_table(title, facts, notes)]

    def _printed(self, style: Style) -> list[Table]:
        return Collection((self,))._layout(style)

    def _row(self, style: Style) -> dict[Column, Cell]:
        row: dict[Column, Cell] = {
            N_COLUMN: count(self.nobs),
            Column("ATE"): style.amount(self.ate, self.ate_se),
        }
        above, below = ("% rise", "% fall") if self.threshold == 0 else ("% above", "% below")
        for end, spanner in enumerate(("At least", "At most")):
            row[Column("Sd", spanner=spanner)] = style.amount(self.sd_interval[end])
            row[Column(above, spanner=spanner)] = style.rounded(100 * self.share_positive[end], 1)
            row[Column(below, spanner=spanner)] = style.rounded(100 * self.share_negative[end], 1)
        return row

    def _legend(self, style: Style) -> list[str]:
        above, below = self._share_phrases()
        return [
            "ATE is the average treatment effect. The columns after it are confidence limits for "
            f"{self._sd_phrase(style)}, and for the percentages of people {above} and {below}. "
            f"Each pair of a lower and an upper limit holds with "
            f"{percent_level(1 - self.alpha)} confidence.",
            _NEVER_SHOWN if style.is_summary else _ANY_PAIRING,
        ]

    @property
    def _has_plot(self) -> bool:
        return len(self._band) > 0

    def plot(self, ax: "Axes | None" = None, labels: Any = None, *, kind: None = None) -> "Axes":
        """Draw the quantile effects, their band, the effect under the null and the average."""
        check_no_kind(ax, kind)
        if not self._has_plot:
            raise HetError("The arms are too small to bound any quantile effect.")
        return plot_quantile_effects(self, self._title(namer(labels)), ax)

    def __repr__(self) -> str:
        return (
            f"<Effects {self.outcome}: sd at least {amount(self.sd_interval[0])}, "
            f"at least {percent(self.share_positive[0])} above {self.threshold:g}>"
        )
