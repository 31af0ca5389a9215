"""python -m experiments.device_work [sweeps] [finishes] [torch_alone]

What a sweep asks of a GPU, counted on the tests' pretend one. No figure here is a GPU's timing.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from experiments import capacity
from experiments.common import MARKETS, shared, show
from tests.solvers.engines.pretend_cuda import GPU, pretend_cuda, pretend_triton
from torchswarm.sweeps import run, runners

PAPER = {name: ts.Strategy.paper(name) for name in ("swarm", "hierarchical", "kmeans", "dbscan")}
TWICE_A_YEAR = ts.WalkForward(train=12, every=6, window="rolling")
_book = cache(capacity.inputs)


@cache
def _markets() -> dict[str, pd.DataFrame]:
    folder = shared() / "data" / "markets"
    return {name: ts.to_returns(ts.read_prices(folder / f"{name}.csv")) for name in MARKETS}


def _paper(seeds: int) -> Any:
    return ts.sweep(_markets(), PAPER, seeds=seeds, device=GPU)


def _on_nifty(strategies: Any, last: int = 0, **more: Any) -> Any:
    returns = _markets()["nifty50"].iloc[-last:]
    return ts.sweep(returns, strategies, schedule=TWICE_A_YEAR, device=GPU, **more)


def _var(seeds: int) -> Any:
    return _on_nifty(ts.Strategy(objective="var"), seeds=seeds)


def _prospect(returns: Any) -> Any:
    return (returns.relu() - 2.25 * (-returns).relu()).mean(-1)


def _own(seeds: int) -> Any:
    assets = _markets()["nifty50"].columns
    sectors = {f"sector {at}": (list(assets[at::5]), 0.1, 0.3) for at in range(5)}
    limits = ts.Constraints(groups=sectors)
    strategy = ts.Strategy(objective=_prospect, constraints=limits)
    return _on_nifty(strategy, last=500, seeds=seeds)  # its finish is slow to simulate


def _caps(settings: int) -> Any:
    caps = [{"cvar": cap} for cap in np.linspace(0.02, 0.04, settings).tolist()]
    return _on_nifty(ts.grid(ts.Strategy(objective="return"), max_risk=caps))


def _sizes(settings: int) -> Any:
    """Weekly for a quarter, on 461 stocks."""
    returns, volumes, forecasts = _book()
    strategy = capacity.strategy(forecasts[0], capacity.A_WEEK)
    sizes = ts.grid(strategy, amount=np.geomspace(1e7, 1e10, settings).tolist())
    rows = capacity.TRAIN + 13 * capacity.WEEK
    market = ts.Market(returns.iloc[:rows], periods_per_year=252)
    costs = {"cost_bps": capacity.COST_BPS, "impact": ts.Impact(volumes)}
    return ts.sweep(market, sizes, schedule=capacity.SCHEDULE, device=GPU, **costs)


SWEEPS: dict[str, tuple[Callable[[int], Any], tuple[int, int]]] = {
    "the paper's algorithms, by seeds": (_paper, (25, 100)),
    "VaR with its finish, by seeds": (_var, (2, 8)),
    "an own objective under sectors, by seeds": (_own, (2, 8)),
    "CVaR caps, by settings": (_caps, (8, 32)),
    "factors and impact, by fund sizes": (_sizes, (4, 16)),
}


class _InTurn(runners.Runner):
    """Without overlap, so that the host's time and the device's add up."""

    has_gpus = True


@contextmanager
def _pretending() -> Iterator[Any]:
    with pytest.MonkeyPatch.context() as patch, pretend_cuda(patch, triton=True) as gpu:
        pretend_triton(patch, gpu)
        patch.setattr(run, "OverlappingRunner", _InTurn)
        gpu.free = 2**34  # a card of 16 GiB
        yield gpu


def measured(sweep: Callable[[int], Any], size: int) -> dict[str, Any]:
    """The CPU does the device's work too. The rest, less the pretence, is the host's time."""
    with _pretending() as gpu:
        start = time.perf_counter()
        sweep(size)
        total = time.perf_counter() - start - gpu.pretence
    host = total - gpu.seconds
    counts = {"operations": gpu.operations, "waits": len(gpu.waits), "graphs": len(gpu.graphs)}
    return {"size": size, **counts, "all s": total, "host s": host, "host %": 100 * host / total}


def sweeps() -> None:
    rows = []
    torch.set_num_threads(1)  # so that the clock counts the CPU's time
    for sweep in (_paper, _sizes):  # imports and kernels load
        measured(sweep, 1)
    for name, (sweep, sizes) in SWEEPS.items():
        rows += [{"sweep": name} | measured(sweep, size) for size in sizes]
    show("Work on the pretend GPU", rows)


def finishes() -> None:
    rows = []
    for objective in ("var", "calmar"):
        wanted, _ = _finished(objective, "auto")
        found, seconds = _finished(objective, "torch")
        short = 100 * (wanted - found) / abs(wanted)
        figures = {"mean %": short.mean(), "median %": np.median(short), "worst %": short.max()}
        rows.append({"objective": objective, "solves": len(short), **figures, "s": seconds})
    show("How far engine='torch' ends short of the default route", rows)


def torch_alone() -> None:
    """Run it under NUMBA_DISABLE_JIT=1 too, to see that it needs no kernel."""
    rows = [{"objective": name, "s": _finished(name, "torch")[1]} for name in ("var", "calmar")]
    show("The time of engine='torch'", rows)


def _finished(objective: str, engine: str) -> tuple[np.ndarray, float]:
    """The values for the last three years of each market and two seeds, and the seconds."""
    values, start = [], time.perf_counter()
    for returns in _markets().values():
        years = returns.iloc[-750:].dropna(axis=1).to_numpy().reshape(3, 250, -1)
        found = ts.solve(returns=years, objective=objective, seeds=2, engine=engine)
        values.append(found.value.numpy().ravel())
    return np.concatenate(values), time.perf_counter() - start


if __name__ == "__main__":
    parts = {"sweeps": sweeps, "finishes": finishes, "torch_alone": torch_alone}
    for part in sys.argv[1:] or ("sweeps", "finishes"):
        parts[part]()
