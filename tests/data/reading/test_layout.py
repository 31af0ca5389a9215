"""Finding the table, and the assets in it."""

import numpy as np
import pandas as pd
import pytest

from torchswarm import InputError, InputWarning, read_prices, synthetic_market

ROWS = "2024-01-02,10.5,20\n2024-01-03,11,21.25\n"
EXPECTED = {"A": [10.5, 11], "B": [20, 21.25]}
UNKNOWN = ["Nyitó", "Legmagasabb", "Legalacsonyabb", "Záró", "Korrigált", "Forgalom"]


@pytest.mark.parametrize(
    "text",
    [
        "Report\nExported,2024-02-01\nFrom,2024-01-02,to,2024-01-03\n\nDate,A,B\n" + ROWS,
        "As of,2024-02-01,2\nDate,A,B\n,EUR,EUR\n" + ROWS,
        ",A,B\n" + ROWS,
        "A,B\n" + ROWS,
        "Nap,A,B\n,-,-\n" + ROWS,
        "Date,A,B\n" + ROWS + "\n,,\nDate,A,B\n" + ROWS,
        ",Date,A,B\n0,2024-01-02,10.5,20\n1,2024-01-03,11,21.25",
        "B,A,Date\n20,10.5,2024-01-02\n21.25,11,2024-01-03",
        '"Date \n", "A", "B"\r"2024-01-02", "10.5", "20"\r\n"2024-01-03", "11", "21.25"',
        '"Date,""A"",""B"""\n"2024-01-02,""10,5"",20"\n"2024-01-03,11,""21,25"""',
        "| Date | A | B |\n|---|---|---|\n| 2024-01-02 | 10.5 | 20 |\n| 2024-01-03 | 11 | 21.25 |",
        "Date,A.Open,A.Close,B.Close,B.Adjusted\n2024-01-02,1,10.5,2,20\n2024-01-03,1,11,2,21.25",
        "Date,Close_A,Adj Close_B\n" + ROWS,
        "Date,Close,Close.1\nTicker,A,B\n" + ROWS,
        ",A,B\nDates,PX_LAST,PX_LAST\n" + ROWS,
        "Price,Close,Close\nTicker,A,B\nDate,,\n" + ROWS,
        "Nap,Papír,Ár\n2024-01-02,B,20\n2024-01-02,A,10.5\n2024-01-03,A,11\n2024-01-03,B,21.25",
    ],
)
def test_layouts_of_one_table(write, text):
    assert read_prices(write(text)).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    "labels",
    [["LOW", "OPEN"], ["7203", "000001"], ["NA", "DAY"], ["<b>&", "=1+1"], ["Value", "Stock"]],
)
def test_labels_stay_as_written(write, labels):
    wide = read_prices(write(",".join(["Date", *labels]) + "\n" + ROWS))
    assert list(wide) == labels
    long = wide.stack().rename_axis(["date", "ticker"]).rename("close")
    assert read_prices(write(long.to_csv()))[labels].equals(wide)


def test_an_index_level_is_not_taken_for_a_serial_date(write):
    prices = read_prices(write(",Index\n2024-01-02,45000\n2024-01-03,45100"))
    assert prices["Index"].to_dict() == {
        pd.Timestamp("2024-01-02"): 45000,
        pd.Timestamp("2024-01-03"): 45100,
    }


def test_one_asset_is_named_by_its_ticker_or_its_file(write):
    stooq = "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>\nA.US,D,20240102,000000,1.5,2.5"
    assert read_prices(write(stooq)).to_dict("list") == {"A.US": [2.5]}
    assert read_prices(write("2024-01-02,2.5", "B.csv")).to_dict("list") == {"B": [2.5]}


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("levels", [["Price", "Ticker"], ["Ticker", "Price"]])
def test_saved_yfinance_downloads(tmp_path, bars, suffix, levels):
    frame = pd.concat({"A": bars[:5], "B": 2 * bars[:5]}, axis=1, names=["Ticker", "Price"])
    frame = frame.reorder_levels(levels, axis=1).sort_index(axis=1)
    path = tmp_path / f"download.{suffix}"
    getattr(frame, "to_excel" if suffix == "xlsx" else f"to_{suffix}")(path)
    assert read_prices(path)["B"].tolist() == (2 * bars["Adj Close"][:5]).tolist()
    assert read_prices(path, column="open")["A"].tolist() == bars["Open"][:5].tolist()
    assert list(read_prices(path, column="B")) == ["B"]


