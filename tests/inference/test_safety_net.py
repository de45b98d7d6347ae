"""The default's safety net: when it fires, what it says, and its sums against its rows."""

import pickle
import re

import dask.dataframe as dd
import numpy as np
import pytest
from samples import KINDS, experiment, shuffles
from scipy.stats import skew

import pdhet
from pdhet.inference.safety_net import with_nets
from pdhet.large.rank_laws import binomial_sums
from pdhet.statistics.ranks.scores import rank_shares, standardized_scores
from pdhet.statistics.ranks.smoothed import Cumulated, SmoothedRanks

FAST = {"rng": 1, "n_resamples": 199}
ASYMPTOTIC = {"inference": "asymptotic"}


def gated(n):
    """Half of the treated between 1 and 1.4 move up, to be spread thinly above that."""
    df = experiment(n, share=0.5).assign(y=lambda d: np.exp(1.6 * d.y))
    moved = df.y.between(1, 1.4) & (df.D == 1) & (df.w > 1.75)
    return df.assign(y=df.y + 0.25 * df.w * moved, s=df.x2)


def lifted(n=1000):
    df = experiment(n, share=0.5).assign(y=lambda d: np.exp(1.6 * d.y))
    return df.assign(y=df.y + 0.6 * df.D * np.maximum(0.3 - df.y, 0))


def named_outcomes(result):
    ends = re.search(r"smaller share .* between about ([\d.]+) and ([\d.]+)\.", result.caveats[-1])
    return tuple(map(float, ends.groups()))


