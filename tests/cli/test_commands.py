import errno
import io
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from tests.sweeps.support import QUICK

FAST = "--particles 8 --iterations 6 --no-polish"
SWEEP = f"sweep north.csv --train 10 --clustering none {FAST}"


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def read_csv(text):
    return pd.read_csv(io.StringIO(text))


def market(name="north.csv", **settings):
    return ts.Market(ts.to_returns(ts.read_prices(name)), **settings)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "torchswarm", "sweep", "--help"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert "--max-weight" in ran.stdout and "typer" in imported
    assert not imported & {"torch", "pandas", "numpy", "numba", "matplotlib"}


def test_the_demo_says_that_it_is_synthetic(cli):
    ran = cli("demo --seeds 1")
    assert "synthetic data, out-of-sample" in ran.out and "equal weight" in ran.out
    assert "144 of 144 decisions" in ran.err and "of 144" not in ran.out


def test_the_demos_swarms_differ_by_seed(cli):
    rows = read_csv(cli("demo --seeds 2 --format csv").out).set_index("strategy")
    assert (rows["weight_spread"].iloc[:3] > 0.01).all() and rows.loc["exact", "seeds_agree"]


def test_a_table_says_that_seeds_agree_and_names_the_search_box(cli):
    def said(flags):
        return " ".join(cli(f"sweep north.csv --train 10 --seeds 3 {flags}").out.split())

    default = said("--clustering none,kmeans")
    assert "The seeds agree" in default and "won" not in default and "search box" in default
    bare = said(f"--clustering none,kmeans --long-only {FAST}")
    assert "agree" not in bare and "Seeds won" in bare and "search box" not in bare
    assert "search box" in " ".join(cli("optimize north.csv").out.split())


def test_a_sweep_runs_four_methods_and_fits_in_80_columns(cli):
    ran = cli(f"sweep north.csv south.csv --train 10 --seeds 3 --benchmark north=index.csv {FAST}")
    lines = ran.out.splitlines()
    assert max(map(len, lines)) <= 80 and "\N{HORIZONTAL ELLIPSIS}" not in ran.out
    for name in ("no clustering", "hierarchical", "kmeans", "dbscan", "equal weight"):
        assert sum(line.startswith(f"{name}  ") for line in lines) == 2
    assert sum(line.startswith("INDEX") for line in lines) == 1
    expected = ts.sweep(market(), QUICK, seeds=3, schedule=ts.WalkForward(10)).summary
    cells = next(line for line in lines if line.startswith("no clustering")).split()
    assert cells[2] == f"{expected['annual_return'].median():.1%}"
    assert cells[6] == f"{expected['sharpe'].median():.2f}"


def test_a_narrow_terminal_cuts_no_number(cli, monkeypatch):
    def numbers():
        return re.findall(r"[-+]?\d[\d.]*%?", cli(SWEEP).out)

    wide = numbers()
    monkeypatch.setenv("COLUMNS", "30")
    assert numbers() == wide


def test_csv_by_seed_is_the_summary_at_full_precision(cli):
    flags = "--seeds 3,10-11 --cost-bps 5 --risk-free yield.csv --window rolling --every 2"
    table = read_csv(cli(f"{SWEEP} {flags} --format csv --by-seed").out)
    schedule = ts.WalkForward(10, 2, "rolling")
    expected = ts.sweep(
        market(risk_free=0.04), QUICK, seeds=[3, 10, 11], schedule=schedule, cost_bps=5
    )
    assert table["seed"].tolist() == [3, 10, 11]
    assert table["sharpe"].tolist() == pytest.approx(expected.summary["sharpe"].tolist(), rel=1e-14)


def test_json_is_strict_and_labelled(cli):
    content = strict_json(cli(f"sweep north.csv --in-sample {FAST} --format json").out)
    assert content["in_sample"] is True and content["schedule"] is None
    assert content["results"][-1]["strategy"] == "equal weight"
    assert content["results"][-1]["wins"] is None and len(content["differences"]) == 10
    held = strict_json(cli(f"sweep north.csv --holdout 2015-09 {FAST} --format json").out)
    assert held["schedule"] == {"split": "2015-09-30"} and held["results"][0]["rmse"] > 0


def test_each_market_can_have_its_own_rate(cli):
    def sharpe(rates):
        table = read_csv(cli(f"{SWEEP} south.csv {rates} --format csv --by-seed").out)
        return table["sharpe"].tolist()

    mixed = sharpe("--risk-free south=yield.csv --risk-free 1%")
    assert mixed == [sharpe("--risk-free 0.01")[0], sharpe("--risk-free 4%")[1]]


