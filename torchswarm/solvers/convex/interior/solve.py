"""From the method's last iterates to a point within the limits, or a proof that there is none."""

from dataclasses import replace

import torch
from torch import Tensor

from torchswarm.problem.program import Optimum, Program
from torchswarm.problem.status import Status
from torchswarm.runtime.products import matvec, vecmat
from torchswarm.solvers.convex.certificate import Descent, certified, is_infeasible, is_proven
from torchswarm.solvers.convex.interior.linalg import cholesky_solver, gram
from torchswarm.solvers.convex.interior.mehrotra import minimise
from torchswarm.solvers.convex.interior.system import System

ON_BOUND = 1e-9
NEAR_BOUND = 1e-6  # which is on it too, if the score then loses no more than the next
NO_LOSS = 1e-11
RIDGE = 1e-12
REFINEMENTS = 3
THOROUGH = 4  # refinements of each step, in a second attempt
FEASIBLE = 1e-10
BALANCED = 1e-7
NO_GAIN = 1e-9  # of the steepest slope; a highest gain below this is none


def solve(program: Program, start: Tensor | None = None) -> Optimum:
    """It has no use for a `start`. The few problems that it leaves unproven get more care."""
    found = _attempt(program)
    if not len(index := ((found.status == Status.OK) & ~is_proven(program, found)).nonzero()[:, 0]):
        return found
    own = program.take(index)
    again = _attempt(own, THOROUGH, _least_risk(own) if program.ratio else None)
    is_tighter = (again.status == Status.OK) & (again.shortfall < found.shortfall[index])
    return found.with_rows(index[is_tighter], again.take(is_tighter))


def _attempt(program: Program, refinements: int = 0, least_risk: Tensor | None = None) -> Optimum:
    system = System(program)
    v, proves, *_ = minimise(system, refinements)
    point, is_feasible = settled(program, system.point(v))
    if program.ratio:
        is_feasible &= program.gain(point) > NO_GAIN * program.q.abs().amax(1)
    status = torch.where(is_feasible, Status.OK, Status.FAILED)
    if len(unsolved := (~is_feasible).nonzero()[:, 0]):
        status[unsolved] = _diagnosis(program.take(unsolved))
    duals = system.duals(proves.v, proves.z)._replace(least_risk=least_risk)
    return certified(program, point, status, duals)


def _least_risk(program: Program) -> Tensor:
    """A proven floor [M] on a ratio's denominator, or 0."""
    safest = program.aiming_at(P=program.P).replaced(risk=program.risk, aversion=program.aversion)
    if program.risk is not None:
        safest = replace(safest, P=None)
    least = (-_attempt(safest).bound).nan_to_num(0, 0, 0).relu()
    return least if program.risk is not None else (2 * least).sqrt()


def descend(program: Program, start: Tensor | None = None) -> Descent:
    """Without a proof, or a reason for any failure. It is a step of a search, and may be rough."""
    system = System(program)
    v, proves, *_ = minimise(system, rough=True)
    point, is_feasible = settled(program, system.point(v))
    status = torch.where(is_feasible, Status.OK, Status.FAILED)
    return Descent(point, system.duals(proves.v, proves.z).on_rows, status)


def centre(program: Program) -> Tensor:
    """A point [M, J] well inside the limits, and as far as can be below all the caps on risk."""
    system = System(program.aiming_at(), elastic=bool(program.risk_caps))
    return settled(replace(program.aiming_at(), risk_caps=()), system.point(minimise(system).v))[0]


def balanced(program: Program, budgets: Tensor) -> Tensor:
    """The x [M, J] at which risk(x) - budgets . log(x) is least, in some multiple, or else NaN."""
    system = System(program, budgets=budgets)
    ending = minimise(system)
    return system.point(ending.v).where(ending.error < BALANCED, torch.nan)


def _diagnosis(program: Program) -> Tensor:
    """Why [M] there was no answer."""
    status = torch.full_like(program.q[:, 0], Status.FAILED, dtype=torch.int64)
    if program.ratio:
        highest, steepest = program.of_gain()
        system = System(highest)
        v, _, z = minimise(system).proves
        bound = certified(highest, system.point(v), status, system.duals(v, z)).bound
        bound = bound if program.constant is None else bound + program.constant / steepest
        status = status.masked_fill(bound < NO_GAIN, Status.NO_EXCESS_RETURN)
    # The multipliers of the least breach of the caps prove it, or those that diverge on the rows.
    system = System(program.aiming_at(), elastic=bool(program.risk_caps))
    _, (v, _, surest), last, _ = minimise(system)
    for z in (surest, last):
        status = status.masked_fill(is_infeasible(program, system.duals(v, z)), Status.INFEASIBLE)
    return status


def settled(program: Program, point: Tensor) -> tuple[Tensor, Tensor]:
    """An iterate as an answer, and whether [M] it meets the limits.

    Where the limits leave almost no room, a variable may have to stay a hair from its bound.
    Snapping it would then break a limit, so the iterate stands as it is.
    """
    iterate = point.nan_to_num(0, 0, 0)
    point = iterate.clamp(program.lower, program.upper)
    is_feasible = program.violation(point) < FEASIBLE
    score = program.score(point)
    for reach, loss in ((ON_BOUND, ON_BOUND), (NEAR_BOUND, NO_LOSS)):
        snapped = _snapped(program, iterate, reach)
        is_worse = is_feasible & (
            program.score(snapped) < score - loss * score.abs().nan_to_num(0, 0)
        )
        is_sound = (program.violation(snapped) < FEASIBLE) & ~is_worse
        point = snapped.where(is_sound[:, None], point)
        is_feasible |= is_sound
    return point, is_feasible


def _snapped(program: Program, point: Tensor, reach: float) -> Tensor:
    """Put what is within `reach` of a bound exactly on it, and let the rest restore the rows."""
    point = program.lower.where(point < program.lower + reach, point)
    point = program.upper.where(point > program.upper - reach, point)
    free = (point > program.lower) & (point < program.upper)
    levels = matvec(program.rows, point)
    errors = levels.clamp(program.floors, program.caps) - levels
    binding = (levels - program.floors).minimum(program.caps - levels) < 100 * reach
    movable_rows = program.rows * binding[..., None] * free[:, None]
    return (point + _least_change(movable_rows, errors)).clamp(program.lower, program.upper)


def _least_change(rows: Tensor, errors: Tensor) -> Tensor:
    """The shortest x [M, J] with `rows` @ x nearest to `errors`, by iterated Tikhonov.

    The ridge allows for dependent rows. A pseudo-inverse would take a GPU one SVD at a time.
    """
    products = gram(rows.mT)
    diagonal = products.diagonal(0, 1, 2)
    diagonal += RIDGE * diagonal.amax(1, keepdim=True).clamp(min=1)
    solve = cholesky_solver(products)
    change = torch.zeros_like(rows[:, 0])
    for _ in range(REFINEMENTS):
        change += vecmat(solve(errors - matvec(rows, change)), rows)
    return change
