"""The summary of the size page and the README's figures, read off the manual's own tables."""

import pandas as pd
from manual import markdown, published_table

#: For each row of the summary, its tables. A table comes with its columns, or with the number of
#: leading ones to skip, and with which of a cell's figures to take.
SIZES = {
    "[The default](#the-default), on every kind of outcome": [
        ("default_size", 1, 0),
        ("battery_size", 1, 0),
        ("battery_designs", 1, 0),
    ],
    "[The rank test](#the-rank-test)": [
        (name, 1, 0)
        for name in ("ranks_continuous", "ranks_designs", "ranks_rounded", "ranks_takeup")
    ],
    "[The conditional test](#the-conditional-test)": [
        *((f"conditional_{name}", 1, 0) for name in ("nulls", "dozen", "few_rows")),
        ("conditional_by_sums", ["size"], 0),
    ],
    "[Take-up](#other-nulls)": [
        (name, ["size"], 0) for name in ("takeup", "takeup_doses", "takeup_shared_value")
    ],
    "[A proportional effect](#other-nulls)": [("proportional_null", ["size"], 0)],
    "[Bounds](#other-nulls)": [("bounds_size", 1, 0), ("bounds_few_units", 1, 0)],
    "[Every call on 50,000 rows](#large-samples)": [("normal_size", 1, 0), ("counted_size", 2, 0)],
    "[Families of tests](#many-outcomes)": [
        (name, ["family-wise error"], 0)
        for name in ("families", "family_nets", "subgroup_families")
    ],
    "[`effects`](#effects): a limit or the band misses": [
        ("effects_coverage", ["sd", "gain", "lose", "band"], 0),
        ("effects_weights", ["sd", "gain", "lose", "band"], 0),
        ("effects_covariates", 1, 0),
        ("band_in_strata", 1, 0),
    ],
    "[`moderators`](#moderators): the omnibus test": [
        ("moderators_size", ["omnibus"], 0),
        ("moderators_nulls", 2, 0),
        ("moderators_few_treated", 1, 0),
    ],
    "[`moderators`](#moderators): an interval misses": [
        ("moderators_size", ["an interval misses"], 0),
        ("moderators_nulls", 2, 2),
        ("group_coverage", 1, 0),
        ("skewed_group_coverage", ["an interval misses"], 0),
    ],
    "[`sorted_groups`](#sorted-groups)": [
        (name, ["size"], 0) for name in ("sorting_size", "sorting_forest")
    ],
}


def _rates(tables):
    rates = []
    for name, columns, place in tables:
        table = published_table(name)
        cells = table.iloc[:, columns:] if isinstance(columns, int) else table[columns]
        figures = (cell.rstrip("†").split(" / ") for cell in cells.to_numpy().ravel())
        rates += [float(cell[place]) for cell in figures if cell[0][:1].isdigit()]
    return pd.Series(rates)


def size_summary():
    rows = {what: _rates(tables) for what, tables in SIZES.items()}
    figures = [
        [what, len(rates), *(f"{rate:.1f}" for rate in rates.quantile([0, 0.5, 1]))]
        for what, rates in rows.items()
    ]
    return markdown(
        pd.DataFrame(figures, columns=["What", "Settings", "Lowest", "Median", "Highest"])
    )


def headlines():
    rates = _rates(next(iter(SIZES.values())))
    speed = pd.concat(map(published_table, ("speed", "speed_dask"))).set_index("Work").pdhet
    power = published_table("ranks_power").set_index("change").loc["LN(1), safety net"]
    return f"""\
- **Size.** The default test rejected {rates.min():.1f}% to {rates.max():.1f}% of true nulls at the 5% level, across {len(rates)} settings
  with skewed, heavy-tailed, heaped, two-humped, binary and mostly-zero outcomes, before [the conditional test's share](docs/size.md#the-conditional-test).
- **Power.** It is [compared with the paper's tests](docs/replication.md) in the paper's settings. It finds a lift
  for the worst-off on a skewed outcome {power["default"]}% of the time, and {power["without the net"]}% without its [rank test](docs/trust.md#the-rank-test).
- **Speed.** On two cores, 1,000 rows take {speed["`test`, n = 1,000"]}, 40 outcomes with 11 covariates {speed["Bosnia, 40 outcomes, 11 covariates"]}, and 100 million
  rows on Dask {speed["`test`, 5 covariates"]} ([benchmarks](docs/speed.md))."""  # noqa: E501
