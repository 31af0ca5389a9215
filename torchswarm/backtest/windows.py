"""A schedule laid over a market: the rows that each decision learns from and earns on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from torchswarm.data.stretches import Stretches

FEWEST_ROWS = 2  # to learn from
MOST_ROWS = 10**9
_KEY = 2**31  # above any row, so that a start and a stop make one number


@dataclass(frozen=True, eq=False)
class Windows:
    """Decision `d` learns from rows `starts[d]:stops[d]` and earns on `edges[d]:edges[d + 1]`.

    Rows before `scored_from` are traded but not scored, so that schedules can share their dates.
    No trade is made while all weights are within the `band` of their targets.
    """

    starts: np.ndarray
    stops: np.ndarray
    edges: np.ndarray
    scored_from: int = 0
    band: float = 0.0

    has_paths: ClassVar[bool] = False

    def __len__(self) -> int:
        return len(self.stops)

    @property
    def in_sample(self) -> bool:
        return bool(self.edges[0] < self.stops[0])

    @property
    def learning(self) -> list[slice]:
        """The rows that each decision learns from."""
        return list(map(slice, self.starts.tolist(), self.stops.tolist()))

    @property
    def earning(self) -> slice:
        """The rows on which decisions earn and are scored."""
        return slice(max(int(self.edges[0]), self.scored_from), int(self.edges[-1]))

    @property
    def lag(self) -> int:
        """The rows between a decision and its trade."""
        return max(int(self.edges[0] - self.stops[0]), 0)

    @property
    def lengths(self) -> np.ndarray:
        """[W]: the rows that each decision learns from."""
        return self.stops - self.starts

    @property
    def paths(self) -> int:
        """The backtests that one set of decisions makes."""
        return 1

    @property
    def stretches(self) -> Stretches | None:
        """The rows that are learned from, if those have gaps."""
        return None

    @property
    def priced_on(self) -> np.ndarray:
        """For each trade of a path, the last row that its costs know."""
        return self.stops - 1

    def totals(self, values: Any) -> np.ndarray:
        """[W]: the sums of `values` [T] over the rows that each decision learns from."""
        running = np.r_[0, np.cumsum(values)]
        return running[self.stops] - running[self.starts]

    def on_paths(self, by_decision: Any) -> Any:
        """From an array or a tensor [R, W, ...] to [R x paths, trades, ...]."""
        return by_decision

    def of_trades(self, by_trade: Any) -> Any:
        """The other way, to [R, W, the trades of a decision, ...]."""
        return by_trade[:, :, None]

    def take(self, decisions: slice) -> "Windows":
        """Some of them, to learn from."""
        stops = self.stops[decisions]
        return Windows(self.starts[decisions], stops, np.append(stops, self.edges[-1]))

    @classmethod
    def union(cls, all_windows: Sequence["Windows"]) -> "Windows":
        """The distinct windows of several schedules, by date. They serve to learn, not to trade."""
        if len(all_windows) == 1:
            return all_windows[0]
        stops, starts = np.divmod(np.unique(np.concatenate([w._keys for w in all_windows])), _KEY)
        return cls(starts, stops, np.append(stops, all_windows[0].edges[-1]))

    def positions_in(self, union: "Windows") -> np.ndarray:
        return union._keys.searchsorted(self._keys)

    @property
    def _keys(self) -> np.ndarray:
        return self.stops.astype(np.int64) * _KEY + self.starts

    def training(self) -> "Windows":
        """The first decision alone, held through the very rows that it learned from."""
        return Windows(self.starts[:1], self.stops[:1], np.array([self.starts[0], self.stops[0]]))
