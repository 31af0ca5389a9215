"""The swarm as one Triton program, whose state stays on the chip from first step to last.

Tiles are [particle, coordinate]. Spare coordinates have bounds at 0, and spare particles move
but never score. Every setting is a run-time value, so each tile shape compiles once.
"""

import triton
import triton.language as tl

from torchswarm.problem.objectives import quadratic
from torchswarm.problem.reductions import clusters
from torchswarm.solvers.search import projection, randomness, stretching
from torchswarm.solvers.search.engines import shared

# A kernel may read only those globals that are marked constant. Keep them to the right of an
# operator: on the left, the interpreter of Triton 3.7 takes the result for a constant too.
START_SPEED = tl.constexpr(shared.START_SPEED)
REBOUND = tl.constexpr(shared.REBOUND)
TINY = tl.constexpr(projection.TINY)
RESCALINGS = tl.constexpr(projection.RESCALINGS)
GATHERED = tl.constexpr(stretching.GATHERED)
STEEPEST = tl.constexpr(stretching.STEEPEST)
VARIANCE_FLOOR = tl.constexpr(quadratic.VARIANCE_FLOOR)
BUDGET = tl.constexpr(clusters.BUDGET)
LOWEST = tl.constexpr(-float("inf"))
UNIT = tl.constexpr(randomness.UNIT)
MEAN = tl.constexpr(randomness.BYTE_SUM_MEAN)
DEVIATION = tl.constexpr(randomness.BYTE_SUM_DEVIATION)
FIRST_MIXER, SECOND_MIXER = map(tl.constexpr, randomness.MIXERS)
GOLDEN = tl.constexpr(randomness.signed(randomness.GOLDEN))
SLICE = tl.constexpr(16)  # the shortest inner dimension of tl.dot


@triton.jit(do_not_specialize=range(28))  # every argument but the tile's shape
def run(
    means, covs, lowers, uppers, starts, keys, schedule, weights, steps, history,
    seeds, width, particles, given, iterations, traced, patience, tolerance,
    search_box, ratio, bounce, personal_bests, after, repel, drift,
    gamma1, gamma2, mu, P: tl.constexpr, N: tl.constexpr,
):  # fmt: skip
    """Run one swarm. Swarms are counted seed by seed within each problem."""
    swarm = tl.program_id(0).to(tl.int64)
    problem = swarm // seeds
    lane = tl.arange(0, P)
    own_index = tl.arange(0, N)
    real = lane < particles
    usable = own_index < width
    row = problem * width + own_index
    mean = tl.load(means + row, usable, 0.0)[None, :]
    lower = tl.load(lowers + row, usable, 0.0)[None, :]
    upper = tl.load(uppers + row, usable, 0.0)[None, :]
    cov = covs + problem * width * width
    first_key = tl.load(keys + 2 * swarm)
    second_key = tl.load(keys + 2 * swarm + 1)

    r1, r2 = _draws(_mix(first_key), _mix(second_key), lane, own_index)
    x = lower + (upper - lower) * (r1 * UNIT)
    v = (upper - lower) * START_SPEED * (r2 * (2 * UNIT) - 1)
    start = starts + (problem * given + lane[:, None]) * width + own_index[None, :]
    started = (lane < given)[:, None] & usable[None, :]
    x = tl.where(started, tl.load(start, started, 0.0), x)

    own = x
    own_rank = tl.full([P], LOWEST, tl.float32)
    best = tl.full([N], 0, tl.float32)
    trap = best
    best_score = tl.full([], LOWEST, tl.float32)
    marked_score = best_score
    marked_rank = best_score
    trap_score = best_score
    step = tl.full([], 0, tl.int32)
    idle = step
    stalled = step

    # A `while` would do, but Triton 3.5 fails to compile it.
    for _ in range(iterations):
        if idle < patience:
            if search_box:
                w = x / tl.sum(x, 1)[:, None]
            else:
                x = _fill(x, lower, upper)
                w = x
            score = tl.where(real, _score(w, mean, cov, width, ratio), LOWEST)
            top = tl.max(score)
            improved = top > best_score
            if improved:
                best = _first_at(w, score == top, lane)
                best_score = top
            if traced:
                tl.store(history + swarm * iterations + step, best_score)
            marked_score, idle = _count_stall(marked_score, idle, best_score, tolerance)

            rank = score
            if trap_score > LOWEST:
                apart = w - trap[None, :]
                distance = tl.sqrt(tl.sum(apart * apart, 1))
                rank = _stretched(score, distance, trap_score, gamma1, gamma2, mu, repel)
            better = real & (rank > own_rank)
            own = tl.where(better[:, None], x, own)
            own_rank = tl.where(better, rank, own_rank)
            top = tl.max(own_rank)
            leader = _first_at(own, own_rank == top, lane)[None, :]

            key = _mix(first_key + (step + 1) * GOLDEN)
            scatter_by = tl.full([], 0, tl.float32)
            if after > 0:
                if not improved:
                    gamma1 = tl.abs(gamma1 + drift * _normal(key - 1))
                    gamma2 = tl.abs(gamma2 + drift * _normal(key - 2))
                    mu = tl.abs(mu + drift * _normal(key - 3))
                marked_rank, stalled = _count_stall(marked_rank, stalled, top, tolerance)
                gathered = tl.sum((own_rank >= top - tl.abs(top) * GATHERED).to(tl.int32))
                if (stalled >= after) & (2 * gathered >= particles):
                    trap = best
                    trap_score = best_score
                    scatter_by = scatter_by + UNIT
                    own_rank = tl.full([P], LOWEST, tl.float32)
                    marked_rank = tl.full([], LOWEST, tl.float32)

            terms = schedule + 3 * step
            inertia = tl.load(terms)
            c1 = tl.load(terms + 1)
            c2 = tl.load(terms + 2)
            r1, r2 = _draws(key, _mix(second_key + (step + 1) * GOLDEN), lane, own_index)
            memory = tl.where(personal_bests != 0, own, leader)
            v = inertia * v + c1 * r1 * (memory - x) + c2 * r2 * (leader - x)
            v += (r1 - r2) * ((upper - lower) * scatter_by)
            unbounded = x + v
            x = tl.minimum(tl.maximum(unbounded, lower), upper)
            v = tl.where((x != unbounded) & (bounce != 0), v * REBOUND, v)
            step += 1

    tl.store(weights + swarm * width + own_index, best, usable)
    tl.store(steps + swarm, step)


