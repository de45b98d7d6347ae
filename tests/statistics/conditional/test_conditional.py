"""The conditional test alone: its arithmetic, its guarantee, and what it takes."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from samples import clustered, experiment, opposite_spreads, shuffles
from scipy import stats

import pdhet
from pdhet.data.draws import Batch
from pdhet.estimation.regression import fit_sample
from pdhet.options import Options
from pdhet.pipeline.call import check_call
from pdhet.pipeline.driver import only_case
from pdhet.statistics.conditional.products import NullRows, Products
from pdhet.statistics.conditional.statistic import ConditionalStatistic

ALONE = {"method": "conditional", "n_resamples": 199, "rng": 1}


def sample_of(df, formula, **options):
    return only_case(df, check_call(formula, df, options), "test").sample


def null_rows(sample, y):
    chance = sample.design.to_rows(sample.design.chances)
    variance = chance * (1 - chance)
    return NullRows(replace(sample.rows, y=y), sample.sampling_weights, variance, variance)


def slow_binary_statistic(df, treated, unit, stratum):
    """For a two-valued outcome and the dummy x2, whose fit is then each group's mean."""
    chance = df.groupby(unit).D.first().groupby(stratum).transform("mean")
    row_variance = (chance * (1 - chance))[unit].to_numpy()
    residual = df.y - df.groupby("x2").y.transform("mean")
    centred_x = df.x2 - np.average(df.x2, weights=row_variance)
    sums = pd.DataFrame({"constant": residual, "x2": residual * centred_x}).groupby(unit).sum()
    sums -= sums.groupby(stratum).transform("mean")
    sizes = chance.groupby(stratum).transform("size")
    z = []
    for u in (sums.constant, sums.x2):
        squares = sizes / (sizes - 1) * u**2
        variance = max((treated - chance) ** 2 @ squares, (chance * (1 - chance)) @ squares)
        z.append((treated - chance) @ u / np.sqrt(variance))
    products = sums.T @ sums.mul(chance * (1 - chance), axis=0)
    correlation = products.iloc[0, 1] / np.sqrt(np.prod(np.diag(products)))
    shape = 1 / (1 + correlation**2)
    of_sum = stats.gamma.sf(np.sum(np.square(z)), shape, scale=2 / shape)
    return np.log10(np.mean(1 / (2 * stats.norm.sf(np.abs(z)))) / 2 + 1 / of_sum / 2)


def test_the_statistic_is_the_slow_one_in_strata_of_clusters():
    df = clustered().assign(y=lambda d: 1.0 * (d.y > 1))
    sample = sample_of(df, "y ~ D | x2", cluster="c", strata="s")
    design = sample.design
    test = ConditionalStatistic(sample, fit_sample(sample), Options())
    draws = np.array([design.treated, ~design.treated, np.roll(design.treated, 1)])
    slow = [slow_binary_statistic(df, 1.0 * d, design.unit, design.stratum) for d in draws]
    assert test.statistic().evaluate(Batch(draws))[:, 0] == pytest.approx(slow, rel=1e-4)


def test_an_error_in_the_effect_moves_no_score_to_first_order():
    df = experiment(400, share=0.5).assign(y=lambda d: d.y2 * (1 + d.x2))
    sample = sample_of(df, "y ~ D | x1 + x2", controls="w", weights="w")
    rows = null_rows(sample, sample.y)
    products = Products(rows, sample.terms, sample.design.counts, has_atom=False)
    columns, sums = products.columns(rows)
    moved, _ = products.columns(null_rows(sample, sample.y + 1e-6 * (1 + df.x1 - df.x2).to_numpy()))
    # On average over assignments, a row adds p (1 - p) times its change to Σ (D - p) u.
    change = (moved - columns) @ rows.assignment_variance / 1e-6
    assert np.abs(change[products.tested]).max() > 1
    assert np.abs(change @ products.to_scores(sums)).max() < 0.01


def test_with_an_atom_no_assignment_is_rejected_too_often():
    untreated = np.r_[np.zeros(11), [1.3, 9.0, 2.2]]
    x = np.random.default_rng(0).normal(size=14) + untreated
    assignments = np.array([np.isin(range(14), c) for c in itertools.combinations(range(14), 7)])
    # In these, each arm has the five zeros that make an atom.
    with_atom = assignments[np.isin(assignments[:, :11].sum(axis=1), (5, 6))]
    first, second = (
        pd.DataFrame({"y": untreated + 0.1 * d, "D": d, "x": x}).het.test(
            "y ~ D", controls="x", method="conditional", n_resamples=5000
        )
        for d in with_atom[[0, -1]]
    )
    assert first.exhaustive
    assert first.fit_options["finite_sample_valid"]
    # The statistic is one function of the assignment, whichever was observed: a test by its ranks.
    assert first.null_distribution == pytest.approx(second.null_distribution, abs=1e-6)
    assert "valid in a sample of any size" in first.methods()


