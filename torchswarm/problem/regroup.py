"""Problems regrouped into batches of one shape, with their usable coordinates first.

A problem's padded width depends on its own size alone. Its arithmetic is then the same
whatever else is in the call, and small problems do not pay for large ones.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.clustering import EXCLUDED
from torchswarm.problem.batch import Batch
from torchswarm.problem.batched import Index
from torchswarm.problem.cardinality import (
    any_discrete,
    build_cardinality,
    has_holding_limits,
    holding_limits,
)
from torchswarm.problem.covariance import Covariance, DenseCovariance, FactorCovariance
from torchswarm.problem.polytope import build_polytope
from torchswarm.problem.problems import Problems
from torchswarm.problem.reductions.clusters import Layout, usable_first
from torchswarm.problem.reductions.turnover import Kinked
from torchswarm.problem.sizes import SMALL_BOOK
from torchswarm.problem.terms.uncertainty import doubt_of
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.transfers import sent, sent_like

# The mean, the covariance and the tracking error.
_Estimates = tuple[Tensor, Covariance, Volatility | None]
_AS_GIVEN = (
    *("numbers", "l2", "target_volatility", "holdings", "shares"),
    *("periods_per_year", "risk_free", "is_forecast"),
)
_SMALL = 2**12  # weights in a batch whose structure is worth keeping
_COPIES = 4  # of the loadings and the rows, that a method in factor form holds
_last_built: list[tuple[Any, Any, Batch]] = []


class _Shape(NamedTuple):
    """What the problems of one batch have in common."""

    width: int
    traded_width: int
    scenarios: int
    has_holding_limits: bool


def batches(
    problems: Problems, most_numbers: int, pad_periods: bool = False, one_length: bool = False
) -> Iterator[tuple[Index, Batch]]:
    """Yield (positions in `problems`, batch), each batch within about `most_numbers`.

    With `pad_periods`, windows of similar lengths share a batch, and with `one_length` too, all
    windows do. A problem with no usable coordinate is in none.
    """
    for index, batch, kinked in uncut_batches(problems, most_numbers, pad_periods, one_length):
        yield index, batch if kinked is None else kinked.applied(batch, batch.holdings)


def uncut_batches(
    problems: Problems, most_numbers: int, pad_periods: bool, one_length: bool, together: int = 1
) -> Iterator[tuple[Index, Batch, Kinked | None]]:
    """The same with all that is piecewise linear kept apart, since that depends on the holdings.

    Runs of `together` problems of one shape stay in one batch.
    """
    kinks = sum(limit.kinks_per_coordinate for limit in problems.limits or ())
    kinks = max(kinks, problems.borrowing is not None or problems.box is not None)
    for shape, positions in _by_shape(problems, pad_periods, one_length).items():
        if not shape.width:
            continue
        segments = (1 + kinks) * shape.width + shape.traded_width
        numbers = segments**2 + shape.scenarios * shape.width + problems.mean.shape[1] ** 2
        keeps_form = shape.width > SMALL_BOOK or problems.impact is not None or together > 1
        if isinstance(problems.cov, FactorCovariance) and keeps_form:
            numbers = min(numbers, _COPIES * segments * (problems.cov.loadings.shape[1] + _COPIES))
            is_dense = shape.scenarios or any_discrete(problems) or problems.limits is None
            numbers += segments**2 if is_dense else min(shape.width, SMALL_BOOK) ** 2
        most = max(1, most_numbers // (numbers * together)) * together
        for first in range(0, len(positions), most):
            index = _without_copy(positions[first : first + most], len(problems))
            yield index, *_compact(problems.take(index), shape)


def _by_shape(problems: Problems, pad_periods: bool, one_length: bool) -> dict[_Shape, list[int]]:
    nothing = [0] * len(problems)
    traded = nothing if problems.holdings is None else problems.count_assets().tolist()
    periods = [len(each) for each in problems.returns] if problems.returns else nothing
    if pad_periods:
        periods = [max(periods)] * len(periods) if one_length else [*map(_padded_periods, periods)]
    neither = [False] * len(problems)
    keys = zip(
        (_padded(size, problems.width_step) for size in problems.mask.sum(1).tolist()),
        map(_padded, traded),
        periods,
        has_holding_limits(problems).tolist() if holding_limits(problems) else neither,
        strict=True,
    )
    positions = defaultdict(list)
    for position, key in enumerate(keys):
        positions[key].append(position)
    return {_Shape(*key): found for key, found in positions.items()}


def _without_copy(positions: list[int], problems: int) -> Index:
    """A slice, if the ascending `positions` are neighbours."""
    if positions[-1] - positions[0] >= len(positions):
        return torch.tensor(positions, device=CPU)
    return slice(None) if len(positions) == problems else slice(positions[0], positions[-1] + 1)


def _padded(size: int, least_step: int = 1) -> int:
    step = max(least_step, 4 if size <= 64 else 8 if size <= 256 else 32)
    return -(-size // step) * step


def _padded_periods(periods: int) -> int:
    """The next power of 2, or 1.5 times one."""
    step = 1 << max(periods.bit_length() - 2, 0)
    return -(-periods // step) * step


class _Columns:
    """Moves each problem's usable coordinates to the front of a last dimension of `width`."""

    def __init__(self, mask: Tensor, width: int) -> None:
        self._width, self._mask = width, mask
        self._spare = (0, width - mask.shape[1])
        self.in_order = bool(mask.all())
        if not self.in_order:
            slots = torch.arange(width, device=mask.device)
            self._usable = (slots < mask.sum(1)[:, None])[:, None]
            self._order = usable_first(mask)[:, None, slots.clamp(max=mask.shape[1] - 1)]

    def of(self, values: Tensor) -> Tensor:
        """[M, K] -> [M, n], or [M, X, K] -> [M, X, n]"""
        if self.in_order:
            return pad(values, self._spare)
        if values.ndim == 2:
            return self.of(values[:, None])[:, 0]
        picked = values.gather(2, self._order.expand(-1, values.shape[1], -1))
        return torch.where(self._usable, picked, 0)

    def of_scenarios(self, scenarios: list[Tensor], periods: int) -> Tensor:
        """M of [T or fewer, K or fewer] -> [M, T, n]"""
        width, device = self._width, self._mask.device
        if self.in_order:  # they are large, so they are copied only once
            return sent(_stacked(scenarios, periods, width), device)
        if device != CPU:
            return self.of(sent(_stacked(scenarios, periods, width - self._spare[1]), device))
        pairs = zip(scenarios, self._mask, strict=True)
        return _stacked([each[:, own[: each.shape[1]]] for each, own in pairs], periods, width)

    def of_covariance(self, cov: Covariance) -> Covariance:
        if isinstance(cov, FactorCovariance):
            return FactorCovariance(self.of(cov.loadings), self.of(cov.specific))
        assert isinstance(cov, DenseCovariance)
        if self.in_order:
            return cov.padded(self._width)
        return cov.picked(self._order[:, 0], self._usable[:, 0])


