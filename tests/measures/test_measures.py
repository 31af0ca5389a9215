import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchswarm import measures

OBJECTIVES = {
    "sortino": lambda r: measures.sortino(r, 252),
    "omega": measures.omega,
    "calmar": lambda r: measures.calmar(r, 252),
    "drawdown": measures.max_drawdown,
    "var": lambda returns: measures.quantile_and_shortfall(returns)[0],
    "cvar": lambda returns: measures.quantile_and_shortfall(returns)[1],
}


def series(*values):
    return torch.tensor(values, dtype=torch.float64)


def random_returns(*shape):
    return torch.from_numpy(np.random.default_rng(0).standard_t(4, shape) * 0.01 + 0.001)


def test_a_loss_in_the_first_period_is_a_drawdown():
    assert measures.max_drawdown(series(-0.2, 0.05)) == pytest.approx(0.2)
    assert not measures.drawdown_and_recovery(series(-0.2, 0.05))[1]


def test_recovery_is_from_the_deepest_drawdown():
    assert measures.drawdown_and_recovery(series(-0.2, 0.25, -0.1))[1]
    assert measures.drawdown_and_recovery(series(0.1, 0.1))[1]
    assert not measures.drawdown_and_recovery(series(-0.1, 0.2, -0.3, 0.1))[1]


def test_growth_compounds_on_the_given_clock():
    assert measures.annual_return(series(*[0.01] * 12), 12) == pytest.approx(0.126825, abs=1e-6)
    assert measures.annual_return(series(*[0.001] * 365), 365) == pytest.approx(1.001**365 - 1)


def test_losing_more_than_everything_is_ruin():
    assert measures.annual_return(series(-1.5, -1.5, 0.1), 12) == -1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_constant_returns_have_no_sharpe_ratio(dtype):
    prices = 1.003 ** torch.arange(101, dtype=dtype)
    rows = [torch.full((100,), 0.003, dtype=dtype), prices[1:] / prices[:-1] - 1]
    ratio = measures.sharpe(torch.stack([*rows, random_returns(100).to(dtype)]), 252)
    assert ratio.isnan().tolist() == [True, True, False]


def test_tiny_real_variation_keeps_its_sharpe_ratio():
    returns = random_returns(100)
    assert measures.sharpe(returns * 1e-8, 1) == pytest.approx(measures.sharpe(returns, 1))


def test_sortino_averages_losses_over_all_periods():
    assert measures.sortino(series(-0.02, 0.01, 0.03, 0.02), 1) == pytest.approx(1)
    assert measures.sortino(series(0.02, 0.03, -0.02, 0.01), 4) == pytest.approx(2)


@pytest.mark.parametrize("name", ["sortino", "omega", "calmar"])
def test_gains_without_a_loss_score_infinity(name):
    assert OBJECTIVES[name](series(0.01, 0.02)) == math.inf


def test_expected_shortfall_averages_the_tail():
    returns = series(-0.10, -0.04, *[0.01] * 18)
    assert measures.quantile_and_shortfall(returns, 0.9)[1] == pytest.approx(-0.07)
    batch = torch.stack([random_returns(20), returns])
    assert measures.quantile_and_shortfall(batch, 0.9)[1][1] == pytest.approx(-0.07)


@pytest.mark.parametrize("periods", [1, 2, 11, 21, 100, 101, 253])
@pytest.mark.parametrize("level", [0.5, 0.9, 0.95, 0.99])
def test_the_tail_agrees_with_numpy(periods, level):
    returns = random_returns(periods)
    quantile = np.quantile(returns.numpy(), 1 - level)
    assert measures.quantile_and_shortfall(returns, level)[0] == pytest.approx(quantile)
    tail = returns[returns <= quantile + 1e-12]
    assert measures.quantile_and_shortfall(returns, level)[1] == pytest.approx(tail.mean())


def test_moments_and_regression_agree_with_scipy():
    returns, noise = random_returns(2, 300)
    benchmark = 0.5 * returns + noise
    line = stats.linregress(benchmark, returns)
    assert measures.skewness(returns) == pytest.approx(stats.skew(returns.numpy()))
    assert measures.excess_kurtosis(returns) == pytest.approx(stats.kurtosis(returns.numpy()))
    assert measures.beta(returns, benchmark) == pytest.approx(line.slope)
    assert measures.alpha(returns, benchmark, 12) == pytest.approx(12 * line.intercept)


def test_holdings_measures_by_hand():
    weights = series(0.5, 0.25, -0.25)
    assert measures.concentration(weights) == pytest.approx(0.375)
    assert measures.concentration(series(0.25, 0.25, 0.25, 0.25, 0)) == pytest.approx(1 / 4)
    ratio = measures.diversification_ratio(series(0.5, 0.5), series(0.2, 0.2), series(0.02))
    assert ratio == pytest.approx(math.sqrt(2))


@pytest.mark.parametrize("measure", OBJECTIVES.values(), ids=OBJECTIVES)
def test_objectives_batch_differentiate_and_never_read_the_device(measure):
    returns = random_returns(2, 3, 40)
    assert measure(returns)[1, 2] == pytest.approx(measure(returns[1, 2]))
    assert measure(returns.float()).dtype == torch.float32
    assert measure(returns.to("meta")).shape == (2, 3)
    assert torch.autograd.gradcheck(measure, returns[0, 0].clone().requires_grad_())


def test_each_row_may_have_its_own_clock():
    returns = random_returns(2, 50)
    ratios = measures.calmar(returns, series(12, 252))
    assert ratios[0] == pytest.approx(measures.calmar(returns[0], 12))
    assert ratios[1] == pytest.approx(measures.calmar(returns[1], 252))
