"""The money traded a day, against arithmetic that can be done by eye."""

import warnings

import numpy as np
import pandas as pd
import pytest

from torchswarm import InputError, InputWarning, read_prices, read_values, read_volumes

NAN = np.nan
DAYS = pd.to_datetime(["2024-01-02", "2024-01-03", "2024-01-04"])


def text(header, *rows, dates=DAYS):
    lines = (f"{day:%Y-%m-%d},{row}" for day, row in zip(dates, rows, strict=False))
    return "\n".join([f"Date,{header}", *lines]) + "\n"


def check(table, **expected):
    assert list(table) == list(expected)
    np.testing.assert_allclose(table.to_numpy().T, list(expected.values()), rtol=1e-12)


YAHOO = text("Close,Adj Close,Volume", "10,9,100", "11,10,0", "12,11,")
SHARES = text("A,B", "100,7", "300,0", ",20")
CLOSES = text("A,B", "10,2", "11,3", "12,4")


@pytest.mark.parametrize(
    ("header", "rows", "options", "expected"),
    [
        ("Close,Adj Close,Volume", ["10,9,100", "11,10,0", "12,11,"], {}, [1000, 0, NAN]),
        ("Close,Volume,Adj Close,Adj Volume", ["20,5,9,10", "10,7,9,7"], {}, [100, 70]),
        ("Close,Vol.", ["2,35.4K", "2,1.2 M", "2,3B"], {}, [70800, 2.4e6, 6e9]),
        ("Close,Vol.", ["2,998K", "2,1.002M"], {}, [1.996e6, 2.004e6]),
        ("Close,Volume ('000)", ["10,5", "11,6"], {}, [50_000, 66_000]),
        ("Open,Close,Turnover (₹ Cr)", ["9,10,5", "9,11,6"], {}, [5e7, 6e7]),
        ("Close,Volume (USD)", ["10,5", "11,6"], {}, [5, 6]),
        ("Close,Volume,Value traded", ["10,5,51", "11,6,65"], {}, [51, 65]),
        ("Close,Volume,Turnover", ["10,5,51", "11,6,65"], {}, [51, 65]),
        ("Close,Volume,VALUE", ["10,5,51", "11,6,65"], {}, [51, 65]),
        ("Close,Volume,Amount", ["10,5,", "11,6,"], {}, [50, 66]),
        ("Close,Volume,Amount", ["10,5,51", "11,6,65"], {"unit": "shares"}, [50, 66]),
        ("Close,Volume,Amount", ["10,5,51", "11,6,65"], {"column": "Volume"}, [50, 66]),
        ("Share volume,Dollar volume", ["5,51", "6,65"], {}, [51, 65]),
        ("Close,Volume", ["10,5", "11,6"], {"unit": "money"}, [5, 6]),
        ("Close,Turnover", ["10,5", "11,6"], {"unit": "money"}, [5, 6]),
        ("Close,Amount", ["10,5", "11,6"], {"unit": "shares"}, [50, 66]),
        ("Close,Amount (EUR)", ["10,5", "11,6"], {}, [5, 6]),
        ("Volume,Turnover", ["5,51", "6,65"], {"unit": "money"}, [51, 65]),
        ("Close,Qty", ["10,5", "11,6"], {"column": "Qty", "unit": "shares"}, [50, 66]),
        ("Close,Volume", ["x,-5", "11,6", "12,1"], {"start": "2024-01-03"}, [66, 12]),
    ],
)
def test_one_assets_fields_give_money(write, header, rows, options, expected):
    check(read_volumes(write(text(header, *rows), "A.csv"), **options), A=expected)


@pytest.mark.parametrize(
    "content",
    [
        "Ticker,Date,Close,Volume\nB,2024-01-02,2,7\nA,2024-01-02,10,5\nA,2024-01-03,11,6\n",
        "Price,Close,Close,Volume,Volume\nTicker,A,B,A,B\nDate,,,,\n"
        "2024-01-02,10,2,5,7\n2024-01-03,11,,6,\n",
        text("A.Close,A.Volume,B.Close,B.Volume", "10,5,2,7", "11,6,,"),
        "A,,,B,,\nDate,PX_LAST,PX_VOLUME,Date,PX_LAST,PX_VOLUME\n"
        "2024-01-02,10,5,2024-01-02,2,7\n2024-01-03,11,6,,,\n",
    ],
)
def test_several_assets_have_the_labels_and_dates_of_their_prices(write, content):
    path = write(content)
    check(volumes := read_volumes(path), A=[50, 66], B=[14, NAN])
    pd.testing.assert_frame_equal(volumes.isna(), read_prices(path).isna())


def test_a_field_and_assets_are_chosen_under_two_header_rows(write):
    path = write(text("A.Close,A.Volume,B.Close,B.Volume", "10,5,2,7", "11,6,3,1"))
    check(read_volumes(path, column="B"), B=[14, 3])
    check(read_volumes(path, column=["Volume", "A"]), A=[50, 66])


