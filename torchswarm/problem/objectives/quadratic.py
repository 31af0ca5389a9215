"""Objectives that the mean and the covariance alone decide. They are convex problems."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, inf, nan

from torchswarm.problem.batch import Batch
from torchswarm.problem.covariance import Covariance, FactorCovariance
from torchswarm.problem.objectives.base import Fitness, Objective
from torchswarm.problem.program import Program
from torchswarm.problem.terms.base import RISKLESS
from torchswarm.problem.terms.costs import Fees, TradingCosts
from torchswarm.problem.terms.uncertainty import doubt_of
from torchswarm.problem.terms.volatility import Volatility

VARIANCE_FLOOR = (
    RISKLESS**2
)  # of the average asset's; keeps the square root away from rounding noise


class Scales(NamedTuple):
    """Each [M]: q is `on_mean` x mean, P is `on_cov` x cov, and the value is `unit` x score."""

    on_mean: Tensor
    on_cov: Tensor
    unit: Tensor


class Moments(NamedTuple):
    """What takes the place of the `mean` [M, n] and `cov`, and any `constant` [M] on the mean."""

    mean: Tensor
    cov: Covariance
    constant: Tensor | None = None


class QuadraticObjective(Objective):
    """The score is q.w / sqrt(w.P.w) if `is_ratio`, and otherwise q.w - w.P.w / 2.

    The `l2` penalty is a part of P. In a ratio it is so added to the variance.

    Attributes:
        is_linear: whether P is 0, but for that penalty.
    """

    is_convex = True
    is_linear = False

    @abstractmethod
    def scales(self, mean: Tensor, variance: Tensor, *numbers: Tensor | float) -> Scales:
        """Scales that keep scores near 1, given a typical asset's `mean` and `variance` [M]."""

    def terms(self, batch: Batch) -> Moments:
        return Moments(batch.mean, batch.cov)

    def costs(self, batch: Batch) -> TradingCosts | None:
        return batch.costs

    def on_costs(self, batch: Batch, scales: Scales) -> Tensor:
        """What [M] multiplies costs. They come off the mean."""
        return scales.on_mean

    def fitness(self, batch: Batch) -> "MomentFitness":
        mean, cov, constant = self.terms(batch)
        if self.rewards_mean and batch.box is not None:  # as if all were long. `on` adds shorts
            mean = mean - batch.box.half_widths
        variance = cov.diagonal().contiguous().sum(1) / batch.size
        variance = variance + variance.logical_not()  # 1 in place of 0
        largest = mean.abs().amax(1)
        largest = largest.where(largest.bool(), variance.sqrt())
        scales = self.scales(largest, variance, *self.numbers_in(batch))
        on_mean, on_cov, unit = scales
        ridge = None
        if batch.l2 is not None:
            penalty = batch.l2 * (on_cov if self.is_ratio else 2 / unit.abs())
            ridge = penalty[:, None] * batch.squares()
        P = cov.scaled(on_cov, ridge)
        q = mean * on_mean[:, None]

        offset = None if constant is None else constant * on_mean
        if offset is not None and batch.region.fully_invested:
            q, offset = _spread(q, offset, batch), None
        parts = batch, self, unit, P, q, on_mean, on_cov, None, offset
        if self.rewards_mean and batch.doubt is not None:
            return MomentFitness(*parts, doubt=doubt_of(batch.doubt.cov, on_mean)).on(batch)
        return (MomentFitness if P.is_large else QuadraticFitness)(*parts).on(batch)


def _spread(q: Tensor, constant: Tensor, batch: Batch) -> Tensor:
    """Where the weights sum to 1, a constant can be spread over them."""
    return q.addcmul(constant[:, None], batch.sizes.sign())


