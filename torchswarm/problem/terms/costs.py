"""What it costs a year to trade to a portfolio and to borrow its shorts."""

from dataclasses import dataclass

from torch import Tensor

from torchswarm.measures import NO_TRADE
from torchswarm.problem.batched import Batched
from torchswarm.problem.reductions.segments import Segments
from torchswarm.problem.terms.trades import Trades


@dataclass(frozen=True)
class Fees(Batched):
    """An `amount` [M, n] for each coordinate that leaves its `holdings` [M, n]."""

    amount: Tensor
    holdings: Tensor

    def paid(self, weights: Tensor) -> Tensor:
        """[M, X], for weights [M, n, X]."""
        is_traded = (weights - self.holdings[..., None]).abs() > NO_TRADE
        return (self.amount[..., None] * is_traded).sum(1)


@dataclass(frozen=True)
class TradingCosts(Batched):
    """But for any `fees` and `trades`, they are piecewise linear, and so linear in `segments`."""

    segments: Segments
    slope: Tensor  # [M, J]
    at_zero: Tensor | None  # [M], what it costs to sell all that is held
    fees: Fees | None = None
    steepest: Tensor | None = None  # [M], under fees: a scale that their envelopes all keep
    trades: Trades | None = None

    def paid(self, weights: Tensor) -> Tensor:
        """[M, X], for weights [M, n, X]."""
        paid = (self.slope[:, None] @ self.segments.cut(weights))[:, 0]
        paid = paid if self.at_zero is None else paid + self.at_zero[:, None]
        paid = paid if self.trades is None else paid + self.trades.paid(weights)
        return paid if self.fees is None else paid + self.fees.paid(weights)
