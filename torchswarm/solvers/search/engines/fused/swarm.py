"""The loop over steps. One swarm stays in cache from its first step to its last."""

from typing import Any, NamedTuple

import numpy as np
from numba import float32, uint32

from torchswarm.problem.objectives.quadratic import VARIANCE_FLOOR
from torchswarm.problem.reductions.clusters import BUDGET
from torchswarm.runtime.interrupts import check_interrupt
from torchswarm.runtime.jit import inlined, inner, kernel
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
    splat,
    sqrt,
    store,
    where,
)
from torchswarm.solvers.search.randomness import BYTE_SUM_DEVIATION, BYTE_SUM_MEAN, GOLDEN
from torchswarm.solvers.search.space import LOOSE, PENALTY
from torchswarm.solvers.search.stretching import GATHERED

BOX, BOUNDS, HOLDINGS = range(3)
LOWEST = float32(-np.inf)
_BLOCKS_A_CHECK = 8  # for Ctrl-C; one step of a large swarm can take seconds


class Rules(NamedTuple):
    limits: int
    ratio: bool
    particles: int
    patience: int
    tolerance: np.float32
    bounce: bool
    personal_bests: bool
    after: int  # 0 for no stretching
    repel: bool
    parameters: tuple[np.float32, np.float32, np.float32]
    drift: np.float32


class Inputs(NamedTuple):
    """Arrays whose first dimension counts problems, as in `SearchSpace` and `Cardinality`."""

    size: Any
    q: Any
    P: Any
    lower: Any
    upper: Any
    starts: Any
    long_from: Any
    priority: Any  # 2 where forced, -1 where it cannot be held, else 0
    counts: Any  # [M, 2], fewest and most
    keys: Any  # [M or 1, S, 2]


class Scratch(NamedTuple):
    particles: Any  # [3, blocks, n, LANES]: position, velocity, personal best
    ranks: Any  # [2, blocks, LANES]: of the personal bests, and 1 where this step improved them
    lanes: Any  # [3, n, LANES]: one block's weights, floors and caps
    points: Any  # [2, n]: leader, trap
    triangle: Any
    words: Any  # [n], uint32


@kernel
def run(
    start: int, stop: int, given: Inputs, scenarios: Any, rules: Rules, schedule: Any,
    scratch: Scratch, weights: Any, steps: Any, history: Any,
) -> None:  # fmt: skip
    """Run swarms `start` to `stop`, counted seed by seed within each problem.

    `scenarios` is None for a quadratic objective. Numba compiles the two cases apart.
    """
    seeds = given.keys.shape[1]
    for swarm in range(start, stop):
        m = swarm // seeds
        s = swarm % seeds
        if scenarios is None and (swarm == start or s == 0):
            block.pack_triangle(scratch.triangle, given.P[m], given.size[m])
        keys = given.keys[m % len(given.keys), s]
        _initialise(m, keys, given, scratch)
        steps[m, s] = _run_swarm(
            m, keys, given, scenarios, rules, schedule, scratch, weights[m, s], history[m, s]
        )


@inner
def step_key(keys: Any, step: int, words: Any) -> Any:
    """The step's key for particles. Fills `words` with those of the coordinates."""
    offset = uint32(step * GOLDEN)
    by_coordinate = block.mix(keys[1] + offset)
    for i in range(len(words)):
        words[i] = block.mix(by_coordinate + uint32(i)) | uint32(1)
    return block.mix(keys[0] + offset)


