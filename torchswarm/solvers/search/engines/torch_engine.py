"""The swarm in plain batched PyTorch. This is the definition that the fused engines follow.

A step changes its state in place, never reads a tensor on the host and never branches on
one, so a CUDA graph can capture it.

Each of the B swarms runs as a problem of its own with one seed. Its sums and matrix products
then have the same shape in any batch, and so the same rounding.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import NamedTuple

import torch
from torch import Tensor, inf
from torch.nn.functional import mse_loss

from torchswarm.runtime import graphs
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.scans import running_max
from torchswarm.runtime.transfers import sent
from torchswarm.solvers.search import randomness, stretching
from torchswarm.solvers.search.engines.shared import REBOUND, START_SPEED, SwarmResult, schedule
from torchswarm.solvers.search.projection import TINY
from torchswarm.solvers.search.randomness import UNIT
from torchswarm.solvers.search.settings import Stretching, SwarmSettings
from torchswarm.solvers.search.space import Placed, SearchSpace

GRAPH_STEPS = 10  # steps in a CUDA graph
CACHED = 2**16  # coordinates that a CPU thread moves at a time, to stay in its cache


@dataclass(frozen=True)
class State:
    """Everything that a step reads and writes."""

    keys: Tensor  # [B or 1, 1, 2]
    schedule: Tensor  # [iterations, 3]
    done: Tensor  # [1], steps
    position: Tensor  # [B, n, 1, P]
    velocity: Tensor
    own_best: Tensor
    own_rank: Tensor  # [B, 1, P], by the stretched fitness
    best: Tensor  # [B, n, 1, 1], weights, by the true fitness
    best_score: Tensor  # [B, 1, 1], as are the rest
    marked_score: Tensor  # the best score at its last real gain
    idle: Tensor  # steps since then
    marked_rank: Tensor  # the same pair for the stretched fitness
    stalled: Tensor
    steps: Tensor
    trap: Tensor  # [B, n, 1, 1]
    trap_score: Tensor  # -inf until the first stagnation
    parameters: Tensor  # [B, 1, 3]: gamma1, gamma2, mu
    history: Tensor | None  # [B, 1, iterations]


class StepInputs(NamedTuple):
    """What a step needs that depends on its number alone. B is 1 for a shared seed."""

    number: Tensor  # [1], from 0
    schedule: Tensor  # [3]: inertia, c1, c2
    by_particle: Tensor  # [B, 1, 1, P], the factors of its draws
    by_coordinate: Tensor  # [B, n, 1, 1]
    noise: Tensor  # [B, 1, 3]


Step = Callable[[StepInputs], None]


def run(space: SearchSpace, swarm: SwarmSettings, seeds: Tensor, trace: bool) -> SwarmResult:
    """Run swarms for seeds [M or 1, S] on a float32 search space."""
    shape = (len(space.lower), seeds.shape[1])
    device = space.lower.device
    count = shape[0] * shape[1]
    # One particle alone would take BLAS's matrix-vector path, which rounds differently. It is
    # run twice over instead.
    index = torch.arange(max(count, 3 - swarm.particles), device=CPU) % count
    space = space.take(sent(index // shape[1], device))
    seeds = seeds.expand(shape).flatten()[index, None]
    state = initialise(space, swarm, seeds[:1] if (seeds == seeds[0]).all() else seeds, trace)

    repeats, rest = divmod(swarm.iterations, GRAPH_STEPS)
    step = stepper(state, space, swarm)
    some_steps = partial(advance, state, step, GRAPH_STEPS)
    recordable = not space.fitness.runs_users_code
    next_look = patience = swarm.patience or swarm.iterations
    for repeat, _ in enumerate(graphs.repeat(some_steps, repeats, device, recordable=recordable)):
        done = (repeat + 1) * GRAPH_STEPS
        if next_look <= done < swarm.iterations:
            # The last swarm to have gained can't stop before its patience has run out.
            next_look = done + patience - int(state.idle.min())
            if next_look <= done:
                break
    else:
        advance(state, step, rest)

    history = state.history
    return SwarmResult(
        state.best[:count].view(*shape, -1),
        state.steps[:count].view(shape),
        None if history is None else running_max(history[:count].view(*shape, -1)),
    )


def working_numbers(space: SearchSpace, swarm: SwarmSettings) -> int:
    """About the most floats that one swarm holds at a time, its copy of the problem included."""
    batch = space.batch
    width = space.batch.width
    rows, segments = batch.region.rows.shape[1:]
    periods = 0 if batch.returns is None else batch.returns.shape[1]
    arrays = 14 if batch.only_bounds and batch.cardinality is None else 26
    assets = batch.members.shape[1] if space.fitness.runs_users_code else 0
    particle = arrays * segments + 5 * rows**2 + 7 * periods + 3 * assets + 6 * GRAPH_STEPS
    problem = (4 * width + rows**2 + 2 * rows) * segments + periods * width
    particle += 4 * width * len(batch.risk_caps)
    problem += width**2 * len(batch.risk_caps)
    problem += 3 * assets**2  # a user's objective may ask for the covariance
    return (
        swarm.particles * particle + problem + 2 * batch.members.shape[1] + 6 * GRAPH_STEPS * width
    )


def initialise(space: SearchSpace, swarm: SwarmSettings, seeds: Tensor, trace: bool) -> State:
    """The state before the first step, for one seed [B or 1, 1] in each problem."""
    lower = space.lower[..., None, None]
    upper = space.upper[..., None, None]
    keys = sent(randomness.seed_keys(seeds), lower.device)
    done = torch.zeros(1, dtype=torch.int32, device=lower.device)
    r1, r2 = randomness.draws(randomness.step_keys(keys, done), lower.shape[1], swarm.particles)
    position = lower + (upper - lower) * (r1 * UNIT)
    velocity = (upper - lower) * START_SPEED * (r2 * (2 * UNIT) - 1)
    starts = space.starts[:, : swarm.particles]
    position[..., : starts.shape[1]] = starts.mT[:, :, None]

    def per_swarm(value: float, width: int = 1, dtype: torch.dtype | None = None) -> Tensor:
        return position.new_full((len(position), 1, width), value, dtype=dtype)

    given = swarm.stretching or Stretching()
    return State(
        keys=keys,
        schedule=sent(schedule(swarm), lower.device),
        done=done,
        position=position,
        velocity=velocity,
        own_best=position.clone(),
        own_rank=per_swarm(-inf, swarm.particles),
        best=torch.zeros_like(lower),
        best_score=per_swarm(-inf),
        marked_score=per_swarm(-inf),
        idle=per_swarm(0, dtype=torch.int32),
        marked_rank=per_swarm(-inf),
        stalled=per_swarm(0, dtype=torch.int32),
        steps=per_swarm(0, dtype=torch.int32),
        trap=torch.zeros_like(lower),
        trap_score=per_swarm(-inf),
        parameters=torch.cat([per_swarm(x) for x in (given.gamma1, given.gamma2, given.mu)], 2),
        history=per_swarm(-inf, swarm.iterations) if trace else None,
    )


def advance(state: State, step: Step, count: int) -> None:
    """Take `count` steps. Their small hashes are worked out together."""
    numbers = state.done + torch.arange(count, dtype=torch.int32, device=state.done.device)
    keys = randomness.step_keys(state.keys, numbers.view(count, 1, 1, 1) + 1)
    factors = randomness.factors(keys, state.position.shape[1], state.position.shape[3])
    terms = state.schedule.index_select(0, numbers)
    for inputs in zip(
        numbers.long()[:, None], terms, *factors, randomness.normals(keys), strict=True
    ):
        step(StepInputs(*inputs))
    state.done.add_(count)


def stepper(state: State, space: SearchSpace, swarm: SwarmSettings) -> Step:
    """A step places the particles, scores them and responds. Only the score runs a user's code."""
    wanted = space.fitness.runs_users_code and swarm.iterations >= graphs.WORTH_A_GRAPH
    recorded = partial(graphs.recorded, device=space.lower.device, wanted=wanted, kind="swarms")

    @recorded
    def place() -> Placed:
        return space.place(state.position)

    @recorded
    def respond(x: Tensor, weights: Tensor, score: Tensor, *inputs: Tensor) -> tuple[()]:
        _respond(state, space, swarm, x, weights, score, StepInputs(*inputs))
        return ()

    def step(inputs: StepInputs) -> None:
        x, weights, violation = place()
        respond(x, weights, space.score(weights, violation), *inputs)

    return step


