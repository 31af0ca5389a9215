import numpy as np
import pytest

from torchswarm.estimation import backfilled


def stambaugh(returns, firsts):
    """His maximum-likelihood moments, for columns in order of their first rows."""
    mean = returns[:, :1].mean(0)
    cov = np.atleast_2d(returns[:, 0].var())
    for asset in range(1, returns.shape[1]):
        own = returns[firsts[asset] :]
        design = np.c_[np.ones(len(own)), own[:, :asset]]
        fitted = np.linalg.lstsq(design, own[:, asset], rcond=None)[0]
        slopes = fitted[1:]
        across = cov @ slopes
        variance = (own[:, asset] - design @ fitted).var() + slopes @ across
        mean = np.r_[mean, fitted[0] + slopes @ mean]
        cov = np.block([[cov, across[:, None]], [across, variance]])
    return mean, cov


def hidden(returns, firsts):
    return np.where(np.arange(len(returns))[:, None] < firsts, np.nan, returns)


@pytest.mark.parametrize("seed", range(5))
def test_the_moments_are_stambaughs(seed):
    random = np.random.default_rng(seed)
    returns = random.normal(size=(3000, 4)) @ random.uniform(0, 0.01, (4, 4))
    returns[:1000] *= 2  # the short assets missed a crisis
    firsts = np.array([0, 400, 1200, 2000])
    given = hidden(returns, firsts)
    completed = backfilled(given, firsts)
    mean, cov = stambaugh(given, firsts)
    scale = np.sqrt(cov.diagonal())
    assert np.array_equal(completed[~np.isnan(given)], given[~np.isnan(given)])
    np.testing.assert_allclose(completed.mean(0) / scale, mean / scale, atol=3e-3)
    np.testing.assert_allclose((np.cov(completed.T) - cov) / np.outer(scale, scale), 0, atol=0.05)


def test_among_500_assets_a_newcomer_keeps_its_peers_and_its_risk():
    random = np.random.default_rng(0)
    returns = 0.01 * (random.normal(size=(1500, 1)) + random.normal(size=(1500, 500)))
    returns[:, 1] = returns[:, 499] + 0.003 * random.normal(size=1500)  # a second share class
    returns[:, 2:4] += 0.03 * random.normal(size=(1500, 1))  # two coins, listed years apart
    firsts = np.r_[random.integers(0, 1000, 250), np.zeros(250, int)]
    firsts[1:4] = 1000, 500, 1000
    completed = backfilled(hidden(returns, firsts), firsts)
    ours, truth = (np.corrcoef(each.T) for each in (completed, returns))
    assert abs(ours - truth)[[1, 2], [499, 3]].max() < 0.02
    assert abs(ours - truth).mean() < 0.02
    assert abs(completed.std(0) / returns.std(0) - 1).max() < 0.1


def test_the_order_of_the_columns_changes_nothing():
    random = np.random.default_rng(1)
    firsts = random.choice([0, 30, 60], 40)
    given = hidden(random.normal(0, 0.01, (200, 40)), firsts)
    order = random.permutation(40)
    np.testing.assert_allclose(
        backfilled(given[:, order], firsts[order]), backfilled(given, firsts)[:, order], atol=1e-12
    )


@pytest.mark.parametrize("rows", [2, 7, 8, 40])
def test_cash_copies_and_a_fund_that_was_once_lively_do_no_harm(rows):
    random = np.random.default_rng(rows)
    returns = random.normal(0, 0.01, (100, 6))
    returns[:, 1] = returns[:, 0]
    returns[:, 2] = returns[:, 5] = 0.0001
    returns[-rows:, 3] *= 1e-6
    firsts = np.array([0, 0, 0, 0, 100 - rows, 100 - rows])
    completed = backfilled(hidden(returns, firsts), firsts)
    assert completed[:, 4].std() < 0.03
    np.testing.assert_allclose(completed[:, 5], 0.0001, atol=1e-12)
