"""Files of returns, and the layouts of Kenneth French, CRSP, Bloomberg, TradingView and NSE."""

import io

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.panels import LEAST_RISK, prices, told, weekdays

pytestmark = pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
nan = np.nan
FRENCH = """Made-up returns in the layout of the data library.
Missing data are indicated by -99.99 or -999.

  Value Weighted -- Monthly
,Food ,Oil  ,Other
199911,   1.50, -99.99,   0.10
199912,  -2.25,   4.00,   0.20
200001,   0.75,   -999,   0.30


  Equal Weighted -- Monthly
,Food ,Oil  ,Other
199911,   1.00,   2.00,   3.00
199912,   4.00,   5.00,  -6.00

  Value Weighted -- Annual
,Food ,Oil  ,Other
  1998,  10.00,  20.00, -30.00
  1999, -11.00,  21.00,  31.00
  2000,  12.00, -22.00,  32.00

Copyright nobody
"""
CRSP = """PERMNO,date,SHRCD,TICKER,PRC,RET,DLRET,RETX
10001,20200131,11,AA,20.0,C,,C
10001,20200228,11,AA,-21.0,0.05,,0.04
10001,20200331,11,AB,23.1,0.1,,0.1
10002,20200131,10,BB,40.0,0.01,,0.01
10002,20200228,10,BB,0,-99.0,,-99.0
10002,20200331,10,BB,20.0,-0.5,-0.3,-0.5
"""


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_frenchs_files_give_the_first_table_or_the_one_asked_for(write, ending):
    path = write(FRENCH.replace("\n", ending))
    with told() as said:
        first = ts.read_returns(path)
    np.testing.assert_allclose(100 * first, [[1.5, nan, 0.1], [-2.25, 4, 0.2], [0.75, nan, 0.3]])
    assert list(first) == ["Food", "Oil", "Other"] and str(first.index[0].date()) == "1999-11-01"
    assert "3 tables" in said[0] and "Equal Weighted" in said[0] and "2 values of -99.99" in said[1]
    for sheet in (1, "equal"):
        np.testing.assert_allclose(
            100 * ts.read_returns(path, sheet=sheet), [[1, 2, 3], [4, 5, -6]]
        )
    annual = ts.read_returns(path, sheet="annual", column=["Food", "Oil"])
    assert annual.index.year.tolist() == [1998, 1999, 2000] and annual["Oil"].iloc[2] == -0.22
    for sheet in ("value", 3):
        with pytest.raises(ts.InputError, match="just one of the titles"):
            ts.read_returns(path, sheet=sheet)


def test_a_bad_cell_in_a_later_table_is_found_by_its_line(write):
    with pytest.raises(ts.InputError, match="line 14"):
        ts.read_returns(write(FRENCH.replace("5.00", "five")), sheet=1)


def test_year_months_need_no_header_in_a_file_or_a_frame(write):
    text = ",Food,Oil\n" + "".join(f"2023{m:02},{100 + m}.5,{90 - m}.5\n" for m in range(1, 13))
    assert list(ts.read_prices(write(text)).index) == list(
        pd.date_range("2023", periods=12, freq="MS")
    )
    frame = pd.read_csv(io.StringIO(text), index_col=0)
    assert ts.Market(frame.pct_change()).periods_per_year == 12


