"""Files that are parts of one table, and CRSP's prices."""

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.panels import prices, weekdays

TABLE = prices(weekdays("2023-02-01", "2023-02-20"), ["ZED", "ACME", "MID"]).round(2)
LONG = TABLE.rename_axis(columns="ticker").stack().rename("close").reset_index()
SAVERS = {
    "csv": lambda rows, path: rows.to_csv(path, index=False, date_format="%d/%m/%Y"),
    "titles": lambda rows, path: path.write_text(
        f"Report {path.stem}\n" + rows.to_csv(index=False)
    ),
    "parquet": lambda rows, path: rows.to_parquet(path, index=False),
}


def by_day(rows, folder, save=SAVERS["csv"]):
    for at, (_, part) in enumerate(rows.groupby("Date")):
        save(part, folder / f"{at:02}.csv")
    return folder


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("layout", ["long", "wide"])
def test_daily_files_settle_each_others_dates(tmp_path, layout, saver):
    rows = LONG if layout == "long" else TABLE.reset_index()
    found = ts.read_prices(by_day(rows, tmp_path, SAVERS[saver]))
    assert list(found.index) == list(TABLE.index)
    np.testing.assert_array_equal(found[TABLE.columns], TABLE)


@pytest.mark.parametrize("saver", SAVERS)
def test_assets_come_in_the_order_of_their_first_files(tmp_path, saver):
    rows = LONG.drop(index=1)
    assert list(ts.read_prices(by_day(rows, tmp_path, SAVERS[saver]))) == ["MID", "ZED", "ACME"]


def test_a_fault_is_named_by_its_own_file_and_line(tmp_path):
    rows = LONG.astype({"close": object})
    rows.loc[31, "close"] = "1O1"
    with pytest.raises(ts.InputError, match="'1O1' is not a number"):
        ts.read_prices(by_day(rows, tmp_path))
    with pytest.raises(ts.InputError, match=r"10\.csv: line 3"):
        ts.read_prices(tmp_path, dayfirst=True)


def test_parts_may_differ_in_their_conventions(tmp_path):
    (tmp_path / "a.csv").write_text("date;ticker;ret\n13/02/2023;A;1,5%\n13/02/2023;B;1,5%\n")
    (tmp_path / "b.csv").write_text("date;ticker;ret\n02/14/2023;A;0.01\n02/14/2023;B;0.01\n")
    (tmp_path / "c.csv").write_text("date;ticker;ret\n15/02/2023;A;0,02\n15/02/2023;B;0,02\n")
    for names, expected in (("abc", [0.015, 0.01, 0.02]), ("ac", [0.015, 0.02])):
        assert (
            ts.read_returns([tmp_path / f"{name}.csv" for name in names])["A"].tolist() == expected
        )


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize(
    "days", [[(13, "EQ"), (13, "N1"), (14, "N1"), (15, "EQ")], [(13, "EQ"), (14, "N1"), (15, "BE")]]
)
def test_a_bond_never_takes_the_shares_name(tmp_path, days, saver):
    rows = pd.DataFrame(
        [
            ("ACME", kind, pd.Timestamp(2023, 2, day), 1000 if kind == "N1" else 100)
            for day, kind in days
        ],
        columns=["SYMBOL", "SERIES", "Date", "CLOSE_PRICE"],
    )
    with pytest.warns(ts.InputWarning, match="ACME have several values of SERIES"):
        found = ts.read_prices(by_day(rows, tmp_path, SAVERS[saver]))
    assert found.max().to_dict() == {"ACME": 100, "ACME N1": 1000}


CRSP = """date,TICKER,PRC,RET,CFACPR,PERMNO
2020-01-31,OLD,60,0.01,1.5,10001
2020-02-28,NEW,-44,0.1,1,10001
2020-03-31,NEW,48.4,0.1,1,10001
"""


def test_a_crsp_stock_is_its_permno_and_its_price_is_adjusted(tmp_path):
    (path := tmp_path / "crsp.csv").write_text(CRSP)
    assert ts.read_returns(path)["10001"].tolist() == [0.01, 0.1, 0.1]
    with pytest.warns(
        ts.InputWarning, match="divided by CFACPR.*read_returns reads the file's RET"
    ):
        assert ts.read_prices(path)["10001"].tolist() == [40, 44, 48.4]
    path.write_text(CRSP.replace("CFACPR", "SHROUT"))
    with pytest.warns(ts.InputWarning, match="not adjusted for splits.*RET"):
        assert ts.read_prices(path)["10001"].tolist() == [60, 44, 48.4]


def test_only_a_first_stretch_of_negative_prices_is_told_to_start_later(tmp_path):
    table = pd.DataFrame({"A": np.arange(-2.5, 30)}, weekdays()[:33])
    table.to_csv(path := tmp_path / "prices.csv")
    for read in (lambda: ts.read_prices(path), lambda: ts.to_returns(table)):
        with pytest.raises(ts.InputError, match="start='2019-01-07'"):
            read()
    with pytest.raises(ts.InputError) as refused:
        ts.to_returns(table.iloc[::-1].set_axis(table.index))
    assert "start" not in str(refused.value)


def test_a_rate_of_daily_fractions_is_pointed_to_its_period(tmp_path):
    pd.Series(4e-4, weekdays()[:30], name="value").to_csv(path := tmp_path / "rate.csv")
    with pytest.raises(ts.InputError, match="per='period'"):
        ts.read_rate(path)
    with pytest.warns(ts.InputWarning, match="per='period'"):
        ts.read_rate(path, unit="fraction")
    assert ts.read_rate(path, unit="fraction", per="period").iloc[0] == pytest.approx(0.1008)
