"""What the strategies of one market are judged against."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np

from torchswarm.checks import refusal
from torchswarm.results.case import EQUAL_WEIGHT
from torchswarm.results.comparison.standings import Standings
from torchswarm.text import plain, some

CASH = "cash"


@dataclass(frozen=True, eq=False)
class Rival:
    """Equal weights on each setting's own terms, unless it has `own_returns` [T].

    Attributes:
        words: its name in a sentence.
        row: its place among the settings, if it is one.
    """

    standings: Standings
    name: Hashable = EQUAL_WEIGHT
    words: str = "equal weights"
    own_returns: np.ndarray | None = None
    row: int | None = None
    is_cash: bool = False

    @classmethod
    def named(cls, name: Hashable, standings: Standings) -> Self:
        """A user's own names come first."""
        rows = {setting.name: row for row, setting in enumerate(standings.settings)}
        benchmarks = standings.data.benchmarks
        if name is None:
            return cls(standings)
        if isinstance(name, Hashable) and name in rows:
            return cls(standings, name, plain(name), standings.returns[rows[name]], rows[name])
        if isinstance(name, Hashable) and name in benchmarks:
            returns = benchmarks[name].to_numpy()[len(benchmarks) - len(standings.rate) :]
            return cls(standings, name, plain(name), returns)
        if isinstance(name, str) and name == CASH:
            return cls(standings, CASH, CASH, standings.rate.to_numpy(), is_cash=True)
        if isinstance(name, str) and name == EQUAL_WEIGHT:
            return cls(standings)
        known = some(map(repr, [CASH, EQUAL_WEIGHT, *benchmarks, *rows]), 12)
        raise refusal("against", name, f"on {standings.name!r}, choose from {known}")

    def returns(self, rows: np.ndarray) -> np.ndarray:
        """[rows, T], for those settings. NaN where a benchmark has none."""
        if self.own_returns is None:
            return self.standings.equal_returns(rows)
        return np.broadcast_to(self.own_returns, (len(rows), len(self.own_returns)))

    def sharpe(self, returns: np.ndarray) -> float:
        """Of its `returns` [L] on the last L rows. That of cash counts as 0."""
        return 0.0 if self.is_cash else self.standings.sharpe_of_known(returns)
