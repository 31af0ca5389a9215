"""Floors and caps on factor exposures: floor <= loadings . w <= cap."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.by_asset import ByAsset, Quantity
from torchswarm.checks import number, refusal
from torchswarm.data.frames import as_pandas
from torchswarm.data.messages import when
from torchswarm.errors import InputError, parameter
from torchswarm.problem.limits.base import Limit, Row, Universe
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.reductions.clusters import Layout
from torchswarm.runtime.devices import CPU

_END = "end"  # the one column of a dated floor or cap
_REMEDY = "give a mapping such as {'beta': (betas, -0.1, 0.1)}: loadings by asset, floor and cap"


class Exposure(NamedTuple):
    loadings: ByAsset
    floor: float | ByAsset | None
    cap: float | ByAsset | None

    def __repr__(self) -> str:
        return repr(tuple(self))


def _checked_exposures(name: str, value: Any) -> dict[str, Exposure] | None:
    if not isinstance(value, Mapping):
        raise refusal(name, f"<{type(value).__name__}>", _REMEDY)
    exposures = {}
    for key, given in value.items():
        quantity = Quantity(name, f"[{key!r}]", may_be_in_order=True, goes_stale=True)
        if not isinstance(given, list | tuple) or len(given) != 3:
            raise InputError(quantity.subject + " is not three things; " + _REMEDY)
        floor, cap = (_checked_end(quantity, end) for end in given[1:])
        if floor is None and cap is None:
            raise InputError(quantity.subject + " limits nothing; give a floor or a cap")
        if isinstance(floor, float) and isinstance(cap, float) and floor > cap:
            raise InputError(quantity.subject + f" has a floor of {floor:g}, above its cap {cap:g}")
        if str(key) in exposures:
            raise InputError(parameter(name) + f" has two names that read {str(key)!r}; rename one")
        exposures[str(key)] = Exposure(quantity.read(given[0]), floor, cap)
    return exposures or None


def _checked_end(of: Quantity, end: Any) -> float | ByAsset | None:
    """None, a number, or one for each date from which it holds."""
    end = end.given if isinstance(end, ByAsset) else as_pandas(end)
    if isinstance(end, pd.DataFrame) and end.shape[1] == 1:
        end = end.iloc[:, 0]
    if isinstance(end, Mapping | pd.Series):
        by_date = Quantity(of.name, of.place + "'s floor or cap", of_assets=False)
        return by_date.read(pd.Series(end).to_frame(_END))
    return None if end is None else number(of.subject, end)


def _ends_at(end: float | ByAsset | None, absent: float, universe: Universe) -> Tensor:
    """[M]"""
    if not isinstance(end, ByAsset):
        return universe.for_each_problem(absent if end is None else end)
    known = end.at([_END], universe.decisions)[:, 0]
    if np.isnan(known).any():
        first = when(universe.dates[int(np.isnan(known).argmax())])
        raise InputError(end.quantity.subject + f" has no value dated {first} or earlier; add one")
    return torch.tensor(known, device=CPU)


@dataclass(frozen=True)
class ExposureLimits(Limit):
    names: tuple[str, ...]
    loadings: Tensor  # [M, F, N]
    floors: Tensor  # [M, F]
    caps: Tensor  # [M, F]

    checks: ClassVar = {"exposures": _checked_exposures}
    is_fixed: ClassVar = True

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        if not constraints.exposures:
            return None
        loadings, floors, caps = zip(*constraints.exposures.values(), strict=True)
        limits = cls(
            names=tuple(constraints.exposures),
            loadings=torch.stack([universe.known(each) for each in loadings], 1),
            floors=torch.stack([_ends_at(end, -math.inf, universe) for end in floors], 1),
            caps=torch.stack([_ends_at(end, math.inf, universe) for end in caps], 1),
        )
        for problem, at in (limits.floors > limits.caps).nonzero().tolist():
            raise InputError(
                parameter("exposures") + f"[{limits.names[at]!r}] has a floor above its cap on "
                f"{when(universe.dates[problem])}; change one of them"
            )
        return limits

    def rows(self, layout: Layout) -> Iterator[Row]:
        for at, name in enumerate(self.names):
            ends = self.floors[:, at], self.caps[:, at]
            yield Row(layout.average(self.loadings[:, at]), *ends, hedge=f"exposures[{name!r}]")

    def gauges(self, book: Book) -> Iterator[Gauge]:
        for at, name in enumerate(self.names):
            parts = self.loadings[0, at] * book.weights
            size = float(parts.detach().abs().sum()) / 10
            yield Gauge(self, "exposures", parts.sum(), "floors", "caps", name, at, size)
