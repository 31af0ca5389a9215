"""Every example in the README and the manual runs, and prints what the page says that it prints."""

import inspect
import os
import re
import runpy
import shlex
import signal
import socket
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts

pytestmark = pytest.mark.filterwarnings("error:.* no effect on the choice of weights")
ROOT = Path(__file__).parents[1]
PAGES = {page.stem: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
NEEDS = {"switching": ["skfolio", "pypfopt"], "large-sweeps": ["duckdb"]}
SLOW = ("sweeps", "switching", "large-sweeps", "reports", "cli", "explaining")
CLUSTER = "127.0.0.1:8786"  # the examples that mention it have their own test


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


def commands(page, program):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith(f"{program} ")]


def run_python(page):
    """The names that the page's blocks leave behind."""
    for module in NEEDS.get(page, ()):
        pytest.importorskip(module)
    names = {}
    with torch.random.fork_rng():
        exec("\n".join(each for each in blocks(page, "python") if CLUSTER not in each), names)
    return names


def missing_from(printed, page):
    """The lines of the page's sample outputs that were not printed. A gap's last bits may vary."""

    def words(text):
        return " ".join(re.sub(r"gap=[\de.-]+", "", text).split())

    shown = "".join(blocks(page, "text")).splitlines()
    return [line for line in shown if words(line.removesuffix("...")) not in words(printed)]


@pytest.fixture(autouse=True)
def users_folder(tmp_path, monkeypatch):
    """The files that the pages take their reader to have."""
    monkeypatch.chdir(tmp_path)
    market = ts.synthetic_market(assets=16, years=3)
    returns = market.returns
    prices = 100 * (1 + returns).cumprod()
    Path("prices").mkdir()
    for file in ("prices.csv", "cac40.csv", "prices/all.csv"):
        prices.to_csv(file)
    prices.iloc[:, :12].to_csv("bel20.csv")
    (1e6 + 0 * prices).to_csv("shares.csv")
    (100 * (1 + market.benchmarks).cumprod()).to_csv("CAC 40 Historical Data.csv")
    pd.Series(3.1, returns.index, name="DGS10").to_csv("DGS10.csv")
    (0.1 + 0.2 * returns.rolling(126).sum()).resample("BME").last().to_csv("predictions.csv")
    betas = pd.Series(np.linspace(0.5, 1.5, 16), returns.columns, name="value")
    betas.rename_axis("asset").to_csv("betas.csv")
    Path("positions.csv").write_text("Symbol,Quantity\nTECH1,500\nBANK1,750\n")


def check_readme(names, printed):
    comparison = names["result"].compare(draws=100)
    assert comparison.verdict["settings"].item() == 84 and "The best of 84" in printed
    assert Path("luck.png").stat().st_size > 10_000 and Path("capacity.png").exists()
    tails = names["verdict"].result
    for name in tails.strategies:
        assert (tails.decisions("market", name, forecasts=False)["gap"] < 1e-6).all()
    assert names["portfolio"].gap < 1e-6 and (names["portfolio"].weights > 1e-9).sum() <= 12


def check_tutorial(names, printed):
    assert missing_from(printed, "tutorial") == []
    assert len(names["stored"].settings) == 40 and Path("momentum.html").exists()


def check_switching(names, printed):
    assert (names["ours"] > 0.01).sum() > 2
    np.testing.assert_allclose(names["ours"], names["from_skfolio"], atol=1e-3)
    np.testing.assert_allclose(names["ours"], list(names["from_pypfopt"].values()), atol=1e-3)
    assert names["weights"].sum() == pytest.approx(1) and len(names["folds"]) >= 2


def check_api(names, printed):
    assert (names["portfolio"].weights - 1 / 12).abs().sum() <= 0.3 + 1e-9
    assert len(names["curve"].points) == 25


def check_architecture(names, printed):
    assert names["portfolio"].weights.sum() == pytest.approx(1)


def check_input_files(names, printed):
    assert names["market"].rate.iloc[0] == pytest.approx(0.031 / 252)


