"""The seam for limits on weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import pandas as pd
import torch
from torch import Tensor

from torchswarm.by_asset import ByAsset, Decisions
from torchswarm.problem.batched import Batched
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.limits.gauges import Book, Gauge, fixed_gauge
from torchswarm.problem.reads import Reads
from torchswarm.problem.reductions.clusters import Layout
from torchswarm.problem.reductions.segments import Kinks, Segments
from torchswarm.problem.terms.base import RiskCap
from torchswarm.problem.terms.scenarios import Scenarios
from torchswarm.problem.user_code import UserCode
from torchswarm.runtime.devices import CPU

SLACK = 1e-12  # limits that miss each other by less than this are taken to touch

Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Universe:
    """What a limit is bound to: N `assets` by label, and the decision of each of M problems."""

    assets: Sequence[Hashable]
    decisions: Decisions
    clusters: Tensor | None = None  # [M, N]

    @property
    def dates(self) -> pd.Index:
        return self.decisions.dates

    def known(self, values: ByAsset | float) -> Tensor:
        """[M, N]: what each decision knows. Only an asset that it can't hold may lack a value."""
        if not isinstance(values, ByAsset):
            return self.for_each_problem([values] * len(self.assets))
        rows, positions = self.decisions
        distinct = Decisions(rows, positions if values.is_dated else positions[:1])
        known = torch.tensor(values.at(self.assets, distinct), device=CPU).nan_to_num()
        return known.expand(len(positions), -1)

    def for_each_problem(self, values: Any) -> Tensor:
        """A number or a list of them as a float64 tensor [M, ...]."""
        tensor = torch.tensor(values, dtype=torch.float64, device=CPU)
        return tensor.expand(len(self.decisions.positions), *tensor.shape)


class Needs(NamedTuple):
    """What some limits read of the estimates and the scenarios, and what else they need."""

    reads: Reads
    holdings: bool
    benchmark: bool


class Bounds(NamedTuple):
    """Each [M, N]. A problem is infeasible if it can't use an asset that is `required`."""

    lower: Tensor
    upper: Tensor
    required: Tensor


class Row(NamedTuple):
    """floor <= coefficients . weights <= cap. The ends are [M] or numbers, and may be infinite."""

    coefficients: Tensor
    floor: Tensor | float
    cap: Tensor | float
    hedge: str = ""  # its name, if it is there to shape a book and not to size it


class DistanceCap(NamedTuple):
    """The sum of the weights' distances, from the holdings or else from 0, is at most `cap` [M]."""

    cap: Tensor
    from_holdings: bool


class Rules(NamedTuple):
    """Discrete rules by coordinate [M, n]. The weights above `threshold` sum to at most `cap` [M].

    There are `holdings` if it matters whether a coordinate is traded.
    """

    holdings: Tensor | None = None
    min_trade: Tensor | None = None
    lot: Tensor | None = None
    threshold: Tensor | None = None
    cap: Tensor | None = None


class UsableAssets(NamedTuple):
    """The U assets that one problem can hold: their `positions` among all N, and their bounds.

    Their weights sum to between `least_net` and `most_net`.
    """

    positions: Tensor
    labels: Sequence[Hashable]
    lower: Tensor
    upper: Tensor
    least_net: float
    most_net: float


@dataclass(frozen=True)
class Limit(Batched, ABC):
    """One kind of limit, with its numbers as tensors over M problems.

    A kind names its fields of `Constraints` in `checks`, turns them into tensors in `bind`, and
    gives `bounds`, `rows` or `risk_caps`. Every solver and the verifier then honour it.
    """

    checks: ClassVar[Mapping[str, Check]]  # by field: takes (name, value), gives the value to keep
    reads: ClassVar[Reads] = Reads.NOTHING  # of the estimates and the scenarios
    needs_holdings: ClassVar[bool] = False
    needs_clusters: ClassVar[bool] = False
    needs_own_weights: ClassVar[bool] = False  # of each asset, which an equal cluster does not give
    is_convex: ClassVar[bool] = True
    is_discrete: ClassVar[bool] = False  # apart from holding limits, which have their own searches
    needs_benchmark: ClassVar[bool] = False
    is_fixed: ClassVar[bool] = False  # whether its bounds and rows depend on its own numbers alone
    survives_averaging: ClassVar[bool] = True  # of portfolios fitted to resampled windows
    kinks_per_coordinate: ClassVar[int] = 0  # apart from those at the holdings

    @classmethod
    @abstractmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        """The limit laid over `universe`, or None if `constraints` do not ask for it."""

    @classmethod
    def labels(cls, constraints: Fields) -> Iterable[Hashable]:
        """The assets that the limit names, so that a misspelt one can be refused."""
        return ()

    @classmethod
    def needs(cls, constraints: Fields) -> Needs:
        """As its class says, unless that depends on what the user gave."""
        return Needs(cls.reads, cls.needs_holdings, cls.needs_benchmark)

    def own_functions(self) -> tuple[UserCode, ...]:
        """Functions of the user's that must be at most 0."""
        return ()

    def bounds(self) -> Bounds | None:
        """Bounds on each asset's weight."""
        return None

    def net(self) -> tuple[Tensor, Tensor] | None:
        """A floor and a cap [M] on the sum of the weights, in place of exactly 1."""
        return None

    def risk_caps(self, layout: Layout, scenarios: Scenarios | None) -> Iterable[RiskCap]:
        """Caps on convex risks. There are `scenarios` if it `reads` the returns."""
        return ()

    def rows(self, layout: Layout) -> Iterable[Row]:
        """Linear limits, with coefficients [M, n] on the coordinates."""
        return ()

    def kinks(self, layout: Layout) -> Kinks | None:
        """Where a piecewise linear limit changes its slope."""
        return None

    def segment_rows(self, layout: Layout, segments: Segments) -> Iterable[Row]:
        """Piecewise linear limits, with coefficients [M, J] of about 1 on the segments."""
        return ()

    def largest_trades(self, holdings: Tensor) -> Tensor | None:
        """A cap [M, N] on the size of each trade from the `holdings`, which may be infinite."""
        return None

    def with_rule(self, rules: Rules, layout: Layout) -> Rules:
        """`rules` and its own, if it `is_discrete`."""
        return rules

    def distance_cap(self, layout: Layout) -> DistanceCap | None:
        """What its `segment_rows` say of the weights themselves, for their gradient."""
        return None

    def gauges(self, book: Book) -> Iterable[Gauge]:
        """What it has to say of one portfolio. By default its rows, which then have no price."""
        rows = list(self.rows(book.layout))
        for at, row in enumerate(rows):
            level = (row.coefficients * book.by_coordinate[..., 0]).sum(1)
            key = at if len(rows) > 1 else None
            yield fixed_gauge(next(iter(self.checks)), level, float(row.floor), float(row.cap), key)

    def clashes(self, usable: UsableAssets) -> Iterable[str]:
        """Each reason, visible without solving, why the first problem has no portfolio."""
        return ()
