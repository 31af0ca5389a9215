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
from torchswarm.solvers.search.engines.fused.rows import meet_rows
from torchswarm.solvers.search.randomness import BYTE_SUM_DEVIATION, BYTE_SUM_MEAN, GOLDEN
from torchswarm.solvers.search.space import LOOSE, PENALTY
from torchswarm.solvers.search.stretching import GATHERED

BOX, BOUNDS, HOLDINGS = range(3)
WEIGHTS, SCORES = 3, 2  # of `Scratch.particles` and of `Scratch.ranks`
# What a swarm carries from step to step, as in the `torch` engine's state.
BEST, MARKED, IDLE, MARKED_RANK, STALLED, TRAP, GAMMA1, GAMMA2, MU, MARKS = range(10)
LOWEST = float32(-np.inf)
_BLOCKS_A_CHECK = 8  # for Ctrl-C; one step of a large swarm can take seconds


class Rules(NamedTuple):
    limits: int
    has_own_weights: bool  # apart from the positions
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
    net: Any  # [M, 2], the floor and the cap on the sum of the weights
    keys: Any  # [M or 1, S, 2]


class Scratch(NamedTuple):
    particles: Any  # [4, blocks, n, LANES]: position, velocity, personal best, and any own weights
    ranks: Any  # [3, blocks, LANES]: of the personal bests, 1 where those just rose, and the scores
    lanes: Any  # [2, n, LANES]: one block's floors and caps
    points: Any  # [2, n]: leader, trap
    marks: Any  # [MARKS]
    triangle: Any
    words: Any  # [n], uint32


@kernel
def run(
    start: int, stop: int, given: Inputs, scenarios: Any, rows: Any, rules: Rules, schedule: Any,
    scratch: Scratch, weights: Any, steps: Any, history: Any,
) -> None:  # fmt: skip
    """Run swarms `start` to `stop`, counted seed by seed within each problem.

    `scenarios` is None for a quadratic objective, and `rows` under a budget alone. Numba compiles
    each case apart.
    """
    seeds = given.keys.shape[1]
    checked = 0
    for swarm in range(start, stop):
        m = swarm // seeds
        s = swarm % seeds
        if scenarios is None and (swarm == start or s == 0):
            block.pack_triangle(scratch.triangle, given.P[m], given.size[m])
        keys = given.keys[m % len(given.keys), s]
        initialise(m, keys, given, rules, scratch)
        for step in range(len(schedule)):
            for b in range(scratch.particles.shape[1]):
                if b % _BLOCKS_A_CHECK == 0:
                    checked = check_interrupt(checked)
                place(m, b, given, rows, rules, scratch)
                w = scratch.particles[placed_in(rules), b]
                store(scratch.ranks[SCORES], b, _score(m, w, given, scenarios, rules, scratch))
            steps[m, s] = step + 1
            if advance(
                step, m, keys, given, rules, schedule, scratch, weights[m, s], history[m, s]
            ):
                break


@inner
def step_key(keys: Any, step: int, words: Any) -> Any:
    """The step's key for particles. Fills `words` with those of the coordinates."""
    offset = uint32(step * GOLDEN)
    by_coordinate = block.mix(keys[1] + offset)
    for i in range(len(words)):
        words[i] = block.mix(by_coordinate + uint32(i)) | uint32(1)
    return block.mix(keys[0] + offset)


@inner
def initialise(m: int, keys: Any, given: Inputs, rules: Rules, scratch: Scratch) -> None:
    marks = scratch.marks
    marks[BEST] = marks[MARKED] = marks[MARKED_RANK] = marks[TRAP] = LOWEST
    marks[IDLE] = marks[STALLED] = 0
    marks[GAMMA1], marks[GAMMA2], marks[MU] = rules.parameters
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
def place(m: int, b: int, given: Inputs, rows: Any, rules: Rules, scratch: Scratch) -> None:
    """`SearchSpace.place` for a block, but for caps on risk. In the box it is not yet scaled."""
    size = given.size[m]
    x = scratch.particles[0, b]
    if rules.limits == HOLDINGS:
        w, floors, caps = scratch.particles[WEIGHTS, b], scratch.lanes[0], scratch.lanes[1]
        fewest = given.counts[m, 0]
        most = given.counts[m, 1]
        upper = given.upper[m, :size]
        block.choose(w, floors, caps, x, upper, given.long_from[m], given.priority[m], fewest, most)
        block.fill_lanes(w, w, floors, caps, given.net[m], size)
    elif rules.limits == BOUNDS:
        block.fill(x, x, given.lower[m], given.upper[m], given.net[m], size)
    if rows is not None:
        meet_rows(x, rows, m)


@inner
def placed_in(rules: Rules) -> int:
    """Where among a swarm's `particles` the weights of `place` are."""
    return WEIGHTS if rules.limits == HOLDINGS else 0


