"""When a dated value becomes known, and what span a row of returns covers."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import torchswarm as ts
from tests.panels import prices, told, weekdays

DAILY = ts.to_returns(prices(weekdays("2018-12-31", "2022-12-30"), "ABCD", seed=3))
INDEX = DAILY.mean(axis=1).rename("index")
MONTHS = pd.period_range("2018-12", "2022-12", freq="M")
SCHEDULE = ts.WalkForward(12, 1)


def over(table, period):
    return (1 + table).groupby(table.index.to_period(period)).prod() - 1


def last_weekdays(periods):
    return periods.end_time.normalize().map(pd.offsets.BDay().rollback)


def as_arrow(dates, kind):
    return pd.Index(pd.array(pa.array(dates).cast(kind), dtype=pd.ArrowDtype(kind)))


# Each gives the same instants or the same periods, in another type or by another habit.
LABELS = {
    "calendar end": lambda periods: periods.end_time.normalize(),
    "start": lambda periods: periods.start_time,
    "period": lambda periods: periods,
    "period objects": lambda periods: periods.astype(object),
    "period text": lambda periods: periods.astype(str),
    "day text": lambda periods: last_weekdays(periods).strftime("%d %b %Y"),
    "date objects": lambda periods: pd.Index(last_weekdays(periods).date),
    "categories": lambda periods: pd.CategoricalIndex(last_weekdays(periods)),
    "seconds": lambda periods: last_weekdays(periods).as_unit("s"),
    "tokyo": lambda periods: last_weekdays(periods).tz_localize("Asia/Tokyo"),
    "berlin in utc": lambda periods: last_weekdays(periods).tz_localize("CET").tz_convert("UTC"),
    "new york in utc": lambda periods: (
        last_weekdays(periods).tz_localize("America/New_York").tz_convert("UTC")
    ),
    "the close": lambda periods: last_weekdays(periods) + pd.Timedelta(hours=16),
    "arrow dates": lambda periods: as_arrow(last_weekdays(periods), pa.date32()),
    "arrow stamps": lambda periods: as_arrow(last_weekdays(periods), pa.timestamp("ms")),
    "arrow zoned": lambda periods: as_arrow(
        last_weekdays(periods).tz_localize("UTC"), pa.timestamp("us", "UTC")
    ),
}
SAME_INSTANTS = [
    name
    for name in LABELS
    if name.split()[0] in ("day", "date", "categories", "seconds", "tokyo", "arrow")
]


def drawn(seed, low, high):
    values = np.random.default_rng(seed).uniform(low, high, (len(MONTHS), 4))
    return pd.DataFrame(values, MONTHS, DAILY.columns)


def weights(market, strategy, **options):
    result = ts.sweep(market, strategy, **{"schedule": SCHEDULE} | options)
    return result.weights("market", "strategy", 0)


def under(**limits):
    return ts.Strategy(objective="variance", constraints=ts.Constraints(**limits))


# What each dated input does to a market's decisions, given a way to change its table.
INPUTS = {
    "forecasts": lambda r, of: weights(
        r, ts.Strategy(mean=of(drawn(0, 0, 0.3)), objective="return")
    ),
    "views": lambda r, of: weights(r, ts.Strategy(mean=ts.BlackLitterman(of(drawn(1, 0, 0.3))))),
    "bounds": lambda r, of: weights(r, under(max_weight=of(drawn(2, 0.25, 0.3)))),
    "loadings": lambda r, of: weights(
        r, under(exposures={"x": (of(drawn(3, 0, 1) - [1, 0, 0, 0]), 0, 0)})
    ),
    "weights": lambda r, of: weights(r, ts.Strategy(solver=ts.Weights(of(drawn(4, 0, 0.3))))),
    "sectors": lambda r, of: weights(
        r, ts.Strategy(clustering=of(drawn(5, 0, 2).round()), objective="variance")
    ),
    "costs": lambda r, of: weights(
        r, ts.Strategy(objective=ts.Utility(5), cost_horizon=6), cost_bps=of(drawn(6, 1, 99))
    ),
    "membership": lambda r, of: weights(
        ts.Market(r, universe=of(drawn(7, 0, 1) > [-1, 0.4, 0.4, 0.4])), under()
    ),
}
MARKETS = {
    "daily": DAILY,
    "monthly": over(DAILY, "M").pipe(lambda t: t.set_axis(last_weekdays(t.index))),
}
QUICK = [("forecasts", "daily"), ("membership", "daily"), ("weights", "monthly")]


def labelled(name):
    relabel = last_weekdays if name is None else LABELS[name]
    return lambda table: table.set_axis(relabel(table.index)).iloc[::-1]


def crossed():
    cases = [(given, market) for given in INPUTS for market in MARKETS]
    return [pytest.param(*case, marks=[pytest.mark.long] * (case not in QUICK)) for case in cases]


@pytest.mark.parametrize(("given", "market"), crossed())
def test_however_values_are_labelled_the_result_is_the_same_or_there_is_a_warning(given, market):
    with told() as usual:
        expected = INPUTS[given](MARKETS[market], labelled(None))
    assert not [text for text in usual if "date" in text]
    for name in LABELS:
        with told() as said:
            found = INPUTS[given](MARKETS[market], labelled(name))
        news = [text for text in said if text not in usual]
        is_same = np.allclose(found, expected, atol=1e-7)
        assert is_same or any("takes an older one" in text for text in news), name
        assert (is_same and not news) or name not in SAME_INSTANTS, name


@pytest.mark.parametrize("period", ["W", "M", "Q"])
@pytest.mark.parametrize("name", LABELS)
def test_however_rows_are_labelled_a_daily_index_compounds_into_them(name, period):
    rows = over(DAILY, period)
    if name == "period text" and period == "M":
        rows = rows.set_axis(rows.index.strftime("%Y%m").astype(int))
    else:
        rows = rows.set_axis(LABELS[name](rows.index))
    with told() as said:
        market = ts.Market(rows.iloc[::-1], benchmarks=INDEX)
    np.testing.assert_allclose(market.benchmarks["index"][1:-1], over(INDEX, period)[1:-1])
    is_dated_by_start = name == "start" or (name, period) == ("period text", "M")
    assert len(said) == is_dated_by_start


@pytest.mark.parametrize("name", LABELS)
def test_however_a_rate_or_a_benchmark_is_labelled_it_meets_its_own_months(name):
    rate = drawn(0, 0.01, 0.05)["A"]
    with told() as said:
        market = ts.Market(
            MARKETS["monthly"], labelled(name)(rate), labelled(name)(over(INDEX, "M"))
        )
    np.testing.assert_allclose(market.benchmarks["index"], over(INDEX, "M"))
    assert np.allclose(12 * market.rate, rate[1:]) or "takes an older one" in said[0]


@pytest.mark.parametrize(("given", "market"), crossed())
@pytest.mark.parametrize("name", [None, "period", "calendar end", "the close", "berlin in utc"])
def test_no_input_after_a_date_moves_an_earlier_decision(given, market, name):
    returns = MARKETS[market]
    day = pd.Timestamp("2021-01-29")  # a Friday, two days before its month ends
    first_later = "2021-01" if name in ("calendar end", "the close") else "2021-02"
    first_later = "2021-01" if (name, market) == ("period", "daily") else first_later

    def changed(table):
        table = table.copy()
        table.loc[first_later:] = table.loc[first_later:].to_numpy()[::-1]
        return labelled(name)(table)

    other_returns = returns.where(pd.Series(returns.index <= day, returns.index), -returns, axis=0)
    with told():
        before = INPUTS[given](returns, labelled(name))
        after = INPUTS[given](other_returns, changed)
    assert before[:day].equals(after[:day]) and not before.equals(after)


@pytest.mark.parametrize("name", ["start", "calendar end", "period"])
def test_later_rates_benchmarks_and_factors_move_no_earlier_decision(name):
    rows = over(DAILY, "M")
    rows = rows.set_axis(LABELS[name](rows.index))
    strategy = {
        "objective": ts.Utility(9),
        "constraints": ts.Constraints(net=(0, 1), max_tracking_error=0.1),
    }

    def decided(scale):
        index = INDEX.where(INDEX.index <= "2021-06-30", scale * INDEX)
        rate = pd.Series(np.where(INDEX.index <= "2021-06-30", 0.02, 0.02 * scale), INDEX.index)
        with told():
            market = ts.Market(
                rows, pd.concat([pd.Series({pd.Timestamp("2018"): 0.02}), rate]), index
            )
            return weights(market, ts.Strategy(covariance=ts.Factors(index), **strategy))

    before, after = decided(1), decided(3)
    assert before[:"2021-06"].equals(after[:"2021-06"]) and not before.equals(after)


@pytest.mark.parametrize("period", ["W", "M", "Q"])
def test_daily_factors_cover_the_span_of_a_row_that_is_dated_by_its_start(period):
    rows = over(DAILY, period)
    noise = pd.Series(np.random.default_rng(0).normal(0, 0.01, len(INDEX)), INDEX.index)
    strategy = ts.Strategy(
        objective="variance", covariance=ts.Factors(pd.DataFrame({"noise": noise, "index": INDEX}))
    )
    with told():
        expected = ts.optimize(rows, strategy).cov
    with told() as said:
        found = ts.optimize(rows.set_axis(rows.index.start_time), strategy).cov
    np.testing.assert_allclose(found, expected)
    assert "that starts on its date, so that is assumed" in said[0]


def test_a_series_that_can_not_show_how_rows_are_dated_gets_a_warning():
    rows = over(DAILY, "M").to_timestamp()
    with pytest.warns(ts.InputWarning, match="which the data do not confirm"):
        ts.Market(rows, benchmarks=INDEX * 0 + 1e-4)


def test_prices_taken_on_the_first_meet_the_months_before():
    months = over(INDEX, "M")
    rows = over(DAILY, "M").set_axis((months.index + 1).start_time)
    with pytest.warns(ts.InputWarning, match="dates each month one month earlier"):
        np.testing.assert_allclose(ts.Market(rows, benchmarks=months).benchmarks["index"], months)


@pytest.mark.parametrize("days", [-1, 6], ids=["the week's eve", "its end"])
@pytest.mark.parametrize("is_weekly", [False, True])
def test_a_week_that_is_dated_sunday_may_start_or_end_then(days, is_weekly):
    weeks = over(INDEX, "W")
    rows = over(DAILY, "W").set_axis(weeks.index.start_time + pd.Timedelta(days=days))
    index = weeks.set_axis(last_weekdays(weeks.index)) if is_weekly else INDEX
    with told() as said:
        market = ts.Market(rows, benchmarks=index)
    np.testing.assert_allclose(market.benchmarks["index"][1:-1], weeks[1:-1])
    assert len(said) == (days < 0)


def test_spans_that_only_overlap_get_a_warning():
    fridays, wednesdays = (over(DAILY, each).to_timestamp(how="end") for each in ("W-FRI", "W-WED"))
    with pytest.warns(ts.InputWarning, match="weeks only overlap"):
        ts.Market(wednesdays, benchmarks=fridays["A"])
    with pytest.warns(ts.InputWarning, match="straddle the months"):
        ts.Market(over(DAILY, "M"), benchmarks=fridays["A"])


@pytest.mark.parametrize("labels", ["period", "period text"])
def test_a_months_own_return_is_of_no_use_inside_that_month(labels):
    hindsight = labelled(labels)(12 * over(DAILY, "M"))
    with told():
        held = weights(
            DAILY,
            ts.Strategy(mean=hindsight, objective="return", constraints=ts.Constraints()),
            schedule=ts.WalkForward(12, "1W"),
        )
    inside = held[held.index.day < 25]
    last_months_best = over(DAILY, "M").idxmax(axis=1)[inside.index.to_period("M") - 1]
    assert inside.idxmax(axis=1).tolist() == last_months_best.tolist()


def test_values_dated_on_the_first_are_queried_only_where_they_could_be_early():
    firsts = ts.Strategy(mean=drawn(0, 0, 0.3).to_timestamp())
    weights(DAILY, firsts)
    with pytest.warns(ts.InputWarning, match="mean is dated at the start of each month"):
        weights(DAILY, firsts, schedule=ts.WalkForward(12, "1W"))
    with pytest.warns(ts.InputWarning, match="risk_free is dated at the start of each month"):
        ts.Market(DAILY, drawn(0, 0.01, 0.05)["A"].to_timestamp())


def test_values_dated_on_mondays_are_queried_only_inside_their_weeks():
    mondays = ts.Strategy(mean=(0.1 + over(DAILY, "W")).to_timestamp())
    weights(DAILY, mondays, schedule=ts.WalkForward(12, "4W"))
    with pytest.warns(ts.InputWarning, match="mean is dated at the start of each week"):
        weights(DAILY, mondays)


def test_on_months_dated_first_a_month_label_reaches_its_row_and_a_date_does_not():
    rows = over(DAILY, "M").to_timestamp()
    table = drawn(0, 0, 0.3)
    with pytest.warns(ts.InputWarning, match="taken to cover the month that starts on its date"):
        found = ts.optimize(rows, ts.Strategy(mean=table)).mean
    np.testing.assert_allclose(found, table.iloc[-1])
    with pytest.warns(ts.InputWarning, match="2022-12-31 does not reach the row of 2022-12-01"):
        found = ts.optimize(rows, ts.Strategy(mean=labelled("calendar end")(table))).mean
    np.testing.assert_allclose(found, table.iloc[-2])


def test_membership_stamped_at_night_waits_for_the_next_day():
    stamps = pd.to_datetime(["2019-01-01 00:00", "2020-03-31 23:00"])
    members = ts.Market(DAILY, universe=pd.DataFrame({"A": [True, False]}, stamps)).universe["A"]
    assert members["2020-03-31":"2020-04-01"].tolist() == [True, False]


def test_intraday_rows_query_values_by_day_and_wait_for_an_hours_end():
    hours = DAILY[:100].set_axis(pd.date_range("2020-01-01", periods=100, freq="h"))
    market = ts.Market(hours, periods_per_year=8760)
    steps = pd.DataFrame(np.outer(np.arange(1, 101) / 100, np.ones(4)), hours.index, DAILY.columns)
    found = ts.optimize(market, ts.Strategy(mean=steps.to_period("h"))).mean
    np.testing.assert_allclose(found, 0.99)
    with pytest.warns(ts.InputWarning, match="dated by day and the returns are intraday"):
        weights(market, ts.Strategy(mean=steps[::24]), schedule=ts.WalkForward("30D", "5D"))


@pytest.mark.parametrize("name", SAME_INSTANTS)
def test_prices_of_any_date_type_are_put_in_order(name):
    table = prices(last_weekdays(MONTHS), "AB")
    found = ts.to_returns(table.set_axis(LABELS[name](MONTHS)).iloc[::-1])
    np.testing.assert_array_equal(found, ts.to_returns(table))


def test_a_split_inside_a_month_that_is_dated_first_gets_a_warning():
    rows = over(DAILY, "M").to_timestamp()
    ts.sweep(rows, under(), schedule=ts.Holdout("2021-03"))
    with pytest.warns(ts.InputWarning, match="runs past the split"):
        ts.sweep(rows, under(), schedule=ts.Holdout("2021-03-15"))
