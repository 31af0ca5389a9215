"""Problems regrouped into batches of one shape, with their usable coordinates first.

A problem's padded width depends on its own size alone. Its arithmetic is then the same
whatever else is in the call, and small problems do not pay for large ones.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.clustering import EXCLUDED
from torchswarm.problem.batched import Batched, Index
from torchswarm.problem.cardinality import (
    Cardinality,
    build_cardinality,
    has_holding_limits,
    holding_limits,
)
from torchswarm.problem.covariance import Covariance
from torchswarm.problem.polytope import Polytope, build_polytope
from torchswarm.problem.problems import Problems
from torchswarm.problem.reductions.clusters import Layout, usable_first
from torchswarm.problem.terms.base import RiskCap
from torchswarm.problem.terms.costs import LinearCosts
from torchswarm.problem.terms.scenarios import Scenarios
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.transfers import all_sent, sent, sent_like


@dataclass(frozen=True)
class Batch(Batched):
    """M problems over n coordinates. Padding has zero moments and bounds of [0, 0]."""

    mean: Tensor  # [M, n]
    cov: Covariance
    size: Tensor  # [M], usable coordinates
    members: Tensor  # [M, N], each asset's coordinate, or -1
    sizes: Tensor  # [M, n], assets in each coordinate
    clusters: Tensor  # [M, n], each coordinate's cluster, numbered by its first coordinate
    region: Polytope
    risk_caps: tuple[RiskCap, ...]
    costs: LinearCosts | None
    cardinality: Cardinality | None  # holding limits, where they can bind
    returns: Tensor | None  # [M, T, n]
    periods: Tensor | None  # [M], of which the rest are padding; None if there is none
    periods_per_year: Tensor  # [M]
    guesses: Tensor  # [M, G, n]
    numbers: Tensor | None  # [M, X], in place of the objective's own
    l2: Tensor | None  # [M]
    tracking: Volatility | None
    series: Tensor | None  # [M, T, 2], the returns of cash and of the benchmark
    holdings: Tensor | None  # [M, N]
    inputs: Tensor | None  # [M, n], the solver's own, summed over each coordinate's assets
    volatilities: Tensor | None  # [M, n]
    risk_free: Tensor  # [M]
    is_forecast: bool

    def __len__(self) -> int:
        return self.mean.shape[0]

    @property
    def width(self) -> int:
        return self.mean.shape[1]

    def equal_weights(self) -> Tensor:
        """The weights [M, n] that give each usable asset the same."""
        return self.sizes / self.sizes.sum(1, keepdim=True)

    @cached_property
    def scenarios(self) -> Scenarios | None:
        if self.returns is None:
            return None
        cash = None if self.series is None or self.region.fully_invested else self.series[..., 0]
        return Scenarios(self.returns, self.periods, self.periods_per_year, cash, self.costs)

    @property
    def only_bounds(self) -> bool:
        """Whether the weights are only bounded and sum to 1, but for any holding limits."""
        return self.region.only_bounds and not self.risk_caps

    def violation(self, weights: Tensor) -> Tensor:
        """The largest violation [M, S] of a convex limit by weights [M, n, S]."""
        violation = self.region.violation(weights)
        for cap in self.risk_caps:
            violation = violation.maximum(cap.excess(weights, self.scenarios))
        return violation

    def penalty(self, weights: Tensor) -> Tensor | float:
        """[M, X]: `l2` times the sum of the assets' squared weights, for weights [M, n, X]."""
        if self.l2 is None:
            return 0.0
        return self.l2[:, None] * (self.squares()[..., None] * weights.square()).sum(1)

    def squares(self) -> Tensor:
        """[M, n]: the sum of its assets' squared weights, when a coordinate has a weight of 1."""
        return (self.sizes > 0) / self.sizes.clamp(min=1)

    def asset_weights(self, weights: Tensor) -> Tensor:
        """Weights [M, S, N] by asset, from weights [M, S, n] by coordinate."""
        sizes, members = all_sent((self.sizes, self.members), weights.device)
        each = weights / sizes.clamp(min=1)[:, None]
        index = members.clamp(min=0)[:, None].expand(-1, weights.shape[1], -1)
        return torch.where(members[:, None] >= 0, each.gather(2, index), 0)