def test_a_stored_sweep_resumes_and_is_reported(cli, monkeypatch):
    monkeypatch.setattr("torchswarm.report.pages._MOST_PICTURED_MARKETS", 0)
    first = cli(f"{SWEEP} --out run --format csv").out
    assert cli("report run --format csv").out == first
    assert "Backtest report" in Path("run/report.html").read_text()
    assert cli(f"{SWEEP} --out run --format csv").out == first
    assert "different sweep" in cli(f"{SWEEP} --out run --cost-bps 1", 2).err


def test_orders_are_whole_shares_within_the_amount(cli, files):
    content = strict_json(
        cli("optimize north.csv --max-weight 20% --amount 50000 --format json").out
    )
    table = pd.DataFrame(content["positions"]).set_index("asset")
    capped = ts.Strategy(constraints=ts.Constraints(max_weight=0.2))
    assert table["weight"].tolist() == ts.optimize(market(), capped).weights.tolist()
    spent = table["shares"] * files.iloc[-1]
    assert table["shares"].dtype == np.int64
    assert ((spent - 50000 * table["weight"]).abs() < files.iloc[-1]).all()
    assert content["cash"] == pytest.approx(50000 - spent.sum()) and content["cash"] >= 0


def test_odd_tickers_stay_text_and_come_back_as_holdings(cli, files):
    odd = ["=1+1", "[red]x[/red]", "<b>&", "$x$", ":smile:", "@cmd", "'=2", "a\x1b[2Jb"]
    files.set_axis(odd, axis=1).to_csv("odd.csv")
    shown = cli("optimize odd.csv").out
    assert all(label in shown for label in odd[:-1]) and r"a\x1b[2Jb" in shown
    assert "in-sample" in shown and "\x1b" not in shown
    Path("held.csv").write_text(cli("optimize odd.csv --format csv").out)
    before = pd.read_csv("held.csv")
    assert before["asset"].tolist()[:7] == ["'=1+1", *odd[1:5], "'@cmd", "''=2"]
    flags = "--objective variance --holdings held.csv --max-turnover 0.1 --format csv"
    after = read_csv(cli(f"optimize odd.csv {flags}").out)
    assert (after["weight"] - before["weight"]).abs().sum() == pytest.approx(0.1)


def test_files_are_joined_trimmed_and_resampled(cli, files):
    for asset in files.columns[:3]:
        files[asset].to_csv(f"{asset}.csv")
    names = " ".join(f"{asset}.csv" for asset in files.columns[:3])
    flags = "--start 2015-03 --end 2015 --frequency weekly --format csv"
    weekly = ts.to_returns(files.loc["2015-03":"2015"].iloc[:, :3], "weekly")
    found = read_csv(cli(f"optimize {names} {flags}").out)["weight"]
    assert found.tolist() == pytest.approx(ts.optimize(weekly).weights.tolist())
    assert "pass --join" in cli(f"sweep {names} --train 13 --clustering none").err


def test_a_warning_is_one_tidy_line(cli, files):
    files.iloc[5, 0] = np.nan
    files.to_csv("gappy.csv")
    lines = cli(f"{SWEEP} gappy.csv --no-progress").err.splitlines()
    assert lines and all(line.startswith("warning: gappy") for line in lines)


