"""The fields of `Constraints`, from which each kind of limit reads its own."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import pandas as pd

from torchswarm.by_asset import ByAsset
from torchswarm.problem.reductions.clusters import BUDGET

Bound: TypeAlias = (
    float | Mapping[Any, float] | Sequence[float] | pd.Series | pd.DataFrame | ByAsset
)
Net = float | tuple[float | None, float | None]


@dataclass(frozen=True, kw_only=True)
class Fields:
    """`Constraints` explains and checks them."""

    min_weight: Bound = 0.0
    max_weight: Bound = 1.0
    max_assets: int | None = None
    min_assets: int | None = None
    min_held: Bound = 0.0
    min_return: float | None = None
    target_return: float | None = None
    groups: Any = None
    max_cluster_weight: float | Mapping[Any, float] | None = None
    max_noise_weight: float | None = None
    max_turnover: float | None = None
    max_gross: float | None = None
    net: Net = 1.0
    exposures: Any = None
    max_volatility: float | None = None
    max_tracking_error: float | None = None
    max_risk: Mapping[Any, float] | None = None
    max_concentration: tuple[float, float] | None = None
    min_trade: Bound | None = None
    lots: Bound | None = None
    custom: Mapping[str, Callable[..., Any]] | None = None
    max_trade: Bound | None = None


def net_ends(constraints: Fields | None) -> tuple[float, float]:
    """The floor and the cap on the sum of the weights, which may be infinite."""
    net = BUDGET if constraints is None else constraints.net
    floor, cap = net if isinstance(net, tuple) else (net, net)
    return -math.inf if floor is None else floor, math.inf if cap is None else cap


def allows_shorts(constraints: Fields | None) -> bool:
    floors: Any = 0.0 if constraints is None else constraints.min_weight
    if isinstance(floors, ByAsset):
        return bool((floors.numbers < 0).any())
    if isinstance(floors, float):
        return floors < 0
    return min(floors.values() if isinstance(floors, dict) else floors, default=0) < 0
