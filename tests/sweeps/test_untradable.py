"""Decisions that can't be carried out: nothing is eligible, or an asset delists too soon."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from tests.sweeps.support import returns
from torchswarm.backtest import Account, History, Legs
from torchswarm.runtime.devices import CPU

pytestmark = pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
RATE = 0.03 / 252
COST = 0.01


def in_money(table, trades):
    """Net returns, from a target by the row on which it first earns. None keeps the holdings."""
    held, cash, wealth = np.zeros(table.shape[1]), 1.0, [1.0]
    for row in range(min(trades), len(table)):
        if (target := trades.get(row)) is not None:
            target = np.where(table.iloc[row - 1].isna(), 0, target)
            total = held.sum() + cash
            total -= COST * abs(target * total - held).sum()
            held, cash = target * total, total * (1 - target.sum())
        earned = table.iloc[row].to_numpy()
        cash = (cash + held[np.isnan(earned)].sum()) * (1 + RATE)
        held = np.nan_to_num(held * (1 + earned))
        wealth.append(held.sum() + cash)
    return np.diff(wealth) / wealth[:-1]


def market_of(table, **options):
    return ts.Market(table, 0.03, periods_per_year=252, **options)


@pytest.mark.parametrize("fallback", ["hold", "cash"])
def test_equal_weights_take_the_fallback_in_a_stored_grid(fallback, tmp_path):
    table = returns(4).iloc[:250]
    members = pd.DataFrame(True, table.index, table.columns)
    members.iloc[[99, 179]] = False
    settings = ts.grid(ts.Strategy(solver=ts.Weights(0.25)), lag=[0, 3])
    terms = {"schedule": ts.WalkForward("100D", "40D"), "cost_bps": 100, "fallback": fallback}
    result = ts.sweep(market_of(table, universe=members), settings, out=tmp_path, **terms)
    equal, instead = np.full(4, 0.25), None if fallback == "hold" else np.zeros(4)
    for each in (result, ts.load(tmp_path)):
        for lag in (0, 3):
            targets = zip((100, 140, 180, 220), (instead, equal, instead, equal), strict=True)
            expected = in_money(table, {row + lag: target for row, target in targets})
            found = each.baseline_returns("market", f"lag={lag}")["equal weight"]
            np.testing.assert_allclose(found, expected[3 - lag :], atol=1e-13)
        for metric in ("sharpe", "turnover"):
            np.testing.assert_allclose(each.baselines[metric], each.summary[metric])


@pytest.mark.parametrize("max_turnover", [None, 3], ids=["at once", "date by date"])
@pytest.mark.parametrize("weight", [0.4, -0.4])
def test_a_lagged_trade_leaves_out_what_has_delisted(weight, max_turnover):
    table = returns(3).copy()
    table.iloc[102:, 0] = table.iloc[183:, 1] = np.nan  # after the first and second decisions
    given = dict(zip(table, (weight, weight, 0.3), strict=True))
    limits = ts.Constraints(min_weight=-1, net=(None, None), max_turnover=max_turnover)
    strategy = ts.Strategy(solver=ts.Weights(given), constraints=limits)
    schedule = ts.WalkForward("100D", "80D", lag=5)
    result = ts.sweep(market_of(table), strategy, schedule=schedule, cost_bps=100)
    names = "market", "strategy", 0
    expected = in_money(table, {105: np.array([weight, weight, 0.3]), 185: np.array([0, 0, 0.3])})
    np.testing.assert_allclose(result.returns(*names), expected, atol=1e-13)
    np.testing.assert_allclose(result.weights(*names), [[0, weight, 0.3], [0, 0, 0.3]])
    assert result.decisions(*names)["turnover"].iloc[0] == pytest.approx(0.7)
    equal = in_money(table, {105: np.full(3, 1 / 3), 185: np.array([0, 0.5, 0.5])})
    np.testing.assert_allclose(result.baseline_returns("market").iloc[:, 0], equal, atol=1e-13)


def test_a_decision_knows_of_the_delistings_before_it_and_of_no_later_ones():
    earned = np.zeros((12, 5))
    earned[3:, 0] = earned[5:, 1] = np.nan  # before and after the second decision, on row 3
    earned[2, 2] = -1
    earned[4, 3] = np.nan  # it trades again in time
    legs = Legs.of(History(earned, np.zeros(12), None, 252), np.array([7, 9, 12]), CPU, lag=5)
    account = Account(legs, 1)
    account.trade(torch.full((1, 1, 5), 0.25, dtype=torch.float64), np.array([[False]]))
    assert account.known.tolist() == [[0, 0.25, 0, 0.25, 0.25]]
    assert account.holdings.tolist() == [[0, 0, 0, 0.25, 0.25]]
