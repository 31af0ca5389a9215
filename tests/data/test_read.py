"""Sources, options, screening and rates."""

import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchswarm import InputError, InputWarning, read_prices, read_rate

CLEAN = "Date,A,B\n2024-01-02,10.5,20\n2024-01-03,11,21.25\n"
VALUES = [[10.5, 20], [11, 21.25]]


def series(values, header="Date,A"):
    return "\n".join([header, *(f"2024-01-{n:02},{v}" for n, v in enumerate(values, 1))])


def test_a_folder_gives_a_column_for_each_file(write, bars):
    write(bars.to_csv(), "in/BRK.B.csv")
    write(gzip.compress(bars[5:].drop(columns="Adj Close").to_csv().encode()), "in/MSFT.csv.gz")
    write("", "in/.DS_Store")
    with pytest.warns(InputWarning, match="left out: notes.pdf"):
        prices = read_prices(write("", "in/notes.pdf").parent)
    assert list(prices) == ["BRK.B", "MSFT"]
    assert prices["BRK.B"].tolist() == bars["Adj Close"].tolist()
    np.testing.assert_array_equal(prices["MSFT"], [np.nan] * 5 + bars["Close"][5:].tolist())


def test_files_may_continue_each_other_but_not_disagree(write):
    first = write(CLEAN, "1.csv")
    later = write("Date,A\n2024-01-03,11\n2024-01-04,12\n", "2.csv")
    assert read_prices([later, first])["A"].tolist() == [10.5, 11, 12]
    with pytest.raises(InputError, match=r"1\.csv.*3\.csv.*2024-01-03 gives A both"):
        read_prices([first, write("Date,A\n2024-01-03,12\n", "3.csv")])


def test_files_that_share_an_unknown_label_are_named_after_themselves(write):
    paths = [write(series([n, n + 1], "Date,Árfolyam"), f"{n}.csv") for n in (10, 20)]
    assert read_prices(paths).to_dict("list") == {"10": [10, 11], "20": [20, 21]}


def test_parquet_keeps_its_zone(tmp_path, bars):
    for name, zone in {"A": "Asia/Tokyo", "B": "America/New_York", "C": None}.items():
        bars.tz_localize(zone).to_parquet(tmp_path / f"{name}.parquet")
    assert str(read_prices(tmp_path / "A.parquet").index.tz) == "Asia/Tokyo"
    assert read_prices([tmp_path / "A.parquet", tmp_path / "B.parquet"]).shape == (60, 2)
    assert list(read_prices(tmp_path).index) == list(bars.index)


def test_a_workbook_with_several_tables_needs_a_sheet(tmp_path, bars):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["a note"]).to_excel(book, sheet_name="notes")
        bars["Open"].rename("A").to_excel(book, sheet_name="first", startrow=2, startcol=1)
        bars["Low"].rename("B").to_excel(book, sheet_name="second")
    with pytest.raises(InputError, match=r"first, second.*sheet="):
        read_prices(path)
    with pytest.raises(InputError, match="choose from notes, first, second"):
        read_prices(path, sheet="third")
    assert read_prices(path, sheet="first")["A"].tolist() == bars["Open"].tolist()
    assert list(read_prices(path, sheet=2)) == ["B"]


