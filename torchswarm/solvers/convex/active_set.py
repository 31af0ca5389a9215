"""Hands programmes to the compiled active-set method."""

import numpy as np
import torch
from torch import Tensor

from torchswarm.problem.program import Answer, Program
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.threads import available, run_split
from torchswarm.solvers.convex.fused import active_set, lagrangian, roots, tableau

WORTH_A_THREAD = 2000  # segments; about a millisecond
_SOLVES_IN_A_SEARCH = 10


def solve(program: Program) -> Answer:
    problems, rows, segments = program.rows.shape
    arrays = as_arrays(program)
    point = _greedy_start(program)
    multipliers = torch.zeros_like(program.floors).contiguous()
    status = torch.zeros(problems, dtype=torch.int64, device=CPU)
    results = (point.numpy(), multipliers.numpy(), status.numpy())

    def work(start: int, stop: int) -> None:
        workspace = tableau.allocate(segments, rows)
        active_set.solve_range(start, stop, arrays, program.ratio, workspace, *results)

    run_split(work, problems, grain=1 + WORTH_A_THREAD // segments)
    return Answer(point, multipliers, status)


def meet_quadratics(program: Program, start: Tensor) -> Answer:
    """The optimum under all limits, from that under the linear ones. It is on the CPU."""
    limits = program.quadratics
    assert limits is not None
    problems, rows, segments = program.rows.shape
    searches = limits.c.shape[1] + 1
    arrays = as_arrays(program)
    curved = lagrangian.Limits(*map(as_array, (limits.A, limits.b, limits.c)))
    point = as_array(start).copy()
    multipliers = np.zeros((problems, rows))
    found = np.zeros((problems, searches))
    status = np.zeros(problems, np.int64)
    results = point, multipliers, found, status

    def work(start: int, stop: int) -> None:
        scratch = lagrangian.Scratch(
            P=np.zeros((segments, segments)),
            q=np.zeros(segments),
            searches=np.zeros((searches, roots.FIELDS)),
            work=tableau.allocate(segments, rows),
        )
        lagrangian.solve_range(start, stop, arrays, curved, program.ratio, scratch, *results)

    run_split(work, problems, grain=1 + WORTH_A_THREAD // (_SOLVES_IN_A_SEARCH * segments))
    return Answer(*map(torch.from_numpy, (point, multipliers, status, found[:, :-1])))


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().contiguous().numpy()


def as_arrays(program: Program) -> active_set.Arrays:
    tensors = (getattr(program, name) for name in active_set.Arrays._fields)
    return active_set.Arrays(*map(as_array, tensors))


def _greedy_start(program: Program) -> Tensor:
    """Near zero, with the most promising segments filled until the budget is met."""
    start = torch.zeros_like(program.lower).clamp(program.lower, program.upper)
    variance = program.P.diagonal(dim1=1, dim2=2)
    in_budget = program.rows[:, 0]
    alone = program.q / variance.sqrt() if program.ratio else program.q - variance / 2
    order = alone.nan_to_num(0).argsort(dim=1, descending=True, stable=True)
    room = ((program.upper - start) * in_budget).gather(1, order)
    uninvested = program.floors[:, :1] - (start * in_budget).sum(1, keepdim=True)
    added = (uninvested - room.cumsum(1) + room).clamp(min=0).minimum(room)
    return start.scatter_add(1, order, added).minimum(program.upper).contiguous()


def searches_a_piece(searches: int, segments: int) -> int:
    """The `grain` for searches over holdings. Most are brief, but a few may take all the time."""
    return max(1, min(WORTH_A_THREAD // segments, searches // (2 * available())))
