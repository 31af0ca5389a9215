"""Measures of risk as flags and in TOML."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from torchswarm.cli import commands
from torchswarm.cli.messages import as_flags
from torchswarm.errors import keyword

CAPS = {ts.CVaR(0.99): 0.04, "ulcer": 0.03}


@pytest.fixture
def built(cli, monkeypatch):
    """The strategies that a sweep command would run, by name."""
    calls = []
    monkeypatch.setattr(commands, "_sweep", lambda *arguments: calls.append(arguments))

    def build(flags):
        cli(f"sweep north.csv --clustering none {flags}")
        found = calls[-1][1]
        return found if isinstance(found, dict) else {x.name: x.strategy for x in found._cells}

    return build


@pytest.mark.parametrize(
    ("flags", "objectives"),
    [
        ("ulcer", ["ulcer"]),
        ("ratio --measure ulcer", [ts.Ratio("ulcer")]),
        ("ratio,cvar --measure cdar --level 0.9", [ts.Ratio(ts.CDaR(0.9)), ts.CVaR(0.9)]),
        ("ratio --measure cvar:99%,drawdown", [ts.Ratio(ts.CVaR(0.99)), ts.Ratio("drawdown")]),
        ("ratio --measure cvar --level 0.9,0.8", [ts.Ratio(ts.CVaR(x)) for x in (0.9, 0.8)]),
        ("utility --risk-aversion 2 --risk variance,cvar", [ts.Utility(2), ts.Utility(2, "cvar")]),
        ("sortino,omega,sharpe --threshold 3%", [ts.Sortino(0.03), ts.Omega(0.03), "sharpe"]),
        ("omega --threshold 0,2%", [ts.Omega(), ts.Omega(0.02)]),
    ],
)
def test_flags_make_objectives(built, flags, objectives):
    assert [each.objective for each in built(f"--objective {flags}").values()] == objectives


def test_caps_are_the_same_as_flags_and_in_toml(built):
    Path("a.toml").write_text('max_risk = { "cvar:0.99" = "4%", ulcer = 0.03 }')
    Path("b.toml").write_text('[strategy.x]\nmax_risk = ["cvar:0.99=4%", "ulcer=0.03"]')
    for flags in (
        "--max-risk cvar:0.99=4% --max-risk ulcer=0.03",
        "--config a.toml",
        "--config b.toml",
    ):
        (strategy,) = built(flags).values()
        assert strategy.constraints == ts.Constraints(max_risk=CAPS)


def test_lists_of_caps_make_the_axis_that_python_does(built):
    Path("a.toml").write_text('max_risk = { "cvar:0.99" = ["4%", "none"], ulcer = 0.03 }')
    wanted = {x.name: x.strategy for x in ts.grid(max_risk=[CAPS, {"ulcer": 0.03}])._cells}
    assert built("--max-risk cvar:0.99=4%,none --max-risk ulcer=3%") == wanted
    assert built("--config a.toml") == wanted


def test_a_portfolio_is_that_of_python(cli):
    flags = "--objective ratio --measure cvar --level 0.9 --max-risk cdar:0.9=20% --format json"
    found = json.loads(cli(f"optimize north.csv {flags}").out)
    limits = ts.Constraints(max_risk={ts.CDaR(0.9): 0.2})
    strategy = ts.Strategy(objective=ts.Ratio(ts.CVaR(0.9)), constraints=limits)
    wanted = ts.optimize(ts.to_returns(ts.read_prices("north.csv")), strategy)
    assert found["value"] == pytest.approx(wanted.value, rel=1e-9)
    assert found["strategy"]["constraints"]["max_risk"] == {"CDaR(level=0.9)": 0.2}


def test_a_stored_grid_of_caps_is_widened_and_reported(cli):
    command = "sweep north.csv --clustering none --train 12 --no-progress --out run --max-risk"
    cli(f"{command} cvar=3%,")
    cli(f"{command} cvar=4%,none")
    rows = json.loads(cli("report run --format json").out)["results"]
    assert {"cvar 0.03", "cvar 0.04", None} == {row["max_risk"] for row in rows}
    assert "cvar 0.04" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("optimize --objective ratio", "--objective ratio needs --measure"),
        (
            "optimize --objective ration",
            "drawdown, return, diversification, tracking, utility or ratio",
        ),
        ("optimize --measure cvar", "--measure would do nothing; it needs --objective ratio"),
        ("optimize --risk cvar", "--risk would do nothing; it needs --objective utility"),
        ("optimize --threshold 2%", "--threshold would do nothing"),
        ("optimize --objective ratio --measure ulcer --level 0.9", "--level would do nothing"),
        ("optimize --max-risk cvar=2% --level 0.9", "as in --max-risk cvar:0.99=4%"),
        ("optimize --objective ratio --measure var", "--measure has 'var'; choose a measure"),
        ("optimize --objective omega --threshold 3", "--threshold (an annual fraction"),
        ("optimize --max-risk 0.02", "write MEASURE=CAP"),
        ("optimize --max-risk cvar=2", "--max-risk['cvar'] (a positive loss"),
        ("optimize --max-risk cvar=1%,2%", "or in a sweep a list"),
        ("optimize --max-risk ulcer:0.9=2%", "only cvar, evar, cdar, edar have a level"),
        ("optimize --max-risk cvar:99=2%", "give a level of at least 0.5"),
        ("optimize --max-risk cvar=2% --max-risk cvar=3%", "sets cvar twice"),
        ("optimize --max-risk cvar:0.9=0.01%", "relax --max-risk cvar:0.9=0.0001"),
        ("optimize --max-risk cvar:0.9=0.01%", "enough to raise --max-risk cvar:0.9 by 0.01"),
        ("sweep --objective ratio --measure cvar,oops", "--measure has 'oops'"),
        ("sweep --objective utility --risk-aversion 1 --risk cvar,oops", "--risk has 'oops'"),
        ("sweep --objective omega --threshold 0,3", "--threshold (an annual fraction"),
        ("sweep --max-risk cvar=2%,2", "--max-risk['cvar'] (a positive loss"),
    ],
)
def test_a_refusal_speaks_of_flags(cli, line, message):
    assert message in cli(f"{line} north.csv", 2).err


@pytest.mark.parametrize(
    ("name", "value", "typed"),
    [
        ("objective", ts.Ratio("ulcer"), "ratio --measure ulcer"),
        ("objective", ts.Ratio(ts.CDaR(0.9)), "ratio --measure cdar:0.9"),
        ("objective", ts.Utility(2, "cvar"), "utility --risk-aversion 2.0 --risk cvar"),
        ("objective", ts.Omega(0.02), "omega --threshold 0.02"),
        ("objective", ts.CVaR(0.9), "cvar --level 0.9"),
        ("max_risk", CAPS, "cvar:0.99=0.04 --max-risk ulcer=0.03"),
    ],
)
def test_a_message_spells_a_setting_as_it_is_typed(name, value, typed):
    assert as_flags(ts.InputError(keyword(name, value))).partition(" ")[2] == typed


def test_flags_make_discrete_rules(built):
    rules = "--max-concentration 5%:40% --min-trade 1% --lots 0.005 --net 0.98:1 --restarts 3"
    (strategy,) = built(f"{rules} --objective var").values()
    assert strategy.solver == ts.Swarm(restarts=3)
    assert strategy.constraints == ts.Constraints(
        max_concentration=(0.05, 0.4), min_trade=0.01, lots=0.005, net=(0.98, 1)
    )
    varied = built("--max-concentration 5%:40%,0.1:0.5,none").values()
    caps = [each.constraints.max_concentration for each in varied]
    assert caps == [(0.05, 0.4), (0.1, 0.5), None]


def test_further_measures_and_risk_parity_in_one(built):
    (strategy,) = built("--objective ratio --measure edar:0.9 --max-risk mad=1%").values()
    assert strategy.objective == ts.Ratio(ts.EDaR(0.9))
    assert strategy.constraints.max_risk == {"mad": 0.01}
    rules = built("--solver risk-parity --risk variance,evar --level 0.9").values()
    assert [each.solver for each in rules] == [ts.RiskParity(), ts.RiskParity(risk=ts.EVaR(0.9))]


def test_probabilities_and_uncertainty_from_flags_files_and_toml(built, files):
    a, b = files.columns[:2]
    odds = pd.Series(np.linspace(1, 2, len(files)).round(3), files.index, name="Probability")
    odds.to_csv("odds.csv")
    Path("widths.csv").write_text(f"Ticker;Half-width\n{a};2,5%\n{b};1%\n")
    Path("a.toml").write_text(f'view_means = {{ {a} = "5%" }}\nview_volatilities = {{ {b} = 0.3 }}')
    expected = {
        "--probabilities equal,ewma --halflife 3": [{}, {"probabilities": ts.EWMA(3)}],
        "--probabilities-file odds.csv": [{"probabilities": odds}],
        f"--config a.toml --ranking '{b} > {a}' --probabilities-file odds.csv": [
            {"probabilities": ts.EntropyPooling({a: 0.05}, {b: 0.3}, [b, a], odds)}
        ],
        "--ellipsoid 80%,none": [{"uncertainty": ts.Ellipsoid(0.8)}, {}],
        "--uncertainty 0,2%": [{"uncertainty": 0}, {"uncertainty": 0.02}],
        "--uncertainty-file widths.csv": [{"uncertainty": {a: 0.025, b: 0.01}}],
    }
    for flags, settings in expected.items():
        assert list(built(flags).values()) == [ts.Strategy(**each) for each in settings], flags


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--probabilities often", "choose equal, ewma"),
        ("--probabilities views", "needs --view-means"),
        ("--probabilities ewma --ranking A>B", "--ranking would do nothing"),
        ("--probabilities ewma --objective ulcer", "order of the rows"),
        ("--ellipsoid 80% --uncertainty 1%", "keep one"),
        ("--ellipsoid wide", "confidence"),
    ],
)
def test_doubtful_probabilities_and_uncertainty_are_refused(cli, flags, words):
    assert words in " ".join(cli(f"optimize north.csv {flags}", code=2).err.split())
