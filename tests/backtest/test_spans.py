"""Schedules by weeks and rows, `offset` and `lag`, against pandas and a plain simulation."""

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import EXACT, returns
from torchswarm.backtest import plan_windows

DAYS = pd.bdate_range("2020-01-01", "2021-06-15").delete([44, 45, 302])
PAIR = "market", "strategy"


def planned(index=DAYS, periods=252, **schedule):
    return plan_windows(ts.WalkForward(**schedule), index, periods)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("weeks", [1, 3])
def test_weekly_decisions_fall_on_the_last_row_of_a_week(zone, weeks):
    days = DAYS.tz_localize(zone)
    ends = days.to_series().resample("W").last()["2020-07":][:-1]
    assert list(days[planned(days, train=6, every=f"{weeks}W").stops - 1]) == list(ends[::weeks])


def test_rows_are_counted_exactly():
    windows = planned(train="100D", every="21D", window="rolling")
    assert windows.stops.tolist() == list(range(100, len(DAYS), 21))
    assert (windows.stops - windows.starts == 100).all()
    assert DAYS[planned(train=3, every="5D").stops[0] - 1] == pd.Timestamp("2020-03-31")
    assert DAYS[planned(train="30D").stops[0] - 1] == pd.Timestamp("2020-02-28")


@pytest.mark.parametrize(("train", "length"), [(4, {"months": 4}), ("10W", {"weeks": 10})])
def test_a_rolling_window_reaches_back_by_its_own_unit(train, length):
    windows = planned(train=train, every="7D", window="rolling")
    for start, stop in zip(windows.starts, windows.stops, strict=True):
        end = DAYS[stop - 1]
        inside = DAYS[(end - pd.DateOffset(**length) < DAYS) & (end >= DAYS)]
        assert list(DAYS[start:stop]) == list(inside)


def test_undated_rows_are_counted_into_weeks():
    windows = planned(pd.RangeIndex(260), 260, train=6, every="2W", window="rolling")
    assert windows.stops.tolist() == list(range(130, 260, 10))
    assert (windows.stops - windows.starts == 130).all()


def test_an_offset_moves_the_whole_window_and_a_lag_only_the_trade():
    usual = planned(train=6, window="rolling")
    moved = planned(train=6, window="rolling", offset=4, lag=2)
    assert (moved.stops == usual.stops - 4).all()
    assert (moved.starts == (usual.starts - 4).clip(min=0)).all()
    assert moved.edges.tolist() == [*(usual.stops - 2), len(DAYS)]
    assert len(planned(train=6, lag=15)) == len(usual) - 1  # the last trade would come too late


@pytest.mark.parametrize("lag", [1, 4, 30])
def test_lagged_returns_are_those_of_a_plain_simulation(lag):
    table = returns()
    result = ts.sweep(table, EXACT, schedule=ts.WalkForward(6, lag=lag), cost_bps=20)
    weights = result.weights(*PAIR, 0)
    prompt = ts.sweep(table, EXACT, schedule=ts.WalkForward(6)).weights(*PAIR, 0)
    assert weights.equals(prompt[: len(weights)])
    trades = dict(
        zip(table.index.get_indexer(weights.index) + lag + 1, weights.values, strict=True)
    )
    held, earned = np.zeros(6), []
    for row in range(min(trades), len(table)):
        target = trades.get(row, held)
        gross = 1 + target @ table.values[row]
        earned.append((1 - 0.002 * abs(target - held).sum()) * gross - 1)
        held = target * (1 + table.values[row]) / gross
    np.testing.assert_allclose(result.returns(*PAIR, 0), earned, atol=1e-14)


@pytest.mark.parametrize("lag", [3, 30])
@pytest.mark.filterwarnings("ignore:under lag the holdings drift")
def test_a_lagged_decision_sees_no_later_holdings(lag):
    table = returns()
    strategy = ts.Strategy(constraints=ts.Constraints(max_turnover=0.05), objective="variance")
    schedule = ts.WalkForward(3, lag=lag)
    weights = ts.sweep(table, strategy, schedule=schedule).weights(*PAIR, 0)
    date = weights.index[4]
    shocked = table.copy()
    shocked.iloc[table.index.get_loc(date) + 1, 0] = 0.3
    other = ts.sweep(shocked, strategy, schedule=schedule).weights(*PAIR, 0)
    assert other[:date].equals(weights[:date]) and not other.equals(weights)
    if lag == 3:
        bought = table.index.get_loc(weights.index[3]) + lag + 1
        grown = weights.iloc[3] * (1 + table.iloc[bought:].loc[:date]).prod()
        assert (weights.loc[date] - grown / grown.sum()).abs().sum() == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        ({"every": "1Y"}, "'4W' for weeks"),
        ({"every": "0D"}, "'4W' for weeks"),
        ({"offset": -1}, "offset .* at least 0|from 0"),
        ({"lag": 1.5}, "whole number"),
        ({"train": 1, "offset": 30}, "too few of the first 23 rows"),
        ({"train": 6, "lag": 400}, "first trade after"),
        ({"train": "999D"}, "nothing to test on"),
        ({"train": "99W", "every": "5D"}, "nothing to test on"),
        ({"train": 3, "every": "1W", "periods": 12}, "counts weeks"),
    ],
)
def test_a_bad_schedule_is_refused(schedule, message):
    with pytest.raises(ts.InputError, match=message):
        planned(**schedule)
