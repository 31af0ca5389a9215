"""`frontier`: a batch of minimum-risk problems, each with its own return target."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchswarm.checks import count
from torchswarm.errors import InputError, keyword, parameter
from torchswarm.pipeline import unused
from torchswarm.pipeline.decide import STATUS_NAMES, Backend, decide
from torchswarm.pipeline.failures import require_portfolios
from torchswarm.pipeline.inputs import as_strategy
from torchswarm.pipeline.optimize import prepare_one, seeds_from
from torchswarm.pipeline.prepare import mandate_of, with_scenarios
from torchswarm.problem.constraints import Constraints, stated
from torchswarm.problem.limits.returns import ReturnTarget
from torchswarm.problem.objectives import as_objective
from torchswarm.problem.objectives.mean_variance import Utility
from torchswarm.problem.problems import Problems
from torchswarm.problem.reads import Reads
from torchswarm.problem.status import Status, has_weights
from torchswarm.results.frontier import Frontier
from torchswarm.runtime.devices import CPU, Device
from torchswarm.runtime.memory import check_fits
from torchswarm.solvers.base import Job
from torchswarm.solvers.driver import solve_problems
from torchswarm.solvers.search.solver import Swarm
from torchswarm.solvers.solution import moved_to
from torchswarm.strategy import Strategy, is_nested

MAX_POINTS = 1_000_000
_COPIES = 3  # of each point's weights: the solver's, its index of assets, and the table's


def frontier(
    market: Any,
    strategy: Strategy | None = None,
    *,
    points: int = 25,
    seed: int = 233,
    device: Device = None,
    engine: str = "auto",
) -> Frontier:
    """Least-risk portfolios at evenly spaced returns, up to the highest, solved as one batch.

    Args:
        market: a `Market`, or a table of simple returns.
        strategy: gives the estimates, clusters, limits and solver. Without limits the frontier is
            long-only, since the paper's search box takes no return target. Its objective names the
            risk: the variance, a measure such as CVaR, the measure in a ratio or a `Utility`, VaR,
            or minus an objective of your own.
        points: how many portfolios, from 2 to a million.
        seed: of the swarms, which run unless the problem is convex.
        device: as in `optimize`.
        engine: as in `optimize`.

    Returns:
        The `Frontier`. Its figures are in-sample estimates.

    Raises:
        InputError: if the strategy resamples, sets a return target or has a rule or an objective
            with no such risk, if no portfolio meets the limits, or if the weights
            would not fit in memory.

    Example:
        >>> curve = ts.frontier(ts.synthetic_market(), points=5)
        >>> curve.weights.shape, curve.points["volatility"].is_monotonic_increasing
        ((5, 20), True)
    """
    strategy = _least_risk(as_strategy(strategy))
    points = count("points", points, 2, MAX_POINTS)
    seeds = seeds_from(seed, None, strategy)
    backend = Backend(device, engine)
    prepared = prepare_one(market, strategy, has_holdings=False)
    case = prepared.case
    size = 8 * _COPIES * points * len(case.assets)
    check_fits(size, f"{points:,} " + parameter("points"), "ask for fewer", by_machine=True)

    problem = with_scenarios(prepared.problems, prepared.training, strategy, [0])
    if strategy.l2:
        problem = replace(problem, l2=torch.full_like(problem.mean[:, 0], strategy.l2))
    coordinates = problem.coordinates()[0]
    means = problem.mean[0, coordinates].where(coordinates >= 0, 0)
    solution = decide(
        _with_targets(problem, means, points, strategy), seeds, strategy, backend.job()
    )
    solution = moved_to(solution, CPU)
    if not has_weights(solution.status).any():
        require_portfolios(solution, prepared, partial(mandate_of, prepared, problem))
    # Each point has a target for its mean, and states its volatility.
    choices = unused.Choices.of(strategy, backend.job(), also_read=Reads.MEAN | Reads.COV)
    unused.warn_of_one(unused.of_strategy(strategy, choices))

    weights = solution.weights[:, 0].numpy()
    penalty = strategy.l2 * np.square(weights).sum(1)
    objective = as_objective(strategy.objective)
    value = solution.value[:, 0].numpy()
    risk = (-value if objective.maximises else value) - penalty
    variance = risk
    if objective.needs_returns:
        cov = problem.cov.dense()[0, coordinates][:, coordinates].numpy()
        variance = np.where(np.isnan(risk), np.nan, (weights @ cov * weights).sum(1))
    volatility = np.sqrt(variance.clip(min=0))
    excess = np.where(np.isnan(volatility), np.nan, weights @ means.numpy())
    columns = {
        "mean_return": excess + case.market.rate.mean() * case.market.periods_per_year,
        "volatility": volatility,
        **({"risk": risk} if objective.needs_returns else {}),
        "sharpe": excess / pd.Series(volatility),  # pandas divides by zero without a warning
        "gap": solution.gap[:, 0].numpy(),
        "status": STATUS_NAMES[solution.status[:, 0].numpy()],
    }
    table = pd.DataFrame(columns).rename_axis("point")
    by_point = pd.DataFrame(weights, table.index, case.assets)
    return Frontier(
        table,
        by_point,
        solution.engine,
        solution.device,
        case.market.synthetic,
        objective.risk_name,
    )


def _least_risk(strategy: Strategy) -> Strategy:
    """The strategy that each point follows."""
    cause = "a frontier weighs the estimated mean against a risk; drop "
    if strategy.resample:
        raise InputError(cause + parameter("resample"))
    if strategy.uncertainty is not None:
        raise InputError(cause + parameter("uncertainty") + ", or sweep a grid of min_return")
    risk = as_objective(strategy.objective).frontier_risk
    if risk is None:
        raise InputError(
            "a frontier weighs the estimated mean against a risk, such as variance, CVaR, VaR or "
            "your own objective; choose one of those, or drop "
            + keyword("objective", strategy.objective)
        )
    if not strategy.solver.optimises:
        raise InputError(cause + keyword("solver", strategy.solver))
    if is_nested(strategy):
        raise InputError(cause + keyword("allocation", "nested"))
    constraints = strategy.constraints or Constraints()
    if constraints.target_return is not None:
        raise InputError(
            "a frontier sets its own return targets; drop " + parameter("target_return")
        )
    return replace(strategy, objective=risk, constraints=constraints)


def _with_targets(
    problem: Problems, means: torch.Tensor, points: int, strategy: Strategy
) -> Problems:
    """Copies of one problem, with targets from its least risk to its highest return."""
    ends = []
    risk = as_objective(strategy.objective)
    searcher = Swarm() if risk.is_convex else strategy.solver
    for objective, l2, solver in ((risk, problem.l2, searcher), (Utility(0), None, Swarm())):
        seed = torch.arange(1, device=CPU)
        end = solve_problems(replace(problem, l2=l2), seed, objective, solver, Job(CPU))
        if end.status.item() != Status.OK:
            limits = stated(strategy.constraints)
            raise InputError("no portfolio meets the limits (" + limits + "); relax one of them")
        ends.append(float(end.weights[0, 0] @ means))
    rate = 0.0 if problem.risk_free is None else float(problem.risk_free)
    targets = torch.linspace(ends[0], ends[1], points, dtype=torch.float64, device=CPU) + rate
    copies = problem.repeat(points)
    return replace(copies, limits=(*(copies.limits or ()), ReturnTarget(targets, targets)))
