"""When limits on trades are too tight to bring the holdings back within the other limits.

Refusing to trade would let the breach grow. So the whole allowance goes towards the best of the
portfolios that meet the other limits: under a turnover limit, those that take the least turnover.
"""

from dataclasses import replace

import torch
from torch import Tensor, nan

from torchswarm.problem.limits.base import Limit
from torchswarm.problem.limits.trades import LargestTrade
from torchswarm.problem.limits.turnover import TurnoverCap
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.objectives.least_cost import LeastTurnover
from torchswarm.problem.problems import Problems
from torchswarm.problem.reductions.turnover import largest_trades
from torchswarm.problem.status import Status, has_weights, misses_limits
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.base import Job, Solver, seeds_of
from torchswarm.solvers.driver import solve_problems
from torchswarm.solvers.search.solver import Swarm
from torchswarm.solvers.solution import Solution, moved_to

_TRADES_NEEDED = (1, 2, 4, 8, 32, 1e9)
_LEEWAY = 1e-9  # over the least turnover, so that rounding leaves some portfolio


def out_of_breach(
    problems: Problems,
    seeds: Tensor,
    objective: Objective,
    solver: Solver,
    job: Job,
    solution: Solution,
) -> Solution:
    """`solution`, with a move for each problem [M, 1] that only its trades made infeasible."""
    solution = _spending_turnover(problems, seeds, objective, solver, job, solution)
    if problems.holdings is None:
        return solution
    room = largest_trades(problems.limits or (), problems.impact, problems.holdings)
    if room is None or not (is_stuck := misses_limits(solution.status[:, 0]).cpu()).any():
        return solution
    solution, seeds = moved_to(solution, CPU), torch.atleast_2d(seeds)
    stuck = is_stuck.nonzero()[:, 0]
    # Most often a weight has drifted past its own bound. It goes back as far as it may, and the
    # others are optimised around it. Other limits may take several trades, of which one is made.
    for trades in _TRADES_NEEDED:
        own = problems.take(stuck).replaced(bounds_give_way=True)
        own = own.replaced(limits=own.limits and tuple(_widened(x, trades) for x in own.limits))
        how = seeds_of(seeds, stuck), objective, solver, replace(job, trace=False)
        best = moved_to(_spending_turnover(own, *how, solve_problems(own, *how)), CPU)
        holdings, has_goal = problems.holdings[stuck], has_weights(best.status[:, 0])
        needed = best.weights[:, 0] - holdings
        limiting = (own.coordinates() >= 0) & (needed.abs() > room[stuck] + _LEEWAY)
        share = (room[stuck] / needed.abs()).where(limiting, 1).amin(1, keepdim=True)
        moved = holdings + _capped(share * needed, room[stuck])
        solution.weights[stuck[has_goal], 0] = moved[has_goal]
        solution.status[stuck[has_goal]] = Status.IN_BREACH
        solution = replace(solution, used_seeds=solution.used_seeds or best.used_seeds)
        if not len(stuck := stuck[~has_goal]):
            break
    return solution


def _widened(limit: Limit, factor: float) -> Limit:
    return LargestTrade(limit.size * factor) if isinstance(limit, LargestTrade) else limit


def _capped(trades: Tensor, room: Tensor) -> Tensor:
    """Each within its `room`. The larger side shrinks, so that the net moves only as was meant."""
    meant = trades.cumsum(1)[:, -1:]
    buys, sells = (side.relu().minimum(room) for side in (trades, -trades))
    bought, sold = buys.cumsum(1)[:, -1:], sells.cumsum(1)[:, -1:]
    of_buys = ((sold + meant.relu()) / bought).nan_to_num(1).clamp(max=1)
    of_sells = ((bought + (-meant).relu()) / sold).nan_to_num(1).clamp(max=1)
    return buys * of_buys - sells * of_sells


def _spending_turnover(
    problems: Problems,
    seeds: Tensor,
    objective: Objective,
    solver: Solver,
    job: Job,
    solution: Solution,
) -> Solution:
    limits = problems.limits or ()
    if not any(isinstance(limit, TurnoverCap) for limit in limits):
        return solution
    solution = moved_to(solution, CPU)
    stuck = misses_limits(solution.status[:, 0]).nonzero()[:, 0]
    if not len(stuck):
        return solution
    problems = problems.take(stuck)
    seeds = seeds_of(torch.atleast_2d(seeds), stuck)
    holdings = problems.holdings
    assert holdings is not None and problems.limits is not None
    (allowed,) = (limit.cap for limit in problems.limits if isinstance(limit, TurnoverCap))
    others = tuple(limit for limit in problems.limits if not isinstance(limit, TurnoverCap))

    def turnover(weights: Tensor) -> Tensor:
        return (weights - holdings).abs().cumsum(1)[:, -1]  # rounds alike with any padding

    unlimited = TurnoverCap(torch.full_like(allowed, torch.inf))
    free = replace(problems, limits=(*others, unlimited), numbers=None, later_means=None)
    least = solve_problems(free, seeds, LeastTurnover(), Swarm(), Job(CPU))
    needed = turnover(least.weights[:, 0])

    cap = TurnoverCap(allowed.maximum(needed + _LEEWAY))
    coordinates = problems.coordinates().clamp(min=0)
    guess = torch.zeros_like(problems.mean).scatter_add(1, coordinates, least.weights[:, 0])
    loosened = replace(problems, limits=(*others, cap), guesses=guess[:, None])
    best = moved_to(
        solve_problems(loosened, seeds, objective, solver, replace(job, trace=False)), CPU
    )
    goal = best.weights[:, 0].where(has_weights(best.status), least.weights[:, 0])

    # Under holding limits the search may have missed a portfolio that is within the allowance.
    is_breach = has_weights(least.status[:, 0]) & (needed > allowed)
    is_found = has_weights(least.status[:, 0]) & ~is_breach & has_weights(best.status[:, 0])
    for name in ("weights", "value", "gap", "status"):
        getattr(solution, name)[stuck[is_found]] = getattr(best, name)[is_found]
    moved = holdings.lerp(goal, (allowed / turnover(goal)).clamp(max=1)[:, None])
    solution.weights[stuck[is_breach], 0] = moved[is_breach]
    solution.status[stuck[is_breach]] = Status.IN_BREACH
    solution.value[stuck[is_breach]] = nan
    return replace(solution, used_seeds=solution.used_seeds or least.used_seeds or best.used_seeds)