@pytest.mark.parametrize(
    ("frequency", "volatility"), [("B", 0.01), ("B", 0.04), ("ME", 0.05), ("W", 0.02)]
)
@pytest.mark.parametrize("form", ["fractions", "percent", "signs", "long", "continental"])
def test_the_unit_of_returns_is_read_from_the_file(write, form, frequency, volatility):
    table = ts.to_returns(
        prices(pd.date_range("2020", periods=99, freq=frequency), "ABC", 0, volatility)
    )
    texts = {
        "fractions": table.to_csv(),
        "percent": (100 * table).to_csv(),
        "signs": table.map("{:.12%}".format).to_csv(),
        "long": table.rename_axis(columns="ticker")
        .stack()
        .rename("return")
        .to_frame()
        .assign(size=7)
        .to_csv(),
        "continental": (100 * table).to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    }
    pd.testing.assert_frame_equal(
        ts.read_returns(write(texts[form])), table, check_freq=False, check_index_type=False
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Date,A\n2024-01-02,0.3\n2024-01-03,-0.4\n2024-01-04,0.2", {}, "unit is ambiguous"),
        ("Date,A\n2024-01-02,3\n2024-01-03,-4", {"unit": "fraction"}, "at least -100%"),
        ("Date,A\n2024-01-02,1%\n2024-01-03,-2%", {"unit": "fraction"}, "percent signs"),
        ("Date,A\n2024-01-02,100\n2024-01-03,101\n2024-01-04,99", {}, "read_prices"),
        (
            "Date,A\n2024-01-02,100\n2024-01-03,101\n2024-01-04,99",
            {"unit": "percent"},
            "like prices",
        ),
        ("Date,Open,High,Low,Close\n2024-01-02,1,2,1,2", {}, "name the returns"),
        ("Date,A\n2024-01-02,0.01", {"unit": "bps"}, "'percent' or 'fraction'"),
        ("Date,A\n2024-01-02,0.01\n2024-01-03,0.01", {"start": "2025"}, "leave 0 rows"),
    ],
)
def test_doubtful_returns_are_refused(write, text, options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.read_returns(write(text), **options)


def test_crsps_codes_signs_and_delistings(write):
    path = write(CRSP)
    for column in (None, "PRC"):
        np.testing.assert_array_equal(
            ts.read_prices(path, column=column).T, [[20, 21, 23.1], [40, nan, 20]]
        )
    returns = ts.read_returns(path)
    assert list(returns) == ["10001", "10002"]
    np.testing.assert_allclose(returns.T, [[nan, 0.05, 0.1], [0.01, nan, 0.5 * 0.7 - 1]])
    assert ts.read_returns(path, column="RETX").loc["2020-02-28", "10001"] == 0.04


SIDE_BY_SIDE = {
    "a header each": "A US Equity,,,B US Equity,\nDate,PX_LAST,,Date,PX_LAST\n",
    "no header": "A US Equity,,,B US Equity,\n",
    "named columns": "Date,A US Equity,,Date,B US Equity\n",
    "over the values": ",A US Equity,,,B US Equity\n"
    "Dates,EQY_WEIGHTED_AVG_PX,,Dates,EQY_WEIGHTED_AVG_PX\n",
}


@pytest.mark.parametrize("header", SIDE_BY_SIDE)
@pytest.mark.parametrize("workbook", [False, True])
def test_securities_side_by_side_keep_their_own_dates(write, tmp_path, header, workbook):
    rows = "3/18/2024,10,,3/18/2024,50\n3/20/2024,11,,3/19/2024,51\n"
    rows += ",,,3/20/2024,#N/A N/A\n#N/A,#N/A,,3/21/2024,53\n"
    path = write(SIDE_BY_SIDE[header] + rows)
    if workbook:
        cells = pd.read_csv(path, header=None, dtype=str, keep_default_na=False)
        cells.to_excel(path := tmp_path / "book.xlsx", header=False, index=False)
    found = ts.read_prices(path)
    assert list(found) == ["A US Equity", "B US Equity"]
    np.testing.assert_array_equal(found.T, [[10, nan, 11, nan], [50, 51, nan, 53]])


def test_a_security_without_data_is_named(write):
    text = "A Equity,,B Equity,,C Equity,\n" + "Date,PX_LAST," * 2 + "Date,PX_LAST\n"
    text += "2024-03-18,10,#N/A Invalid Security,,2024-03-18,5\n2024-03-19,11,,,2024-03-19,6\n"
    with pytest.warns(ts.InputWarning, match="B Equity has no dated rows"):
        assert list(ts.read_prices(write(text))) == ["A Equity", "C Equity"]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",A Equity,B Equity\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST", "{0},{1}"),
        (
            ",A Equity,,B Equity,\n,Market Cap,Last Price,Market Cap,Last "
            "Price\nDates,CUR_MKT_CAP,PX_LAST,CUR_MKT_CAP,PX_LAST",
            "900,{0},800,{1}",
        ),
        (
            ",A Equity,A Equity,B Equity,B "
            "Equity\n,USD,USD,USD,USD\nDates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME",
            "{0},900,{1},800",
        ),
    ],
)
def test_securities_under_several_header_rows(write, header, row):
    rows = "".join(f"3/{day}/2024,{row.format(day, 2 * day)}\n" for day in (18, 19, 20))
    found = ts.read_prices(write(f"Start Date,3/18/2024\nEnd Date,3/20/2024\n\n{header}\n{rows}"))
    assert found.to_dict("list") == {"A Equity": [18, 19, 20], "B Equity": [36, 38, 40]}


@pytest.mark.parametrize(
    "first", ["1927-12-30", "1969-12-01", "1970-07-01", "1973-01-02", "2020-01-02"]
)
@pytest.mark.parametrize("hours", [14.5, 0, -9], ids=["new york", "utc", "tokyo's midnight"])
@pytest.mark.parametrize("scale", [1, 1000])
def test_unix_times_of_any_year(write, first, hours, scale):
    days = pd.bdate_range(first, periods=90)
    stamps = days + pd.Timedelta(hours=hours)
    rows = (
        f"{scale * int(each.timestamp())},90,99,89,{90 + n / 10}\n" for n, each in enumerate(stamps)
    )
    found = ts.read_prices(write("time,open,high,low,close\n" + "".join(rows)))
    assert list(found.index) == list(days)


