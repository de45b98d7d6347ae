"""Agreement with R's hettx and quantreg on their recorded output."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pdhet
from pdhet.statistics.martingale import density_score

pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")
FOLDER = Path(__file__).parent.parent / "reference"
RECORDED = json.loads((FOLDER / "hettx.json").read_text())["data"]


@pytest.fixture(params=RECORDED)
def case(request):
    lines = (FOLDER / f"{request.param}.perms.txt").read_text().split()
    values = {name: entry["value"] for name, entry in RECORDED[request.param].items()}
    return (
        pd.read_csv(FOLDER / f"{request.param}.csv"),
        np.array([[*map(int, s)] for s in lines]),
        values,
    )


@pytest.mark.parametrize(
    ("name", "formula", "controls"),
    [
        ("SKS_stat", "y ~ D", None),
        ("SKS_stat_cov", "y ~ D", "x1 + x2"),
        ("SKS_stat_int_cov_W12", "y ~ D | x1 + x2", None),
        ("SKS_stat_int_cov_W1_X2", "y ~ D | x1", "x2"),
    ],
)
def test_sks(case, name, formula, controls):
    df, _, recorded = case
    result = df.het.test(formula, method="frt", controls=controls, n_resamples=19, grid_size=3)
    assert result.statistic == pytest.approx(recorded[name], abs=1e-12)


def test_frt_pvalues(case):
    df, draws, recorded = case
    theirs = recorded["frt_ci_fixed_perms"]
    result = df.het.test("y ~ D", method="frt", assignments=draws, grid_size=21)
    np.testing.assert_allclose(result.profile.effect, theirs["tau_grid"], rtol=1e-9)
    their_counts = np.round((np.array(theirs["p_by_grid"]) - 1e-4) * 200)
    np.testing.assert_allclose(result.profile.pvalue * 201 - 1, their_counts, atol=1e-9)
    assert result.pvalue == pytest.approx(min(1, 1e-4 + (1 + their_counts.max()) / 201))


@pytest.mark.parametrize(
    ("name", "formula", "controls"),
    [
        ("frt_ci_fixed_perms", "y ~ D", None),
        ("frt_ci_control_fixed_perms", "y ~ D", "x1 + x2"),
        ("frt_ci_interact_fixed_perms", "y ~ D | x1 + x2", None),
    ],
)
def test_frt_draws(case, name, formula, controls):
    df, draws, recorded = case
    options = {"method": "frt", "controls": controls, "assignments": draws}
    result = df.het.test(formula, inference="permutation", **options)
    np.testing.assert_allclose(
        result.null_distribution, recorded[name]["draws_at_estimate"], atol=1e-12
    )
    if controls:
        grid = df.het.test(formula, grid_size=11, **options).profile.effect
        np.testing.assert_allclose(grid, recorded[name]["tau_grid"], rtol=1e-9)


def test_variance_ratio(case):
    df, _, recorded = case
    result = df.het.test("y ~ D", method="variance_ratio")
    theirs = recorded["variance_ratio_test"]
    assert result.statistic == pytest.approx(theirs["z"], rel=1e-9)
    assert result.pvalue == pytest.approx(2 * theirs["pvalue"], rel=1e-8)


def test_decomposition(case):
    df, _, recorded = case
    ours = pdhet.decompose("y ~ D | x1 + x2", df)
    theirs = recorded["systematic_OLS"]
    np.testing.assert_allclose(ours.params, theirs["beta"], rtol=1e-9)
    np.testing.assert_allclose(ours.cov_params(), theirs["cov"], rtol=1e-8)
    assert (ours.statistic, ours.wald_pvalue) == pytest.approx(
        (theirs["chisq"], theirs["p"]), rel=1e-8
    )
    r2 = theirs["R2"]
    assert ours.explained_variance == pytest.approx(r2["Sdd"], rel=1e-9)
    assert ours.r2_bounds_nonnegative[0] == pytest.approx(r2["R2.lower.sharp"], rel=1e-9)
    assert ours.sensitivity[0.0] == pytest.approx(r2["R2.sensitivity"][0], rel=1e-9)
    # hettx integrates on a grid that overweights the extremes; ours is the exact integral.
    assert ours.r2_bounds == pytest.approx((r2["R2.lower"], r2["R2.upper"]), rel=0.2)


def test_our_residuals_give_hettxs_bounds_under_its_quadrature(case):
    df, _, recorded = case
    x = np.column_stack([np.ones(len(df)), df.x1, df.x2])
    residuals = []
    for arm in (df.D == 0, df.D == 1):
        residuals.append(df.y[arm] - x[arm] @ np.linalg.lstsq(x[arm], df.y[arm], rcond=None)[0])
    theirs = [np.quantile(e, np.linspace(0, 1, len(df))) for e in residuals]
    assert ((theirs[1] - theirs[0]) ** 2).sum() / (len(df) - 1) == pytest.approx(
        recorded["systematic_OLS"]["R2"]["See.lower"]
    )
    exact = [
        np.repeat(np.sort(e), len(other))
        for e, other in zip(residuals, residuals[::-1], strict=True)
    ]
    slow = [np.sqrt(np.mean((exact[1] - control) ** 2)) for control in (exact[0], exact[0][::-1])]
    assert pdhet.decompose("y ~ D | x1 + x2", df).sd_bounds == pytest.approx(slow, rel=1e-9)


@pytest.mark.parametrize("name", ["const_normal", "het_lognormal"])
def test_density_score_is_close_to_akj(name):
    df = pd.read_csv(FOLDER / f"{name}.csv")
    score = density_score(np.sort(df.y[df.D == 0])[None], np.array([[0, 0.25, 0.5, 1, 2]]))[0]
    psi = RECORDED[name]["quantreg_akj_control"]["value"]["psi"]
    # quantreg takes its quartiles without interpolation, which moves the pilot bandwidth a little.
    np.testing.assert_allclose(-score, psi, rtol=0.05, atol=0.03)
