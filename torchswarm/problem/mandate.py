"""One problem with the limits that its user gave, which can be read, moved and dropped by name."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from torchswarm.problem.batch import Batch
from torchswarm.problem.constraints import Constraints, bind
from torchswarm.problem.limits.base import Limit, Universe
from torchswarm.problem.limits.bounds import LEVERAGE
from torchswarm.problem.limits.fields import allows_shorts, net_ends
from torchswarm.problem.limits.gauges import Book, Gauge
from torchswarm.problem.limits.gross import GrossCap
from torchswarm.problem.limits.net import NetExposure
from torchswarm.problem.portfolios import own_excesses
from torchswarm.problem.problems import Problems
from torchswarm.problem.reductions.clusters import BUDGET, Layout
from torchswarm.problem.regroup import batches


@dataclass(frozen=True, eq=False)
class Mandate:
    """Without `constraints`, the `problem` is in the paper's search box."""

    problem: Problems
    constraints: Constraints | None
    universe: Universe

    @cached_property
    def batch(self) -> Batch:
        return next(batches(self.problem, 1))[1]

    def gauges(
        self, weights: Tensor, holdings: Tensor | None = None, target: Tensor | None = None
    ) -> list[Gauge]:
        """Of every limit, at weights [N]. The `holdings` are the problem's own by default."""
        batch, problem = self.batch, self.problem
        if holdings is None:
            holdings = 0 * weights if problem.holdings is None else problem.holdings[0]
        layout = Layout(
            *(batch.members, batch.sizes, batch.in_order, batch.mean, batch.cov, batch.tracking),
            *(batch.risk_free, problem.clusters, problem.holdings, None, batch.box, batch.doubt),
        )
        book = Book(
            *(weights, weights if target is None else target, holdings, self.universe.assets),
            *(self.constraints or Constraints(), layout, batch.scenarios),
            partial(own_excesses, batch),
        )
        return [gauge for limit in self._all_limits for gauge in limit.gauges(book)]

    def moved(self, gauge: Gauge, floor_by: float, cap_by: float) -> Problems:
        """The problem with the ends of one gauge raised by so much."""
        limit, others = gauge.moved(floor_by, cap_by), self.problem.limits or ()
        if not any(each is gauge.limit for each in others):
            return replace(self.problem, limits=(limit, *others))
        limits = tuple(limit if each is gauge.limit else each for each in others)
        return replace(self.problem, limits=limits)

    def without(self, gauges: Iterable[Gauge]) -> Self:
        """A book that was long only stays so."""
        assert self.constraints is not None
        given = self.constraints
        is_geared = allows_shorts(given) or net_ends(given)[1] > BUDGET
        loosest: dict[str, Any] = {field.name: field.default for field in fields(given)} | {
            "min_weight": -LEVERAGE if allows_shorts(given) else 0.0,
            "max_weight": LEVERAGE if is_geared else 1.0,
            "net": (None, None),
        }
        changes: dict[str, Any] = {}
        for gauge in gauges:
            several = {} if gauge.key is None else getattr(given, gauge.field)
            several = changes.get(gauge.field, several) or {}
            rest = {key: each for key, each in several.items() if key != gauge.key}
            changes[gauge.field] = rest or loosest[gauge.field]
        fewer = replace(given, **changes)
        problem = replace(self.problem, limits=bind(fewer, self.universe))
        return replace(self, problem=problem, constraints=fewer)

    @cached_property
    def _all_limits(self) -> tuple[Limit, ...]:
        """With those that solvers leave unsaid: full investment, and any gross cap it implies."""
        limits = self.problem.limits or ()
        kinds = set(map(type, limits))
        one = torch.ones_like(self.problem.mean[:, 0])
        if NetExposure not in kinds:
            limits = (NetExposure(BUDGET * one, BUDGET * one), *limits)
        if self.constraints and self.constraints.max_gross is not None and GrossCap not in kinds:
            limits = (*limits, GrossCap(self.constraints.max_gross * one))
        return limits
