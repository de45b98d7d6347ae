"""Write the manual's pictures, and its tables that come from elsewhere than run.py.

    python simulations/figures.py [--output output] [name ...]

`replication` and `bosnia` read what the scripts in examples/ wrote to the output folder.
"""

import argparse
import inspect
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from headlines import headlines, size_summary
from manual import DOCS, markdown, publish, published_table

from pdhet.accessor import HetAccessor
from pdhet.inference.methods import CONFLICTS, support_table
from pdhet.nulls.table import NULLS


def support(output):
    publish("support", support_table())


def options_table():
    """Which calls take each keyword that more than one of them takes."""
    calls = {
        name: inspect.signature(method).parameters
        for name, method in vars(HetAccessor).items()
        if not name.startswith("_")
    }
    refused = {
        "joint_test": {null.argument for null in NULLS if "joint" in CONFLICTS[null.feature]}
    }
    takers: dict[str, tuple[str, ...]] = {}
    for keyword in dict.fromkeys(keyword for own in calls.values() for keyword in own):
        takers[keyword] = tuple(
            "yes" * (keyword in own and keyword not in refused.get(name, ()))
            for name, own in calls.items()
        )
    rows: dict[tuple[str, ...], list[str]] = {}
    for keyword, marks in takers.items():
        if keyword not in ("self", "formula") and marks.count("yes") > 1:
            rows.setdefault(marks, []).append(f"`{keyword}`")
    table = [[", ".join(keywords), *marks] for marks, keywords in rows.items()]
    return markdown(pd.DataFrame(table, columns=["Option", *(f"`{name}`" for name in calls)]))


def options(output):
    publish("options", options_table())


def summaries(output):
    publish("size_summary", size_summary())
    publish("headlines", headlines())


def quantiles(output):
    from causaldata import nsw_mixtape

    result = nsw_mixtape.load_pandas().data.het.effects("re78 ~ treat", rng=1)
    result.plot(labels={"re78": "Earnings in 1978", 1: "training", 0: "control"}).figure.savefig(
        DOCS / "img/quantiles.png", dpi=100
    )


def comparison(output):
    for name, null in (("size", True), ("power", False)):
        table = published_table(f"comparison_{name}").set_index("outcome")
        tests = list(table)
        figure, panels = plt.subplots(
            3, 4, figsize=(10, 7), sharex=True, sharey=True, layout="constrained"
        )
        for ax, (outcome, cells) in zip(panels.flat, table.iterrows(), strict=False):
            rate = pd.to_numeric(cells.str.rstrip("†"), errors="coerce").to_numpy()
            limit = 15 if null else 100
            colours = ["#D55E00" if test == "adaptive" else "#0072B2" for test in tests]
            ax.barh(tests, np.nan_to_num(rate), color=colours)
            for row, value in enumerate(rate):
                if not value <= limit:
                    text = "not offered" if np.isnan(value) else f"{value:.0f}%"
                    ax.text(
                        0.02 * limit,
                        row,
                        text,
                        va="center",
                        color="gray" if np.isnan(value) else "white",
                    )
            ax.axvline(5, color="black", ls=":")
            ax.set(title=outcome, xlim=(0, limit), ylim=(len(tests) - 0.4, -0.6))
            ax.tick_params(labelbottom=True)
        panels.flat[-1].set_visible(False)
        figure.supxlabel(f"{name.capitalize()} at the 5% level, in percent")
        figure.savefig(DOCS / f"img/{name}.png", dpi=90)


def replication(output):
    for number in (1, 2, 3, 4, 5):
        table = pd.read_csv(output / f"table{number}.csv")
        theirs = table.published.map(" / {:.1f}".format).where(table.published.notna(), "")
        slow = table.n_simulations < table.n_simulations.max() / 2
        # With few replications a rate of zero has no estimated error, so those are not flagged.
        flags = np.where((table.errors.abs() > 3) & ~slow, " ‡", "")
        table["text"] = table.ours.map("{:.1f}".format) + theirs + flags
        if number == 4:
            table["test"] = np.array(["none", "idiosyncratic", "systematic", "both"])[
                table.idiosyncratic + 2 * table.systematic
            ]
        rows = [c for c in ("distribution", "n", "sigma") if c in table and table[c].nunique() > 1]
        for suffix, part in (("", table[~slow]), ("_comparators", table[slow])):
            if len(part):
                wide = part.pivot(index=rows, columns="test", values="text")[part.test.unique()]
                wide.columns = wide.columns.str.replace("_", " ")
                publish(f"table{number}{suffix}", markdown(wide.reset_index()))


def bosnia(output):
    def beside(ours, theirs):
        return (
            ours.map("{:.1f}".format).replace("nan", "–")
            + " / "
            + theirs.map("{:.1f}".format).replace("nan", "–")
        )

    first = pd.read_csv(output / "bosnia_differences.csv", index_col="column").rename_axis(
        "outcome"
    )
    names = ["L_boot", "L_perm", "HKZ_perm", "D_perm"]
    table = pd.DataFrame(
        {name.replace("_", " "): beside(first[name], first[f"paper_{name}"]) for name in names}
    )
    publish("bosnia", markdown(table.reset_index()))
    ours = (
        pd.read_csv(output / "bosnia_comparators.csv")
        .set_index(["method", "inference", "outcome"])
        .pvalue.sort_index()
    )
    columns = {
        "frt_ci": ours["frt", "ci"],
        "frt_plugin": ours["frt", "permutation"],
        "martingale": ours["martingale", "permutation"],
        "subsampling": ours["subsampling", "subsampling"],
    }
    table = pd.DataFrame(
        {n.replace("_", " "): beside(100 * p, first[f"paper_{n}"]) for n, p in columns.items()}
    )
    publish("bosnia_comparators", markdown(table.loc[first.index].reset_index()))


FIGURES = {
    f.__name__: f for f in (support, options, summaries, quantiles, comparison, replication, bosnia)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(FIGURES)}")
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    for name in arguments.names or FIGURES:
        FIGURES[name](arguments.output)
