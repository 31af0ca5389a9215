"""Projected ascent on a kernel-smoothed quantile, from many starts that share vector lanes.

It is `swarm/ascent.py` for value at risk, under bounds or in the search box.
"""

from typing import Any, NamedTuple

from numba import float32

from torchswarm.problem.objectives.value_at_risk import BANDWIDTH
from torchswarm.problem.polytope import BOX_CAP
from torchswarm.problem.reductions.clusters import BUDGET
from torchswarm.runtime.interrupts import check_interrupt
from torchswarm.runtime.jit import inner, kernel
from torchswarm.solvers.search.ascent import LEAST_ALLOWED, MOMENTUM
from torchswarm.solvers.search.engines.fused import block, measures
from torchswarm.solvers.search.engines.fused.lanes import (
    LANES,
    first_true,
    highest,
    how_many,
    lane_numbers,
    larger,
    load,
    magnitude,
    smaller,
    splat,
    sqrt,
    store,
    to_floats,
    where,
)
from torchswarm.solvers.search.engines.fused.swarm import LOWEST, step_key
from torchswarm.solvers.search.projection import TINY
from torchswarm.solvers.search.randomness import UNIT
from torchswarm.solvers.search.space import LOOSE

_PROJECTIONS = 30  # at most
_ON_BUDGET = 1e-6
POSITION, HEADING, GRADIENT, TRIAL = range(4)


class Climb(NamedTuple):
    in_box: bool
    stages: int
    starts: int  # a multiple of LANES
    lengths: Any  # [steps]
    size: Any  # [M]
    lower: Any  # [M, S, n], on positions
    upper: Any
    keys: Any  # [M, S, 2]
    best: Any  # [M, S, n], weights, which are replaced by better ones


class Scratch(NamedTuple):
    lanes: Any  # [4, n, LANES]
    centre: Any  # [n]
    words: Any  # [n], uint32


@kernel
def run(start: int, stop: int, climb: Climb, given: measures.Scenarios, scratch: Scratch) -> None:
    for item in range(start, stop):
        m, s = divmod(item, climb.keys.shape[1])
        size = climb.size[m]
        best = climb.best[m, s, :size]
        bounds = climb.lower[m, s, :size], climb.upper[m, s, :size]
        best_score = LOWEST
        for stage in range(1, climb.stages + 1):
            key = step_key(climb.keys[m, s], -stage, scratch.words)  # no swarm uses these steps
            largest = float32(0.0)
            for i in range(size):
                scratch.centre[i] = best[i]
                largest = max(largest, best[i])
            scale = float32(BOX_CAP / largest if climb.in_box else 1.0)
            for first in range(0, climb.starts, LANES):
                _scatter(climb, scratch, size, key, first, scale)
                best_score = _climb(climb, given, m, bounds, scratch, scale, best, best_score)


@inner
def _scatter(climb: Climb, scratch: Scratch, size: int, key: Any, first: int, scale: Any) -> None:
    """The first start is the best point itself, and the last up to two equal weights away."""
    by_start = block.particle_words(key + first)
    reach = to_floats(lane_numbers() + first) * float32(2 * UNIT / (climb.starts - 1) / size)
    for i in range(size):
        r1, r2 = block.draws(by_start * scratch.words[i])
        store(scratch.lanes[POSITION], i, ((r1 - r2) * reach + scratch.centre[i]) * scale)
        store(scratch.lanes[HEADING], i, 0.0)


