"""The sums by value and by frequencies, against pairs of rows on the same draws."""

from dataclasses import replace

import numpy as np
import pytest
from samples import KINDS, experiment

from pdhet.data.design import Design
from pdhet.data.draws import Batch, assign
from pdhet.data.sample import Sample
from pdhet.data.schedule import Schedule
from pdhet.estimation.refit import JointRefit, LinearRefit
from pdhet.kernels import fourier_sums
from pdhet.kernels.fourier_sums import FourierSums, spectrum
from pdhet.kernels.sums import DirectSums, KernelSums, Request, studentized
from pdhet.kernels.value_sums import ValueSums, value_sums
from pdhet.large.tabulation import KernelTable

REQUEST = Request([1.5, 0.375, 6.0], 2.0, True, True)


def households(df, y):
    """Mostly single rows, with weights, in two strata that treat different shares."""
    unit = np.unique(np.arange(len(df)) * 0.85 // 1, return_inverse=True)[1]
    place = np.arange(unit.max() + 1)
    stratum = place % 2
    treated = place % 8 < 3
    share = np.array([treated[stratum == s].mean() for s in (0, 1)])[stratum]
    nothing = np.empty((len(df), 0))
    sample = Sample(y, nothing, nothing, df.w.to_numpy(), Design(treated, stratum, unit, share))
    return sample, Batch(assign(sample.design, 0, 0, 5))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("resampled", [False, True])
@pytest.mark.parametrize("dense_entries", [0, 10**7])
def test_sums_by_value(kind, resampled, dense_entries, monkeypatch):
    monkeypatch.setattr("pdhet.kernels.value_sums._MOST_DENSE_ENTRIES", dense_entries)
    df = experiment(150, kind)
    y = df.y.to_numpy()
    sample, batch = households(df, y)
    if resampled:
        batch = Batch(
            batch.treated, np.random.default_rng(0).poisson(1.0, batch.treated.shape) * 1.0
        )
    slow = DirectSums(sample, REQUEST, Schedule(y, y), LinearRefit(sample, sample.covariates))
    for ours, theirs in zip(ValueSums(sample, REQUEST, y)(batch), slow(batch), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("resampled", [False, True])
def test_identical_rows_are_counted(weighted, resampled):
    df = experiment(600, "tied")
    nothing = np.empty((600, 0))
    y = df.y.to_numpy()
    design = Design(df.D.to_numpy() == 1)
    weights = None
    if weighted:
        share = df.groupby("g").D.transform("mean").to_numpy()
        design = Design(design.treated, df.g.factorize()[0], share=share)
        weights = 1 + df.x2.to_numpy()
    sample = Sample(y, nothing, nothing, weights, design)
    treated = assign(design, 0, 0, 5)
    copies = np.random.default_rng(0).poisson(1.0, treated.shape) * 1.0 if resampled else None
    fast = value_sums(sample, REQUEST, y)
    batch = Batch(treated, copies)
    assert fast.groups is not None
    slow = DirectSums(sample, REQUEST, Schedule(y, y), LinearRefit(sample, nothing))
    for ours, theirs in zip(fast(batch), slow(batch), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("slopes", [False, True])
@pytest.mark.parametrize("stored", [0, 10**7])
def test_sums_by_frequencies_are_the_pair_sums_of_their_kernel(slopes, stored, monkeypatch):
    monkeypatch.setattr(fourier_sums, "_MOST_STORED_ENTRIES", stored)
    monkeypatch.setattr(fourier_sums, "_BLOCK_ROWS", 25)
    df = experiment(60, "heavy")
    y = df[["y", "y2"]].to_numpy()
    scales = iter((1, 0.25, 4))
    sample, batch = households(df, y)
    columns = ["x1"] if slopes else []
    refit = JointRefit([LinearRefit(sample, df[columns].to_numpy())] * 2)

    def smooth(points, masses, theta):
        scale = next(scales)
        frequencies, weights = spectrum(2, scale)
        gaps = (points[:, :, None] - points[:, None]) * scale
        kernel = np.cos(gaps @ frequencies) @ weights[: frequencies.shape[1]]
        return np.einsum("abj,bij->abi", masses, kernel)

    monkeypatch.setattr("pdhet.kernels.sums.smooth", smooth)
    fast = FourierSums(sample, REQUEST, Schedule(y, y), refit if slopes else None)(batch)
    for ours, theirs in zip(
        fast, DirectSums(sample, REQUEST, Schedule(y, y), refit)(batch), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=2e-6)


@pytest.mark.parametrize("has_clusters", [False, True])
def test_sums_by_subtraction_are_those_of_each_arm_alone(has_clusters):
    df = experiment(2000, "heavy")
    y = df[["y", "y2"]].to_numpy()
    sample, batch = households(df, y)
    sample = replace(sample, design=replace(sample.design, share=None))
    if not has_clusters:
        sample = replace(sample, weights=None, design=Design(np.arange(2000) % 10 == 0))
        batch = Batch(assign(sample.design, 0, 0, 5))
    engine = FourierSums(sample, REQUEST, Schedule(y, y), None)
    assert engine.pooled
    fast = engine(batch)
    engine.pooled = []
    for ours, theirs in zip(fast, engine(batch), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_the_frequencies_stand_for_the_gaussian_kernel():
    df = experiment(600)
    y = df[["y", "y2", "x1"]].to_numpy()
    sample, batch = households(df, y)
    refit = JointRefit([LinearRefit(sample, sample.covariates)] * 3)
    fast = FourierSums(sample, REQUEST, Schedule(y, y), None)(batch)
    exact = DirectSums(sample, REQUEST, Schedule(y, y), refit)(batch)
    np.testing.assert_allclose(fast.D, exact.D, rtol=0.15)
    fast_z, exact_z = (studentized(sums.difference, sums.variance) for sums in (fast, exact))
    np.testing.assert_allclose(fast_z[:, ::2], exact_z[:, ::2], atol=0.2)


def test_every_engine_describes_itself():
    for engine in [*KernelSums.__subclasses__(), KernelTable]:
        assert vars(engine)["description"], engine


def test_a_joint_test_has_no_row_limit():
    df = experiment(6000).assign(
        y=lambda df: df.y * (1 + 0.3 * df.D), y2=lambda df: df.y2.mask(df.index == 0, 1e60)
    )
    assert df.het.joint_test("y + y2 + x1 ~ D", rng=1, n_resamples=99).pvalue <= 0.02


def test_large_strata_draw_as_small_ones_do(monkeypatch):
    df = experiment(400)
    sample, _batch = households(df, df.y)
    design = sample.design
    large = assign(design, 3, 0, 20)
    monkeypatch.setattr("pdhet.data.draws._LARGE_STRATUM", 10**6)
    np.testing.assert_array_equal(large, assign(design, 3, 0, 20))
