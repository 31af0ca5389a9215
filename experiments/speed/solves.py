"""Warm solves in one process."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchswarm as ts
from experiments.common import moments, race, sharpe, show, windows
from experiments.speed import exact_peers, swarm_peers

EQUAL_WORK = ts.Swarm(particles=64, iterations=200, polish=False, patience=None)
PARTICLE_STEPS = 64 * 200


def ours(mean: np.ndarray, cov: np.ndarray, **options: Any) -> np.ndarray:
    return ts.solve(mean, cov, device="cpu", **options).weights.numpy()


def _shortfall(weights: np.ndarray, mean: np.ndarray, cov: np.ndarray, limits: Any) -> np.ndarray:
    best = sharpe(ours(mean, cov, constraints=limits, solver=ts.Exact()), mean, cov)
    return 100 * (1 - sharpe(weights, mean, cov) / best)


def equal_work() -> pd.DataFrame:
    """Every library solves distinct problems with one seed each, at its best of two batch sizes."""
    libraries = {
        "torchswarm, numba": (lambda *m: partial(ours, *m, solver=EQUAL_WORK), (256, 2048)),
        "torchswarm, torch": (
            lambda *m: partial(ours, *m, solver=EQUAL_WORK, engine="torch"),
            (256,),
        ),
        "evosax": (swarm_peers.evosax, (32, 256)),
        "EvoX": (swarm_peers.evox, (32, 128)),
        "pyswarms": (swarm_peers.pyswarms, (8,)),
    }
    rows = []
    for assets in (20, 50):
        mean, cov = moments(windows(assets, 2048))
        entries = {
            (name, size): prepare(mean[:size], cov[:size])
            for name, (prepare, sizes) in libraries.items()
            for size in sizes
        }
        results, found = race(entries, 7), []
        for name, (_, sizes) in libraries.items():
            rate = max(size / results[name, size][0] for size in sizes) * PARTICLE_STEPS / 1e6
            weights = results[name, sizes[-1]][1]
            short = np.median(_shortfall(weights, mean[: sizes[-1]], cov[: sizes[-1]], None))
            found.append({"assets": assets, "library": name, "M steps/s": rate, "% short": short})
        rates = {row["library"]: row["M steps/s"] for row in found}
        rows += [
            row | {f"x {peer}": row["M steps/s"] / rates[peer] for peer in ("evosax", "EvoX")}
            for row in found
        ]
    title = "Equal work: Sharpe in the search box, 64 particles x 200 steps, on "
    return show(title + torch.backends.cpu.get_cpu_capability(), rows)


def share_of_matmul() -> pd.DataFrame:
    """Only the quadratic form's N(N + 1) flops count, which is half those of a dense product."""
    square, rows = torch.randn(2048, 2048), []
    for assets, seeds in ((50, 512), (200, 48), (471, 12)):
        problems = moments(windows(assets, 2, rows=1250))
        swarms = partial(ours, *problems, solver=EQUAL_WORK, seeds=seeds)
        results = race({"swarms": swarms, "matmul": lambda: [square @ square for _ in range(4)]}, 7)
        rate = 2 * seeds * PARTICLE_STEPS * assets * (assets + 1) / results["swarms"][0] / 1e9
        peak = 8 * 2048**3 / results["matmul"][0] / 1e9
        rows.append({"assets": assets, "GFLOP/s": rate, "matmul": peak, "%": 100 * rate / peak})
    return show("Share of the rate of torch's float32 matrix product", rows)


def capped_sharpe() -> pd.DataFrame:
    histories, cap = windows(50, 2048), 0.1
    (mean, cov), limits = moments(histories), ts.Constraints(max_weight=cap)
    solvers = {
        "torchswarm Exact()": lambda: ours(mean, cov, constraints=limits, solver=ts.Exact()),
        "DAQP": lambda: exact_peers.daqp(mean, cov, cap),
        "PyPortfolioOpt": lambda: exact_peers.pyportfolioopt(mean[:64], cov[:64], cap),
        "skfolio": lambda: exact_peers.skfolio(histories[:32], cap),
        "Exact(), one a call": lambda: np.concatenate(
            [ours(mean[at], cov[at], constraints=limits, solver=ts.Exact()) for at in range(64)]
        ),
    }
    rows = []
    for name, (seconds, weights) in race(solvers, 5).items():
        short = _shortfall(weights, mean[: len(weights)], cov[: len(weights)], limits)
        rows.append(
            {"solver": name, "solves/s": len(weights) / seconds, "worst % off": abs(short).max()}
        )
    rates = {row["solver"]: row["solves/s"] for row in rows}
    for row in rows:
        row |= {f"x {peer}": row["solves/s"] / rates[peer] for peer in ("DAQP", "PyPortfolioOpt")}
    return show("Maximum Sharpe, 50 assets, cap 10%", rows)


def threads() -> pd.DataFrame:
    run = partial(ours, *moments(windows(50, 16)), solver=EQUAL_WORK, seeds=100)
    square, rows = torch.randn(3072, 3072), []

    def on_threads(count: int, work: Any) -> None:
        torch.set_num_threads(count)
        work()

    for name, work in (("swarms", run), ("torch matmul", lambda: square @ square)):
        results = race({count: partial(on_threads, count, work) for count in (1, 2)}, 11)
        rows.append({"work": name, "speed-up": results[1][0] / results[2][0]})
    return show("Two threads against one", rows)
