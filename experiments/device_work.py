"""python -m experiments.device_work [counts] [host_share]

What a sweep asks of a GPU, counted on the tests' pretend one. No figure here is a GPU's timing.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytest

import torchswarm as ts
from experiments.common import MARKETS, shared, show
from tests.solvers.engines.pretend_cuda import GPU, pretend_cuda, pretend_triton
from torchswarm.sweeps import run, runners

PAPER = {name: ts.Strategy.paper(name) for name in ("swarm", "hierarchical", "kmeans", "dbscan")}


def _markets() -> dict[str, Any]:
    folder = shared() / "data" / "markets"
    return {name: ts.to_returns(ts.read_prices(folder / f"{name}.csv")) for name in MARKETS}


@contextmanager
def _pretending() -> Iterator[Any]:
    with pytest.MonkeyPatch.context() as patch, pretend_cuda(patch, triton=True) as gpu:
        pretend_triton(patch, gpu)
        gpu.free = 2**34  # a card of 16 GiB
        yield gpu


def counts() -> None:
    markets = _markets()
    var = ts.Strategy(objective="var")
    jobs = {
        "six markets, --paper, 100 seeds": (markets, PAPER, 100),
        "Nifty 50, VaR, 4 seeds": (markets["nifty50"], var, 4),
        "six markets, VaR, 1 seed": (markets, var, 1),
    }
    rows = []
    for name, (market, strategies, seeds) in jobs.items():
        with _pretending() as gpu:
            ts.sweep(market, strategies, seeds=seeds, device=GPU)
        figures = {"operations": gpu.operations, "host waits": len(gpu.waits)}
        rows.append({"job": name, **figures, "kernels": gpu.launches, "graphs": len(gpu.graphs)})
    show("Work on the pretend GPU", rows)


class _InTurn(runners.Runner):
    """Without overlap, so that the host's time and the device's add up."""

    has_gpus = True


def host_share() -> None:
    """The CPU does the device's work too. The rest, pretence included, is the host's time."""
    markets = _markets()
    rows = []
    for seeds in (2, 100, 1000):  # the first loads the kernels
        with _pretending() as gpu, pytest.MonkeyPatch.context() as patch:
            patch.setattr(run, "OverlappingRunner", _InTurn)
            start = time.perf_counter()
            result = ts.sweep(markets, PAPER, seeds=seeds, device=GPU)
            total = time.perf_counter() - start
        host = total - gpu.seconds
        stages = {f"{name} s": result.seconds[name] for name in ("estimation", "clustering")}
        rows.append(
            {"seeds": seeds, "all s": total, "host s": host, **stages, "%": 100 * host / total}
        )
    show("The host's share of the six-market --paper sweep", rows[1:])


if __name__ == "__main__":
    parts = {"counts": counts, "host_share": host_share}
    for part in sys.argv[1:] or parts:
        parts[part]()
