"""Trades whose cost is not linear in the segments: under market impact, or along a plan."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.measures import IMPACT_POWER, impact_paid
from torchswarm.problem.batched import Batched


@dataclass(frozen=True)
class Trades(Batched):
    """A trade z in each of A assets, which costs  price |z| + impact |z|^1.5.

    Each run of `steps` problems in a batch is one plan. Its first step trades from the `holdings`,
    and each later one from the step before. So its steps must be taken or left together.
    """

    width: int  # n
    coordinate: Tensor | None  # [M, A], of each asset; None if each is its own
    share: Tensor | None  # [M, A], of its coordinate's weight
    holdings: Tensor  # [M, A], which are 0 in a later step
    impact: Tensor  # [M, A]
    room: Tensor  # [M, A], the largest size, finite and above 0
    price: Tensor  # [M, A]. With a single step the segments have it instead, and the next too
    turnover: Tensor | None = None  # [M], a cap on the sum of the sizes
    steps: int = 1

    def of(self, weights: Tensor) -> Tensor:
        """The trades [M, A, ...] to weights [M, n, ...]."""
        return self.change(weights) - _like(self.holdings, weights)

    def change(self, weights: Tensor) -> Tensor:
        """The same from cash, which is linear in the weights."""
        if self.coordinate is not None and self.share is not None:
            index = _like(self.coordinate, weights).expand(-1, -1, *weights.shape[2:])
            weights = weights.gather(1, index) * _like(self.share, weights)
        return weights if self.steps == 1 else weights - self._of_neighbours(weights, 1)

    def on_weights(self, slope: Tensor) -> Tensor:
        """A slope [M, A] in the trades, as one [M, n] in the weights."""
        slope = slope if self.steps == 1 else slope - self._of_neighbours(slope, -1)
        return self.by_coordinate(slope)

    def by_coordinate(self, values: Tensor, power: int = 1) -> Tensor:
        """The sums [M, ..., n] of values [M, ..., A], each times that `power` of its share."""
        if self.coordinate is None or self.share is None:
            return values
        # A product, because scatter_add on CUDA sums in no fixed order.
        own = self.coordinate[..., None] == torch.arange(self.width, device=values.device)
        sums = values.reshape(len(own), -1, own.shape[1]) @ (own * self.share[..., None] ** power)
        return sums.view(*values.shape[:-1], -1)

    def paid(self, weights: Tensor) -> Tensor:
        """[M, X], for weights [M, n, X]."""
        sizes = self.of(weights).abs()
        return (self.price[..., None] * sizes + impact_paid(self.impact[..., None], sizes)).sum(1)

    def marginal(self, trades: Tensor) -> Tensor:
        """The slope [M, A] of what is paid for these `trades`."""
        return trades.sign() * (self.price + IMPACT_POWER * self.impact * trades.abs().sqrt())

    def violation(self, weights: Tensor) -> Tensor:
        """The largest [M] of a limit on trades, by weights [M, n]."""
        sizes = self.of(weights).abs()
        beyond = (sizes - self.room).amax(1)
        return beyond if self.turnover is None else beyond.maximum(sizes.sum(1) - self.turnover)

    def conjugate(self, slope: Tensor, on_costs: Tensor, on_turnover: Tensor) -> Tensor:
        """The most [M] by which slope.z can exceed multiples [M] of the costs and the turnover."""
        margin = slope.abs() - on_costs[:, None] * self.price - on_turnover[:, None]
        impact = on_costs[:, None] * self.impact
        peak = (margin.relu() / (IMPACT_POWER * impact)).square().where(impact > 0, torch.inf)
        best = peak.minimum(self.room)
        return (margin * best - impact_paid(impact, best)).relu().sum(1)

    def _of_neighbours(self, values: Tensor, shift: int) -> Tensor:
        """For each step the `values` of the one before it, or of the next if `shift` is -1."""
        by_step = values.reshape(-1, self.steps, values[0].numel())
        return pad(by_step, (0, 0, shift, -shift)).view(values.shape)


def over_steps(values: Tensor, steps: int, *, largest: bool = False) -> Tensor:
    """`values` [M, ...] as the mean, or the `largest`, of those in the same plan."""
    if steps == 1:
        return values
    by_plan = values.unflatten(0, (-1, steps))
    pooled = by_plan.amax(1, keepdim=True) if largest else by_plan.mean(1, keepdim=True)
    return pooled.expand_as(by_plan).flatten(0, 1)


def _like(values: Tensor, weights: Tensor) -> Tensor:
    return values.view(*values.shape, *[1] * (weights.ndim - 2))