def test_a_symbols_series_are_assets_of_their_own(write):
    text = "SYMBOL, SERIES, DATE1, OPEN_PRICE, HIGH_PRICE, LOW_PRICE, CLOSE_PRICE\n"
    rows = [
        ("AAA", "GB", 1, 10),
        ("BBB", "N3", 1, 29),
        ("BBB", "EQ", 1, 405),
        ("BBB", "BE", 2, 406),
        ("BBB", "N3", 3, 30),
    ]
    text += "".join(
        f"{name}, {kind}, 0{day}-Feb-2023, 1, 999, 1, {close}\n" for name, kind, day, close in rows
    )
    with pytest.warns(ts.InputWarning, match="BBB have several values of SERIES"):
        found = ts.read_prices(write(text))
    assert list(found) == ["AAA", "BBB", "BBB N3"]
    np.testing.assert_array_equal(found.T, [[10, nan, nan], [405, 406, nan], [29, nan, 30]])


@pytest.mark.parametrize("bad", ["-0.7", "0", "1O1"])
def test_prices_outside_start_and_end_go_unchecked(write, bad):
    table = prices(weekdays("2020-01-02", "2022-12-30"), "AB").astype(object)
    table.iloc[:20, 0] = table.iloc[-20:-1, 1] = bad
    path = write(table.to_csv())
    with told() as said:
        found = ts.read_prices(path, start=2021, end="2022-06")
    np.testing.assert_allclose(found, table.loc["2021":"2022-06"].astype(float))
    assert not said
    with pytest.raises(ts.InputError):
        ts.read_prices(path)


def test_real_files_of_returns_give_what_pandas_gives(shared):
    def expected(name, dates, **options):
        table = pd.read_csv(
            shared / "data" / name,
            index_col=0,
            na_values=[-99.99],
            skipinitialspace=True,
            **options,
        )
        index = pd.to_datetime(table.index.astype(str).str.strip(), format=dates)
        return (
            table.set_axis(index).rename(columns=str.strip).astype(float).replace(-99.99, nan) / 100
        )

    for name, dates, options in (
        ("untidy/edhec_percent_returns.csv", "%d/%m/%Y", {}),
        ("untidy/french_10_industry_monthly.csv", "%Y%m", {"skiprows": 11, "nrows": 1182}),
        ("untidy/french_factors_daily.csv", "%Y%m%d", {"skiprows": 6}),
        ("long_history/49_industries_vw_monthly.csv", "%Y%m", {}),
    ):
        found = ts.read_returns(shared / "data" / name)
        wanted = expected(name, dates, **options)
        pd.testing.assert_frame_equal(found, wanted, check_names=False, check_index_type=False)
    rate = ts.read_rate(shared / "data/untidy/french_factors_daily.csv", column="RF")
    assert rate.iloc[0] == pytest.approx(0.0003 * 252)


def test_two_real_kinds_of_month_end_give_one_row_a_month(shared):
    bars, history = (
        shared / "data/untidy" / name for name in ("gfd_msci_bars.csv", "msci_history.csv")
    )
    columns = [
        pd.read_csv(bars, index_col=0, parse_dates=True)["_DMIEU0D-close"],
        pd.read_csv(history, index_col=0, thousands=",", date_format="%b %d, %Y").iloc[:, 0],
    ]
    wanted = pd.concat([each.to_period("M") for each in columns], axis=1).sort_index()
    market = ts.Market(ts.to_returns(ts.read_prices([bars, history])))
    np.testing.assert_allclose(market.returns, wanted.pct_change(fill_method=None)[1:])
    assert market.periods_per_year == 12


def test_real_late_listings_are_held_once_they_have_two_years(shared):
    path = shared / "data/untidy/yahoo_long_monthly.csv"
    long = pd.read_csv(path, sep=";", parse_dates=["Date"])
    wanted = long.pivot(index="Date", columns="ticker", values="Adj Close").pct_change(
        fill_method=None
    )[1:]
    returns = ts.to_returns(ts.read_prices(path))
    np.testing.assert_allclose(returns, wanted)
    eligible = ts.sweep(returns, LEAST_RISK).excluded("market") == ""
    np.testing.assert_array_equal(eligible, (wanted.rolling(24).count() == 24).loc[eligible.index])
