"""Flags and TOML files become the strategies that Python would build."""

import json
import re
from dataclasses import fields, replace
from pathlib import Path

import pytest

import torchswarm as ts
from torchswarm.cli import commands, options
from torchswarm.cli.messages import as_flags
from torchswarm.errors import keyword, option


@pytest.fixture
def built(cli, monkeypatch):
    """The markets and strategies that a sweep command would run."""
    calls = []
    monkeypatch.setattr(commands, "_sweep", lambda *arguments: calls.append(arguments))
    return lambda line: (cli(f"sweep {line}"), calls[-1])[1]


def test_every_field_of_every_setting_has_an_option():
    records = (
        ts.Strategy,
        ts.Constraints,
        ts.Swarm,
        ts.Hierarchical,
        ts.KMeans,
        ts.DBSCAN,
        ts.WalkForward,
    )
    names = {field.name for record in records for field in fields(record)}
    names |= {f"stretch_{field.name}" for field in fields(ts.Stretching)}
    assert names - set(options.known("sweep")) == {
        "constraints",
        "groups",
        "exposures",
        "stretch_form",
        *("custom", "compile"),  # which are for functions in Python
    }


def test_the_manual_lists_every_flag():
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    shown = {key for name in options.COMMANDS for key, o in options.known(name).items() if o.help}
    assert set(map(options.flag, shown)) <= set(re.findall(r"--[a-z0-9-]+", manual))


def test_flags_reach_every_part_of_a_strategy(built, files):
    flags = """north.csv --clustering dbscan --eps 2 --min-points 3 --allocation assets
        --objective utility --risk-aversion 4 --covariance sample --resample-block 5 --log-returns
        --cost-horizon 6 --min-weight -0.1 --max-weight 0.3 --max-weight TECH1=5% --max-gross 1.4
        --group banks=BANK1,BANK2::0.2 --max-cluster-weight 0=0.6 --max-noise-weight 0.5
        --patience 0 --inertia 0.8,0.3 --no-bounce --stretching cluster --stretch-mu 2"""
    limits = ts.Constraints(
        min_weight=-0.1,
        max_weight=dict.fromkeys(files, 0.3) | {"TECH1": 0.05},
        max_gross=1.4,
        groups={"banks": ts.Group(["BANK1", "BANK2"], max_weight=0.2)},
        max_cluster_weight={0: 0.6},
        max_noise_weight=0.5,
    )
    stretching = ts.Stretching("cluster", mu=2)
    assert built(flags)[1] == {
        "dbscan": ts.Strategy(
            clustering=ts.DBSCAN(eps=2, min_points=3),
            allocation="assets",
            objective=ts.Utility(4),
            covariance="sample",
            constraints=limits,
            solver=ts.Swarm(patience=None, inertia=(0.8, 0.3), bounce=False, stretching=stretching),
            resample=5,
            cost_horizon=6,
            log_returns=True,
        )
    }


def test_the_papers_presets_can_be_varied(built):
    strategies = built("north.csv --paper --particles 9 --no-log-returns")[1]
    assert list(strategies.values()) == [
        replace(ts.Strategy.paper(name, particles=9), log_returns=False)
        for name in ("swarm", "hierarchical", "kmeans", "dbscan")
    ]


def test_lists_multiply_and_a_setting_goes_where_it_applies(built):
    flags = "north.csv --clustering none,kmeans --objective sharpe --objective cvar --clusters 3"
    strategies = built(flags)[1]
    assert list(strategies)[1:3] == ["no clustering cvar", "kmeans sharpe"]
    assert strategies["kmeans cvar"] == ts.Strategy(
        clustering=ts.KMeans(clusters=3), objective="cvar"
    )