def without_net(result):
    return (1 + (result.null_distribution >= result.statistic).sum()) / (result.n_resamples + 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("formula", ["y ~ D", "y ~ D | x1"])
def test_a_quiet_net_leaves_the_pvalue_and_reports_the_rank_tests(kind, formula):
    df = experiment(200, kind)
    result = df.het.test(formula, **FAST)
    assert result.pvalue == without_net(result)
    assert result.rank_pvalue == df.het.test(formula, method="ranks", **FAST).pvalue
    assert result.fit_options["safety_net"] == "not fired"
    assert list(result.components.index) == ["spread", "shape"]
    assert "rank_pvalue" not in result.tidy() and "safety net" not in result.to_latex()


def test_a_net_that_fires_has_the_resolution_of_the_draws_and_says_so():
    result = pickle.loads(pickle.dumps(lifted().het.test("y ~ D", **FAST)))
    assert without_net(result) > 0.1
    assert (result.pvalue, result.rank_pvalue) == (0.005, 0.0005)
    assert result.pvalue_se == pytest.approx(0.005, rel=0.01)
    assert "safety net" in result.to_latex() and "The net set the p-value" in result.methods()
    assert "is more spread out" not in str(result.summary())


def test_further_draws_continue_the_same_stream():
    df = gated(8000)
    result = df.het.test("y ~ D", **FAST)
    assert result.fit_options["safety_net"] == "fired"
    assert result.rank_pvalue == df.het.test("y ~ D", method="ranks", rng=1).pvalue


def test_given_assignments_are_all_the_draws_that_there_are():
    df = lifted()
    assert df.het.test("y ~ D", assignments=shuffles(df.D, 199)).pvalue == pytest.approx(0.05)
    assert df.het.test("y ~ D", assignments=shuffles(df.D, 198)).pvalue > 0.1


@pytest.mark.parametrize(
    ("n", "options", "draws"),
    [
        (8000, FAST, "random"),
        (60_000, FAST, "counted"),
        (60_000, FAST | {"strata": "s"}, "counted"),
        (60_000, ASYMPTOTIC, None),
    ],
)
def test_it_names_the_outcomes_where_the_arms_differ(n, options, draws):
    df = gated(n).assign(y=lambda d: d.y.clip(upper=30 + d.w) + 5 * d.D)
    result = df.het.test("y ~ D", **options)
    assert result.pvalue <= 0.005 and result.fit_options.get("draws") == draws
    assert named_outcomes(result) == pytest.approx((1, 1.4), abs=0.1)


def test_it_speaks_of_percentiles_once_covariates_are_fitted_and_of_levels_under_a_ratio():
    df = gated(8000).assign(y=lambda d: 100 * d.y * (1 + d.D))
    in_logs = df.het.test("y ~ D", effect="proportional", **FAST)
    assert named_outcomes(in_logs) == pytest.approx((100, 140), abs=15)
    assert "percentiles" in lifted().het.test("y ~ D", controls="x1", **FAST).caveats[-1]


def rank_draws_from_sums(df, monkeypatch, **design):
    """The rank test that the asymptotic test hands to its net, of which a result keeps only p."""
    handed = []

    def keeping_draws(inferred, net, draws, conditional):
        handed.append(draws)
        return with_nets(inferred, net, draws, conditional)

    monkeypatch.setattr("pdhet.large.summed_nets.with_nets", keeping_draws)
    df.het.test("y ~ D", **design, **ASYMPTOTIC)
    (draws,) = handed
    return draws


@pytest.mark.filterwarnings("ignore:The asymptotic p-value is unreliable")
@pytest.mark.parametrize("kind", [*KINDS, "currency"])
@pytest.mark.parametrize("design", [{}, {"strata": "s"}, {"cluster": "c"}])
def test_the_test_from_sums_agrees_with_the_one_on_rows(kind, design, monkeypatch):
    df = experiment(6000, kind).assign(s=np.arange(6000) // 3000, c=np.arange(6000) // 3)
    df["D"] = 1 * (df.groupby("c").w.transform("first") < 1 + df.s * ("strata" in design))
    # A tenth of the treated take a larger outcome of a neighbour's. That keeps any grid, and makes
    # ties, without which the test on rows would rank within strata and be another statistic.
    larger = np.max([np.roll(df.y, lag) for lag in range(8)], axis=0)
    df["y"] = df.y.mask((df.D == 1) & (df.x1 > 1.3), larger) + 2 * df.D
    on_rows = df.het.test("y ~ D", method="ranks", rng=1, n_resamples=1999, **design)
    from_sums = rank_draws_from_sums(df, monkeypatch, **design)

    assert from_sums.plan.rank_degree == on_rows.fit_options["rank_degree"]
    assert from_sums.plan.rank_smoothing == pytest.approx(on_rows.fit_options.get("rank_smoothing"))
    # On a grid the knots are all of the values. Elsewhere the rows between two knots are spread
    # evenly, and the two searches stop at different dips of a jagged function.
    tolerance = {"rel": 1e-3} if kind in ("tied", "currency") else {"rel": 0.015, "abs": 0.05}
    assert from_sums.values[0, 0] == pytest.approx(on_rows.statistic, **tolerance)
    # These allow for the rows' 1,999 draws. An error of 2% in the sums' sd moves the mean by more.
    null_statistics = from_sums.more(0, 20_000)
    assert null_statistics.mean() == pytest.approx(on_rows.null_distribution.mean(), rel=0.12)
    assert null_statistics.std() == pytest.approx(on_rows.null_distribution.std(), rel=0.15)


@pytest.mark.parametrize("width", [1e-6, 0.05])
def test_rows_between_knots_give_the_sums_of_the_rows_themselves(width):
    df = experiment(100_000, "zeros").assign(y=lambda d: d.y * (1 + 0.02 * d.D))
    (table,) = standardized_scores(np.array([[60_000, 40_000]]), 32)
    exact, outlined = [], []
    for arm, y in df.groupby("D").y:
        knots = np.unique(np.quantile(y, rank_shares(1024), method="nearest"))
        below, up_to = (np.sort(y).searchsorted(knots, side) for side in ("left", "right"))
        at, between = (np.outer([1, arm - 0.4], n) for n in (up_to - below, below[1:] - up_to[:-1]))
        outlined.append(Cumulated.of_outline(knots, at, between, width))
        exact.append(Cumulated.of_rows(y.to_numpy(), np.full(len(y), arm - 0.4), width))
    fast, slow = (SmoothedRanks(arms, [0, 1], width, table).sums(0) for arms in (outlined, exact))
    np.testing.assert_allclose(fast, slow, atol=0.15)


def test_binomial_draws_have_the_variance_and_skew_of_shuffled_rows():
    rng, rows, scores = np.random.default_rng(0), np.array([990, 6, 4]), np.array([[0.0], [1], [3]])
    masses = np.outer([1, 0.1, 0.09], rows)
    fast = binomial_sums(masses, scores, rng, 20_000)[:, 0]
    slow = (shuffles(np.arange(1000) < 100, 20_000) - 0.1) @ scores[:, 0].repeat(rows)
    assert fast.std() == pytest.approx(slow.std(), rel=0.03)
    assert skew(fast) == pytest.approx(skew(slow), abs=0.1)


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ D", FAST), ("y ~ D | x1", ASYMPTOTIC | {"strata": "s"})]
)
def test_dask_agrees_with_pandas(formula, options):
    df = gated(60_000).assign(y=lambda d: np.log(d.y), quiet=lambda d: d.w)
    for outcome in ("y", "quiet"):
        ours, theirs = (
            pdhet.heterogeneity_test(outcome + formula[1:], frame, **options)
            for frame in (dd.from_pandas(df, 3), df)
        )
        assert ours.rank_pvalue == pytest.approx(theirs.rank_pvalue, abs=0.05)
        assert (ours.rank_pvalue <= 0.005) == (outcome == "y")


def test_an_asymptotic_pvalue_does_not_depend_on_the_seed():
    df = experiment(2000)
    assert len({df.het.test("y ~ D", rng=seed, **ASYMPTOTIC).rank_pvalue for seed in (1, 2)}) == 1


@pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
@pytest.mark.parametrize("options", [FAST, ASYMPTOTIC])
def test_errors_in_the_slopes_at_a_sharp_edge_do_not_fire_it(options):
    for seed in range(12):
        df = experiment(1000, seed=seed, share=0.5).assign(y=lambda d: d.y2 * (1 + 4 * d.x2))
        assert df.het.test("y ~ D | x1 + x2", **options).rank_pvalue > 0.02


@pytest.mark.parametrize("adjust", ["westfall-young", "holm"])
def test_a_family_is_adjusted_on_the_nets_pvalue(adjust):
    family = lifted().het.test("y + y2 + w ~ D", adjust=adjust, **FAST)
    assert family["y"].pvalue == 0.005 and 0.005 <= family["y"].pvalue_adj <= 0.015
    assert family["w"].pvalue_adj > 0.1


def test_the_joint_test_falls_back_on_its_outcomes_own_tests():
    joint = lifted().het.joint_test("y + y2 ~ D", rng=1, n_resamples=399)
    assert without_net(joint) > 0.1 and joint.pvalue == pytest.approx(0.05)
    assert "adjusted p-value of Pay alone" in joint.to_latex(labels={"y": "Pay"})
    quiet = experiment(200).het.joint_test("y + y2 ~ D", **FAST)
    assert quiet.pvalue == without_net(quiet) and quiet.fit_options["safety_net"] == "not fired"


@pytest.mark.parametrize(
    "options", [{"method": "L"}, {"inference": "ci", "grid_size": 3}, {"learner": "kernel"}]
)
def test_other_tests_have_no_net(options):
    result = experiment().het.test("y ~ D | x1", **FAST, **options)
    assert np.isnan(result.rank_pvalue) and "safety_net" not in result.fit_options


def test_doses_have_no_net_and_two_valued_takeup_has_one():
    df = experiment(200).assign(dose=lambda d: d.D * d.w.round(), took=lambda d: d.D * d.x2)
    assert np.isnan(df.het.test("y ~ D", takeup="dose", **FAST).rank_pvalue)
    assert df.het.test("y ~ D", takeup="took", **FAST).rank_pvalue > 0.05


def test_the_null_effect_is_the_one_that_was_removed():
    df = experiment(400, "zeros")
    df["y"] = df.y * (1 + df.D) + 3 * df.D
    result = df.het.test("y ~ D", **FAST)
    assert result.null_effect == 3 < result.ate
    ratio = df.assign(y=df.y2 * (1 + df.D)).het.test("y ~ D", effect="proportional", **FAST)
    assert ratio.null_effect == pytest.approx(np.log(2), abs=0.3)


def test_the_plot_of_draws_says_when_the_pvalue_is_the_nets():
    fired, quiet = (df.het.test("y ~ D", **FAST) for df in (lifted(), experiment(200)))
    assert "safety net" in fired.plot("null").get_xlabel()
    assert "safety net" not in quiet.plot("null").get_xlabel()
