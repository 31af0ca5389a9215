"""Limits on the final asset weights, as the user states them."""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar

from torchswarm.by_asset import ByAsset, values_in
from torchswarm.checks import refusal, store
from torchswarm.errors import InputError, Message, keyword, parameter
from torchswarm.problem.limits.base import Limit, Needs, Universe
from torchswarm.problem.limits.bounds import WeightBounds
from torchswarm.problem.limits.clusters import ClusterCaps, NoiseCap
from torchswarm.problem.limits.concentration import ConcentrationCap
from torchswarm.problem.limits.exposures import ExposureLimits
from torchswarm.problem.limits.fields import Fields, net_ends
from torchswarm.problem.limits.gross import GrossCap
from torchswarm.problem.limits.groups import GroupLimits
from torchswarm.problem.limits.holdings import HoldingLimits
from torchswarm.problem.limits.net import NetExposure
from torchswarm.problem.limits.own import OwnLimits
from torchswarm.problem.limits.returns import ReturnFloor, ReturnTarget
from torchswarm.problem.limits.risk import RiskLimits
from torchswarm.problem.limits.trades import LargestTrade, SmallestTrade, WholeLots
from torchswarm.problem.limits.turnover import TurnoverCap
from torchswarm.problem.limits.volatility import TrackingErrorLimit, VolatilityLimit
from torchswarm.problem.reads import Reads
from torchswarm.text import changed_fields, short_repr

_ORDERED_PAIRS = (
    ("min_assets", "max_assets"),
    ("min_return", "target_return"),
    ("min_weight", "max_weight"),
    ("min_held", "max_weight"),
    ("min_trade", "max_trade"),
)