@inner
def _initialise(m: int, keys: Any, given: Inputs, scratch: Scratch) -> None:
    x = scratch.particles[0]
    v = scratch.particles[1]
    own = scratch.particles[2]
    key = step_key(keys, 0, scratch.words)
    for b in range(len(x)):
        block.scatter(x[b], v[b], given.lower[m], given.upper[m], key + b * LANES, scratch.words)
        store(scratch.ranks[0], b, LOWEST)
        for i in range(x.shape[1]):
            store(own[b], i, load(x[b], i))
    for particle in range(given.starts.shape[1]):
        for i in range(x.shape[1]):
            x[particle // LANES, i, particle % LANES] = given.starts[m, particle, i]


@inlined
def _score(m: int, x: Any, given: Inputs, scenarios: Any, rules: Rules, scratch: Scratch) -> Any:
    """The scores of a block. Under holding limits its weights go to `scratch.lanes[0]`."""
    size = given.size[m]
    w = x
    if rules.limits == BOUNDS:
        block.fill(x, x, given.lower[m], given.upper[m], size)
    elif rules.limits == HOLDINGS:
        w = scratch.lanes[0]
        floors = scratch.lanes[1]
        caps = scratch.lanes[2]
        fewest = given.counts[m, 0]
        most = given.counts[m, 1]
        upper = given.upper[m, :size]
        block.choose(w, floors, caps, x, upper, given.long_from[m], given.priority[m], fewest, most)
        block.fill_lanes(w, w, floors, caps, size)
    if scenarios is not None:
        score = measures.score(w, _scale(w, size, rules), size, scenarios, m)
    else:
        mean, variance = block.moments(w, given.q[m], scratch.triangle, size)
        if rules.ratio:  # which needs no scaling to weights
            score = mean / sqrt(larger(variance, VARIANCE_FLOOR))
        else:
            scale = _scale(w, size, rules)
            score = (mean - variance * scale * 0.5) * scale
    if rules.limits == HOLDINGS:
        violation = magnitude(block.total(w, size) - BUDGET)
        score = where(violation > LOOSE, violation * PENALTY, score)
    return score


@inner
def _scale(w: Any, size: int, rules: Rules) -> Any:
    """The factor that turns each lane into weights."""
    return 1.0 / block.total(w, size) if rules.limits == BOX else splat(1.0)


@inner
def _run_swarm(
    m: int, keys: Any, given: Inputs, scenarios: Any, rules: Rules, schedule: Any,
    scratch: Scratch, best: Any, history: Any,
) -> int:  # fmt: skip
    """`torch_engine.step` until the swarm stops. Returns the steps that it took."""
    size = given.size[m]
    ranks = scratch.ranks[0]
    gains = scratch.ranks[1]
    x = scratch.particles[0]
    v = scratch.particles[1]
    own = scratch.particles[2]
    leader = scratch.points[0, :size]
    trap = scratch.points[1, :size]
    words = scratch.words[:size]
    lower = given.lower[m, :size]
    upper = given.upper[m, :size]
    best_score = marked_score = marked_rank = trap_score = LOWEST
    idle = stalled = 0
    parameters = rules.parameters

    checked = 0
    for step in range(len(schedule)):
        key = step_key(keys, step + 1, words)
        improved = False
        top = LOWEST
        leading = 0
        # Score each block, and update the true best and the personal bests' ranks.
        for b in range(len(x)):
            if b % _BLOCKS_A_CHECK == 0:
                checked = check_interrupt(checked)
            score = _score(m, x[b], given, scenarios, rules, scratch)
            w = scratch.lanes[0] if rules.limits == HOLDINGS else x[b]
            real = lane_numbers() < rules.particles - b * LANES
            rank = score = where(real, score, LOWEST)
            if how_many(score > best_score):
                improved = True
                best_score = highest(score)
                lane = first_true(score == best_score)
                _keep(best, w, lane, size, rules.limits == BOX)
            if trap_score > LOWEST:
                scale = _scale(w, size, rules)
                rank = block.stretch(score, w, scale, trap, trap_score, parameters, rules.repel)
            better = real & (rank > load(ranks, b))
            store(gains, b, where(better, 1.0, 0.0))
            rank = where(better, rank, load(ranks, b))
            store(ranks, b, rank)
            if highest(rank) > top:
                top = highest(rank)
                leading = b * LANES + first_true(rank == top)

        if len(history):
            history[step] = best_score
        marked_score, idle = _count_stall(marked_score, idle, best_score, rules.tolerance)
        if idle >= rules.patience:
            return step + 1

        # A swarm that has gathered and stalled sets a trap at its best, to be stretched.
        stagnant = False
        if rules.after:
            if not improved:
                parameters = _drifted(parameters, key, rules.drift)
            marked_rank, stalled = _count_stall(marked_rank, stalled, top, rules.tolerance)
            stagnant = stalled >= rules.after and 2 * _gathered(ranks, top) >= rules.particles
        b, lane = divmod(leading, LANES)
        _keep(leader, x[b] if gains[b, lane] else own[b], lane, size, False)
        if stagnant:
            trap_score = best_score
            marked_rank = LOWEST
            for i in range(size):
                trap[i] = best[i]

        # Move.
        terms = schedule[step, 0], schedule[step, 1], schedule[step, 2]
        for b in range(len(x)):
            block.move(
                x[b], v[b], own[b], load(gains, b), leader, lower, upper,
                key + b * LANES, words, terms, rules, stagnant,
            )  # fmt: skip
            if stagnant:
                store(ranks, b, LOWEST)
    return len(schedule)


@inner
def _keep(point: Any, lanes: Any, lane: int, size: int, normalise: bool) -> None:
    """Copy one particle out of its block."""
    summed = float32(0.0)
    for i in range(size):
        point[i] = lanes[i, uint32(lane)]
        summed += point[i]
    if normalise:
        for i in range(size):
            point[i] /= summed


@inner
def _count_stall(marked: Any, stalled: int, latest: Any, tolerance: Any) -> Any:
    return (latest, 0) if latest - tolerance * abs(latest) > marked else (marked, stalled + 1)


@inner
def _gathered(ranks: Any, top: Any) -> int:
    """How many personal bests are about as good as the swarm's."""
    near = 0
    for b in range(len(ranks)):
        near += how_many(load(ranks, b) >= top - float32(GATHERED) * abs(top))
    return near


@inner
def _drifted(parameters: Any, key: Any, drift: Any) -> Any:
    return (
        abs(parameters[0] + drift * _normal(key - 1)),
        abs(parameters[1] + drift * _normal(key - 2)),
        abs(parameters[2] + drift * _normal(key - 3)),
    )


@inner
def _normal(counter: Any) -> Any:
    """One draw of `randomness.normals`."""
    word = np.int64(block.mix(counter))
    pairs = (word & 0xFF00FF) + (word >> 8 & 0xFF00FF)
    return float32((pairs & 0xFFFF) + (pairs >> 16) - BYTE_SUM_MEAN) / float32(BYTE_SUM_DEVIATION)
