"""`solve`: tensors in, tensors out."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.checks import number
from torchswarm.errors import InputError
from torchswarm.pipeline import arrays as tensors
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.limits.base import bind, refuse_clash
from torchswarm.problem.objectives.base import Objective, check_choices, needs_returns
from torchswarm.problem.problems import Problems
from torchswarm.solvers.driver import solve_problems
from torchswarm.solvers.solution import Solution, Status
from torchswarm.solvers.swarm.engines import pick_device
from torchswarm.solvers.swarm.randomness import as_seeds
from torchswarm.solvers.swarm.settings import Solver, Swarm


def solve(
    mean: Any = None,
    cov: Any = None,
    *,
    returns: Any = None,
    seeds: int | Iterable[int] = (0,),
    mask: Any = None,
    objective: Objective = "sharpe",
    constraints: Constraints | None = None,
    solver: Solver = Swarm(),
    covariance: Any = "single-index",
    clusters: Any = None,
    holdings: Any = None,
    cost: float = 0.0,
    guesses: Any = None,
    periods_per_year: float = 1.0,
    trace: bool = False,
    device: str | torch.device | None = None,
    engine: str = "auto",
) -> Solution:
    """Solve M problems for S seeds each. A single problem may leave out the M.

    mean [M, N], cov [M, N, N]: moments in excess of the risk-free rate, used as given.
    returns [M, T, N]: excess returns, NaN-padded. They give the moments that are not given,
        through the estimator `covariance`, and the scenarios of the other objectives.
    mask [M, N]: False for padding. Limits name assets by position.
    clusters [M, N]: cluster numbers, -1 for noise, for cluster budgets and stretching.
    holdings [M, N], cost: current weights, and what a unit of buys plus sells takes off the mean.
    guesses [M, G, N]: weights at which particles start. No result is worse than a feasible one.
    periods_per_year: annualises Sortino and Calmar.
    trace: keep each swarm's best value at every step.
    """
    check_choices(objective, constraints, solver, clustered=clusters is not None)
    chosen, seed_list = pick_device(device, engine), as_seeds(seeds)
    home, sizes = torch.device("cpu") if chosen.type == "mps" else chosen, dict[str, int]()

    def read(name: str, value: Any, shape: str) -> Tensor | None:
        return None if value is None else tensors.as_tensor(name, value, shape, sizes, home)

    given = read("mean", mean, "MN"), read("cov", cov, "MNN"), read("returns", returns, "MTN")
    problems = _from_data(*given, _as_mask(read("mask", mask, "MN")), covariance, objective)
    held, groups = read("holdings", holdings, "MN"), read("clusters", clusters, "MN")
    starts = read("guesses", [guesses] if np.ndim(guesses) == 1 else guesses, "MGN")
    periods = number("periods_per_year", periods_per_year, 1e-9)
    problems = replace(
        problems,
        limits=_limits(constraints, problems.mask, held is not None),
        clusters=None if groups is None else groups.where(problems.mask, -2).long(),
        holdings=None if held is None else tensors.weights("holdings", held, problems.mask),
        cost=_cost(cost, problems, held is not None),
        periods_per_year=torch.full_like(problems.mean[:, 0], periods),
        guesses=None
        if starts is None
        else tensors.weights("guesses", starts, problems.mask[:, None]),
    )
    solution = solve_problems(
        problems,
        seed_list,
        objective=objective,
        solver=solver,
        device=chosen,
        engine=engine,
        trace=trace,
    )
    if problems.limits is not None and (solution.status == Status.INFEASIBLE).all():
        limits, usable = problems.limits, problems.mask[0].cpu()
        within = {name: getattr(limits, name)[..., usable] for name in ("lower", "upper", "groups")}
        refuse_clash(replace(limits, **within), usable.nonzero()[:, 0].tolist())
        raise InputError(f"no portfolio meets the limits ({constraints}); relax one of them")
    return solution


def _as_mask(mask: Tensor | None) -> Tensor | None:
    if mask is not None and ((mask != 0) & (mask != 1)).any():
        raise InputError("mask holds values other than True and False; give booleans")
    return None if mask is None else mask.bool()


def _from_data(
    mean: Tensor | None,
    cov: Tensor | None,
    returns: Tensor | None,
    mask: Tensor | None,
    covariance: Any,
    objective: Objective,
) -> Problems:
    histories, supplied = None, cov is not None
    if returns is not None:
        histories, mask = tensors.scenarios(returns, mask)
        if mean is None or cov is None:
            estimated = _estimate(histories, mask, covariance)
            mean, cov = estimated[0] if mean is None else mean, cov if supplied else estimated[1]
    elif isinstance(objective, str) and needs_returns(objective):
        raise InputError(f"objective={objective!r} is measured on scenarios; pass returns=")
    if mean is None or cov is None:
        raise InputError("solve needs mean and cov, or returns=")
    mask = torch.ones_like(mean, dtype=torch.bool) if mask is None else mask
    mean, cov = (
        tensors.finite("mean", mean, mask),
        tensors.covariance(cov, mask) if supplied else cov,
    )
    return Problems(mean, cov, mask, returns=histories if needs_returns(objective) else None)


def _estimate(histories: list[Tensor], mask: Tensor, covariance: Any) -> tuple[Tensor, Tensor]:
    """Moments of each problem on its own columns, so that padding changes no bit of them."""
    from torchswarm.estimation import check_covariance, estimate

    check_covariance(covariance)
    mean = histories[0].new_zeros(mask.shape)
    cov = mean.new_zeros(*mask.shape, mask.shape[1])
    for at, (history, usable) in enumerate(zip(histories, mask, strict=True)):
        columns = usable.nonzero()[:, 0]
        if len(columns):
            window = torch.tensor([0]), torch.tensor([len(history)]), usable[None, columns]
            moments = estimate(history[:, columns], *window, covariance)
            mean[at, columns], cov[at, columns[:, None], columns] = moments.mean[0], moments.cov[0]
    return mean, cov


def _limits(constraints: Constraints | None, mask: Tensor, has_holdings: bool) -> Any:
    if constraints is None:
        return None
    positions = range(mask.shape[1])
    if unknown := constraints.labels - set(positions):
        raise InputError(
            f"the limits name {sorted(unknown, key=str)}; solve knows assets by position, "
            f"0 to {mask.shape[1] - 1}"
        )
    if constraints.max_turnover is not None and not has_holdings:
        raise InputError("max_turnover needs the current weights; pass holdings=")
    return bind(constraints, positions, len(mask), check=bool(mask.all()))


def _cost(cost: float, problems: Problems, has_holdings: bool) -> Tensor | None:
    if not number("cost", cost, 0):
        return None
    if not has_holdings:
        raise InputError("cost needs the current weights; pass holdings=, with zeros for cash")
    return torch.full_like(problems.mean[:, 0], cost)