def test_an_ambiguous_file_names_the_flag_that_settles_it(cli):
    Path("low.csv").write_text("Date,Rate\n2014-12-31,0.03\n2015-12-31,0.03\n2016-12-30,0.03\n")
    assert "--rate-unit 'fraction'" in cli("optimize north.csv --risk-free low.csv", 2).err
    content = cli("optimize north.csv --risk-free low.csv --rate-unit fraction --format json").out
    assert strict_json(content)["risk_free"] == pytest.approx(0.03)
    Path("days.csv").write_text("Date,X\n01/02/2015,10\n03/04/2015,11\n05/07/2015,12\n")
    error = cli("optimize north.csv --benchmark days.csv", 2).err
    assert "--benchmark-dayfirst or --no-benchmark-dayfirst" in error


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep", "no prices are given"),
        ("sweep absent.csv", "absent.csv"),
        ("sweep north.csv", "--train 24 months leaves nothing"),
        ("sweep north.csv north.csv", "given twice"),
        ("sweep north.csv --seeds many", "give a count"),
        ("sweep north.csv --seeds 9-3", "give a count"),
        ("sweep north.csv --train 6 --holdout 2015", "different schedules"),
        ("sweep north.csv --metric luck", "choose one that ranks"),
        ("sweep north.csv --by-seed", "needs --format"),
        ("sweep north.csv --risk-free east=0.1", "no market: 'east'"),
        ("sweep north.csv --max-cluster-weight 0.5", "strategy 'no clustering'"),
        ("sweep north.csv --scheduler ' '", "--scheduler is empty"),
        ("optimize north.csv --max-weight 0.01", "limits clash"),
        ("optimize north.csv --max-weight NONE=0.1", "no market holds"),
        ("optimize north.csv --max-weight lots", "give a number"),
        ("optimize north.csv --group banks", "NAME=ASSET,ASSET:FLOOR:CAP"),
        ("optimize north.csv --eps 1 --clustering kmeans", "--eps would do nothing"),
        ("optimize north.csv --solver exact --particles 9", "needs --solver swarm"),
        ("optimize north.csv --solver exact --objective var", "use --solver swarm"),
        ("optimize north.csv --node-limit 9", "needs --solver exact"),
        ("optimize north.csv --objective utility", "needs --risk-aversion"),
        ("optimize north.csv --clustering none,kmeans", "takes one strategy"),
        ("optimize north.csv --risk-free 3", "divide"),
        ("optimize north.csv --risk-free three", "no file and no number"),
        ("optimize north.csv --holdings north.csv", "none named weight"),
        ("optimize north.csv --holdings absent.csv", "cannot be read"),
        ("optimize north.csv --holdings ~no-such-user/a.csv", "cannot be read"),
        ("optimize --config ~no-such-user/a.toml", "cannot be read"),
        ("optimize north.csv --amount -5", "--amount is -5"),
        ("optimize north.csv --start 2030", "leave 0 rows"),
        ("optimize north.csv --end 2015-13", "give a date"),
        ("optimize north.csv --format xml", "table, csv, json"),
        ("optimize north.csv --engine warp", "choose one of"),
        ("optimize north.csv --report north.csv", "ends in .html"),
        ("optimize north.csv --report north.csv/a.html", "cannot be written"),
        ("report .", "has no manifest.json"),
        ("bench --swarms 0", "swarms"),
        ("sweep north.csv --train 10 --workers 0", "--workers"),
        ("sweep north.csv --train 10 --workers many", "--workers"),
    ],
)
def test_a_mistake_is_one_line_and_exit_code_2(cli, line, message):
    ran = cli(line, 2)
    assert ran.err.startswith("error: ") and ran.err.count("\n") == 1 and not ran.out
    assert message in ran.err


@pytest.mark.parametrize(
    ("fault", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted. Finished work is kept"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "error: the disk is full"),
    ],
)
def test_ctrl_c_and_a_full_disk_end_cleanly(cli, monkeypatch, fault, code, message):
    def fail(_):
        raise fault

    monkeypatch.setattr(os, "fsync", fail)
    assert cli(f"{SWEEP} --out run --no-progress", code).err.startswith(message)


@pytest.mark.parametrize("style", ["table", "csv"])
def test_a_reader_that_leaves_early_is_no_error(cli, monkeypatch, style):
    monkeypatch.setattr("torchswarm.report.pages.picture", lambda draw, caption: caption)
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed, monkeypatch.context() as patched:
        patched.setattr(sys, "stdout", closed)
        ran = cli(f"optimize north.csv --format {style} --report kept.html", 141)
    assert ran.err == "Writing kept.html\n" and Path("kept.html").exists()


def test_a_scheduler_gives_the_same_results(cli):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "processes": False, "dashboard_address": None}
    # Even without a dashboard the scheduler would take port 8787, which may be in use.
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        remote = cli(f"{SWEEP} --format csv --scheduler {cluster.scheduler_address}").out
        assert cluster.scheduler.n_tasks > 0
    assert remote == cli(f"{SWEEP} --format csv").out


def test_a_scheduler_that_is_not_there_is_named(cli):
    dask = pytest.importorskip("dask")
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert f"no scheduler answers at {address}" in cli(f"{SWEEP} --scheduler {address}", 2).err


@pytest.mark.long
def test_bench_fails_only_if_an_engine_does(cli, monkeypatch):
    table = read_csv(cli("bench --assets 5 --swarms 2 --device cpu --format csv").out)
    assert set(table["engine"]) >= {"torch", "numba"} and table["passed"].all()
    broken = table.assign(passed=table["engine"] == "torch", note="it broke")
    monkeypatch.setattr("torchswarm.bench.bench", lambda **_: broken)
    ran = cli("bench --swarms 1", 1)
    assert f"torch {torch.__version__}" in " ".join(ran.out.split()) and "exact CVaR" in ran.out
    assert "FAIL" in ran.out and "it broke" in ran.err
    assert max(map(len, ran.out.splitlines())) <= 80