def _respond(
    state: State, space: SearchSpace, swarm: SwarmSettings,
    x: Tensor, weights: Tensor, score: Tensor, inputs: StepInputs,
) -> None:  # fmt: skip
    """Update the records, and move on from the positions `x`."""
    improved = _record_best(state, swarm, weights, score)
    if state.history is not None:
        state.history.scatter_(2, inputs.number.expand_as(state.best_score), state.best_score)

    rank = _stretched(state, space, swarm, weights, score) if swarm.stretching else score
    state.own_best.lerp_(x, (rank > state.own_rank).to(x.dtype)[:, None])
    torch.maximum(state.own_rank, rank, out=state.own_rank)
    top, leading = state.own_rank.max(2, keepdim=True)
    leader = _particle(state.own_best, leading)
    own = state.own_best if swarm.personal_bests else leader

    lower = space.lower[..., None, None]
    upper = space.upper[..., None, None]
    operands = [state.position, x, state.velocity, own, leader, lower, upper]
    if swarm.stretching:
        stagnant = _adapt(state, swarm, inputs.noise, improved, top)
        operands.append((upper - lower) * UNIT * stagnant[:, None])
    swarms = -(-CACHED * torch.get_num_threads() // x[0].numel()) if x.is_cpu else len(x)
    tiles = zip(*(each.split(swarms) for each in operands), strict=True)
    for tile, terms in zip(tiles, _velocity_terms(inputs, swarms), strict=False):
        _move(terms, swarm.bounce, *tile)


def _velocity_terms(inputs: StepInputs, swarms: int) -> Iterator[tuple[Tensor, ...]]:
    """Inertia, c1 r1, c2 r2 and r1 - r2, for `swarms` at a time. A shared seed is drawn once."""
    inertia, c1, c2 = inputs.schedule.unbind()

    def draw(by_particle: Tensor, by_coordinate: Tensor) -> tuple[Tensor, ...]:
        r1, r2 = randomness.halves(by_particle, by_coordinate)
        jitter = r1 - r2
        return inertia, r1.mul_(c1), r2.mul_(c2), jitter

    drawn = map(draw, inputs.by_particle.split(swarms), inputs.by_coordinate.split(swarms))
    return cycle(drawn) if len(inputs.by_particle) == 1 else drawn


def _move(
    terms: tuple[Tensor, ...], bounce: bool, position: Tensor, x: Tensor, v: Tensor,
    own: Tensor, leader: Tensor, lower: Tensor, upper: Tensor, scatter_by: Tensor | None = None,
) -> None:  # fmt: skip
    """v = inertia v + c1 r1 (own - x) + c2 r2 (leader - x), then position = x + v."""
    inertia, c1_r1, c2_r2, jitter = terms
    v.mul_(inertia).addcmul_(c1_r1, own - x).addcmul_(c2_r2, leader - x)
    if scatter_by is not None:  # scatters a swarm that has just stagnated
        v.addcmul_(jitter, scatter_by)
    unbounded = x + v

    torch.minimum(torch.maximum(unbounded, lower, out=position), upper, out=position)
    if bounce:
        v.addcmul_(v, unbounded.ne_(position), value=REBOUND - 1)


def _running(state: State, swarm: SwarmSettings) -> Tensor:
    return state.idle < (swarm.patience or swarm.iterations)


def _particle(values: Tensor, index: Tensor) -> Tensor:
    """One particle [B, n, 1, 1] of each swarm."""
    return values.gather(3, index[:, None].expand(-1, values.shape[1], -1, -1))


def _count_stall(marked: Tensor, stalled: Tensor, latest: Tensor, tolerance: float) -> None:
    gained = latest - tolerance * latest.abs() > marked
    torch.where(gained, latest, marked, out=marked)
    stalled.add_(1).mul_(~gained)


def _record_best(state: State, swarm: SwarmSettings, weights: Tensor, score: Tensor) -> Tensor:
    """Keep the true best. A swarm that has stopped still moves, but records nothing."""
    running = _running(state, swarm)
    top, leading = score.max(2, keepdim=True)
    improved = running & (top > state.best_score)
    torch.where(improved[:, None], _particle(weights, leading), state.best, out=state.best)
    torch.where(improved, top, state.best_score, out=state.best_score)
    _count_stall(state.marked_score, state.idle, state.best_score, swarm.tolerance)
    state.steps.add_(running)
    return improved


def _stretched(
    state: State, space: SearchSpace, swarm: SwarmSettings, weights: Tensor, score: Tensor
) -> Tensor:
    form = swarm.stretching.form
    scale = state.trap_score.abs().clamp(min=TINY)
    loss = (state.trap_score - score) / scale
    distance = mse_loss(weights, state.trap.expand_as(weights), reduction="none").sum(1).sqrt_()
    if form.startswith("cluster"):
        here, there = (
            stretching.leading_cluster(each, space.batch.clusters) for each in (weights, state.trap)
        )
        loss = stretching.cluster_guided(
            loss, distance, state.parameters, here == there, repel=form == "cluster"
        )
    else:
        loss = stretching.two_stage(loss, distance, state.parameters, repel=form == "repelling")
    rank = (state.trap_score - loss * scale).nan_to_num_(-inf, inf, -inf)
    return torch.where(state.trap_score > -inf, rank, score)


def _adapt(
    state: State, swarm: SwarmSettings, noise: Tensor, improved: Tensor, top: Tensor
) -> Tensor:
    """Drift the parameters, and set a trap where a swarm has stagnated. Returns which have."""
    state.parameters.addcmul_(noise, ~improved, value=swarm.stretching.drift)
    state.parameters.abs_()
    _count_stall(state.marked_rank, state.stalled, top, swarm.tolerance)
    gathered = (state.own_rank >= top - stretching.GATHERED * top.abs()).sum(2, keepdim=True)
    stagnant = (state.stalled >= swarm.stretching.after) & (2 * gathered >= swarm.particles)
    torch.where(stagnant[:, None], state.best, state.trap, out=state.trap)
    torch.where(stagnant, state.best_score, state.trap_score, out=state.trap_score)
    state.own_rank.masked_fill_(stagnant, -inf)
    state.marked_rank.masked_fill_(stagnant, -inf)
    return stagnant
