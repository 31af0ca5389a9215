"""The programme by an interior-point method, in tensor operations for any device.

A ratio becomes a quadratic programme by the Charnes-Cooper transform: with y = k x, fix q.y = 1,
scale every limit by k, and minimise y.P.y / 2. Other programmes fix k = 1. Both then have the
form that `mehrotra.py` solves, with v = (y, k).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.limits.base import SLACK
from torchswarm.problem.program import Answer, Program
from torchswarm.problem.status import Status
from torchswarm.runtime.products import evenly_padded, matvec
from torchswarm.solvers.convex import mehrotra
from torchswarm.solvers.convex.certificate import linear_minimum

ON_BOUND = 1e-9
ON_ROW = 100 * ON_BOUND
RIDGE = 1e-12
REFINEMENTS = 3
FEASIBLE = 1e-10
NO_MEAN = 1e-9  # a highest mean below this is none


def solve(program: Program) -> Answer:
    point, multipliers = _iterate(program)
    point, solved = settled(program, point)
    if program.ratio:
        solved &= (program.q * point).sum(1) > 0
    status = torch.where(solved, Status.OK, Status.FAILED)
    unsolved = (~solved).nonzero()[:, 0]
    if len(unsolved):
        status[unsolved] = _diagnose(program.take(unsolved))
    return Answer(point, multipliers, status)


def centre(program: Program) -> Tensor:
    """A point [M, J] well inside the limits: where the method ends with nothing to optimise."""
    flat = replace(program, ratio=False, P=program.P * 0, q=program.q * 0)
    return settled(flat, _iterate(flat)[0])[0]


def _diagnose(program: Program) -> Tensor:
    """Why there was no answer, proved by the multipliers of the search for the highest mean."""
    _, multipliers = _iterate(replace(program, ratio=False, P=program.P * 0))
    infeasible = linear_minimum(program, program.q * 0, multipliers) > 0  # by Farkas's lemma
    no_mean = program.ratio & (linear_minimum(program, -program.q, multipliers) > -NO_MEAN)
    status = torch.where(no_mean, Status.NO_EXCESS_RETURN, Status.FAILED)
    return torch.where(infeasible, Status.INFEASIBLE, status)


@dataclass(frozen=True)
class Scaled:
    """A `System` whose K limits C v >= b are y - lower k, then upper k - y, then `rows`."""

    P: Tensor  # [M, J + 1, J + 1]
    c: Tensor  # [M, J + 1]
    lower: Tensor  # [M, J]
    upper: Tensor  # [M, J]
    rows: Tensor  # [M, 2 R + 2, J + 1]: floors, caps, k itself, and what is fixed at 1
    b: Tensor  # [M, K]
    is_inequality: Tensor  # [M, K]

    def curvature(self, v: Tensor) -> Tensor:
        return matvec(self.P, v)

    def times(self, v: Tensor) -> Tensor:
        y = v[:, :-1]
        k = v[:, -1:]
        return torch.cat([y - self.lower * k, self.upper * k - y, matvec(self.rows, v)], 1)

    def transposed_times(self, z: Tensor) -> Tensor:
        low, high, rest = self._parts(z)
        on_k = (self.upper * high - self.lower * low).sum(1, keepdim=True)
        return torch.cat([low - high, on_k], 1) + matvec(self.rows.mT, rest)

    def factorised(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        return mehrotra.cholesky_solver(self.normal_matrix(weight))

    def on_rows(self, z: Tensor) -> Tensor:
        """The multipliers of the programme's own rows."""
        on_floors, on_caps = self._parts(z)[2][:, :-2].chunk(2, 1)
        return on_floors - on_caps

    def normal_matrix(self, weight: Tensor) -> Tensor:
        """The lower triangle of P + C' diag(weight) C."""
        low, high, rest = self._parts(weight)
        normal = torch.baddbmm(self.P, self.rows.mT, self.rows * rest[..., None])
        normal.diagonal(0, 1, 2)[:, :-1] += low + high
        normal[:, -1, :-1] -= self.lower * low + self.upper * high
        normal[:, -1, -1] += (self.lower.square() * low + self.upper.square() * high).sum(1)
        return normal

    def _parts(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.tensor_split([self.lower.shape[1], 2 * self.lower.shape[1]], 1)


def charnes_cooper(program: Program) -> Scaled:
    k_alone = pad(torch.zeros_like(program.q), (0, 1), value=1)[:, None]
    fixed_at_1 = pad(program.q, (0, 1))[:, None] if program.ratio else k_alone
    floors = torch.cat([program.rows, -program.floors[..., None]], 2)
    caps = torch.cat([-program.rows, program.caps[..., None]], 2)
    bound_room = program.upper - program.lower
    row_room = program.caps - program.floors
    has_room = (torch.cat([bound_room, bound_room, row_room, row_room], 1) > SLACK).to(bound_room)
    is_inequality = pad(pad(has_room, (0, 1), value=1), (0, 1))
    return Scaled(
        P=pad(program.P, (0, 1, 0, 1)),
        c=pad(program.q, (0, 1)) * (0 if program.ratio else -1),
        lower=program.lower,
        upper=program.upper,
        rows=torch.cat([floors, caps, k_alone, fixed_at_1], 1),
        b=pad(torch.zeros_like(is_inequality[:, 1:]), (0, 1), value=1),
        is_inequality=is_inequality,
    )


def _iterate(program: Program) -> tuple[Tensor, Tensor]:
    """The point and the rows' multipliers."""
    system = charnes_cooper(program)
    v, z = mehrotra.minimise(system)
    k = v[:, -1:] if program.ratio else 1
    return v[:, :-1] / k, system.on_rows(z) / k


def settled(program: Program, point: Tensor) -> tuple[Tensor, Tensor]:
    """An iterate as an answer, and whether [M] it meets the limits.

    Where the limits leave almost no room, a variable may have to stay a hair from its bound.
    Snapping it would then break a row, so the iterate stands as it is.
    """
    point = point.nan_to_num(0, 0, 0)
    snapped = _snapped(program, point)
    stays_feasible = _violation(program, snapped)[:, None] < FEASIBLE
    point = snapped.where(stays_feasible, point.clamp(program.lower, program.upper))
    return point, _violation(program, point) < FEASIBLE


def _snapped(program: Program, point: Tensor) -> Tensor:
    """Put what is within rounding of a bound exactly on it, and let the rest restore the rows."""
    point = program.lower.where(point < program.lower + ON_BOUND, point)
    point = program.upper.where(point > program.upper - ON_BOUND, point)
    free = (point > program.lower) & (point < program.upper)
    levels = matvec(program.rows, point)
    errors = levels.clamp(program.floors, program.caps) - levels
    binding = (levels - program.floors).minimum(program.caps - levels) < ON_ROW
    movable_rows = program.rows * binding[..., None] * free[:, None]
    return (point + _least_change(movable_rows, errors)).clamp(program.lower, program.upper)


def _least_change(rows: Tensor, errors: Tensor) -> Tensor:
    """The shortest x [M, J] with `rows` @ x nearest to `errors`, by iterated Tikhonov.

    The ridge allows for dependent rows. A pseudo-inverse would take a GPU one SVD at a time.
    """
    padded = evenly_padded(rows)
    gram = (padded @ padded.mT)[:, : rows.shape[1], : rows.shape[1]]
    diagonal = gram.diagonal(0, 1, 2)
    diagonal += RIDGE * diagonal.amax(1, keepdim=True).clamp(min=1)
    solve = mehrotra.cholesky_solver(gram)
    change = torch.zeros_like(rows[:, 0])
    for _ in range(REFINEMENTS):
        change += matvec(rows.mT, solve(errors - matvec(rows, change)))
    return change


def _violation(program: Program, point: Tensor) -> Tensor:
    levels = matvec(program.rows, point)
    return (program.floors - levels).maximum(levels - program.caps).amax(1)
