"""What a solve returns."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchswarm.problem.status import Status
from torchswarm.runtime.transfers import all_sent


@dataclass(frozen=True, repr=False)
class Solution:
    """The results of `solve`, for M problems and S seeds.

    Attributes:
        weights: [M, S, N], in float64, or under `differentiable` in the inputs' dtype.
        value: [M, S], the objective of `weights` in its natural sign.
        gap: [M, S], a proven bound on the relative distance from the optimum, or NaN.
        status: [M, S], values of `Status`.
        steps: [M, S], the steps that each swarm took, or 0 where none was needed.
        history: under `trace`, each swarm's best value so far [M, S, iterations], on the CPU.
        engine: the engine that ran, or several joined by "+".
        device: the device that it ran on.
        used_seeds: False if no seed played a part, so that all give the same answer.
        assets: the labels along N, if the inputs had any.
    """

    weights: Tensor
    value: Tensor
    gap: Tensor
    status: Tensor
    steps: Tensor
    history: Tensor | None
    engine: str
    device: str
    used_seeds: bool = True
    assets: tuple[Hashable, ...] | None = None
    # By problem, the hedges that its ratio met only by shrinking.
    _shrunk_by: Mapping[int, frozenset[str]] = field(default_factory=dict)

    def __repr__(self) -> str:
        problems, seeds, assets = self.weights.shape
        counts = {status: int((self.status == status).sum()) for status in Status}
        ended = ", ".join(f"{count:,} {status!s}" for status, count in counts.items() if count)
        return f"Solution({problems:,} problems x {seeds:,} seeds x {assets:,} assets: {ended})"


ON_DEVICE = ("weights", "value", "gap", "status", "steps")  # the history stays on the CPU


def moved_to(solution: Solution, device: torch.device) -> Solution:
    if all(getattr(solution, name).device == device for name in ON_DEVICE):
        return solution
    tensors = all_sent((getattr(solution, name) for name in ON_DEVICE), device)
    return replace(solution, **dict(zip(ON_DEVICE, tensors, strict=True)))  # type: ignore[arg-type]
