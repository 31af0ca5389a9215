"""How many assets a strategy takes. Past a few thousand it must do without their whole matrix."""

from collections.abc import Iterable, Iterator
from typing import Any

from torchswarm.errors import InputError, Message, keyword, parameter
from torchswarm.estimation import Factors, as_mean_model
from torchswarm.problem.constraints import Constraints, in_force, needing_benchmark, needing_returns
from torchswarm.problem.objectives import as_objective
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.sizes import MAX_ASSETS, MAX_FACTOR_ASSETS
from torchswarm.solvers.base import Solver
from torchswarm.strategy import Strategy

_IN_FACTOR_FORM = keyword("covariance", "factors", written="covariance=Factors()")


def keeps_factors(strategy: Strategy) -> bool:
    """Whether its estimates are in factor form."""
    return isinstance(strategy.covariance, Factors) and not strategy.sample_if_short


def covariance_numbers(strategy: Strategy, assets: int) -> int:
    """Those that one window's estimates hold."""
    if not keeps_factors(strategy) or next(_dense_choices(strategy), None):
        return assets**2
    return assets * (strategy.covariance.count(assets) + 2)


def check_assets(assets: int, strategy: Strategy) -> None:
    check_count(assets, "returns")
    if assets > MAX_ASSETS and not isinstance(strategy.covariance, Factors):
        raise InputError(
            f"{assets:,} assets is over the limit of {MAX_ASSETS:,}; screen them first, or use "
            + _IN_FACTOR_FORM,
            parameter="returns",
        )
    refuse_dense(assets, _dense_choices(strategy))


def check_count(assets: int, name: str) -> None:
    if assets > MAX_FACTOR_ASSETS:
        raise InputError(
            f"{assets:,} assets is over the limit of {MAX_ASSETS:,}, or {MAX_FACTOR_ASSETS:,} "
            "under a factor model; screen them first",
            parameter=name,
        )


def refuse_dense(assets: int, choices: Iterable[Message]) -> None:
    """If there are too many assets for any of the `choices` that need their whole matrix."""
    if assets > MAX_ASSETS and (choice := next(iter(choices), None)):
        raise InputError(
            choice + f" takes at most {MAX_ASSETS:,} assets, even under a factor model, and there "
            f"are {assets:,}; screen them first, or do without it"
        )


def dense_in_solver(
    objective: Objective, constraints: Constraints | None, solver: Solver
) -> Iterator[Message]:
    if objective.needs_returns or objective.needs_benchmark or objective.is_users:
        yield keyword("objective", objective)
    if solver.needs_whole_covariance:
        yield keyword("solver", solver)
    if solver.limits_for(constraints) is None and not objective.is_homogeneous:
        yield keyword("objective", objective) + " without " + parameter("constraints")
    yield from map(parameter, [*needing_returns(constraints), *needing_benchmark(constraints)])
    for name, kind in in_force(constraints).items():
        if not kind.is_convex:
            yield parameter(name)


def _dense_choices(strategy: Strategy) -> Iterator[Message]:
    is_dense: dict[str, Any] = {
        "covariance": not isinstance(strategy.covariance, Factors),
        "sample_if_short": strategy.sample_if_short,
        "clustering": strategy.clustering is not None,
        "mean": as_mean_model(strategy.mean).needs_covariance,
    }
    yield from (keyword(name, getattr(strategy, name)) for name in is_dense if is_dense[name])
    objective = as_objective(strategy.objective)
    yield from dense_in_solver(objective, strategy.constraints, strategy.solver)
