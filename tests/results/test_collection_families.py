"""`adjust=` across a collection, and `combine` for results other than tests."""

import pickle

import dask.dataframe as dd
import pytest
from samples import experiment
from statsmodels.stats.multitest import multipletests

import pdhet
from pdhet import HetError

FAST = {"rng": 1, "n_resamples": 199}
FORMULA = "y + twin + y2 ~ D | x1"


@pytest.fixture(scope="module")
def df():
    df = experiment(200)
    return df.assign(y=df.y + 0.3 * df.D * df.x1).assign(twin=lambda d: 2 * d.y)


@pytest.mark.parametrize("options", [{}, {"adjust": "fdr_bh"}])
def test_the_default_is_holm_and_statsmodels_methods_are_taken(df, options):
    many = df.het.moderators(FORMULA, **options, **FAST)
    wanted = multipletests(many.pvalues, method=options.get("adjust", "holm"))[1]
    assert many.pvalues_adj.tolist() == pytest.approx(wanted)
    assert ("Benjamini" in many[:2].to_text()) == ("Benjamini" in many.methods()) == bool(options)


def test_none_adjusts_nothing(df):
    many = df.het.moderators(FORMULA, adjust=None, **FAST)
    assert many.pvalues_adj.tolist() == many.pvalues.tolist()
    assert "Holm" not in many.to_text() + many.methods() + str(many.summary())


def test_westfall_young_charges_nothing_for_a_duplicate_outcome(df):
    many = pickle.loads(pickle.dumps(df.het.moderators(FORMULA, adjust="auto", **FAST)))
    assert many.adjust == "westfall-young"
    loop = pdhet.combine(df.het.moderators(f"{y} ~ D | x1", **FAST) for y in ("y", "y2"))
    assert loop.adjust == "westfall-young"
    assert many.pvalues_adj["y"] == loop.pvalues_adj["y"] > many.pvalues["y"]


def test_subgroups_that_are_copies_still_count_as_two_tests(df):
    twice = df.loc[[*df.index] * 2].assign(copy=[0] * 200 + [1] * 200, y=lambda d: d.y2)
    twice = twice.reset_index(drop=True).assign(w=lambda d: d.index)
    many = twice.het.moderators("y ~ D | x1", by="copy", adjust="westfall-young", **FAST)
    least = many.pvalues.min()
    assert many.pvalues_adj.min() == pytest.approx(1 - (1 - least) ** 2, abs=0.06)


def test_westfall_young_needs_shared_draws(df):
    seeds = [df.het.moderators("y ~ D | x1", rng=seed, n_resamples=19) for seed in (1, 2)]
    assert pdhet.combine(seeds).adjust == "holm"
    with pytest.raises(HetError, match="shared draws"):
        pdhet.combine(seeds, adjust="westfall-young")
    with pytest.raises(HetError, match="neither Dask"):
        pdhet.moderators(FORMULA, dd.from_pandas(df, npartitions=1), adjust="westfall-young")
    with pytest.raises(HetError, match="is not known"):
        df.het.moderators(FORMULA, adjust="best")


@pytest.mark.parametrize(
    ("call", "options"),
    [("moderators", FAST), ("effects", FAST), ("decompose", {}), ("sorted_groups", {"rng": 1})],
)
def test_a_loop_combines_into_the_collection_of_one_call(df, call, options):
    run = getattr(df.het, call)
    loop = pdhet.combine({y: run(f"{y} ~ D | x1", **options) for y in ("y", "y2")}, "holm")
    assert loop.to_text() == run("y + y2 ~ D | x1", **options).to_text()


def test_keys_name_subgroups_and_kinds_do_not_mix(df):
    halves = {"first": df[:100], "second": df[100:]}
    found = {key: half.het.moderators("y ~ D | x1", **FAST) for key, half in halves.items()}
    both = pdhet.combine(found)
    assert both.adjust == "holm" and both.interactions.subgroup.tolist() == list(halves)
    with pytest.raises(HetError, match="one kind, not Moderators and HetResult"):
        pdhet.combine([both, df.het.test("y ~ D", **FAST)])
