"""The sweep's own stages on one window: a portfolio, or a frontier of them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from torchswarm.checks import count
from torchswarm.data.messages import some, warn
from torchswarm.errors import InputError
from torchswarm.pipeline.frontier import frontier_problems
from torchswarm.pipeline.prepare import Stopwatch, moved, prepare
from torchswarm.results.case import Case
from torchswarm.results.portfolio import Portfolio, by_asset
from torchswarm.results.study import (
    MAX_SEEDS,
    as_cost,
    as_strategy,
    check_fits,
    check_limits,
    lay_out,
)
from torchswarm.solvers import (
    Problems,
    Solution,
    Status,
    Swarm,
    needs_returns,
    solve_problems,
)
from torchswarm.strategy import Strategy
from torchswarm.sweeps.chunk import (
    CAUSES,
    STATUS_NAMES,
    Rules,
    is_bad,
    problems_by_seed,
    remembers_holdings,
    solve,
)
from torchswarm.sweeps.plan import MEMORY_MB, Budget

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESAMPLES, _COST_HORIZON = 200, 12


@dataclass(frozen=True, eq=False)
class Frontier:
    """Each point's in-sample annualised estimates in `points`, and points x assets in `weights`."""

    points: pd.DataFrame
    weights: pd.DataFrame
    engine: str
    device: str
    synthetic: bool

    def plot(self) -> "Figure":
        from torchswarm.report.portfolio_figures import plot_frontier

        return plot_frontier(self)

    def _repr_html_(self) -> str:
        from torchswarm.report.pages import frontier_card

        return frontier_card(self)


def optimize(
    market: Any,
    strategy: Strategy | None = None,
    *,
    seed: int = 233,
    holdings: Any = None,
    cost_bps: float = 0,
    resamples: int | None = None,
    device: str | torch.device | None = None,
    engine: str = "auto",
) -> Portfolio:
    """The best weights for all rows of `market`, a `Market` or a table of returns.

    Args:
        holdings: current weights by asset, for `max_turnover` and costs. The rest is cash.
        cost_bps: basis points on buys plus sells, spread over `strategy.cost_horizon` months.
        resamples: under `strategy.resample`, how many seeds from `seed` on are averaged; 200.
    """
    strategy = as_strategy(strategy)
    rules = Rules(as_cost(cost_bps), "raise", False, device, engine)
    seeds = _seeds(seed, resamples, strategy)
    case, prepared = _window(market, strategy, rules, holdings is not None)
    check_fits(8 * len(seeds) * len(case.assets), f"{len(seeds):,} resamples", "ask for fewer")
    held = _checked_holdings({} if holdings is None else holdings, case.assets)
    start = prepared.mean.new_tensor(held.to_numpy())
    charged = replace(strategy, cost_horizon=strategy.cost_horizon or _COST_HORIZON)

    def problems(using: Strategy, block: np.ndarray) -> Problems:
        each = start.expand(len(block), -1) if remembers_holdings(using, rules.cost) else None
        return problems_by_seed(prepared, case, using, 0, block, each, rules.cost)

    budget = Budget(MEMORY_MB * 2**20, len(seeds), len(seeds), False, rules.cost)
    found = []
    for block in budget.blocks(seeds, [case], charged):
        trace = not strategy.resample
        solution = solve(problems(charged, block), block[:, None], strategy, rules, trace)
        _require_portfolios(solution, case, strategy)
        found.append(solution.weights[:, 0].cpu())
    draws = pd.DataFrame(torch.cat(found).numpy(), pd.Index(seeds, name="seed"), case.assets)
    weights, scored = draws.mean().rename("weight"), solution
    if strategy.resample:
        scored = _score(weights, problems(replace(charged, resample=False), seeds[:1]), strategy)
    if scored.status.item() == Status.NO_EXCESS_RETURN:
        safe = getattr(strategy.solver, "safeguards", True) and not strategy.resample
        outcome = "are those of minimum variance" if safe else "have a negative Sharpe ratio"
        warn(f"no portfolio's mean return beats the risk-free rate, so the weights {outcome}")

    steps = int(solution.steps.max())
    history = [] if solution.history is None else solution.history[0, 0, :steps].tolist()
    return Portfolio(
        weights=weights,
        value=float(scored.value),
        gap=float(scored.gap),
        status=STATUS_NAMES[int(scored.status)],
        history=pd.Series(history, name="best value", dtype=float).rename_axis("step"),
        steps=steps,
        draws=draws if strategy.resample else None,
        holdings=None if holdings is None else held,
        strategy=strategy,
        seed=int(seed),
        engine=solution.engine,
        device=solution.device,
        _case=case,
        _problem=moved(prepared, torch.device("cpu")),
    )


