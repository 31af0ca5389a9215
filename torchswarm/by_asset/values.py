"""A value by asset, and what each decision knows of it."""

import hashlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from torchswarm.by_asset.age import warn_of_age
from torchswarm.checks.units import warn_of_units
from torchswarm.data.clock.known import Timeline
from torchswarm.data.messages import when
from torchswarm.errors import InputError, warn
from torchswarm.text import some

if TYPE_CHECKING:
    from torchswarm.by_asset.quantity import Quantity


_PLAIN = (float, str, int, type(None))


class Decisions(NamedTuple):
    """W decisions on a market: the labels of all its `rows`, and the one [W] that each falls on."""

    rows: pd.Index
    positions: np.ndarray

    @classmethod
    def numbered(cls, count: int) -> "Decisions":
        """For problems that have no dates."""
        return cls(pd.RangeIndex(count), np.arange(count))

    @property
    def dates(self) -> pd.Index:
        return self.rows[self.positions]


class ByAsset:
    """A checked copy of what a user gave. Equal contents compare and hash alike.

    Attributes:
        quantity: what the values are, and the rules on them.
        given: a number, an array in the assets' order, a Series by label, or a DataFrame of dates
            x assets. NaN is no value.
        period: what the rows were labelled by, such as "month". They are dated by its last day.
    """

    def __init__(self, quantity: "Quantity", given: Any, period: str | None = None) -> None:
        self.quantity = quantity
        self.given = given
        self.period = period

    @property
    def is_dated(self) -> bool:
        return isinstance(self.given, pd.DataFrame)

    @cached_property
    def labels(self) -> list[Hashable]:
        """The assets that it names."""
        return self.given.axes[-1].tolist() if hasattr(self.given, "axes") else []

    @cached_property
    def numbers(self) -> np.ndarray:
        """All its values, in no order."""
        values = np.ravel(np.asarray(self.given, dtype=float))
        return values[~np.isnan(values)]

    @cached_property
    def beginnings(self) -> frozenset[Hashable]:
        """The assets that have a value, each with its first date if there are dates."""
        given = self.given
        if not self.is_dated:
            return frozenset(given.dropna().index if self.labels else ())
        present = given.notna().to_numpy()
        firsts = given.index[present.argmax(0)[present.any(0)]]
        return frozenset(zip(given.columns[present.any(0)], firsts, strict=True))

    @cached_property
    def digest(self) -> str:
        """The same for the same values, labels and dates, in any process and column order."""
        names = list(map(repr, self.labels))
        values = np.asarray(self.given, dtype=float)
        if names:
            values = values[..., np.argsort(names)]
        rows = list(map(str, self.given.index)) if self.is_dated else []
        # Equal numbers must hash alike, whatever the sign of a zero or the bits of a NaN.
        content = np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes()
        return hashlib.sha256(
            repr((sorted(names), rows, values.ndim)).encode() + content
        ).hexdigest()

    def at(self, assets: Sequence[Hashable], decisions: Decisions) -> np.ndarray:
        """[W, N]: each asset's last value that the decision knows, or NaN."""
        shape = len(decisions.positions), len(assets)
        given = self.given
        if not hasattr(given, "axes"):
            if np.ndim(given) and len(given) != len(assets):
                raise InputError(
                    self.quantity.subject + f" has {len(given)} values for {len(assets)} assets; "
                    "give one number, one per asset, or a mapping by label"
                )
            return np.broadcast_to(given, shape).copy()
        if self.is_dated:
            known = self._carried_forward[self.latest(decisions.rows)[decisions.positions]]
        else:
            known = given.to_numpy()
        columns = self._columns_of(assets)
        values = np.where(columns >= 0, known[..., columns], self.quantity.unnamed)
        return np.broadcast_to(values, shape).copy()

    def latest(self, rows: pd.Index) -> np.ndarray:
        """[T]: the last of its own rows that each of a market's `rows` knows, or -1."""
        return self._beside(rows).latest if self.is_dated else np.zeros(len(rows), int)

    def check_labels(self, all_assets: Sequence[Sequence[Hashable]]) -> None:
        """Refuse, or warn of, labels that are in none of the markets."""
        known = set(self.quantity.also_names).union(*all_assets)
        unknown = [label for label in self.labels if label not in known]
        if not unknown:
            return
        fault = self.quantity.subject + f" names {some(map(repr, unknown))}, which no market holds"
        if not self.quantity.may_name_others or len(unknown) == len(self.labels):
            raise InputError(fault + f"; use labels such as {some(map(repr, all_assets[0]))}")
        warn(fault + ", so those values are not used; check the spelling, or drop them")

    def check_complete(
        self, assets: Sequence[Hashable], decisions: Decisions, usable: np.ndarray
    ) -> None:
        """Refuse to go on without a value for an asset that a decision can use [W, N]."""
        lacking = np.isnan(self.at(assets, decisions)) & usable
        if self.quantity.may_lack or not lacking.any():
            return
        listed = some(repr(assets[at]) for at in np.flatnonzero(lacking.any(0)).tolist())
        first = decisions.dates[int(lacking.any(1).argmax())]
        dated = f" dated {when(first)} or earlier" if self.is_dated else ""
        raise InputError(
            self.quantity.subject + f" has no value{dated} for {listed}; give each asset that can "
            "be held a value, even if it is 0"
        )

    def warn_of_units(self) -> None:
        if self.quantity.unit is not None:
            warn_of_units(self.quantity.subject, self.numbers, self.quantity.unit)

    def warn_of_dates(
        self, assets: Sequence[Hashable], decisions: Decisions, usable: np.ndarray
    ) -> None:
        """Of values that reach decisions too late, too early, or long after they have stopped."""
        if not self.is_dated:
            return
        timeline = self._beside(decisions.rows)
        timeline.warn_if_late(self._carried_forward[:-1], decisions.positions)
        timeline.warn_if_early(decisions.positions)
        if self.quantity.goes_stale:
            last_used = np.where(usable, decisions.positions[:, None], -1).max(0)
            names = self.quantity.also_names
            columns = np.append(self._columns_of(assets), self._columns_of(names))
            until = np.append(last_used, np.full(len(names), decisions.positions.max()))
            used = (columns >= 0) & (until >= 0)
            table = self.given.take(columns[used], axis=1)
            warn_of_age(self.quantity.subject, table, decisions.rows[until[used]])

    def __eq__(self, other: object) -> bool:
        is_same = isinstance(other, ByAsset) and self.digest == other.digest
        return is_same and self.period == getattr(other, "period", None)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        if not np.ndim(self.given):
            return repr(self.given)
        dates = f"{len(self.given):,} dates x " if self.is_dated else ""
        return f"ByAsset({dates}{self.given.shape[-1]:,} assets, {self.digest[:6]})"

    @cached_property
    def _carried_forward(self) -> np.ndarray:
        """The table with its blanks filled from above, and a last row of NaN for "none yet"."""
        return np.vstack([self.given.ffill().to_numpy(), np.full(self.given.shape[1], np.nan)])

    def _columns_of(self, assets: Sequence[Hashable]) -> np.ndarray:
        """The place of each among its labels, or -1."""
        place = {label: at for at, label in enumerate(self.labels)}
        listed = assets.tolist() if isinstance(assets, pd.Index) else assets  # quicker to walk
        return np.array([place.get(label, -1) for label in listed], int)

    def _beside(self, rows: pd.Index) -> Timeline:
        """The last timeline is kept, since every setting of a grid asks about the same rows."""
        timeline = vars(self).get("_timeline")
        if timeline is None or timeline.rows is not rows:
            timeline = Timeline(rows, self.given.index, self.quantity.subject, self.period)
            vars(self)["_timeline"] = timeline
        return timeline


def values_in(settings: Any) -> Iterator[ByAsset]:
    """Every value by asset in some settings, however deep among their records."""
    return (each for each in tables_in(settings) if each.quantity.of_assets)


def tables_in(settings: Any) -> Iterator[ByAsset]:
    """The same with the values by factor, by view or by date alone."""
    if isinstance(settings, ByAsset):
        yield settings
    elif is_dataclass(settings) and not isinstance(settings, type):
        yield from tables_in([getattr(settings, field.name, None) for field in fields(settings)])
    elif isinstance(settings, Mapping | list | tuple):
        for item in settings.values() if isinstance(settings, Mapping) else settings:
            if not isinstance(item, _PLAIN):
                yield from tables_in(item)