def check_clusters(names, printed):
    """The page shows each clustering with its defaults."""
    assert names["portfolio"].weights.max() <= 0.15 + 1e-9
    for line in blocks("clusters", "python")[0].splitlines()[2:]:
        shown = eval(line, names)
        assert shown == type(shown)()


def check_own_inputs(names, printed):
    assert blocks("own-inputs", "python")[0].count("\n") <= 10
    assert all(name in printed for name in ("model", "HRP", "equal weight"))
    assert abs(names["portfolio"].exposures["beta"]) <= 0.05 + 1e-9


def check_holding_limits(names, printed):
    assert names["portfolio"].status == "ok"
    table = names["table"].reset_index().fillna({"max_turnover": 2})
    errors, turnover = (
        table.pivot(index="max_assets", columns="max_turnover", values=column)
        for column in ("tracking_error", "turnover")
    )
    assert (errors.diff().dropna() < 0).all(axis=None)
    assert (errors.loc[10] > names["portfolio"].value).all()
    assert (turnover[0.3] < 0.3).all() and (turnover[2] > 0.5).all()


def check_hard_problems(names, printed):
    turnover = names["result"].summary.set_index("strategy")["annual_turnover"]
    assert turnover["weighs fees"] < turnover["ignores fees"]


def check_large_books(names, printed):
    net = names["table"]
    assert net["ignores costs"].is_monotonic_decreasing
    assert (net.iloc[-1].drop("ignores costs") > net["ignores costs"].iloc[-1]).all()
    assert Path("capacity.png").exists() and names["portfolio"].gap < 1e-6


def check_explaining(names, printed):
    ticket, earned = names["ticket"], names["result"].returns("market", "momentum", 0)
    np.testing.assert_allclose(names["by_sector"].sum(axis=1), earned, atol=1e-12)
    assert ticket["shares"].any() and ticket["weight"].abs().max() <= 0.1
    assert ticket["weight"].abs().sum() <= 1 and abs(ticket["weight"].sum()) < 0.002
    assert Path("factsheet.html").exists() and pd.read_csv("orders.csv")["weight"].max() <= 0.15


def check_risk(names, printed):
    assert names["result"].summary["evar"].notna().all()
    assert names["pooled"].mean["TECH1"] + 0.02 == pytest.approx(0.05)  # it is over the rate


def check_tensors(names, printed):
    weights = names["solution"].weights
    assert weights.shape == (2, 100, 3) and (weights[0, :, 2] == 0).all()
    first, second, *noise = names["model"].weight[0].tolist()
    assert first > -second > max(map(abs, noise))
    result = names["result"]
    sharpe = result.summary.set_index("strategy")["sharpe"]
    assert sharpe["trained"] > sharpe["sample mean"] + 0.3
    earning = result.returns(*result.markets, "trained").index
    assert earning[0] > names["returns"].index[120]


def check_grids(names, printed):
    assert names["comparison"].verdict["settings"].item() == 24


def check_sweeps(names, printed):
    assert names["result"].summary["sharpe"].nunique() == 50  # each seed has its own resample
    assert names["validated"].returns("market", "objective=variance", 0).shape[1] == 11


def check_large_sweeps(names, printed):
    assert len(names["result"].summary) == 2 * 2 * 20


def check_reports(names, printed):
    assert Path("sweep.html").exists()


def check_cli(names, printed):
    assert pd.read_csv("held.csv")["weight"].sum() == pytest.approx(1)


def with_examples():
    for page in PAGES:
        if blocks(page, "python") or commands(page, "torchswarm"):
            yield pytest.param(page, marks=[pytest.mark.long] * (page in SLOW))


