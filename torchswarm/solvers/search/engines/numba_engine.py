"""The CPU fast path: hands a search space to the fused kernel, on PyTorch's number of threads."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.objectives.base import Fitness
from torchswarm.problem.objectives.quadratic import QuadraticFitness
from torchswarm.problem.objectives.scenario import ScenarioFitness
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.threads import run_split
from torchswarm.solvers.search.engines.fused import measures
from torchswarm.solvers.search.engines.fused import swarm as fused
from torchswarm.solvers.search.engines.fused.block import ROWS
from torchswarm.solvers.search.engines.fused.lanes import LANES
from torchswarm.solvers.search.engines.shared import SwarmResult, fused_measure, schedule
from torchswarm.solvers.search.randomness import seed_keys
from torchswarm.solvers.search.settings import Stretching, SwarmSettings
from torchswarm.solvers.search.space import SearchSpace

WORTH_A_THREAD = 2_000_000  # coordinates scored; about a millisecond
ASCENT_STAGES = 6
ASCENT_STARTS = 64
ASCENT_STEPS = 60
ASCENT_LENGTHS = (0.2, 1e-2)


def run(space: SearchSpace, swarm: SwarmSettings, seeds: Tensor, trace: bool) -> SwarmResult:
    problems, width = space.lower.shape
    count = seeds.shape[1]
    weights = torch.zeros(problems, count, width, dtype=torch.float32, device=CPU)
    steps = torch.zeros(problems, count, dtype=torch.int32, device=CPU)
    history = weights.new_full((problems, count, swarm.iterations * trace), -torch.inf)
    given = _inputs(space, swarm, seeds)
    scenarios = _scenarios(space.fitness)
    rules = _rules(space, swarm)
    terms = schedule(swarm).numpy()
    results = weights.numpy(), steps.numpy(), history.numpy()

    def work(start: int, stop: int) -> None:
        own = scenarios and scenarios._replace(earned=_aligned(scenarios.returns.shape[1], LANES))
        scratch = _scratch(width, swarm.particles)
        fused.run(start, stop, given, own, rules, terms, scratch, *results)

    grain = 1 if scenarios else 1 + WORTH_A_THREAD // (width * swarm.particles * swarm.iterations)
    run_split(work, problems * count, grain=grain)
    return SwarmResult(weights, steps, history.cummax(2).values if trace else None)


def ascend_quantile(space: SearchSpace, weights: Tensor, seeds: Tensor) -> Tensor:
    """Better weights [M, S, n] for value at risk, to float32 rounding, on the same holdings."""
    from torchswarm.solvers.search.engines.fused import ascent

    space = space.to("cpu", torch.float32)
    best = weights.to("cpu", torch.float32).contiguous()
    problems, count, width = best.shape
    bounds = space.lower[..., None], space.upper[..., None]
    if space.batch.cardinality is not None:
        bounds = space.batch.cardinality.bounds(best.mT.sign())
    lower, upper = (each.mT.expand_as(best).contiguous().numpy() for each in bounds)
    keys = seed_keys(seeds.expand(problems, -1).contiguous()).numpy().view(np.uint32)
    lengths = np.geomspace(*ASCENT_LENGTHS, ASCENT_STEPS, dtype=np.float32)
    effort = space.batch.region.search_box, ASCENT_STAGES, ASCENT_STARTS, lengths
    climb = ascent.Climb(*effort, space.batch.size.numpy(), lower, upper, keys, best.numpy())
    scenarios = _scenarios(space.fitness)
    assert scenarios is not None

    def work(start: int, stop: int) -> None:
        scratch = ascent.Scratch(
            _aligned(4, width, LANES), _aligned(width), np.empty(width, np.uint32)
        )
        own = scenarios._replace(earned=_aligned(scenarios.returns.shape[1], LANES))
        ascent.run(start, stop, climb, own, scratch)

    run_split(work, problems * count)
    return best.to(weights.device).double()


def _inputs(space: SearchSpace, swarm: SwarmSettings, seeds: Tensor) -> fused.Inputs:
    cardinality = space.batch.cardinality
    long_from = space.lower
    priority = space.lower
    counts = space.batch.size[:, None]
    if cardinality is not None:
        long_from = cardinality.long_from
        priority = torch.where(cardinality.can_long, 2 * cardinality.forced, -1).float()
        counts = torch.stack([cardinality.fewest, cardinality.most], 1)
    q, P = space.lower, space.starts  # which an objective on scenarios does not read
    if isinstance(form := space.fitness, QuadraticFitness):
        q, P = form.q, form.P.dense()
    tensors = (
        *(space.batch.size, q, P, space.lower, space.upper),
        *(space.starts[:, : swarm.particles], long_from, priority, counts),
    )
    keys = seed_keys(seeds).numpy().view(np.uint32)
    return fused.Inputs._make([*(tensor.contiguous().numpy() for tensor in tensors), keys])


def _scenarios(fitness: Fitness) -> measures.Scenarios | None:
    if not isinstance(fitness, ScenarioFitness):
        return None
    batch = fitness.batch
    assert batch.returns is not None and batch.scenarios is not None
    returns = pad(batch.returns, (0, 0, 0, -batch.returns.shape[1] % ROWS))
    tail = fitness.tail if fitness.risk is None else fitness.risk.envelope.count
    periods = batch.scenarios.count
    tensors = returns, periods.long(), batch.periods_per_year, periods if tail is None else tail
    measure = fused_measure(fitness)
    return measures.Scenarios._make(
        [measure, *(each.contiguous().numpy() for each in tensors), None]
    )


def _rules(space: SearchSpace, swarm: SwarmSettings) -> fused.Rules:
    limits = fused.BOUNDS if space.batch.cardinality is None else fused.HOLDINGS
    given = swarm.stretching or Stretching()
    return fused.Rules(
        limits=fused.BOX if space.batch.region.search_box else limits,
        ratio=isinstance(space.fitness, QuadraticFitness) and space.fitness.is_ratio,
        particles=swarm.particles,
        patience=swarm.patience or swarm.iterations,
        tolerance=np.float32(swarm.tolerance),
        bounce=swarm.bounce,
        personal_bests=swarm.personal_bests,
        after=given.after if swarm.stretching else 0,
        repel=given.form == "repelling",
        parameters=(np.float32(given.gamma1), np.float32(given.gamma2), np.float32(given.mu)),
        drift=np.float32(given.drift),
    )


def _scratch(width: int, particles: int) -> fused.Scratch:
    blocks = -(-particles // LANES)
    return fused.Scratch(
        particles=_aligned(3, blocks, width, LANES),
        ranks=_aligned(2, blocks, LANES),
        lanes=_aligned(3, width, LANES),
        points=_aligned(2, width),
        triangle=_aligned(width * (width + ROWS) // 2),
        words=np.empty(width, np.uint32),
    )


def _aligned(*shape: int) -> Any:
    """PyTorch, unlike NumPy, starts each array on a cache line."""
    return torch.empty(shape, dtype=torch.float32, device=CPU).numpy()
