"""Hands programs under holding limits to the compiled swap search."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from torchswarm.problem.batch import Batch
from torchswarm.problem.covariance import Covariance, DenseCovariance
from torchswarm.problem.objectives.quadratic import MomentFitness
from torchswarm.problem.program import Program
from torchswarm.problem.status import Status
from torchswarm.problem.terms.volatility import VolatilityCap
from torchswarm.problem.verify import meets_limits
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.threads import run_split
from torchswarm.solvers.convex.active_set import (
    as_array,
    as_arrays,
    descend,
    meet_caps,
    searches_a_piece,
    with_constant,
)
from torchswarm.solvers.convex.fused import active_set, tableau
from torchswarm.solvers.integer.choices import as_choices
from torchswarm.solvers.integer.fused import swaps
from torchswarm.solvers.integer.fused.choices import LONG, OUT, SHORT, TRIES, Scratch

ROUNDS = 8  # of the search under quadratic limits
_STIFFER = 3.0  # multiplies the multipliers after holdings that can't meet those limits
_LEAST_MULTIPLIER = 0.03


def swapped(
    fitness: MomentFitness, weights: Tensor, restarts: int, seeds: Tensor | None = None,
    *, tries: int = TRIES,
) -> Tensor:  # fmt: skip
    """The best holdings found from weights [M, S, n]. They may still violate the limits.

    The search ends after `restarts` restarts in a row without gain; with none it ends at the first
    feasible choice. A descent ends when none of the `tries` most promising moves gains. Without
    `seeds`, the searches are numbered from 0. Of the caps on risk it knows those on volatility.
    """
    if seeds is None:
        seeds = torch.arange(weights.shape[1], device=CPU)[None]
    assert fitness.doubt is None
    caps = tuple(cap for cap in fitness.batch.risk_caps if isinstance(cap, VolatilityCap))
    if not caps:
        return _swap_search(fitness.program(), fitness.batch, weights, seeds, restarts, tries)
    fitness = replace(fitness, batch=replace(fitness.batch, risk_caps=caps)).to(CPU)
    found = [
        _under_caps(fitness, start, own[:, None], max(restarts, 1))
        for start, own in zip(weights.cpu().unbind(1), seeds.unbind(1), strict=True)
    ]
    return torch.stack(found, 1).to(weights.device)


def _under_caps(fitness: MomentFitness, weights: Tensor, seeds: Tensor, restarts: int) -> Tensor:
    """Search the Lagrangian, solve exactly on its holdings, and take their multipliers. Repeat."""
    batch, program = fitness.batch, fitness.program()
    point, _, multipliers = _solved(program)
    trade_off = _trade_off(program, point)
    best = weights
    best_score = torch.full_like(trade_off, -inf)
    for attempt in range(ROUNDS + 1):
        if attempt:  # the start's own holdings come first
            lagrangian = _lagrangian(program, fitness.P, trade_off, multipliers)
            weights = _swap_search(lagrangian, batch, weights[:, None], seeds, restarts)[:, 0]
        point, status, its_multipliers = _solved(on_holdings(program, batch, weights))
        found, score = program.weights(point), program.score(point)
        is_sound = (status == Status.OK) & meets_limits(batch, found[:, None])[:, 0]
        is_better = is_sound & (score > best_score)
        best = found.where(is_better[:, None], best)
        best_score = score.where(is_better, best_score)
        if attempt:
            stiffer = _STIFFER * multipliers.clamp(min=_LEAST_MULTIPLIER)
            multipliers = ((multipliers + its_multipliers) / 2).where(is_sound[:, None], stiffer)
            trade_off = _trade_off(program, point).where(is_sound, trade_off)
    return best


def _solved(program: Program) -> tuple[Tensor, Tensor, Tensor]:
    """The point, the status and the multipliers of the caps."""
    point, _, status, multipliers = meet_caps(program, descend(program)[0])
    return point, status, multipliers


def _lagrangian(program: Program, P: Covariance, trade_off: Tensor, multipliers: Tensor) -> Program:
    q, matrices = trade_off[:, None] * program.q, P.dense()
    for cap, multiplier in zip(program.risk_caps, multipliers.unbind(1), strict=True):
        assert isinstance(cap, VolatilityCap)
        weight = multiplier / cap.cap.square()
        matrices = matrices + cap.risk.cov.scaled(weight).dense()
        q = q + weight[:, None] * program.by_variable(cap.risk.shared)
    return program.aiming_at(q, DenseCovariance(matrices))


def _trade_off(program: Program, point: Tensor) -> Tensor:
    """For a ratio, variance / gain."""
    gain = program.gain(point)
    return (gain / program.score(point).square()).where((gain > 0) & program.ratio, 1)


def on_holdings(program: Program, batch: Batch, weights: Tensor) -> Program:
    """The program with each coordinate kept on the side that it has in `weights` [M, n]."""
    assert batch.cardinality is not None
    lower, upper = map(program.segments.cut, batch.cardinality.bounds(weights.sign()))
    return replace(program, lower=lower, upper=upper.maximum(lower))


def _swap_search(
    program: Program, batch: Batch, weights: Tensor, seeds: Tensor, restarts: int,
    tries: int = TRIES,
) -> Tensor:  # fmt: skip
    cardinality = batch.cardinality
    assert cardinality is not None
    segments = batch.region.segments
    problems, count, width = weights.shape
    program = with_constant(program)
    extra = program.extras

    def padded(values: Tensor, value: float) -> Tensor:
        return pad(values, (0, extra), value=value)

    choices = as_choices(program, batch)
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