@inlined
def _score(m: int, w: Any, given: Inputs, scenarios: Any, rules: Rules, scratch: Scratch) -> Any:
    size = given.size[m]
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
def advance(
    step: int, m: int, keys: Any, given: Inputs, rules: Rules, schedule: Any, scratch: Scratch,
    best: Any, history: Any,
) -> bool:  # fmt: skip
    """As `torch_engine._respond`, to the scores. Returns whether the swarm stops."""
    size, marks = given.size[m], scratch.marks
    ranks, gains = scratch.ranks[0], scratch.ranks[1]
    x, v, own = scratch.particles[0], scratch.particles[1], scratch.particles[2]
    leader, trap = scratch.points[0, :size], scratch.points[1, :size]
    words = scratch.words[:size]
    key = step_key(keys, step + 1, words)
    improved, top, leading = _rank(size, rules, scratch, best)
    if len(history):
        history[step] = marks[BEST]
    marks[MARKED], marks[IDLE] = _count_stall(marks[MARKED], marks[IDLE], marks[BEST], rules)
    if marks[IDLE] >= rules.patience or step + 1 == len(schedule):
        return True

    # A swarm that has gathered and stalled sets a trap at its best, to be stretched.
    stagnant = False
    if rules.after:
        if not improved:
            for at in range(3):
                marks[GAMMA1 + at] = abs(marks[GAMMA1 + at] + rules.drift * _normal(key - 1 - at))
        marks[MARKED_RANK], marks[STALLED] = _count_stall(
            marks[MARKED_RANK], marks[STALLED], top, rules
        )
        stagnant = marks[STALLED] >= rules.after and 2 * _gathered(ranks, top) >= rules.particles
    b, lane = divmod(leading, LANES)
    _keep(leader, x[b] if gains[b, lane] else own[b], lane, size, False)
    if stagnant:
        marks[TRAP] = marks[BEST]
        marks[MARKED_RANK] = LOWEST
        for i in range(size):
            trap[i] = best[i]

    terms = schedule[step, 0], schedule[step, 1], schedule[step, 2]
    lower, upper = given.lower[m, :size], given.upper[m, :size]
    for b in range(len(x)):
        block.move(
            x[b], v[b], own[b], load(gains, b), leader, lower, upper,
            key + b * LANES, words, terms, rules, stagnant,
        )  # fmt: skip
        if stagnant:
            store(ranks, b, LOWEST)
    return False


@inlined
def _rank(size: int, rules: Rules, scratch: Scratch, best: Any) -> Any:
    """Update the true best, and the personal bests' ranks.

    Returns whether the first improved, the highest rank, and the particle that has it.
    """
    marks, ranks, trap = scratch.marks, scratch.ranks[0], scratch.points[1, :size]
    weights = scratch.particles[WEIGHTS if rules.has_own_weights else 0]
    improved = False
    top = LOWEST
    leading = 0
    for b in range(len(weights)):
        w = weights[b]
        real = lane_numbers() < rules.particles - b * LANES
        rank = score = where(real, load(scratch.ranks[SCORES], b), LOWEST)
        if how_many(score > marks[BEST]):
            improved = True
            marks[BEST] = highest(score)
            _keep(best, w, first_true(score == marks[BEST]), size, rules.limits == BOX)
        if marks[TRAP] > LOWEST:
            parameters = marks[GAMMA1], marks[GAMMA2], marks[MU]
            scale = _scale(w, size, rules)
            rank = block.stretch(score, w, scale, trap, marks[TRAP], parameters, rules.repel)
        better = real & (rank > load(ranks, b))
        store(scratch.ranks[1], b, where(better, 1.0, 0.0))
        rank = where(better, rank, load(ranks, b))
        store(ranks, b, rank)
        if highest(rank) > top:
            top = highest(rank)
            leading = b * LANES + first_true(rank == top)
    return improved, top, leading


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
def _count_stall(marked: Any, stalled: Any, latest: Any, rules: Rules) -> Any:
    has_gained = latest - rules.tolerance * abs(latest) > marked
    return (latest, float32(0)) if has_gained else (marked, stalled + float32(1))


@inner
def _gathered(ranks: Any, top: Any) -> int:
    """How many personal bests are about as good as the swarm's."""
    near = 0
    for b in range(len(ranks)):
        near += how_many(load(ranks, b) >= top - float32(GATHERED) * abs(top))
    return near


@inner
def _normal(counter: Any) -> Any:
    """One draw of `randomness.normals`."""
    word = np.int64(block.mix(counter))
    pairs = (word & 0xFF00FF) + (word >> 8 & 0xFF00FF)
    return float32((pairs & 0xFFFF) + (pairs >> 16) - BYTE_SUM_MEAN) / float32(BYTE_SUM_DEVIATION)
