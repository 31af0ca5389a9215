"""From weights to trades in whole lots that keep the limits and pay their own costs.

It is an integer program: the least distance from the exact trades, within
the tangents of the limits. Where its answer still breaks one, as a cap on risk may be, the tangent
there is added and it is solved again. All amounts are fractions of the wealth before trading.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchswarm.measures import NO_TRADE
from torchswarm.problem.constraints import in_force
from torchswarm.problem.limits.gauges import Gauge, fixed_gauge
from torchswarm.problem.mandate import Mandate
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.integer.whole import WholeRows, nearest_whole

CASH = "cash"
_ROUNDS = 12
_MET = 1e-12
_UNMEANT = 10  # times over, a lot of an asset that was to be left alone counts as distance
_OVERDRAFT = 1000  # times over, spending cash that is not there counts as a breach
_NUDGE = 2e-15  # of a holding, which takes its tangent off the kink of not trading


class _Rows(NamedTuple):
    """floors <= slopes @ trades <= caps, of which `excess` [K] is broken where they were taken."""

    gauge: Gauge
    slopes: Any  # [K, N], sparse
    floors: np.ndarray
    caps: np.ndarray
    excess: np.ndarray


@dataclass(frozen=True, eq=False)
class Rounding:
    """Each array is [N].

    Attributes:
        spent: the cost of selling what the market lacks.
        target: the weights to reach. An asset that has none is sold in full.
        held: before trading.
        lot: the value of one.
        cost: of a unit that is traded.
    """

    mandate: Mandate
    spent: float
    target: np.ndarray
    held: np.ndarray
    lot: np.ndarray
    cost: np.ndarray

    def lots(self) -> np.ndarray:
        """The whole lots [N] to trade of each asset that has a target."""
        lots = self._nearest([], elastic=False)
        assert lots is not None
        cuts: list[_Rows] = []
        is_elastic = False
        for _ in range(_ROUNDS):
            rows = [each for after in (False, True) for each in self._rows(lots, after_costs=after)]
            if not (broken := [each for each in rows if (each.excess > _MET).any()]):
                break
            cuts += map(_overshot, broken) if cuts else rows
            found = None if is_elastic else self._nearest(cuts, elastic=False)
            if is_elastic := found is None:
                found = self._nearest(cuts, elastic=True)
            if found is None or (is_elastic and np.array_equal(found, lots)):
                break
            lots = found
        return lots

    def breaches(self, lots: np.ndarray) -> dict[str, float]:
        """By limit, how far beyond it the `lots` leave the book, other than through their costs."""
        found: dict[str, float] = {}
        for after in (False, True):
            for rows in self._rows(lots, after_costs=after):
                if after == (rows.gauge.field == CASH) and (rows.excess > NO_TRADE).any():
                    found[rows.gauge.subject] = float(rows.excess.max())
        return found

    @cached_property
    def _is_kept(self) -> np.ndarray:
        """Those that are where they should be."""
        return np.abs(self.target - self.held) <= NO_TRADE

    @cached_property
    def _is_frozen(self) -> np.ndarray:
        """Those that were left alone because they can't be traded, or not by a little."""
        problem = self.mandate.problem
        if problem.holdings is None:
            return np.zeros(len(self.target), bool)
        is_left = np.abs(self.target - problem.holdings[0].numpy()) <= NO_TRADE
        if problem.fee is not None or "min_trade" in in_force(self.mandate.constraints):
            return is_left & (np.abs(self.target - self.held) < np.maximum(self.lot, NO_TRADE))
        return is_left & (problem.impact is not None and problem.impact[0].isinf().numpy())

    @cached_property
    def _free(self) -> np.ndarray:
        return np.flatnonzero((self.target != 0) & ~self._is_frozen)

    @cached_property
    def _exact(self) -> np.ndarray:
        """The trades that reach the target in the wealth that they leave."""
        trades = np.zeros_like(self.held)
        for _ in range(_ROUNDS):  # each gains as many digits as the costs have zeros
            trades = self.target * self._left(trades) - self.held
            trades[self._is_kept | self._is_frozen] = 0
        return trades

    @cached_property
    def _direction(self) -> np.ndarray:
        """Of each trade. An asset in place may only give way, as it must if it is capped."""
        return np.where(self._exact == 0, -np.sign(self.target), np.sign(self._exact))

    def _left(self, trades: np.ndarray) -> float:
        return 1 - self.spent - float(self.cost @ np.abs(trades))

    def _trades(self, lots: np.ndarray) -> np.ndarray:
        return np.where(self.target == 0, -self.held, lots * self.lot)

    def _rows(self, lots: np.ndarray, *, after_costs: bool) -> Iterator[_Rows]:
        """The tangents at `lots`, with weights taken of the wealth before costs or after."""
        trades = self._trades(lots)
        wealth = self._left(trades) if after_costs else 1.0
        target = np.where(self._is_frozen, self.held / wealth, self.target)
        nudged = trades + _NUDGE * self._direction * (np.abs(self.held) + _NUDGE)
        point, held, aim = (torch.tensor(x, device=CPU) for x in (nudged, self.held, target))
        with torch.enable_grad():
            weights = (point.requires_grad_() + held) / wealth
            cash = fixed_gauge(CASH, weights.sum(), -np.inf, max(1.0, self.target.sum()))
            gauges = [*self.mandate.gauges(weights, held / wealth, aim), cash]
            readings = [(gauge, *gauge.reading()) for gauge in gauges]
            tangents = [_slopes(gauge, level, point) for gauge, level, *_ in readings]
        for (gauge, *reading), slopes in zip(readings, tangents, strict=True):
            level, floor, cap = (each.detach().numpy() for each in reading)
            if len(level) and (floor == cap).all():  # which no whole lots can meet
                band = (abs(slopes) * self.lot).max() / 2 + (1 - self._left(trades)) * np.abs(cap)
                is_invested = gauge.field == "net" and cap[0] > 0  # and what is left over is cash
                floor, cap = (floor - np.inf, cap) if is_invested else (floor - band, cap + band)
            offset = level - slopes @ trades
            excess = np.maximum(floor - level, level - cap)
            yield _Rows(gauge, slopes, floor - offset, cap - offset, excess)

    def _nearest(self, cuts: list[_Rows], *, elastic: bool) -> np.ndarray | None:
        """No position changes sides, and unless the rows are `elastic`, nor does any trade."""
        free, lots = self._free, np.zeros_like(self.held)
        if not len(free):
            return lots
        lot, is_long = self.lot[free], self.target[free] > 0
        exact, to_zero = self._exact[free] / lot, -self.held[free] / lot
        reach = 2 + 2 * (lot.max() + 1 - self._left(self._exact)) / lot
        fewest = np.ceil(np.maximum(exact - reach, np.where(is_long, to_zero - NO_TRADE, -np.inf)))
        most = np.floor(np.minimum(exact + reach, np.where(is_long, np.inf, to_zero + NO_TRADE)))
        if not elastic:
            fewest = np.where(self._direction[free] > 0, fewest.clip(min=0), fewest)
            most = np.where(self._direction[free] < 0, most.clip(max=0), most)
        distance = lot / lot.max() * np.where(self._is_kept[free], _UNMEANT, 1)
        rows = self._in_lots(cuts, elastic=elastic) if cuts else None
        if (found := nearest_whole(exact, distance, fewest, most, rows)) is None:
            return None
        lots[free] = found
        return lots

    def _in_lots(self, cuts: list[_Rows], *, elastic: bool) -> WholeRows:
        slopes = sparse.vstack([each.slopes for each in cuts], "csr")
        offset = slopes @ self._trades(np.zeros_like(self.held))
        floors, caps = (
            np.concatenate(x) - offset for x in zip(*(c[2:4] for c in cuts), strict=True)
        )
        is_cash = np.concatenate([[each.gauge.field == CASH] * len(each.caps) for each in cuts])
        by_lot = slopes[:, self._free] @ sparse.diags_array(self.lot[self._free])
        return WholeRows(
            by_lot, floors, caps, np.where(is_cash, _OVERDRAFT, 1) if elastic else None
        )


def _slopes(gauge: Gauge, level: Tensor, trades: Tensor) -> Any:
    """[K, N], sparse. They are 0 for a count, and for a user's function that has no gradient."""
    if not level.requires_grad or not len(level):
        return sparse.csr_array((len(level), len(trades)))

    def gradient(of: Tensor) -> np.ndarray:
        return torch.autograd.grad(of, trades, retain_graph=True)[0].nan_to_num(0, 0, 0).numpy()

    if gauge.is_by_asset:
        return sparse.diags_array(gradient(level.sum())).tocsr()[np.flatnonzero(gauge.at.numpy())]
    return sparse.csr_array(np.array([gradient(each) for each in level]))


def _overshot(rows: _Rows) -> _Rows:
    """The broken ones, tightened by their breach, so that a curved limit is soon met."""
    at = np.flatnonzero(rows.excess > _MET)
    floors, caps = rows.floors[at], rows.caps[at]
    margin = np.minimum(rows.excess[at] + NO_TRADE, (caps - floors) / 4)
    return _Rows(rows.gauge, rows.slopes[at], floors + margin, caps - margin, rows.excess[at])
