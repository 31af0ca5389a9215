"""Every file that the command line takes is read as prices are, and TOML takes what Python does."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts


def market():
    return ts.Market(ts.to_returns(ts.read_prices("north.csv")))


def optimized(cli, flags):
    ran = cli(f"optimize north.csv --format json {flags}")
    return [row["weight"] for row in json.loads(ran.out)["positions"]], ran.err


def by_asset(files, low, high):
    return pd.Series(np.linspace(low, high, 8), files.columns).round(3)


def cases(files):
    """By option: a table for it, other flags, and what Python is given."""
    caps, bps = by_asset(files, 0.1, 0.3), by_asset(files, 10, 900)
    returns = market().returns
    factors = returns.iloc[:, :2].add(returns.iloc[:, 2], axis=0).add_prefix("f")
    held = pd.Series(1 / 8, files.columns)
    sectors = pd.Series(files.columns.str[:4], files.columns)
    tilt = ts.Constraints(exposures={"x": (caps, None, 0.15)})
    return {
        "--forecasts {}": (caps, ts.Strategy(mean=caps), {}),
        "--views {}": (caps[:2], ts.Strategy(mean=ts.BlackLitterman(caps[:2])), {}),
        "--mean black-litterman --market-weights {}": (
            1e7 * caps,
            ts.Strategy(mean=ts.BlackLitterman(None, caps)),
            {},
        ),
        "--factor-returns {}": (factors, ts.Strategy(covariance=ts.Factors(factors)), {}),
        "--covariance-file {}": (
            252 * returns.cov(),
            ts.Strategy(covariance=252 * returns.cov()),
            {},
        ),
        "--sectors {}": (sectors, ts.Strategy(clustering=sectors), {}),
        "--solver risk-parity --budgets {}": (caps, ts.Strategy(solver=ts.RiskParity(caps)), {}),
        "--weights {}": (caps / 2, ts.Strategy(solver=ts.Weights(caps / 2)), {}),
        "--exposure x={}::0.15": (caps, ts.Strategy(constraints=tilt), {}),
        "--max-weight-file {}": (
            caps,
            ts.Strategy(constraints=ts.Constraints(max_weight=caps)),
            {},
        ),
        "--cost-file {}": (bps, ts.Strategy(), {"cost_bps": bps}),
        "--max-turnover 0.1 --holdings {}": (
            held,
            ts.Strategy(constraints=ts.Constraints(max_turnover=0.1)),
            {"holdings": held},
        ),
    }


def test_every_option_takes_a_gzipped_continental_file_and_a_workbook(cli, files):
    pytest.importorskip("openpyxl")
    for flags, (table, strategy, options) in cases(files).items():
        table.to_csv("f.csv.gz", sep=";", decimal=",", date_format="%d.%m.%Y")
        table.to_excel("f.xlsx", startrow=2)
        expected = ts.optimize(market(), strategy, **options).weights
        for file in ("f.csv.gz", "f.xlsx"):
            found, said = optimized(cli, flags.format(file))
            np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=flags)
            assert not said, flags


def test_dayfirst_settles_an_ambiguous_file_and_overrules_no_other(cli):
    Path("f.csv").write_text("date,TECH1,TECH2\n05/06/2015,0.3,0.1\n03/07/2015,0.1,0.3\n")
    flags = "--forecasts f.csv --objective return --long-only"
    assert "pass --dayfirst or --no-dayfirst" in cli(f"optimize north.csv {flags}", code=2).err
    assert optimized(cli, f"{flags} --dayfirst")[0][0] == 0
    assert optimized(cli, f"{flags} --dayfirst --no-forecasts-dayfirst")[0][0] == 1
    Path("f.csv").write_text("date,TECH1,TECH2\n05/26/2015,0.3,0.1\n03/07/2015,0.1,0.3\n")
    assert optimized(cli, f"{flags} --dayfirst")[0][0] == 1


def test_a_files_own_options_choose_its_column(cli):
    Path("f.csv").write_text("asset,slow,fast\nTECH1,30,10\nTECH2,10,30\n")
    flags = "--forecasts f.csv --forecasts-unit percent --objective return --long-only"
    assert "with --forecasts-column" in cli(f"optimize north.csv {flags}", code=2).err
    assert optimized(cli, f"{flags} --forecasts-column slow")[0][0] == 1
    assert optimized(cli, f"{flags} --forecasts-column fast")[0][0] == 0
    for idle in ("--sectors-sheet 1", "--holdings-column w"):
        assert "would do nothing" in cli(f"optimize north.csv {idle}", code=2).err


def test_a_percentage_in_a_file_of_costs_is_a_hundred_basis_points(cli, files):
    pd.Series("0.25%", files.columns).to_csv("costs.csv")
    found = json.loads(
        cli("sweep north.csv --train 10 --solver hrp --cost-file costs.csv --format json").out
    )
    assert set(found["cost_bps"].values()) == {25}


def test_frenchs_factors_are_in_percent(cli):
    factors = (100 * market().returns.iloc[:, :2]).round(2).set_axis(["Mkt-RF", "SMB"], axis=1)
    Path("f.csv").write_text(
        "Missing data are -99.99.\n\n" + factors.rename_axis("").to_csv(date_format="%Y%m%d")
    )
    expected = ts.optimize(market(), ts.Strategy(covariance=ts.Factors(factors / 100))).weights
    np.testing.assert_allclose(optimized(cli, "--factor-returns f.csv")[0], expected, atol=1e-8)


def test_a_long_file_of_whole_portfolios_sells_what_it_omits(cli):
    first = "date,asset,weight\n2015-03-31,TECH1,0.5\n2015-03-31,TECH2,0.5\n"
    Path("w.csv").write_text(first + "2015-06-30,BANK1,1\n")
    found, said = optimized(cli, "--weights w.csv")
    assert (sum(found), max(found), said) == (1, 1, "")
    Path("w.csv").write_text(first + "2015-06-30,TECH1,0.2\n")
    found, said = optimized(cli, "--weights w.csv")
    assert (
        sum(found) == 0.7 and "'TECH2'" in said and "weight of 0" in said and "fillna" not in said
    )


def test_toml_takes_what_python_takes(cli, files):
    betas = by_asset(files, 0.5, 1.5)
    betas.to_csv("betas.csv")
    sectors = dict(zip(files.columns, files.columns.str[:4], strict=True))
    inline = ", ".join(f'{asset} = "{name}"' for asset, name in sectors.items())
    lower = ts.Constraints(groups={"g": (["TECH1"], 0.2, None)})
    views = ts.BlackLitterman({"TECH1": 0.3, "BANK1": 0.0}, confidence={"TECH1": 0.9, "BANK1": 0.2})
    capped = ts.Constraints(max_cluster_weight={"BANK": 0.01})
    exposed = ts.Constraints(exposures={"b": (betas, None, 0.7)})
    means = dict.fromkeys(files.columns, 0.1) | {"TECH1": 0.2}
    texts = {
        'group.g = { assets = ["TECH1"], min_weight = "20%" }': {"constraints": lower},
        'groups.g = [["TECH1"], "20%", "none"]': {"constraints": lower},
        'groups = [{ assets = ["TECH1"], min_weight = 0.2 }]': {"constraints": lower},
        'exposures.b = ["betas.csv", "", 0.7]': {"constraints": exposed},
        'exposure.b = { loadings = "betas.csv", cap = "70%" }': {"constraints": exposed},
        'net = ["50%", 0.8]': {"constraints": ts.Constraints(net=(0.5, 0.8))},
        'mean = { "*" = "10%", TECH1 = 0.2 }': {"mean": means},
        'forecasts.2015-01-05 = { "*" = 0.1, TECH1 = 0.2 }': {"mean": means},
        'views = { TECH1 = "30%", BANK1 = 0 }\nconfidence = { TECH1 = "90%", BANK1 = 0.2 }': {
            "mean": views
        },
        "weights = { TECH1 = 0.6 }": {"solver": ts.Weights({"TECH1": 0.6})},
        "min_held = { TECH1 = 0.5, BANK1 = 0.5 }": {
            "constraints": ts.Constraints(min_held={"TECH1": 0.5, "BANK1": 0.5})
        },
        'objective = "cvar"\nlevel = "90%"': {"objective": ts.CVaR(0.9)},
        f'clustering = {{ {inline} }}\nmax_cluster_weight.BANK = "1%"': {
            "clustering": sectors,
            "constraints": capped,
        },
    }
    for text, choices in texts.items():
        Path("s.toml").write_text(text)
        expected = ts.optimize(market(), ts.Strategy(**choices)).weights
        np.testing.assert_allclose(
            optimized(cli, "--config s.toml")[0], expected, atol=1e-7, err_msg=text
        )
    Path("s.toml").write_text('universe = ["TECH1", "BANK1"]\nobjective = "variance"')
    assert np.count_nonzero(optimized(cli, "--config s.toml")[0]) == 2


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("max_weight = 7", "s.toml: max_weight (a fraction"),
        ("max-assets = 0", "s.toml: max-assets is 0"),
        ('groups.g = { assets = ["TECH1"], min_weight = "lots" }', "s.toml: groups is"),
        (
            'group.g = { assets = ["TECH1"], min_weight = 0.5, max_weight = 0.1 }',
            "s.toml: group 'g'",
        ),
        ('group.g = { assets = ["TYPO"], max_weight = 0.1 }', "s.toml: constraints name 'TYPO'"),
        (
            'market_weights = "south.toml"\nmean = "black-litterman"',
            "s.toml: market_weights: south.toml: cannot",
        ),
        ('cost_file = "one.csv"', "s.toml: one.csv: cost_file has no value for"),
        ('sectors = "one.csv"', "s.toml: one.csv: sectors has no value for"),
        ("cost_bps = { TECH1 = 5 }", "s.toml: cost_bps has no value for"),
    ],
)
def test_an_error_speaks_of_the_users_file_and_key(cli, text, start):
    Path("s.toml").write_text(text)
    Path("one.csv").write_text("TECH1,5\n")
    said = cli("optimize north.csv --config s.toml", code=2).err
    assert said.startswith(f"error: {start}") and "--" not in said


def test_tables_in_toml_make_axes(cli, files):
    Path("s.toml").write_text(
        'mean = [{ "*" = 0.1 }, { "*" = 0.1, TECH1 = 0.3 }]\n'
        'cost_bps = [{ "*" = "0.2%" }, 20, 0]\nclustering = "none"'
    )
    rows = json.loads(
        cli("sweep north.csv --config s.toml --train 10 --by-seed --format json").out
    )["results"]
    sharpe = np.reshape([row["sharpe"] for row in rows], (2, 3))
    np.testing.assert_allclose(sharpe[:, 0], sharpe[:, 1])
    assert len(set(sharpe[:, 1:].ravel())) == 4


def test_a_flag_says_that_months_dated_first_cover_their_month(cli, files):
    files.resample("MS").last().to_csv("months.csv")
    flags = "--solver hrp --benchmark index.csv --risk-free yield.csv --format json"
    assert cli(f"optimize months.csv {flags}").err.count("--dated-by-start says so") == 1
    ran = cli(f"optimize months.csv {flags} --dated-by-start")
    index = ts.to_returns(ts.read_prices("index.csv"))
    months = ts.Market(ts.to_returns(files.resample("ME").last()), 0.04, index)
    expected = ts.optimize(months, ts.Strategy(solver=ts.HRP())).metrics["beta"]
    assert json.loads(ran.out)["metrics"]["beta"] == pytest.approx(expected)
    assert "these are not" in cli("optimize north.csv --dated-by-start", code=2).err
