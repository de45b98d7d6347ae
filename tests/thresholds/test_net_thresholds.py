"""Either side of what fires the safety net, widens its smoothing, and warns of rounding."""

import numpy as np
import pytest
from thresholds.sides import arms, bell, choices

from pdhet.inference.pvalues import Inference
from pdhet.inference.safety_net import NetDraws, with_nets
from pdhet.plan import Plan
from pdhet.statistics.base import Replicates, SafetyNet
from pdhet.statistics.ranks.coarseness import Coarseness
from pdhet.statistics.ranks.window import Window

FINE = Coarseness(0, 0, 0, 10_000)


def netted(pvalue, rank_pvalue, coarseness=FINE):
    values = np.r_[1.0, 2 * (np.arange(1, 10_000) < round(10_000 * rank_pvalue))][:, None]
    scores = values[:, 0]
    net = SafetyNet(coarseness, lambda: Window(True, (0.1, 0.2), None))
    draws = NetDraws(values, lambda _: Replicates(scores, scores, scores.copy), None, 9999, Plan())
    return with_nets(Inference("permutation", 0, pvalue), net, draws, None)


@pytest.mark.parametrize(
    ("pvalue", "rank_pvalue", "final"),
    [(0.5, 0.005, 0.05), (0.5, 0.0051, 0.5), (0.03, 0.003, 0.03), (0.03, 0.0029, 0.029)],
)
def test_the_net_fires_at_half_a_percent_if_that_lowers_the_pvalue(pvalue, rank_pvalue, final):
    found = netted(pvalue, rank_pvalue)
    assert found.pvalue == pytest.approx(final)
    assert (found.plan.safety_net == "fired") == (final != pvalue)


@pytest.mark.parametrize(
    ("coarseness", "pvalue", "rank_pvalue", "kinds"),
    [
        (FINE._replace(heap=0.025), 0.05, 0.01, ["heaps"]),
        (FINE._replace(heap=0.0249), 0.05, 0.01, []),
        (FINE._replace(heap=0.025), 0.051, 0.01, []),
        (FINE._replace(commonest=0.08), 0.05, 0.051, ["rounding"]),
        (FINE._replace(commonest=0.0799), 0.05, 0.051, []),
        (FINE._replace(commonest=0.08), 0.05, 0.05, []),
    ],
)
def test_a_rejection_that_rounding_could_cause_has_a_caveat(coarseness, pvalue, rank_pvalue, kinds):
    assert [note.kind for note in netted(pvalue, rank_pvalue, coarseness).notes] == kinds


@pytest.mark.parametrize(("arm", "state"), [(49, "too few units"), (50, "not fired")])
def test_the_net_needs_fifty_units_an_arm_for_each_covariate(arm, state):
    assert choices(arms(bell(200), bell(arm)), "y ~ D | x")["safety_net"] == state


def test_a_constant_effect_before_rounding_is_flagged_in_a_large_sample():
    z = bell(10_000)
    coarse = arms(z.round(), (z + 0.4).round()).het.test("y ~ D", rng=1, n_resamples=99)
    assert coarse.pvalue == 0.01 and "allows for rounding" in coarse.to_latex()
    pay = np.exp(7 + np.r_[z, z + np.log(1.3)])
    unit = 10 ** np.floor(np.log10(pay))
    heaped = arms(*np.split(unit * np.round(pay / unit), 2))
    result = heaped.het.test("y ~ D", effect="proportional", rng=1, n_resamples=99)
    assert result.pvalue <= 0.05 and "Heaps at round numbers" in result.to_latex()
    assert result.fit_options["safety_net"] == "heaped" and np.isnan(result.rank_pvalue)


@pytest.mark.parametrize(("n", "steps"), [(10_000, 1), (15_000, 2)])
def test_a_sharp_edge_in_a_larger_sample_doubles_the_smoothing(n, steps):
    y = np.round(5 * np.exp(bell(n)))
    found = arms(y, y).het.test("y ~ D", method="ranks", rng=1, n_resamples=19).fit_options
    assert found["rank_smoothing"] == pytest.approx(0.616 * steps, rel=0.01)
