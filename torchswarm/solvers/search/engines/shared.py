"""What all engines share: the schedules that go in and the result that comes out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchswarm.problem.objectives import drawdowns, ratios, tails
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.search.randomness import UNIT
from torchswarm.solvers.search.settings import SwarmSettings

START_SPEED = 1 / 24  # of the distance between the bounds: the paper's 0.01 in its box
REBOUND = -0.5  # a particle that hits a bound turns back at half speed

# The objectives on scenarios that the CPU's fused kernel scores.
VAR, CVAR, CDAR, DRAWDOWN, CALMAR, SORTINO, OMEGA, DOWNSIDE, LOSS = range(9)
FUSED_MEASURES: dict[type, int] = {
    tails.VaR: VAR,
    tails.ValueAtRisk: VAR,
    tails.CVaR: CVAR,
    tails.ExpectedShortfall: CVAR,
    drawdowns.CDaR: CDAR,
    drawdowns.MaxDrawdown: DRAWDOWN,
    ratios.Calmar: CALMAR,
    ratios.Sortino: SORTINO,
    ratios.Omega: OMEGA,
    ratios.DownsideDeviation: DOWNSIDE,
    ratios.ExpectedLoss: LOSS,
}


@dataclass(frozen=True)
class SwarmResult:
    """What the swarms of M problems and S seeds found."""

    weights: Tensor  # [M, S, n], float32, the best that each swarm scored
    steps: Tensor  # [M, S]
    history: Tensor | None  # [M, S, iterations], the best score so far


def schedule(swarm: SwarmSettings) -> Tensor:
    """Inertia, c1 and c2 [iterations, 3]. The last two are scaled to multiply whole draws."""
    progress = (
        torch.arange(1, swarm.iterations + 1, dtype=torch.float64, device=CPU) / swarm.iterations
    )
    first, last = swarm.inertia
    inertia = first + (last - first) * progress
    c1 = 2 - 1.5 * progress
    c2 = 1 + 1.5 * progress
    return torch.stack([inertia, c1 * UNIT, c2 * UNIT], 1).float()
