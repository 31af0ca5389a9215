"""Forecasts, mandates, costs and weights from flags, files and TOML."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts

SHORT = "--train 6 --every 2 --no-progress --format json"
SCHEDULE = ts.WalkForward(6, 2)


@pytest.fixture
def table(files):
    values = np.random.default_rng(0).uniform(0.05, 0.3, (len(files[::20]), 8))
    table = pd.DataFrame(values, files.index[::20], files.columns)
    table.to_csv("table.csv")
    return table


def market():
    return ts.Market(ts.to_returns(ts.read_prices("north.csv")))


def weights(cli, flags):
    found = json.loads(cli(f"optimize north.csv --format json {flags}").out)
    return [row["weight"] for row in found["positions"]]


def test_every_form_of_file_gives_the_same_forecasts(cli, table):
    table.to_parquet("table.parquet")
    table.stack().rename_axis(["date", "asset"]).rename("mu").to_csv("long.csv")
    table.iloc[-1].to_csv("last.csv", header=False)
    (100 * table.iloc[-1]).map("{:.12f}%".format).to_csv("percent.csv", sep=";")
    expected = ts.optimize(market(), ts.Strategy(mean=table)).weights
    for file in ("table.csv", "table.parquet", "long.csv", "last.csv", "percent.csv"):
        np.testing.assert_allclose(weights(cli, f"--forecasts {file}"), expected, atol=1e-9)


def test_floors_by_asset_and_a_node_limit(cli, table):
    table.iloc[-1].to_csv("floors.csv", header=False)
    limits = ts.Constraints(min_held=table.iloc[-1])
    strategy = ts.Strategy(objective="variance", constraints=limits, solver=ts.Exact(1))
    expected = ts.optimize(market(), strategy)
    flags = "--objective variance --min-held-file floors.csv --solver exact --node-limit 1"
    found = json.loads(cli(f"optimize north.csv --format json {flags}").out)
    assert found["status"] == expected.status == "node limit"
    np.testing.assert_allclose(weights(cli, flags), expected.weights, atol=1e-9)


def test_flags_make_the_strategies_that_python_does(cli, table):
    returns = market().returns
    sectors = pd.Series(returns.columns.str[:4], returns.columns)
    sectors.rename_axis("asset").to_csv("sectors.csv")
    (252 * returns.cov()).to_csv("cov.csv")
    returns.iloc[:, :2].add(returns.iloc[:, 2], axis=0).to_csv("factors.csv")
    neutral = ts.Constraints(
        net=(-0.1, 0.1), min_weight=-0.3, exposures={"b": (table, None, 0.01)}, max_volatility=0.1
    )
    cases = {
        "--net -0.1:0.1 --min-weight -0.3 --exposure b=table.csv::0.01 --max-volatility 10% "
        "--objective return --l2 0.1": {"constraints": neutral, "objective": "return", "l2": 0.1},
        "--mean ewma --covariance ewma --halflife 3": {
            "mean": ts.EWMA(3),
            "covariance": ts.EWMA(3),
        },
        "--mean bayes-stein --factors 2": {"mean": "bayes-stein", "covariance": ts.Factors(2)},
        "--factor-returns factors.csv": {
            "covariance": ts.Factors(returns.iloc[:, :2].add(returns.iloc[:, 2], axis=0))
        },
        "--covariance-file cov.csv --sectors sectors.csv": {
            "covariance": 252 * returns.cov(),
            "clustering": sectors,
        },
        "--solver hrp --hrp-linkage ward": {"solver": ts.HRP("ward")},
        "--solver risk-parity --budgets table.csv": {"solver": ts.RiskParity(table)},
        "--solver inverse-volatility": {"solver": ts.InverseVolatility()},
        "--weights table.csv": {"solver": ts.Weights(table)},
        "--max-weight-file table.csv": {"constraints": ts.Constraints(max_weight=table)},
    }
    for flags, choices in cases.items():
        expected = ts.optimize(market(), ts.Strategy(**choices)).weights
        np.testing.assert_allclose(weights(cli, flags), expected, atol=1e-8, err_msg=flags)


@pytest.mark.filterwarnings("ignore:.*only shrank to meet exposures")
def test_a_toml_file_finds_its_tables_beside_it(cli, table):
    Path("study").mkdir()
    (100 * table).to_csv("study/costs.csv")
    table.to_csv("study/values.csv")
    Path("study/views.csv").write_text("view,return\npair,0.05\nBANK1,0.2\n")
    Path("study/run.toml").write_text(
        """
        files = "../north.csv"
        cost_file = "costs.csv"
        borrow_bps = 80

        [strategy.views]
        views = "views.csv"
        market_weights = "values.csv"
        picks.pair = { TECH1 = 1, TECH2 = -1 }
        confidence = 0.8
        net = "0:0.5"
        min_weight = -0.2
        exposure = ["size=values.csv:0:0.05"]
        """
    )
    model = ts.BlackLitterman(
        {"pair": 0.05, "BANK1": 0.2}, table, 2.5, 0.8, {"pair": {"TECH1": 1, "TECH2": -1}}
    )
    limits = ts.Constraints(net=(0, 0.5), min_weight=-0.2, exposures={"size": (table, 0, 0.05)})
    strategy = ts.Strategy(mean=model, constraints=limits)
    expected = ts.sweep(market(), strategy, schedule=SCHEDULE, cost_bps=100 * table, borrow_bps=80)
    found = json.loads(cli(f"sweep --config study/run.toml {SHORT} --by-seed --out run").out)
    assert found["results"][0]["sharpe"] == pytest.approx(expected.summary["sharpe"].item())
    assert "80 bps a year on shorts" in " ".join(cli("report run").out.split())


def test_forecasts_and_the_new_numbers_make_axes(cli, table):
    (0.35 - table).to_csv("contrary.csv")
    flags = "--forecasts table.csv --forecasts contrary.csv --net 0,1 --borrow-bps 0,50"
    found = json.loads(
        cli(f"sweep north.csv --clustering none --min-weight -0.2 {flags} {SHORT}").out
    )
    rows = pd.DataFrame(found["results"]).dropna(subset="forecasts")
    assert set(rows["forecasts"]) == {"table", "contrary"}
    assert rows["sharpe"].nunique() == 8
    rules = json.loads(
        cli(f"sweep north.csv --solver hrp,exact,weights --weights table.csv {SHORT}").out
    )
    assert len(rules["strategies"]) == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--halflife 3", "would do nothing; it needs --mean ewma"),
        ("--mean forecasts", "needs --forecasts FILE"),
        ("--mean sample --forecasts table.csv", "would do nothing"),
        ("--forecasts absent.csv", "absent.csv: cannot be read"),
        ("--forecasts index.csv", "which no market holds"),
        ("--net a:b", "FLOOR:CAP"),
        ("--exposure table.csv", "NAME=FILE:FLOOR:CAP"),
        ("--max-tracking-error 3%", "pass --benchmark"),
        ("--cost-bps 3 --cost-file table.csv", "keep one"),
    ],
)
def test_mistakes_are_named_in_the_command_lines_words(cli, table, flags, message):
    assert message in cli(f"optimize north.csv {flags}", code=2).err


@pytest.mark.parametrize(
    "lines", [["asset,mean", "A,5%", "B,0.1"], ["date,A,B", "2021-01-29,5%,0.1"]]
)
def test_a_separator_at_the_end_of_each_line_is_no_asset(lines):
    Path("ended.csv").write_text("".join(f"{line},\n" for line in lines))
    assert ts.read_values("ended.csv").squeeze().to_dict() == {"A": 0.05, "B": 0.1}
