"""A floor and a cap on each weight: min_weight <= w <= max_weight."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import pandas as pd
from torch import Tensor

from torchswarm.by_asset import ByAsset, Quantity
from torchswarm.checks import number, warn_of_lost_gradient
from torchswarm.data.frames import as_pandas
from torchswarm.errors import InputError, parameter
from torchswarm.problem.limits.base import SLACK, Bounds, Limit, Universe, UsableAssets
from torchswarm.problem.limits.fields import Bound, Fields
from torchswarm.problem.limits.gauges import Book, Gauge

MIN_WEIGHT = parameter("min_weight")
MAX_WEIGHT = parameter("max_weight")
LEVERAGE = 5  # a single weight beyond this is taken for a percentage
_UNNAMED = dict.fromkeys(("min_weight", "min_held", "min_trade", "lots"), 0.0) | {
    "max_weight": 1.0,
    "max_trade": 10.0 * LEVERAGE,  # which no trade reaches
}
_FRACTION = " (a fraction: 10% is 0.1)"


def checked_bound(name: str, value: Any, low: float = -LEVERAGE, high: float = LEVERAGE) -> Bound:
    def weight(place: str, amount: Any) -> float:
        subject = parameter(name) + place + _FRACTION
        return number(subject, amount, low, high)

    if isinstance(value := as_pandas(value), pd.DataFrame | ByAsset):
        dated = Quantity(name, "", low, high, _UNNAMED[name], may_name_others=False, hint=_FRACTION)
        return dated.read(value)
    if hasattr(value, "items"):
        return {label: weight(f"[{label!r}]", amount) for label, amount in value.items()}
    warn_of_lost_gradient(name, value)
    listed = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(listed, list | tuple):
        return tuple(weight(f"[{place}]", amount) for place, amount in enumerate(listed))
    return weight("", listed)


@dataclass(frozen=True)
class WeightBounds(Limit):
    lower: Tensor  # [M, N]
    upper: Tensor  # [M, N]
    floors_are_named: bool  # rather than meant for whichever assets are usable

    checks: ClassVar = {"min_weight": checked_bound, "max_weight": checked_bound}
    is_fixed: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self:
        return cls(
            lower=per_asset("min_weight", constraints.min_weight, universe),
            upper=per_asset("max_weight", constraints.max_weight, universe),
            floors_are_named=isinstance(constraints.min_weight, dict | ByAsset),
        )

    @classmethod
    def labels(cls, constraints: Fields) -> Iterator[Hashable]:
        yield from labels_in(constraints.min_weight)
        yield from labels_in(constraints.max_weight)

    def bounds(self) -> Bounds:
        excludes_zero = (self.lower > 0) | (self.upper < 0)
        return Bounds(self.lower, self.upper, excludes_zero & self.floors_are_named)

    def clashes(self, usable: UsableAssets) -> Iterator[str]:
        _, labels, lower, upper, least_net, most_net = usable
        for at in (lower > upper).nonzero()[:, 0].tolist():
            floor = MIN_WEIGHT + f" {lower[at]:g}"
            yield f"{labels[at]!r} has " + floor + " above " + MAX_WEIGHT + f" {upper[at]:g}"
        if upper.sum() < least_net - SLACK:
            reach = f"{upper.sum():g} of {least_net:g}"
            yield MAX_WEIGHT + f" lets the {len(upper)} assets reach only {reach}"
        if lower.sum() > most_net + SLACK:
            needs = f"{lower.sum():g}, more than {most_net:g}"
            yield MIN_WEIGHT + f" over the {len(lower)} assets needs {needs}"

    def gauges(self, book: Book) -> Iterator[Gauge]:
        given, size = book.constraints, float(book.target.abs().max())
        floored, capped = (
            book.usable & book.among(labels_in(x)) for x in (given.min_weight, given.max_weight)
        )
        yield Gauge(self, "min_weight", book.weights, floor="lower", at=floored, size=size / 10)
        yield Gauge(self, "max_weight", book.weights, cap="upper", at=capped)
        # The assets that a mapping leaves out keep their default bounds.
        others = book.usable & ~floored, book.usable & ~capped
        yield Gauge(self, "min_weight", book.weights, floor="lower", at=others[0], is_implied=True)
        yield Gauge(self, "max_weight", book.weights, cap="upper", at=others[1], is_implied=True)


def labels_in(bound: Bound) -> Iterator[Hashable]:
    if isinstance(bound, dict):
        yield from bound
    elif isinstance(bound, ByAsset):
        yield from bound.labels


def per_asset(name: str, bound: Bound, universe: Universe) -> Tensor:
    if isinstance(bound, ByAsset):
        return universe.known(bound)
    assets = universe.assets
    if isinstance(bound, dict):
        bound = [bound.get(label, _UNNAMED[name]) for label in assets]
    elif isinstance(bound, float):
        bound = [bound] * len(assets)
    elif isinstance(bound, tuple) and len(bound) != len(assets):
        raise InputError(
            parameter(name) + f" has {len(bound)} values for {len(assets)} assets; "
            "give one number, one per asset, or a mapping by label"
        )
    return universe.for_each_problem(bound)
