"""What it costs to trade and to borrow."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchswarm.backtest.history import History
from torchswarm.backtest.impact import Impact, impact_rates
from torchswarm.by_asset import ByAsset, Decisions, Quantity
from torchswarm.checks import refusal
from torchswarm.checks.units import BORROWING_BPS, FEE_BPS, TRADING_BPS
from torchswarm.runtime.devices import CPU

BASIS_POINTS = 10_000  # in 1
TRADING = Quantity(
    "cost_bps", low=0, high=1000, hint=" (3 is 0.03% of each trade)", unit=TRADING_BPS
)
BORROWING = Quantity(
    "borrow_bps", low=0, high=100_000, hint=" (50 is 0.5% a year)", unit=BORROWING_BPS
)
FEE = Quantity(
    "fee_bps", low=0, high=1000, hint=" (2 is 0.02% of wealth for each asset traded)", unit=FEE_BPS
)


@dataclass(frozen=True)
class Costs:
    """In basis points: of a unit traded, a year of one that is short, and of wealth for a trade."""

    trading: float | ByAsset = 0.0
    borrowing: float | ByAsset = 0.0
    fee: float | ByAsset = 0.0
    impact: Impact | None = None

    @classmethod
    def read(
        cls, cost_bps: Any = 0, borrow_bps: Any = 0, fee_bps: Any = 0, impact: Any = None
    ) -> Self:
        if not isinstance(impact, Impact | None):
            raise refusal("impact", f"<{type(impact).__name__}>", "give Impact(volumes, amount)")
        given = (TRADING, cost_bps), (BORROWING, borrow_bps), (FEE, fee_bps)
        trading, borrowing, fee = (quantity.read_unless_number(bps) for quantity, bps in given)
        return cls(trading, borrowing, fee, impact)

    @property
    def kinds(self) -> tuple[bool, ...]:
        """Which of them there are."""
        return bool(self.trading), bool(self.borrowing), bool(self.fee), bool(self.impact)

    @property
    def on_trades(self) -> bool:
        return bool(self.trading or self.fee or self.impact)

    def warn_of_units(self) -> None:
        """Of plain numbers. Those by asset are checked with all other such values."""
        for quantity, bps in (
            (TRADING, self.trading),
            (BORROWING, self.borrowing),
            (FEE, self.fee),
        ):
            if bps and not isinstance(bps, ByAsset):
                ByAsset(quantity, bps).warn_of_units()


FREE = Costs()


class Rates(NamedTuple):
    """The costs of G settings as fractions [G, W, N], or as [G, 1, 1] if they are plain numbers."""

    trading: Tensor
    borrowing: Tensor | None = None
    fee: Tensor | None = None
    impact: Tensor | None = None  # infinite where an asset can't be traded, in all settings alike

    @property
    def untradable(self) -> np.ndarray | None:
        """[W, N], if there are any."""
        if self.impact is None or not (found := self.impact[0].isinf().numpy()).any():
            return None
        return found

    @classmethod
    def of(
        cls, costs: Sequence[Costs], assets: Sequence[Hashable], decisions: Decisions,
        history: History,
    ) -> Self:  # fmt: skip
        def fractions(bps: list[float | ByAsset]) -> Tensor:
            # Only an asset that can't be held may lack a value.
            tables = {
                each: np.nan_to_num(each.at(assets, decisions))
                for each in set(bps)
                if isinstance(each, ByAsset)
            }
            arrays = [tables[each] if isinstance(each, ByAsset) else [[each]] for each in bps]
            return (
                torch.tensor(
                    np.array(np.broadcast_arrays(*arrays) if tables else arrays), device=CPU
                )
                / BASIS_POINTS
            )

        optional = [each.borrowing for each in costs], [each.fee for each in costs]
        borrowing, fee = (fractions(bps) if any(bps) else None for bps in optional)
        impacts = [impact_rates(x.impact, assets, decisions, history) for x in costs if x.impact]
        impact = torch.tensor(np.array(impacts), device=CPU) if impacts else None
        return cls(fractions([each.trading for each in costs]), borrowing, fee, impact)

    @classmethod
    def flat(cls, cost: float) -> Self:
        """One fraction on all trades."""
        return cls(torch.full((1, 1, 1), cost, dtype=torch.float64, device=CPU))