def test_a_folder_keeps_an_asset_without_volumes_and_warns_once(write):
    write(text("Close,Volume", "5,", "6,", "7,"), "all/B.csv")
    with pytest.warns(InputWarning, match="missing or 0 for B") as said:
        volumes = read_volumes(write(YAHOO, "all/A.csv").parent)
    check(volumes, A=[1000, 0, NAN], B=[NAN] * 3)
    assert len(said) == 1


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_typed_files_are_read(tmp_path, bars, suffix):
    pytest.importorskip("openpyxl")
    path = tmp_path / f"A.{suffix}"
    (bars.to_excel if suffix == "xlsx" else bars.to_parquet)(path)
    check(read_volumes(path), A=bars["Close"] * bars["Volume"])


def test_an_unknown_language_gives_the_plain_close_by_its_shape(write, bars):
    path = write(bars.set_axis([f"sutun {c}" for c in "abcdef"], axis=1).to_csv(), "A.csv")
    with pytest.warns(InputWarning, match="'sutun d' is taken for the close"):
        volumes = read_volumes(path, column="sutun f", unit="shares")
    check(volumes, A=bars["Close"] * bars["Volume"])


def test_crsp_is_multiplied_as_quoted(write):
    header, rows = "PERMNO,PRC,VOL,CFACPR", ("7,20,5,2", "7,-10,3,1", "7,11,-99,1")
    check(read_volumes(write(text(header, *rows))), **{"7": [100, 30, NAN]})
    months = pd.date_range("2024", periods=3, freq="BME")
    with pytest.warns(InputWarning, match="hundreds|21 trading days"):
        volumes = read_volumes(write(text(header, *rows, dates=months)))
    check(volumes, **{"7": [10_000 / 21, 3000 / 21, NAN]})


def test_intraday_rows_are_summed(write):
    rows = "Date,Close,Volume\n2024-01-02 10:00,10,1\n2024-01-02 11:00,11,2\n2024-01-03 10:00,9,3\n"
    with pytest.warns(InputWarning, match="intraday"):
        check(volumes := read_volumes(write(rows, "A.csv")), A=[32, 27])
    assert volumes.index[0] == pd.Timestamp("2024-01-02 11:00")


def test_a_wide_table_takes_its_unit_from_the_options(write):
    shares, closes = write(SHARES, "shares.csv"), write(CLOSES, "closes.csv")
    check(read_volumes(shares, unit="money"), A=[100, 300, NAN], B=[7, 0, 20])
    frame = read_prices(closes)
    for prices in (closes, [closes], frame, frame[["B", "A"]].tz_localize("Asia/Tokyo")):
        check(read_volumes(shares, prices=prices), A=[1000, 3300, NAN], B=[14, 0, 80])
    check(read_volumes(shares, prices=closes, column=["B"]), B=[14, 0, 80])
    check(
        read_volumes(write(text("A,VOL", "1k,2", "3k,4")), unit="money"), A=[1e3, 3e3], VOL=[2, 4]
    )


def test_given_prices_replace_the_close_and_are_plain_closes(write):
    shares = write(text("Close,Volume", "1,2", ",3", "1,4"), "own/A.csv")
    check(read_volumes(shares, prices=write(YAHOO, "A.csv")), A=[20, 33, 48])


def test_what_the_prices_lack_or_add_is_reported(write):
    prices = pd.DataFrame({"A": [10, NAN, 12], "C": 1.0}, DAYS)
    with pytest.warns(InputWarning) as said:
        volumes = read_volumes(write(SHARES), prices=prices)
    check(volumes, A=[1000, NAN, NAN], B=[NAN, 0, NAN])
    assert "A (from 2024-01-03), B (from 2024-01-02)" in str(said[0].message)
    assert str(said[1].message).endswith("left out: C")


@pytest.mark.parametrize(
    ("header", "rows", "warning", "expected"),
    [
        ("Adj Close,Volume", ["10,5", "11,6"], "adjusted close", [50, 66]),
        ("Close,Volume,Turnover", ["10,5,0.1", "11,6,0.2"], "Turnover is left out", [50, 66]),
        ("Close,Volume,Amount", ["10,5,5", "11,6,7"], "far from Volume", [5, 7]),
        ("Close,Volume", ["10,5", ",6"], "no price are left out", [50]),
        ("Close,Value traded", ["10,5", ",6"], "no price are left out", [5]),
        ("Volume,Turnover", ["5,50000", "6,66000"], "money by its size", [50_000, 66_000]),
        ("Close,Volume", ["10,5", "null,null", "11,6"], "left out: 2024-01-03", [50, 66]),
        ("Ticker,Close,Volume", ["BTC-USD,10,5", "BTC-USD,11,6"], "coin", [50, 66]),
        ("Ticker,Close,Volume", ["^GSPC,10,5", "^GSPC,11,6"], "index", [50, 66]),
    ],
)
def test_doubts_are_reported(write, header, rows, warning, expected):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        assert read_volumes(write(text(header, *rows))).iloc[:, 0].tolist() == expected
    assert any(warning in str(each.message) for each in said)


