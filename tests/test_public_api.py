"""What a user sees of the public names: docstrings, types and reprs."""

import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest

import torchswarm as ts
from tests.sweeps.support import QUICK, SCHEDULE, returns
from torchswarm.bench import bench
from torchswarm.estimation.base import MeanModel
from torchswarm.estimation.factors import FactorModel
from torchswarm.problem.objectives.quadratic import QuadraticObjective
from torchswarm.problem.objectives.risk import RiskObjective
from torchswarm.problem.terms.measure import AtLevel, Measure
from torchswarm.solvers.rules.base import Rule

SEAMS = (Rule, QuadraticObjective, RiskObjective, Measure, AtLevel, MeanModel, FactorModel)
PUBLIC = {name: getattr(ts, name) for name in ts.__all__} | {"bench": bench}
RESULTS = (
    ts.Portfolio,
    ts.Frontier,
    ts.Solution,
    ts.SweepResult,
    ts.Comparison,
    ts.MarketData,
    ts.Grid,
)
MAIN_CALLS = [
    "Market",
    "Strategy",
    "optimize",
    "frontier",
    "solve",
    "sweep",
    "load",
    "read_prices",
    "read_volumes",
    "grid",
]


def members(kind):
    """The public methods and properties that this package gives a class."""
    for name, member in inspect.getmembers_static(kind):
        for wrapped in ("__func__", "fget", "func"):
            if isinstance(member, classmethod | property | cached_property):
                member = getattr(member, wrapped, member)
        ours = str(getattr(member, "__module__", "")).startswith("torchswarm")
        of_a_seam = any(hasattr(seam, name) for seam in SEAMS)
        if ours and inspect.isfunction(member) and name[0] != "_" and not of_a_seam:
            yield name, member


def section(item, title):
    """The names that a section of the docstring describes, or None if it has no such section."""
    found = re.search(rf"^{title}:\n((?:    .*\n?)+)", inspect.cleandoc(item.__doc__), re.MULTILINE)
    return found and re.findall(r"^    \**(\w+):", found[1], re.MULTILINE)


def arguments(item):
    return [name for name in inspect.signature(item).parameters if name not in ("self", "cls")]


CLASSES = {name: item for name, item in PUBLIC.items() if inspect.isclass(item)}
FUNCTIONS = {name: item for name, item in PUBLIC.items() if name not in CLASSES} | {
    f"{owner}.{name}": member for owner, kind in CLASSES.items() for name, member in members(kind)
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_says_what_it_takes_returns_and_raises(name):
    function = FUNCTIONS[name]
    assert function.__doc__
    if taken := arguments(function):
        assert section(function, "Args") == taken
        assert "Returns:" in function.__doc__
        if name not in ("Swarm.paper", "SwarmEstimator.get_params"):
            assert section(function, "Raises") == ["InputError"]


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_its_arguments_or_its_attributes(name):
    kind = CLASSES[name]
    if kind is ts.Status:
        assert section(kind, "Attributes") == list(kind.__members__)
    elif kind not in RESULTS:
        assert (section(kind, "Args") or []) == arguments(kind.__init__)
    elif dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind) if field.name[0] != "_"]
        assert section(kind, "Attributes") == fields
    else:
        assert section(kind, "Attributes")


def test_the_skfolio_optimiser_describes_its_arguments():
    pytest.importorskip("skfolio")
    from torchswarm.integrations.skfolio import SwarmOptimization

    assert section(SwarmOptimization, "Args") == arguments(SwarmOptimization.__init__)


@pytest.mark.parametrize(
    "name", sorted({*MAIN_CALLS, *(name for name, item in PUBLIC.items() if ">>>" in item.__doc__)})
)
def test_an_example_prints_what_it_says(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (100 * (1 + returns()).cumprod()).to_csv("prices.csv")
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"ts": ts}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed


def test_type_checkers_import_what_runs():
    source = Path(ts.__file__).read_text()
    seen = {}
    exec(
        "\n".join(
            re.findall(r"^    (from torchswarm.*\([^)]*\)|from torchswarm.*)", source, re.MULTILINE)
        ),
        seen,
    )
    assert {name: seen[name] for name in ts.__all__} == {n: getattr(ts, n) for n in ts.__all__}


@pytest.mark.long
def test_mypy_sees_real_types_through_the_package(tmp_path):
    lines = [f"reveal_type(ts.{name})" for name in ts.__all__]
    lines += ["reveal_type(ts.sweep(0).compare())", "ts.optimise", "ts.Swarm(particles='many')"]
    (tmp_path / "use.py").write_text("\n".join(["import torchswarm as ts", *lines]))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "use.py"]
    said = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    revealed = re.findall(r'Revealed type is "(.*)"', said.stdout)
    assert len(revealed) == len(ts.__all__) + 1, said.stdout + said.stderr
    assert "Any" not in revealed
    assert revealed[-1].endswith(".Comparison")
    assert re.findall(r": error: .*\[(.*)\]", said.stdout) == ["attr-defined", "arg-type"]


def test_results_are_of_exported_types_and_reprs_are_short():
    market = ts.synthetic_market(500, years=1)
    labels = market.returns.columns
    limits = ts.Constraints(
        max_weight=dict.fromkeys(labels, 0.1), groups={"all": ts.Group(labels, max_weight=1)}
    )
    result = ts.sweep(returns(), QUICK, seeds=2, schedule=SCHEDULE)
    made = [
        ts.optimize(market),
        ts.frontier(returns(), points=3),
        ts.solve(np.ones((50, 9)), np.eye(9), seeds=50),
        result,
        result.compare(),
        result.markets["market"],
        ts.grid(offset=range(500)),
    ]
    assert tuple(map(type, made)) == RESULTS
    for shown in (
        *made[:4],
        *made[5:],
        market,
        ts.Strategy(constraints=limits, clustering="dbscan"),
    ):
        assert len(repr(shown)) < 300 and "\n" not in repr(shown)
    assert repr(ts.Strategy()) == "Strategy()"
    assert eval(repr(ts.Strategy.paper("dbscan")), dict(PUBLIC)) == ts.Strategy.paper("dbscan")


def test_a_printed_portfolio_lists_its_holdings_as_text():
    table = returns(30).rename(columns={"TECH1": "a\x1b[2Jb"})
    caps = dict.fromkeys(table, 0.0) | {"a\x1b[2Jb": 0.75, "BANK1": 0.25}
    two = ts.optimize(table, ts.Strategy(constraints=ts.Constraints(max_weight=caps)))
    assert [line.split() for line in str(two).splitlines()[1:3]] == [
        ["a\\x1b[2Jb", "75.00%"],
        ["BANK1", "25.00%"],
    ]
    assert "limits that cost most" in str(two) and "\x1b" not in str(two)
    *listed, rest, box = str(ts.optimize(table)).splitlines()[1:]
    shares = [float(line.split()[-1].rstrip("%")) for line in (*listed, rest)]
    assert len(listed) == 20 and "10 more" in rest and "search box" in box
    assert sum(shares) == pytest.approx(100, abs=0.1)
