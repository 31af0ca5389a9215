"""Limits as a user reads them: a named level between a floor and a cap, for one portfolio."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchswarm.errors import Message, keyword, parameter
from torchswarm.problem.batched import Batched
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.reductions.clusters import Layout
from torchswarm.problem.terms.scenarios import Scenarios


@dataclass(frozen=True)
class Book:
    """One problem's `weights` [N] and the `holdings` that they are traded from.

    Which assets count as held, traded or large is read off the `target`, which the weights are
    near. So each level is smooth in the weights, or at least convex.
    """

    weights: Tensor
    target: Tensor
    holdings: Tensor
    assets: Sequence[Hashable]
    constraints: Fields
    layout: Layout
    scenarios: Scenarios | None
    own_excesses: Callable[[Tensor], list[Tensor]]

    @property
    def usable(self) -> Tensor:
        return self.layout.members[0] >= 0

    @cached_property
    def by_coordinate(self) -> Tensor:
        """[1, n, 1]"""
        return self.layout.total(self.weights[None])[..., None]

    def among(self, labels: Iterable[Hashable]) -> Tensor:
        """[N]: the assets that a limit names, or all if it names none."""
        named = set(labels)
        return self.weights.new_tensor([not named or each in named for each in self.assets]) > 0


class Gauge(NamedTuple):
    """floor <= level <= cap, where the ends are those fields of the `limit`, read `at` some place.

    Attributes:
        field: of `Constraints`.
        level: a number, or [K] if each of several assets or clusters must meet it.
        key: its key in that field, if that is a mapping of several limits.
        at: the index of the ends, or a mask [N] if they and the level are by asset.
        size: a typical level, where the ends may be 0.
        is_count: whether the ends are whole numbers.
        is_implied: whether it only says what keeps another gauge smooth.
    """

    limit: Batched
    field: str
    level: Tensor
    floor: str | None = None
    cap: str | None = None
    key: Hashable = None
    at: Any = ...
    size: float = 0.0
    is_count: bool = False
    is_implied: bool = False

    @property
    def subject(self) -> Message:
        if self.key is None:
            return parameter(self.field)
        return keyword(self.field, self.key, written=f"{self.field}[{self.key!r}]")

    @property
    def is_by_asset(self) -> bool:
        return isinstance(self.at, Tensor)

    @property
    def can_move(self) -> bool:
        return not isinstance(self.limit, _Ends)

    def reading(self) -> tuple[Tensor, Tensor, Tensor]:
        """The levels, floors and caps, each [K]."""
        level = torch.atleast_1d(self.level[self.at] if self.is_by_asset else self.level)

        def end(name: str | None, absent: float) -> Tensor:
            given = absent if name is None else getattr(self.limit, name)[0, self.at]
            return torch.zeros_like(level).detach() + given

        return level, end(self.floor, -math.inf), end(self.cap, math.inf)

    def tightest(self) -> tuple[float, float, float, float]:
        """The level, floor, cap and slack of whichever entry has the least slack."""
        level, floor, cap = self.reading()
        if not len(level):
            return math.nan, -math.inf, math.inf, math.inf
        slack = (level - floor).minimum(cap - level)
        at = slack.argmin()
        return float(level[at]), float(floor[at]), float(cap[at]), float(slack[at])

    @property
    def scale(self) -> float:
        """What a change in its ends is small or large against."""
        sizes = (abs(each) for each in (*self.tightest()[:3], self.size) if math.isfinite(each))
        return max(sizes) or 1.0

    def moved(self, floor_by: float, cap_by: float) -> Any:
        """Its limit, with the ends raised by so much."""
        ends = {}
        for name, change in ((self.floor, floor_by), (self.cap, cap_by)):
            if name is not None and change:
                ends[name] = getattr(self.limit, name).clone()
                ends[name][0, self.at] += change
        return self.limit.replaced(**ends)


@dataclass(frozen=True)
class _Ends(Batched):
    floor: Tensor
    cap: Tensor


def fixed_gauge(field: str, level: Tensor, floor: float, cap: float, key: Hashable = None) -> Gauge:
    """One whose ends are no numbers of its limit, so that they can't be moved."""
    ends = _Ends(level.new_tensor([floor]), level.new_tensor([cap]))
    return Gauge(ends, field, level, "floor", "cap", key)
