"""Hands plans in factor form to the compiled interior-point method."""

from functools import cache
from types import ModuleType

import numpy as np
import torch
from torch import Tensor, inf

from torchswarm.problem.covariance import FactorCovariance
from torchswarm.problem.program import Optimum, Program
from torchswarm.problem.status import Status
from torchswarm.runtime.startup import collector_paused
from torchswarm.runtime.threads import run_split
from torchswarm.solvers.convex.active_set import as_array
from torchswarm.solvers.convex.certificate import Duals, certified
from torchswarm.solvers.convex.factors.solve import as_factors, has_few_factors
from torchswarm.solvers.convex.interior.solve import settled

_FIRST_PRODUCTS = 0.1  # of a slack and its price, for a variable of size 1
_OF_A_ROW = 0.05
_MOST_ROWS = 1500  # over all the steps. Past that, LAPACK's factorisation is quicker


def accepts(program: Program) -> bool:
    if program.trades is None or program.steps == 1 or program.risks or program.extras:
        return False
    factors = 0 if program.P is None else program.segments.width
    if isinstance(program.P, FactorCovariance):
        factors = program.P.loadings.shape[1]
    is_plain = program.trades.coordinate is None and has_few_factors(program)
    return is_plain and program.steps * (factors + program.rows.shape[1]) <= _MOST_ROWS


def solve(program: Program, start: Tensor | None = None) -> Optimum:
    """It has no use for a `start`. What it can't solve has failed, and goes to the next route."""
    kernel, trades, steps = _kernel(), program.trades, program.steps
    assert trades is not None
    P = as_factors(program.P, torch.zeros_like(trades.room))
    weight = 0 * trades.room if program.on_trades is None else program.on_trades[:, None]
    exposures = torch.zeros_like(P.loadings[..., 0])
    turnover = 2 * trades.room.sum(1) if trades.turnover is None else trades.turnover
    turnover = turnover[:, None]
    levels = torch.cat([exposures, 0 * program.caps, 0 * turnover], 1)
    price, no_trade = weight * trades.price, 0 * trades.room
    slope = torch.cat([-program.q, price, price, levels], 1)
    floors = program.lower, no_trade, no_trade, exposures - inf, program.floors, -1 + 0 * turnover
    caps = program.upper, trades.room, trades.room, exposures + inf, program.caps, turnover
    lower, upper = torch.cat(floors, 1), torch.cat(caps, 1)
    # Each variable starts as near to 0 as a margin of its usual size from the bounds allows.
    usual = torch.ones_like(slope)
    usual[:, : -levels.shape[1]] = 1 / program.segments.width
    margin = usual.minimum((upper - lower) / 4)
    inside = torch.zeros_like(slope).clamp(lower + margin, upper - margin)
    emphasis = _FIRST_PRODUCTS * usual.clamp(max=_OF_A_ROW)
    stated = P.loadings, P.specific, program.rows, slope, lower, upper, emphasis

    def by_plan(*tensors: Tensor) -> list[np.ndarray]:
        return [as_array(each.unflatten(0, (-1, steps))) for each in tensors]

    plans = kernel.Plan(*by_plan(*stated, weight * trades.impact, trades.holdings))
    found = kernel.Sides(*by_plan(inside, 0 * no_trade, 0 * levels))
    status = np.zeros(len(program) // steps, np.int64)

    def work(first: int, stop: int) -> None:
        kernel.solve_range(first, stop, plans, kernel.allocate(plans), found, status)

    run_split(work, len(status))
    variables, on_trades, on_rows = (torch.from_numpy(each).flatten(0, 1) for each in found)
    point, is_feasible = settled(program, variables[:, : program.q.shape[1]])
    verdict = torch.from_numpy(status.repeat(steps)).masked_fill(~is_feasible, Status.FAILED)
    on_turnover = None if trades.turnover is None else -on_rows[:, -1]
    duals = Duals(on_rows[:, exposures.shape[1] : -1], on_trades=on_trades, on_turnover=on_turnover)
    return certified(program, point, verdict, duals)


@cache
def _kernel() -> ModuleType:
    with collector_paused():
        from torchswarm.solvers.convex.factors.fused import plan_steps  # Numba imports slowly

    return plan_steps
