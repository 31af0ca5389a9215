"""What all engines share: the schedules that go in and the result that comes out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchswarm.solvers.swarm.randomness import UNIT
from torchswarm.solvers.swarm.settings import Swarm

START_SPEED = 1 / 24  # of the distance between the walls: the paper's 0.01 in its box
REBOUND = -0.5


@dataclass(frozen=True)
class Flight:
    weights: Tensor  # [M, S, n], float32, the best that each swarm scored
    steps: Tensor  # [M, S]
    history: Tensor | None  # [M, S, iterations], the best score so far


def schedule(swarm: Swarm) -> Tensor:
    """Inertia, c1 and c2 [iterations, 3]. The last two are scaled to multiply whole draws."""
    progress = torch.arange(1, swarm.iterations + 1, dtype=torch.float64) / swarm.iterations
    first, last = swarm.inertia
    inertia, own, social = first + (last - first) * progress, 2 - 1.5 * progress, 1 + 1.5 * progress
    return torch.stack([inertia, own * UNIT, social * UNIT], 1).float()
