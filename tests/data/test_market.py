import pickle

import numpy as np
import pandas as pd
import pytest

from torchswarm import InputError, InputWarning, Market, synthetic_market, to_returns


def dated(values, start="2024-01-01", freq="B", tz=None):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=freq, tz=tz), name="A")


def noise(rows, **calendar):
    return dated(np.random.default_rng(rows).normal(0, 0.01, rows), **calendar)


@pytest.mark.parametrize(
    ("returns", "message"),
    [
        (dated([100.0, 101.0, 99.0]), "looks like prices.*to_returns"),
        (dated([0.84, 0.85, 0.83]), "looks like prices"),
        (dated([0.0, 85.0, 83.0]), "looks like prices"),
        (dated(0.2 + noise(40).to_numpy()), "looks like prices"),
        (pd.concat({"A": noise(5), "B": 1 + noise(5)}, axis=1), "looks like prices: B"),
        (dated([0.1, np.inf, 0.2]), "A is inf on 2024-01-02"),
        (dated([0.1, -1.5, 0.2]), "A is -1.5 on 2024-01-02.*divide percentages"),
        (dated([0.1, "0.2", 0.3]), "'0.2' on 2024-01-02"),
        (dated([True, False]), "not a number"),
        (dated([np.nan, np.nan]), "only NaN"),
        (noise(3).reset_index(), "dates belong in the index"),
        (pd.concat([noise(3), noise(3)], axis=1), "label A twice"),
        (pd.concat([noise(3), noise(2)]), "duplicate date 2024-01-01"),
        (noise(2).set_axis([pd.Timestamp("2024"), pd.NaT]), "row 1 has no date"),
        (noise(3).to_frame().stack(), "several index levels"),
        (pd.DataFrame(), "empty"),
        (np.zeros((2, 2, 2)), "dates by assets"),
        ([[0.1, 0.2], [0.3]], "dates by assets"),
        ("prices.csv", "read_prices"),
        (np.zeros((5, 2)), "no dates.*periods_per_year"),
        (noise(30, freq="h"), "periods_per_year"),
    ],
)
def test_bad_returns_are_refused(returns, message):
    with pytest.raises(InputError, match=message):
        Market(returns)


@pytest.mark.parametrize("values", [[0.1, 1.5, 0.2], [0.003] * 100, [-1.0, 0.0], [np.nan, 0.6]])
@pytest.mark.filterwarnings("ignore:probably an unadjusted", "ignore:the first rows")
def test_unusual_returns_are_accepted(values):
    np.testing.assert_array_equal(Market(dated(values)).returns["A"], values)


def test_rows_are_sorted_and_agreeing_duplicates_merged():
    returns = noise(5, tz="America/New_York")
    market = Market(pd.concat([returns[::-1], returns[:2]]))
    pd.testing.assert_series_equal(market.returns["A"], returns, check_freq=False)


def test_a_market_is_a_copy_that_pickles():
    returns = noise(5).to_frame()
    market = pickle.loads(pickle.dumps(Market(returns, 0.02, noise(5))))
    original = Market(returns)
    returns.iloc[0] = 9.0
    assert market.returns.equals(original.returns)
    assert market.risk_free == 0.02


@pytest.mark.parametrize(
    ("freq", "periods"),
    [("B", 252), ("D", 365), ("W-FRI", 52), ("BME", 12), ("MS", 12), ("QE", 4), ("YE", 1)],
)
def test_the_clock_follows_the_dates(freq, periods):
    assert Market(noise(30, freq=freq)).periods_per_year == periods


def test_a_week_from_sunday_to_thursday_has_exchange_days():
    week = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")
    assert Market(noise(50, freq=week)).periods_per_year == 252


def test_twelve_months_of_one_percent_grow_by_12_68():
    market = Market(dated([0.01] * 12, freq="ME").to_period())
    growth = (1 + market.returns["A"]).prod() ** (market.periods_per_year / 12) - 1
    assert growth == pytest.approx(0.1268, abs=5e-5)


def test_a_stated_clock_is_used_but_checked():
    with pytest.warns(InputWarning, match="dates suggest 365"):
        assert Market(noise(365, freq="D"), periods_per_year=252).periods_per_year == 252
    assert Market(np.zeros((5, 2)), 0.12, periods_per_year=12).rate.tolist() == [0.01] * 5
    for periods in (0, np.nan, "12", True):
        with pytest.raises(InputError, match="periods_per_year is"):
            Market(noise(5), periods_per_year=periods)


def test_a_constant_rate_is_the_same_as_a_number_or_a_series():
    returns = dated([0.01, -0.005, 0.002])
    for risk_free in (0.03, dated([0.03] * 3)):
        assert Market(returns, risk_free).rate.tolist() == [0.03 / 252] * 3


