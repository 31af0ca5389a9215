"""The CPU fast path: hands a search space to the fused kernel, on PyTorch's number of threads."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.runtime.threads import run_split
from torchswarm.solvers.swarm.engines.fused import swarm as fused
from torchswarm.solvers.swarm.engines.fused.block import ROWS
from torchswarm.solvers.swarm.engines.fused.lanes import LANES
from torchswarm.solvers.swarm.engines.shared import SwarmResult, schedule
from torchswarm.solvers.swarm.randomness import seed_keys
from torchswarm.solvers.swarm.settings import Stretching, SwarmSettings
from torchswarm.solvers.swarm.space import SearchSpace

WORTH_A_THREAD = 2_000_000  # coordinates scored; about a millisecond


def run(space: SearchSpace, swarm: SwarmSettings, seeds: Tensor, trace: bool) -> SwarmResult:
    problems, width = space.lower.shape
    count = seeds.shape[1]
    weights = torch.zeros(problems, count, width, dtype=torch.float32)
    steps = torch.zeros(problems, count, dtype=torch.int32)
    history = weights.new_full((problems, count, swarm.iterations * trace), -torch.inf)
    given = _inputs(space, swarm, seeds)
    rules = _rules(space, swarm)
    terms = schedule(swarm).numpy()
    results = weights.numpy(), steps.numpy(), history.numpy()

    def work(start: int, stop: int) -> None:
        fused.run(start, stop, given, rules, terms, _scratch(width, swarm.particles), *results)

    grain = 1 + WORTH_A_THREAD // (width * swarm.particles * swarm.iterations)
    run_split(work, problems * count, grain=grain)
    return SwarmResult(weights, steps, history.cummax(2).values if trace else None)


def _inputs(space: SearchSpace, swarm: SwarmSettings, seeds: Tensor) -> fused.Inputs:
    cardinality = space.batch.cardinality
    long_from = space.lower
    priority = space.lower
    counts = space.batch.size[:, None]
    if cardinality is not None:
        long_from = cardinality.long_from
        priority = torch.where(cardinality.can_long, 2 * cardinality.forced, -1).float()
        counts = torch.stack([cardinality.fewest, cardinality.most], 1)
    tensors = (
        *(space.batch.size, space.form.q, space.form.P, space.lower, space.upper),
        *(space.starts[:, : swarm.particles], long_from, priority, counts),
    )
    keys = seed_keys(seeds).numpy().view(np.uint32)
    return fused.Inputs._make([*(tensor.contiguous().numpy() for tensor in tensors), keys])


def _rules(space: SearchSpace, swarm: SwarmSettings) -> fused.Rules:
    limits = fused.BOUNDS if space.batch.cardinality is None else fused.HOLDINGS
    given = swarm.stretching or Stretching()
    return fused.Rules(
        limits=fused.BOX if space.batch.region.search_box else limits,
        ratio=space.form.is_ratio,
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
    return torch.empty(shape, dtype=torch.float32).numpy()
