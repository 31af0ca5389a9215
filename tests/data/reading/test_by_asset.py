"""Files of forecasts, weights, sectors and membership, saved as people save prices."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.panels import told

nan = np.nan
DAYS = pd.to_datetime(["2021-01-15", "2021-02-15", "2021-03-15"])
WIDE = pd.DataFrame([[0.05, 1234.5], [-0.125, nan], [0.25, 2e6]], DAYS, ["AAA", "NA"])
WORDS = pd.DataFrame([["Banks", "Oil"], ["Banks", nan], ["Real Estate", "Oil"]], DAYS, WIDE.columns)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="file.csv"):
    Path(name).write_text(text)
    return name


def as_long(table, value):
    return (
        table.rename_axis(index="date", columns="asset")
        .stack()
        .dropna()
        .rename(value)
        .reset_index()
    )


LAYOUTS = {
    "wide": lambda table, value: table.rename_axis("Date").reset_index(),
    "long": as_long,
    "long, in another order": lambda table, value: as_long(table, value).iloc[::-1, ::-1],
    "long, other headings": lambda table, value: as_long(table, value).set_axis(
        ["Stichtag", "Titel", "x"], axis=1
    ),
    "long, among others": lambda table, value: as_long(table, value).assign(
        rank=7.5, company="Acme, Inc."
    ),
    "by asset": lambda table, value: as_long(table[:1], value).drop(columns="date"),
    "by asset, among others": lambda table, value: (
        as_long(table[:1], value)
        .drop(columns="date")
        .assign(cik=66740, **{"Date added": "1957-03-04"})
        .iloc[:, ::-1]
    ),
}


def with_title(rows):
    Path("f").write_text(
        "Model output; version 2\nPrepared:,Research\n\n" + rows.to_csv(index=False)
    )


def with_marks(rows):
    grouped = rows.map(
        lambda cell: f"{cell:,}" if isinstance(cell, float) and cell == cell else cell
    )
    grouped.to_csv("f", index=False)


def in_percent(rows):
    signed = rows.map(
        lambda cell: f"{100 * cell} %" if isinstance(cell, float) and cell == cell else cell
    )
    signed.to_csv("f", index=False)


def as_workbook(rows):
    pytest.importorskip("openpyxl")
    rows.to_excel("f.xlsx", index=False, startrow=2, startcol=1)
    Path("f.xlsx").rename("f")


SAVERS = {
    "csv": lambda rows: rows.to_csv("f", index=False),
    "row numbers": lambda rows: rows.to_csv("f"),
    "gzip": lambda rows: Path("f").write_bytes(gzip.compress(rows.to_csv(index=False).encode())),
    "continental": lambda rows: rows.to_csv(
        "f", index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
    ),
    "unicode tabs": lambda rows: rows.to_csv(
        "f", index=False, sep="\t", encoding="utf-16", lineterminator="\r\n"
    ),
    "bars": lambda rows: rows.to_csv(
        "f", index=False, sep="|", date_format="%Y%m%d" if "Stichtag" not in rows else None
    ),
    "quoted": lambda rows: rows.to_csv(
        "f", index=False, quoting=1, date_format="%m/%d/%y", na_rep="#N/A"
    ),
    "titles": with_title,
    "thousands": with_marks,
    "percent": in_percent,
    "parquet": lambda rows: rows.to_parquet("f", index=False),
    "workbook": as_workbook,
}


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["forecast", "sector"])
def test_every_layout_saved_in_every_way(kind, layout, saver):
    table, read = (WIDE, ts.read_values) if kind == "forecast" else (WORDS, ts.read_sectors)
    SAVERS[saver](LAYOUTS[layout](table, kind))
    found = read("f")
    expected = table.iloc[0] if layout.startswith("by asset") else table
    assert (
        found.stack().dropna().to_dict() == expected.stack().dropna().to_dict()
        if found.ndim == 2
        else found.to_dict() == expected.to_dict()
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A,0.1\nB,5%\n", {"A": 0.1, "B": 0.05}),
        (",0\nA,0.1\nB,(5%)\n", {"A": 0.1, "B": -0.05}),
        ("A;7,125%\n", {"A": 0.07125}),
        ("0.1,A\n0.2,B\n", {"A": 0.1, "B": 0.2}),
        ("7203,0.1\n6758,0.2\n", {"7203": 0.1, "6758": 0.2}),
        ("RIC,0.1\nID,0.2\n", {"RIC": 0.1, "ID": 0.2}),
        ("A,B\n0.1,0.2\n", {"A": 0.1, "B": 0.2}),
        ("Forecasts, June\nTitel,Prognose\nA,0.1\n", {"A": 0.1}),
        ("asset,value\nA,0.1\n\nasset,value\nB,0.2\n", {"A": 0.1, "B": 0.2}),
        ('asset,value\nA,"$1,000,000"\nB,"3,000"\n', {"A": 1e6, "B": 3e3}),
        ('asset,note,value\nA,"a; b",0.1\nB,"c; d",0.2\n', {"A": 0.1, "B": 0.2}),
        ("asset,weight\n'=A,0.5\n", {"=A": 0.5}),
    ],
)
def test_lists_by_asset(text, expected):
    assert ts.read_values(written(text)).to_dict() == expected


@pytest.mark.parametrize(
    "labels", [("Stock", "Bond", "Stock"), ("Value", "Index", "Close"), ("Other", "10", "20")]
)
def test_labels_that_read_like_headings_are_labels(labels):
    expected = dict(zip(["NA", "ID", "LOW"], labels, strict=True))
    table = pd.DataFrame([expected] * 3, DAYS)
    table.iloc[0].to_csv("list.csv", header=False)
    table.to_csv("wide.csv")
    table.stack().rename_axis(["", "asset"]).rename("kind").to_csv("long.csv")
    for file in ("list.csv", "wide.csv", "long.csv"):
        found = ts.read_sectors(file, assets=expected)
        assert (found if found.ndim == 1 else found.iloc[0]).to_dict() == expected


def test_membership_in_several_tables_is_refused():
    files = [written(f"A,{year}-01-15,{year}-06-15\n", f"{year}.csv") for year in (2020, 2021)]
    with pytest.raises(ts.InputError, match="must be one table"):
        ts.read_universe(files)


def test_a_matrix_keeps_both_its_labels():
    for labels in (["A", "B"], [7203, 6758]):
        matrix = pd.DataFrame([[0.04, 0.01], [0.01, 0.09]], labels, labels)
        matrix.to_csv("cov.csv")
        assert ts.read_values("cov.csv", assets=labels).equals(matrix)


def test_an_accent_matches_however_it_is_encoded():
    found = ts.read_values(written("Nestle\u0301,0.1\n"), assets=["Nestl\xe9"])
    assert found.to_dict() == {"Nestl\xe9": 0.1}


def test_a_note_beside_marks_is_left_out():
    with pytest.warns(ts.InputWarning, match="left out: Remarks"):
        assert members("Date,A,Remarks\n2021-01-04,1,checked\n2021-07-01,0,\n", assets=["A"]) == [
            "A",
            "A",
            "",
        ]


def test_the_markets_labels_choose_the_column_of_assets():
    file = written("Ticker,PERMNO,date,mu\nAA,10001,2021-01-15,0.1\nBB,10002,2021-01-15,0.2\n")
    assert list(ts.read_values(file, assets=["AA", "BB"])) == ["AA", "BB"]
    assert list(ts.read_values(file, assets=[10001, 10002])) == [10001, 10002]


@pytest.mark.parametrize(
    ("text", "warning", "expected"),
    [
        ("asset,Weight (%)\nA,60\n", "read as percentages", 0.6),
        ("asset;beta\nA;1.234\n", "read with decimals", 1.234),
        ("asset,value\nA,0.1\nSource: our model\n", "line 3 'Source: our model'", 0.1),
        ("date,target date,asset,value\n2021-01-15,2021-02-15,A,0.1\n", "not by target date", 0.1),
    ],
)
def test_what_is_assumed_or_left_out_is_said(text, warning, expected):
    with pytest.warns(ts.InputWarning, match=warning):
        assert ts.read_values(written(text)).squeeze() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "asset,value\nA,0.1\nB,abc\nC,0.2\n",
            r"line 3 \(B\), column value: 'abc' is not a number",
        ),
        ("asset,low,high\nA,0.1,0.2\n", "choose among low, high with column="),
        ('asset,value\nA,"1,234"\n', "decimal="),
        ("date,A\n05/06/2020,0.1\n03/04/2021,0.2\n", "dayfirst=True"),
        ("asset,value\nA,0,1\nB,0,2\n", "decimal commas"),
        ("date,asset,value\n2021-01-15,A,0.1\n2021-01-15,A,0.2\n", "gives A both"),
        ("asset,2021-01-15,2021-02-15\nA,0.1,0.2\n", "transpose"),
        ("2021-01-15,0.1,0.2\n2021-02-15,0.1,0.2\n", "column 2 has no label"),
        ("asset,value\nA,0.1\n,0.2\nB,0.3\n", "line 3 names no asset"),
        ("A\nB\n", "not a table"),
        ('{"A": 0.1,\n "B": 0.2}', "JSON"),
    ],
)
def test_a_doubtful_file_is_refused_by_its_cause(text, message):
    with pytest.raises(ts.InputError, match=f"file.csv: .*{message}"):
        ts.read_values(written(text))


@pytest.mark.parametrize(
    ("labels", "period"),
    [
        (["2021-02", "2021-03"], "2021-03"),
        (["202102", "202103"], "2021-03"),
        (["Feb 2021", "März 2021"], "2021-03"),
        (["2020Q4", "Q1 2021"], "2021Q1"),
        (["2020", "2021"], "2021"),
        (["2021-W08", "2021-W09"], pd.Period("2021-03-07", "W")),
        (["2021-02-20/2021-02-26", "2021-02-27/2021-03-05"], pd.Period("2021-03-05", "W-FRI")),
    ],
)
def test_a_label_that_names_a_period_stays_one(labels, period):
    found = ts.read_values(written("date,A\n" + "".join(f"{label},0.1\n" for label in labels)))
    assert found.index[-1] == pd.Period(period)
    found.to_parquet("periods.parquet")
    assert ts.read_values("periods.parquet").equals(found)


def test_a_time_of_day_stays():
    found = ts.read_values(written("date,A\n2021-01-15 23:00,0.1\n2021-01-18 23:00,0.2\n"))
    assert found.index[0] == pd.Timestamp("2021-01-15 23:00")


def test_a_folder_may_have_a_file_for_each_day_or_each_asset():
    for folder in ("days", "assets"):
        Path(folder).mkdir()
    for day, rows in as_long(WIDE, "value").groupby("date"):
        rows.to_csv(f"days/{day:%m}.csv", index=False)
    for asset, series in WIDE.items():
        series.rename("forecast").to_csv(f"assets/{asset}.csv")
    for folder in ("days", "assets"):
        np.testing.assert_array_equal(ts.read_values(folder)[WIDE.columns], WIDE)
    written("date,forecast\n2021-01-15,0.7\n", "AAA.csv")
    with pytest.raises(ts.InputError, match="different values"):
        ts.read_values(["assets", "AAA.csv"])


def members(text, **options):
    table = ts.read_universe(written(text), **options)
    days = pd.to_datetime(["2021-06-29", "2021-06-30", "2021-07-01"])
    known = table.ffill().reindex(days, method="ffill").fillna(False)
    return ["".join(sorted(row.index[row.astype(bool)])) for _, row in known.iterrows()]


@pytest.mark.parametrize(
    "text",
    [
        "ticker,start,end\nA,2020-01-02,2021-06-30\nB,2021-06-30,\n",
        "A,2020-01-02,2021-06-30\nB,2021-06-30,\n",
        "Bis;Von;Name;Symbol\n30.06.2021;02.01.2020;Acme AG;A\n31.12.9999;30.06.2021;Beta AG;B\n",
        "end,start,ticker\n,2021-06-30,B\n2021-06-30,2020-01-02,A\n",
        "from,thru,ticker\n20200102,20210630,A\n20210630,,B\n",
        "date,ticker\n2020-01-02,A\n2021-01-04,A\n2021-06-30,B\n",
        'date,tickers\n2020-01-02,"A,C"\n2021-01-04,A\n2021-06-30,B\n',
        "date,ticker,action\n2020-01-02,A,added\n2021-06-30,A,removed\n2021-06-30,B,added\n",
        "month_end,A,B\n2020-01-31,1,0\n2021-06-30,0,1\n",
        ",A,B\n2020-01-02,TRUE,FALSE\n2021-06-30,FALSE,TRUE\n",
        "Date;A;B\n02.01.2020;1,0;\n30.06.2021;0,0;1,0\n",
    ],
)
def test_membership_in_every_form(text):
    assert members(text) == ["A", "B", "B"]


def test_an_end_may_be_the_last_day_inside():
    renewed = "A,2020-01-02,2021-06-29\nA,2021-06-30,2021-06-30\n"
    with pytest.warns(ts.InputWarning, match="spells of A end the day before"):
        assert members(renewed.replace("2021-06-30\n", "2022-01-03\n")) == ["A", "A", "A"]
    replaced = "A,2020-01-02,2021-06-30\nB,2021-07-01,\n"
    with pytest.warns(ts.InputWarning, match="first day outside, but A"):
        assert members(replaced) == ["A", "", "B"]
    assert members(replaced, inclusive=True) == ["A", "A", "B"]
    assert members(replaced, inclusive=False) == ["A", "", "B"]


def test_real_lists_of_members_and_sectors(shared):
    file = shared / "data" / "untidy" / "sp500_constituents.csv"
    assert (
        ts.read_sectors(file).to_dict() == pd.read_csv(file, index_col=0)["GICS Sector"].to_dict()
    )
    file = shared / "data" / "long_history" / "sp500_ticker_start_end.csv"
    with told() as said:
        members = ts.read_universe(file)
    spells = pd.read_csv(file).fillna("9")
    inside = spells[(spells["start_date"] <= "2020-01-02") & (spells["end_date"] > "2020-01-02")]
    row = members[:"2020-01-02"].iloc[-1]
    assert set(row.index[row]) == set(inside["ticker"]) and len(inside) == 505 and not said


@pytest.mark.parametrize("heading", ["Quantity", "Beta", "Lot"])
def test_the_values_may_come_before_the_assets(tmp_path, heading):
    (tmp_path / "a.csv").write_text(f"{heading},Symbol\n1500,TECH1\n750,BANK1\n")
    assert ts.read_values(tmp_path / "a.csv").to_dict() == {"TECH1": 1500, "BANK1": 750}