def test_a_rate_is_the_last_one_known():
    rate = pd.Series([0.01, np.nan, 0.02, 0.09], pd.to_datetime(
        ["2023-12-30", "2024-01-02", "2024-01-04", "2024-01-06"]
    ))  # fmt: skip
    np.testing.assert_allclose(252 * Market(noise(5), rate).rate, [0.01] * 3 + [0.02] * 2)


def test_a_rate_that_ends_early_is_carried_with_a_warning():
    with pytest.warns(InputWarning, match="no value after 2024-01-02.*2.000% is carried"):
        assert Market(noise(40), dated([0.01, 0.02])).rate.iloc[-1] == 0.02 / 252


@pytest.mark.parametrize(
    ("risk_free", "message"),
    [
        (3, "300% a year.*percent"),
        (dated([3.1] * 5), "percent"),
        (-0.4, "percent"),
        (np.nan, "annual fraction"),
        ("3%", "annual fraction"),
        (dated([0.03] * 5, start="2024-01-03"), "never filled backwards"),
        (pd.Series([0.03] * 5), "cannot be lined up"),
    ],
)
def test_bad_rates_are_refused(risk_free, message):
    with pytest.raises(InputError, match=message):
        Market(noise(5), risk_free)


def test_a_very_high_rate_is_queried():
    with pytest.warns(InputWarning, match="45% a year"):
        Market(noise(5), 0.45)


def test_benchmarks_come_as_a_series_a_frame_or_a_dict():
    index = noise(6)
    for given in (index, index.to_frame(), {"A": index}, {"A": index.to_frame("close")}):
        assert Market(noise(6), benchmarks=given).benchmarks["A"].equals(index)
    assert Market(noise(6)).benchmarks.shape == (6, 0)


def test_a_benchmark_is_compounded_over_holidays_and_unknown_outside_its_span():
    market = noise(7).drop(pd.Timestamp("2024-01-03"))
    index = dated([0.1, 0.1, 0.2, 0.3, 0.4], start="2024-01-02").drop(pd.Timestamp("2024-01-05"))
    aligned = Market(market, benchmarks=index).benchmarks["A"]
    np.testing.assert_allclose(aligned, [np.nan, 0.1, 1.1 * 1.2 - 1, 0, 0.4, np.nan])


@pytest.mark.parametrize("frequency", ["weekly", "monthly", "quarterly"])
def test_a_daily_benchmark_compounds_to_the_returns_of_its_prices(frequency):
    prices = (1 + noise(500, start="2020-01-01")).cumprod()
    coarse = to_returns(prices, frequency)
    np.testing.assert_allclose(Market(coarse, 0, to_returns(prices)).benchmarks["A"], coarse)


def test_part_of_a_month_is_not_a_monthly_benchmark_return():
    index = noise(65, start="2024-01-15")
    aligned = Market(noise(5, freq="ME"), benchmarks=index).benchmarks["A"]
    assert aligned.notna().tolist() == [False, True, True, False, False]


@pytest.mark.parametrize("freq", ["MS", "ME"])
def test_monthly_benchmarks_meet_by_month_whatever_day_they_name(freq):
    index = noise(12, freq=freq)
    assert Market(noise(12, freq="BME"), 0, index).benchmarks["A"].tolist() == index.tolist()


def test_daily_rows_of_two_zones_meet_by_local_date():
    index = noise(5, tz="America/New_York")
    market = Market(noise(5, tz="Asia/Tokyo"), benchmarks=index)
    assert market.benchmarks["A"].tolist() == index.tolist()
    assert str(market.benchmarks.index.tz) == "Asia/Tokyo"


@pytest.mark.parametrize(
    ("benchmarks", "message"),
    [
        (dated([4000.0, 4010.0, 3990.0]), "benchmark A looks like prices"),
        (noise(5, freq="ME"), "finer benchmark"),
        (noise(5, start="2010-01-01"), "shares no period"),
        ([0.1, 0.2], "Series, DataFrame or dict"),
    ],
)
def test_bad_benchmarks_are_refused(benchmarks, message):
    with pytest.raises(InputError, match=message):
        Market(noise(50), benchmarks=benchmarks)


def test_the_synthetic_market_is_seeded_labelled_and_has_sectors():
    market = synthetic_market()
    assert market.synthetic and "synthetic" in repr(market)
    assert market.returns.equals(synthetic_market().returns)
    assert not market.returns.equals(synthetic_market(seed=1).returns)
    assert market.benchmarks.notna().all(axis=None)
    correlation = market.returns.corr()["TECH1"]
    assert correlation.filter(like="TECH").min() > correlation.filter(like="BANK").max()
    for wrong in ({"assets": 0}, {"years": -1}, {"seed": 1.5}):
        with pytest.raises(InputError, match=next(iter(wrong))):
            synthetic_market(**wrong)
