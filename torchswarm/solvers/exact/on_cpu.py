"""Hands programmes to the compiled solver and to the search over holdings."""

from dataclasses import fields

import numpy as np
import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.cardinality import Selection, side_bounds
from torchswarm.runtime.threads import run_split
from torchswarm.solvers.exact.fused import active_set, screen, swaps, tableau
from torchswarm.solvers.exact.program import Answer, Program

WORTH_A_THREAD = 2000  # segments; about a millisecond


def solve(program: Program) -> Answer:
    (count, rows, width), arrays = program.rows.shape, _arrays(program)
    point, multipliers = _greedy_start(program), torch.zeros_like(program.floors).contiguous()
    status = torch.zeros(count, dtype=torch.int64)
    results = point.numpy(), multipliers.numpy(), status.numpy()

    def work(start: int, stop: int) -> None:
        room = tableau.allocate(width, rows)
        active_set.solve_range(start, stop, arrays, program.ratio, room, *results)

    run_split(work, count, grain=1 + WORTH_A_THREAD // width)
    return Answer(point, multipliers, status)


def is_sound(cov: Tensor, mask: Tensor) -> Tensor:
    """Which covariances [M] are plainly symmetric and positive definite within `mask`."""
    given, sound = (_array(cov), _array(mask)), np.zeros(len(cov), bool)

    def work(start: int, stop: int) -> None:
        screen.screen_range(start, stop, *given, np.zeros(cov.shape[1:]), sound)

    run_split(work, len(cov), grain=128)
    return torch.from_numpy(sound)


def search_holdings(
    program: Program,
    cov: Tensor,
    batch: Batch,
    selection: Selection,
    weights: Tensor,
    seeds: Tensor,
    restarts: int,
) -> Tensor:
    """The best holdings found from weights [M, S, n]. They may still breach the limits.

    `cov` is `program.quad` by coordinate. The search ends after `restarts` restarts in a row
    without gain; with none it ends at the first feasible choice.
    """
    region, (_, rows, width), count = batch.region, program.rows.shape, weights.shape[2]
    each_side = torch.tensor([0, 1, -1], device=weights.device).expand(len(weights), count, 3)
    ends = region.cut(torch.stack(side_bounds(selection, region, each_side), 3)).transpose(1, 2)
    allowed = torch.stack([~selection.forced, selection.can_long, selection.can_short], 1)
    counts = torch.tensor([selection.min_assets, selection.max_assets], dtype=torch.float64)
    choices = swaps.Choices(*map(_array, (cov, region.owner, ends, allowed, batch.sizes, counts)))
    sides = torch.where(weights < 0, 2, (weights > 0).long())
    sides = torch.where(selection.forced[:, None] & (sides == 0), 2 - allowed[:, 1:2].long(), sides)
    results = _array(sides), _array(region.cut(weights.mT).mT).copy()
    arrays, streams = _arrays(program), _array(seeds)

    def work(start: int, stop: int) -> None:
        scratch = _scratch(count, width, rows)
        swaps.search_range(
            start, stop, arrays, program.ratio, choices, restarts, streams, scratch, *results
        )

    run_split(work, len(weights) * weights.shape[1])
    points = torch.from_numpy(results[1]).to(weights.device)
    return region.join(points.mT).mT


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().contiguous().numpy()


def _arrays(program: Program) -> active_set.Arrays:
    return active_set.Arrays(*(_array(getattr(program, each.name)) for each in fields(program)[1:]))


def _greedy_start(program: Program) -> Tensor:
    """Near zero, with the most promising segments filled until the budget is met."""
    start = torch.zeros_like(program.lower).clamp(program.lower, program.upper)
    variance, budget = program.quad.diagonal(dim1=1, dim2=2), program.rows[:, 0]
    merit = program.gain / variance.sqrt() if program.ratio else program.gain - variance / 2
    order = merit.nan_to_num(0).argsort(dim=1, descending=True, stable=True)
    room = ((program.upper - start) * budget).gather(1, order)
    wanting = program.floors[:, :1] - (start * budget).sum(1, keepdim=True)
    given = (wanting - room.cumsum(1) + room).clamp(min=0).minimum(room)
    return start.scatter_add(1, order, given).minimum(program.upper).contiguous()


def _scratch(count: int, width: int, rows: int) -> swaps.Scratch:
    shapes = [(width, width), *[(width,)] * 3, (rows, width), (rows,), (rows,)]
    return swaps.Scratch(
        small=active_set.Arrays(*(np.zeros(shape) for shape in shapes)),
        work=tableau.allocate(width, rows),
        points=np.zeros((3, width)),
        held=np.zeros(width, np.int64),
        sides=np.zeros((2, count), np.int64),
        totals=np.zeros((2, count)),
        inverse=np.zeros((2, count, count)),
        hedge=np.zeros(count),
        prices=np.zeros(width + rows),
        moves=np.zeros((swaps.TRIES, 3)),
        random=np.zeros(1, np.uint64),
    )
