"""Ragged panels and files of returns, from the command line alone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.panels import LEAST_RISK, prices, weekdays

EXACT = "--objective variance --long-only --solver exact --clustering none"


@pytest.fixture
def table(cli):
    table = prices(weekdays("2020-01-02", "2022-12-30"), ["A", "B", "C", "NEW"])
    table.loc[:"2021-06", "NEW"] = np.nan
    table.assign(BIL=100.0).to_csv("panel.csv")
    return table


def weights(ran):
    return {row["asset"]: row["weight"] for row in json.loads(ran.out)["positions"]}


def test_every_output_names_what_was_left_out(cli, table):
    ran = cli(f"sweep panel.csv {EXACT} --min-history 12 --out run --report run.html")
    stored = [cli(f"report run --format {style}") for style in ("table", "csv")]
    for text in (ran.err, ran.out, Path("run.html").read_text(), stored[0].out, stored[1].err):
        text = " ".join(text.split())
        assert (
            "all 12 decisions: BIL (constant returns)" in text
            and "NEW (missing returns, 7)" in text
        )
    assert "--keep admits cash" in ran.err
    listed = json.loads(cli("report run --format json").out)["excluded"]["panel"]
    assert [(row["asset"], row["decisions"]) for row in listed] == [("BIL", 12), ("NEW", 7)]


def test_the_flags_admit_assets(cli, table):
    assert weights(cli(f"optimize panel.csv {EXACT} --format json"))["NEW"] == 0
    admitted = weights(
        cli(
            f"optimize panel.csv {EXACT} --min-history 12 --keep BIL --max-weight 0.5 --format json"
        )
    )
    assert admitted["BIL"] == pytest.approx(0.5) and admitted["NEW"] > 0.05
    assert "filled in by regression" in " ".join(
        cli(f"optimize panel.csv {EXACT} --min-history 12").out.split()
    )
    assert cli(f"optimize panel.csv {EXACT} --min-history None").code == 0
    assert "--min-history" in cli("optimize panel.csv --min-history soon", code=2).err


@pytest.mark.parametrize(
    "text",
    [
        "ticker,start_date,end_date\nA,1996-01-02,\nB,2020-01-02,2022-03-31\nB,2022-05-31,\nC,2022-04-01,\n",
        "Date;A;B;C\n2020-01-01;1;TRUE;0\n2022-03-31;;0;\n2022-04-01;;;1\n2022-05-31;1;1;1\n",
    ],
    ids=["spells", "marks"],
)
def test_a_universe_comes_as_spells_or_marks(cli, table, text):
    Path("members.csv").write_text(text)
    assert cli(f"sweep panel.csv {EXACT} --universe members.csv --out run").code == 0
    held = ts.load("run").excluded("panel").loc["2022-02":"2022-05"] == ""
    assert ["".join(held.columns[row]) for row in held.to_numpy()] == ["AB", "A", "AC", "ABC"]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "A\nB\n",
        "t,s,e\nA,soon,\n",
        "Date,A\n2020-01-01,maybe\n",
        "t,s,e\nA,2021-01-01,2020-01-01\n",
    ],
)
def test_a_bad_universe_is_refused(cli, table, text):
    Path("members.csv").write_text(text)
    ran = cli("optimize panel.csv --universe members.csv", code=2)
    assert "members.csv" in ran.err


def test_a_file_of_returns_gives_the_portfolio_of_its_prices(cli, table):
    table = table.iloc[:, :3]
    (100 * table.pct_change()).to_csv("returns.csv")
    table["A"].pct_change().to_csv("index.csv")
    flags = f"{EXACT} --format json --returns --unit percent"
    ran = cli(f"optimize returns.csv {flags} --benchmark index.csv --benchmark-returns")
    wanted = ts.optimize(ts.Market(ts.to_returns(table), 0, ts.to_returns(table["A"])), LEAST_RISK)
    assert weights(ran) == pytest.approx(wanted.weights.to_dict())
    assert json.loads(ran.out)["metrics"]["beta"] == pytest.approx(wanted.metrics["beta"])
    monthly = ts.optimize(ts.to_returns(table, "monthly"), LEAST_RISK).weights.to_dict()
    assert weights(
        cli(f"optimize returns.csv {flags} --frequency monthly --start 2020-02")
    ) == pytest.approx(monthly)
    assert "--returns reads a file of returns" in cli("optimize returns.csv", code=2).err
    assert "--amount needs prices" in cli(f"optimize returns.csv {flags} --amount 100", code=2).err


def test_start_applies_before_prices_and_benchmarks_are_checked(cli, table):
    table.iloc[:20, :2] = -0.7
    table.to_csv("early.csv")
    table["A"].to_csv("index.csv")
    assert cli(f"optimize early.csv {EXACT} --benchmark index.csv --start 2021").code == 0


def test_a_zoned_file_takes_a_naive_rate_and_a_rate_per_period(cli, table):
    table.iloc[:, :3].tz_localize("America/New_York").to_parquet("zoned.parquet")
    pd.DataFrame({"bills": 0.01}, table.index).to_csv("bills.csv")
    ran = cli(
        f"optimize zoned.parquet {EXACT} --risk-free bills.csv --rate-unit percent "
        "--rate-per period --format json"
    )
    assert json.loads(ran.out)["risk_free"] == pytest.approx(0.0252)


def test_the_remedy_for_mixed_periods_is_a_flag(cli, table):
    pd.concat([table.loc[:"2021"].resample("BME").last(), table.loc["2022":]]).iloc[:, :3].to_csv(
        "mixed.csv"
    )
    assert "choose one with --frequency" in cli(f"optimize mixed.csv {EXACT}", code=2).err
    assert cli(f"optimize mixed.csv {EXACT} --frequency monthly").code == 0


def test_fractional_shares_spend_the_whole_amount(cli, table):
    assert "--fractional" in cli(f"optimize panel.csv {EXACT} --amount 50").err
    ran = cli(f"optimize panel.csv {EXACT} --amount 50 --fractional --format json")
    assert json.loads(ran.out)["cash"] == pytest.approx(0, abs=1e-9)