def test_a_workbooks_percent_cells_and_pasted_lines(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Date", "Bund"], ["2024-01-02", 0.0012]):
        book.active.append(row)
    book.active["B2"].number_format = "0.00%"
    book.save(tmp_path / "rate.xlsx")
    assert read_rate(tmp_path / "rate.xlsx").tolist() == pytest.approx([0.0012])
    pd.Series(CLEAN.split()).to_excel(tmp_path / "pasted.xlsx", header=False, index=False)
    assert read_prices(tmp_path / "pasted.xlsx").to_numpy().tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("Date,A,B\n", "no data rows"),
        (series(["", "null"]), "no data rows"),
        ("<!DOCTYPE html><p>Too many requests, try later", "web page"),
        (b"\xd0\xcf\x11\xe0 old Excel", "save it as .xlsx"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
        (b"PAR1 cut short", "Parquet file is damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 255)), "binary"),
        (series([10, 0, 11]), "A is 0 on 2024-01-02"),
        (series([10, "(5.5)"]), "A is -5.5 on 2024-01-02"),
        (series([10, "inf"]), "line 3.*'inf' is not a number"),
        (CLEAN + "2024-01-03,11,22\n", "duplicate date 2024-01-03 gives B"),
    ],
)
def test_bad_files_are_refused_by_name(write, content, message):
    with pytest.raises(InputError, match=rf"prices\.csv: .*{message}"):
        read_prices(write(content))


def test_bad_sources_and_options_are_refused(write, tmp_path):
    for source, message in [
        (tmp_path, "holds no table"),
        (tmp_path / "absent.csv", "absent.csv: cannot be read"),
        ([], "empty"),
        (io.StringIO(CLEAN), "give the path"),
        (pd.DataFrame(), "to_returns"),
    ]:
        with pytest.raises(InputError, match=message):
            read_prices(source)
    options = {"column": [], "dayfirst": "yes", "decimal": ";", "encoding": "runes", "sheet": 1.5}
    for name, value in options.items():
        with pytest.raises(InputError, match=f"{name} is"):
            read_prices(write(CLEAN), **{name: value})


@pytest.mark.parametrize("after", [50.6, 33, 10.1, 198, 10_000])
def test_a_probable_split_is_reported_and_left_as_it_is(write, after):
    with pytest.warns(InputWarning, match="unadjusted split.*A on 2024-01-03"):
        assert read_prices(write(series([99, 100, after])))["A"].iloc[-1] == after


def test_a_crash_is_not_a_split(write):
    assert read_prices(write(series([100, 60, 27])))["A"].tolist() == [100, 60, 27]


@pytest.mark.parametrize(
    ("values", "header", "message"),
    [
        (["1,", "1.1,"], "Date,A,B", "no prices at all for B"),
        ([10, "", 11], "Date,A", "no price at all are left out: 2024-01-02"),
        ([7] * 20 + [7.1], "Date,A", r"flat in A \(95%"),
    ],
)
def test_empty_and_flat_series_are_reported(write, values, header, message):
    with pytest.warns(InputWarning, match=message):
        read_prices(write(series(values, header)))


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (series([3.1, ".", -0.25], "DATE,DGS10"), {}, [0.031, -0.0025]),
        (series(['"3,125"', '"3,250"']), {}, [0.03125, 0.0325]),
        (series(["0.1%", "\N{MINUS SIGN}0.2 %"]), {}, [0.001, -0.002]),
        (series([0.05, 0.06], "Date,Yield (%)"), {}, [0.0005, 0.0006]),
        (series([0.05, 0.06], "observation_date,DTB3"), {}, [0.0005, 0.0006]),
        (series([0.05, 0.06]), {"unit": "fraction"}, [0.05, 0.06]),
        (series([0.05, 0.06]), {"unit": "percent"}, [0.0005, 0.0006]),
        (series(["1,2", "3,4"], "Date,2Y,10Y"), {"column": "10y"}, [0.02, 0.04]),
    ],
)
def test_rates_become_annual_fractions(write, text, options, expected):
    assert read_rate(write(text), **options).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (series([0.031, 0.032]), {}, "0.032% or 3.2%.*unit="),
        (series([3.1, 3.2]), {"unit": "fraction"}, "100% a year or more"),
        (series(["0.1%", "0.2%"]), {"unit": "fraction"}, "percent signs"),
        (series([4000, 4010]), {}, "read_prices"),
        (series([3.1, 3.2]), {"unit": "%"}, "unit is"),
        (CLEAN, {}, "several rates, A, B.*column="),
    ],
)
def test_doubtful_rates_are_refused(write, text, options, message):
    with pytest.raises(InputError, match=message):
        read_rate(write(text), **options)
