"""`moderators` and `effects` under the normal law, against row draws and on Dask."""

import dask.dataframe as dd
import numpy as np
import pytest
from samples import experiment
from scipy import sparse

import pdhet
from pdhet.analyses.moderators import binned_terms, clipped_residuals, search, summed_scores
from pdhet.data.design import Design
from pdhet.data.draws import reassignments
from pdhet.statistics.multipliers import by_normal_law, by_rows

NORMAL = {"inference": "asymptotic", "rng": 1}
ROWS = {"inference": "permutation", "rng": 1, "n_resamples": 499}
DESIGN = {"strata": "s", "cluster": "c", "weights": "w", "controls": "y2"}
TERMS = "y ~ D | z + g + x2"


def trial(n=6000):
    """Clusters of two, in strata that treat a half and a third."""
    df = experiment(n).assign(c=lambda d: d.index // 2, s=lambda d: 1 * (d.index < n / 2))
    df["D"] = 1 * (df.c % (2 + df.s) == 0)
    df["T"] = 1 * (df.y2.rank(pct=True) < 0.2 + 0.6 * df.D)
    z = (10 * df.x1).round().mask(df.w > 2.8)
    return df.assign(z=z, y=df.y + df.x1 + df.s / 2 + df["T"] + 0.04 * df.D * df.x1)


NULLS = [
    (lambda d: d.y, {}),
    (lambda d: d.y, {"takeup": "T"}),
    (lambda d: np.exp(d.y / 3), {"effect": "proportional"}),
    (lambda d: d.y.clip(-2, 3), {"bounds": "observed"}),
]


def observed_statistics(df, monkeypatch, **options):
    """Each term's statistic and that of the linear features, by sums and then by rows."""
    statistics = []
    make_result = search.moderators_result

    def recording(findings, *others):
        statistics.append(findings.statistics[0])
        return make_result(findings, *others)

    monkeypatch.setattr(search, "moderators_result", recording)
    for inference in ("asymptotic", "permutation"):
        df.het.moderators(TERMS, **options, inference=inference, rng=1, n_resamples=19)
    return statistics


@pytest.mark.parametrize(
    ("design", "tolerance"),
    [
        ({}, 0.006),
        # With clusters and weights, the two estimates of a score's variance differ more.
        ({"cluster": "c", "weights": "w", "controls": "y2"}, 0.02),
        # The rows' fit has the strata in it, and the sums' takes their means off afterwards.
        ({"strata": "s"}, 0.06),
        (DESIGN, 0.045),
    ],
)
@pytest.mark.parametrize(("outcome", "null"), NULLS)
def test_moderators_by_sums_agree_with_row_draws(outcome, null, design, tolerance, monkeypatch):
    """The roots of the statistics are compared, so a tolerance is in standard errors of a score."""
    # Both ways then fit every feature by least squares, keep every value apart, and clip alike.
    monkeypatch.setattr(clipped_residuals, "ENTRY_SCORE", -1)
    monkeypatch.setattr(clipped_residuals, "HUBER_CLIP", 1e12)
    monkeypatch.setattr(binned_terms, "_BINS", 1000)
    for module in (clipped_residuals, summed_scores):
        monkeypatch.setattr(module, "UNEQUAL_ARM_VARIANCE", np.inf)
    if null.get("effect") == "proportional":
        # To centre a feature, only the rows average its slopes over the assignment.
        tolerance = max(tolerance, 0.04)
    of_sums, of_rows = observed_statistics(trial().assign(y=outcome), monkeypatch, **null, **design)
    np.testing.assert_allclose(np.sqrt(of_sums), np.sqrt(of_rows), rtol=0, atol=tolerance)


@pytest.mark.parametrize("design", [{"strata": "s"}, DESIGN])
def test_strong_moderators_have_nearly_one_statistic_under_each_ways_own_fit(design, monkeypatch):
    df = trial()
    df["y"] += 0.4 * (df.D - 0.5) * (df.x1 / 2 + df.x2 + (df.g == "north") - 0.8)
    of_sums, of_rows = observed_statistics(df, monkeypatch, **design)
    assert of_rows.min() > 20
    np.testing.assert_allclose(of_sums, of_rows, rtol=0.02)


@pytest.mark.parametrize("design", [{"strata": "s"}, DESIGN])
@pytest.mark.parametrize(("outcome", "null"), NULLS)
def test_moderators_by_sums_give_the_groups_and_pvalues_of_row_draws(outcome, null, design):
    df = trial().assign(y=outcome)
    fast, slow = (df.het.moderators(TERMS, **null, **design, **how) for how in (NORMAL, ROWS))
    assert fast.fit_options["draws"] == "normal" and "normal distribution" in fast.methods()
    assert "on the treatment, " in fast.methods() and "less each stratum's mean" in fast.methods()
    # The root of a p-value from 499 draws has a standard error of up to 0.022.
    for ours, theirs in ((fast.pvalue, slow.pvalue), (fast.tidy().pvalue, slow.tidy().pvalue)):
        np.testing.assert_allclose(np.sqrt(ours), np.sqrt(theirs), atol=0.1)
    a, b = fast.groups, slow.groups
    assert a[["term", "group", "nobs"]].equals(b[["term", "group", "nobs"]])
    exact = ["control_mean"]
    if "controls" not in design:
        exact += ["effect", "difference"]
    np.testing.assert_allclose(a[exact], b[exact], atol=1e-3)
    errors = ["se", "difference_se"]
    np.testing.assert_allclose(a[errors], b[errors], rtol=0.02)
    np.testing.assert_allclose(a.upper - a.lower, b.upper - b.lower, rtol=0.08)


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize(("outcome", "null"), NULLS[::2])
def test_moderators_on_dask_equal_those_on_pandas(outcome, null):
    df = trial().assign(y=outcome).sort_values(["g", "z"], ignore_index=True)
    df["y2"] = df.y2.mask(df.index % 40 == 0)
    options = {"by": "x2", **null, **DESIGN, **NORMAL}
    lazy, eager = (
        frame.het.moderators("y ~ D | z + g", **options) for frame in (dd.from_pandas(df, 4), df)
    )
    for ours, theirs in zip(lazy, eager, strict=True):
        assert (ours.subgroup, ours.nobs, ours.n_dropped) == (
            theirs.subgroup,
            theirs.nobs,
            theirs.n_dropped,
        )
        assert ours.pvalue == pytest.approx(theirs.pvalue, abs=0.01)
        assert ours.groups.group.equals(theirs.groups.group)
        np.testing.assert_allclose(ours.groups.upper, theirs.groups.upper, rtol=1e-6)


def large(n=50_000, share=0.5):
    return experiment(n, share=share)


@pytest.mark.parametrize(
    ("frame", "options", "is_normal"),
    [
        (large, {}, True),
        (lambda: large(49_999), {}, False),
        (lambda: large().assign(g=lambda d: d.g.mask(d.index < 120, "rare")), {}, True),
        (lambda: large().assign(g=lambda d: d.g.mask(d.index < 16, "rare")), {}, False),
        (lambda: large(share=0.05).assign(y=lambda d: 1 * (d.y2 < 0.3)), {}, True),
        (lambda: large(share=0.05).assign(y=lambda d: 1 * (d.y2 < 0.03)), {}, False),
        (
            lambda: large().assign(c=lambda d: d.groupby("D").cumcount() % 500 * 2 + d.D),
            {"cluster": "c"},
            True,
        ),
        (
            lambda: large().assign(c=lambda d: d.groupby("D").cumcount() % 499 * 2 + d.D),
            {"cluster": "c"},
            False,
        ),
    ],
)
def test_moderators_keep_to_row_draws_where_the_normal_law_is_unsafe(frame, options, is_normal):
    found = frame().het.moderators("y ~ D | g", rng=1, n_resamples=19, **options)
    assert found.fit_options["draws"] == ("normal" if is_normal else "random")


@pytest.mark.parametrize("call", ["moderators", "effects"])
def test_past_the_row_limit_an_unsafe_normal_law_runs_with_a_warning(call, monkeypatch):
    monkeypatch.setattr("pdhet.inference.route.MAX_RESAMPLED_ROWS", 40_000)
    with pytest.warns(pdhet.HetWarning, match="normal law is unreliable"):
        found = getattr(large().assign(y=lambda d: 1 * (d.index < 16)).het, call)("y ~ D | g")
    assert found.fit_options["asymptotic_conditions_met"] is False


def test_the_normal_law_warns_of_a_term_that_the_treatment_moved():
    with pytest.warns(pdhet.HetWarning, match="arms differ in T by"):
        trial().het.moderators("y ~ D | T + g", **DESIGN, **NORMAL)


def test_normal_multipliers_have_the_covariance_of_the_designs_own():
    design = Design(np.arange(12) % 3 == 0, np.arange(12) // 6, share=np.full(12, 1 / 3))
    matrix = sparse.csc_array(np.random.default_rng(0).normal(size=(3, 12)))
    draws = reassignments(design, 999, 0)
    every = by_rows(design, draws.batch(0, draws.size))(matrix)
    normal = by_normal_law(design, 200_000, 0)(matrix)
    np.testing.assert_allclose(np.cov(normal), np.cov(every, bias=True), atol=0.15)
    np.testing.assert_allclose(normal[:, :1], by_rows(design, draws.observed)(matrix))


@pytest.mark.parametrize(
    ("formula", "design"),
    [("y ~ D", {"strata": "s"}), ("y ~ D | x1", DESIGN), ("I(y > 1) ~ D", {"strata": "s"})],
)
def test_the_limits_of_effects_agree_with_row_draws(formula, design):
    df = trial().assign(y=lambda d: d.y * (1 + 0.4 * d.D))
    fast, slow = (df.het.effects(formula, **design, **how) for how in (NORMAL, ROWS))
    assert fast.fit_options["draws"] == "normal" and fast.sd_interval[0] > 0
    limits = fast.tidy().filter(regex="lower|upper"), slow.tidy().filter(regex="lower|upper")
    np.testing.assert_allclose(*limits, atol=0.015)
    assert np.abs(fast.quantile_effects - slow.quantile_effects).to_numpy().mean() < 0.015


@pytest.mark.parametrize(("growth", "is_least_squares"), [(0.05, True), (1, False)])
def test_effects_leave_least_squares_when_its_errors_would_move_quantiles(growth, is_least_squares):
    df = experiment(6000).assign(x=lambda d: np.exp(d.x1), y=lambda d: d.y * d.x**growth)
    found = df.het.effects("y ~ D | x", **NORMAL)
    assert (found.fit_options["slopes"] == "least squares") is is_least_squares


def test_what_the_normal_law_refuses():
    df = experiment(40)
    with pytest.raises(pdhet.HetError, match="assignments"):
        df.het.effects("y ~ D", assignments=np.tile(df.D, (99, 1)), **NORMAL)
    with pytest.raises(pdhet.HetError, match="no rows can be drawn"):
        dd.from_pandas(df, 2).het.moderators("y ~ D | g", inference="permutation")