@dataclass(frozen=True, kw_only=True)
class Constraints(Fields):
    """Limits on the final asset weights. With no argument: long only, and fully invested.

    Args:
        min_weight: a floor, as a number, a mapping by label, one value per asset, or a table of
            dates x assets. Labels left out keep the default. A negative floor allows shorts.
        max_weight: a cap, given likewise.
        max_assets: the most assets that are held.
        min_assets: the fewest. Give both alike for exactly that many.
        min_held: a position is zero or at least this large. It is given like `min_weight`, and
            where it is 0, `min_assets` makes it 1 basis point.
        min_return: a floor on the expected return; annual in a `Strategy`, as `mean` in `solve`.
        target_return: the expected return, exactly.
        groups: a mapping from a name to a `Group`, or to `(assets, floor, cap)`.
        max_cluster_weight: one cap for each cluster, or a mapping by cluster number or, under
            fixed labels such as sectors, by label.
        max_noise_weight: a cap on the assets that DBSCAN leaves in no cluster.
        max_turnover: a cap on buys plus sells from the current holdings.
        max_gross: a cap on longs plus shorts, such as 1.6 for a 130/30 portfolio.
        net: what the weights sum to, or `(floor, cap)`. The rest is cash at the market's rate.
        exposures: a mapping from a name to `(loadings by asset, floor, cap)`. An end may be None,
            or a Series by date.
        max_volatility: a cap on the volatility that the strategy's covariance expects; annual.
        max_tracking_error: a cap on the annual tracking error against the market's first
            benchmark, over the window's rows.
        max_risk: a mapping from a measure of risk to its cap, a positive loss a period, such as
            `{CVaR(0.95): 0.02, "ulcer": 0.03}`. It is measured on the window's returns.
        max_concentration: `(threshold, cap)`. The weights above the threshold sum to at most the
            cap. With `max_weight=0.1`, `(0.05, 0.4)` is the UCITS rule.
        min_trade: a trade is zero or at least this large. It is given like `min_weight`.
        lots: each weight is a whole multiple of this fraction of wealth, given likewise. It needs
            a range for `net`.
        custom: a mapping from a name to a function that must be at most 0. It takes the arguments
            of an objective of your own.
        max_trade: a cap on each asset's trade, given like `min_weight`. As with `max_turnover`,
            the first purchase is free of it.

    Raises:
        InputError: if a value is malformed, or a floor is above its cap.

    Example:
        >>> ts.Constraints(max_assets=8, max_weight=0.2)
        Constraints(max_weight=0.2, max_assets=8)
    """

    # Each field belongs to one of these. Their order is that of the solvers' rows.
    _kinds: ClassVar[tuple[type[Limit], ...]] = (
        NetExposure,
        WeightBounds,
        HoldingLimits,
        GroupLimits,
        NoiseCap,
        ClusterCaps,
        ReturnFloor,
        ReturnTarget,
        GrossCap,
        TurnoverCap,
        ExposureLimits,
        VolatilityLimit,
        TrackingErrorLimit,
        RiskLimits,
        ConcentrationCap,
        LargestTrade,
        SmallestTrade,
        WholeLots,
        OwnLimits,
    )

    def __post_init__(self) -> None:
        checks = {name: check for kind in self._kinds for name, check in kind.checks.items()}
        for field in fields(self):
            value = getattr(self, field.name)
            left_out = value is None and field.default is None
            if field.name in checks and not left_out:
                store(self, **{field.name: checks[field.name](field.name, value)})
        for lesser, greater in _ORDERED_PAIRS:
            low = getattr(self, lesser)
            high = getattr(self, greater)
            if isinstance(low, int | float) and isinstance(high, int | float) and low > high:
                above = keyword(lesser, low) + " is above " + keyword(greater, high)
                raise InputError(above + "; change one of them")
        floor, cap = net_ends(self)
        if self.max_gross is not None and self.max_gross < (least := max(floor, -cap)):
            remedy = f"give a number of at least {least:g}, or change " + parameter("net")
            raise refusal("max_gross", self.max_gross, remedy)
        if self.lots is not None and floor == cap:
            remedy = "give " + parameter("net") + f" a range, such as ({floor - 0.02:g}, {cap:g})"
            raise InputError(parameter("lots") + f" seldom sum to exactly {cap:g}; " + remedy)

    @property
    def labels(self) -> set[Hashable]:
        """Every asset that a limit names."""
        return {label for kind in self._kinds for label in kind.labels(self)}

    @cached_property
    def _in_force(self) -> dict[str, type[Limit]]:
        given = changed_fields(self)
        return {name: kind for kind in self._kinds for name in kind.checks if name in given}

    @cached_property
    def _needs(self) -> dict[str, Needs]:
        return {name: kind.needs(self) for name, kind in self._in_force.items()}

    @cached_property
    def _values(self) -> list[ByAsset]:
        return list(values_in(self))

    def __hash__(self) -> int:
        values = (getattr(self, field.name) for field in fields(self) if field.name != "custom")
        return hash(tuple(frozenset(v.items()) if isinstance(v, dict) else v for v in values))

    def __str__(self) -> str:
        return str(stated(self))

    __repr__ = short_repr


def stated(constraints: Constraints | None) -> Message:
    """The limits that were given, for a message."""
    if constraints is None:
        return Message("the search box")
    given = [keyword(name, value) for name, value in changed_fields(constraints).items()]
    return Message(", ").join(given) or Message("long only")


def in_force(constraints: Constraints | None) -> dict[str, type[Limit]]:
    """The kind of limit behind each field that is not at its default."""
    return {} if constraints is None else constraints._in_force


def needs_of(constraints: Constraints | None) -> dict[str, Needs]:
    """Of each field in force."""
    return {} if constraints is None else constraints._needs


def needing_holdings(constraints: Constraints | None) -> list[str]:
    """The fields in force that depend on what is held."""
    return [name for name, needs in needs_of(constraints).items() if needs.holdings]


def needing_benchmark(constraints: Constraints | None) -> list[str]:
    return [name for name, needs in needs_of(constraints).items() if needs.benchmark]


def needing_returns(constraints: Constraints | None) -> list[str]:
    return [name for name, needs in needs_of(constraints).items() if Reads.RETURNS in needs.reads]


def largest_net(constraints: Constraints | None) -> float:
    """The most that the weights may sum to, in size."""
    return max(map(abs, net_ends(constraints)))


def bind(constraints: Constraints | None, universe: Universe) -> tuple[Limit, ...] | None:
    """`constraints` as tensors over `universe`. None stays None, which is the search box."""
    if constraints is None:
        return None
    bound = (kind.bind(constraints, universe) for kind in constraints._kinds)
    return tuple(limit for limit in bound if limit is not None)
