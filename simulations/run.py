"""Run the manual's simulations, and with --publish write their tables into docs/.

    python simulations/run.py --jobs 2 [--publish] [study ...]

Finished work is kept in the output folder, so an interrupted run resumes. The studies on real
experiments read their files from the folder that PDHET_DATA names.
"""

import argparse
import importlib
from pathlib import Path

import numpy as np
from manual import markdown, publish

from pdhet import simulate
from pdhet.thresholds import NET_LEVEL

#: Each file here whose name ends in "studies" lists its own.
STUDIES = {
    name: study
    for file in sorted(Path(__file__).parent.glob("*studies.py"))
    for name, study in importlib.import_module(file.stem).STUDIES.items()
}
SEED = 1220


def runner(output, jobs=1, quick=False):
    def run(process, grid, tests, count=2000, **options):
        checkpoint = None if quick else output / "studies.jsonl"
        simulated = simulate.replications(
            process,
            grid,
            tests,
            n_simulations=1 if quick else count,
            rng=SEED,
            n_jobs=jobs,
            checkpoint=checkpoint,
            **options,
        )
        strict = simulate.summarize(simulated, 0.01).rejection_rate
        # Each cell's rows are consecutive.
        medians = np.median(simulated.pvalue.to_numpy().reshape(len(strict), -1), axis=1)
        return simulate.summarize(simulated).assign(
            rate_at_1_percent=strict,
            rate_at_net_level=simulate.summarize(simulated, NET_LEVEL).rejection_rate,
            median=medians,
        )

    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of: {', '.join(STUDIES)}")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("output"))
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--publish", action="store_true")
    mode.add_argument("--quick", action="store_true", help="one replication, to see that it runs")
    arguments = parser.parse_args()
    for name in arguments.studies or STUDIES:
        table = STUDIES[name](runner(arguments.output, arguments.jobs, arguments.quick))
        print(f"{name}\n{markdown(table)}\n", flush=True)
        if arguments.publish:
            publish(name, markdown(table))


if __name__ == "__main__":
    main()
