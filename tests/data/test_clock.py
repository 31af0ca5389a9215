"""One period for the whole table, however its rows were stamped."""

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.panels import prices, told, weekdays

pytestmark = pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
MONTH_ENDS = pd.date_range("2015-03-31", periods=97, freq="ME")
FRIDAYS = pd.date_range("2020-01-03", periods=97, freq="W-FRI")
QUARTER_ENDS = pd.date_range("2000-03-31", periods=97, freq="QE")
DAYS = weekdays("2021-01-04", "2022-12-30")


def restamped(table, dates):
    """Its last two columns on other dates."""
    return pd.concat([table.iloc[:, :2], table.iloc[:, 2:].set_axis(dates)], axis=1, sort=True)


def in_utc(days, zone):
    return days.tz_localize(zone).tz_convert("UTC")


@pytest.mark.parametrize("as_returns", [False, True])
@pytest.mark.parametrize(
    ("ours", "theirs", "periods"),
    [
        (MONTH_ENDS, MONTH_ENDS.map(pd.offsets.BMonthEnd().rollback), 12),
        (MONTH_ENDS, MONTH_ENDS.to_period("M").to_timestamp(), 12),
        (FRIDAYS, FRIDAYS - pd.Timedelta(days=4), 52),
        (QUARTER_ENDS, QUARTER_ENDS.to_period("Q").to_timestamp(), 4),
        (DAYS, DAYS + pd.Timedelta(hours=16), 252),
        (in_utc(DAYS, "America/New_York"), in_utc(DAYS, "Asia/Tokyo"), 252),
        (in_utc(DAYS, "America/New_York"), in_utc(DAYS, "Europe/Berlin"), 252),
    ],
    ids=["trading ends", "firsts", "mondays", "quarters", "two times", "tokyo", "berlin"],
)
def test_two_stamps_for_one_period_become_one_row(ours, theirs, periods, as_returns):
    table = prices(ours, "ABCD")
    with told() as said:
        if as_returns:
            market = ts.Market(restamped(table.pct_change()[1:], theirs[1:]))
        else:
            market = ts.Market(ts.to_returns(restamped(table, theirs)))
    assert market.periods_per_year == periods
    np.testing.assert_allclose(market.returns, table.pct_change()[1:])
    assert len(said) == 1 and "joined" in said[0]


def test_a_live_quote_beside_the_days_bar_replaces_it():
    table = prices(DAYS, "AB")
    live = 1.01 * table[-1:].shift(freq="15h")
    returns = ts.to_returns(pd.concat([table, live]))
    assert len(returns) == len(DAYS) - 1
    np.testing.assert_allclose(returns.iloc[-1], live.iloc[0] / table.iloc[-2] - 1)


def test_a_frequency_takes_each_assets_last_price_in_the_period():
    table = prices(DAYS, "AB")
    table.loc["2022-06-16":, "B"] = np.nan
    expected = table.resample("ME").last().pct_change(fill_method=None)[1:]
    np.testing.assert_allclose(ts.to_returns(table, "monthly"), expected)


@pytest.mark.parametrize(
    "dates",
    [
        MONTH_ENDS.union(MONTH_ENDS.map(pd.offsets.BMonthEnd().rollback)),
        MONTH_ENDS[:60].union(weekdays("2020-03-02", "2023-03-31")),
        MONTH_ENDS.union(weekdays("2023-04-03", "2023-05-31")),
    ],
    ids=["filled month ends", "monthly then daily", "a daily tail"],
)
def test_mixed_periods_are_refused_with_remedies_that_work(dates):
    table = prices(dates, "AB")
    with pytest.raises(ts.InputError, match=r"frequency=.*periods_per_year="):
        ts.Market(ts.to_returns(table))
    assert ts.Market(ts.to_returns(table, "monthly")).periods_per_year == 12
    with pytest.warns(ts.InputWarning, match="is used for all dates"):
        assert ts.Market(ts.to_returns(table), periods_per_year=12).periods_per_year == 12


