"""Hands programmes under holding limits to the compiled swap search."""

import numpy as np
import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.runtime.threads import run_split
from torchswarm.solvers.exact.fused import active_set, swaps, tableau
from torchswarm.solvers.exact.fused.choices import LONG, OUT, SHORT, TRIES, Choices, Scratch
from torchswarm.solvers.exact.on_cpu import as_array, as_arrays
from torchswarm.solvers.exact.program import Program


def search_holdings(
    program: Program, P: Tensor, batch: Batch, weights: Tensor, seeds: Tensor, restarts: int
) -> Tensor:
    """The best holdings found from weights [M, S, n]. They may still violate the limits.

    `P` is `program.P` by coordinate. The search ends after `restarts` restarts in a row without
    gain; with none it ends at the first feasible choice.
    """
    cardinality = batch.cardinality
    assert cardinality is not None
    segments = batch.region.segments
    problems, count, width = weights.shape

    signs = torch.tensor([0, 1, -1], device=weights.device)  # of OUT, LONG and SHORT
    ends = torch.stack(cardinality.bounds(signs.expand(problems, width, 3)), 3)
    allowed = torch.stack([~cardinality.forced, cardinality.can_long, cardinality.can_short], 1)
    choices = Choices(
        P=as_array(P),
        owner=as_array(segments.owner),
        ends=as_array(segments.cut(ends).transpose(1, 2)),
        allowed=as_array(allowed),
        sizes=as_array(batch.sizes),
        counts=as_array(torch.stack([cardinality.min_assets, cardinality.max_assets], 1)),
    )
    start_sides = torch.where(weights < 0, SHORT, torch.where(weights > 0, LONG, OUT))
    must_enter = cardinality.forced[:, None] & (start_sides == OUT)
    entry_side = torch.where(cardinality.can_long, LONG, SHORT)[:, None]
    sides = as_array(torch.where(must_enter, entry_side, start_sides))
    points = as_array(segments.cut(weights.mT).mT).copy()
    arrays = as_arrays(program)
    streams = as_array(seeds)

    def work(start: int, stop: int) -> None:
        scratch = _scratch(width, segments.count, program.rows.shape[1])
        swaps.search_range(
            start, stop, arrays, program.ratio, choices, restarts, streams, scratch, sides, points
        )

    run_split(work, problems * count)
    return segments.total(torch.from_numpy(points).to(weights.device).mT).mT


def _scratch(width: int, segments: int, rows: int) -> Scratch:
    shapes = [(segments, segments), *[(segments,)] * 3, (rows, segments), (rows,), (rows,)]
    return Scratch(
        small=active_set.Arrays(*(np.zeros(shape) for shape in shapes)),
        work=tableau.allocate(segments, rows),
        points=np.zeros((3, segments)),
        held=np.zeros(segments, np.int64),
        sides=np.zeros((2, width), np.int64),
        totals=np.zeros((2, width)),
        inverse=np.zeros((2, width, width)),
        hedge=np.zeros(width),
        prices=np.zeros(segments + rows),
        moves=np.zeros((TRIES, 3)),
        random=np.zeros(1, np.uint64),
    )
