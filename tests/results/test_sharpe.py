import math

import numpy as np
import pytest
from scipy import signal, stats

from torchswarm.results.comparison.sharpe import (
    best_by_luck,
    deflated_sharpe,
    probabilistic_sharpe,
    sharpe_difference,
    trial_variance,
)


def difference(ours, theirs, **changes):
    settings = {"level": 0.9, "block": None, "draws": 300, "seed": 0} | changes
    return sharpe_difference(ours, theirs, **settings)


def correlated(random, periods, memory=0.0):
    """Two heavy-tailed series of unit variance, correlated 0.7, each an AR(1) with `memory`."""
    shocks = random.standard_t(6, (periods + 50, 2)) / math.sqrt(1.5)
    shocks[:, 1] = 0.7 * shocks[:, 0] + math.sqrt(0.51) * shocks[:, 1]
    return signal.lfilter([math.sqrt(1 - memory**2)], [1, -memory], shocks.T)[:, 50:]


def test_the_worked_example_of_bailey_and_lopez_de_prado():
    hurdle = best_by_luck(100, 0.5 / 250)
    assert hurdle == pytest.approx(0.1132, abs=5e-5)
    confidence = probabilistic_sharpe(2.5 / math.sqrt(250), hurdle, 1250, -3, 10)
    assert confidence == pytest.approx(0.9004, abs=5e-5)


def test_the_luckiest_ratio_matches_simulated_maxima():
    draws = np.random.default_rng(0).normal(0, 0.3, (4000, 50))
    assert best_by_luck(50, 0.09) == pytest.approx(draws.max(1).mean(), rel=0.03)
    assert best_by_luck(1, 0.09) == 0


def test_the_deflated_ratio_of_a_series_by_hand():
    returns = np.random.default_rng(1).gamma(2, 0.01, 200) - 0.018
    ratio, shape = returns.mean() / returns.std(ddof=1), stats.describe(returns)
    luck = 0.4227843 * stats.norm.ppf(2 / 3) + 0.5772157 * stats.norm.ppf(1 - 1 / (3 * math.e))
    error = math.sqrt((1 - shape.skewness * ratio + (shape.kurtosis + 2) / 4 * ratio**2) / 199)
    found = deflated_sharpe(returns, trial_variance(np.array([0.0, 0.1, 0.2, math.nan]), 200), 3)
    assert found == pytest.approx(stats.norm.cdf((ratio - 0.1 * luck) / error), abs=1e-6)
    alone = deflated_sharpe(returns, trial_variance(np.array([ratio]), 200), 3)
    assert alone == pytest.approx(stats.norm.cdf((ratio - luck / 199**0.5) / error), abs=1e-6)


def test_deflation_stops_the_best_of_many_worthless_strategies():
    naive = deflated = 0
    for returns in np.random.default_rng(2).normal(0, 0.01, (200, 20, 250)):
        ratios = returns.mean(1) / returns.std(1, ddof=1)
        naive += deflated_sharpe(returns[ratios.argmax()], 0, 1) > 0.95
        deflated += (
            deflated_sharpe(returns[ratios.argmax()], trial_variance(ratios, 250), 20) > 0.95
        )
    assert naive > 100 and deflated <= 10


def test_the_interval_has_the_width_of_the_normal_formula():
    noise = np.random.default_rng(3).multivariate_normal([0.1, 0.05], [[1, 0.8], [0.8, 1]], 5000)
    found = difference(*noise.T, level=0.95, draws=2000, block=1)
    ratios = noise.mean(0) / noise.std(0, ddof=1)
    variance = (2 - 2 * 0.8 + (0.1**2 + 0.05**2 - 2 * 0.1 * 0.05 * 0.8**2) / 2) / 5000
    assert found.difference == pytest.approx(ratios[0] - ratios[1])
    assert found.high - found.low == pytest.approx(2 * 1.96 * math.sqrt(variance), rel=0.07)
    assert found.p_value < 0.01 < found.low


@pytest.mark.parametrize(("periods", "memory"), [(500, 0.0), (500, 0.4), (48, 0.0)])
def test_nine_intervals_in_ten_cover_the_truth(periods, memory):
    random, covered = np.random.default_rng(4), 0
    for seed in range(400):
        ours, theirs = correlated(random, periods, memory)
        found = difference(0.01 * (ours + 0.15), 0.03 * (theirs + 0.05), seed=seed)
        covered += found.low <= 0.1 <= found.high
        assert (found.p_value <= 0.1) == (found.low * found.high > 0)
    assert 0.855 <= covered / 400 <= 0.945  # three standard errors


def test_blocks_widen_the_interval_of_returns_with_memory():
    pair = correlated(np.random.default_rng(5), 2000, 0.6)
    single, blocked = difference(*pair, block=1), difference(*pair, block=20)
    assert blocked.high - blocked.low > 1.6 * (single.high - single.low)


def test_series_that_are_equal_or_all_but_equal_show_no_difference():
    ours, theirs = correlated(np.random.default_rng(6), 300)
    assert difference(ours, ours) == (0, 0, 0, 1)
    close = difference(ours, ours + 1e-12 * theirs)
    assert abs(close.low) < 1e-9 and abs(close.high) < 1e-9


def test_constant_or_short_returns_give_no_interval():
    ours, theirs = correlated(np.random.default_rng(7), 100)
    assert np.isnan(difference(np.full(100, 0.003), theirs)).all()
    assert np.isnan(difference(ours[:0], theirs[:0])).all()
    assert math.isnan(deflated_sharpe(np.full(100, 0.003), 0.01, 2))
    short = difference(ours[:8], theirs[:8])
    assert math.isfinite(short.difference) and np.isnan(short[1:]).all()
