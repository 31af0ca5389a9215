"""Limits that were probably written as percentages, or for one period and not for a year."""

from typing import TYPE_CHECKING, Any

from torchswarm.by_asset import ByAsset
from torchswarm.checks.units import ANNUAL_RETURN, ANNUAL_RISK, share_of_wealth, warn_of_units
from torchswarm.errors import parameter
from torchswarm.problem.limits.bounds import allows_shorts
from torchswarm.problem.limits.net import GEARING, net_ends

if TYPE_CHECKING:
    from torchswarm.problem.constraints import Constraints


def warn_of_limits_units(constraints: "Constraints | None") -> None:
    """A cap of 3 for 3% would never bind, and so would never be noticed."""
    if constraints is None:
        return
    gross = _largest_gross(constraints)
    units = {
        "min_return": ANNUAL_RETURN,
        "target_return": ANNUAL_RETURN,
        "max_volatility": ANNUAL_RISK,
        "max_tracking_error": ANNUAL_RISK,
        "max_weight": share_of_wealth(gross),
        "max_turnover": share_of_wealth(2 * gross),
        "max_gross": share_of_wealth(2 * GEARING),
    }
    for name, unit in units.items():
        if (value := getattr(constraints, name)) is not None:
            warn_of_units(parameter(name), _numbers(value), unit)
    for name, group in (constraints.groups or {}).items():
        ends = [end for end in (group.min_weight, group.max_weight) if end is not None]
        warn_of_units(parameter("groups") + f"[{name!r}]", ends, share_of_wealth(gross))


def _largest_gross(constraints: "Constraints") -> float:
    """The most that longs plus shorts can come to, and at least 1."""
    reach = GEARING if allows_shorts(constraints) else min(net_ends(constraints)[1], GEARING)
    return max(1.0, min(reach, constraints.max_gross or reach))


def _numbers(value: Any) -> Any:
    if isinstance(value, ByAsset):
        return value.numbers
    return list(value.values()) if isinstance(value, dict) else value
