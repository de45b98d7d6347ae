"""The interactions equal regressions by hand, and their p-values the slow, obvious count."""

import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import clustered, experiment, shuffles
from scipy.linalg import fractional_matrix_power
from scipy.stats import norm

import pdhet
from pdhet import HetError

FAST = {"rng": 1, "n_resamples": 99}
pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")


@pytest.fixture(scope="module")
def df():
    df = experiment(300)
    df = df.assign(y=df.y + df.y2 + df.D * (1 + 0.5 * df.x1), took=df.D * (df.w > 1.2))
    return df.assign(x1=df.x1.mask(df.index < 30))


def of_products(values):
    return values[values.index.str.startswith("D:")].to_numpy()


@pytest.mark.parametrize("inference", ["permutation", "asymptotic"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_they_are_least_squares_with_hc2_errors(df, weights, inference):
    options = {"controls": "y2", "weights": weights, "inference": inference, **FAST}
    found = df.het.moderators("y ~ D | x1 + g", **options).interactions
    assert found[["term", "level"]].to_numpy().tolist() == [
        ["x1", None],
        ["g", "south"],
        ["g", "west"],
    ]
    for term, own in found.groupby("term"):
        rows = df.dropna(subset=term)
        model = smf.wls(f"y ~ D * {term} + y2", rows, weights=rows.w if weights else 1.0)
        fit = model.fit(cov_type="HC2")
        assert own.coef.to_numpy() == pytest.approx(of_products(fit.params))
        assert own.se.to_numpy() == pytest.approx(of_products(fit.bse))


@pytest.mark.parametrize("unit", [1, 1e9])
def test_with_clusters_the_errors_are_cr2(unit):
    df = clustered()
    found = df.assign(x1=unit * df.x1).het.moderators("y ~ D | x1", cluster="c", **FAST)
    fit = smf.ols("y ~ D * x1", df).fit()
    x = fit.model.exog
    influence = np.linalg.pinv(x)
    variance = 0
    for rows in df.groupby("c").indices.values():
        unfitted = np.eye(len(rows)) - x[rows] @ influence[:, rows]
        adjusted = fractional_matrix_power(unfitted, -0.5) @ fit.resid.to_numpy()[rows]
        variance += (influence[-1, rows] @ adjusted) ** 2
    assert unit * found.interactions.se[0] == pytest.approx(np.sqrt(variance))


def test_with_strata_they_are_the_slopes_of_decompose():
    df = clustered()
    design = {"cluster": "c", "strata": "s"}
    found = df.het.moderators("y ~ D | g", **design, **FAST).interactions
    slopes = df.het.decompose("y ~ D | g", **design)
    assert found.coef.to_numpy() == pytest.approx(slopes.params[1:].to_numpy())
    assert found.se.to_numpy() == pytest.approx(slopes.bse[1:].to_numpy())


@pytest.mark.parametrize("inference", ["permutation", "asymptotic"])
def test_with_takeup_they_are_two_stage_least_squares(df, inference):
    options = {"takeup": "took", "inference": inference, **FAST}
    found = df.het.moderators("y ~ D | x1", controls="y2", **options).interactions
    rows = df.dropna()
    shared = [np.ones(len(rows)), rows.x1, rows.y2]
    z = np.column_stack([*shared, rows.D, rows.D * rows.x1])
    x = np.column_stack([*shared, rows.took, rows.took * rows.x1])
    influence = np.linalg.solve(z.T @ x, z.T)
    residuals = rows.y - x @ (influence @ rows.y)
    leverage = np.diag(z @ np.linalg.pinv(z))
    assert found.coef[0] == pytest.approx(influence[-1] @ rows.y)
    assert found.se[0] ** 2 == pytest.approx(influence[-1] ** 2 @ (residuals**2 / (1 - leverage)))


def slow_pvalue(df, column, others, draws):
    """The test of the coefficient of D times `column`, with the term's `others` left free."""
    products = "".join(f" + {other} + D:{other}" for other in others)
    residuals = smf.ols(f"y ~ D + y2 + {column}{products}", df).fit().resid.to_numpy()
    contrast = smf.ols(f"{column} ~ {' + '.join(['1', *others])}", df).fit().resid.to_numpy()
    u = contrast * residuals - np.mean(contrast * residuals)
    share = df.D.mean()

    def z(treated):
        return abs((treated - share) @ u) / np.sqrt((treated - share) ** 2 @ u**2)

    own = raised = 0
    for arm in (0, 1):
        in_arm = df.D.to_numpy() == arm
        squares = ((arm - share) * contrast[in_arm]) ** 2
        e = residuals[in_arm]
        borrowed = 2 * (1 + np.mean(e**3) ** 2 / np.mean(e**2) ** 3)
        units = squares.sum() ** 2 / (squares**2).sum()
        variances = [squares @ e**2, squares.sum() * np.mean(e**2)]
        own += variances[0]
        raised += max(variances[0], np.average(variances, weights=[units, borrowed]))
    observed = z(df.D.to_numpy()) * np.sqrt(own / raised * (1 - 1 / len(df)))
    return (1 + sum(z(draw) >= observed for draw in draws)) / (1 + len(draws))


def test_the_pvalues_are_the_slow_count_on_the_same_draws():
    df = experiment(80, "zeros")
    draws = shuffles(df.D.to_numpy(), 499)
    found = df.het.moderators("y ~ D | x1 + g", controls="y2", assignments=draws).interactions
    df = df.assign(south=1.0 * (df.g == "south"), west=1.0 * (df.g == "west"))
    terms = [("x1", []), ("south", ["west"]), ("west", ["south"])]
    assert found.pvalue.tolist() == pytest.approx([slow_pvalue(df, *term, draws) for term in terms])
    assert (found.pvalue_adj >= found.pvalue).all() and found.pvalue_adj.min() > found.pvalue.min()


@pytest.mark.parametrize("options", [{}, {"inference": "asymptotic"}, {"takeup": "took"}])
def test_in_a_large_sample_a_pvalue_is_that_of_the_coefficient_over_its_error(options):
    df = experiment(3000)
    # Take-up differs by group, and so does the offer's effect, but not the compliers'.
    df["took"] = df.D * (df.w > np.where(df.g == "west", 2, 0.7))
    df["y"] += 2 * (df.took if "takeup" in options else df.D)
    found = df.het.moderators("y ~ D | x1 + g", rng=1, **options).interactions
    assert found.pvalue.tolist() == pytest.approx(2 * norm.sf(abs(found.coef / found.se)), abs=0.04)


def test_a_rare_category_of_zeros_is_no_finding():
    place = np.arange(400)
    df = pd.DataFrame({"D": place % 2, "rare": place < 20})
    df["y"] = ~df.rare & (place // 2 % 20 < 1 + 2 * df.D)
    (found,) = df.het.moderators("y ~ D | rare", **FAST).interactions.itertuples()
    assert abs(found.coef / found.se) > 3 and found.pvalue > 0.1


@pytest.mark.parametrize("inference", ["permutation", "asymptotic"])
def test_a_category_with_too_few_units_is_not_tested(df, inference):
    treated, controls = df.index[df.D == 1], df.index[df.D == 0]

    def interactions(untreated_name):
        kind = df.g.astype(object)
        kind[controls[:5]] = untreated_name
        kind[[treated[0], *controls[5:9]]] = "one treated"
        options = {"inference": inference, **FAST}
        return df.assign(g=kind).het.moderators("y ~ D | g", **options).interactions

    found = interactions("untreated").set_index("level")
    assert found.coef.isna().to_dict() == {k: k == "untreated" for k in found.index}
    assert found.pvalue_adj.dropna().index.tolist() == ["south", "west"]
    # No category can be compared with a first one that has a single arm.
    assert interactions("a first one").iloc[:, 2:].isna().all(axis=None)


def test_dask_gives_what_pandas_does_by_sums_with_each_outcomes_baseline(df):
    df = df.assign(y_0=df.y2 + df.w, y2_0=df.w**2, g=df.g.astype("category"), c=df.index // 150)
    options = {"baseline": "{}_0", "inference": "asymptotic", "strata": "c", **FAST}
    formula = "y + y2 ~ D | g + baseline + x1"
    on_dask = pdhet.moderators(formula, dd.from_pandas(df, npartitions=3), **options)
    pd.testing.assert_frame_equal(
        on_dask.interactions, df.het.moderators(formula, **options).interactions
    )


def test_the_word_baseline_is_each_outcomes_own_term(df):
    df = df.assign(y_0=df.y2 + df.w, y2_0=(df.w**2).mask(df.index > 280))
    many = df.het.moderators("y + y2 ~ D | x2 + baseline", baseline="{}_0", **FAST)
    for found in many:
        own = f"{found.outcome}_0"
        alone = df.het.moderators(f"{found.outcome} ~ D | x2 + {own}", controls=own, **FAST)
        assert found.pvalue == alone.pvalue
        renamed = alone.interactions.replace(own, "baseline")
        pd.testing.assert_frame_equal(found.interactions, renamed, check_dtype=False)
    for table in (many.interaction_table(), many):
        text = " ".join(table.to_text().split())
        assert text.count("Design:") == 1 and "y_0 for y and y2_0 for y2" in text
    assert many.interaction_table().to_text().count("D × baseline") == 1


@pytest.mark.parametrize("null", [{"effect": "proportional"}, {"bounds": (0, None)}])
def test_other_scales_refuse(df, null):
    found = df.het.moderators("y2 ~ D | g", **null, **FAST)
    with pytest.raises(HetError, match="groups has each group's difference"):
        found.interaction_table()
    assert not hasattr(found, "interactions") and "Interactions" not in found.methods()


def test_they_are_stored_and_an_older_result_says_that_it_has_none(df):
    found = df.het.moderators("y ~ D | x1 + g", **FAST)
    table = pickle.loads(pickle.dumps(found.interaction_table()))
    assert table.to_text() == found.interaction_table().to_text()
    with pytest.raises(HetError, match="An earlier pdhet"):
        replace(found, _interactions=None).interaction_table()


def test_an_exact_fit_has_no_interaction(df):
    found = df.assign(y=0.1 * df.w + df.D / 3).het.moderators("y ~ D | w", **FAST)
    assert found.interactions.pvalue[0] == 1
