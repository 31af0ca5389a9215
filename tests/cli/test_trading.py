import io
import json
from pathlib import Path

import pandas as pd
import pytest

import torchswarm as ts

BROKER = """Account summary as of today

Symbol,Description,Quantity,Last Price,Market Value,% of account
TECH1,Tech one,"1,200",$1.00,"$1,200.00",20%
BANK1,Bank one,333,$1.00,$333.00,10%
ENERGY1,Energy one,-40,$1.00,-$40.00,-1%
"""
SHARES = {"TECH1": 1200, "BANK1": 333, "ENERGY1": -40}


@pytest.fixture
def broker():
    Path("positions.csv").write_text(BROKER)


@pytest.mark.parametrize("solver", ["swarm", "risk-parity"])
def test_a_brokers_list_becomes_the_ticket_that_python_gives(cli, files, broker, solver):
    line = (
        f"optimize north.csv --solver {solver} --max-weight 30% --shares positions.csv --cash 9e4"
    )
    line += " --lot 10 --lot BANK1=3 --cost-bps 5"
    written = pd.read_csv(io.StringIO(cli(line + " --format csv").out), index_col="asset")
    worth = pd.Series(SHARES) * files.iloc[-1][list(SHARES)]
    strategy = ts.Strategy(constraints=ts.Constraints(max_weight=0.3))
    given = {"cost_bps": 5}
    if solver != "swarm":
        strategy, given = ts.Strategy(constraints=strategy.constraints, solver=ts.RiskParity()), {}
    portfolio = ts.optimize(
        ts.to_returns(files), strategy, holdings=worth / (worth.sum() + 9e4), **given
    )
    lots = dict.fromkeys(files, 10) | {"BANK1": 3}
    wanted = portfolio.trades(SHARES, files, 9e4, lots, 5)["shares"]
    assert written["shares"].to_dict() == wanted[wanted != 0].to_dict()
    left = json.loads(cli(line + " --format json").out)["cash"]
    assert left >= 0 and f"Cash after: {left:,.2f}" in cli(line).out


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--cash 5", "needs --shares"),
        ("--shares positions.csv --amount 5", "drop --amount"),
        ("--shares positions.csv --lot 0", "--lot"),
        ("--shares other.csv", "no positive price for GONE"),
    ],
)
def test_doubtful_accounts_are_refused(cli, broker, flags, words):
    Path("other.csv").write_text("Ticker,Shares\nTECH1,5\nGONE,3\n")
    assert words in cli(f"optimize north.csv {flags}", 2).err


def test_limits_are_shown_with_their_prices(cli):
    assert "slack" in cli("optimize north.csv --max-weight 20%").out
    rows = json.loads(cli("optimize north.csv --max-weight 20% --format json").out)["limits"]
    assert {row["limit"]: row["price"] for row in rows}["max_weight"] > 0


def test_dates_bands_targets_rivals_and_factsheets(cli, files):
    dates = [str(day.date()) for day in files.index[[140, 170, 230]]]
    flags = (
        "--solver risk-parity --target-volatility 5% --train 6 --band 0.5% --benchmark index.csv"
    )
    cli(f"sweep north.csv {flags} --dates {','.join(dates)} --out run")
    strategy = ts.Strategy(solver=ts.RiskParity(), target_volatility=0.05)
    wanted = ts.sweep(ts.to_returns(files), strategy, schedule=ts.WalkForward(6, dates, band=0.005))
    (name,) = ts.load("run").strategies
    found = ts.load("run").weights("north", name, 0)
    assert found.to_numpy() == pytest.approx(wanted.weights("market", "strategy", 0).to_numpy())
    assert "with INDEX" in " ".join(cli("report run --against INDEX").out.split())
    Path("sectors.csv").write_text("asset,sector\n" + "".join(f"{x},S{x[0]}\n" for x in files))
    cli(f"report run --report it.html --factsheet '{name}' --factsheet-sectors sectors.csv")
    assert ">ST<" in Path("it.html").read_text() and "on given dates" in Path("it.html").read_text()
    Path("grid.toml").write_text(f"dates = [{', '.join(dates)}]\nband = ['1%', 0]\ntrain = 6")
    assert "band" in cli("sweep north.csv --config grid.toml --clustering none --against cash").out
    for flags, words in [
        ("--against typo", "choose from 'cash'"),
        ("--factsheet x", "needs --report"),
        (f"--dates {dates[0]} --every 2", "keep one"),
    ]:
        assert words in cli(f"sweep north.csv {flags}", 2).err


def test_an_exposures_ends_may_be_dated_files_or_tables(cli, files):
    Path("beta.csv").write_text(
        "asset,beta\n" + "".join(f"{x},{at}\n" for at, x in enumerate(files))
    )
    early, late = (str(day.date()) for day in files.index[[0, 200]])
    Path("floor.csv").write_text(f"date,floor\n{early},1\n{late},6.5\n")
    table = f'[exposure.beta]\nloadings = "beta.csv"\nfloor = {{ {early} = 1, {late} = 6.5 }}'
    Path("it.toml").write_text(table)
    for flags in ("--exposure beta=beta.csv:floor.csv:", "--config it.toml"):
        shown = json.loads(cli(f"optimize north.csv {flags} --format json").out)
        assert shown["exposures"]["beta"] == pytest.approx(6.5)


def test_cross_validation_has_flags_and_keys(cli, files):
    Path("it.toml").write_text("cv_groups = 5\nembargo = 2")
    line = "sweep north.csv --clustering none --long-only --config it.toml --purge 1"
    rows = json.loads(cli(f"{line} --by-seed --format json").out)["results"]
    strategy = ts.Strategy(constraints=ts.Constraints())
    wanted = ts.sweep(ts.to_returns(files), strategy, schedule=ts.PurgedCV(5, 2, 1, 2)).summary
    assert [row["path"] for row in rows] == [0, 1, 2, 3]
    assert [row["sharpe"] for row in rows] == pytest.approx(list(wanted["sharpe"]))
    assert "trains on later data" in " ".join(cli(line).out.split())
    for flags, words in [
        ("--cv-tests 5", "--cv-tests is 5"),
        ("--every 2", "different schedules"),
        ("--max-turnover 0.1", "--max-turnover depends on what is held"),
        ("--report it.html --factsheet 'no clustering'", "walk forward"),
    ]:
        assert words in " ".join(cli(f"{line} {flags}", 2).err.split())