@dataclass(frozen=True)
class MomentFitness(Fitness):
    objective: QuadraticObjective
    P: Covariance
    q: Tensor  # [M, n]
    on_mean: Tensor  # [M], as in `Scales`
    on_cov: Tensor
    cost: Tensor | None  # [M, J], by segment, taken off q.w
    offset: Tensor | None  # [M], added to it
    fees: Fees | None = None  # taken off it too, but not in the `program`
    doubt: Volatility | None = None  # and this too
    on_trades: Tensor | None = None  # [M], as is this multiple of the batch's `trades`

    def on(self, batch: Batch) -> Self:
        if (costs := self._costs(batch)) is None:
            return self if batch is self.batch else self.replaced(batch=batch)
        on_costs = self.objective.on_costs(batch, Scales(self.on_mean, self.on_cov, self.unit))
        q, offset = self.q, self.offset
        if costs.at_zero is not None:
            paid = costs.at_zero * on_costs
            offset = -paid if offset is None else offset - paid
        if offset is not None and batch.region.fully_invested:
            q, offset = _spread(q, offset, batch), None
        fees = costs.fees and costs.fees.replaced(amount=costs.fees.amount * on_costs[:, None])
        cost = costs.slope * on_costs[:, None]
        fitness = self.replaced(batch=batch, q=q, cost=cost, offset=offset, fees=fees)
        if costs.trades is None or not self.objective.takes_costs:
            return fitness
        general: dict[str, Any] = vars(fitness) | {"on_trades": on_costs}
        return cast(Self, MomentFitness(**general))  # since impact is no quadratic

    def _costs(self, batch: Batch) -> TradingCosts | None:
        """A box takes off a short's mean what it took off a long's, which is a cost like any."""
        costs, box, segments = self.objective.costs(batch), batch.box, batch.region.segments
        if box is None or not box.has_shorts or not self.objective.rewards_mean:
            return costs
        slope = box.slope(segments) - segments.spread(box.half_widths)
        return (
            costs.replaced(slope=costs.slope + slope)
            if costs
            else TradingCosts(segments, slope, None)
        )

    def program(self) -> Program:
        q = self.batch.region.segments.spread(self.q)
        return Program.over(self.batch, q if self.cost is None else q - self.cost).replaced(
            ratio=self.is_ratio,
            constant=self.offset,
            doubt=self.doubt,
            on_trades=self.on_trades,
            P=None if self.objective.is_linear and self.batch.l2 is None else self.P,
        )

    @property
    def is_ratio(self) -> bool:
        return self.objective.is_ratio

    @property
    def numbers_per_portfolio(self) -> int:
        width = self.batch.width
        if self.q.device.type == "cpu":
            return 4 * width
        rows = self.P.loadings.shape[1] if isinstance(self.P, FactorCovariance) else width
        return (rows + 4) * width  # as `matvec` works

    def score(self, weights: Tensor) -> Tensor:
        if self.P.is_large:
            variance, mean = self.P.variance(weights), (self.q[:, None] @ weights)[:, 0]
        else:
            products = self._stacked @ weights
            variance, mean = products[:, :-1].mul_(weights).sum(1), products[:, -1]
        if self.cost is not None:
            mean = mean - (self.cost[:, None] @ self.batch.region.segments.cut(weights))[:, 0]
        return self._combined(weights, mean, variance).nan_to_num(-inf, None, -inf)

    def final_score(self, weights: Tensor) -> Tensor:
        """Alike in any batch. A ratio whose variance is only rounding is NaN."""
        weights = weights.contiguous()
        variance = (self.P.times(weights) * weights).sum(2)
        mean = (self.q[:, None] * weights).sum(2)
        if self.cost is not None:
            segments = self.batch.region.segments.cut(weights.mT).mT.contiguous()
            mean = mean - (self.cost[:, None] * segments).sum(2)
        score = self._combined(weights.mT, mean, variance)
        return score.masked_fill_(variance <= VARIANCE_FLOOR, nan) if self.is_ratio else score

    @cached_property
    def _stacked(self) -> Tensor:
        """P with q as a last row, so that one product gives both terms."""
        return torch.cat([self.P.dense(), self.q[:, None]], 1)

    def _combined(self, weights: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """The score [M, X] of weights [M, n, X], given the `mean` less its linear costs."""
        if self.fees is not None:
            mean = mean - self.fees.paid(weights)
        if self.doubt is not None:
            mean = mean - self.doubt.level(weights)
        if self.on_trades is not None and (costs := self.batch.costs) and costs.trades:
            mean = mean - self.on_trades[:, None] * costs.trades.paid(weights)
        if self.offset is not None:
            mean = mean + self.offset[:, None]
        if self.is_ratio:
            return mean / variance.clamp(min=VARIANCE_FLOOR).sqrt()
        return mean - variance / 2


class QuadraticFitness(MomentFitness):
    """A quadratic program with a small or dense P, which is what most kernels know."""
