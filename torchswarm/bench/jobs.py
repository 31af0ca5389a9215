"""Checks and times the scenario swarm, the exact solvers and a whole sweep, on synthetic data."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchswarm.backtest import WalkForward
from torchswarm.bench import trials
from torchswarm.data import Market, synthetic_market
from torchswarm.pipeline.solve import solve
from torchswarm.problem.constraints import Constraints
from torchswarm.results.sweep import SweepResult
from torchswarm.runtime.devices import CPU, Device
from torchswarm.solvers.exact import Exact
from torchswarm.solvers.search.solver import Swarm
from torchswarm.solvers.solution import Solution
from torchswarm.strategy import Strategy
from torchswarm.sweeps.run import sweep

ASSETS = 30
ROWS = 500
CHECKED = 2  # problems or seeds
COLUMNS = ("job", "engine", "device", "count", "unit", "seconds", "per_second", "error")
_FEW = 5  # holdings
_FIRST_STEPS = Swarm(iterations=5, polish=False)  # later, rounding sends swarms different ways
_STARTS = 256  # of distinct windows


class Job(NamedTuple):
    """`run(count, **where)` does `count` of the `unit`, up to `most`.

    `error(**where)` is its relative distance from another method's answer.
    """

    run: Callable[..., Solution | SweepResult]
    error: Callable[..., float]
    tolerance: float
    unit: str
    most: int
    cpu_only: bool = False


@cache
def _market() -> Market:
    return synthetic_market(ASSETS, years=4)


def _windows(count: int) -> np.ndarray:
    """[count, ROWS, ASSETS], lifted so that each has a positive Sharpe ratio."""
    returns = _market().returns.to_numpy() + 0.001
    return returns[np.arange(count)[:, None] % _STARTS + np.arange(ROWS)]


def _scenario_swarm(count: int, solver: Swarm | None = None, **where: Any) -> Solution:
    solver = solver or Swarm(polish=False, patience=None)
    return solve(returns=_windows(1), objective="var", solver=solver, seeds=count, **where)


def _sharpe(count: int, constraints: Constraints, **where: Any) -> Solution:
    mean, cov = (each[np.arange(count) % _STARTS] for each in _moments())
    return solve(mean, cov, constraints=constraints, solver=Exact(), **where)


@cache
def _moments() -> tuple[np.ndarray, np.ndarray]:
    windows = _windows(_STARTS)
    return windows.mean(1), np.stack([np.cov(each.T) for each in windows])


def _cvar(count: int, **where: Any) -> Solution:
    return solve(returns=_windows(count), objective="cvar", solver=Exact(), **where)


def _sweep(count: int, solver: Swarm | None = None, **where: Any) -> SweepResult:
    solver = solver or Swarm.paper()
    strategies = {str(each): Strategy(clustering=each, solver=solver) for each in (None, "kmeans")}
    return sweep(_market(), strategies, seeds=count, schedule=WalkForward(24), cost_bps=3, **where)


def _against_torch(run: Callable[..., Any], **where: Any) -> float:
    """The median distance from tensor operations on the CPU, which define every method."""

    def figures(result: Solution | SweepResult) -> np.ndarray:
        if isinstance(result, Solution):
            return result.value.cpu().numpy()
        return result.summary["volatility"].to_numpy()

    wanted = figures(run(CHECKED, engine="torch", device=CPU))
    return float(np.median(abs(figures(run(CHECKED, **where)) / wanted - 1)))


def _against_proof(run: Callable[..., Solution], **where: Any) -> float:
    """The larger of that distance, and the gap that the solver proves."""
    return float(np.maximum(_against_torch(run, **where), float(run(CHECKED, **where).gap.max())))


def _exact(run: Callable[..., Solution], most: int, *, cpu_only: bool = False) -> Job:
    return Job(run, partial(_against_proof, run), 1e-6, "problems", most, cpu_only)


def _of_swarms(run: Callable[..., Any], unit: str, most: int) -> Job:
    return Job(run, partial(_against_torch, partial(run, solver=_FIRST_STEPS)), 1e-3, unit, most)


JOBS = {
    "VaR swarm": _of_swarms(_scenario_swarm, "swarms", 2**14),
    "exact Sharpe": _exact(partial(_sharpe, constraints=Constraints(max_weight=0.1)), 2**14),
    "exact CVaR": _exact(_cvar, 2**10),
    f"exact, {_FEW} holdings": _exact(
        partial(_sharpe, constraints=Constraints(max_assets=_FEW)), 2**12, cpu_only=True
    ),
    "sweep": _of_swarms(_sweep, "seeds", 2**12),
}


def jobs(device: Device = None, *, most: int | None = None) -> pd.DataFrame:
    """A row for each job and device. Each is grown to about a second, or to a count of `most`."""
    rows = []
    for name, job in JOBS.items():
        for place in trials.devices(device):
            if place == CPU or not job.cpu_only:
                row = {"job": name, "device": str(place), "unit": job.unit}
                try:
                    rows.append(row | _tried(job, place, min(job.most, most or job.most)))
                except Exception as error:  # finding what is broken is the purpose
                    rows.append(row | {"engine": "none"} | trials.failure(error))
    return pd.DataFrame(rows, columns=[*COLUMNS, "passed", "note"])


def _tried(job: Job, device: torch.device, most: int) -> dict[str, Any]:
    error = job.error(device=device)
    engine = job.run(1, device=device).engine

    def run(count: int) -> None:
        job.run(count, device=device)
        if device.type == "cuda":
            torch.cuda.current_stream(device).synchronize()

    count, seconds = trials.grown(run, min(4, most), most)
    passed = error < job.tolerance
    return {
        "engine": engine,
        "count": count,
        "seconds": seconds,
        "per_second": count / seconds,
        "error": error,
        "passed": passed,
        "note": "" if passed else f"its error is not below {job.tolerance:g}",
    }
