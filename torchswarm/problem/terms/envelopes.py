"""How a measure sums up the losses of all periods.

Each is the most that prices . losses can be, over a set of prices: its risk envelope (Rockafellar,
Uryasev and Zabarankin, 2006). So any prices within that set prove a floor on the risk.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchswarm.problem.batched import Batched
from torchswarm.problem.terms.scenarios import Scenarios


@dataclass(frozen=True)
class Envelope(Batched, ABC):
    count: Tensor  # [M], the periods that it averages over

    @abstractmethod
    def value(self, losses: Tensor, scenarios: Scenarios) -> Tensor:
        """[M, X], of losses [M, X, T]."""

    @abstractmethod
    def admissible(self, prices: Tensor, scenarios: Scenarios) -> Tensor:
        """Prices [M, T] within the envelope, near the given ones, which are 0 in padding."""


@dataclass(frozen=True)
class MeanLoss(Envelope):
    """The mean of the losses, with each gain counted as no loss."""

    def value(self, losses: Tensor, scenarios: Scenarios) -> Tensor:
        return scenarios.padded(losses, 0).clamp(min=0).sum(2) / self.count[:, None]

    def admissible(self, prices: Tensor, scenarios: Scenarios) -> Tensor:
        return prices.relu().minimum(1 / self.count[:, None])


@dataclass(frozen=True)
class RootMeanSquare(Envelope):
    """The root mean square of the losses, likewise."""

    def value(self, losses: Tensor, scenarios: Scenarios) -> Tensor:
        length = torch.linalg.vector_norm(scenarios.padded(losses, 0).clamp(min=0), dim=2)
        return length / self.count[:, None].sqrt()

    def admissible(self, prices: Tensor, scenarios: Scenarios) -> Tensor:
        prices = prices.relu()
        return prices / (prices.square().sum(1) * self.count).sqrt().clamp(min=1)[:, None]


@dataclass(frozen=True)
class TailMean(Envelope):
    """The mean of the `count` largest losses. The last counts by the fraction of it in the tail."""

    share: float  # about count over all periods, and known without reading a device

    def value(self, losses: Tensor, scenarios: Scenarios) -> Tensor:
        largest = largest_losses(losses, self.share, scenarios)
        count = self.count[:, None]
        places = torch.arange(largest.shape[2], device=largest.device)
        return (largest * (count - places).clamp(0, 1)[:, None]).sum(2) / count

    def admissible(self, prices: Tensor, scenarios: Scenarios) -> Tensor:
        """They are probabilities, of at most 1 / count each."""
        most = scenarios.is_real / self.count[:, None]
        prices = prices.relu().minimum(most)
        prices = prices / prices.sum(1, keepdim=True).clamp(min=1)
        room = most - prices
        lacking = (1 - prices.sum(1, keepdim=True)) / room.sum(1, keepdim=True).clamp(min=1e-300)
        return prices + room * lacking.clamp(0, 1)


@dataclass(frozen=True)
class Largest(TailMean):
    """The largest loss: a tail of one period."""

    @classmethod
    def of(cls, periods: Tensor) -> Self:
        return cls(torch.ones_like(periods), 0.0)

    def value(self, losses: Tensor, scenarios: Scenarios) -> Tensor:
        return scenarios.padded(losses, -torch.inf).amax(2)


def largest_losses(losses: Tensor, share: float, scenarios: Scenarios) -> Tensor:
    """Enough of `losses` [M, X, T] for a tail of that `share` of any window, in falling order."""
    periods = losses.shape[2]
    below_all = -torch.finfo(losses.dtype).max / periods
    enough = min(math.ceil(periods * share) + 2, periods)
    return scenarios.padded(losses, below_all).topk(enough).values
