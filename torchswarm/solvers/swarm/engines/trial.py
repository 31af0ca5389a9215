"""Tries the Triton kernel against the torch engine before a GPU is trusted with it."""

from functools import cache

import torch

from torchswarm.problem.batch import batches
from torchswarm.problem.batched import single
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.fitness import Landscape, build_landscape
from torchswarm.problem.limits.base import bind
from torchswarm.problem.problems import Problems
from torchswarm.runtime.precision import full_precision
from torchswarm.solvers.swarm.engines import torch_engine, triton_engine
from torchswarm.solvers.swarm.settings import Stretching, Swarm

SEEDS = 8
CLOSE = 1e-5  # in scores near 1: well above float32's rounding, and below TF32's


@cache
def fault(device: torch.device, particles: int, width: int) -> str | None:
    """What is wrong with the kernel for this tile on `device`, or None."""
    # Nothing counts as progress, so the swarms stretch at step 3 and stop at step 6.
    swarm = Swarm(
        particles=particles - 1,
        iterations=8,
        stretching=Stretching(after=2),
        patience=5,
        tolerance=0.1,
    )
    seeds = torch.arange(SEEDS)[None]
    for constraints in (None, Constraints(max_weight=2 / width)):
        land = single(_nearly_flat(width - 1, constraints), device)
        with full_precision(device):
            wanted = torch_engine.fly(land, swarm, seeds, True)
        try:
            found = triton_engine.fly(land, swarm, seeds, True)
            agreed = (
                (found.steps == wanted.steps)
                & ((found.history - wanted.history).abs().amax(2) < CLOSE)  # type: ignore[operator]
                & ((found.weights - wanted.weights).abs().amax(2) < 10 * CLOSE)
            ).sum().item()  # fmt: skip
        except Exception as error:  # Triton, its C compiler and the driver each have their own
            return f"{type(error).__name__}: {str(error).strip()[-300:]}"
        if agreed < SEEDS / 2:  # rounding may settle a near tie either way, and a swarm then parts
            return f"only {agreed} of {SEEDS} trial swarms agreed with the torch engine"
    return None


def _nearly_flat(assets: int, constraints: Constraints | None) -> Landscape:
    """Scores differ so little that a swarm has gathered from the start."""
    index = torch.arange(assets, dtype=torch.float64)
    loadings = (2 * index).cos()
    cov = 1 + 0.005 * (loadings.outer(loadings) + torch.eye(assets))
    problem = Problems(
        mean=1 + 0.005 * index.sin()[None],
        cov=cov[None],
        mask=torch.ones(1, assets, dtype=torch.bool),
        limits=bind(constraints, range(assets)),
    )
    return build_landscape(next(batches(problem, 1))[1], "sharpe", equal_start=True)
