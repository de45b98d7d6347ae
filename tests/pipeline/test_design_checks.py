"""Arms that differ, people with several rows, and blocks taken for a number."""

from collections import Counter

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from thresholds.sides import FEW_DRAWS, arms, bell, warned

from pdhet.data.guesses import look_like_blocks
from pdhet.data.repeats import KeyedRows, are_copied, share_their_arm

CALLS = {
    "test": FEW_DRAWS,
    "joint_test": FEW_DRAWS,
    "moderators": FEW_DRAWS,
    "effects": FEW_DRAWS,
    "decompose": {},
    "sorted_groups": {"rng": 0, "n_repeats": 1},
    "placebo": FEW_DRAWS | {"n_simulations": 2},
    "power": FEW_DRAWS | {"n_simulations": 2, "sizes": [1], "alternatives": "scale"},
}


def trial(n=400):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y", "y2", "x", "z"])
    return df.assign(D=rng.permutation(np.arange(n) % 2))


def notes(df, call="test", terms=" | x + z", **options):
    outcomes = "y + y2" if call == "joint_test" else "y"
    options = options if isinstance(df, dd.DataFrame) else CALLS[call] | options
    return " ".join(getattr(df.het, call)(f"{outcomes} ~ D{terms}", **options).notes)


def unequal_blocks(n=400):
    df = trial(n).assign(site=np.arange(n) // (n // 2))
    return df.assign(x=df.x + 3 * df.site, D=(df.index % 5 > 0) ^ (df.site == 1))


def two_visits(n=200):
    df = pd.concat([trial(n)] * 2, ignore_index=True)
    return df.assign(y=df.y + 0.3 * np.random.default_rng(1).normal(size=2 * n))


@pytest.mark.parametrize("call", CALLS)
def test_every_call_warns_of_arms_that_differ(call):
    with pytest.warns(UserWarning, match="The arms differ in x by far more than chance"):
        notes(unequal_blocks(), call, " | z", controls="x")
    assert "arms differ" not in notes(unequal_blocks(), call, " | z", controls="x", strata="site")


def test_dask_warns_of_arms_that_differ():
    frame = dd.from_pandas(unequal_blocks(2000), 3)
    assert "arms differ in x by" in warned(frame.het.test, "y ~ D | x + z")
    assert not warned(frame.het.test, "y ~ D | x + z", strata="site")


@pytest.mark.parametrize(("members", "warns"), [(23, False), (24, True)])
def test_a_covariate_is_unbalanced_past_five_standard_errors(members, warns):
    df = arms(bell(200), bell(200), x=1.0 * (np.arange(400) < members))
    assert ("more than chance" in warned(df.het.test, "y ~ D | x", **FEW_DRAWS)) == warns


def test_the_category_without_a_dummy_is_checked():
    df = trial(800).assign(kind=np.tile(list("bcdefghi"), 100))
    df.loc[df.index[df.D == 1][:40], "kind"] = "a"
    assert "arms differ in kind" in warned(df.het.test, controls="kind", **FEW_DRAWS)


def test_balance_allows_for_clusters_weights_and_given_assignments():
    df = trial(2000).assign(group=lambda d: d.index // 100, D=lambda d: d.group % 2)
    df["x"] = df.group % 3 + 0.5 * df.D
    rng = np.random.default_rng(0)
    draws = np.array([rng.permutation(20)[df.group] % 2 for _ in range(39)])
    assert "arms differ" in warned(df.het.test, "y ~ D | x", **FEW_DRAWS)
    for design in ({"cluster": "group"}, {"assignments": draws}):
        assert not warned(df.het.test, "y ~ D | x", **FEW_DRAWS | design)
    df = unequal_blocks().assign(w=lambda d: np.where(d.index % 5 > 0, 1.25, 5))
    assert not warned(df.het.test, "y ~ D | x", weights="w", **FEW_DRAWS)


def test_given_assignments_do_not_hide_an_imbalance():
    df = unequal_blocks()
    rng = np.random.default_rng(0)
    draws = np.array([rng.permutation(df.D) for _ in range(99)])
    assert "arms differ" in warned(df.het.test, "y ~ D | x", assignments=draws, rng=0)


@pytest.mark.parametrize("call", CALLS)
def test_every_call_notes_repeat_visits(call):
    assert "same covariates repeat" in notes(two_visits(), call)
    assert "repeat" not in notes(trial(), call)


def test_an_identifier_is_named_until_it_is_the_cluster_or_each_wave_is_alone():
    df = two_visits().assign(pupil_id=lambda d: d.index % 200, wave=lambda d: d.index // 200)
    assert "repeat values of pupil_id" in notes(df, terms="")
    assert "repeat values of pupil_id" in notes(df.set_index(["pupil_id", "wave"]), terms="")
    assert "repeat" not in notes(df, cluster="pupil_id")
    assert "repeat" not in notes(df.assign(y=df.y.where(df.wave == 1)))
    assert not any(wave.caveats for wave in df.het.test("y ~ D | x", by="wave", **FEW_DRAWS))


def test_an_identifier_that_spans_the_arms_or_cannot_be_compared_is_passed_over():
    df = trial().assign(household_id=lambda d: d.index // 2, id=[[k] for k in range(400)])
    assert "repeat" not in notes(df)


def test_copies_show_without_covariates():
    assert "duplicates" in notes(pd.concat([trial()] * 3), terms="")


def test_repeats_show_in_a_large_frame_and_across_partitions():
    df = two_visits(30_000)
    for call in ("test", "moderators"):
        assert "same covariates repeat" in notes(dd.from_pandas(df, 4), call)
    named = df.assign(user=(df.index % 30_000).astype(str))
    assert "repeat values of user" in notes(named, "decompose")


@pytest.mark.parametrize("n_values", [2, 10, 100, 1000, 10_000])
def test_rows_that_coincide_by_chance_are_no_repeats(n_values):
    rng = np.random.default_rng(n_values)
    for share in (0.1, 0.5) * 50:
        keys, treated = rng.integers(n_values, size=1000), rng.random(1000) < share
        rows = KeyedRows(keys, treated, np.full(1000, share))
        assert not share_their_arm(rows) and not are_copied(rows)


def pairs(controls, treated, mixed=0):
    in_arm = np.r_[[False] * 2 * controls, [True] * 2 * treated, [False, True] * mixed] > 0
    return KeyedRows(np.arange(len(in_arm)) // 2, in_arm, np.full(len(in_arm), 0.5))


@pytest.mark.parametrize(
    ("fewer", "enough"),
    [((8, 8), (8, 9)), ((4, 40), (5, 40)), ((370, 370, 260), (380, 380, 240))],
    ids=["one in 100,000", "five in each arm", "half way from chance"],
)
def test_either_side_of_sharing_an_arm(fewer, enough):
    assert not share_their_arm(pairs(*fewer)) and share_their_arm(pairs(*enough))


@pytest.mark.parametrize(("n_pairs", "copied"), [(9, False), (10, True)])
def test_either_side_of_copies(n_pairs, copied):
    # With no single or triple rows, 2 (√n - 1.5)⁴ must pass 3 · 1.5⁴, at n = 9.99.
    rows = pairs(n_pairs, 0)
    assert are_copied(rows) == copied


@pytest.mark.parametrize("call", ["test", "moderators", "decompose"])
@pytest.mark.parametrize("name", ["strata", "block_no", "vil_pair", "Stratification"])
def test_a_column_named_like_blocks_is_questioned(name, call):
    df = trial().assign(**{name: np.arange(400) // 20})
    assert "use strata=" in notes(df, call, f" | {name}")
    assert "use strata=" not in notes(df, "test", f" | C({name})")


def test_codes_within_which_treatment_was_assigned_are_questioned():
    df = trial(2000).assign(g=np.arange(2000) // 100)
    assert "use strata=" not in notes(df, terms=" | g")
    df["D"] = df.index % 2
    for frame in (df, dd.from_pandas(df, 3)):
        assert "use strata=" in notes(frame, terms=" | g")
    assert "use strata=" not in notes(df, terms=" | g", strata="g")
    assert "use strata=" not in notes(df.assign(g=df.g / 3), terms=" | g")


@pytest.mark.parametrize(("per_arm", "are_blocks"), [(29, False), (30, True)])
def test_blocks_are_more_even_than_chance_at_one_in_ten_thousand(per_arm, are_blocks):
    counts = Counter({(code, arm): per_arm for code in range(5) for arm in (0, 1)})
    assert look_like_blocks(counts) == are_blocks
