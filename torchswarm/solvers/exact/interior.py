"""A batched primal-dual interior-point method in plain tensor operations, for any device.

A ratio becomes a quadratic programme in y = k x by fixing gain.y = 1 and scaling every limit
by k. Other programmes fix k = 1, so both share the variables (y, k) and one iteration.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchswarm.problem.batched import take
from torchswarm.solvers.exact.certificate import least
from torchswarm.solvers.exact.program import Answer, Program, times
from torchswarm.solvers.solution import Status

ITERATIONS = 80
CHECK_EVERY = 5
PROXIMAL = 1e-9  # on the multipliers: equalities and limits with no interior need no special case
ON_LIMIT = 1e-9


def solve(program: Program) -> Answer:
    point, multipliers = _iterate(program)
    point = _snapped(program, point)
    solved = _breach(program, point) < 1e-10
    if program.ratio:
        solved &= (program.gain * point).sum(1) > 0
    status = torch.where(solved, Status.OK, Status.FAILED)
    unsolved = (~solved).nonzero()[:, 0]
    if len(unsolved):
        status[unsolved] = _diagnose(take(program, unsolved))
    return Answer(point, multipliers, status)


def centre(program: Program) -> Tensor:
    """A point [M, J] well inside the limits: where the method ends with nothing to optimise."""
    flat = replace(program, ratio=False, quad=program.quad * 0, gain=program.gain * 0)
    return _snapped(flat, _iterate(flat)[0])


def _diagnose(program: Program) -> Tensor:
    """Why there was no answer, proved by the multipliers of the search for the highest gain."""
    highest = replace(program, ratio=False, quad=program.quad * 0)
    _, multipliers = _iterate(highest)
    infeasible = least(program, program.gain * 0, multipliers) > 0
    no_gain = program.ratio & (least(program, -program.gain, multipliers) > -1e-9)
    status = torch.where(no_gain, Status.NO_EXCESS_RETURN, Status.FAILED)
    return torch.where(infeasible, Status.INFEASIBLE, status)


@dataclass(frozen=True)
class _Cone:
    """The limits as a matrix C on v = (y, k): y - lower k, then upper k - y, then `rows`."""

    lower: Tensor  # [M, J]
    upper: Tensor  # [M, J]
    rows: Tensor  # [M, 2 R + 2, J + 1]: floors, caps, k itself, and what is fixed at 1

    def times(self, v: Tensor) -> Tensor:
        y, k = v[:, :-1], v[:, -1:]
        return torch.cat([y - self.lower * k, self.upper * k - y, times(self.rows, v)], 1)

    def transposed_times(self, u: Tensor) -> Tensor:
        low, high, rest = self._parts(u)
        on_scale = (self.upper * high - self.lower * low).sum(1, keepdim=True)
        return torch.cat([low - high, on_scale], 1) + times(self.rows.mT, rest)

    def added_to(self, quad: Tensor, weight: Tensor) -> Tensor:
        """The lower triangle of quad + C' diag(weight) C."""
        low, high, rest = self._parts(weight)
        normal = torch.baddbmm(quad, self.rows.mT, self.rows * rest[..., None])
        normal.diagonal(0, 1, 2)[:, :-1] += low + high
        normal[:, -1, :-1] -= self.lower * low + self.upper * high
        normal[:, -1, -1] += (self.lower.square() * low + self.upper.square() * high).sum(1)
        return normal

    def _parts(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.tensor_split([self.lower.shape[1], 2 * self.lower.shape[1]], 1)


def _cone(program: Program) -> tuple[_Cone, Tensor, Tensor]:
    """The matrix C, sides b and kinds [M, K]: C v >= b where the kind is 1, = b where it is 0."""
    scale = pad(torch.zeros_like(program.gain), (0, 1), value=1)[:, None]
    fixing = pad(program.gain, (0, 1))[:, None] if program.ratio else scale
    floors = torch.cat([program.rows, -program.floors[..., None]], 2)
    caps = torch.cat([-program.rows, program.caps[..., None]], 2)
    cone = _Cone(program.lower, program.upper, torch.cat([floors, caps, scale, fixing], 1))
    box, rows = program.upper - program.lower, program.caps - program.floors
    loose = (torch.cat([box, box, rows, rows], 1) > 1e-12).to(box)
    kinds = pad(pad(loose, (0, 1), value=1), (0, 1))
    return cone, pad(torch.zeros_like(kinds[:, 1:]), (0, 1), value=1), kinds


def _iterate(program: Program) -> tuple[Tensor, Tensor]:
    """Mehrotra's predictor and corrector. Each problem keeps its most accurate iterate."""
    cone, sides, kinds = _cone(program)
    quad = pad(program.quad, (0, 1, 0, 1))
    linear = pad(program.gain, (0, 1)) * (0 if program.ratio else -1)
    v, slack, dual = torch.zeros_like(linear), kinds.clone(), kinds.clone()
    best_v, best_dual, best_error = v, dual, torch.full_like(v[:, :1], torch.inf)
    stale, pairs = torch.zeros_like(best_error), kinds.sum(1, keepdim=True)

    for iteration in range(1, ITERATIONS + 1):
        curvature = times(quad, v)
        stationarity = curvature + linear - cone.transposed_times(dual)
        infeasibility = cone.times(v) - sides - slack
        duality = (slack * dual).sum(1, keepdim=True)
        size = (((curvature / 2 + linear) * v).sum(1, keepdim=True)).abs().clamp(min=1e-4)
        error = torch.cat([stationarity / size, infeasibility * 10, duality / size], 1)
        error = error.abs().amax(1, keepdim=True)
        running = (best_error > 1e-12) & ((best_error > 1e-9) | (stale < 3))
        better = running & (error < best_error)
        best_v, best_dual = v.where(better, best_v), dual.where(better, best_dual)
        best_error, stale = error.where(better, best_error), (stale + 1) * ~better
        if iteration % CHECK_EVERY == 0 and not running.any():
            break

        safe_dual = dual.where(kinds > 0, 1)
        weight = 1 / (slack / safe_dual + PROXIMAL)
        normal = cone.added_to(quad, weight)
        normal.diagonal(0, 1, 2).mul_(1 + 1e-15).add_(1e-13)
        factor = torch.linalg.cholesky_ex(normal).L
        wanted = -slack * dual
        for is_corrector in (False, True):
            push = weight * (wanted / safe_dual - infeasibility)
            right = cone.transposed_times(push) - stationarity
            halfway = solve_triangular(factor, right[..., None], upper=False)
            dv = solve_triangular(factor.mT, halfway, upper=True)[..., 0]
            d_dual = push - weight * cone.times(dv)
            d_slack = (wanted - slack * d_dual) / safe_dual
            shrinkage = (-d_slack / slack).maximum(-d_dual / dual).where(kinds > 0, 0)
            length = 1 / (shrinkage.amax(1, keepdim=True) / 0.99).clamp(min=1)
            if not is_corrector:
                reached = ((slack + length * d_slack) * (dual + length * d_dual)).sum(
                    1, keepdim=True
                )
                centring = (reached / duality) ** 3 * duality / pairs
                wanted = kinds * (wanted + centring - length * d_slack * d_dual)
        v, slack, dual = v + length * dv, slack + length * d_slack, dual + length * d_dual

    on_floors, on_caps = best_dual[:, 2 * program.gain.shape[1] : -2].chunk(2, 1)
    scale = best_v[:, -1:] if program.ratio else 1
    return best_v[:, :-1] / scale, (on_floors - on_caps) / scale


def _snapped(program: Program, point: Tensor) -> Tensor:
    """Put what is within rounding of a limit exactly on it, and let the rest make up for that."""
    point = point.nan_to_num(0, 0, 0)
    point = program.lower.where(point < program.lower + ON_LIMIT, point)
    point = program.upper.where(point > program.upper - ON_LIMIT, point)
    free, levels = (point > program.lower) & (point < program.upper), times(program.rows, point)
    goal = levels.clamp(program.floors, program.caps)
    binding = (levels - program.floors).minimum(program.caps - levels) < 100 * ON_LIMIT
    movers = torch.linalg.pinv(program.rows * binding[..., None] * free[:, None], rtol=1e-8)
    return (point + free * times(movers, goal - levels)).clamp(program.lower, program.upper)


def _breach(program: Program, point: Tensor) -> Tensor:
    levels = times(program.rows, point)
    return (program.floors - levels).maximum(levels - program.caps).amax(1)
