"""The tests behind a verdict, against their definitions and the `arch` package."""

from itertools import combinations

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import rankdata

from torchswarm.results.comparison.overfitting import probability_of_overfitting, spa_p_value


def pbo(excess):
    return probability_of_overfitting(excess, np.full(len(excess), excess.shape[1]))


def spa(leads, draws=300, block=None):
    return spa_p_value(leads, block=block, draws=draws, seed=0)


@pytest.mark.parametrize("settings", [4, 5])
def test_overfitting_is_the_share_of_splits_in_which_the_best_falls_behind(settings):
    excess = np.random.default_rng(settings).normal(0.001, 0.01, (settings, 16, 3))
    halves = np.array(list(combinations(range(16), 8)))  # the complement of one is its mirror
    rows = excess[:, halves].reshape(settings, len(halves), -1)
    ratios = rows.mean(2) / rows.std(2, ddof=1)
    ranks = rankdata(ratios[:, ::-1], axis=0)[ratios.argmax(0), np.arange(len(halves))]
    logits = np.log(ranks / (settings + 1 - ranks))
    assert pbo(excess.reshape(settings, -1)) == pytest.approx(
        (logits < 0).mean() + (logits == 0).mean() / 2
    )


@pytest.mark.long
def test_noise_overfits_half_of_the_time_and_an_edge_never():
    noise = np.random.default_rng(0).normal(0, 0.01, (80, 10, 320))
    assert np.mean([pbo(each) for each in noise]) == pytest.approx(0.5, abs=0.08)
    assert pbo(noise[0] + 0.005 * (np.arange(10) == 3)[:, None]) < 0.01
    assert pbo(np.tile(noise[0, 0], (3, 1))) == 0.5  # copies can't be told apart
    assert np.isnan([pbo(noise[0, :1]), pbo(noise[0, :, :31])]).all()


@pytest.mark.parametrize(("lead", "rows"), [(0, 400), (0.12, 401), (0.25, 500)])
def test_the_spa_test_is_that_of_arch(lead, rows):
    bootstrap = pytest.importorskip("arch.bootstrap")
    random = np.random.default_rng(rows)
    leads = lfilter([1], [1, -0.3], random.normal(size=(12, rows)) + random.normal(size=rows))
    leads[0] += lead
    leads[-4:] -= 1  # poor ones, which the consistent p-value sets aside
    leads *= random.uniform(0.002, 0.02, (12, 1))
    theirs = bootstrap.SPA(
        np.zeros(rows), -leads.T, block_size=8, reps=4000, bootstrap="circular", seed=1
    )
    theirs.compute()
    # Besides the draws, its standard errors differ: they weight the lags geometrically.
    assert spa(leads, 4000, 8) == pytest.approx(theirs.pvalues["consistent"], abs=0.05)


@pytest.mark.long
def test_the_spa_test_keeps_its_level_and_finds_an_edge():
    random = np.random.default_rng(1)
    noise = random.normal(0, 0.01, (300, 20, 400)) + random.normal(0, 0.01, (300, 1, 400))
    assert np.mean([spa(each, 200) <= 0.1 for each in noise]) == pytest.approx(0.1, abs=0.05)
    assert spa(noise[0] + 0.004 * (np.arange(20) == 3)[:, None]) < 0.01


def test_a_copy_of_the_benchmark_proves_nothing():
    leads = np.random.default_rng(2).normal(0, 0.01, (3, 200))
    assert spa(1e-17 * abs(leads)) == 1
    assert spa(np.r_[leads, 1e-17 * abs(leads[:1])]) == spa(leads)
