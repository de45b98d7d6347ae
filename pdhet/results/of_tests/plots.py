"""Pictures of one test and of a family."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pdhet.arrays import Floats
from pdhet.errors import HetError
from pdhet.estimation.residual_quantiles import LEVELS
from pdhet.render.axes import BLUE, GREY, ORANGE, finish, literal, new_axes
from pdhet.render.numbers import probability
from pdhet.render.words import namer
from pdhet.results.of_tests.sentences import row_name
from pdhet.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _arms(result: Record) -> list[tuple[Floats, str, str, str]]:
    assert result._quantiles is not None
    names = f"Control ({literal(result.control)})", f"Treated ({literal(result.treatment)})"
    return list(zip(result._quantiles, names, (BLUE, ORANGE), ("-", "--"), strict=True))


def _distributions(result: Record, ax: "Axes") -> tuple[str, str]:
    for quantiles, name, colour, line in _arms(result):
        ax.step(quantiles[1:-1], LEVELS[1:-1], line, where="post", color=colour, label=name)
    scale = "Log of positive outcomes" if result.effect == "proportional" else "Outcome"
    return f"{scale}, less the effect under the null", "Cumulative share"


def _quantiles(result: Record, ax: "Axes") -> tuple[str, str]:
    (control, *_), (treated, *_) = _arms(result)
    levels = LEVELS[10:-10]
    in_logs = result.effect == "proportional"
    constant = result.ate if np.isnan(result._constant) else result._constant
    effects = (treated - control)[10:-10] + constant
    # Under a constant effect each arm's quantile errs by the same law, which the pooled arms give.
    margin = 1.96 * np.sqrt(levels * (1 - levels) * sum(1 / n for n in result._effective_sizes))
    pooled = (control + treated) / 2
    half = (
        np.interp(levels + margin, LEVELS, pooled) - np.interp(levels - margin, LEVELS, pooled)
    ) / 2
    band = "Pointwise 95% band"
    ax.fill_between(levels, effects - half, effects + half, color=BLUE, alpha=0.2, lw=0, label=band)
    ax.plot(levels, effects, color=BLUE, label="Quantile effect")
    ax.axhline(constant, color=ORANGE, ls="--", label="Constant effect")
    net = bool(result.covariates or result.controls or result.takeup)
    return "Quantile" + " of the residual" * net, "Effect" + " on the log of positives" * in_logs


def _characteristic(result: Record, ax: "Axes") -> tuple[str, str]:
    scale = result.bandwidth if isinstance(result.bandwidth, float) else np.std(_arms(result)[0][0])
    t = np.linspace(0, 4 / (scale or 1), 200)
    for quantiles, name, colour, _ in _arms(result):
        values = np.exp(1j * np.outer(t, quantiles)).mean(axis=1)
        ax.plot(t, values.real, color=colour, label=f"{name}, real")
        ax.plot(t, values.imag, ":", color=colour, label=f"{name}, imaginary")
    return "Frequency t", "Characteristic function of the residual"


def _null(result: Record, ax: "Axes") -> tuple[str, str]:
    studentized = result.null_zvalues is not None
    draws = result.null_zvalues if studentized else result.null_distribution
    assert draws is not None
    ax.hist(draws, bins=40, color=BLUE, alpha=0.6, label=f"{len(draws):,} draws")
    ax.axvline(result.zvalue if studentized else result.statistic, color=ORANGE, label="Observed")
    return "Studentized L" if studentized else f"Statistic ({result.method})", "Draws"


def _profile(result: Record, ax: "Axes") -> tuple[str, str]:
    assert result._profile is not None
    ax.plot(
        *result._profile.T, "o" if result.covariates else ".-", color=BLUE, label="Candidate effect"
    )
    ax.axhline(0.05, color=GREY, ls=":", label="5% level")
    ax.set_ylim(bottom=0)
    return "Average effect", "p-value"


_ONE_OUTCOME = "a tested result for one outcome"
#: Each kind's drawing, the field that it needs, and which results have that field.
_KINDS = {
    "distributions": (_distributions, "_quantiles", _ONE_OUTCOME),
    "quantiles": (_quantiles, "_quantiles", _ONE_OUTCOME),
    "cf": (_characteristic, "_quantiles", _ONE_OUTCOME),
    "null": (_null, "null_distribution", "draws, which asymptotic inference does not make"),
    "profile": (_profile, "_profile", "inference='ci'"),
}


def plot_result(result: Record, kind: str | None, ax: "Axes | None") -> "Axes":
    kind = kind or ("null" if result.joint else "distributions")
    if kind not in _KINDS:
        raise HetError(f"kind={kind!r} is not known. Use one of {', '.join(map(repr, _KINDS))}.")
    draw, field, needs = _KINDS[kind]
    if getattr(result, field) is None:
        raise HetError(f"plot({kind!r}) needs {needs}.")
    ax, pvalue = new_axes(ax), probability(result.pvalue, 3).text
    title = f"{row_name(result)}: p {'< ' + pvalue[1:] if pvalue[:1] == '<' else '= ' + pvalue}"
    return finish(ax, title, *draw(result, ax))


def plot_family(
    results: Sequence[Record], adjust: str | None, ax: "Axes | None", labels: Any
) -> "Axes":
    name, rows = namer(labels), np.arange(len(results))
    varying = [
        f
        for f in ("treatment", "method", "inference")
        if len({str(getattr(r, f)) for r in results}) > 1
    ]
    ticks = [
        literal(", ".join([row_name(r, name), *(name(getattr(r, field)) for field in varying)]))
        for r in results
    ]
    raw, adjusted = np.maximum([[r.pvalue, r.pvalue_adj] for r in results], 1e-10).T
    ax = new_axes(ax, 1.6 + 0.22 * len(results))
    ax.plot(raw, rows, "o", color=BLUE, ms=5, label="Raw")
    if adjust is not None:
        ax.hlines(rows, raw, adjusted, color="#CCCCCC", zorder=0)
        ax.plot(adjusted, rows, "D", color=ORANGE, mfc="none", ms=5, label=f"Adjusted ({adjust})")
    ax.axvline(0.05, color=GREY, ls=":", label="5% level")
    ax.set_yticks(rows, ticks)
    ax.set(xlabel="p-value", ylim=(len(results) - 0.5, -0.5), xscale="log")
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), fontsize="small")
    return ax