@pytest.mark.parametrize(
    "labels",
    [
        "Close Price,Adj. Close Price (USD)",
        "Clôture*,Cours de clôture ajusté**",
        "Schluss*,Berichtigter Kurs**",
        "Close Close price adjusted for splits.,Adj Close Adjusted close price",
        "Last Price,Close Price",
        "PREV. CLOSE,close",
        "Adj. Open,Close",
    ],
)
def test_the_best_close_is_taken(write, labels):
    assert read_prices(write(f"Date,{labels}\n{ROWS}")).to_dict("list") == {"prices": EXPECTED["B"]}


def test_column_chooses_a_field_or_some_assets(write, bars):
    assert (
        read_prices(write(bars.to_csv()), column="close")["prices"].to_dict()
        == bars["Close"].to_dict()
    )
    path = write("Date,A,B\n" + ROWS)
    assert list(read_prices(path, column=["B"])) == ["B"]
    with pytest.raises(InputError, match="'C' is not there: the labels are Date, A, B"):
        read_prices(path, column="C")


@pytest.mark.parametrize("volume", [[], ["Volume"]])
def test_an_unknown_edition_of_investing_is_read_by_its_shape(write, bars, volume):
    table = bars[["Close", "Open", "High", "Low", *volume]][:-4:-1].assign(change="0.1%")
    table = table.set_axis(UNKNOWN[: table.shape[1]], axis=1).rename_axis("Nap")
    assert read_prices(write(table.to_csv()))["prices"].tolist() == bars["Close"][-3:].tolist()


@pytest.mark.parametrize("close", ["Close", "Adj Close"])
@pytest.mark.parametrize("step", [1, -1])
def test_bars_in_an_unknown_language_are_read_by_their_shape(write, bars, close, step):
    table = bars if close == "Adj Close" else bars.drop(columns="Adj Close")
    table = table.set_axis(UNKNOWN[: table.shape[1]], axis=1).iloc[::step, ::step]
    with pytest.warns(InputWarning, match="shape of one asset's open"):
        assert read_prices(write(table.to_csv()))["prices"].tolist() == bars[close].tolist()


@pytest.mark.parametrize("rows", [12, 25, 250])
def test_assets_that_start_level_are_not_taken_for_bars(write, rows):
    prices = 100 * (1 + synthetic_market(120, 1).returns[:rows]).cumprod().round(4)
    for group in np.split(prices.columns, 20):
        assert list(read_prices(write(prices[group].to_csv()))) == list(group)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Date,A,B\n" + ROWS + "Total,21.5,41.25\nSource: us", "line 4 'Total', line 5 'Source"),
        ("Date,A,B,Note\n" + ROWS.replace("\n", ',"two\nlines"\n'), "no prices are left out: Note"),
        ("Date,A,B,Volume\n" + ROWS.replace("\n", ",500\n"), "left out: Volume"),
    ],
)
def test_what_is_left_out_is_reported(write, text, message):
    with pytest.warns(InputWarning, match=message):
        assert read_prices(write(text)).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Date,A,B\n" + ROWS.replace(".", ","), "line 2 has 4 fields.*decimal commas"),
        ("Date,A,B\n" + ROWS + "2024-01-04,12", "line 4 has 2 fields.*cut short"),
        ("Date,A,B\n" + ROWS + ",1,2\n2024-01-05,12,22", "line 4: '' is not a date"),
        ("Nap,A,B\nholnap,1.5,2.5\n" + ROWS, "holds values but no date"),
        ('Date,Close,Volume\n2024-01-01,1,"5\n' + ROWS, "line 2: a quote"),
        ("Date A B\n" + ROWS.replace(",", " "), "commas, semicolons or tabs"),
        ("Date,A,A\n" + ROWS, "label A is there twice"),
        ("Date,,B\n" + ROWS, "column 2 has no label"),
        (ROWS, "column 2 has no label"),
        ("Date,Open,Volume\n" + ROWS, "no column looks like the close.*column="),
        ("Date,Close (EUR),Close (USD)\n" + ROWS, "several columns look like the close"),
        ("Date,A,Datum,B\n2024-01-02,1,2024-01-03,2", "columns 1 and 3 hold different dates"),
        ("Date,Close,Adj Close\n2024-01-02,1,#REF!", "'#REF!' is not a number"),
        ("Ticker,2024-01-02,2024-01-03,2024-01-04\nA,1,2,3", "transpose"),
        ("Date,Ticker,Close\n2024-01-02,A,1\n2024-01-02,A,2", "2024-01-02 gives A both"),
        ("Date,Ticker,Close\n2024-01-02,A,1\n2024-01-02,,2", "line 3 has no Ticker"),
        ("Date,Ticker,X,Y\n2024-01-02,A,1,2\n2024-01-02,B,3,4", "among X, Y with column="),
    ],
)
def test_doubtful_layouts_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_prices(write(text))