def frontier(
    market: Any,
    strategy: Strategy | None = None,
    *,
    points: int = 25,
    seed: int = 233,
    device: str | torch.device | None = None,
    engine: str = "auto",
) -> Frontier:
    """Least-variance portfolios at evenly spaced returns, up to the highest, solved as one batch.

    The strategy gives the estimates, clusters, limits and solver. Without limits it is long-only.
    """
    strategy = as_strategy(strategy)
    if needs_returns(strategy.objective) or strategy.resample:
        choice = "resample" if strategy.resample else f"objective={strategy.objective!r}"
        raise InputError(f"a frontier weighs the estimated mean against variance; drop {choice}")
    rules = Rules(0.0, "raise", False, device, engine)
    case, prepared = _window(market, strategy, rules, has_holdings=False)
    seeds, least_risk = _seeds(seed, None, strategy), replace(strategy, objective="variance")
    solution = solve(frontier_problems(prepared, points), seeds, least_risk, rules)
    if is_bad(solution.status).all():
        _require_portfolios(solution, case, strategy)
    weights, variance, gap, status = (
        getattr(solution, name)[:, 0].cpu().numpy()
        for name in ("weights", "value", "gap", "status")
    )
    means = prepared.mean[0, prepared.coordinates()[0]].cpu().numpy()
    excess = np.where(np.isnan(variance), np.nan, weights @ means)
    columns = {
        "mean_return": excess + case.market.rate.mean() * case.market.periods_per_year,
        "volatility": np.sqrt(variance),
        "sharpe": excess / pd.Series(np.sqrt(variance)),
        "gap": gap,
        "status": STATUS_NAMES[status],
    }
    table = pd.DataFrame(columns).rename_axis("point")
    by_point = pd.DataFrame(weights, table.index, case.assets)
    return Frontier(table, by_point, solution.engine, solution.device, case.market.synthetic)


def _seeds(seed: Any, resamples: Any, strategy: Strategy) -> np.ndarray:
    if resamples is None:
        resamples = _RESAMPLES if strategy.resample else 1
    elif not strategy.resample:
        raise InputError(f"resamples={resamples!r} needs Strategy(resample=True)")
    fits = count("resamples", resamples, 1, MAX_SEEDS)
    return count("seed", seed, 0, 2**63 - fits) + np.arange(fits)


def _window(
    market: Any, strategy: Strategy, rules: Rules, has_holdings: bool
) -> tuple[Case, Problems]:
    (case,) = lay_out({"market": market}, None)
    check_limits(strategy, [case])
    if getattr(strategy.constraints, "max_turnover", None) is not None and not has_holdings:
        raise InputError("max_turnover has no start here; use optimize(holdings=...) or drop it")
    reasons = case.reasons().iloc[0]
    left_out = some(f"{asset} ({reason})" for asset, reason in reasons.items() if reason)
    if (reasons != "").all():
        raise InputError(
            f"no asset can be held: {left_out}; give a window in which some trade throughout"
        )
    if left_out:
        warn(f"these assets are left out: {left_out}; see Portfolio.excluded")
    return case, prepare(case, strategy, rules.home(), Stopwatch())


def _require_portfolios(solution: Solution, case: Case, strategy: Strategy) -> None:
    for code in solution.status[is_bad(solution.status)][:1].tolist():
        status, eligible = Status(code), (case.exclusions() == 0).sum()
        remedy = f"check objective={strategy.objective!r}, or give more rows"
        if status == Status.INFEASIBLE:
            remedy = f"relax {strategy.constraints}"
            if strategy.clustering is not None and strategy.allocation == "equal":
                remedy += ", or use allocation='assets' so that clusters need not be split evenly"
        raise InputError(f"{status}: {CAUSES[status]} ({eligible} are eligible); {remedy}")


def _checked_holdings(holdings: Any, assets: pd.Index) -> pd.Series:
    given = by_asset("holdings", holdings)
    if unknown := [label for label in given.index if label not in assets]:
        raise InputError(
            f"holdings names {some(unknown)}, which the market lacks; add its returns, or leave "
            "it out to count it as cash"
        )
    if len(unusable := given.index[~np.isfinite(given)]):
        raise InputError(f"holdings has no finite weight for {some(unusable)}; give fractions")
    if given.sum() > 1.001:
        raise InputError(
            f"holdings sum to {given.sum():g}; give fractions of the portfolio's value"
        )
    return pd.Series([given.get(label, 0.0) for label in assets], assets, name="holdings")


def _score(weights: pd.Series, problem: Problems, strategy: Strategy) -> Solution:
    """The value, gap and status of given weights: a lone particle starts there and stops."""
    guess = torch.zeros_like(problem.mean)
    guess.scatter_add_(1, problem.coordinates().clamp(min=0), guess.new_tensor([weights.tolist()]))
    still = Swarm(particles=1, iterations=1, stretching=None, polish=False, safeguards=False)
    return solve_problems(
        replace(problem, guesses=guess[:, None]),
        torch.arange(1),
        objective=strategy.objective,
        solver=still,
        device=guess.device,
        engine="torch",
    )
