"""Finding a sweep's results by the names of markets and settings."""

from collections import defaultdict
from collections.abc import Hashable
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from torchswarm.errors import InputError
from torchswarm.results.case import Case
from torchswarm.results.exclusions import from_runs
from torchswarm.results.finished import Finished, Piece
from torchswarm.results.parts import Parts, Readable
from torchswarm.results.study import Setting, Study
from torchswarm.runtime.memory import check_fits
from torchswarm.text import some

_READ_FILES = "ask for one seed, or query the Parquet files with DuckDB"


class Reader:
    def __init__(self, study: Study, parts: Parts) -> None:
        self.study = study
        self._parts = parts
        self._markets = {name: at for at, name in enumerate(study.markets)}
        self._settings = {setting.name: at for at, setting in enumerate(study.settings)}

    def market(self, name: Hashable) -> int:
        return _position("market", name, self._markets)

    def position(self, strategy: Hashable) -> int:
        return _position("strategy", strategy, self._settings)

    def setting(self, market: Hashable, strategy: Hashable) -> Setting:
        """The setting of that name, unless it is impossible on this market."""
        setting = self.study.settings[self.position(strategy)]
        if reason := setting.impossible.get(self.market(market)):
            raise InputError(f"{strategy!r} could not run on {market!r}: {reason}")
        return setting

    def case(self, market: Hashable, strategy: Hashable) -> Case:
        return self.study.case(self.market(market), self.setting(market, strategy).schedule)

    def reasons(self, market: int, setting: Setting | None = None) -> pd.DataFrame:
        """Why assets were left out of one setting's decisions, or of any setting's."""
        study = self.study
        case = study.cases[market] if setting is None else study.case(market, setting.schedule)
        return case.reasons(self.unforecast(market, setting))

    def unforecast(self, market: int, setting: Setting | None) -> np.ndarray:
        """[W, N]: the assets that one setting, or any, had no forecast for."""
        study = self.study
        case = study.cases[market] if setting is None else study.case(market, setting.schedule)
        unforecast = np.zeros((len(case.windows), len(case.assets)), bool)
        for own in study.settings if setting is None else [setting]:
            for part, _ in self._places.get((market, str(own.name)), ())[:1]:
                if runs := part.origin.get("unforecast"):
                    windows = study.windows[market][own.schedule]
                    marked = from_runs(runs, len(windows), len(case.assets))
                    unforecast[windows.positions_in(case.windows)] |= marked
        return unforecast

    def origins(self) -> list[dict[str, Any]]:
        return [part.origin for parts in self._parts.values() for part in parts]

    def groups(self, market: int) -> list[Finished]:
        """All the settings that have some finished seed, joined where they share their parts."""
        alike = defaultdict(list)
        for at, setting in enumerate(self.study.settings):
            if places := self._places.get((market, str(setting.name))):
                alike[tuple(id(part) for part, _ in places)].append(at)
        groups = (self._finished(market, positions) for positions in alike.values())
        return [group for group in groups if len(group.seeds)]

    def one(self, market: Hashable, strategy: Hashable) -> Finished:
        setting = self.setting(market, strategy)
        if (self.market(market), str(setting.name)) not in self._places:
            raise InputError(
                f"{strategy!r} has not run on {market!r}; repeat the sweep to finish it"
            )
        return self._finished(self.market(market), [self.position(strategy)])

    def column(
        self, market: Hashable, strategy: Hashable, seed: Any, column: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chosen seeds that have finished, and their rows [S, X] of a column."""
        case = self.case(market, strategy)
        wanted = self._chosen(seed)
        each = len(case.earning_dates) * case.windows.paths
        if column == "weight":
            each = len(case.windows) * len(case.assets)
        check_fits(8 * len(wanted) * each, f"all {len(wanted):,} seeds", _READ_FILES)
        finished = self.one(market, strategy)
        if not np.isin(wanted, finished.seeds).any():
            raise InputError(f"seed {seed} has not finished; repeat the sweep to finish it")
        seeds, values = finished.column(column, wanted)
        return seeds, values[0]

    def weights(self, market: Hashable, strategy: Hashable, seed: Any) -> tuple[Any, np.ndarray]:
        """The seeds, and their weights [S, W, N]. The seed "mean" averages them."""
        decisions = len(self.case(market, strategy).windows)
        if not (isinstance(seed, str) and seed == "mean"):
            seeds, flat = self.column(market, strategy, seed, "weight")
            return seeds, flat.reshape(len(seeds), decisions, -1)
        return ["mean"], self.one(market, strategy).mean_weights().reshape(1, decisions, -1)

    def clusters(self, market: Hashable, strategy: Hashable) -> np.ndarray | None:
        """[W, N], or None without clustering."""
        finished = self.one(market, strategy)
        if (finished.settings[0].strategy or {})["clustering"] is None:
            return None
        return finished.pieces[0].part.read("cluster")[0, 0].reshape(len(finished.case.windows), -1)

    @cached_property
    def _places(self) -> dict[tuple[int, str], list[tuple[Readable, int]]]:
        """By market and name: each part that holds the setting, and its row there."""
        places = defaultdict(list)
        for market, parts in self._parts.items():
            for part in parts:
                for row, name in enumerate(part.settings):
                    places[market, name].append((part, row))
        return dict(places)

    def _finished(self, market: int, positions: list[int]) -> Finished:
        places = (self._places[market, str(self.study.settings[at].name)] for at in positions)
        pieces = [
            Piece(alike[0][0], np.array([row for _, row in alike]))
            for alike in zip(*places, strict=True)
        ]
        return Finished(self.study, market, np.array(positions), pieces)

    def _chosen(self, seed: Any) -> np.ndarray:
        known = self.study.seeds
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


def _position(kind: str, name: Hashable, positions: dict[Hashable, int]) -> int:
    if not isinstance(name, Hashable) or name not in positions:
        raise InputError(
            f"this sweep has no {kind} {name!r}; choose from {some(map(repr, positions), 20)}",
            parameter=kind,
        )
    return positions[name]
