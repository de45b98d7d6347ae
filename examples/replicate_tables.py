"""Regenerate Tables 1-4 of Ramirez-Cuellar's paper, with the default test beside them.

    python examples/replicate_tables.py --quick     # seconds, to see that it runs
    python examples/replicate_tables.py --jobs 2    # the full run; it resumes if interrupted

Each table goes to the output folder as a CSV of our rates beside the published ones. "Table 5" is
our own check on why the published ci columns are lower.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from pdhet import simulate

PUBLISHED = Path(__file__).parent / "published"
SEED = 20261220
LARGEST_GAPS = [
    ("exponential", 100, 0.0),
    ("exponential", 100, 0.2),
    ("t5", 1000, 0.0),
    ("lognormal", 800, 0.2),
]
CELL = ["distribution", "n", "sigma"]


def paper(method, inference="auto", draws=408, **options):
    # 408 draws put the attainable level just under 5% for one tail, two tails and the ci test.
    return {
        "recipe": "paper",
        "method": method,
        "inference": inference,
        "n_resamples": draws,
        **options,
    }


DEFAULT = {"default": {"n_resamples": 399}}
CI = {f"{method}_ci": paper(method, "ci") for method in ("L", "HKZ")}
PLUG_IN = {
    f"{method}_{inference}": paper(method, inference, 204)
    for method in ("L", "HKZ")
    for inference in ("bootstrap", "permutation")
}
STATISTICS = {method: paper(method, draws=1) for method in ("L", "HKZ")}
COMPARATORS = {
    "frt_ci": paper("frt", "ci", 204, grid_size=21),
    "frt_plugin": paper("frt", "permutation", 204),
    "martingale": paper("martingale", draws=204),
    "subsampling": paper("subsampling", draws=204),
}


class Replication:
    def __init__(self, arguments):
        self.quick, self.parts = arguments.quick, arguments.parts
        self.common = {"rng": SEED, "n_jobs": arguments.jobs}
        if not self.quick:
            self.common["checkpoint"] = arguments.output / "tables.jsonl"

    def published(self, name):
        table = pd.read_csv(PUBLISHED / f"{name}.csv")
        return table[table.n == table.n.min()] if self.quick else table

    def simulate(self, cells, tests, process=simulate.scale, slow=False, **options):
        count = 1 if self.quick else 100 if slow else 2000
        settings = cells.drop_duplicates().to_dict("records")
        return simulate.replications(
            process, settings, tests, n_simulations=count, **self.common, **options
        )

    def by_part(self, cells, from_paper):
        """The wanted groups of tests on these cells."""
        groups = {"paper": from_paper, "default": DEFAULT, "comparators": COMPARATORS}
        return pd.concat(
            self.simulate(cells, groups[p], slow=p == "comparators") for p in self.parts
        )

    def table1(self):
        published = self.published("size").assign(sigma=0.0)
        return beside(
            simulate.summarize(self.by_part(published[CELL], PLUG_IN | CI)), published, CELL
        )

    def table2(self):
        published = self.published("power")
        return beside(simulate.summarize(self.by_part(published[CELL], CI)), published, CELL)

    def table3(self):
        published = self.published("power_size_adjusted").rename(columns={"frt": "frt_ci"})
        cells = published[CELL]
        nulls, alternatives = (
            self.by_part(cells.assign(sigma=0.0), STATISTICS),
            self.by_part(cells, CI),
        )
        runs = pd.concat([nulls, alternatives], ignore_index=True)
        runs["test"] = runs.test.replace({"L_ci": "L", "HKZ_ci": "HKZ"})
        rows = []
        for (distribution, n, test), group in runs.groupby(["distribution", "n", "test"]):
            # The paper calibrates each statistic itself; the default's is its p-value.
            score = -group.pvalue if test == "default" else group.statistic
            null = score[group.sigma == 0].dropna()
            for sigma, values in score[group.sigma > 0].dropna().groupby(group.sigma):
                if test == "L":
                    rate = exceeds(values, null, 0.025) + exceeds(-values, -null, 0.025)
                else:
                    rate = exceeds(values, null, 0.05)
                rows.append((distribution, n, sigma, test, rate, len(values)))
        rates = pd.DataFrame(rows, columns=[*CELL, "test", "rejection_rate", "n_simulations"])
        return beside(rates[rates.test != "frt_plugin"], published, CELL)

    def table4(self):
        kinds = {
            "none": (False, False),
            "idiosyncratic": (False, True),
            "systematic": (True, False),
            "both": (True, True),
        }
        long = self.published("covariates").melt("n", var_name="kind", value_name="D")
        keys = ["n", "systematic", "idiosyncratic"]
        long[keys[1:]] = [kinds[kind] for kind in long.pop("kind")]
        tests = {"D": paper("D", draws=204)}
        runs = self.simulate(
            long[keys], tests, simulate.covariate_design, formula="y ~ D | x1 + x2 + x3 + x4"
        )
        return beside(simulate.summarize(runs), long, keys, published_count=10_000)

    def table5(self):
        """Not in the paper: are its ci columns lower because it drew afresh at each effect?"""
        both = pd.concat([pd.read_csv(PUBLISHED / f"{name}.csv") for name in ("size", "power")])
        cells = pd.DataFrame(LARGEST_GAPS, columns=CELL)
        published = cells.merge(both.fillna({"sigma": 0.0}))[[*CELL, "L_ci"]]
        runs = self.simulate(cells, {"L_ci": CI["L_ci"], "L_ci_redrawn": as_if_redrawn})
        return beside(simulate.summarize(runs), published.assign(L_ci_redrawn=published.L_ci), CELL)


def as_if_redrawn(frame, seed):
    """L's ci p-value had each of the 21 effects its own 2,000 permutations.

    One shared set gives each effect's tail probability; fresh draws would count a binomial of it.
    """
    profile = frame.het.test("y ~ D", rng=seed, progress=False, **paper("L", "ci", 1999)).profile
    counts = np.random.default_rng(seed).binomial(2000, profile.pvalue / 2)
    return 0.001 + 2 * counts.max() / 2000


def exceeds(values, null, level):
    """Power at exactly this size; values tied at the critical one count in proportion."""
    critical = np.quantile(null, 1 - level, method="inverted_cdf")
    share = (level - (null > critical).mean()) / (null == critical).mean()
    return (values > critical).mean() + share * (values == critical).mean()


def beside(rates, published, keys, published_count=5000):
    """Percentages, and their gap in combined Monte Carlo errors."""
    table = rates.assign(ours=100 * rates.rejection_rate)[[*keys, "test", "ours", "n_simulations"]]
    table = table.merge(published.melt(keys, var_name="test", value_name="published"), how="left")
    variance = table.ours * (100 - table.ours) / table.n_simulations
    variance += table.published * (100 - table.published) / published_count
    gap = table.ours - table.published
    return table.assign(errors=(gap / np.sqrt(variance)).mask(gap == 0, 0.0)).round(2)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="the smallest n, one replication")
    parser.add_argument("--tables", type=int, nargs="+", choices=range(1, 6), default=range(1, 6))
    parts = ["paper", "default", "comparators"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    replication = Replication(arguments)
    for number in arguments.tables:
        table = getattr(replication, f"table{number}")()
        table.to_csv(arguments.output / f"table{number}.csv", index=False)
        print(f"Table {number}\n{table.to_string(index=False)}\n")


if __name__ == "__main__":
    main()