@triton.jit
def _mix(word):
    word = (word ^ (word >> 16 & 0xFFFF)) * FIRST_MIXER
    word = (word ^ (word >> 15 & 0x1FFFF)) * SECOND_MIXER
    return word ^ (word >> 15 & 0x1FFFF)


@triton.jit
def _draws(particle_key, coordinate_key, lane, own_index):
    word = _mix(particle_key + lane)[:, None] * (_mix(coordinate_key + own_index) | 1)[None, :]
    high = word >> 16 & 0xFFFF
    return high.to(tl.float32), ((word ^ high) & 0xFFFF).to(tl.float32)


@triton.jit
def _normal(counter):
    word = _mix(counter)
    pairs = (word & 0xFF00FF) + (word >> 8 & 0xFF00FF)
    return ((pairs & 0xFFFF) + (pairs >> 16) - MEAN).to(tl.float32) / DEVIATION


@triton.jit
def _fill(x, lower, upper):
    """`projection.fill`."""
    excess = x - lower
    room = upper - lower
    budget = tl.maximum(-tl.sum(lower) + BUDGET, 0.0)
    factor = budget / tl.maximum(tl.sum(excess, 1), TINY)
    for _ in tl.static_range(RESCALINGS):
        capped = excess * factor[:, None] >= room
        free = tl.sum(tl.where(capped, 0.0, excess), 1)
        left = budget - tl.sum(tl.where(capped, room, 0.0), 1)
        factor = tl.maximum(tl.where(free > TINY, left / tl.maximum(free, TINY), factor), factor)
    excess = tl.minimum(excess * factor[:, None], room)
    used = tl.sum(excess, 1)
    shrink = tl.minimum(budget / tl.maximum(used, TINY), 1.0)
    top_up = (budget - used) / tl.maximum(tl.sum(room) - used, TINY)
    top_up = tl.minimum(tl.maximum(top_up, 0.0), 1.0)
    return lower + excess * (shrink - top_up)[:, None] + room * top_up[:, None]


@triton.jit
def _score(w, mean, cov, width, ratio):
    """The product takes 16 rows of the covariance at a time: all at once would spill registers."""
    parts: tl.constexpr = w.shape[1] // SLICE
    dealt = tl.reshape(w, [w.shape[0], SLICE, parts])
    columns = tl.arange(0, w.shape[1])[None, :]
    product = tl.full(w.shape, 0, tl.float32)
    for part in range(parts):
        some = tl.sum(tl.where(tl.arange(0, parts)[None, None, :] == part, dealt, 0.0), 2)
        rows = tl.arange(0, SLICE)[:, None] * parts + part
        entries = tl.load(cov + rows * width + columns, (rows < width) & (columns < width), 0.0)
        product = tl.dot(some, entries, product, input_precision="ieee")
    expected = tl.sum(w * mean, 1)
    variance = tl.sum(product * w, 1)
    volatility = tl.sqrt(tl.maximum(variance, VARIANCE_FLOOR))
    return tl.where(ratio != 0, expected / volatility, expected - variance / 2)


@triton.jit
def _first_at(tile, chosen, lane):
    """The first of the `chosen` particles."""
    first = tl.min(tl.where(chosen, lane, lane.shape[0]))
    return tl.sum(tl.where((lane == first)[:, None], tile, 0.0), 0)


@triton.jit
def _count_stall(marked, stalled, latest, tolerance):
    gained = latest - tolerance * tl.abs(latest) > marked
    return tl.where(gained, latest, marked), tl.where(gained, 0, stalled + 1)


@triton.jit
def _stretched(score, distance, trap_score, gamma1, gamma2, mu, repel):
    """`stretching.two_stage` as a rank."""
    scale = tl.maximum(tl.abs(trap_score), TINY)
    loss = (trap_score - score) / scale
    lifted = loss + 2 * gamma1 * distance
    bend = _tanh(mu * lifted)
    stretched = lifted + 2 * gamma2 * tl.where(repel != 0, 1 / tl.maximum(bend, STEEPEST), bend)
    return trap_score - tl.where(loss < 0, loss, stretched) * scale


@triton.jit
def _tanh(z):
    """Of |z|. The interpreter has no tanh, and near zero the exponential form cancels."""
    z = tl.minimum(tl.abs(z), 10.0)
    s = z * z
    series = z * (1 + s * (-1 / 3 + s * (2 / 15 - s * (17 / 315))))
    return tl.where(z < 0.2, series, 1 - 2 / (tl.exp(2 * z) + 1))
