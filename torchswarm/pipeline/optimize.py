"""`optimize`: a sweep's own stages on one window, which is all of a market's rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.backtest import FREE, Costs, Impact
from torchswarm.by_asset import values_in
from torchswarm.checks import count
from torchswarm.checks.holdings import check_fractions
from torchswarm.data.messages import when
from torchswarm.errors import InputError, concerning, keyword, parameter, python_only, warn
from torchswarm.pipeline import unused
from torchswarm.pipeline.decide import (
    MEMORY_MB,
    Backend,
    always_traces,
    bytes_per_seed,
    decide,
    even_blocks,
    warn_of_gap,
    warn_of_shrinking,
    widest_gaps,
)
from torchswarm.pipeline.estimates import RiskEstimates
from torchswarm.pipeline.failures import require_portfolios, warn_of_status
from torchswarm.pipeline.inputs import (
    as_strategy,
    check_backfills_fit,
    check_labels_and_units,
    check_trading,
    check_values,
    checked_limits,
    lay_out,
    warn_of_cash,
    warn_of_risk_caps,
    warn_of_untradable,
)
from torchswarm.pipeline.prepare import Prepared, limits_of, mandate_of, prepare
from torchswarm.pipeline.variants import Variants
from torchswarm.problem.constraints import largest_net, needing_holdings
from torchswarm.problem.mandate import Mandate
from torchswarm.problem.objectives import as_objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.sizes import MAX_SEEDS
from torchswarm.problem.status import Status
from torchswarm.results import exclusions
from torchswarm.results.case import Case, market_data
from torchswarm.results.orders import by_asset
from torchswarm.results.portfolio import Portfolio, Trace
from torchswarm.runtime.devices import CPU, Device
from torchswarm.runtime.memory import check_fits
from torchswarm.solvers.driver import solve_problems
from torchswarm.solvers.explain.prices import Pricing
from torchswarm.solvers.nested import without_search_box
from torchswarm.solvers.rules.given import AsGiven
from torchswarm.solvers.seeds import LARGEST_SEED
from torchswarm.solvers.solution import Solution, moved_to
from torchswarm.strategy import Strategy, is_nested
from torchswarm.text import some

_RESAMPLES = 200
_COST_HORIZON = 12


def optimize(
    market: Any,
    strategy: Strategy | None = None,
    *,
    seed: int = 233,
    holdings: Any = None,
    cost_bps: Any = 0,
    borrow_bps: Any = 0,
    fee_bps: Any = 0,
    impact: Impact | None = None,
    resamples: int | None = None,
    device: Device = None,
    engine: str = "auto",
) -> Portfolio:
    """The best weights for all rows of a market. Every figure of the result is in-sample.

    Args:
        market: a `Market`, or a table of simple returns.
        strategy: how to allocate; by default `Strategy()`.
        seed: of the swarm, or the first of the resamples.
        holdings: current weights by asset, for `max_turnover` and costs. The rest is cash.
        cost_bps: basis points on buys plus sells, spread over `strategy.cost_horizon` months.
            They may differ by asset.
        borrow_bps: basis points a year on short positions, likewise.
        fee_bps: basis points of wealth for each asset that is traded, spread as `cost_bps` is.
        impact: an `Impact`, spread likewise, at the volumes of the last row.
        resamples: under `strategy.resample`, how many seeds from `seed` on are averaged; 200.
        device: "cpu", "cuda", "cuda:1" or "mps". By default one portfolio is found on the CPU.
        engine: "auto", or "torch", "numba" or "triton" to run the swarm on that engine.

    Returns:
        The `Portfolio`, with its weights, proven gap, metrics and plots.

    Raises:
        InputError: if an argument is malformed, no asset can be held, or no portfolio meets the
            limits.

    Example:
        >>> strategy = ts.Strategy(constraints=ts.Constraints(max_assets=2))
        >>> portfolio = ts.optimize(ts.synthetic_market(), strategy)
        >>> int((portfolio.weights > 0).sum()), portfolio.status
        (2, 'ok')
    """
    strategy = as_strategy(strategy)
    costs = Costs.read(cost_bps, borrow_bps, fee_bps, impact)
    backend = Backend(device, engine)
    seeds = seeds_from(seed, resamples, strategy)
    charged = replace(strategy, cost_horizon=strategy.cost_horizon or _COST_HORIZON)
    prepared = prepare_one(market, charged, costs, has_holdings=holdings is not None)
    warn_of_cash([strategy], [prepared.case])
    assets = prepared.case.assets
    subject = f"{len(seeds):,} " + parameter("resamples")
    check_fits(8 * len(seeds) * len(assets), subject, "ask for fewer")
    with concerning("holdings"):
        held = _checked_holdings({} if holdings is None else holdings, assets, strategy)
    for values in values_in(costs):  # it costs to sell what can't be held, too
        values.check_complete(assets, prepared.case.decisions, held.to_numpy()[None] != 0)
    start = torch.tensor(held.to_numpy(), device=CPU)
    fit = _Fit(prepared, backend, costs, seeds, start, has_holdings=holdings is not None)

    swarms_run = always_traces(prepared, backend)
    solutions = list(fit.solve(trace=swarms_run and not strategy.resample))
    found = torch.cat([solution.weights[:, 0] for solution in solutions])
    draws = pd.DataFrame(found.numpy(), pd.Index(seeds, name="seed"), assets)
    weights = draws.mean().rename("weight")
    scored = fit.score(weights) if strategy.resample else solutions[0]
    status = Status(int(scored.status))
    if any((solution.status == Status.IN_BREACH).any() for solution in solutions):
        status = Status.IN_BREACH
    warn_of_status(status, strategy, costs)
    warn_of_shrinking(set().union(*(own for each in solutions for own in each._shrunk_by.values())))
    if not strategy.resample:
        warn_of_gap(
            float(widest_gaps(scored.status, scored.gap, strategy.solver, strategy.constraints))
        )
    fell_back = any((each.status == Status.NO_EXCESS_RETURN).any() for each in solutions)
    choices = unused.Choices.of(
        strategy, backend.job(), fell_back=fell_back, has_fees=bool(costs.fee)
    )
    unused.warn_of_one(unused.of_strategy(strategy, choices, costs))
    return Portfolio(
        weights=weights,
        value=float(scored.value),
        gap=float(scored.gap),
        status=str(status),
        draws=draws if strategy.resample else None,
        holdings=None if holdings is None else held,
        linkage=prepared.linkage if prepared.linkage is None or len(prepared.linkage) else None,
        strategy=strategy,
        seed=int(seed),
        engine=solutions[-1].engine,
        device=solutions[-1].device,
        _case=prepared.case,
        _unforecast=prepared.training.unforecast,
        _problem=prepared.problems,
        _trace=_trace_of(solutions) if swarms_run else fit.on_cpu().trace,
        _pricing_of=fit.on_cpu().pricing,
        _estimates=RiskEstimates(strategy, prepared.case, prepared.training.eligible),
    )


@dataclass(frozen=True, eq=False)
class _Fit:
    """One window to solve for some seeds, from the same `holdings` [N]."""

    prepared: Prepared
    backend: Backend
    costs: Costs
    seeds: np.ndarray
    holdings: Tensor
    has_holdings: bool

    def solve(self, *, trace: bool) -> Iterator[Solution]:
        """As many seeds at a time as fit in memory. Raises unless each has a portfolio."""
        prepared = self.prepared
        strategy = prepared.strategy
        most = MEMORY_MB * 2**20 // bytes_per_seed(prepared.case, strategy, self.costs)
        for block in even_blocks(self.seeds, most):
            problems = self._problems(prepared, block)
            solution = decide(problems, block[:, None], strategy, self.backend.job(trace=trace))
            solution = moved_to(solution, CPU)
            if self.has_holdings:
                solution.weights[solution.status == Status.DECLINED] = self.holdings.double()
            require_portfolios(solution, prepared, self._mandate, may_decline=self.has_holdings)
            yield replace(solution, history=None) if strategy.resample else solution

    def score(self, weights: pd.Series) -> Solution:
        """The value, gap and status of given weights, on the window as it really was."""
        strategy = self.prepared.strategy
        seed = self.seeds[:1]
        problem = self._mandate().problem
        if is_nested(strategy):
            problem = without_search_box(problem)
        like = problem.mean
        coordinates = problem.coordinates().clamp(min=0)
        given = torch.zeros_like(like).scatter_add(1, coordinates, like.new_tensor([list(weights)]))
        problem = replace(problem, guesses=given[:, None])
        scorer = AsGiven(is_optimum=strategy.solver.optimises and not is_nested(strategy))
        objective = as_objective(strategy.objective)
        return solve_problems(
            problem, torch.tensor(seed, device=CPU), objective, scorer, self.backend.job()
        )

    def pricing(self, weights: Tensor) -> Pricing:
        strategy = self.prepared.strategy
        task = as_objective(strategy.objective), strategy.solver, int(self.seeds[0])
        return Pricing(self._mandate(), *task, weights)

    def on_cpu(self) -> "_Fit":
        """A copy that works wherever it is unpickled."""
        return replace(self, backend=replace(self.backend, device=CPU))

    def trace(self) -> Trace:
        """Run the swarms that the answer did not need."""
        return _trace_of(list(self.solve(trace=True)))

    def _mandate(self) -> Mandate:
        """On the window as it really was."""
        real = replace(self.prepared, strategy=replace(self.prepared.strategy, resample=False))
        return mandate_of(real, self._problems(real, self.seeds[:1]))

    def _problems(self, prepared: Prepared, seeds: np.ndarray) -> Problems:
        holdings = self.holdings.double().expand(len(seeds), -1)
        only = np.zeros(1, int)
        variants = Variants.of_one(prepared, self.costs)
        problems = variants.problems_by_seed(only, only, seeds, holdings)
        variants.conclude()
        return problems


def seeds_from(seed: Any, resamples: Any, strategy: Strategy) -> np.ndarray:
    if resamples is None:
        resamples = _RESAMPLES if strategy.resample else 1
    elif not strategy.resample:
        needed = keyword("resample", True, written="Strategy(resample=True)")
        raise InputError(keyword("resamples", resamples) + " needs " + needed)
    fits = count("resamples", resamples, 1, MAX_SEEDS)
    return count("seed", seed, 0, LARGEST_SEED + 1 - fits) + np.arange(fits)


def prepare_one(
    market: Any, strategy: Strategy, costs: Costs = FREE, *, has_holdings: bool
) -> Prepared:
    """All rows of `market` as one window, with a warning of any asset that is left out."""
    data = market_data(market)
    case = Case("market", data, lay_out(data, None, strategy), bool(data.benchmarks.shape[1]))
    check_labels_and_units([strategy], [costs], [case.assets])
    warn_of_risk_caps([strategy], [case])
    check_values(strategy, costs, case)
    check_trading(strategy, costs, case)
    check_backfills_fit(strategy, case)
    checked_limits(strategy, case)
    warn_of_untradable(costs, case)
    needy = [parameter(name) for name in needing_holdings(strategy.constraints)]
    if as_objective(strategy.objective).needs_holdings:
        needy.append(keyword("objective", strategy.objective))
    if strategy.solver.needs_holdings:
        needy.append(keyword("solver", strategy.solver))
    if needy and not has_holdings:
        remedy = parameter("holdings", written="optimize(holdings=...)") + " or drop it"
        raise InputError(needy[0] + " has no start here; use " + remedy)
    reasons = case.reasons()
    hints = exclusions.remedies(reasons.iloc[0], "Portfolio.excluded")
    if case.exclusions().all():
        listed = some(f"{asset} ({reason})" for asset, reason in reasons.iloc[0].items())
        way_out = "give a window in which some trade throughout"
        raise InputError(
            f"no asset can be held: {listed}; {way_out}" + exclusions.remedies(reasons.iloc[0]),
            parameter="market",
        )
    if case.exclusions().any():
        warn(exclusions.described(reasons) + hints)
    if (rows := case.backfilled_rows()[0]).any():
        listed = some((f"{case.assets[at]} ({rows[at]:,})" for at in rows.nonzero()[0]), 20)
        warn(
            f"these assets lack the first of the {len(case.market.returns):,} rows: {listed}. "
            "Those returns are filled in by regression on the longer histories, and in-sample "
            "figures include them; " + keyword("min_history", None) + " leaves such assets out"
        )
    prepared = prepare(case, strategy)
    if (unforecast := prepared.training.unforecast) is not None:
        listed = some(map(repr, case.assets[unforecast[0]]), 20)
        fault = (
            parameter("mean") + f" has no forecast for {listed} on {when(case.decision_dates[0])}"
        )
        if not prepared.training.eligible.any():
            raise InputError(fault + ", so no asset can be held; give some, dated then or earlier")
        warn(fault + ", so these assets are left out" + python_only("; see Portfolio.excluded"))
    return prepared


def _trace_of(solutions: list[Solution]) -> Trace:
    steps = max(int(solution.steps.max()) for solution in solutions)
    history = solutions[0].history
    return Trace(steps, [] if history is None else history[0, 0, :steps].tolist())


def _checked_holdings(holdings: Any, assets: pd.Index, strategy: Strategy) -> pd.Series:
    given = by_asset("holdings", holdings)
    if unknown := [label for label in given.index if label not in assets]:
        raise InputError(
            f"holdings names {some(unknown)}, which the market lacks; add its returns, or leave "
            "it out to count it as cash"
        )
    if len(unusable := given.index[~np.isfinite(given)]):
        raise InputError(f"holdings has no finite weight for {some(unusable)}; give fractions")
    held = pd.Series([given.get(label, 0.0) for label in assets], assets, name="holdings")
    check_fractions(
        "holdings", torch.tensor(held.to_numpy(), device=CPU), largest_net(limits_of(strategy))
    )
    return held
