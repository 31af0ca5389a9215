"""Given dates, bands, targets for volatility and functions of holdings, against plain loops."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.solvers.engines.pretend_cuda import GPU, pretend_cuda
from tests.sweeps.support import EXACT, SCHEDULE, assert_same, returns

NAMES = ("market", "strategy", 0)
DATA = returns()
WEEKLY = ts.WalkForward(train=3, every="1W")


def looped(decide, dates, *, band=0.0, lag=0, cost=0.001, data=DATA):
    """Net returns, where `decide` takes the rows so far and the holdings, and None stays put."""
    held, orders, earned = np.zeros(data.shape[1]), {}, []
    for row in range(data.index.get_loc(dates[0]) + 1, len(data)):
        if data.index[row - 1] in dates:
            target = decide(data.iloc[:row], pd.Series(held, data.columns))
            if target is not None and not (held.any() and np.abs(target - held).max() <= band):
                orders[row + lag] = np.asarray(target)
        target = orders.get(row, held)
        growth = 1 + target @ data.iloc[row].to_numpy()
        earned.append(growth * (1 - cost * np.abs(target - held).sum()) - 1)
        held = target * (1 + data.iloc[row].to_numpy()) / growth
    return earned[lag:]


def optimum(strategy, rows=None):
    def decide(window, held):
        window = window if rows is None else window.iloc[-rows:]
        return ts.optimize(window, strategy, holdings=held).weights

    return decide


@pytest.mark.parametrize("window", ["expanding", "rolling"])
def test_given_dates(window, tmp_path):
    dates = DATA.index[[70, 71, 100, 203]]
    saturday = dates[2] + pd.offsets.Week(weekday=5)
    given = [dates[3], str(dates[0].date()), dates[1].date(), saturday]
    schedule = ts.WalkForward("60D", given, window)
    result = ts.sweep(DATA, EXACT, schedule=schedule, cost_bps=10, out=tmp_path)
    decided = result.weights(*NAMES).index
    assert list(decided) == [*dates[:2], saturday - pd.Timedelta(days=1), dates[3]]
    wanted = looped(optimum(EXACT, 60 if window == "rolling" else None), decided)
    np.testing.assert_allclose(result.returns(*NAMES), wanted, atol=1e-12)
    assert ts.load(tmp_path).schedule == schedule
    assert_same(ts.sweep(DATA, EXACT, schedule=schedule, cost_bps=10, out=tmp_path), result)


def test_dates_that_make_no_decision_are_named():
    friday = DATA.index[DATA.index.day_of_week == 4][30]
    given = [DATA.index[5], friday, friday + pd.Timedelta(days=1), DATA.index[-1]]
    said = "1 before the first 3 months of train are over.*1 with no later row.*1 on the row of an"
    with pytest.warns(ts.InputWarning, match=said):
        result = ts.sweep(DATA, EXACT, schedule=ts.WalkForward(3, given))
    assert list(result.weights(*NAMES).index) == [friday]
    with pytest.raises(ts.InputError, match="no date to decide on"):
        ts.sweep(DATA, EXACT, schedule=ts.WalkForward(every=given))
    with pytest.raises(ts.InputError, match="names dates, and the returns have none"):
        ts.sweep(
            ts.Market(DATA.reset_index(drop=True), periods_per_year=252),
            schedule=ts.WalkForward(3, given),
        )
    for bad in ([], [3], ["31/12/2024"], [pd.NaT]):
        with pytest.raises(ts.InputError, match="every"):
            ts.WalkForward(every=bad)


def test_dates_in_a_zone_and_as_an_axis(tmp_path):
    tokyo = DATA.tz_localize("Asia/Tokyo")
    axes = ts.grid(EXACT, every=[tokyo.index[100:250:40], list(DATA.index[100:250:40].date)[:2], 1])
    ts.sweep(tokyo, axes, schedule=WEEKLY, out=tmp_path)
    result = ts.load(tmp_path)
    first, second, _ = (result.weights("market", name, 0).index for name in result.settings.index)
    assert first.equals(tokyo.index[100:250:40]) and second.equals(first[:2])


LIMITED = replace(EXACT, constraints=ts.Constraints(max_turnover=0.3))


@pytest.mark.filterwarnings("ignore:under lag")
@pytest.mark.parametrize(("strategy", "lag"), [(EXACT, 0), (EXACT, 2), (LIMITED, 0), (LIMITED, 2)])
def test_bands(strategy, lag, tmp_path):
    schedule = replace(WEEKLY, band=0.06, lag=lag)
    ts.sweep(DATA, strategy, schedule=schedule, cost_bps=10, out=tmp_path)
    result = ts.load(tmp_path)
    dates, turnover = result.weights(*NAMES).index, result.decisions(*NAMES)["turnover"]
    assert 3 < (turnover == 0).sum() < len(dates) - 3
    wanted = looped(optimum(strategy), dates, band=0.06, lag=lag)
    np.testing.assert_allclose(result.returns(*NAMES), wanted, atol=1e-10)
    equal = looped(lambda window, held: np.full(6, 1 / 6), dates, band=0.06, lag=lag)
    np.testing.assert_allclose(result.baseline_returns("market").iloc[:, 0], equal, atol=1e-13)
    np.testing.assert_allclose(result.attribution(*NAMES).sum(axis=1), wanted, atol=1e-10)


def test_a_band_is_an_axis_and_never_stops_the_first_purchase(monkeypatch):
    settings = ts.grid(EXACT, band=[0, 0.06, 1])
    result = ts.sweep(DATA, settings, schedule=WEEKLY)
    alone = ts.sweep(DATA, EXACT, schedule=replace(WEEKLY, band=0.06))
    assert result.returns("market", "band=0.06", 0).equals(alone.returns(*NAMES))
    turnover = result.decisions("market", "band=1", 0)["turnover"]
    assert turnover.iloc[0] == pytest.approx(1) and not turnover.iloc[1:].any()
    with pretend_cuda(monkeypatch):
        there = ts.sweep(DATA, settings, schedule=WEEKLY, device=GPU).summary
    np.testing.assert_allclose(there["sharpe"], result.summary["sharpe"], rtol=1e-5)


def test_a_lag_says_how_far_the_turnover_passed_its_limit():
    tight = replace(EXACT, constraints=ts.Constraints(max_turnover=0.05))
    with pytest.warns(ts.InputWarning, match="under lag") as said:
        result = ts.sweep(DATA, tight, schedule=replace(WEEKLY, lag=3))
    most = result.decisions(*NAMES)["turnover"].iloc[1:].max()
    assert f"reached {most:.3g}, against max_turnover=0.05" in str(said[0].message) and most > 0.055


@pytest.mark.parametrize("solver", [ts.RiskParity(), ts.HRP(), ts.InverseVolatility()], ids=str)
def test_a_rule_is_scaled_to_its_target_within_the_net(solver):
    plain = ts.optimize(DATA, ts.Strategy(solver=solver))
    volatility = np.sqrt(plain.weights @ plain.cov @ plain.weights)
    for multiple, net, scale in [
        (0.5, None, 0.5),
        (2, None, 1),
        (1.4, (0, 2), 1.4),
        (0.2, (0.5, 1), 0.5),
    ]:
        limits = net and ts.Constraints(net=net)
        strategy = ts.Strategy(
            solver=solver, constraints=limits, target_volatility=multiple * volatility
        )
        np.testing.assert_allclose(ts.optimize(DATA, strategy).weights, scale * plain.weights)


def test_targets_make_a_grid_and_scale_a_neutral_book():
    spread = ts.Weights({DATA.columns[0]: 0.5, DATA.columns[1]: -0.5})
    base = ts.Strategy(solver=spread, covariance="sample")
    result = ts.sweep(DATA, ts.grid(base, target_volatility=[0.05, 0.4]), schedule=SCHEDULE)
    for name, target in result.settings["target_volatility"].items():
        np.testing.assert_allclose(result.decisions("market", name)["forecast_volatility"], target)
    with pytest.raises(ts.InputError, match="for an objective, use max_volatility"):
        ts.Strategy(target_volatility=0.1)
    with pytest.raises(ts.InputError, match="give net a range"):
        ts.Strategy(solver=spread, constraints=ts.Constraints(), target_volatility=0.1)


def halfway(window, holdings):
    """Declines in the even weeks, once it holds anything."""
    if holdings.any() and window.index[-1].week % 2 == 0:
        return None
    return (holdings + (window.iloc[-20:].mean().rank() / 21)) / 2


@pytest.mark.parametrize("fallback", ["hold", "cash", "raise"])
@pytest.mark.parametrize("lag", [0, 2])
def test_a_function_sees_its_holdings_and_may_decline(fallback, lag):
    strategy, schedule = ts.Strategy(solver=ts.Weights(halfway)), replace(WEEKLY, lag=lag)
    result = ts.sweep(DATA, strategy, seeds=2, schedule=schedule, cost_bps=10, fallback=fallback)
    decided = result.decisions(*NAMES)
    np.testing.assert_allclose(
        result.returns(*NAMES), looped(halfway, decided.index, lag=lag), atol=1e-13
    )
    assert set(decided["status"]) == {"ok", "declined"} and not result.summary["fallbacks"].any()


def test_declining_without_holdings_and_in_optimize():
    def sometimes(window):
        return None if len(window) % 2 else {DATA.columns[0]: 1}

    strategy = ts.Strategy(solver=ts.Weights(sometimes))
    result = ts.sweep(DATA, strategy, schedule=WEEKLY, fallback="raise")
    assert (result.weights(*NAMES).iloc[2:, 0] == 1).all()
    with pytest.warns(ts.InputWarning, match="took the 'cash' fallback"):  # as in version 0.2.0
        assert (
            not ts.sweep(DATA, strategy, schedule=WEEKLY, fallback="cash")
            .weights(*NAMES)
            .iloc[2:, 0]
            .all()
        )
    staying = ts.Strategy(solver=ts.Weights(lambda window, holdings: None))
    portfolio = ts.optimize(DATA, staying, holdings={DATA.columns[1]: 0.7})
    assert portfolio.status == "declined" and portfolio.weights.tolist() == [0, 0.7, 0, 0, 0, 0]
    with pytest.raises(ts.InputError, match="has no start here"):
        ts.optimize(DATA, staying)


def test_errors_of_a_function_with_holdings_are_counted_over_the_sweep():
    def fragile(window, holdings):
        return 1 / (len(window) < 200) * (0 * holdings + 0.1)

    with pytest.warns(ts.InputWarning) as said:
        ts.sweep(DATA, ts.Strategy(solver=ts.Weights(fragile)), schedule=SCHEDULE)
    assert sum("failed on 1 of 3 windows" in str(each.message) for each in said) == 1
    with pytest.raises(ZeroDivisionError):
        ts.sweep(
            DATA, ts.Strategy(solver=ts.Weights(lambda window, holdings: 1 / 0)), schedule=SCHEDULE
        )
