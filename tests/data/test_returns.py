import numpy as np
import pandas as pd
import pytest

from torchswarm import InputError, InputWarning, to_returns

nan = np.nan


def daily(values, **options):
    return pd.Series(values, pd.bdate_range("2024-01-01", periods=len(values), **options), name="A")


def test_a_holiday_is_carried_forward_and_reported():
    with pytest.warns(InputWarning, match=r"carried forward in A \(from 2024-01-02\)") as caught:
        returns = to_returns(daily([100, nan, 110, 99]))
    np.testing.assert_allclose(returns, [0, 0.1, -0.1])
    assert caught[0].filename == __file__


def test_nothing_is_filled_before_a_listing():
    np.testing.assert_allclose(to_returns(daily([nan, nan, 5, 6])), [nan, nan, 0.2])


@pytest.mark.parametrize("undated", [False, True])
def test_a_long_gap_is_not_filled(undated):
    prices = daily([10, *[nan] * 11, 12, 15])
    with pytest.warns(InputWarning, match="stay NaN in A"):
        returns = to_returns(prices.reset_index(drop=True) if undated else prices)
    np.testing.assert_allclose(returns, [nan] * 12 + [0.25])


def test_nothing_is_filled_after_a_delisting():
    np.testing.assert_allclose(to_returns(daily([10, 11, nan, nan])), [0.1, nan, nan])


@pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
def test_later_prices_change_no_return_up_to_an_assets_latest_price():
    random = np.random.default_rng(0)
    values = random.uniform(9, 11, (60, 8))
    values[random.random(values.shape) < np.linspace(0, 0.9, 8)] = nan
    prices = pd.DataFrame(values, pd.bdate_range("2024-01-01", periods=60))
    whole = to_returns(prices)
    for rows in range(3, 60):
        known = prices[:rows].bfill().notna()[1:]
        assert to_returns(prices[:rows]).equals(whole[: rows - 1].where(known))


def test_small_prices_are_prices_and_their_scale_is_immaterial():
    prices = daily([0.84, 0.85, 0.83])
    np.testing.assert_allclose(to_returns(prices), [1 / 84, -2 / 85])
    np.testing.assert_allclose(to_returns(1000 * prices), to_returns(prices))


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2024-01-01", periods=3),
        ["2024-01-01", "2024-01-02", "2024-01-03"],
        ["Jan 1, 2024", "Jan 2, 2024", "Jan 3, 2024"],
        [20240101, 20240102, 20240103],
    ],
)
def test_newest_first_prices_are_sorted(dates):
    returns = to_returns(pd.Series([66, 55, 50], dates[::-1]))
    assert (1 + returns).prod() == pytest.approx(1.32)


@pytest.mark.filterwarnings("ignore:probably an unadjusted")
def test_the_zone_is_kept_and_months_end_on_their_last_row():
    prices = daily(np.arange(1.0, 66), tz="America/New_York")
    returns = to_returns(prices, "monthly")
    assert list(returns.index) == [prices.index[43], prices.index[64]]
    np.testing.assert_allclose(returns, [44 / 23 - 1, 65 / 44 - 1])
    np.testing.assert_allclose(to_returns(prices, "weekly")[:2], [10 / 5 - 1, 15 / 10 - 1])


@pytest.mark.parametrize("by_ticker", [False, True])
def test_a_yfinance_download_gives_each_tickers_best_close(bars, by_ticker):
    frame = pd.concat({"LOW": bars, "OPEN": bars.assign(**{"Adj Close": nan})}, axis=1)
    returns = to_returns(frame if by_ticker else frame.swaplevel(axis=1).sort_index(axis=1))
    np.testing.assert_allclose(returns["LOW"], bars["Adj Close"].pct_change()[1:])
    np.testing.assert_allclose(returns["OPEN"], bars["Close"].pct_change()[1:])


def test_one_tickers_history_gives_its_close(bars):
    assert list(to_returns(bars)) == ["Adj Close"]


@pytest.mark.parametrize(
    "labels",
    [["LOW", "OPEN"], ["Value", "Growth"], ["Low", "High"], ["A Adj Close", "B Adj Close"]],
)
def test_assets_may_be_named_like_fields(bars, labels):
    assert list(to_returns(bars.iloc[:, :2].set_axis(labels, axis=1))) == labels


@pytest.mark.parametrize(
    ("prices", "frequency", "message"),
    [
        (daily([10, 0, 11]), None, "A is 0 on 2024-01-02"),
        (daily([0.01, -0.02]), None, "returns go straight to Market"),
        (daily([10]), None, "needs two"),
        (daily([10, 11]), "monthly", "needs two"),
        (daily([10, 11]), "M", "frequency is 'M'"),
        (daily([10, 11, 12], freq="ME"), "weekly", "coarser than weekly"),
        (pd.Series([10, 11]), "weekly", "needs dates"),
        (pd.Series([10, 11], ["01/02/2024", "02/02/2024"]), None, "to_datetime.*ambiguous"),
    ],
)
def test_bad_prices_are_refused(prices, frequency, message):
    with pytest.raises(InputError, match=message):
        to_returns(prices, frequency)
