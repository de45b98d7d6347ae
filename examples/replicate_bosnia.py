"""Regenerate the paper's two tables on the Bosnia microcredit experiment, and add our own.

    python examples/replicate_bosnia.py path/to/bosnia.csv
    python examples/replicate_bosnia.py --quick    # few draws, on made-up data if no path is given

The manual's page on the Bosnia data defines the file's columns.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pdhet

COLUMNS = pd.read_csv(Path(__file__).parent / "published" / "bosnia.csv", index_col="column")
COVARIATES = (
    "b_resp_age + b_resp_female + b_resp_ms2 + b_resp_ms4 + b_resp_ms5 + b_kids_610 + b_kids_1116"
    " + b_hhmem_female + b_hhmem_school + b_hhmem_retired + b_hhmem_employed"
)
#: The published figures for these count those who were not followed up as zeros.
ZERO_FILLED = ["wage_income", "remittances", "benefits"]


def made_up_data():
    rng, names = np.random.default_rng(0), [*COLUMNS.index, *COVARIATES.split(" + ")]
    return pd.DataFrame(rng.normal(size=(120, len(names))), columns=names).assign(
        treatment=np.arange(120) % 2
    )


def differences(results):
    """Cumulative probabilities in percent; the published L has the opposite sign."""
    ours = results.tidy().pivot(
        index="outcome", columns=["method", "inference"], values="cumulative_probability"
    )
    columns = {
        "L_boot": 1 - ours["L", "bootstrap"],
        "L_perm": 1 - ours["L", "permutation"],
        "HKZ_perm": ours["HKZ", "permutation"],
        "D_perm": ours["D", "permutation"],
    }
    table = COLUMNS.filter(like="paper_").join(100 * pd.DataFrame(columns))
    compared = [prefix + name for name in columns for prefix in ("", "paper_")]
    return table[compared + [name for name in table if name not in compared]].round(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    if arguments.data is None and not arguments.quick:
        parser.error("give the path of bosnia.csv, or --quick")
    arguments.output.mkdir(parents=True, exist_ok=True)
    df = made_up_data() if arguments.data is None else pd.read_csv(arguments.data)
    outcomes = list(COLUMNS.index[:: 10 if arguments.quick else 1])
    common = {
        "outcomes": outcomes,
        "rng": 1,
        "n_jobs": arguments.jobs,
        "n_resamples": 19 if arguments.quick else 1999,
    }

    def write(results, name, caption, **options):
        path = arguments.output / f"bosnia_{name}.tex"
        results.to_latex(
            path, labels=COLUMNS.label, groups=COLUMNS.group, caption=caption, **options
        )
        results.tidy().to_csv(path.with_suffix(".csv"), index=False)

    def paper(method, inference="auto", formula="~ treatment"):
        filled = df.fillna(dict.fromkeys(ZERO_FILLED, 0))
        # The published recipe warns on most of these outcomes, for reasons that the manual gives.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pdhet.HetWarning)
            return filled.het.test(
                formula, recipe="paper", method=method, inference=inference, **common
            )

    default = df.het.test(f"~ treatment | {COVARIATES}", **common)
    write(default, "default", "Effect heterogeneity that covariates do not explain")
    print(default.summary(), end="\n\n")

    calls = [("L", "bootstrap"), ("L",), ("HKZ",), ("D", "auto", f"~ treatment | {COVARIATES}")]
    published = pdhet.combine((paper(*call) for call in calls), adjust=None)
    write(published, "paper", "Cumulative probabilities", probability="cumulative", notes=False)
    differences(published).to_csv(arguments.output / "bosnia_differences.csv")
    print(differences(published).loc[outcomes].iloc[:, :8].to_string(), end="\n\n")

    calls = [("frt", "ci"), ("frt", "permutation"), ("martingale",), ("subsampling",)]
    others = pdhet.combine((paper(*call) for call in calls), adjust=None)
    write(others, "comparators", "P-values of the competing tests", notes=False)
    print(others.to_text(notes=False))


if __name__ == "__main__":
    main()
