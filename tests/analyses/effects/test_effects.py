"""`effects`: each part against a slow version, and the whole on known effects."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from samples import KINDS, clustered, experiment, null_model, shuffles

from pdhet import Collection, HetError, simulate
from pdhet.analyses.effects.effect_sd import ScaleGap, lower_limit
from pdhet.analyses.effects.effect_shares import ShareBounds
from pdhet.analyses.effects.quantile_band import LEVELS, QuantileBand
from pdhet.data.draws import Batch

FAST = {"rng": 1, "n_resamples": 199}


def on_draws(kind, n=80):
    df = experiment(n, kind)
    draws = np.vstack([df.D, shuffles(df.D, 8)]) == 1
    return df.y.to_numpy(), draws, null_model(df, "y ~ D").sample


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("trim", [0, 0.15])
def test_the_scale_gap_is_a_weighted_sum_of_order_statistics(kind, trim):
    y, draws, sample = on_draws(kind)
    gap, u = ScaleGap(sample, y), (np.arange(96_000) + 0.5) / 96_000
    gap.trim, g = trim, (u - 0.5) * (np.abs(u - 0.5) < 0.5 - trim)
    g /= g.std()

    def scale(values):
        return np.mean(g * np.sort(values)[(u * len(values)).astype(int)])

    slow = [scale(y[d]) - scale(y[~d]) for d in draws]
    np.testing.assert_allclose(gap.statistic().evaluate(Batch(draws))[:, 0], slow, atol=1e-7)


def test_the_scale_gaps_variance_is_the_jackknifes():
    y, draws, sample = on_draws("continuous", 600)

    def scale(values):
        return np.abs(values[:, None] - values).mean() * np.sqrt(3) / 2

    jackknife = sum(
        np.var([scale(np.delete(arm, k)) for k in range(len(arm))]) * (len(arm) - 1)
        for arm in (y[draws[0]], y[~draws[0]])
    )
    gap = ScaleGap(sample, y)
    gap.trim = 0
    assert gap.statistic().evaluate(Batch(draws))[0, 1] == pytest.approx(jackknife, rel=0.03)


@pytest.mark.parametrize(("gap", "limit"), [(1.9, 0), (2.1, 0.3), (-10, 8.355)])
def test_the_lower_limit_inverts_the_folded_normal(gap, limit):
    from scipy.special import ndtri

    draws = ndtri((np.arange(99_999) + 0.5) / 99_999)
    values = np.column_stack([np.r_[gap, draws], np.ones(100_000)])
    assert lower_limit(values, 0.05) == pytest.approx(limit, abs=0.09 if limit == 0.3 else 1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_shares_draws_against_loops(kind):
    y, draws, sample = on_draws(kind)
    d, cuts, share = draws[0], np.unique(y), draws[0].mean()
    below = y[:, None] <= cuts
    control, treated, pooled = below[~d].mean(axis=0), below[d].mean(axis=0), below.mean(axis=0)
    influence = np.where(d[:, None], (below - treated) / d.sum(), (below - control) / (~d).sum())
    scale = np.sqrt(share * control * (1 - control) + (1 - share) * treated * (1 - treated) + 0.005)
    slow = [((z - share) @ influence / scale).max() / np.sqrt(share * (1 - share)) for z in draws]
    gaps = [
        (
            (below[~z].mean(axis=0) - below[z].mean(axis=0))
            / np.sqrt(pooled * (1 - pooled) + 0.005)
        ).max()
        for z in draws
    ]
    fast = ShareBounds(sample, y, 0).statistic().evaluate(Batch(draws))
    np.testing.assert_allclose(fast[:, [0, 4]] / [1, len(y)], np.c_[slow, gaps], atol=1e-12)


def test_the_bands_draws_against_loops():
    y, draws, sample = on_draws("continuous", 200)
    d, share = draws[0], draws[0].mean()
    sizes = np.where(d, d.sum(), (~d).sum())
    ranks = (pd.Series(y).groupby(d).rank().to_numpy() - 0.5) / sizes
    influence = ((ranks[:, None] <= LEVELS) - LEVELS) / sizes[:, None]
    slow = (draws - share) @ influence / np.sqrt(share * (1 - share))
    np.testing.assert_allclose(
        QuantileBand(sample, y).statistic().evaluate(Batch(draws)), slow, atol=1e-12
    )


def test_a_large_experiment_comes_close_to_the_truth():
    found = simulate.scale(20_000, sigma=0.5, effect=0.5, rng=0).het.effects("y ~ D", **FAST)
    assert 0.44 < found.sd_interval[0] < 0.52 and 2.48 < found.sd_interval[1] < 2.6
    band = found.quantile_effects
    assert (
        band.effect[0.5] == pytest.approx(0.5, abs=0.05) and (band.upper - band.lower).max() < 0.3
    )
    assert found.share_positive[0] == pytest.approx(0.2, abs=0.03)


def test_the_limits_are_ahead_of_the_known_ones_on_the_reference_data():
    df = pd.read_csv(Path(__file__).parents[2] / "reference/het_lognormal.csv")
    assert df.het.effects("y ~ D", rng=1).sd_interval[0] > 0.63
    assert df.het.effects("y ~ D", alpha=0.1, rng=1).share_positive[0] * 300 > 153


def test_units_direction_and_threshold():
    df = simulate.scale(600, "exponential", rng=0)
    clean = df.het.effects("y ~ D", **FAST)
    cents = df.assign(y=100 * df.y + 7).het.effects("y ~ D", **FAST)
    assert np.divide(cents.sd_interval, 100) == pytest.approx(clean.sd_interval)
    assert df.assign(y=-df.y).het.effects("y ~ D", **FAST).share_negative == pytest.approx(
        clean.share_positive, abs=0.02
    )
    moved = df.assign(y=df.y + 3 * df.D).het.effects("y ~ D", threshold=3, **FAST)
    assert moved.share_positive == pytest.approx(clean.share_positive)


def test_covariates_explain_and_controls_tighten():
    df = experiment(1000, share=0.5).assign(y=lambda d: d.y + 3 * d.x1 + d.D * (1 + d.x1))
    plain, explained = (df.het.effects(f, **FAST) for f in ("y ~ D", "y ~ D | x1"))
    controlled = df.het.effects("y ~ D", controls="x1", **FAST)
    assert explained.sd_interval[0] == 0 < plain.sd_interval[0]
    assert controlled.sd_interval[1] < plain.sd_interval[1] / 2
    assert controlled.share_positive[0] > plain.share_positive[0] + 0.1
    assert explained.quantile_effects.effect.between(0.7, 1.3).all()


def test_a_binary_outcome():
    df = experiment(4000, share=0.5).assign(y=lambda d: d.w > 2 - 0.5 * d.D)
    found = df.het.effects("y ~ D", **FAST)
    assert found.share_positive == pytest.approx((0.175, 0.62), abs=0.03)
    assert found.share_negative == pytest.approx((0, 0.42), abs=0.03)
    assert found.sd_interval[0] == pytest.approx(0.38, abs=0.02)


def test_the_summary_speaks_in_sentences_and_the_plot_has_its_lines():
    found = simulate.scale(1000, rng=0).het.effects("y ~ D", **FAST)
    text = " ".join(str(found.summary()).split())
    assert f"the sd of effects is at least {found.sd_interval[0]:.2f}" in text
    assert "of people whose outcome rises is at least" in text and "No experiment shows" in text
    ax = found.plot(labels={"y": "Pay"})
    assert len(ax.lines) == 5 and ax.get_title().startswith("Pay")


def test_several_outcomes_and_arms_make_one_table():
    df = experiment(450).assign(flat=1.0)
    many = pickle.loads(pickle.dumps(df.het.effects("y + flat + y2 ~ g", control="west", **FAST)))
    assert isinstance(many, Collection) and len(many) == len(many.tidy()) == len(many.plot()) == 4
    assert many["y2", "south"].nobs == df.g.ne("north").sum() and len(many["y"]) == 2
    assert "[a] Not computed: it is constant" in many.to_latex()


def test_a_survey_design_gives_ordered_limits():
    found = clustered(60).het.effects("y ~ D | x1", strata="s", cluster="c", weights="w", **FAST)
    band = found.quantile_effects
    assert ((band.lower < band.effect) & (band.effect < band.upper)).all() and len(band) > 5


@pytest.mark.parametrize(
    "options", [{"alpha": 0.9}, {"threshold": np.nan}, {"n_resamples": 9}, {"method": "L"}]
)
def test_refusals(options):
    with pytest.raises(HetError, match=r"alpha|threshold|method"):
        experiment().het.effects("y ~ D", **options)


def test_share_limits_do_not_depend_on_the_outcomes_origin():
    df = experiment(20_000).assign(y=lambda d: d.y + d.D)
    near, far = (df.assign(y=df.y + origin).het.effects("y ~ D", **FAST) for origin in (0, 1.7e9))
    assert far.share_positive == pytest.approx(near.share_positive, abs=0.002)
    assert far.share_negative == pytest.approx(near.share_negative, abs=0.002)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_share_limits_keep_ties_that_rounding_would_split(dtype):
    df = experiment(4000, "tied").assign(y=lambda d: d.y + 3 * d.D)
    wanted = df.het.effects("y ~ D", threshold=3, **FAST)
    found = df.assign(y=(df.y / 10).astype(dtype)).het.effects("y ~ D", threshold=0.3, **FAST)
    assert found.share_positive == pytest.approx(wanted.share_positive)
    assert found.share_negative == pytest.approx(wanted.share_negative)


@pytest.mark.parametrize(("kind", "is_net"), [("continuous", True), ("zeros", False)])
def test_the_plot_says_net_of_covariates_only_if_they_were_used(kind, is_net):
    ax = Figure().subplots()
    experiment(400, kind).het.effects("y ~ D | x1", **FAST).plot(ax=ax)
    assert ("net of" in ax.get_xlabel()) == is_net


def test_levels_of_strata_do_not_hide_a_skewed_baseline_from_the_slopes():
    df = experiment(400, share=0.5).assign(x1=lambda d: np.exp(d.x1), s=np.arange(400) // 50)
    df = df.assign(y=df.x1 * (df.y + df.D) + 3 * df.s)
    found = df.het.effects("y ~ D | x1", strata="s", **FAST)
    assert found.fit_options["slopes"] != "least squares"
    assert found.sd_interval[0] == 0


def test_the_table_of_quantile_effects_has_the_chosen_rows():
    many = experiment(900).het.effects("y + x2 + y2 ~ D", **FAST)
    table = pickle.loads(pickle.dumps(many.quantile_table([0.25, 0.9])))
    assert table.tidy().outcome.tolist() == ["y", "y", "y2", "y2"]
    wanted = many["y2"].quantile_effects.loc[0.9].tolist()
    printed = table.to_csv(digits=5, notes=False).splitlines()[-1].split(",")[-3:]
    assert list(map(float, printed)) == pytest.approx(wanted, abs=1e-5)
    assert len(many["y"].quantile_table().tidy()) == 5
    with pytest.raises(HetError, match=r"no quantile effect at 0\.33"):
        many.quantile_table([0.33])
    with pytest.raises(HetError, match="more than two values"):
        many["x2"].quantile_table()
