"""Problems of one shape, as solvers take them. `regroup.py` makes them."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.batched import Batched
from torchswarm.problem.cardinality import Cardinality
from torchswarm.problem.covariance import Covariance
from torchswarm.problem.limits.base import Rules
from torchswarm.problem.pieces import Pieces
from torchswarm.problem.polytope import Polytope
from torchswarm.problem.terms.base import RiskCap
from torchswarm.problem.terms.costs import TradingCosts
from torchswarm.problem.terms.scenarios import Scenarios
from torchswarm.problem.terms.uncertainty import Box
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.problem.user_code import UserCode
from torchswarm.runtime.transfers import sent


@dataclass(frozen=True)
class Batch(Batched):
    """M problems over n coordinates. Padding has zero moments and bounds of [0, 0]."""

    mean: Tensor  # [M, n]
    cov: Covariance
    size: Tensor  # [M], usable coordinates
    members: Tensor  # [M, N], each asset's coordinate, or -1
    sizes: Tensor  # [M, n], assets in each coordinate
    in_order: bool  # whether each asset is the coordinate of its own number
    clusters: Tensor  # [M, n], each coordinate's cluster, numbered by its first coordinate
    region: Polytope
    cardinality: Cardinality | None  # holding limits, where they can bind
    periods_per_year: Tensor  # [M]
    risk_free: Tensor  # [M]
    guesses: Tensor  # [M, G, n]
    risk_caps: tuple[RiskCap, ...] = ()
    pieces: Pieces | None = None  # under discrete rules or fees, with any holding limits
    own_limits: tuple[UserCode, ...] = ()  # each at most 0
    costs: TradingCosts | None = None
    returns: Tensor | None = None  # [M, T, n]
    periods: Tensor | None = None  # [M], of which the rest are padding; None if there is none
    series: Tensor | None = None  # [M, T, 2], the returns of cash and of the benchmark
    frequencies: Tensor | None = None  # [M, T], as in `Scenarios`
    is_forecast: bool = False
    box: Box | None = None  # or else the next: what the worst case takes off the mean
    doubt: Volatility | None = None
    numbers: Tensor | None = None  # [M, X], in place of the objective's own
    l2: Tensor | None = None  # [M]
    target_volatility: Tensor | None = None  # [M], of a rule
    tracking: Volatility | None = None
    holdings: Tensor | None = None  # [M, N]
    inputs: Tensor | None = None  # [M, n], the solver's own, summed over each coordinate's assets
    volatilities: Tensor | None = None  # [M, n]
    shares: Tensor | None = None  # [M, N], as in `Problems`

    def __len__(self) -> int:
        return self.mean.shape[0]

    @property
    def width(self) -> int:
        return self.mean.shape[1]

    def equal_weights(self) -> Tensor:
        """The weights [M, n] that give each usable asset the same."""
        return self.sizes / self.sizes.sum(1, keepdim=True)

    @cached_property
    def scenarios(self) -> Scenarios | None:
        if self.returns is None:
            return None
        cash = None if self.series is None or self.region.fully_invested else self.series[..., 0]
        clock = self.periods, self.periods_per_year
        return Scenarios(self.returns, *clock, cash, self.costs, self.frequencies)

    @property
    def is_convex(self) -> bool:
        """Whether its limits and costs are."""
        return self.cardinality is None and self.pieces is None and not self.own_limits

    @property
    def only_bounds(self) -> bool:
        """Whether the weights are only bounded and sum to 1, but for any holding limits."""
        return self.region.only_bounds and not self.risk_caps

    def all_pieces(self) -> Pieces:
        """Its discrete rules and its holding limits, whichever it has."""
        return self.pieces or Pieces.of(self.region, self.sizes, self.cardinality, Rules())

    def violation(self, weights: Tensor) -> Tensor:
        """The largest violation [M, S] of a convex limit by weights [M, n, S]."""
        violation = self.region.violation(weights)
        for cap in self.risk_caps:
            violation = violation.maximum(cap.excess(weights, self.scenarios))
        return violation

    def penalty(self, weights: Tensor) -> Tensor | float:
        """[M, X]: `l2` times the sum of the assets' squared weights, for weights [M, n, X]."""
        if self.l2 is None:
            return 0.0
        return self.l2[:, None] * (self.squares()[..., None] * weights.square()).sum(1)

    def squares(self) -> Tensor:
        """[M, n]: the sum of its assets' squared weights, when a coordinate has a weight of 1."""
        if self.shares is not None:
            return self.by_coordinate(self.shares.square())
        return (self.sizes > 0) / self.sizes.clamp(min=1)

    def by_coordinate(self, weights: Tensor) -> Tensor:
        """Weights [M, n] by coordinate, from weights [M, N] by asset."""
        if self.in_order:
            return pad(weights, (0, self.width - weights.shape[1]))
        usable = weights.where(self.members >= 0, 0)
        return torch.zeros_like(self.mean).scatter_add(1, self.members.clamp(min=0), usable)

    def by_asset(self, values: Tensor) -> Tensor:
        """[M, S, N], of values [M, S, n] that each member of a cluster shares."""
        if self.in_order:
            return values[..., : self.members.shape[1]]
        members = sent(self.members, values.device)
        index = members.clamp(min=0)[:, None].expand(-1, values.shape[1], -1)
        return torch.where(members[:, None] >= 0, values.gather(2, index), 0)

    @cached_property
    def cov_by_asset(self) -> Tensor:
        """[M, N, N]"""
        return self.by_asset(self.by_asset(self.cov.dense()).mT).contiguous()

    def asset_weights(self, weights: Tensor) -> Tensor:
        """Weights [M, S, N] by asset, from weights [M, S, n] by coordinate."""
        if self.shares is not None:
            return self.by_asset(weights) * sent(self.shares, weights.device)[:, None]
        if not self.in_order:
            weights = weights / sent(self.sizes, weights.device).clamp(min=1)[:, None]
        return self.by_asset(weights)
