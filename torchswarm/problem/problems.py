"""Portfolio problems of unequal size, as a caller states them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchswarm.clustering import EXCLUDED
from torchswarm.problem.batched import Batched, Index, is_everything
from torchswarm.problem.covariance import Covariance
from torchswarm.problem.limits.base import Limit
from torchswarm.problem.terms.uncertainty import Box
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.problem.user_code import UserCode
from torchswarm.runtime.devices import CPU


@dataclass(frozen=True)
class Problems(Batched):
    """M problems over K coordinates, each an asset or an equally weighted cluster of N assets.

    Attributes:
        mean: [M, K], in excess of the risk-free rate.
        cov: of order K.
        mask: [M, K], False for padding.
        limits: on the assets' weights. None is the paper's search box.
        members: [M, N], each asset's coordinate or -1. None gives each asset its own.
        shares: [M, N], each asset's share of its coordinate, where those are not equal. Only the
            objective heeds them, so such problems have no limits on single assets.
        clusters: [M, N], for cluster budgets and cluster-guided stretching.
        returns: M tensors [T, K], for objectives and limits on scenarios. T may differ among them.
        holdings: [M, N]. All zero is cash, which no turnover limit binds.
        cost: [M, N], taken off the mean per unit that is bought or sold.
        borrowing: [M, N], taken off it per unit that is short.
        fee: [M, N], taken off it for each asset that is traded.
        impact: [M, N], taken off it per 1.5th power of a trade. It is infinite for an asset that
            can't be traded.
        later_means: [M, H - 1, K], those of a plan's other steps.
        bounds_give_way: whether a weight may stay beyond its bounds, where a limit on its trade
            keeps it from them.
        risk_free: [M], added to the mean to meet return limits.
        periods_per_year: [M], for Sortino and Calmar.
        guesses: [M, G, K], weights at which particles start.
        numbers: [M, X], in place of the objective's own, such as a risk aversion.
        l2: [M], the penalty on the sum of the assets' squared weights.
        target_volatility: [M], to which a rule's weights are scaled.
        tracking: the volatility of the difference from the benchmark.
        series: beside `returns`, M tensors [T, 2]: the return of cash, and the benchmark's.
        frequencies: beside them too, M tensors [T, 1]: how often each period counts. Each is above
            0, and they sum to T.
        box: half-widths of the means, by asset.
        radius: [M], the multiple of the volatility that the worst case takes off the mean.
        inputs: [M, N], a solver's own values, such as risk budgets.
        volatilities: [M, K], the average of each cluster's assets' own, if the objective asks.
        is_forecast: whether an objective on scenarios takes `mean` in place of their own mean.
        width_step: problems of many small sizes may be padded in larger steps, for fewer batches.
    """

    mean: Tensor
    cov: Covariance
    mask: Tensor
    limits: tuple[Limit, ...] | None = None
    members: Tensor | None = field(default=None, metadata={"padding": -1})
    clusters: Tensor | None = field(default=None, metadata={"padding": EXCLUDED})
    returns: list[Tensor] | None = None
    holdings: Tensor | None = None
    cost: Tensor | None = None
    borrowing: Tensor | None = None
    fee: Tensor | None = None
    impact: Tensor | None = None
    later_means: Tensor | None = None
    bounds_give_way: bool = False
    risk_free: Tensor | None = None
    periods_per_year: Tensor | None = None
    guesses: Tensor | None = None
    numbers: Tensor | None = None
    l2: Tensor | None = None
    target_volatility: Tensor | None = None
    tracking: Volatility | None = None
    series: list[Tensor] | None = None
    frequencies: list[Tensor] | None = None
    box: Box | None = None
    radius: Tensor | None = None
    inputs: Tensor | None = None
    volatilities: Tensor | None = None
    is_forecast: bool = False
    shares: Tensor | None = None
    width_step: int = 1

    def __len__(self) -> int:
        return self.mean.shape[0]

    @property
    def has_discrete_rules(self) -> bool:
        """Apart from holding limits."""
        return self.fee is not None or any(each.is_discrete for each in self.limits or ())

    @property
    def steps(self) -> int:
        """H, of a plan."""
        return 1 if self.later_means is None else 1 + self.later_means.shape[1]

    @property
    def depends_on_holdings(self) -> bool:
        """Whether trades are limited, or have a convex cost."""
        is_charged = self.cost is not None or self.impact is not None
        return is_charged or any(each.needs_holdings for each in self.limits or ())

    @property
    def is_plan(self) -> bool:
        """If nothing ties the later steps to the first, that stands alone."""
        return self.later_means is not None and self.depends_on_holdings

    @property
    def own_limits(self) -> tuple[UserCode, ...]:
        return tuple(each for limit in self.limits or () for each in limit.own_functions())

    def coordinates(self) -> Tensor:
        """The coordinate of each asset [M, N], or -1 where it is left out."""
        if self.members is None:
            own = torch.arange(self.mask.shape[1], device=self.mask.device)
            return torch.where(self.mask, own, -1)
        usable = self.mask.gather(1, self.members.clamp(min=0))
        return torch.where(usable, self.members, -1)

    def count_columns(self) -> int:
        """N"""
        return (self.mask if self.members is None else self.members).shape[1]

    def count_assets(self) -> Tensor:
        """How many assets [M] are usable."""
        return (self.coordinates() >= 0).sum(1)

    def weighted(self, frequencies: list[Tensor]) -> Self:
        """With M tensors [T] of how often each scenario counts. Those that never do are dropped."""
        lists = self._by_period() | {"frequencies": [each[:, None] for each in frequencies]}
        kept = [slice(None) if each.all() else each > 0 for each in frequencies]
        return self.replaced(
            **{
                name: [each[rows] for each, rows in zip(own, kept, strict=True)]
                for name, own in lists.items()
            }
        )

    def shareable(self) -> Self:
        """The same, in a form of which `take` copies no covariance."""
        tracking = self.tracking and replace(self.tracking, cov=self.tracking.cov.shareable())
        return replace(self, cov=self.cov.shareable(), tracking=tracking)

    def take(self, index: Index) -> Self:
        if self.returns is None or is_everything(index):
            return super().take(index)
        listed = torch.arange(len(self), device=CPU)[index].tolist()
        lists = {name: [own[at] for at in listed] for name, own in self._by_period().items()}
        return super().take(index).replaced(**lists)

    def repeat(self, times: int) -> Self:
        lists = {name: own * times for name, own in self._by_period().items()}
        return super().repeat(times).replaced(**lists)

    @classmethod
    def join(cls, records: Sequence[Self]) -> Self:
        lists = {
            name: [each for record in records for each in getattr(record, name)]
            for name in records[0]._by_period()
        }
        return super().join(records).replaced(**lists)

    def _by_period(self) -> dict[str, list[Tensor]]:
        """Those of its lists that it has."""
        lists = {"returns": self.returns, "series": self.series, "frequencies": self.frequencies}
        return {name: own for name, own in lists.items() if own}
