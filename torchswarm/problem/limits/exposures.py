"""Floors and caps on factor exposures: floor <= loadings . w <= cap."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchswarm.by_asset import ByAsset, Quantity
from torchswarm.checks import number, refusal
from torchswarm.errors import InputError, parameter
from torchswarm.problem.limits.base import Limit, Row, Universe
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.reductions.clusters import Layout

_REMEDY = "give a mapping such as {'beta': (betas, -0.1, 0.1)}: loadings by asset, floor and cap"


class Exposure(NamedTuple):
    loadings: ByAsset
    floor: float | None
    cap: float | None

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
        floor, cap = (None if end is None else number(quantity.subject, end) for end in given[1:])
        if floor is None and cap is None:
            raise InputError(quantity.subject + " limits nothing; give a floor or a cap")
        if floor is not None and cap is not None and floor > cap:
            raise InputError(quantity.subject + f" has a floor of {floor:g}, above its cap {cap:g}")
        if str(key) in exposures:
            raise InputError(parameter(name) + f" has two names that read {str(key)!r}; rename one")
        exposures[str(key)] = Exposure(quantity.read(given[0]), floor, cap)
    return exposures or None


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
        return cls(
            names=tuple(constraints.exposures),
            loadings=torch.stack([universe.known(each) for each in loadings], 1),
            floors=universe.for_each_problem([-math.inf if end is None else end for end in floors]),
            caps=universe.for_each_problem([math.inf if end is None else end for end in caps]),
        )

    def rows(self, layout: Layout) -> Iterator[Row]:
        for at, name in enumerate(self.names):
            ends = self.floors[:, at], self.caps[:, at]
            yield Row(layout.average(self.loadings[:, at]), *ends, hedge=f"exposures[{name!r}]")
