"""Hands programmes under holding limits to the compiled swap search."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from torchswarm.problem.batch import Batch
from torchswarm.problem.objectives.quadratic import QuadraticFitness
from torchswarm.problem.program import Answer, Program, build_program
from torchswarm.problem.status import Status
from torchswarm.problem.verify import meets_limits
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.products import matvec
from torchswarm.runtime.threads import run_split
from torchswarm.solvers.convex.active_set import as_array, as_arrays, searches_a_piece
from torchswarm.solvers.convex.fused import active_set, tableau
from torchswarm.solvers.convex.solving import solve_program
from torchswarm.solvers.integer.choices import as_choices, constants_in
from torchswarm.solvers.integer.fused import swaps
from torchswarm.solvers.integer.fused.choices import LONG, OUT, SHORT, TRIES, Scratch

ROUNDS = 8  # of the search under quadratic limits
_STIFFER = 3.0  # multiplies the multipliers after holdings that can't meet those limits
_LEAST_MULTIPLIER = 0.03


def swapped(
    fitness: QuadraticFitness, weights: Tensor, restarts: int, seeds: Tensor | None = None,
    *, tries: int = TRIES,
) -> Tensor:  # fmt: skip
    """`search_holdings` for an objective. Without `seeds`, the searches are numbered from 0."""
    if seeds is None:
        seeds = torch.arange(weights.shape[1], device=CPU)[None]
    problem = build_program(fitness), fitness.P, fitness.batch
    return search_holdings(*problem, weights, seeds, restarts, tries)


def search_holdings(
    program: Program, P: Tensor, batch: Batch, weights: Tensor, seeds: Tensor, restarts: int,
    tries: int = TRIES,
) -> Tensor:  # fmt: skip
    """The best holdings found from weights [M, S, n]. They may still violate the limits.

    `P` is `program.P` by coordinate. The search ends after `restarts` restarts in a row without
    gain; with none it ends at the first feasible choice. A descent ends when none of the
    `tries` most promising moves gains.
    """
    if program.quadratics is None:
        return _swap_search(program, P, batch, weights, seeds, restarts, tries)
    cpu = torch.device("cpu")
    problem = program.to(cpu), P.cpu(), batch.to(cpu)
    relaxed = solve_program(problem[0], compiled=True)
    found = [
        _under_quadratics(*problem, relaxed, start, own[:, None], max(restarts, 1))
        for start, own in zip(weights.cpu().unbind(1), seeds.unbind(1), strict=True)
    ]
    return torch.stack(found, 1).to(weights.device)


def _under_quadratics(
    program: Program, P: Tensor, batch: Batch, relaxed: Answer, weights: Tensor, seeds: Tensor,
    restarts: int,
) -> Tensor:  # fmt: skip
    """Search the Lagrangian, solve exactly on its holdings, and take their multipliers. Repeat."""
    by_segment = program.quadratics
    by_coordinate = batch.region.quadratics
    multipliers = relaxed.on_quadratics
    assert by_segment is not None and by_coordinate is not None and multipliers is not None
    segments = batch.region.segments
    trade_off = _score_and_trade_off(program, relaxed.point)[1]
    best = weights
    best_score = torch.full_like(trade_off, -inf)
    for attempt in range(ROUNDS + 1):
        if attempt:  # the start's own holdings come first
            lagrangian = replace(
                program,
                ratio=False,
                P=program.P + (multipliers[..., None, None] * by_segment.A).sum(1),
                q=trade_off[:, None] * program.q + (multipliers[..., None] * by_segment.b).sum(1),
            )
            curvature = P + (multipliers[..., None, None] * by_coordinate.A).sum(1)
            weights = _swap_search(lagrangian, curvature, batch, weights[:, None], seeds, restarts)
            weights = weights[:, 0]
        exact = solve_program(_on_holdings(program, batch, weights), compiled=True)
        found = segments.total(exact.point[:, : segments.count])
        score, its_trade_off = _score_and_trade_off(program, exact.point)
        is_sound = (exact.status == Status.OK) & meets_limits(batch, found[:, None])[:, 0]
        is_better = is_sound & (score > best_score)
        best = found.where(is_better[:, None], best)
        best_score = score.where(is_better, best_score)
        if attempt:
            assert exact.on_quadratics is not None
            stiffer = _STIFFER * multipliers.clamp(min=_LEAST_MULTIPLIER)
            multipliers = ((multipliers + exact.on_quadratics) / 2).where(
                is_sound[:, None], stiffer
            )
            trade_off = its_trade_off.where(is_sound, trade_off)
    return best


def _score_and_trade_off(program: Program, point: Tensor) -> tuple[Tensor, Tensor]:
    mean = (program.q * point).sum(1)
    variance = (matvec(program.P, point) * point).sum(1)
    if program.ratio:
        return mean / variance.sqrt(), (variance / mean).where(mean > 0, 1)
    return mean - variance / 2, torch.ones_like(mean)


def _on_holdings(program: Program, batch: Batch, weights: Tensor) -> Program:
    """The programme with each coordinate kept on the side that it has in `weights` [M, n]."""
    assert batch.cardinality is not None
    segments = batch.region.segments
    constant = (0, program.q.shape[1] - segments.count)
    ends = batch.cardinality.bounds(weights.sign())
    lower, upper = (pad(segments.cut(each), constant, value=1) for each in ends)
    return replace(program, lower=lower, upper=upper.maximum(lower))


def _swap_search(
    program: Program, P: Tensor, batch: Batch, weights: Tensor, seeds: Tensor, restarts: int,
    tries: int = TRIES,
) -> Tensor:  # fmt: skip
    cardinality = batch.cardinality
    assert cardinality is not None
    segments = batch.region.segments
    problems, count, width = weights.shape
    extra = constants_in(program, batch)

    def padded(values: Tensor, value: float) -> Tensor:
        return pad(values, (0, extra), value=value)

    choices = as_choices(program, P, batch)
    start_sides = torch.where(weights < 0, SHORT, torch.where(weights > 0, LONG, OUT))
    must_enter = cardinality.forced[:, None] & (start_sides == OUT)
    entry_side = torch.where(cardinality.can_long, LONG, SHORT)[:, None]
    sides = as_array(padded(torch.where(must_enter, entry_side, start_sides), LONG))
    points = as_array(padded(segments.cut(weights.mT).mT, 1)).copy()
    arrays = as_arrays(program)
    streams = as_array(seeds)

    def work(start: int, stop: int) -> None:
        scratch = _scratch(width + extra, segments.count + extra, program.rows.shape[1], tries)
        swaps.search_range(
            start, stop, arrays, program.ratio, choices, restarts, streams, scratch, sides, points
        )

    run_split(work, problems * count, grain=searches_a_piece(problems * count, segments.count))
    found = torch.from_numpy(points[..., : segments.count]).to(weights.device)
    return segments.total(found.mT).mT


def _scratch(width: int, segments: int, rows: int, tries: int) -> Scratch:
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
        moves=np.zeros((tries, 3)),
        random=np.zeros(1, np.uint64),
    )
