"""Volumes, loadings and plans as flags."""

import json

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts

UTILITY = "--clustering none --objective utility --risk-aversion 5 --format json"


@pytest.fixture
def returns(files):
    shares = 0 * files + np.random.default_rng(0).lognormal(12, 0.5, files.shape).round()
    shares.to_csv("shares.csv")
    return ts.to_returns(files)


def test_a_capacity_curve(cli, returns):
    line = f"sweep north.csv {UTILITY} --long-only --train 9 --cost-horizon 1 --by-seed --out run "
    line += "--volumes shares.csv --volumes-prices north.csv --coefficient 0.5 --amount "
    cli(line + "1e9,1e10")
    found = json.loads(cli(line + "1e7,1e9,1e10").out)
    strategy = ts.Strategy(objective=ts.Utility(5), constraints=ts.Constraints(), cost_horizon=1)
    impact = ts.Impact(ts.read_volumes("shares.csv", prices="north.csv"), coefficient=0.5)
    settings = ts.grid(strategy, amount=[1e7, 1e9, 1e10])
    expected = ts.sweep(returns, settings, schedule=ts.WalkForward(9), impact=impact).summary
    by_amount = {row["amount"]: row["sharpe"] for row in found["results"]}
    assert by_amount == pytest.approx(
        dict(zip(expected["amount"], expected["sharpe"], strict=True))
    )


def test_a_vendors_model_a_plan_and_a_cap_on_trades(cli, returns):
    loadings = pd.DataFrame({"market": 1.0, "size": np.linspace(-1, 1, 8)}, returns.columns)
    factor_cov = pd.DataFrame(np.diag([0.03, 0.01]), loadings.columns, loadings.columns)
    now, later = (pd.Series(np.linspace(*x, 8), returns.columns) for x in ((0, 0.2), (0.1, 0)))
    tables = {"loadings": loadings, "factor-cov": factor_cov, "forecasts": now, "plan": later}
    line = f"optimize north.csv {UTILITY} --max-trade 10% --cost-bps 200"
    for flag, table in (tables | {"specific": now + 0.02, "holdings": 0 * now + 1 / 8}).items():
        table.rename_axis("asset").to_csv(f"{flag}.csv")
        line += f" --{flag} {flag}.csv"
    strategy = ts.Strategy(
        objective=ts.Utility(5),
        mean=ts.Plan([now, later]),
        covariance=ts.Factors(5, loadings, factor_cov, now + 0.02),
        constraints=ts.Constraints(max_trade=0.1),
    )
    expected = ts.optimize(returns, strategy, holdings=0 * now + 1 / 8, cost_bps=200)
    assert json.loads(cli(line).out)["value"] == pytest.approx(expected.value)
    dated = pd.concat({"2001-01-31": 2 * loadings, returns.index[-9].date().isoformat(): loadings})
    dated.rename_axis(["date", "asset"]).to_csv("loadings.csv")
    assert json.loads(cli(line).out)["value"] == pytest.approx(expected.value)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--amount 1e9", "it needs --volumes"),
        ("--coefficient 2", "it needs --volumes"),
        ("--volumes shares.csv --amount 1e9", "with --volumes-prices"),
        ("--volumes shares.csv --volumes-unit money", "--amount"),
        ("--specific shares.csv", "--loadings"),
        ("--plan shares.csv", "--mean forecasts"),
    ],
)
def test_a_flag_without_its_partner_is_refused(cli, returns, flags, named):
    assert named in " ".join(cli(f"sweep north.csv --train 9 {flags}", code=2).err.split())
