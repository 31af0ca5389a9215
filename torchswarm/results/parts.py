"""A part: the results of some settings and seeds on one market, under one schedule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

STAGES = ("estimation", "clustering", "solve", "backtest")


class Summary(NamedTuple):
    """`metrics` has a row for each setting and then seed, scored from the market's row `start`."""

    metrics: pd.DataFrame
    start: int | None  # None is the first row on which the schedule earns


class Readable(Protocol):
    """A part of G settings and S seeds, in memory or on disk."""

    @property
    def settings(self) -> Sequence[str]:
        """Their names, as text."""

    @property
    def seeds(self) -> np.ndarray: ...

    @property
    def seeds_agree(self) -> bool:
        """Whether one result is known to stand for all its seeds."""

    @property
    def summary(self) -> Summary: ...

    @property
    def origin(self) -> dict[str, Any]:
        """The "engine" and "device" that ran it, and the "seconds" in each of `STAGES`.

        Where there is anything to say, it also has the runs of assets that were "unforecast", by
        setting the count of dates "in_breach", and a worker's "warnings".
        """

    @property
    def linkage(self) -> np.ndarray | None:
        """The last window's tree of assets, if the settings cluster."""

    def read(self, column: str) -> np.ndarray:
        """One column of results as [G, S, X]. Returns start with the schedule's first."""


@dataclass(frozen=True, eq=False)
class Part:
    """`arrays` lead with [G, S], or with 1 for what is shared. `scores` has those rows too."""

    settings: Sequence[str]
    seeds: np.ndarray
    scores: Summary
    arrays: dict[str, np.ndarray]
    origin: dict[str, Any]
    linkage: np.ndarray | None

    @property
    def seeds_agree(self) -> bool:
        return len(self.scores.metrics) == len(self.settings)

    @property
    def summary(self) -> Summary:
        if not self.seeds_agree or len(self.seeds) == 1:
            return self.scores
        rows = np.arange(len(self.settings)).repeat(len(self.seeds))
        return self.scores._replace(metrics=self.scores.metrics.take(rows).reset_index(drop=True))

    def read(self, column: str) -> np.ndarray:
        values = self.arrays[column]
        flat = values.reshape(*values.shape[:2], -1)
        return np.broadcast_to(flat, (len(self.settings), len(self.seeds), flat.shape[2]))

    def standing_for(self, seeds: np.ndarray) -> Self:
        """The results of its one seed as those of `seeds`, without a copy."""
        return replace(self, seeds=seeds)


# By the position of the market.
Parts = dict[int, list[Readable]]
