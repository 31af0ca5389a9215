"""One file as the money traded a day, by date and asset."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchswarm.data import volumes
from torchswarm.data.frames import refuse_cells
from torchswarm.data.frequency import DAILY, usual_periods
from torchswarm.data.messages import when
from torchswarm.data.reading import crsp, layout
from torchswarm.data.reading.layout import Layout
from torchswarm.data.reading.numerals import is_text
from torchswarm.data.reading.options import Options
from torchswarm.data.reading.table import Table
from torchswarm.data.reading.values import as_one_frame, blank_outside, frame_of
from torchswarm.data.reading.volume_cells import closes_of, counts_of, without_letters
from torchswarm.data.reading.volume_choice import AS_MONEY, EITHER, Choice, Volume
from torchswarm.data.reading.volume_layout import Fields, find_fields
from torchswarm.data.reading.volume_words import is_volume
from torchswarm.errors import InputError, keyword, option, warn
from torchswarm.text import some

_TRADING_DAYS = 252
_COIN = re.compile(r"[A-Z0-9]+-(USD|EUR|GBP)")
_ADJUSTED = (
    "shares are multiplied by an adjusted close, which may understate the money traded before a "
    "dividend or a split; " + option("prices") + " gives plain closes for"
)
_OF_COINS = "Yahoo's volume of a coin is money already, so pass " + EITHER + " for"
_OF_INDICES = "an index's level is not the price of the shares traded, so this is not money"


@dataclass
class VolumeReader:
    """Reads each file of a source. It `keeps_shares` if prices are to come from elsewhere."""

    options: Options
    unit: str | None
    keeps_shares: bool
    notes: dict[str, list[str]] = field(default_factory=dict)
    empty_rows: list[str] = field(default_factory=list)

    def __call__(self, tables: list[Table], stem: str) -> pd.DataFrame:
        return as_one_frame(tables, stem, self.options, self._volumes_in)

    def report(self, dates: pd.Index) -> None:
        """Warn once of each finding, however many files it was made in. `dates` are all theirs."""
        if self.empty_rows:
            lost = sorted(set(self.empty_rows) - set(map(when, dates)))
            self._note("dates with no price, or no volume at all, are left out", lost)
        for finding, places in self.notes.items():
            warn(finding + f": {some(dict.fromkeys(places))}")

    def _note(self, finding: str, places: Iterable[str]) -> None:
        if listed := list(places):
            self.notes.setdefault(finding, []).extend(listed)

    def _volumes_in(
        self, table: Table, dates: pd.DatetimeIndex, options: Options, name: str
    ) -> pd.DataFrame:
        days = dates.unique().sort_values()
        periods = (usual_periods(days) if len(days) > 2 else None) or _TRADING_DAYS
        found = find_fields(table, dates, options)
        if found is None:
            frame, is_bars = self._of_wide(table, dates, name), False
        else:
            frame = self._of_fields(table, dates, *found, name, is_monthly=periods == 12)
            is_bars = any(fields.close is not None for fields in found[0].values())
        if periods >= DAILY:
            return frame
        span = _TRADING_DAYS / periods
        rows = f"the rows are {span:.3g} trading days apart, and each volume is taken for "
        if not is_bars:
            self._note(rows + "one day's; divide them if they are totals", frame.columns)
            return frame
        self._note(rows + "their total and divided by that", frame.columns)
        return frame / span

    def _of_wide(self, table: Table, dates: pd.DatetimeIndex, name: str) -> pd.DataFrame:
        others, texts = layout.beside_dates(table)
        texts = [n for n in texts if is_text(without_letters(table.columns[n]))]
        numeric = [n for n in others if n not in texts]
        layout.require_numbers(table, numeric, texts)
        if self.options.labels or (len(numeric) == 1 and not table.labels[numeric[0]]):
            place = layout.find_layout(table, dates, self.options.labels, self.options.decimal)
        else:
            place = layout.wide(table, numeric, texts, "volumes")
        if self.unit is None:
            raise InputError(
                f"no column is headed like Volume among {some(table.labels[n] for n in numeric)}. "
                "If each holds an asset's volumes, pass "
                + AS_MONEY
                + ", or "
                + keyword("unit", "shares")
                + " with "
                + option("prices")
                + "; if one does, name it with "
                + option("column")
                + " too"
            )
        if self.unit == "shares" and not self.keeps_shares:
            raise _no_close()
        inside = self.options.within(dates)
        table = blank_outside(table, place, inside)
        values = counts_of(table, list(place.assets.values()), self.options.decimal)
        frame = frame_of(table, place, dates, values, name, "volumes")
        _refuse_negative(frame, "volumes")
        volumes.refuse_prices(frame)
        return self._only(frame, dates[~inside | ~np.isnan(values).all(axis=1)])

    def _of_fields(
        self,
        table: Table,
        dates: pd.DatetimeIndex,
        assets: dict[str | None, Fields],
        tickers: int | None,
        name: str,
        *,
        is_monthly: bool,
    ) -> pd.DataFrame:
        every = list(assets.values())
        if not any(h.kind != "value" for fields in every for h in fields.volumes.values()):
            raise InputError(
                f"there are no volumes among {some(every[0].labels.values(), 12)}: export them "
                "with the prices, or name their column with " + option("column")
            )
        inside = self.options.within(dates)
        used = [n for fields in every for n in (*fields.volumes, fields.close) if n is not None]
        table = blank_outside(table, Layout({str(n): n for n in used}), inside)
        place = Layout(dict.fromkeys(assets, 0), tickers)

        def framed(values: np.ndarray) -> pd.DataFrame:
            return frame_of(table, place, dates, values, name, "volumes")

        closes = np.column_stack([closes_of(table, each, self.options.decimal) for each in every])
        found = [
            self._volume_of(table, fields, closes[:, at], asset or name, is_monthly)
            for at, (asset, fields) in enumerate(assets.items())
        ]
        counts = np.column_stack([volume.values for volume in found])
        if (counts < 0).any():
            _refuse_negative(framed(counts), "volumes")
        if self.unit and not any(is_volume(volume.label) for volume in found):
            volumes.refuse_prices(framed(counts))
        to_price = np.array([volume.in_shares and not self.keeps_shares for volume in found])
        if (to_price & (closes < 0)).any():
            _refuse_negative(framed(closes), "closes")
        paid = np.where(closes > 0, closes, np.nan)
        money = np.where(to_price & (counts != 0), counts * paid, counts)
        is_filled = ~np.isnan(closes).all(axis=1)
        if self.keeps_shares or not is_filled.any():  # the file's closes do not set the dates
            is_filled |= ~np.isnan(counts).all(axis=1)
        kept = dates.isin(dates[is_filled | ~inside])
        if (lost := (counts > 0) & (np.isnan(money) | ~kept[:, None])).any():
            self._note(volumes.UNPRICED, volumes.firsts(framed(np.where(lost, 1, np.nan)) > 0))
        frame = framed(money)
        if to_price.any() and self.unit is None:
            self._doubt(frame.columns if tickers is not None else frame.columns[to_price])
        return self._only(frame, dates[kept])

    def _only(self, frame: pd.DataFrame, dates: pd.Index) -> pd.DataFrame:
        """Without the empty rows, which `read_prices` leaves out too."""
        kept = frame.index.isin(dates)
        if not kept.any():
            return frame
        self.empty_rows += map(when, frame.index[~kept])
        return frame[kept]

    def _volume_of(
        self, table: Table, fields: Fields, closes: np.ndarray, asset: str, is_monthly: bool
    ) -> Volume:
        if not fields.volumes:
            return Volume("", np.full(len(closes), np.nan), in_shares=False)

        def read(column: int) -> np.ndarray:
            values = counts_of(table, [column], self.options.decimal)[:, 0]
            if any(map(crsp.is_price, fields.labels.values())):
                values = crsp.shares_of(values, fields.labels[column], is_monthly=is_monthly)
            return fields.volumes[column].scale * values

        choice = Choice(fields, read, closes, lambda text: self._note(text, [asset]))
        volume = choice.volume(self.unit)
        if volume.in_shares and not self.keeps_shares:
            if fields.close is None:
                raise _no_close()
            if fields.is_adjusted:
                self._note(_ADJUSTED, [asset])
        return volume

    def _doubt(self, assets: pd.Index) -> None:
        """Yahoo's tickers show when a volume times the close is not money."""
        self._note(_OF_COINS, filter(_COIN.fullmatch, assets))
        self._note(_OF_INDICES, (asset for asset in assets if asset.startswith("^")))


def _no_close() -> InputError:
    return InputError(
        "the volumes are taken for shares, and no one column holds their close: pass "
        + option("prices")
        + ", or "
        + AS_MONEY
        + " if they are money"
    )


def _refuse_negative(frame: pd.DataFrame, what: str) -> None:
    refuse_cells(
        frame, frame.to_numpy() < 0, what, "none is negative. Correct it or leave it blank"
    )