def _compact(problems: Problems, shape: _Shape) -> tuple[Batch, Kinked | None]:
    columns = _Columns(problems.mask, shape.width)
    mean, cov = columns.of(problems.mean), columns.of_covariance(problems.cov)
    is_discrete = shape.has_holding_limits or problems.has_discrete_rules
    if is_discrete and isinstance(cov, FactorCovariance):  # trees read the entries at every node
        cov = DenseCovariance(cov.dense())
    if (tracking := problems.tracking) is not None:
        shared = columns.of(tracking.shared)
        tracking = Volatility(columns.of_covariance(tracking.cov), shared, tracking.own)
    batch, layout = _structure(problems, columns, shape, (mean, cov, tracking))

    data: dict[str, Any] = {"mean": mean, "cov": cov, "tracking": tracking}
    for name in _AS_GIVEN:
        if (given := getattr(problems, name)) is not None:
            data[name] = given
    for name in ("guesses", "volatilities"):
        if (given := getattr(problems, name)) is not None:
            data[name] = columns.of(given)
    if problems.inputs is not None:
        data["inputs"] = layout.total(problems.inputs)
    if problems.returns is not None:
        data["returns"] = columns.of_scenarios(problems.returns, shape.scenarios).to(mean)
        if min(own := [each.shape[0] for each in problems.returns]) < shape.scenarios:
            data["periods"] = torch.tensor(own, device=mean.device)
    if problems.series is not None:
        data["series"] = sent_like(_stacked(problems.series, shape.scenarios, 2), mean)
    if problems.frequencies is not None:
        data["frequencies"] = sent_like(_stacked(problems.frequencies, shape.scenarios, 1), mean)[
            ..., 0
        ]
    if problems.box is not None:
        data["box"] = problems.box.replaced(half_widths=layout.average(problems.box.half_widths))
    if problems.radius is not None:
        data["doubt"] = doubt_of(cov, problems.radius)
        layout = replace(layout, doubt=data["doubt"])
    batch = batch.replaced(**data)
    caps = [
        cap for each in problems.limits or () for cap in each.risk_caps(layout, batch.scenarios)
    ]
    if caps:
        batch = batch.replaced(risk_caps=tuple(caps))
    return batch, Kinked.of(problems, layout, batch.region)


