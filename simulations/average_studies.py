"""The size of the test of attrition, and the coverage of the average effect's interval."""

import numpy as np
import pandas as pd
from battery import OUTCOMES, draw_design
from processes import assign
from scipy.special import ndtr
from studies import readings

from pdhet.compute.passes import run as run_passes
from pdhet.estimation.degrees_of_freedom import average_effect_df, t_interval
from pdhet.estimation.regression import fit_sample
from pdhet.estimation.standard_errors import average_effect_se
from pdhet.pipeline.call import check_call
from pdhet.pipeline.experiments import Experiments

#: For each design: its name in `draw_design`, the treated share, and the call's options.
DESIGNS = {
    "complete": (None, 0.5, {}),
    "a tenth treated": (None, 0.1, {}),
    "unequal weights": ("weights", 0.5, {"weights": "w"}),
    "strata, unequal shares": ("strata", 0.5, {"strata": "s"}),
    "pairs": ("pairs", 0.5, {"strata": "s"}),
    "8 of 40 clusters": ("clusters", 0.2, {"cluster": "c"}),
    "12 unequal clusters": ("a dozen", 0.5, {"cluster": "c"}),
}
#: The outcomes, by their names in the battery.
LAWS = {
    "normal": "normal",
    "zeros": "earnings",
    "heaps": "heaped",
    "two humps": "two humps",
    "outliers": "outliers",
    "binary": "binary",
}
MISSING_SHARES = {"2% missing": 0.02, "15% missing": 0.15, "50% missing": 0.5}


def _assigned(rng, design, n):
    """The design, and a normal score with a fifth of its variance by cluster or stratum."""
    name, share, _ = DESIGNS[design]
    if name == "a dozen":
        cluster = np.repeat(np.arange(12), 1 + rng.multinomial(n - 12, rng.dirichlet([3] * 12)))
        treated, columns = assign(rng, 12, share)[cluster], {"c": cluster}
    else:
        treated, columns = draw_design(rng, n, share, name)
    group = columns.get("c", columns.get("s", np.arange(n)))
    score = np.sqrt(0.2) * rng.normal(size=n)[group] + np.sqrt(0.8) * rng.normal(size=n)
    return pd.DataFrame({"D": treated, **columns}), score


def with_losses(rng, design, n=400):
    """An outcome for each share of rows missing. The treatment does not change which those are."""
    frame, score = _assigned(rng, design, n)
    for place, share in enumerate(MISSING_SHARES.values()):
        frame[f"y{place}"] = np.where(ndtr(score) < share, np.nan, rng.normal(size=n))
    return frame


def without_effect(rng, design, n=400):
    """An outcome of each law, which clusters and strata share in part, and a covariate."""
    frame, score = _assigned(rng, design, n)
    ranks = score.argsort().argsort()
    for place, law in enumerate(LAWS.values()):
        frame[f"y{place}"] = np.sort(OUTCOMES[law](rng, rng.normal(size=(1, n))))[ranks]
    return frame.assign(x=0.5 * score + np.sqrt(0.75) * rng.normal(size=n))


def _read(frame, design, formula):
    """The step that every call starts with. A whole call would take ten times as long."""
    outcomes = [name for name in frame if name.startswith("y")]
    call = check_call(formula, frame, {"outcomes": outcomes, "rng": 0, **DESIGNS[design][2]})
    return Experiments(frame, call).first


def attrition_size(run):
    rows = []
    for design in DESIGNS:

        def pvalues(frame, seed, design=design):
            experiment = _read(frame, design, "~ D")
            (everyone,) = experiment.subgroups
            places = range(len(MISSING_SHARES))
            return [experiment.attrition(1, place, everyone).pvalue for place in places]

        tests = readings(pvalues, range(len(MISSING_SHARES)))
        rates = 100 * run(with_losses, [{"design": design}], tests).rejection_rate
        rows.append([design, *(f"{rate:.1f}" for rate in rates)])
    return pd.DataFrame(rows, columns=["design", *MISSING_SHARES])


def _intervals(experiment):
    """Each outcome's `ate_interval`, but for its cut at the outcome's range."""
    subset = experiment.subset(1, experiment.observed(None))
    for y in experiment.data.outcomes:
        sample = subset.sample(y)
        (fit,) = fit_sample(sample)
        error = run_passes(average_effect_se(fit, sample.design_counts), sample.rows)
        df = run_passes(average_effect_df(fit, sample.design_counts), sample.rows)
        yield t_interval(fit.effect[0], error, df, 0.05)


def ate_coverage(run):
    rows = []
    for design in DESIGNS:

        def covers(frame, seed, design=design):
            """An interval that misses counts as a p-value of zero."""
            experiments = (_read(frame, design, formula) for formula in ("~ D", "~ D | x"))
            return [
                lower <= 0 <= upper for each in experiments for lower, upper in _intervals(each)
            ]

        tests = readings(covers, range(2 * len(LAWS)))
        misses = run(without_effect, [{"design": design}], tests).rejection_rate.to_numpy()
        plain, adjusted = 100 * (1 - misses.reshape(2, -1))
        rows.append([design, *(f"{a:.1f} / {b:.1f}" for a, b in zip(plain, adjusted, strict=True))])
    return pd.DataFrame(rows, columns=["design", *LAWS])


STUDIES = {study.__name__: study for study in (attrition_size, ate_coverage)}
