"""A part: the results of some settings and seeds on one market, under one schedule."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

STAGES = ("estimation", "clustering", "solve", "backtest")

# A table, by column. Building and joining DataFrames would take longer than scoring a small part.
Columns = dict[str, np.ndarray]


class Summary(NamedTuple):
    """`metrics` has a row for each setting, seed and path, scored from the market's row `start`."""

    metrics: Columns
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
        setting the count of dates "in_breach", the hedges that it was "shrunk_by" and any
        "wide_gap", and a worker's "warnings".
        """

    @property
    def linkage(self) -> np.ndarray | None:
        """The last window's tree of assets, if the settings cluster."""

    def read(self, column: str) -> np.ndarray:
        """One column of results as [G, S, X]. Returns are all the schedule's, path by path."""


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
        return self.arrays["weight"].shape[1] == 1

    @property
    def summary(self) -> Summary:
        if not self.seeds_agree or len(self.seeds) == 1:
            return self.scores
        own = np.arange(len(self.scores.metrics["periods"])).reshape(len(self.settings), 1, -1)
        rows = own.repeat(len(self.seeds), 1).ravel()
        return self.scores._replace(metrics=rows_in([self.scores.metrics], rows))

    def read(self, column: str) -> np.ndarray:
        values = self.arrays[column]
        flat = values.reshape(*values.shape[:2], -1)
        return np.broadcast_to(flat, (len(self.settings), len(self.seeds), flat.shape[2]))

    def standing_for(self, seeds: np.ndarray) -> Self:
        """The results of its one seed as those of `seeds`, without a copy."""
        return replace(self, seeds=seeds)


def rows_in(tables: Sequence[Columns], rows: np.ndarray) -> Columns:
    """Some `rows` of the `tables` end to end. One that lacks a column has NaN there."""
    if len(tables) == 1:
        return {name: column[rows] for name, column in tables[0].items()}
    with_blanks = [(table, np.full(len(table["periods"]), np.nan)) for table in tables]
    return {
        name: np.concatenate([table.get(name, blank) for table, blank in with_blanks])[rows]
        for name in dict.fromkeys(chain(*tables))
    }


# By the position of the market.
Parts = dict[int, list[Readable]]
