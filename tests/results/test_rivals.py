"""Verdicts against cash, a benchmark or a strategy, and the cost of switching."""

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from torchswarm.results.comparison.overfitting import spa_p_value

MADE = ts.synthetic_market(6, years=5)
INDEX = MADE.benchmarks.iloc[:, 0]
A, B, C = MADE.returns.columns[:3]


def given(**weights):
    return {name: ts.Strategy(solver=ts.Weights(each)) for name, each in weights.items()}


@pytest.fixture(scope="module")
def result():
    market = ts.Market(MADE.returns, 0.03, {"index": INDEX, "young": INDEX.iloc[500:]})
    strategies = given(long={A: 0.5, B: 0.5}, other={C: 1}, spread={A: 1, C: -1})
    return ts.sweep(market, strategies, schedule=ts.WalkForward(6), cost_bps=5)


@pytest.mark.parametrize("against", ["cash", "index", "young", "other"])
@pytest.mark.filterwarnings("ignore:.*young")
def test_the_tests_take_the_rival(result, against):
    earned = pd.DataFrame({name: result.returns("market", name, 0) for name in result.strategies})
    rate = result.markets["market"].rate.loc[earned.index]
    theirs = earned.join(result.baseline_returns("market")).assign(cash=rate)[against].dropna()
    ours = earned.loc[theirs.index].drop(columns=against, errors="ignore")

    def sharpe(returns):
        excess = returns.sub(rate.loc[theirs.index], axis=0)
        return excess.mean() / excess.std() * result.markets["market"].periods_per_year ** 0.5

    comparison = result.compare(against=against, draws=300)
    verdict, table = comparison.verdict.iloc[0], comparison.table.loc["market"]
    ratio = 0 if against == "cash" else sharpe(theirs)
    leads = ours.sub(theirs, axis=0).to_numpy().T
    assert verdict["spa_p_value"] == spa_p_value(leads, block=None, draws=300, seed=0)
    assert (verdict["against"], verdict["against_sharpe"]) == (against, pytest.approx(ratio))
    np.testing.assert_allclose(table.loc[ours.columns, "difference"], sharpe(ours) - ratio)
    assert np.isnan(table.loc["other", "difference"]) == (against == "other")
    words = " ".join(comparison.in_words())
    assert f"more than {against}" in words and "equal weights" not in words
    assert ("leave those out" in words) == (against == "young")


def test_the_interval_against_cash_is_that_of_the_ratio_itself(result):
    row = result.compare(against="cash").table.loc["market", "long"]
    years = len(result.returns("market", "long")) / result.markets["market"].periods_per_year
    assert row["high"] - row["low"] == pytest.approx(2 * 1.96 / years**0.5, rel=0.15)


def test_an_unknown_rival_is_refused(result):
    with pytest.raises(ts.InputError, match=r"against is 'bills'.*'cash'.*'index'.*'long'"):
        result.compare(against="bills")


def test_a_neutral_book_is_not_judged_against_equal_weights_without_a_word(result, tmp_path):
    assert any("of spread nearly cancel" in line for line in result.compare().in_words())
    alone = ts.sweep(MADE, given(spread={A: 1, C: -1}), schedule=ts.WalkForward(48))
    assert "no fair yardstick" in " ".join(repr(alone.compare()).split())
    assert "no fair yardstick" in alone.report(tmp_path / "report.html").read_text()
    assert not alone.compare(against="cash").cautions()


@pytest.mark.parametrize("every", [1, "17D"])
def test_yearly_choices_pay_for_their_switches(every):
    """Each strategy holds one asset, so a switch sells all and buys all. Nothing else trades."""
    data = MADE.returns[[A, B]].copy()
    data[A] += np.where(data.index.year % 2, 0.002, -0.002) * (
        data.index.year - data.index.year[0] + 1
    )
    strategies = given(a={A: 1}, b={B: 1})
    result = ts.sweep(data, strategies, schedule=ts.WalkForward(1, every), cost_bps=100)
    earned = pd.DataFrame({name: result.returns("market", name, 0) for name in strategies})
    months = earned.index.year * 12 + earned.index.month
    years, chosen, last, switches = (months - months[0]) // 12, [], None, 0
    for year in range(1, years[-1] + 1):
        past = earned[years < year]
        best = (past.mean() / past.std()).idxmax()
        own = earned[years == year][best].to_numpy(copy=True)
        if last not in (None, best):
            own[0], switches = (1 + own[0]) * (1 - 0.02) - 1, switches + 1
        chosen, last = [*chosen, *own], best
    wanted = (
        np.mean(chosen) / np.std(chosen, ddof=1) * result.markets["market"].periods_per_year ** 0.5
    )
    assert switches and result.compare().verdict["chosen_sharpe"].item() == pytest.approx(wanted)
