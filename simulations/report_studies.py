"""How often a report makes a false finding, or rules out a rival that is true."""

from functools import partial

import numpy as np
import pandas as pd
from battery import draw_design
from covariate_studies import DESIGNS, terms
from studies import wide

REPLICATIONS = 1000
SETTINGS = {"complete": None, "clustered": "clusters", "stratified": "strata"}
#: Untreated outcomes, from a standard normal that goes with x1, and a uniform that does not.
OUTCOMES = {
    "normal": lambda latent, uniform: latent,
    "skewed": lambda latent, uniform: np.exp(latent),
    "mostly zero": lambda latent, uniform: np.exp(latent) * (uniform < 0.4),
    "binary": lambda latent, uniform: 1.0 * (uniform < 0.4 + 0.1 * np.tanh(latent)),
}
#: For each true effect, the columns whose rejection is a false finding.
FALSE_FINDINGS = {
    "constant": ["pvalue_adj"],
    "a line in x": ["pvalue_remaining"],
    "only random": ["pvalue_moderators"],
    "a percentage": ["pvalue_proportional"],
    "constant under a ceiling": ["pvalue_bounds"],
}


def _both_outcomes(rng, kind, effect, x, latent):
    """Each row's outcome in both arms. On zeros or two values, the constant effect is none."""
    uniform = rng.random(len(latent))
    untreated = OUTCOMES[kind](latent, uniform)
    shift = 0.5 if kind in ("normal", "skewed") else 0
    if effect == "a percentage":
        return untreated, 1.5 * untreated
    if effect == "constant under a ceiling":
        return np.minimum(untreated, 1.5), np.minimum(untreated + 0.7, 1.5)
    if effect == "constant":
        return untreated, untreated + shift
    if kind == "binary":
        change = 0.1 * x[0].clip(-2, 2) if effect == "a line in x" else 0.15
        return untreated, OUTCOMES[kind](latent, uniform - change)
    if effect == "a line in x":
        return untreated, untreated + shift + 0.3 * x[0]
    if kind == "mostly zero":
        return untreated, untreated * rng.lognormal(-0.32, 0.8, len(latent))
    return untreated, untreated + shift + 0.7 * rng.normal(size=len(latent))


def experiment(rng, kind, effect, design, n_outcomes, n=400):
    """Three normal covariates. The outcomes share half of their noise, and a cluster a tenth."""
    x = rng.normal(size=(3, n))
    treated, columns = draw_design(rng, n, 0.5, design)
    shared = rng.normal(size=n)
    if design is not None:
        (group,) = columns.values()
        shared = np.sqrt(0.8) * shared + np.sqrt(0.2) * rng.normal(size=group.max() + 1)[group]
    frame = pd.DataFrame({"D": treated, "x1": x[0], "x2": x[1], "x3": x[2], **columns})
    for place in range(n_outcomes):
        latent = 0.5 * x[0] + np.sqrt(0.375) * (shared + rng.normal(size=n))
        untreated, with_treatment = _both_outcomes(rng, kind, effect, x, latent)
        frame[f"y{place}"] = np.where(treated, with_treatment, untreated)
    return frame


def _smallest_pvalue(columns, design, frame, seed):
    outcomes = frame.filter(regex="^y").columns
    report = frame.het.report(
        f"{' + '.join(outcomes)} ~ D | {terms()}",
        # The fewest draws that give a verdict room: see the manual.
        n_resamples=max(80 * len(outcomes), 200) - 1,
        rng=seed,
        progress=False,
        n_jobs=1,
        **DESIGNS[design],
    )
    # A question that was not asked makes no finding.
    return float(report.tidy()[columns].fillna(1).min(axis=None))


def _false_findings(run, effects, kinds, n_outcomes):
    rows = []
    for effect in effects:
        for kind in kinds:
            for label, design in SETTINGS.items():
                setting = {"kind": kind, "effect": effect, "design": design}
                test = partial(_smallest_pvalue, FALSE_FINDINGS[effect], design)
                grid = [setting | {"n_outcomes": n_outcomes}]
                rows.append(run(experiment, grid, {label: test}, REPLICATIONS))
    return pd.concat(rows)


def _table(rates):
    return wide(rates, ["effect", "kind"], "test").rename(columns={"kind": "outcome"})


def report_size(run, n_outcomes=1):
    return _table(_false_findings(run, list(FALSE_FINDINGS)[:3], OUTCOMES, n_outcomes))


def report_rivals(run, n_outcomes=1):
    percentages = _false_findings(run, ["a percentage"], ["skewed", "mostly zero"], n_outcomes)
    ceilings = _false_findings(run, ["constant under a ceiling"], ["normal", "skewed"], n_outcomes)
    return _table(pd.concat([percentages, ceilings]))


STUDIES = {
    "report_size": report_size,
    "report_size_ten": partial(report_size, n_outcomes=10),
    "report_rivals": report_rivals,
    "report_rivals_ten": partial(report_rivals, n_outcomes=10),
}