@inner
def _climb(
    climb: Climb, given: measures.Scenarios, m: int, bounds: Any, scratch: Scratch, scale: Any,
    best: Any, best_score: Any,
) -> Any:  # fmt: skip
    size = len(best)
    position = scratch.lanes[POSITION]
    heading = scratch.lanes[HEADING]
    gradient = scratch.lanes[GRADIENT]
    trial = scratch.lanes[TRIAL]
    checked = 0
    for length in climb.lengths:
        checked = check_interrupt(checked)
        _project(position, bounds[0], bounds[1], climb.in_box)
        total = block.total(position, size)
        to_weights = 1.0 / total if climb.in_box else splat(1.0)
        measures.earn(position, to_weights, size, given.returns[m], given.periods[m], given.earned)
        quantile = measures.of_tail(given.earned, given.periods[m], given.tail[m], True)
        score = where(magnitude(total * to_weights - BUDGET) < LOOSE, quantile, LOWEST)
        if how_many(score > best_score):
            best_score = highest(score)
            lane = first_true(score == best_score)
            for i in range(size):
                store(trial, i, load(position, i) * to_weights)
                best[i] = trial[i, lane]

        _smoothed_gradient(given, m, quantile, length, gradient, size)
        along = squares = splat(0.0)
        for i in range(size if climb.in_box else 0):  # through the division by the sum
            along = along + load(gradient, i) * load(position, i) * to_weights
        for i in range(size):
            store(gradient, i, load(gradient, i) - along)
            squares = squares + load(gradient, i) * load(gradient, i)
        to_unit = 1.0 / larger(sqrt(squares), TINY)

        # Scale the gradient so that the part of it which the bounds allow has length 1.
        for i in range(size):
            store(trial, i, load(position, i) + load(gradient, i) * to_unit * length)
        _project(trial, bounds[0], bounds[1], climb.in_box)
        squares = splat(0.0)
        for i in range(size):
            moved = load(trial, i) - load(position, i)
            squares = squares + moved * moved
        push = to_unit * (1 - MOMENTUM) / larger(sqrt(squares) / length, LEAST_ALLOWED)
        for i in range(size):
            store(heading, i, load(heading, i) * MOMENTUM + load(gradient, i) * push)
            store(position, i, load(position, i) + load(heading, i) * (length * scale))
    return best_score


@inner
def _smoothed_gradient(
    given: measures.Scenarios, m: int, quantile: Any, length: Any, gradient: Any, size: int
) -> None:
    """The assets' returns, weighted by an Epanechnikov kernel on each period's distance."""
    periods = given.periods[m]
    total = squares = splat(0.0)
    for t in range(periods):
        value = load(given.earned, t)
        total = total + value
        squares = squares + value * value
    deviation = sqrt(larger(squares - total * total / periods, 0.0) / (periods - 1))
    closeness = 1.0 / larger(deviation * (BANDWIDTH * length), TINY)
    for i in range(size):
        store(gradient, i, 0.0)
    for t in range(periods):
        distance = (load(given.earned, t) - quantile) * closeness
        weight = larger(1.0 - distance * distance, 0.0)
        if how_many(weight > 0.0):
            returns = given.returns[m, t]
            for i in range(size):
                store(gradient, i, load(gradient, i) + weight * returns[i])


@inner
def _project(points: Any, lower: Any, upper: Any, in_box: bool) -> None:
    """`projection.nearest_in_bounds`, by Newton's steps on the shift, kept within a bracket."""
    low = high = shift = splat(0.0)
    for i in range(len(lower)):
        low = smaller(low, lower[i] - load(points, i))
        high = larger(high, upper[i] - load(points, i))
    for _ in range(0 if in_box else _PROJECTIONS):
        missing = splat(BUDGET)
        moving = splat(0.0)
        for i in range(len(lower)):
            shifted = load(points, i) + shift
            bounded = smaller(larger(shifted, lower[i]), upper[i])
            missing = missing - bounded
            moving = where(bounded == shifted, moving + 1.0, moving)
        is_off = magnitude(missing) > _ON_BUDGET
        if not how_many(is_off):
            break
        low = where(missing > 0.0, shift, low)
        high = where(missing > 0.0, high, shift)
        newton = shift + missing / moving
        safe = where((newton > low) & (newton < high), newton, (low + high) * 0.5)
        shift = where(is_off, safe, shift)
    for i in range(len(lower)):
        store(points, i, smaller(larger(load(points, i) + shift, lower[i]), upper[i]))
