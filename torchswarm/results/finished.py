"""Joining the parts that hold the same settings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchswarm.backtest import RISKS, returns_since
from torchswarm.results.case import Case
from torchswarm.results.parts import Columns, Readable, rows_in
from torchswarm.results.scoring import rescored, with_risks
from torchswarm.results.study import Setting, Study


class Piece(NamedTuple):
    """The `rows` [G] of a part that hold some settings."""

    part: Readable
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Finished:
    """G settings of a study, at `positions`, whose seeds on one market are in the same parts.

    A stored run's parts may hold other settings and seeds, which are passed over.
    """

    study: Study
    market: int
    positions: np.ndarray
    pieces: Sequence[Piece]

    @property
    def settings(self) -> list[Setting]:
        return [self.study.settings[at] for at in self.positions.tolist()]

    @property
    def case(self) -> Case:
        return self.study.case(self.market, self.study.settings[self.positions[0]].schedule)

    @cached_property
    def seeds(self) -> np.ndarray:
        """The study's seeds that have finished, in its order."""
        return _rows_of([piece.part.seeds for piece in self.pieces], self.study.seeds)[0]

    @property
    def seeds_agree(self) -> bool:
        """Whether that is known without reading the weights."""
        return len(self.pieces) == 1 and self.pieces[0].part.seeds_agree

    def metrics(self) -> Columns:
        """A row for each setting, then each of `seeds`, and then each path."""
        paths = self.study.paths
        tables = []
        places = []
        done = 0
        for part, rows in self.pieces:
            table, start = part.summary
            count = len(part.seeds) * paths
            table = rows_in([table], (rows[:, None] * count + np.arange(count)).ravel())
            if start not in (None, self.study.scored_from[self.market]):
                table = rescored(table, part.read("weight")[rows], self.case, self.settings)
            elif RISKS[0] not in table:
                table = with_risks(table, self._scored(part.read("net_return")[rows]))
            tables.append(table)
            places.append(done + np.arange(len(rows) * count).reshape(len(rows), -1, paths))
            done += len(rows) * count
        order = _rows_of([piece.part.seeds for piece in self.pieces], self.seeds)[1]
        return rows_in(tables, np.hstack(places)[:, order].ravel())

    def fallbacks(self) -> np.ndarray:
        """[G]: the decisions without a portfolio, over all seeds."""
        total = np.zeros(len(self.positions), int)
        for part, rows in self.pieces:
            counts = part.summary.metrics["fallbacks"][:: self.study.paths]
            counts = counts.reshape(-1, len(part.seeds))
            total += counts[rows][:, np.isin(part.seeds, self.seeds)].sum(1)
        return total

    def blocks(self, column: str) -> Iterator[np.ndarray]:
        """A column [G, s, X] a part at a time, so that any number of seeds fits in memory."""
        for _, values in self._read(column, self.seeds):
            yield values

    def mean_weights(self) -> np.ndarray:
        """[G, W x N], over the seeds."""
        return sum((block.sum(1) for block in self.blocks("weight")), np.zeros(1)) / len(self.seeds)

    def column(self, column: str, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the `wanted` seeds that have finished, and their values [G, S, X]."""
        seeds, values = zip(*self._read(column, wanted), strict=True)
        found, order = _rows_of(seeds, wanted)
        return found, np.concatenate(values, 1)[:, order]

    def returns_of(self, seeds: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """[G, T]: each setting's returns under its own one of `seeds` [G] and of `paths` [G]."""
        returns = np.empty((len(seeds), len(self.case.earning_dates)))
        for part, rows in self.pieces:
            columns = pd.Index(part.seeds).get_indexer(pd.Index(seeds))
            if (held := columns >= 0).any():
                every = part.read("net_return")
                by_path = every.reshape(*every.shape[:2], self.study.paths, -1)
                returns[held] = self._scored(by_path[rows[held], columns[held], paths[held]])
        return returns

    def _read(self, column: str, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for part, rows in self.pieces:
            if len(columns := np.flatnonzero(np.isin(part.seeds, wanted))):
                values = part.read(column)[np.ix_(rows, columns)]
                yield (
                    part.seeds[columns],
                    self._scored(values) if column == "net_return" else values,
                )

    def _scored(self, returns: np.ndarray) -> np.ndarray:
        windows = self.case.windows
        skipped = windows.earning.start - int(windows.edges[0])
        return returns_since(torch.from_numpy(returns), skipped).numpy()


def _rows_of(held: Sequence[np.ndarray], wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the `wanted` seeds that are `held`, and their places once those are joined."""
    joined = np.concatenate(held)
    if np.array_equal(joined, wanted):
        return joined, np.arange(len(joined))
    rows = pd.Index(joined).get_indexer(pd.Index(wanted))
    return wanted[rows >= 0], rows[rows >= 0]
