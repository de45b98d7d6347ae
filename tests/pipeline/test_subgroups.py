"""`by=`, and factorial treatments."""

import csv
import pickle
from datetime import date, timedelta

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import experiment

from pdhet import HetError, combine

FAST = {"rng": 1, "n_resamples": 199}


@pytest.fixture
def df():
    return experiment(450, share=0.5).assign(y=lambda d: d.y * (1 + d.D * (d.g == "west")))


def test_each_subgroup_gets_the_test_that_it_would_alone(df):
    df.loc[:9, "x1"] = df.loc[10:14, "g"] = np.nan
    many = df.het.test("y + y2 ~ D | x1", by="g", **FAST)
    assert many.tidy().subgroup.tolist() == ["north", "south", "west"] * 2
    for name, part in df.groupby("g"):
        alone, ours = part.het.test("y ~ D | x1", **FAST), many["y", name]
        assert (ours.pvalue, ours.nobs, ours.n_dropped) == (
            alone.pvalue,
            alone.nobs,
            alone.n_dropped,
        )
    assert many.adjust == "westfall-young" and many.pvalues_adj["y", "west"] < 0.05
    assert len(many["west"]) == 2


def test_sorted_subgroups_pay_the_price_of_independent_tests():
    df = experiment(360).assign(site=np.arange(360) // 60, D=np.arange(360) % 2)
    many = df.sort_values(["site", "D", "y"]).het.test("y ~ D", by="site", rng=1)
    assert many.pvalues_adj.min() == pytest.approx(1 - (1 - many.pvalues.min()) ** 6, abs=0.04)


def test_a_group_too_small_to_test_gets_its_reason(df):
    df.loc[df.index[df.D == 1][:3], "g"] = "tiny"
    many = df.het.test("y ~ D", by="g", **FAST)
    assert np.isnan(many["tiny"].pvalue)
    assert "[a] Not tested: the subgroup has no complete row in the control" in many.to_latex()


def test_rows_are_named_everywhere(df):
    df["band"] = pd.cut(df.w, [0, 2, 3])
    many = pickle.loads(pickle.dumps(df.het.test("y ~ D", by=["band", "x2"], **FAST)))
    assert [r.subgroup for r in many] == [(b, x) for b in ("(0, 2]", "(2, 3]") for x in (0, 1)]
    assert "(2, 3], 1" in many.to_text() and "(0, 2], 0" in str(many[0].summary())
    assert many.plot().get_yticklabels()[3].get_text() == "y ((2, 3], 1)"


@pytest.mark.parametrize(
    ("by", "message"),
    [("w", "limit of 200"), ("D", "the treatment"), ("y", "an outcome"), ("G", "'g'")],
)
def test_refusals(df, by, message):
    with pytest.raises(HetError, match=message):
        df.het.test("y ~ D", by=by)


def test_each_cell_of_a_factorial_is_an_arm(df):
    df["b"] = np.where(df.x2, "coaching", "none")
    many = df.het.test("y ~ D:b", **FAST)
    assert [r.treatment for r in many] == [(0, "coaching"), (1, "none"), (1, "coaching")]
    cells = df.assign(k=2 * df.D + df.x2).het.test("y ~ k", **FAST)
    assert many.pvalues_adj.tolist() == cells.pvalues_adj.tolist()
    assert many["y", (1, "none")].control == (0, "none") and "D = 1, b = none" in many.to_text()
    assert df.het.test("y ~ D:b", control=(1, "none"), **FAST)[0].control == (1, "none")
    with pytest.raises(HetError, match="control cell"):
        df[df.D + df.x2 > 0].het.test("y ~ D:b")


@pytest.mark.filterwarnings("ignore:.*asymptotic p-value")
def test_a_factorial_on_dask(df):
    lazy, eager = (
        frame.het.test("y ~ D:x2", inference="asymptotic", bandwidth=1.0)
        for frame in (dd.from_pandas(df, npartitions=3), df)
    )
    pd.testing.assert_series_equal(lazy.pvalues, eager.pvalues)


QUICK = {"rng": 1, "n_resamples": 39}
DAYS = pd.to_datetime(["2020-01-01", "2020-02-01"])


@pytest.fixture(scope="module")
def small():
    df = experiment(120, share=0.5)
    return df.assign(female=df.x2.astype(int), arm=df.index % 3)


@pytest.mark.parametrize(
    ("levels", "keys"),
    [
        (pd.interval_range(0, 2), [pd.Interval(1, 2), pd.Interval(1.0, 2.0), "(1, 2]"]),
        (pd.interval_range(DAYS[0], periods=2), [pd.interval_range(DAYS[0], periods=2)[1]]),
        (DAYS, [DAYS[1], date(2020, 2, 1), DAYS.to_numpy()[1], "2020-02-01"]),
        (DAYS.date, [DAYS[1], date(2020, 2, 1), np.datetime64("2020-02-01")]),
        (DAYS.tz_localize("UTC"), [DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")[1]]),
        (DAYS.to_period("M"), [pd.Period("2020-02"), "2020-02"]),
        (pd.to_timedelta([1, 2], "D"), [timedelta(2), np.timedelta64(2, "D"), pd.Timedelta("2D")]),
        (np.array([False, True]), [True, np.True_]),
        (np.array([0.5, 1.5], "float32"), [np.float32(1.5), 1.5]),
    ],
)
def test_a_subgroup_is_found_by_its_value(small, levels, keys):
    df = small.assign(k=levels[small.female.to_numpy()])
    many = pickle.loads(pickle.dumps(df.het.test("y + y2 ~ D", by="k", **QUICK)))
    for key in keys:
        assert many["y", key] is many["y", (key,)] is many["y", key, 1] is many[1]
        assert list(many[key]) == [many[1], many[3]]
        assert key in many and ("y2", key) in many


def test_cells_are_found_by_tuples_and_integers_stay_positions(small):
    df = small.assign(day=DAYS[small.female.to_numpy()], late=small.index // 60)
    many, key = df.het.test("y ~ D", by=["day", "late"], **QUICK), (DAYS[1], np.int64(0))
    assert many[key] is many["y", key] is many[("y", *key)] is many[np.int64(2)] is many[2]
    assert (date(2021, 1, 1), 0) not in many and np.int64(2) not in many
    with pytest.raises(KeyError, match="subgroups"):
        many["y", (DAYS[1], 5)]
    effects = small.het.effects("y + y2 ~ D", **QUICK)
    assert effects[np.int64(1)] is effects["y2", np.int64(1)]


def cells(result, **options):
    return list(csv.reader(result.to_csv(notes=False, **options).splitlines()))


def ticks(ax):
    return [tick.get_text() for tick in ax.get_yticklabels()]


@pytest.fixture(scope="module")
def by_sex(small):
    return small.het.test("y ~ arm", by="female", **QUICK)


def test_an_arms_label_is_not_a_subgroups(small, by_sex):
    labels = {0: "Nothing", 1: "Cash", 2: "Food"}
    rows = [row[1:3] for row in cells(by_sex, labels=labels)[1:]]
    assert rows == [["0", "Cash"], ["0", "Food"], ["1", "Cash"], ["1", "Food"]]
    assert ticks(by_sex.plot(labels=labels))[3] == "y (1), Food"
    title = by_sex["y", 1, 2].plot(labels=labels).get_title()
    assert title.startswith("y (female = 1)") and title.endswith("Food against Nothing")
    found = small.het.moderators("y ~ D | female", **QUICK)
    assert [row[0] for row in cells(found, labels=labels)[2:4]] == ["0", "1"]
    assert ticks(found.plot(labels=labels))[1:] == ["0", "1"]


def test_a_level_is_labelled_by_its_column_or_alone(small, by_sex):
    labels = {("female", True): "Women", ("arm", 1): "Cash", "north": "North"}
    assert cells(by_sex, labels=labels)[3][1:3] == ["Women", "Cash"]
    assert cells(small.het.test("y ~ D", by="g", **QUICK), labels=labels)[1][1] == "North"
    found = small.het.moderators("y ~ arm | female + g", **QUICK)
    assert {"Women", "North"} <= {row[0] for row in cells(found[0], labels=labels)}
    assert cells(found, labels=labels)[0][1] == "y (Cash): Effect"
    named = small.assign(D=np.where(small.D, "cash", "control"))
    assert cells(named.het.test("y ~ D", by="female", **QUICK), labels={1: "W"})[2][1] == "W"


def test_the_grouping_columns_are_named(small):
    many = small.rename(columns={"g": "a_b"}).het.test("y ~ D", by=["female", "a_b"], **QUICK)
    labels = {"female": "Sex"}
    for write in (many.to_text, many.to_csv, many.to_html):
        assert "Subgroup (Sex, a_b)" in write(labels=labels, notes=False)
    assert r"Subgroup (female, a\_b)" in many.to_latex()
    assert "Subgroup (female, a" in many.to_markdown()
    assert all("Subgroup (female, a_b)" in str(r.summary()) for r in (many, many[0]))
    assert many.plot(labels=labels).get_ylabel() == "Outcome (Sex, a_b)"
    assert cells(many, columns=["nobs", "subgroup"])[0] == ["Outcome", "Subgroup", "N"]
    assert "Subgroups are by female, a_b." in many.to_csv(columns=["nobs"])


def test_rows_grouped_by_different_columns_name_their_own(small):
    many = combine(
        small.het.test("y ~ D", by=by, method=method, **QUICK)
        for by, method in (("female", "L"), ("female", "D"), ("arm", "HKZ"))
    )
    names = ["female = 0", "female = 1", "arm = 0", "arm = 1", "arm = 2"]
    assert [row[1] for row in cells(many)] == ["Subgroup", *names]
    assert ticks(many.plot())[-1] == "y (arm = 2), HKZ"


def test_a_result_saved_without_its_grouping_columns(by_sex):
    state, old = by_sex[3].__getstate__(), object.__new__(type(by_sex[3]))
    del state["fields"]["_by"], state["fields"]["arm_levels"]
    old.__setstate__(state)
    assert [row[1] for row in cells(old, labels={0: "Nothing"})] == ["Subgroup", "1"]


def test_combine_keeps_the_names_of_a_groupby(small):
    def applied(keys, formula="y ~ D", **options):
        parts = small.groupby(keys)[["y", "y2", "D", "x2"]]
        return combine(parts.apply(lambda part: part.het.test(formula, **QUICK, **options)))

    many = applied("female", "y + y2 ~ D")
    assert [r.subgroup for r in many] == [0, 0, 1, 1] and cells(many)[0][1] == "Subgroup (female)"
    many = applied(["g", "female"])
    assert many["y", ("south", 1)] is many[3] and cells(many)[0][1] == "Subgroup (g, female)"
    many = applied("g", by="x2")
    assert many[1].subgroup == ("north", 1) and cells(many)[0][1] == "Subgroup (g, x2)"


def test_keys_that_name_no_group(small):
    one, other = (small.het.test("y ~ D", method=method, **QUICK) for method in ("L", "D"))
    for results in (pd.Series([one, other]), pd.Series({"L": one, "D": other}), {"D": other}):
        assert {r.subgroup for r in combine(results)} == {None}
    by_method = combine(pd.Series({("north", "L"): one, ("north", "D"): other}))
    assert [row[:2] for row in cells(by_method)[1:]] == [["y", "north"]]


def test_keys_that_only_look_like_something_else(small):
    result = small.het.test("y ~ D", method="D", **QUICK)
    for keys in (["D", "R"], ["x", "y"], list(np.arange(2)), list(DAYS)):
        many = combine(dict.fromkeys(keys, result))
        assert [many["y", key] for key in keys] == list(many)
        assert None not in many.tidy().subgroup.tolist()


def test_the_summary_counts_rows_in_no_subgroup(small):
    many = small.assign(g=small.g.mask(small.index < 11)).het.test("y ~ D", by="g", **QUICK)
    text = " ".join(str(many.summary()).split())
    assert "complete rows: 11 dropped for lack of a subgroup, and 0 more within" in text
    assert many.tidy().n_dropped.tolist() == [0, 0, 0]


def test_a_third_arms_label_is_not_a_moderators_groups(small):
    found = small.assign(k=small.index // 40).het.moderators("y ~ arm | k", **QUICK)["y", 1]
    assert [row[0] for row in cells(found, labels={2: "Food"})[2:5]] == ["0", "1", "2"]


@pytest.mark.parametrize("call", ["effects", "moderators", "decompose"])
def test_every_estimate_by_subgroup_is_that_of_the_group_alone(call):
    df = experiment(600).assign(g=lambda d: d.g.mask(d.index < 2, "tiny"))
    formula, options = "y ~ D | x1", {"rng": 1, "n_resamples": 99}
    many = pickle.loads(pickle.dumps(getattr(df.het, call)(formula, by="g", **options)))
    alone = getattr(df[df.g == "south"].het, call)(formula, **options)
    pd.testing.assert_frame_equal(many["y", "south"].tidy(), alone.tidy())
    assert many["south"].subgroup == "south" and "g = south" in str(many["south"].summary())
    assert list(many.tidy().subgroup.unique()) == ["north", "south", "west"]
    table = many.to_text(labels={"south": "Sud"})
    assert "Sud" in table and "tiny" in table and "Not computed" in table
    assert "g = north; g = south; g = west" in many.methods()
    with pytest.raises(KeyError, match="arm"):
        many["y", "tiny"]
