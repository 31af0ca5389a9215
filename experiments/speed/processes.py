"""Whole processes and whole sweeps."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from typing import Any

import pandas as pd

import torchswarm as ts
from experiments.common import MARKETS, moments, race, shared, show, timed, windows

FIRST_CALL = """
import time
start = time.perf_counter()
import torch
loaded = time.perf_counter()
import torchswarm as ts
from torchswarm import Constraints, Strategy, Swarm
ts.optimize(ts.synthetic_market({}), Strategy({}))
print(loaded - start, time.perf_counter() - loaded)
"""
FIRST_CALLS = [
    (20, ""),
    (100, "constraints=Constraints(max_weight=0.05)"),
    (500, ""),
    (20, "objective='cvar'"),
    (20, "clustering='kmeans'"),
    (20, "constraints=Constraints(max_assets=4)"),
    (20, "solver=Swarm.paper()"),
    (20, "objective='var'"),
    (200, "objective='variance', constraints=Constraints(max_assets=10)"),
    (50, "objective='var', constraints=Constraints(max_assets=5)"),
]
METHODS = (None, "hierarchical", "kmeans", "dbscan")


def _python(*arguments: str, **variables: str) -> str:
    command = [sys.executable, *arguments]
    return subprocess.check_output(
        command, env=os.environ | variables, stderr=subprocess.DEVNULL, text=True
    )


def first_call() -> pd.DataFrame:
    def seconds(call: tuple[int, str], cache: str) -> list[float]:
        printed = _python("-c", FIRST_CALL.format(*call), NUMBA_CACHE_DIR=cache)
        return [float(each) for each in printed.split()]

    rows = []
    with tempfile.TemporaryDirectory() as filled:
        start = time.perf_counter()
        _python("-m", "torchswarm", "compile", NUMBA_CACHE_DIR=filled)
        show("torchswarm compile", [{"s": time.perf_counter() - start}])
        for call in FIRST_CALLS:
            with tempfile.TemporaryDirectory() as empty:
                importing, cold = seconds(call, empty)
            figures = {
                "cold s": cold,
                "x import": cold / importing,
                "warm s": seconds(call, filled)[1],
            }
            rows.append({"assets": call[0], "Strategy(...)": call[1], **figures})
    return show("Seconds from after `import torch` to the end of a first optimize", rows)


def _files() -> list[str]:
    return [str(shared() / "data" / "markets" / f"{name}.csv") for name in MARKETS]


def whole_sweep() -> pd.DataFrame:
    """The paper's four algorithms, in which every decision of every seed is a swarm."""
    markets = {file: ts.to_returns(ts.read_prices(file)) for file in _files()}
    strategies = {name: ts.Strategy.paper(name) for name in ("swarm", *METHODS[1:])}
    _, result = timed(lambda: ts.sweep(markets, strategies, seeds=100), 1)
    swarms = int(result.summary["decisions"].sum())

    start = time.perf_counter()
    _python("-m", "torchswarm", "sweep", *_files(), "--paper", "--seeds", "100")
    seconds = time.perf_counter() - start
    table = result.compare().table
    by_method = table[table["kind"] == "strategy"].groupby("strategy")
    spreads = by_method["weight_spread"].median().reset_index()
    show("Median weight spread over seeds", spreads.to_dict("records"))
    show("Seconds by stage, in one process", [result.seconds])
    rows = [{"swarms": swarms, "process s": seconds, "swarms/s": swarms / seconds}]
    return show("Six markets, the paper's four algorithms, 100 seeds, as a whole process", rows)


def agreeing_seeds() -> pd.DataFrame:
    """The default solver with 200 seeds, against the exact solver with one."""
    markets = {file: ts.to_returns(ts.read_prices(file)) for file in _files()}
    one = markets[_files()[2]]
    mean, cov = moments(windows(50, 256))
    limited = ts.Constraints(max_turnover=0.3)

    def sweep(given: Any, solver: Any, seeds: int, methods: Any = (None,), **choices: Any) -> Any:
        strategies = {str(m): ts.Strategy(clustering=m, solver=solver, **choices) for m in methods}
        return ts.sweep(given, strategies, seeds=seeds, cost_bps=3).summary

    def stored(solver: Any, seeds: int) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            return ts.sweep(markets, ts.Strategy(solver=solver), seeds=seeds, out=folder).summary

    jobs = {
        "six markets, four methods": partial(sweep, markets, methods=METHODS),
        "six markets": partial(sweep, markets),
        "one market": partial(sweep, one),
        "one market, turnover limit": partial(sweep, one, constraints=limited),
        "solve, 256 problems": lambda solver, seeds: ts.solve(
            mean, cov, solver=solver, seeds=seeds
        ),
        "six markets, stored": stored,
    }
    rows = []
    for name, job in jobs.items():
        runs = {"exact": partial(job, ts.Exact(), 1), "default": partial(job, ts.Swarm(), 200)}
        (exact, _), (default, _) = race(runs, 5).values()
        rows.append({"job": name, "Exact() s": exact, "200 seeds s": default, "x": default / exact})
    return show("The default with 200 seeds, over one seed of Exact()", rows)


def scaling() -> pd.DataFrame:
    """Rolling windows, so that ten times the dates is ten times the work."""
    rows, schedule = [], ts.WalkForward(train=24, window="rolling")
    for name, years, seeds in (("usual", 6, 100), ("10x seeds", 6, 1000), ("10x dates", 42, 100)):
        market = ts.synthetic_market(assets=40, years=years)
        seconds, result = timed(
            lambda m=market, s=seeds: ts.sweep(m, ts.Strategy.paper(), seeds=s, schedule=schedule),
            1,
        )
        swarms = int(result.summary["decisions"].sum())
        rows.append(
            {
                "size": name,
                "swarms": swarms,
                "seconds": seconds,
                "ms a swarm": 1e3 * seconds / swarms,
            }
        )
    return show("Growth with seeds and dates (synthetic market, 40 assets)", rows)
