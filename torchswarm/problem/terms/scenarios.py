"""The returns that a portfolio would have earned in the window, at constant weights."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchswarm.problem.batched import Batched
from torchswarm.problem.terms.costs import TradingCosts
from torchswarm.runtime.products import vecmat


@dataclass(frozen=True)
class Scenarios(Batched):
    """A period's net return is that of the assets, plus that of cash, less a period's costs."""

    returns: Tensor  # [M, T, n]
    periods: Tensor | None  # [M], of which the rest are padding; None if there is none
    periods_per_year: Tensor  # [M]
    cash: Tensor | None  # [M, T], its return, if the weights need not sum to 1
    costs: TradingCosts | None
    frequencies: Tensor | None = None  # [M, T], how often each counts. They sum to the `count`

    @cached_property
    def count(self) -> Tensor:
        """How many periods [M] are real."""
        if self.periods is None:
            return torch.full_like(self.periods_per_year, self.returns.shape[1])
        return self.periods.to(self.periods_per_year)

    @cached_property
    def is_real(self) -> Tensor:
        """[M, T]"""
        numbers = torch.arange(self.returns.shape[1], device=self.returns.device)
        return numbers < self.count[:, None]

    @cached_property
    def probabilities(self) -> Tensor:
        """[M, T]"""
        often = self.is_real if self.frequencies is None else self.frequencies
        return often / self.count[:, None]

    @cached_property
    def unit(self) -> Tensor:
        """[M]: a typical return, the root mean square. Solvers measure the others by it."""
        squares = torch.linalg.vector_norm(self.returns, dim=2).square().sum(1)
        unit = (squares / (self.count * self.returns.shape[2])).sqrt()
        return unit.where(unit > 0, 1)

    def padded(self, values: Tensor, padding: float) -> Tensor:
        """`values` [M, X, T], with `padding` in the periods that are not real."""
        if self.periods is None:
            return values
        return values.masked_fill(~self.is_real[:, None], padding)

    def counted(self, values: Tensor, power: float = 1) -> Tensor:
        """`values` [M, X, T], times that `power` of how often each period counts."""
        if self.frequencies is None:
            return self.padded(values, 0)
        return values * self.frequencies[:, None] ** power

    def centred(self, values: Tensor) -> Tensor:
        """`values` [M, X, T] less their mean, and 0 in padding."""
        mean = self.counted(values).sum(2, keepdim=True) / self.count[:, None, None]
        return self.padded(values - mean, 0)

    def net_returns(self, weights: Tensor) -> Tensor:
        """[M, X, T], of weights [M, n, X]. They are 0 in padding."""
        returns = weights.mT @ self.returns.mT
        if self.cash is not None:
            returns = returns + (1 - weights.sum(1))[..., None] * self.cash[:, None]
        if self.costs is not None:
            returns = self.less(returns, self.costs.paid(weights))
        return returns

    def less(self, returns: Tensor, annual: Tensor | float) -> Tensor:
        """`returns` [M, X, T], less an `annual` amount [M, X] that is spread over the year."""
        return self.padded(returns - (annual / self.periods_per_year[:, None])[..., None], 0)

    def weighted_sum(self, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sum of the net returns times `shares` [M, T], as an affine function.

        Returns its slope [M, n] in the weights, its constant [M] and its slope [M] in annual costs.
        """
        slope = vecmat(shares, self.returns)
        on_costs = -shares.sum(1) / self.periods_per_year
        if self.cash is None:
            return slope, torch.zeros_like(on_costs), on_costs
        interest = (shares * self.cash).sum(1)
        return slope - interest[:, None], interest, on_costs
