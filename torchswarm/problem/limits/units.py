"""Limits that were probably written as percentages, or for one period and not for a year."""

from collections.abc import Mapping
from typing import Any

from torchswarm.by_asset import ByAsset
from torchswarm.checks.units import (
    ANNUAL_RETURN,
    ANNUAL_RISK,
    doubt_of_units,
    share_of_wealth,
    warn_of_units,
)
from torchswarm.errors import parameter
from torchswarm.problem.limits.fields import Fields, allows_shorts, net_ends
from torchswarm.problem.limits.net import GEARING

_RETURNS = ("min_return", "target_return")


def warn_of_limits_units(constraints: Fields) -> None:
    """A cap of 3 for 3% would never bind, and so would never be noticed."""
    gross = _largest_gross(constraints)
    units = {
        "max_volatility": ANNUAL_RISK,
        "max_tracking_error": ANNUAL_RISK,
        "max_weight": share_of_wealth(gross),
        "max_turnover": share_of_wealth(2 * gross),
        "max_gross": share_of_wealth(2 * GEARING),
    }
    for name, unit in units.items():
        if (value := getattr(constraints, name)) is not None:
            warn_of_units(parameter(name), _numbers(value), unit)
    for name in _RETURNS:  # one that is too high leaves no portfolio, and is queried then
        if (value := getattr(constraints, name)) is not None and value <= ANNUAL_RETURN.most:
            warn_of_units(parameter(name), value, ANNUAL_RETURN)
    for name, group in (constraints.groups or {}).items():
        ends = [end for end in (group.min_weight, group.max_weight) if end is not None]
        warn_of_units(parameter("groups") + f"[{name!r}]", ends, share_of_wealth(gross))


def unreachable_return(limits: Mapping[str, Any]) -> str:
    """An ending for a message that no portfolio meets the `limits`, if their unit may be why."""
    for name in _RETURNS:
        if (limits.get(name) or 0) > ANNUAL_RETURN.most:
            return ". " + doubt_of_units(parameter(name), limits[name], ANNUAL_RETURN)
    return ""


def _largest_gross(constraints: Fields) -> float:
    """The most that longs plus shorts could plausibly come to, and at least 1."""
    reach = GEARING if allows_shorts(constraints) else min(net_ends(constraints)[1], GEARING)
    return max(1.0, reach)


def _numbers(value: Any) -> Any:
    if isinstance(value, ByAsset):
        return value.numbers
    return list(value.values()) if isinstance(value, dict) else value