def test_without_an_atom_or_where_a_group_lacks_it_there_is_no_guarantee():
    df = experiment(300, "zeros")
    for frame in (experiment(300), df.assign(y=df.y.mask(df.x2 == 1, df.y2))):
        assert not frame.het.test("y ~ D | x1 + x2", **ALONE).fit_options["finite_sample_valid"]


@pytest.mark.parametrize(
    ("outcome", "formula", "options", "term", "differs"),
    [
        (lambda d: d.y * np.exp(d.D * (d.x2 - 0.5)), "y ~ D | x1 + x2", {}, "x2", "spread"),
        (
            lambda d: d.y * np.exp(d.D * d.x1 / 2),
            "y ~ D | x1 + g",
            {"weights": "w"},
            "x1",
            "spread",
        ),
        (lambda d: d.y + d.D * d.x1, "y ~ D | x2", {"controls": "x1"}, "x1", "level"),
        (lambda d: d.y + d.D * (d.g == "north"), "y ~ D", {"strata": "g"}, "g", "level"),
        (lambda d: d.y + d.D * (2 * d.x2 - 1) > 0, "y ~ D | x1 + x2", {}, "x2", "atom"),
    ],
)
def test_it_finds_the_term_and_what_differs(outcome, formula, options, term, differs):
    result = experiment(600).assign(y=outcome).het.test(formula, **options, **ALONE)
    named = result.terms[result.terms.pvalue_adj <= 0.05]
    assert result.pvalue == 0.005
    assert list(zip(named.term, named.differs, strict=True)) == [(term, differs)]


@pytest.mark.parametrize(
    ("outcome", "null"),
    [
        (lambda d: np.exp(d.y) * (d.w > 1), {"effect": "proportional"}),
        (lambda d: d.y.clip(-1.2), {"bounds": (-1.2, None)}),
        (lambda d: d.y + d["T"], {"takeup": "T"}),
    ],
)
def test_it_works_under_the_other_nulls(outcome, null):
    df = opposite_spreads(800, 0.5).assign(T=lambda d: d.D * (d.y2 > 0.2)).assign(y=outcome)
    terms = df.het.test("y ~ D | x1 + x2", **null, **ALONE).terms
    assert terms.term[terms.pvalue_adj <= 0.05].tolist() == ["x2"]


def test_an_effect_that_is_a_curve_in_a_covariate_is_not_put_down_to_its_level():
    df = experiment(600).assign(y=lambda d: d.y + d.D * np.tanh(2 * d.x1), twin=lambda d: d.x1**3)
    assert set(df.het.test("y ~ D | x1", controls="twin", **ALONE).terms.differs) == {"spread"}


def test_a_difference_that_everyone_shares_is_put_down_to_no_term():
    df = experiment(2000, share=0.5).assign(y=lambda d: d.y + d.D > 0.5)
    result = df.het.test("y ~ D | x1 + g", **ALONE)
    assert result.pvalue == 0.005
    assert result.terms.pvalue_adj.min() > 0.05


def test_units_and_the_reference_level_do_not_matter():
    df = opposite_spreads(300, 0.1)
    plain = df.het.test("y ~ D | x1 + g", **ALONE)
    recoded = df.assign(y=3 - 50 * df.y, x1=7 + df.x1 / 9, g=df.g.replace("north", "zenith"))
    other = recoded.het.test("y ~ D | x1 + g", **ALONE)
    assert other.statistic == pytest.approx(plain.statistic, rel=1e-4)
    assert other.terms.pvalue.tolist() == plain.terms.pvalue.tolist()


def test_a_category_that_is_constant_in_a_subgroup_is_no_term_there():
    by_region = experiment(600).het.test("y ~ D | g + x1", by="g", **ALONE)
    assert [result.terms.term.tolist() for result in by_region] == [["x1"]] * 3


def test_outcomes_arms_and_given_assignments():
    df = opposite_spreads(300, 0.6)
    given = df.het.test("y ~ D | x2", method="conditional", assignments=shuffles(df.D))
    assert given.pvalue == 0.01
    arms = df.assign(D=df.D * (1 + (df.w > 1.75)))
    family = arms.het.test("y + y2 ~ D | x2", **ALONE)
    assert family.adjust == "westfall-young"
    assert [result.pvalue_adj < 0.05 for result in family] == [True, True, False, False]


def test_placebo_and_power_take_it():
    df = experiment(200)
    options = {"method": "conditional", "n_resamples": 19, "n_simulations": 10, "rng": 0}
    assert df.het.placebo("y ~ D | x1", **options).tidy().n_simulations.tolist() == [10]
    assert "along each term" in df.het.power("y ~ D | x1", sizes=[1], **options).methods()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ D", {}, "compares the arms along covariates"),
        ("y ~ D", {"strata": "g"}, "average 40 units or more"),
        ("y ~ D | one", {}, "no covariate or control varies"),
        ("y ~ D | x1", {"learner": "kernel"}, "does not work with learner"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(formula, options, message):
    with pytest.raises(pdhet.HetError, match=message):
        experiment().assign(one=1.0).het.test(formula, **options, **ALONE)
