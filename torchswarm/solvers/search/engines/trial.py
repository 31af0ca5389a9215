"""Tries the Triton kernel against the torch engine on the CPU before a GPU is trusted with it."""

from functools import cache

import torch

from torchswarm.by_asset import Decisions
from torchswarm.problem.constraints import Constraints, bind
from torchswarm.problem.covariance import DenseCovariance
from torchswarm.problem.limits.base import Universe
from torchswarm.problem.objectives.mean_variance import Sharpe
from torchswarm.problem.problems import Problems
from torchswarm.problem.regroup import batches
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.memory import is_out_of_memory
from torchswarm.runtime.precision import full_precision
from torchswarm.runtime.transfers import all_sent
from torchswarm.solvers.search.engines import torch_engine, triton_engine
from torchswarm.solvers.search.engines.shared import SwarmResult
from torchswarm.solvers.search.settings import Stretching, SwarmSettings
from torchswarm.solvers.search.space import SearchSpace, search_space

SEEDS = 8
CLOSE = 1e-5  # in scores near 1: well above float32's rounding, and below TF32's


@cache
def fault(device: torch.device, particles: int, width: int) -> str | None:
    """What is wrong with the kernel for this tile on `device`, or None."""
    # Nothing counts as progress, so the swarms stretch at step 3 and stop at step 6.
    swarm = SwarmSettings(
        particles=particles - 1,
        iterations=8,
        stretching=Stretching(after=2),
        patience=5,
        tolerance=0.1,
    )
    seeds = torch.arange(SEEDS, device=CPU)[None]
    for constraints in (None, Constraints(max_weight=2 / width)):
        space = _nearly_flat(width - 1, constraints).to(CPU, torch.float32)
        with full_precision(CPU):
            wanted = torch_engine.run(space, swarm, seeds, True)
        try:
            found = triton_engine.run(space.to(device), swarm, seeds, True)
            agreed = _count_agreeing(SwarmResult(*all_sent(vars(found).values(), CPU)), wanted)
        except Exception as error:  # Triton, its C compiler and the driver each have their own
            if is_out_of_memory(error):  # which says nothing about the kernel
                raise
            return f"{type(error).__name__}: {str(error).strip()[-300:]}"
        if agreed < SEEDS / 2:  # rounding may settle a near tie either way, and a swarm then parts
            return f"only {agreed} of {SEEDS} trial swarms agreed with the torch engine"
    return None


def _count_agreeing(found: SwarmResult, wanted: SwarmResult) -> int:
    assert found.history is not None and wanted.history is not None
    same_scores = (found.history - wanted.history).abs().amax(2) < CLOSE
    same_weights = (found.weights - wanted.weights).abs().amax(2) < 10 * CLOSE
    return int(((found.steps == wanted.steps) & same_scores & same_weights).sum())


def _nearly_flat(assets: int, constraints: Constraints | None) -> SearchSpace:
    """Scores differ so little that a swarm has gathered from the start."""
    index = torch.arange(assets, dtype=torch.float64, device=CPU)
    loadings = (2 * index).cos()
    cov = 1 + 0.005 * (loadings.outer(loadings) + torch.eye(assets, device=CPU))
    problem = Problems(
        mean=1 + 0.005 * index.sin()[None],
        cov=DenseCovariance(cov[None]),
        mask=torch.ones(1, assets, dtype=torch.bool, device=CPU),
        limits=bind(constraints, Universe(range(assets), Decisions.numbered(1))),
    )
    ((_, batch),) = batches(problem, 1)
    return search_space(Sharpe().fitness(batch), equal_start=True)
