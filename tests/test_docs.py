"""The README's commands and examples run, as do those of the API and architecture pages."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import torch

import torchswarm as ts

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands(program):
    lines = "".join(blocks("README.md", "sh")).splitlines()
    found = [shlex.split(line, comments=True) for line in lines if line.startswith(program)]
    assert found
    return found


@pytest.fixture
def users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (100 * (1 + ts.synthetic_market(assets=16, years=3).returns).cumprod()).to_csv("prices.csv")
    return tmp_path


@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/architecture.md"])
def test_python_examples(page, users_folder):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["portfolio"].weights.sum() == pytest.approx(1)
    if page == "README.md":
        spread = names["result"].compare(draws=100).table["weight_spread"].dropna()
        assert len(spread) == 2 and (spread > 0.01).all()


def test_the_examples_of_own_inputs(users_folder, capsys):
    returns = ts.to_returns(ts.read_prices("prices.csv"))
    (0.1 + 0.2 * returns.rolling(126).sum()).resample("BME").last().to_csv("predictions.csv")
    first, *others = blocks("docs/own-inputs.md", "python")
    assert first.count("\n") <= 10
    names = {}
    exec("\n".join([first, *others]), names)
    printed = capsys.readouterr().out
    assert all(name in printed for name in ("model", "HRP", "equal weight"))
    assert abs(names["portfolio"].exposures["beta"]) <= 0.05 + 1e-9


def test_the_examples_of_tracking():
    names = {}
    exec("\n".join(blocks("docs/tracking.md", "python")), names)
    assert names["portfolio"].status == "ok"
    table = names["table"].reset_index().fillna({"max_turnover": 2})
    errors, turnover = (
        table.pivot(index="max_assets", columns="max_turnover", values=column)
        for column in ("tracking_error", "turnover")
    )
    assert (errors.diff().dropna() < 0).all(axis=None)
    assert (errors.loc[10] > names["portfolio"].value).all()
    assert (turnover[0.3] < 0.3).all() and (turnover[2] > 0.5).all()


def test_a_model_learns_the_planted_signal_through_the_optimiser():
    names = {}
    with torch.random.fork_rng():
        exec("\n".join(blocks("docs/learning.md", "python")), names)
    first, second, *noise = names["model"].weight[0].tolist()
    assert first > -second > max(map(abs, noise))
    result = names["result"]
    sharpe = result.summary.set_index("strategy")["sharpe"]
    assert sharpe["trained"] > sharpe["sample mean"] + 0.3
    earning = result.returns(*result.markets, "trained").index
    assert earning[0] > names["returns"].index[120]


def test_the_example_of_a_grid():
    names = {}
    exec(blocks("docs/grids.md", "python")[0], names)
    assert names["comparison"].verdict["settings"].item() == 24


@pytest.mark.parametrize("command", commands("torchswarm"), ids=lambda command: command[1])
def test_readme_commands(command, users_folder, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", command)
    with pytest.raises(SystemExit) as ended:
        runpy.run_module("torchswarm", run_name="__main__")
    assert not ended.value.code
    assert "sharpe" in capsys.readouterr().out.lower()


def test_ci_runs_the_readmes_make_commands():
    for _, target in commands("make"):
        assert re.search(rf"^make {target}\b", (ROOT / ".ci" / "run").read_text(), re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_api_page_names_every_export():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in ts.__all__ if not re.search(rf"\b{name}\b", page)] == []
