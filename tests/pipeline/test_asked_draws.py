"""Passing `n_resamples` asks for draws, even where it repeats the default."""

import dask.dataframe as dd
import numpy as np
import pytest
from samples import experiment

import pdhet


def counts(n):
    return experiment(n, "tied", share=0.5)


def test_the_default_number_asks_for_draws_in_a_large_sample():
    df = counts(50_000)
    assert df.het.test("y ~ D", rng=1).inference == "asymptotic"
    asked = df.het.test("y ~ D", n_resamples=1999, rng=1)
    assert (asked.inference, asked.n_resamples) == ("permutation", 1999)


def test_the_default_number_asks_for_draws_on_dask():
    ddf = dd.from_pandas(counts(3000), npartitions=2)
    assert ddf.het.test("y ~ D", rng=1).inference == "asymptotic"
    assert ddf.het.test("y ~ D", n_resamples=1999, rng=1).inference == "permutation"


def test_the_default_number_cannot_contradict_the_given_assignments():
    df = counts(90)
    rng = np.random.default_rng(0)
    given = np.array([rng.permutation(df.D) for _ in range(99)])
    assert df.het.test("y ~ D", assignments=given).n_resamples == 99
    with pytest.raises(pdhet.HetError, match="n_resamples=1999 but assignments= has 99"):
        df.het.test("y ~ D", assignments=given, n_resamples=1999)


def test_a_large_simulation_that_asks_for_draws_does_not_claim_the_asymptotic_test():
    placebo = counts(50_000).het.placebo("y ~ D", n_resamples=39, n_simulations=2, rng=1)
    assert "makes 39 draws." in placebo.methods()


def test_a_note_says_that_the_default_number_went_unused():
    df = experiment(2000, share=0.5)
    silent = df.het.test("y ~ D", inference="asymptotic")
    asked = df.het.test("y ~ D", inference="asymptotic", n_resamples=1999)
    assert not any("n_resamples" in note for note in silent.notes)
    assert any("n_resamples was not used" in note for note in asked.notes)