class _Shape(NamedTuple):
    """What the problems of one batch have in common."""

    width: int
    traded_width: int
    scenarios: int
    has_holding_limits: bool


def batches(
    problems: Problems, budget: int, *, pad_periods: bool = False, one_length: bool = False
) -> Iterator[tuple[Tensor, Batch]]:
    """Yield (positions in `problems`, batch), each batch within about `budget` numbers.

    With `pad_periods`, windows of similar lengths share a batch, and with `one_length` too, all
    windows do. A problem with no usable coordinate is in none.
    """
    kinks = sum(limit.kinks_per_coordinate for limit in problems.limits or ())
    kinks = max(kinks, problems.borrowing is not None)
    for shape, positions in _by_shape(problems, pad_periods, one_length).items():
        if not shape.width:
            continue
        segments = (1 + kinks) * shape.width + shape.traded_width
        numbers = segments**2 + shape.scenarios * shape.width + problems.mean.shape[1] ** 2
        for index in torch.tensor(positions, device=CPU).split(max(1, budget // numbers)):
            yield index, _compact(problems.take(_without_copy(index)), shape)


def _by_shape(problems: Problems, pad_periods: bool, one_length: bool) -> dict[_Shape, list[int]]:
    nothing = [0] * len(problems)
    traded = nothing if problems.holdings is None else problems.count_assets().tolist()
    periods = [len(each) for each in problems.returns] if problems.returns else nothing
    if pad_periods:
        periods = [max(periods)] * len(periods) if one_length else [*map(_padded_periods, periods)]
    keys = zip(
        map(_padded, problems.mask.sum(1).tolist()),
        map(_padded, traded),
        periods,
        has_holding_limits(problems).tolist(),
        strict=True,
    )
    positions = defaultdict(list)
    for position, key in enumerate(keys):
        positions[key].append(position)
    return {_Shape(*key): found for key, found in positions.items()}


def _without_copy(index: Tensor) -> Index:
    """A slice, if the ascending positions `index` are neighbours."""
    first = int(index[0])
    last = int(index[-1])
    return slice(first, last + 1) if last - first < len(index) else index


def _padded(size: int) -> int:
    step = 4 if size <= 64 else 8 if size <= 256 else 32
    return -(-size // step) * step


def _padded_periods(periods: int) -> int:
    """The next power of 2, or 1.5 times one."""
    step = 1 << max(periods.bit_length() - 2, 0)
    return -(-periods // step) * step


class _Columns:
    """Moves each problem's usable coordinates to the front of a last dimension of `width`."""

    def __init__(self, mask: Tensor, width: int) -> None:
        slots = torch.arange(width, device=mask.device)
        self._spare = (0, width - mask.shape[1])
        self._in_order = bool(mask.all())
        self._usable = (slots < mask.sum(1)[:, None])[:, None]
        self._order = usable_first(mask)[:, None, slots.clamp(max=mask.shape[1] - 1)]

    def of(self, values: Tensor) -> Tensor:
        """[M, X, K] -> [M, X, n]"""
        if self._in_order:
            return pad(values, self._spare)
        picked = values.gather(2, self._order.expand(-1, values.shape[1], -1))
        return torch.where(self._usable, picked, 0)

    def of_scenarios(self, scenarios: list[Tensor], periods: int) -> Tensor:
        """M of [T or fewer, K or fewer] -> [M, T, n]"""
        width = self._order.shape[2]
        device = self._order.device
        if self._in_order:  # they are large, so they are copied only once
            return sent(_stacked(scenarios, periods, width), device)
        return self.of(sent(_stacked(scenarios, periods, width - self._spare[1]), device))

    def of_covariance(self, cov: Covariance) -> Covariance:
        if self._in_order:
            return Covariance(pad(cov.dense(), self._spare * 2).contiguous())
        return Covariance(self.of(self.of(cov.dense()).mT).mT.contiguous())


def _compact(problems: Problems, shape: _Shape) -> Batch:
    mask = problems.mask
    columns = _Columns(mask, shape.width)
    coordinates = problems.coordinates()
    members = (mask.cumsum(1) - 1).gather(1, coordinates.clamp(min=0)).where(coordinates >= 0, -1)
    mean = columns.of(problems.mean[:, None])[:, 0]
    sizes = torch.zeros_like(mean).scatter_add_(1, members.clamp(min=0), (members >= 0).double())
    cov = columns.of_covariance(problems.cov)
    if (tracking := problems.tracking) is not None:
        shared = columns.of(tracking.shared[:, None])[:, 0]
        tracking = Volatility(columns.of_covariance(tracking.cov), shared, tracking.own)
    risk_free = torch.zeros_like(mean[:, 0]) if problems.risk_free is None else problems.risk_free
    layout = Layout(
        members=members,
        sizes=sizes,
        mean=mean,
        cov=cov,
        tracking=tracking,
        risk_free=risk_free,
        clusters=problems.clusters,
        holdings=problems.holdings,
        traded_width=shape.traded_width,
    )
    kinks = [] if problems.cost is None else [layout.holding_kinks]
    kinks += [] if problems.borrowing is None else [layout.zero_kinks]
    region = build_polytope(problems.limits, layout, kinks)
    counted = holding_limits(problems) if shape.has_holding_limits else None

    returns = lengths = None
    if problems.returns is not None:
        returns = columns.of_scenarios(problems.returns, shape.scenarios).to(mean)
        if min(own := [len(each) for each in problems.returns]) < shape.scenarios:
            lengths = torch.tensor(own, device=mean.device)
    periods = problems.periods_per_year
    guesses = problems.guesses
    volatilities = problems.volatilities
    batch = Batch(
        mean=mean,
        cov=cov,
        size=mask.sum(1),
        members=members,
        sizes=sizes,
        clusters=_coordinate_clusters(problems.clusters, members, shape.width),
        region=region,
        risk_caps=(),
        costs=layout.costs(region.segments, problems.cost, problems.borrowing),
        cardinality=None if counted is None else build_cardinality(counted, region, layout),
        returns=returns,
        periods=lengths,
        periods_per_year=torch.ones_like(mean[:, 0]) if periods is None else periods.to(mean),
        guesses=mean.new_zeros(len(mean), 0, shape.width)
        if guesses is None
        else columns.of(guesses),
        numbers=problems.numbers,
        l2=problems.l2,
        tracking=tracking,
        series=None
        if problems.series is None
        else sent_like(_stacked(problems.series, shape.scenarios, 2), mean),
        holdings=problems.holdings,
        inputs=None if problems.inputs is None else layout.total(problems.inputs),
        volatilities=None if volatilities is None else columns.of(volatilities[:, None])[:, 0],
        risk_free=risk_free,
        is_forecast=problems.is_forecast,
    )
    caps = [
        cap for each in problems.limits or () for cap in each.risk_caps(layout, batch.scenarios)
    ]
    return replace(batch, risk_caps=tuple(caps)) if caps else batch


def _stacked(tables: list[Tensor], rows: int, columns: int) -> Tensor:
    stacked = tables[0].new_zeros(len(tables), rows, columns)
    for whole, table in zip(stacked, tables, strict=True):
        whole[: len(table), : table.shape[1]] = table
    return stacked


def _coordinate_clusters(clusters: Tensor | None, members: Tensor, width: int) -> Tensor:
    """`Batch.clusters`. Without any clusters, each coordinate is its own."""
    own = torch.arange(width, device=members.device).expand(len(members), -1)
    if clusters is None:
        return own
    label = torch.full_like(own, EXCLUDED).scatter_reduce(
        1, members.clamp(min=0), clusters.where(members >= 0, EXCLUDED), "amax"
    )
    return (label[:, :, None] == label[:, None, :]).to(torch.int8).argmax(2)
