"""The shortcuts that large samples take through their rows, against the long way."""

import dask.dataframe as dd
import numpy as np
import pytest
from samples import experiment

from pdhet.compute.order_statistics import ENOUGH_ROWS, sampled_if_huge
from pdhet.distributed.cluster import Partitions

pytestmark = pytest.mark.filterwarnings("ignore::pdhet.HetWarning")


def numbers(result):
    return [result.statistic, result.pvalue, result.ate, result.ate_se]


@pytest.mark.parametrize("method", ["adaptive", "L", "D"])
@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        ("continuous", "y ~ D | x1 + g"),
        ("heavy", "y ~ D | x1"),
        ("continuous", "round(3 * y) ~ D"),
    ],
)
def test_the_grid_stands_in_for_the_rows(monkeypatch, kind, formula, method):
    df, options = experiment(50_000, kind), {"inference": "asymptotic", "method": method}
    with monkeypatch.context() as patch:
        patch.delattr("pdhet.large.influence.sums_by_row")
        on_grid = df.het.test(formula, **options)
    monkeypatch.setattr("pdhet.large.influence.suits_grid", lambda *_: False)
    np.testing.assert_allclose(numbers(on_grid), numbers(df.het.test(formula, **options)), 1e-6)


@pytest.mark.parametrize(("design", "passes"), [({}, 4), ({"weights": "w"}, 5)])
def test_dask_reads_the_data_a_few_times_and_agrees_with_pandas(monkeypatch, design, passes):
    df, reads, reduce = experiment(60_000), [], Partitions.reduce
    monkeypatch.setattr(Partitions, "reduce", lambda *given: reads.append(1) or reduce(*given))
    df["x1"] += 1e6 + df.index / 1e4
    found = [
        frame.het.test("y ~ D | x1", bandwidth=1.0, **design)
        for frame in (df, dd.from_pandas(df, npartitions=3))
    ]
    np.testing.assert_allclose(*map(numbers, found), rtol=1e-8)
    assert len(reads) == passes


def test_a_sample_of_a_huge_arm_gives_its_bandwidth(monkeypatch):
    df = experiment(200_000)
    # Every fourth row differs, which a sample of every fourth row would not survive.
    df["y"] *= 1 + 5 * (df.index // 2 % 4 == 0)
    df["D"] = df.index % 2
    whole = df.het.test("y ~ D")
    monkeypatch.setattr("pdhet.compute.order_statistics.ENOUGH_ROWS", 25_000)
    sampled = df.het.test("y ~ D")
    assert 0 < abs(sampled.bandwidth / whole.bandwidth - 1) < 0.01


def test_a_block_with_ties_keeps_its_rare_values():
    values, weights = sampled_if_huge(np.r_[np.zeros(8000), 7.0], None, 100 * ENOUGH_ROWS)
    assert (values.tolist(), weights.tolist()) == ([0, 7], [8000, 1])