@pytest.mark.parametrize("page", [each for each in with_examples() if each.values != ("gpu",)])
def test_a_pages_examples_run(page, monkeypatch, capsys):
    names = run_python(page)
    printed = capsys.readouterr().out
    for command in commands(page, "torchswarm"):
        arguments, file = (command[:-2], command[-1]) if ">" in command else (command, None)
        monkeypatch.setattr(sys, "argv", arguments)
        with pytest.raises(SystemExit) as ended:
            runpy.run_module("torchswarm", run_name="__main__")
        output = capsys.readouterr()
        assert not ended.value.code, output.err
        assert re.search("sharpe|weight", output.out, re.IGNORECASE)
        if file:
            Path(file).write_text(output.out)
    globals()["check_" + page.lower().replace("-", "_")](names, printed)


@pytest.mark.long
def test_the_gpu_pages_check_passes_on_this_machine():
    (command,) = commands("gpu", "torchswarm")
    brief = [sys.executable, "-m", *command, "--assets", "8", "--swarms", "4"]
    assert "numba" in subprocess.run(brief, check=True, capture_output=True, text=True).stdout


@pytest.mark.long
def test_the_readme_shows_what_the_nifty_50_gives(shared, capsys):
    Path("prices.csv").write_bytes((shared / "data" / "markets" / "nifty50.csv").read_bytes())
    (1e6 + 0 * ts.read_prices("prices.csv")).to_csv("shares.csv")
    run_python("README")
    assert missing_from(capsys.readouterr().out, "README") == []


def test_a_sample_output_that_is_not_printed_is_noticed():
    assert len(missing_from("Market(20 assets, 1564 periods, 252 a year)", "tutorial")) > 10


@pytest.mark.long
def test_the_dask_recipe_runs_on_two_cpu_workers():
    pytest.importorskip("distributed")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    (recipe,) = blocks("large-sweeps", "sh")
    recipe = recipe.replace("8786", port).replace("0 1 2 3 4 5 6 7", "0 1").replace("0.125", "0.5")
    (example,) = (each for each in blocks("large-sweeps", "python") if CLUSTER in each)
    example = example.replace("8786", port).replace("(8)", "(2, timeout=90)").replace("10_000", "4")
    names = {"ts": ts, "markets": ts.synthetic_market(8, 3), "strategies": ts.Strategy.paper()}
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    shell = ["bash", "-c", recipe + "wait"]
    with subprocess.Popen(shell, env=os.environ | path, start_new_session=True) as cluster:
        try:
            exec(example, names)
        finally:
            os.killpg(cluster.pid, signal.SIGKILL)
    assert ts.load("runs/large").seeds.tolist() == [0, 1, 2, 3]


def test_ci_runs_the_readmes_make_commands():
    targets = [target for _, target in commands("README", "make")]
    run_by_ci = re.findall(r"^make (\S+)", (ROOT / ".ci" / "run").read_text(), re.MULTILINE)
    assert targets and set(targets) <= set(run_by_ci)


def test_every_experiment_that_a_page_names_exists():
    text = "".join(page.read_text() for page in PAGES.values())
    modules = set(re.findall(r"python -m ((?:experiments|tests)[\w.]*\w)", text))
    assert len(modules) > 10 and [name for name in modules if not find_spec(name)] == []
    files = re.findall(r"python (experiments/\S+\.py)", text)
    assert [file for file in files if not (ROOT / file).exists()] == []


@pytest.mark.parametrize("page", PAGES.values(), ids=list(PAGES))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", PAGES.values(), ids=list(PAGES))
def test_calls_in_running_text_name_real_arguments(page):
    for name, arguments in re.findall(r"`(?:ts\.)?(\w+)\(([^`]*)\)`", page.read_text()):
        if name in ts.__all__ and name != "grid":  # whose keywords are the user's axes
            own = re.sub(r"\(.*\)", "", arguments)  # without the calls inside it
            known = inspect.signature(getattr(ts, name)).parameters
            assert set(re.findall(r"(\w+)=", own)) <= set(known), f"{name}({arguments})"


def test_the_readme_lists_every_page():
    readme = PAGES["README"].read_text()
    assert [page for page in PAGES if f"docs/{page}.md" not in readme] == ["README"]


def test_the_api_page_names_every_export():
    page = PAGES["api"].read_text()
    assert [name for name in ts.__all__ if not re.search(rf"\b{name}\b", page)] == []
