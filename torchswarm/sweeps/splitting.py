"""What cross-validation refuses, since a split has gaps in its rows and no date of its own."""

from collections.abc import Iterator

from torchswarm.backtest import Costs
from torchswarm.backtest.splits import PURGED_CV
from torchswarm.by_asset.values import tables_in
from torchswarm.errors import InputError, keyword, parameter
from torchswarm.estimation import EWMA, as_mean_model
from torchswarm.estimation.plan import Plan
from torchswarm.estimation.risk import as_risk_model
from torchswarm.pipeline.decide import costs_in_objective
from torchswarm.problem.constraints import needing_holdings
from torchswarm.problem.objectives import as_objective
from torchswarm.results.case import MarketData
from torchswarm.strategy import Strategy, needing_order

_OF_ROWS = ("factors", "probabilities")  # which go wherever their rows do


def check_splittable(strategy: Strategy, costs: Costs, market: MarketData) -> None:
    for subject in _in_order(strategy):
        _refuse(subject + " reads the rows in order, and the splits of " + PURGED_CV + " have gaps")
    for subject in _on_holdings(strategy, costs):
        _refuse(subject + " depends on what is held, and a split of " + PURGED_CV + " has no past")
    for subject in _dated(strategy, costs, market):
        _refuse(subject + " changes with the date, and a split of " + PURGED_CV + " has none")


def _refuse(cause: str) -> None:
    raise InputError(cause + "; drop it, or walk forward")


def _in_order(strategy: Strategy) -> Iterator[str]:
    yield from needing_order(strategy.objective, strategy.constraints, strategy.solver)
    if as_mean_model(strategy.mean).needs_order:
        yield keyword("mean", strategy.mean)
    if as_risk_model(strategy.covariance).needs_order:
        yield keyword("covariance", strategy.covariance)
    if isinstance(getattr(strategy.probabilities, "prior", strategy.probabilities), EWMA):
        yield parameter("probabilities")
    if strategy.resample:
        yield parameter("resample")


def _on_holdings(strategy: Strategy, costs: Costs) -> Iterator[str]:
    yield from map(parameter, needing_holdings(strategy.constraints))
    if as_objective(strategy.objective).needs_holdings:
        yield keyword("objective", strategy.objective)
    if strategy.solver.needs_holdings:
        yield keyword("solver", strategy.solver)
    if isinstance(strategy.mean, Plan):
        yield keyword("mean", "plan", written="a Plan")
    if costs_in_objective(strategy, costs).on_trades:
        yield parameter("cost_horizon")


def _dated(strategy: Strategy, costs: Costs, market: MarketData) -> Iterator[str]:
    for values in tables_in([strategy, costs_in_objective(strategy, costs).borrowing]):
        if values.is_dated and values.quantity.name not in _OF_ROWS:
            yield values.quantity.subject
    if costs.impact is not None:
        yield parameter("impact")
    if market.universe is not None:
        yield parameter("universe")