@pytest.mark.parametrize(
    "span",
    [("2020-04-10", "2023-12-29"), ("2014-01-02", "2021-06-30"), ("2023-11-01", "2023-12-31")],
)
def test_weekends_in_part_of_a_table_are_compounded_into_mondays(span):
    coin = prices(pd.date_range(*span), ["COIN"], 1, 0.04)
    both = prices(weekdays("2014-01-02"), "AB").join(coin, how="outer")
    with pytest.warns(ts.InputWarning, match="compounded into Monday"):
        market = ts.Market(ts.to_returns(both))
    assert market.periods_per_year == 252 and (market.returns.index[:-1].day_of_week < 5).all()
    np.testing.assert_allclose(
        (1 + market.returns).prod(), both.ffill().iloc[-1] / both.bfill().iloc[0]
    )
    with pytest.warns(ts.InputWarning, match="only some of them include weekends"):
        assert len(ts.Market(ts.to_returns(both), periods_per_year=365).returns) == len(both) - 1


def test_the_count_follows_the_rows_that_a_year_really_has():
    four_days = DAYS[DAYS.day_of_week < 4]
    with pytest.warns(ts.InputWarning, match="209 periods a year"):
        assert ts.Market(ts.to_returns(prices(four_days, "AB"))).periods_per_year == 209


@pytest.mark.parametrize(
    "dates",
    [
        DAYS.union(pd.to_datetime(["2021-02-06", "2021-03-06", "2021-11-07"])),
        DAYS.delete(slice(100, 300)),
        weekdays("2010", "2020")[weekdays("2010", "2020").month < 5],
    ],
    ids=["special sessions", "a purged fold", "seasons"],
)
def test_odd_days_and_holes_change_no_count(dates):
    with told() as said:
        market = ts.Market(prices(dates, "AB").pct_change()[1:])
    assert (market.periods_per_year, len(market.returns), said) == (252, len(dates) - 1, [])


STAMPS = {
    "naive": DAYS,
    "berlin": DAYS.tz_localize("Europe/Berlin"),
    "berlin in utc": in_utc(DAYS, "Europe/Berlin"),
    "berlin in naive utc": in_utc(DAYS, "Europe/Berlin").tz_localize(None),
    "mumbai in utc": in_utc(DAYS, "Asia/Kolkata"),
    "sydney in utc": in_utc(DAYS, "Australia/Sydney"),
    "new york": DAYS.tz_localize("America/New_York"),
    "new york's close in utc": in_utc(DAYS + pd.Timedelta(hours=16), "America/New_York"),
}


@pytest.mark.parametrize("theirs", STAMPS)
@pytest.mark.parametrize("ours", STAMPS)
def test_daily_bars_meet_by_trading_day_in_any_zones(ours, theirs):
    values = np.random.default_rng(0).uniform(-0.01, 0.02, len(DAYS))
    other = pd.Series(values, STAMPS[theirs])
    market = ts.Market(pd.Series(values, STAMPS[ours]), other + 0.01, other)
    assert market.periods_per_year == 252
    np.testing.assert_allclose(market.benchmarks.iloc[:, 0], values)
    np.testing.assert_allclose(252 * market.rate, values + 0.01)


@pytest.mark.parametrize(
    "dates",
    [pd.date_range("2021", periods=90), pd.date_range("2015", periods=60, freq="MS")],
    ids=["coins", "months"],
)
def test_the_same_instants_are_the_same_rows(dates):
    local = ts.to_returns(prices(dates, "A")).tz_localize("Europe/Berlin")
    np.testing.assert_allclose(ts.Market(local.tz_convert("UTC"), 0, local).benchmarks, local)


def test_a_sunday_to_thursday_exchange_keeps_its_days():
    week = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")
    days = pd.date_range("2021-01-03", periods=60, freq=week)
    index = ts.to_returns(prices(days, "A"))
    closes = index.shift(freq="15h").tz_localize("Asia/Riyadh")
    np.testing.assert_allclose(ts.Market(closes, 0, index).benchmarks, index)


def test_files_of_several_zones_and_of_none_join_by_trading_day(tmp_path):
    table = prices(DAYS, STAMPS)
    for name, stamps in STAMPS.items():
        table[[name]].set_axis(stamps).to_parquet(tmp_path / f"{name}.parquet")
    np.testing.assert_allclose(ts.read_prices(tmp_path)[list(STAMPS)], table)


def test_intraday_rows_with_and_without_a_zone_are_refused():
    hourly = ts.to_returns(prices(pd.date_range("2024", periods=99, freq="h"), "A"))
    with pytest.raises(ts.InputError, match=r"only one has a time zone.*frequency"):
        ts.Market(hourly.tz_localize("UTC"), 0, hourly, periods_per_year=8760)


