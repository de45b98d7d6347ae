"""Causes of a rejection that the null does not allow for: piles, and filled moderators."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from thresholds.sides import bell, signs

from pdhet import HetError
from pdhet.compute.order_statistics import Tally
from pdhet.estimation.descriptives import Descriptives
from pdhet.estimation.piles import _piles_in_arm
from pdhet.pipeline.caveats import filled_moderator_notes, other_pile_notes

DRAWS = {"rng": 1, "n_resamples": 99}


def said(result):
    return " ".join(result.notes)


def capped_by_platform(n=2000):
    """A constant effect, and caps of 62 and 82."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"D": np.arange(n) % 2, "platform": np.repeat(["app", "web"], n // 2)})
    df[["x", "other"]] = rng.normal(size=(n, 2))
    free = 50 + 20 * (df.platform == "web") + 12 * df.D + 8 * df.x + 6 * rng.normal(size=n)
    return df.assign(y=np.minimum(free, np.where(df.platform == "web", 82, 62)))


def test_a_subgroups_own_cap_is_named_and_the_bound_is_not():
    groups = capped_by_platform().het.test("y ~ D", by="platform", bounds="observed", **DRAWS)
    assert "ceiling of 62" in said(groups["y", "app"])
    assert "bounds= does not cover" in said(groups["y", "app"])
    assert "piles" not in said(groups["y", "web"])


@pytest.mark.parametrize("call", ["test", "moderators"])
def test_a_categorys_own_cap_is_named_and_the_bound_is_not(call):
    analyse = getattr(capped_by_platform().het, call)
    result = analyse("y ~ D | platform", bounds=(None, 82), **DRAWS)
    assert "piles up at 62," in result.to_latex() and "ceiling of 82, which" not in said(result)


@pytest.mark.parametrize("call", ["test", "moderators", "effects", "decompose", "sorted_groups"])
def test_every_call_names_both_caps(call):
    result = getattr(capped_by_platform().het, call)("y ~ D | x", **DRAWS)
    assert "piles up at 62," in said(result) and "ceiling of 82" in said(result)


def test_a_joint_test_names_the_outcome():
    result = capped_by_platform().het.joint_test("y + other ~ D", **DRAWS)
    assert "pile up at, which alone can make effects vary: y." in said(result)


@pytest.mark.parametrize("call", ["test", "moderators"])
def test_large_frames_and_dask_name_a_cap(call):
    df = capped_by_platform(60_000)
    for frame in (df, dd.from_pandas(df, 3)):
        assert "piles up at 62," in said(getattr(frame.het, call)("y ~ D | x", rng=1))


def test_piles_go_unsaid_where_nothing_was_found():
    df = capped_by_platform().assign(D=lambda d: d.index // 2 % 2)
    for call in (df.het.test, df.het.moderators, df.het.effects):
        assert "piles" not in said(call("y ~ D | x", **DRAWS))


def test_a_ceiling_in_other_units_is_questioned():
    df = pd.DataFrame({"D": np.arange(1000) % 2})
    noise = np.random.default_rng(0).normal(size=1000)
    df["income"] = np.minimum(np.exp(10.4 + 0.8 * df.D + noise), 75_000)
    result = df.het.test("np.log(income) ~ D", bounds=(None, 75_000), **DRAWS)
    assert "ceiling of 11.2252" in said(result) and "in the units of" in said(result)


def test_arms_that_were_winsorized_alone_are_named():
    raw = np.random.default_rng(1).lognormal(3, 0.6, (2, 500))
    df = pd.DataFrame({"D": np.repeat([0, 1], 500)})
    caps = np.quantile(raw, 0.95, axis=1, keepdims=True)
    df["y"] = np.minimum(raw, caps).ravel() + 8 * df.D
    result = df.het.test("y ~ D", rng=1)
    assert f"piles up at {caps[0, 0]:.6g} and {caps[1, 0] + 8:.6g}" in said(result)


@pytest.mark.parametrize(
    ("background", "n_values", "fewer", "enough"),
    [(1, 200, 4, 5), (100, 20, 299, 300), (1, 4990, 9, 10), (3, 200, 12, 13)],
    ids=["five rows", "three times its neighbours", "one row in 500", "beyond chance"],
)
def test_either_side_of_a_pile(background, n_values, fewer, enough):
    for rows, is_pile in ((fewer, False), (enough, True)):
        counts = np.full(n_values, float(background))
        counts[n_values // 2] = rows
        piles = _piles_in_arm(Tally(np.arange(n_values), counts), counts.sum())
        assert list(piles) == ([n_values // 2] if is_pile else [])


@pytest.mark.parametrize(("share", "noted"), [(0.0044, False), (0.0046, True)])
def test_piles_need_nearly_a_percent_together(share, noted):
    assert bool(other_pile_notes(Descriptives(other_piles=((1, share), (2, share))))) == noted


def test_many_piles_are_left_to_the_caveat_on_heaps():
    outcome = Descriptives(other_piles=tuple((value, 0.1) for value in range(4)))
    assert "0, 1, 2 and other values" in str(other_pile_notes(outcome)[0])
    assert not other_pile_notes(outcome, said_heaped=True)


@pytest.mark.parametrize("pair", [pd.Series, pd.Index, iter, pd.array])
def test_any_pair_serves_as_bounds(pair):
    df = pd.DataFrame({"D": signs(400) > 0, "y": bell(400).clip(-1, 1)})
    assert df.het.test("y ~ D", bounds=pair([-1, 1]), **DRAWS).fit_options["bounds"] == (-1, 1)


@pytest.mark.parametrize(
    "bounds", [{-9, 9}, {-9: 0, 9: 0}, pd.DataFrame([[0, 1]]), np.array(1), range(3), b"ab"]
)
def test_what_is_no_ordered_pair_is_refused(bounds):
    with pytest.raises(HetError, match="bounds= is 'observed' or"):
        capped_by_platform().het.test("y ~ D", bounds=bounds)


def with_gaps(column):
    """The effect is a line in x."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(3000, 3)), columns=["x", "z", "other"])
    df["D"] = df.index % 2
    df["y"] = df.z + df.D * (1 + 2 * df.x) + rng.normal(size=3000)
    return df.assign(**{column: df[column].mask(df.index % 8 < 2)})


@pytest.mark.parametrize("call", ["test", "effects", "decompose"])
def test_a_filled_moderator_is_named(call):
    result = getattr(with_gaps("x").het, call)("y ~ D | z + x", missing="indicator", **DRAWS)
    assert "The effect varies with x, and so among the rows" in said(result)


def test_so_it_is_on_dask_and_in_a_joint_test():
    df = with_gaps("x")
    in_parts = dd.from_pandas(df, 3).het.test("y ~ D | z + x", missing="indicator")
    assert "The effect varies with x" in said(in_parts)
    jointly = df.het.joint_test("other + y ~ D | z + x", missing="indicator", **DRAWS)
    assert "whose gaps were filled: y." in said(jointly)


def test_a_filled_covariate_that_does_not_moderate_is_not_blamed():
    result = with_gaps("z").het.test("y ~ D | z", missing="indicator", **DRAWS)
    assert result.pvalue <= 0.05 and "The effect varies with" not in said(result)


@pytest.mark.parametrize(("score", "noted"), [(-2.49, False), (-2.51, True)])
def test_a_covariate_moderates_from_two_and_a_half_standard_errors(score, noted):
    outcome = Descriptives(slope_scores=(9, score))
    assert bool(filled_moderator_notes(outcome, {"x": [1]})) == noted
