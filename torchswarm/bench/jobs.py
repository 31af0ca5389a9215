"""Checks and times every route and a whole sweep, on synthetic data."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchswarm.backtest import WalkForward
from torchswarm.bench import trials
from torchswarm.data import Market, synthetic_market
from torchswarm.estimation import Factors
from torchswarm.estimation.plan import Plan
from torchswarm.pipeline.solve import solve
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.objectives.mean_variance import Utility
from torchswarm.results.sweep import SweepResult
from torchswarm.runtime.devices import CPU, Device
from torchswarm.solvers.exact import Exact
from torchswarm.solvers.placement import SCENARIO_SWARMS, SWARMS
from torchswarm.solvers.search.solver import Swarm
from torchswarm.solvers.solution import Solution
from torchswarm.strategy import Strategy
from torchswarm.sweeps.run import sweep

ASSETS = 30
ROWS = 500
BOOK = 300  # assets under a factor model
CHECKED = 2  # problems or seeds
COLUMNS = ("job", "engine", "device", "count", "unit", "seconds", "per_second", "error")
_PAIR = "seconds_for_two"
_FEW = 5  # holdings
_BARE = Swarm(polish=False, patience=None)
_FIRST_STEPS = Swarm(iterations=5, polish=False)  # later, rounding sends swarms different ways
_STARTS = 256  # of distinct windows


class Job(NamedTuple):
    """`run(count, **where)` does `count` of the `unit`, up to `most`.

    `error(**where)` is its relative distance from another method's answer. `route` names
    the threshold that it measures, towards which each of the `unit` counts as so much `work`.
    """

    run: Callable[..., Solution | SweepResult]
    error: Callable[..., float]
    tolerance: float
    unit: str
    most: int
    cpu_only: bool = False
    route: str | None = None
    work: int = 1


@cache
def _market() -> Market:
    return synthetic_market(ASSETS, years=4)


def _windows(count: int) -> np.ndarray:
    """[count, ROWS, ASSETS], lifted so that each has a positive Sharpe ratio."""
    returns = _market().returns.to_numpy() + 0.001
    return returns[np.arange(count)[:, None] % _STARTS + np.arange(ROWS)]


def _scenario_swarm(count: int, solver: Swarm = _BARE, **where: Any) -> Solution:
    return solve(returns=_windows(1), objective="var", solver=solver, seeds=count, **where)


def _sharpe_swarm(count: int, solver: Swarm = _BARE, **where: Any) -> Solution:
    return solve(*(each[0] for each in _moments()), solver=solver, seeds=count, **where)


def _on_moments(count: int, constraints: Constraints, **more: Any) -> Solution:
    mean, cov = (each[np.arange(count) % _STARTS] for each in _moments())
    return solve(mean, cov, constraints=constraints, solver=Exact(), **more)


@cache
def _moments() -> tuple[np.ndarray, np.ndarray]:
    windows = _windows(_STARTS)
    return windows.mean(1), np.stack([np.cov(each.T) for each in windows])


def _on_scenarios(count: int, **more: Any) -> Solution:
    return solve(returns=_windows(count), solver=Exact(), **more)


def _on_factors(count: int, steps: int = 1, **more: Any) -> Solution:
    """With several `steps`, a plan whose forecasts fade."""
    draws = np.random.default_rng(0)
    loadings, mean = draws.normal(0, 0.1, (BOOK, 5)), draws.normal(0.05, 0.05, (count, BOOK))
    cov = Factors(loadings=loadings, factor_cov=np.eye(5), specific=np.full(BOOK, 0.04))
    if steps > 1:
        more |= {"holdings": np.full(BOOK, 1 / BOOK), "cost": 0.005}
    forecast = Plan([mean / 2**step for step in range(steps)]) if steps > 1 else mean
    return solve(forecast, cov, solver=Exact(), **more)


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


def _exact(route: str | None, run: Callable[..., Solution], most: int, **settings: Any) -> Job:
    """Without a `route`, it branches on the CPU."""
    run = partial(run, **settings)
    return Job(run, partial(_against_proof, run), 1e-6, "problems", most, route is None, route)


def _of_swarms(route: str | None, run: Callable[..., Any], unit: str, most: int) -> Job:
    error = partial(_against_torch, partial(run, solver=_FIRST_STEPS))
    return Job(
        run, error, 1e-3, unit, most, False, route, _BARE.particles * _BARE.iterations * ASSETS
    )


_CAPPED = Constraints(max_weight=0.1)
_CALM = Constraints(max_volatility=0.01)  # a period
_TAIL = Constraints(max_risk={"cvar": 0.018})
JOBS = {
    "Sharpe swarm": _of_swarms(SWARMS, _sharpe_swarm, "swarms", 2**16),
    "VaR swarm": _of_swarms(SCENARIO_SWARMS, _scenario_swarm, "swarms", 2**14),
    "exact Sharpe": _exact("active set", _on_moments, 2**14, constraints=_CAPPED),
    "exact, volatility cap": _exact(
        "active set with multipliers", _on_moments, 2**14, objective="return", constraints=_CALM
    ),
    "exact CVaR": _exact("simplex with cuts", _on_scenarios, 2**10, objective="cvar"),
    "exact EVaR": _exact("Newton", _on_scenarios, 2**10, objective="evar"),
    "exact, CVaR cap": _exact(
        "active set with cuts", _on_scenarios, 2**10, objective=Utility(1), constraints=_TAIL
    ),
    "exact CVaR with l2": _exact("interior point", _on_scenarios, 2**10, objective="cvar", l2=0.01),
    "factors": _exact("dual Newton", _on_factors, 2**12, objective=Utility(5), constraints=_CAPPED),
    "factors, volatility cap": _exact(
        "dual Newton at a cap", _on_factors, 2**12, objective="return",
        constraints=Constraints(max_volatility=0.05),
    ),
    "factors, 3 periods": _exact(
        "interior point for plans", _on_factors, 2**10, steps=3, objective=Utility(5),
        constraints=_CAPPED,
    ),
    f"exact, {_FEW} holdings": _exact(
        None, _on_moments, 2**12, constraints=Constraints(max_assets=_FEW)
    ),
    "sweep": _of_swarms(None, _sweep, "seeds", 2**12),
}  # fmt: skip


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
    return pd.DataFrame(rows, columns=[*COLUMNS, "passed", "note", _PAIR])


def break_evens(table: pd.DataFrame) -> dict[str, float]:
    """By route, the work from which the GPU is the quicker, if time is linear in the work.

    It is infinite where the GPU never is, or failed its check.
    """
    found = {}
    for name, rows in table.groupby("job", sort=False):
        job = JOBS[str(name)]
        cpu, gpu = (rows[rows["device"].str.startswith(each)] for each in ("cpu", "cuda"))
        if job.route is None or gpu.empty or not cpu["passed"].any():
            continue
        (cpu_start, cpu_each), (gpu_start, gpu_each) = _line(cpu.iloc[0]), _line(gpu.iloc[0])
        gains = gpu["passed"].all() and gpu_each < cpu_each
        count = (gpu_start - cpu_start) / (cpu_each - gpu_each) if gains else math.inf
        found[job.route] = max(count, CHECKED) * job.work
    return found


def _line(row: pd.Series) -> tuple[float, float]:
    """The seconds to start, and those for each of the unit."""
    each = max(row["seconds"] - row[_PAIR], 0) / max(row["count"] - CHECKED, 1)
    return row[_PAIR] - CHECKED * each, each


def _tried(job: Job, device: torch.device, most: int) -> dict[str, Any]:
    error = job.error(device=device)
    engine = job.run(1, device=device).engine

    def run(count: int) -> None:
        job.run(count, device=device)
        if device.type == "cuda":
            torch.cuda.current_stream(device).synchronize()

    _, for_two = trials.grown(run, CHECKED, CHECKED)
    count, seconds = trials.grown(run, min(4, most), most)
    passed = error < job.tolerance
    return {
        "engine": engine,
        "count": count,
        "seconds": seconds,
        "per_second": count / seconds,
        _PAIR: for_two,
        "error": error,
        "passed": passed,
        "note": "" if passed else f"its error is not below {job.tolerance:g}",
    }
