"""A part: the results of some seeds of one market under one strategy."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

STAGES = ("estimation", "clustering", "solve", "backtest")


class Readable(Protocol):
    """A part, in memory or on disk."""

    @property
    def seeds(self) -> np.ndarray: ...

    @property
    def summary(self) -> pd.DataFrame:
        """A row of metrics and counts for each seed."""

    @property
    def origin(self) -> dict[str, Any]:
        """The "engine" and "device" that ran it, and the "seconds" in each of `STAGES`."""

    @property
    def linkage(self) -> np.ndarray | None:
        """The last window's tree of assets, if the strategy clusters."""

    def read(self, column: str) -> np.ndarray:
        """One column of results as [S, values for each seed]."""


@dataclass(frozen=True, eq=False)
class Part:
    """`arrays` and `metrics` lead with the seed, or with 1 for what all seeds share."""

    seeds: np.ndarray
    metrics: pd.DataFrame
    arrays: dict[str, np.ndarray]
    origin: dict[str, Any]
    linkage: np.ndarray | None

    @property
    def summary(self) -> pd.DataFrame:
        if len(self.metrics) == len(self.seeds):
            return self.metrics
        return self.metrics.take(np.zeros(len(self.seeds), int)).reset_index(drop=True)

    def read(self, column: str) -> np.ndarray:
        values = self.arrays[column]
        flat = values.reshape(len(values), -1)
        return np.broadcast_to(flat, (len(self.seeds), flat.shape[1]))

    def standing_for(self, seeds: np.ndarray) -> Self:
        """The results of its one seed as those of `seeds`, without a copy."""
        return replace(self, seeds=seeds)


# By the positions of the market and the strategy.
Parts = dict[tuple[int, int], list[Readable]]