@pytest.mark.parametrize("whole_months", [False, True])
def test_a_month_dated_on_its_first_meets_the_right_days_of_a_benchmark(whole_months):
    daily = prices(pd.date_range("2015-01-01", "2019-12-31"), "A")
    monthly = daily.resample("MS").last() if whole_months else daily.resample("MS").first()
    market = ts.Market(ts.to_returns(monthly), 0, ts.to_returns(daily))
    np.testing.assert_allclose(market.benchmarks, market.returns)


def test_a_rate_per_month_is_never_taken_for_one_a_year(tmp_path):
    months = pd.date_range("2023-01-01", periods=12, freq="MS", name="Date")
    factors = pd.DataFrame({"Mkt-RF": np.linspace(-3, 3, 12).round(2), "RF": 0.35}, months)

    def read(table, **options):
        table.to_csv(tmp_path / "rate.csv")
        with told() as said:
            rate = ts.read_rate(tmp_path / "rate.csv", column=table.columns[-1], **options)
            ts.Market(factors / 100, rate)
        return pytest.approx(rate.iloc[0]), " ".join(said)

    assert read(factors) == (
        0.042,
        "RF is a return per period, so it is multiplied by 12 to give a rate a year",
    )
    assert read(factors / 100, unit="fraction")[0] == 0.042
    assert read(factors[["RF"]].rename(columns={"RF": "Bills, % per month"}))[0] == 0.042
    assert "per='period'" in read(factors[["RF"]])[1]
    assert read(factors[["RF"]], per="period") == (0.042, "")
    with pytest.warns(ts.InputWarning, match="multiply it by 12"):
        ts.Market(factors / 100, factors["RF"] / 100)


def test_pct_change_gives_what_to_returns_gives():
    table = prices(DAYS, "ABC")
    with told() as said:
        assert ts.Market(table.pct_change()).returns.equals(ts.to_returns(table))
        undated = table.reset_index(drop=True).pct_change()
        rate = pd.Series(np.linspace(0, 0.05, len(table)))
        assert ts.Market(undated, rate, periods_per_year=252).rate.equals(rate[1:] / 252)
    assert not said


@pytest.mark.parametrize("route", ["file", "frame", "pct_change"])
def test_a_frame_gets_the_checks_of_a_file(route, tmp_path):
    table = prices(DAYS, ["A", "SPLIT", "C.L"])
    table.iloc[100:, 1] *= table.iloc[99, 1] / table.iloc[100, 1] / 2
    table.iloc[300:303, 2] /= 100
    table.iloc[50] = np.nan
    table.to_csv(tmp_path / "prices.csv")
    calls = {
        "file": lambda: ts.read_prices(tmp_path / "prices.csv"),
        "frame": lambda: ts.to_returns(table),
        "pct_change": lambda: ts.Market(table.pct_change(fill_method=None)).returns,
    }
    with told() as said:
        found = calls[route]()
    text = " ".join(said)
    assert "SPLIT on 2021-05-24 (-50%)" in text and "C.L on" in text and "2021-03-15" in text
    assert found.notna().all(axis=None)


@pytest.mark.parametrize("kind", ["polars", "lazy", "arrow"])
def test_polars_and_arrow_tables_are_accepted(kind):
    polars = pytest.importorskip("polars")

    def foreign(frame):
        table = polars.from_pandas(frame.reset_index()).with_columns(
            polars.col("Date").cast(polars.Date)
        )
        return {"polars": table, "lazy": table.lazy(), "arrow": table.to_arrow()}[kind]

    table = prices(DAYS, "ABC")
    returns = ts.to_returns(table)
    np.testing.assert_array_equal(ts.to_returns(foreign(table)), returns)
    others = {
        "risk_free": table[["A"]] * 0 + 0.02,
        "benchmarks": returns[["B"]],
        "universe": table > [0, 0, 1e9],
    }
    ours = ts.optimize(ts.Market(foreign(returns), **{k: foreign(v) for k, v in others.items()}))
    theirs = ts.optimize(ts.Market(returns, **others))
    assert ours.metrics.equals(theirs.metrics) and list(ours.excluded.index) == ["C"]
    assert ours.orders(1e6, foreign(table)).equals(theirs.orders(1e6, table))
    fitted = ts.SwarmEstimator().fit(foreign(returns))
    np.testing.assert_allclose(fitted.predict(foreign(returns)), fitted.predict(returns))