@pytest.mark.parametrize(
    ("content", "options", "refusal"),
    [
        (SHARES, {}, "unit='money', or unit='shares' with prices="),
        (SHARES, {"unit": "shares"}, "pass prices="),
        (SHARES, {"unit": "percent"}, "'shares' or 'money'"),
        (SHARES, {"unit": "money", "prices": "closes.csv"}, "leave one of them out"),
        (SHARES, {"prices": pd.DataFrame({"C": 1.0}, DAYS)}, "same labels and dates"),
        (SHARES, {"prices": pd.DataFrame({"A": -1.0}, DAYS)}, "never negative"),
        (SHARES, {"prices": pd.DataFrame({"A": [1.0]})}, "no dates"),
        (YAHOO, {"column": "Close"}, "not volumes"),
        (YAHOO, {"column": ["Volume", "Close"]}, "several"),
        (text("A,B", "1,2", "-3,4"), {"unit": "money"}, "A is -3 on 2024-01-03"),
        (text("Close,Volume", "1,2", "1,-4"), {}, "-4 on 2024-01-03"),
        (text("Close,Volume", "1,2", "-1,4"), {}, "closes: .* -1 on 2024-01-03"),
        (text("Close,Volume", "1,2", "1,4X"), {}, "line 3.*'4X' is not a number"),
        (text("Close,Volume", "1,", "1,"), {}, "every volume"),
        (text("Volume", "1", "2"), {}, "pass prices=, or unit='money'"),
        (text("Open,High,Low,Close", "1,2,1,2"), {"unit": "money"}, "no volumes"),
        (text("Close,Volume (lots)", "1,2"), {}, "no volumes.*column="),
        (text("PERMNO,PRC", "7,2", "7,3", dates=DAYS[[0, 0]]), {}, "no volumes among PRC"),
        (text("A,A", "1,2"), {}, "A is there twice"),
        (text("Close,Turnover", "1,2"), {}, "unit='money' or unit='shares'"),
        (text("Close,Amount", "1,2"), {}, "unit='money' or unit='shares'"),
        (text("Close,Value traded", "1,2"), {"unit": "shares"}, "does not count shares"),
        (text("Close,Shares traded", "1,2"), {"unit": "money"}, "does not count money"),
        (text("A,B,Volume", "1,2,3"), {"unit": "money"}, "whose"),
    ],
)
def test_a_refusal_names_the_cause(write, content, options, refusal):
    with pytest.raises(InputError, match=refusal):
        read_volumes(write(content), **options)


def test_a_turnover_that_is_said_to_be_money_is_still_checked(write):
    path = write(text("Close,Volume,Turnover", "10,5,0.1", "11,6,0.2"), "A.csv")
    with pytest.warns(InputWarning, match="far from Volume"):
        check(read_volumes(path, unit="money"), A=[0.1, 0.2])


def test_prices_are_not_taken_for_volumes(write, bars):
    wide = bars[["Close"]].set_axis(["A"], axis=1)
    long = wide.assign(Ticker="A").rename(columns={"A": "px"})
    for table in (wide, long):
        with pytest.raises(InputError, match="look like prices"):
            read_volumes(write(table.to_csv()), unit="money")
    with pytest.warns(InputWarning, match="look like prices"):
        read_volumes(write((100 * wide).to_csv()), unit="money")


def test_read_values_takes_volumes_as_they_are_written(write):
    check(read_values(write(YAHOO), column="Volume"), Volume=[100, 0, NAN])


@pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
@pytest.mark.parametrize(
    ("name", "day", "expected"),
    [
        ("euronext_index", "2025-12-31", 1_028_415_509),
        ("investing_fr_stock", "2020-06-02", 63.70 * 3.94e6),
        ("investing_pt_index", "2023-08-07", 119_380 * 8.73e6),
        ("nasdaq_com", "2025-03-18", 212.69 * 42_432_430),
        ("nasdaq_nordic", "2019-10-09", 236_848.04),
        ("nse_equity", "2025-08-01", 6_189_863_144.50),
        ("nse_index", "2024-01-01", 14_184.09e7),
        ("yahoo_null_rows", "2001-01-08", 18.9 * 7_744_000),
        ("yfinance_multiheader", "2018-01-02", 78.51239776611328 * 1_233_605),
    ],
)
def test_real_exports(shared, name, day, expected):
    path = shared / f"data/exports/{name}.csv"
    volumes, prices = read_volumes(path), read_prices(path)
    assert volumes.index.equals(prices.index) and volumes.columns.equals(prices.columns)
    assert volumes.loc[day].item() == pytest.approx(expected, rel=1e-12)


def test_a_real_panel(shared):
    paths = [shared / f"data/volumes/sp500_2013_{each}.csv.gz" for each in ("shares", "close")]
    shares, closes = (pd.read_csv(path, index_col=0) for path in paths)
    check(read_volumes(paths[0], prices=paths[1]), **(shares * closes))
