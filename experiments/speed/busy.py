"""The same jobs on an idle machine, and beside a process that keeps one of two cores busy."""

import signal
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import torchswarm as ts
from experiments.common import moments, race, shared, show, windows


def _jobs() -> dict[str, Callable[[], Any]]:
    def market(name: str) -> Any:
        return ts.to_returns(ts.read_prices(shared() / "data" / "markets" / f"{name}.csv"))

    def sweep(seeds: int = 1, **choices: Any) -> Callable[[], Any]:
        return lambda: ts.sweep(nifty, ts.Strategy(**choices), seeds=seeds, cost_bps=3).summary

    nifty = market("nifty50")
    large = market("sp500").drop(columns="SW")  # whose price is stale
    batch = moments(windows(50, 512))
    bare = ts.Swarm(polish=False)
    grid = ts.grid(ts.Strategy(), max_weight=[0.05, 0.1, 0.2], offset=range(3))
    return {
        "sweep": sweep(),
        "sweep, turnover limit": sweep(constraints=ts.Constraints(max_turnover=0.3)),
        "sweep, K-means": sweep(clustering="kmeans"),
        "sweep, CVaR": sweep(objective="cvar"),
        "sweep, 8 holdings": sweep(constraints=ts.Constraints(max_assets=8)),
        "sweep, HRP": sweep(solver=ts.HRP()),
        "sweep, paper, 10 seeds": sweep(10, solver=ts.Swarm.paper()),
        "sweep, 470 assets": lambda: ts.sweep(large, schedule=ts.WalkForward(every=6)).summary,
        "grid and verdict": lambda: ts.sweep(nifty, grid).compare().verdict,
        "optimize": partial(ts.optimize, nifty),
        "optimize, own objective": partial(
            ts.optimize, nifty, ts.Strategy(objective=lambda returns: -returns.abs().mean(-1))
        ),
        "solve, 512 exact": partial(ts.solve, *batch),
        "solve, 512 swarms": partial(ts.solve, *batch, solver=bare),
        "solve, torch engine": partial(
            ts.solve, batch[0][:32], batch[1][:32], solver=bare, engine="torch"
        ),
    }


def busy_core() -> pd.DataFrame:
    neighbour = subprocess.Popen([sys.executable, "-c", "while True: pass"])

    def after(wake_or_stop: signal.Signals, job: Callable[[], Any]) -> None:
        neighbour.send_signal(wake_or_stop)
        job()

    rows = []
    try:
        for name, job in _jobs().items():
            runs = {each: partial(after, each, job) for each in (signal.SIGSTOP, signal.SIGCONT)}
            (idle, _), (busy, _) = race(runs, 3).values()
            rows.append({"job": name, "idle s": idle, "busy s": busy, "x": busy / idle})
    finally:
        neighbour.kill()
        neighbour.wait()
    return show("With one of two cores busy", rows)
