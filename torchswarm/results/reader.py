"""Finding a sweep's parts by name, and joining their columns."""

from collections.abc import Hashable, Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.errors import InputError
from torchswarm.results.case import Case
from torchswarm.results.parts import Parts, Readable
from torchswarm.results.study import Study
from torchswarm.runtime.memory import check_fits
from torchswarm.text import some

_READ_FILES = "ask for one seed, or query the Parquet files with DuckDB"


class Reader:
    """Reads the seeds of `study` alone, though a stored run's parts may hold others."""

    def __init__(self, study: Study, parts: Parts) -> None:
        self._study = study
        self._parts = parts
        self._markets = {name: at for at, name in enumerate(study.markets)}
        self._strategies = {name: at for at, name in enumerate(study.strategies)}

    def case(self, market: Hashable) -> Case:
        return self._study.cases[_position("market", market, self._markets)]

    def origins(self) -> list[dict[str, Any]]:
        return [part.origin for parts in self._parts.values() for part in parts]

    def finished(self, market: Hashable, strategy: Hashable) -> list[Readable]:
        row = _position("market", market, self._markets)
        column = _position("strategy", strategy, self._strategies)
        return self._parts.get((row, column), [])

    def required(self, market: Hashable, strategy: Hashable) -> list[Readable]:
        if parts := self.finished(market, strategy):
            return parts
        raise InputError(f"{strategy!r} has not run on {market!r}; repeat the sweep to finish it")

    def with_masks(self, market: Hashable, strategy: Hashable) -> list[tuple[Readable, np.ndarray]]:
        """The parts that hold some of the study's seeds, each with a mask of those seeds."""
        parts = self.finished(market, strategy)
        masks = (np.isin(part.seeds, self._study.seeds) for part in parts)
        return [(part, mask) for part, mask in zip(parts, masks, strict=True) if mask.any()]

    def blocks(self, market: Hashable, strategy: Hashable, column: str) -> Iterator[np.ndarray]:
        """A column [S, X] a part at a time, so that any number of seeds fits in memory."""
        for part, mask in self.with_masks(market, strategy):
            yield part.read(column)[mask]

    def column(
        self, market: Hashable, strategy: Hashable, seed: Any, column: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chosen seeds that have finished, and their rows [S, X] of a column."""
        case = self.case(market)
        wanted = self._chosen(seed)
        each = len(case.earning_dates)
        if column == "weight":
            each = len(case.windows) * len(case.assets)
        check_fits(8 * len(wanted) * each, f"all {len(wanted):,} seeds", _READ_FILES)
        parts = self.required(market, strategy)
        parts = [part for part in parts if np.isin(part.seeds, wanted).any()]
        if not parts:
            raise InputError(f"seed {seed} has not finished; repeat the sweep to finish it")
        seeds, order = rows_of(parts, wanted)
        return seeds, np.concatenate([part.read(column) for part in parts])[order]

    def weights(self, market: Hashable, strategy: Hashable, seed: Any) -> tuple[Any, np.ndarray]:
        """The seeds, and their weights [S, W, N]. The seed "mean" averages them."""
        decisions = len(self.case(market).windows)
        if not (isinstance(seed, str) and seed == "mean"):
            seeds, flat = self.column(market, strategy, seed, "weight")
            return seeds, flat.reshape(len(seeds), decisions, -1)
        self.required(market, strategy)
        total = np.zeros(1)
        count = 0
        for block in self.blocks(market, strategy, "weight"):
            total = total + block.sum(0)
            count += len(block)
        return ["mean"], (total / count).reshape(1, decisions, -1)

    def _chosen(self, seed: Any) -> np.ndarray:
        known = self._study.seeds
        if seed is None:
            return known
        listed = seed if isinstance(seed, list) and seed else [seed]
        for each in listed:
            if not (isinstance(each, Integral) and each in known):
                raise InputError(
                    f"seed {each!r} is not in this sweep; choose from {some(known[:6])}",
                    parameter="seed",
                )
        return np.array(listed)


def rows_of(parts: Sequence[Readable], wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the `wanted` seeds that the parts hold, and their rows once the parts are joined."""
    rows = pd.Index(np.concatenate([part.seeds for part in parts])).get_indexer(pd.Index(wanted))
    return wanted[rows >= 0], rows[rows >= 0]


def _position(kind: str, name: Hashable, positions: dict[Hashable, int]) -> int:
    if not isinstance(name, Hashable) or name not in positions:
        raise InputError(
            f"this sweep has no {kind} {name!r}; choose from {some(map(repr, positions), 20)}",
            parameter=kind,
        )
    return positions[name]