def _structure(
    problems: Problems, columns: _Columns, shape: _Shape, estimates: _Estimates
) -> tuple[Batch, Layout]:
    """A batch with its coordinates and limits, but none of the other data.

    The last small one is kept, so that a loop of calls under the same limits builds it once.
    """
    limits = problems.limits
    in_order = columns.in_order and problems.members is None
    key = problems.mask.shape, shape, problems.mask.device
    is_fixed = (
        in_order and problems.clusters is None and all(each.is_fixed for each in limits or ())
    )
    if not is_fixed or len(problems) * shape.width > _SMALL:
        return _built(problems, columns, shape, estimates)
    for known, its_key, batch in list(_last_built):
        if known is limits and its_key == key:
            return batch, _layout(problems, (batch.members, batch.sizes), True, shape, estimates)
    with torch.inference_mode(False):  # or a later call could not take gradients through it
        batch, layout = _built(problems, columns, shape, estimates)
    _last_built[:] = [(limits, key, batch.replaced(cov=DenseCovariance(batch.sizes[..., :0])))]
    return batch, layout


def _built(
    problems: Problems, columns: _Columns, shape: _Shape, estimates: _Estimates
) -> tuple[Batch, Layout]:
    mask = problems.mask
    mean, cov, _ = estimates
    coordinates = problems.coordinates()
    members = (mask.cumsum(1) - 1).gather(1, coordinates.clamp(min=0)).where(coordinates >= 0, -1)
    sizes = mean.new_zeros(mean.shape).scatter_add_(
        1, members.clamp(min=0), (members >= 0).double()
    )
    in_order = columns.in_order and problems.members is None
    layout = _layout(problems, (members, sizes), in_order, shape, estimates)
    region = build_polytope(problems.limits, layout)
    counted = holding_limits(problems) if shape.has_holding_limits else None
    batch = Batch(
        mean=mean,
        cov=cov,
        size=mask.sum(1),
        members=members,
        sizes=sizes,
        in_order=in_order,
        clusters=_coordinate_clusters(problems.clusters, members, shape.width),
        region=region,
        cardinality=None if counted is None else build_cardinality(counted, region, layout),
        periods_per_year=mean.new_ones(len(problems)),
        risk_free=mean.new_zeros(len(problems)),
        guesses=mean.new_zeros(len(problems), 0, shape.width),
        own_limits=problems.own_limits,
    )
    return batch, layout


def _layout(
    problems: Problems, coordinates: tuple[Tensor, Tensor], in_order: bool, shape: _Shape,
    estimates: _Estimates,
) -> Layout:  # fmt: skip
    (members, sizes), (mean, cov, tracking) = coordinates, estimates
    return Layout(
        *(members, sizes, in_order, mean, cov, tracking),
        risk_free=0.0 if problems.risk_free is None else problems.risk_free,
        clusters=problems.clusters,
        holdings=problems.holdings,
        traded_width=None if problems.members is None else shape.traded_width,
    )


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
    ranked, order = label.sort(dim=1, stable=True)
    return order.gather(1, torch.searchsorted(ranked, label))
