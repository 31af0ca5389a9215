"""A portfolio's limits as a table: how near each one is, and what it costs."""

import math
from collections import Counter

import pandas as pd
from torch import Tensor

from torchswarm.problem.constraints import in_force
from torchswarm.problem.limits.gauges import Gauge
from torchswarm.problem.mandate import Mandate
from torchswarm.problem.polytope import BOX_RATIO
from torchswarm.solvers.explain.prices import Pricing

_COLUMNS = ["level", "floor", "cap", "slack", "price"]
_NAMED_BY_USER = ("groups", "exposures", "custom")
_ROUNDING = 1e-9


def limit_table(pricing: Pricing, *, is_optimum: bool) -> pd.DataFrame:
    """Weights that are not the answer to their own problem have no prices."""
    mandate, weights = pricing.mandate, pricing.weights
    if mandate.constraints is None:
        totals = mandate.batch.by_coordinate(weights[None])[mandate.batch.sizes > 0]
        level = float(totals.min() / totals.max())
        rows = {"search box": (level, BOX_RATIO, math.inf, level - BOX_RATIO, math.nan)}
    else:
        has_prices = is_optimum and pricing.is_possible
        rows = {
            name: (*gauge.tightest(), pricing.price(gauge) if has_prices else math.nan)
            for name, gauge in named_gauges(mandate, weights).items()
        }
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="limit"), _COLUMNS)
    return table.assign(slack=table["slack"].mask(table["slack"].abs() < _ROUNDING, 0))


def named_gauges(mandate: Mandate, weights: Tensor) -> dict[str, Gauge]:
    """By the name of the field, group or exposure, or by both where one would not be enough."""
    gauges = [each for each in mandate.gauges(weights) if not each.is_implied]
    short = [str(each.key) if each.field in _NAMED_BY_USER else each.field for each in gauges]
    counts = Counter(short)
    return {
        name if counts[name] == 1 else str(gauge.subject): gauge
        for name, gauge in zip(short, gauges, strict=True)
    }


def costliest(table: pd.DataFrame, mandate: Mandate) -> pd.Series:
    """The prices that are not 0, largest in size first, of the limits that the user set."""
    unset = {"net", "min_weight", "max_weight"} - set(in_force(mandate.constraints))
    prices = table["price"].drop(list(unset), errors="ignore").dropna()
    return prices[prices != 0].sort_values(key=abs, ascending=False, kind="stable")