def test_a_file_has_tables_and_its_own_folder_and_yields_to_flags(built, files):
    files.rename(columns={"TECH1": "ABI.BR"}).to_csv("dotted.csv")
    Path("study").mkdir()
    Path("study/run.toml").write_text("""
        seeds = 5
        cost-bps = 3
        out = "results"
        risk_free = "2%"
        particles = 10
        iterations = 11
        [market.up]
        files = "../dotted.csv"
        risk_free = "../yield.csv"
        benchmark = ["../index.csv"]
        start = 2015-06-01
        [market.down]
        files = ["../south.csv"]
        [strategy.capped]
        max_weight = { ABI.BR = 0.1 }
        particles = 20
        iterations = 21
        group.banks = { assets = ["BANK1"], min_weight = 0.1 }
        [strategy.exact]
        solver = "exact"
        long_only = true
    """)
    markets, strategies, values = built("--config study/run.toml --iterations 30 --seeds 6")
    assert [markets[name].rate.mean() * 252 for name in markets] == pytest.approx([0.04, 0.02])
    assert list(markets["up"].benchmarks) == ["INDEX"]
    assert str(markets["up"].returns.index[0].date()) == "2015-06-02"
    limits = ts.Constraints(max_weight={"ABI.BR": 0.1}, groups={"banks": (["BANK1"], 0.1, None)})
    assert strategies == {
        "capped": ts.Strategy(constraints=limits, solver=ts.Swarm(particles=20, iterations=30)),
        "exact": ts.Strategy(constraints=ts.Constraints(), solver=ts.Exact()),
    }
    assert (values["seeds"], values["cost_bps"], values["out"]) == ("6", 3, Path("study/results"))


def test_the_manuals_file_runs(cli, files):
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    Path("study.toml").write_text(re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    flags = "--train 13 --seeds 1 --iterations 5 --format json"
    assert len(json.loads(cli(f"sweep --config study.toml {flags}").out)["strategies"]) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("max_wieght = 0.1", "did you mean 'max_weight'"),
        ("resamples = 100", "file for optimize"),
        ("[constraints]\nmax_weight = 0.1", "top of the file"),
        ("[strategy]\nclustering = 'kmeans'", "[strategy.NAME]"),
        ("[strategy.a]\nseeds = 3", "[strategy.a] has no key 'seeds'"),
        ("[strategy.a]\nclusters = 3", "bad.toml: clusters in [strategy.a] would do nothing"),
        ("[market.east]\nrisk_free = 0.1", "[market.east] has no files"),
        ("[group.a]\nassets = ['TECH1']\ncap = 0.1", "'cap'"),
        ("particles = 'many'", "give a whole number"),
        ("polish = 1", "true or false"),
        ("clustering = []", "empty list"),
        ("cost_bps = 1\ncost-bps = 2", "twice"),
        ("seeds = ", "not TOML"),
    ],
)
def test_a_bad_file_is_refused(cli, text, message):
    Path("bad.toml").write_text(text)
    assert message in cli("sweep north.csv --config bad.toml", 2).err


def test_no_value_of_any_key_ends_in_a_traceback(monkeypatch):
    class Reached(Exception):
        pass

    def stop(*_, **__):
        raise Reached

    market = commands.read_markets(
        commands.read_settings("sweep", {"files": ["south.csv"]}), join=True
    )
    monkeypatch.setattr(commands, "read_markets", lambda *_, **__: market)
    monkeypatch.setattr("torchswarm.sweeps.run.batches", stop)
    for key in options.known("sweep").keys() - {"scheduler", "out", *options.MARKET}:
        for value in ("-1", "nan", "''", "true", "[[1]]", "{ a = [] }", "2015-06-01"):
            Path("odd.toml").write_text(f"{key} = {value}")
            with pytest.raises((ts.InputError, Reached)):
                commands.sweep(
                    {"config": "odd.toml", "train": 6} if key != "train" else {"config": "odd.toml"}
                )


def test_messages_speak_of_flags():
    either = ts.InputError(
        "pass " + keyword("dayfirst", True) + " or " + keyword("dayfirst", False)
    )
    assert str(either) == "pass dayfirst=True or dayfirst=False"
    assert as_flags(either) == "pass --dayfirst or --no-dayfirst"
    of_reader = ts.InputWarning(
        "choose with " + option("column") + ", or " + keyword("decimal", ",")
    )
    assert as_flags(of_reader, "rate") == "choose with --rate-column, or --rate-decimal ','"
    with pytest.raises(ts.InputError) as undated:
        ts.Market([[0.01], [-0.02]])
    assert "pass --periods-per-year, such" in as_flags(undated.value)


@pytest.mark.parametrize("text", ["runs/seed=3.csv holds =1+1", "no asset train=5 or Exact()"])
def test_a_users_text_is_not_taken_for_a_parameter(text):
    assert as_flags(ts.InputError(text + ": pass " + option("sheet"))) == text + ": pass --sheet"
