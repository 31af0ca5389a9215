"""A part: the results of some seeds of one market under one strategy."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd


class Readable(Protocol):
    """A part, in memory or on disk."""

    @property
    def seeds(self) -> np.ndarray: ...

    @property
    def summary(self) -> pd.DataFrame:
        """A row of metrics and counts for each seed."""

    @property
    def origin(self) -> dict[str, Any]:
        """The "engine" and "device" that ran it, and the "seconds" by stage."""

    def read(self, column: str) -> np.ndarray:
        """One column of results as [S, values for each seed]."""


@dataclass(frozen=True, eq=False)
class Part:
    """`arrays` lead with the seed, or with 1 for what all seeds share."""

    seeds: np.ndarray
    summary: pd.DataFrame
    arrays: dict[str, np.ndarray]
    origin: dict[str, Any]

    def read(self, column: str) -> np.ndarray:
        values = self.arrays[column]
        flat = values.reshape(len(values), -1)
        return np.broadcast_to(flat, (len(self.seeds), flat.shape[1]))


# By the positions of the market and the strategy.
Parts = dict[tuple[int, int], list[Readable]]
