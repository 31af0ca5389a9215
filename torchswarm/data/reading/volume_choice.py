"""Which of an asset's volumes to read, when it has both shares and money or a doubtful heading."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchswarm.data.reading.volume_layout import Fields
from torchswarm.data.reading.volume_words import IN_SHARES, Kind
from torchswarm.errors import InputError, keyword, option
from torchswarm.text import some

AS_MONEY = keyword("unit", "money")
EITHER = AS_MONEY + " or " + keyword("unit", "shares")
_EITHER_KIND: tuple[Kind | None, ...] = ("amount", "turnover", None)
_AGREEMENT = 2  # the factor within which money and shares times the close are the same thing
_LEAST_MONEY = 1e4  # a turnover that is typically less may be a ratio


class Volume(NamedTuple):
    """A column's `values` [rows]."""

    label: str
    values: np.ndarray
    in_shares: bool


class Choice(NamedTuple):
    """Among one asset's columns of volumes. Only those that matter are read."""

    fields: Fields
    read: Callable[[int], np.ndarray]
    closes: np.ndarray
    note: Callable[[str], None]

    def volume(self, unit: str | None) -> Volume:
        """Money comes before shares, since the close is only near the prices that were paid."""
        adjusted = self._first("adjusted") if self.fields.is_adjusted else None
        shares = adjusted or self._first(*IN_SHARES)
        if unit == "shares":
            found = shares or self._first(*_EITHER_KIND)
        elif unit == "money":  # Yahoo's Volume of a coin is money
            stated = self._first("money", *_EITHER_KIND)
            found = self._money(stated, shares) or stated or self._first("volume")
        elif shares:
            found = self._money(self._first("money", "amount"), shares) or shares
        else:
            found = self._first("money")
        if found:
            return found._replace(in_shares=unit == "shares") if unit else found
        listed = some(self.fields.labels[n] for n in self.fields.volumes)
        if unit is None:
            raise InputError(f"{listed} may count money or shares: pass " + EITHER)
        against = option("unit") + (" and " + option("prices") if unit == "shares" else "")
        raise InputError(f"{listed} does not count {unit}: leave out " + against)

    def _first(self, *kinds: Kind | None) -> Volume | None:
        """The column of the first of `kinds` that the asset has."""
        for kind in kinds:
            columns = [n for n, heading in self.fields.volumes.items() if heading.kind == kind]
            labels = [self.fields.labels[n] for n in columns]
            if len(columns) > 1:
                raise InputError(
                    f"{some(labels)} all look like volumes: keep one, or name it with "
                    + option("column")
                )
            if columns:
                return Volume(labels[0], self.read(columns[0]), kind in IN_SHARES)
        return None

    def _money(self, stated: Volume | None, shares: Volume | None) -> Volume | None:
        """The column that is `stated` to be money, or that the shares beside it show to be."""
        if shares is None:
            return stated
        money = stated or self._first("turnover", "value")
        if money is None or not (money.values > 0).any():
            return None
        paid = shares.values * self.closes
        known = (money.values > 0) & (paid > 0)
        if known.any():
            if 1 / _AGREEMENT < np.median(money.values[known] / paid[known]) < _AGREEMENT:
                return money
            if stated:
                self.note(
                    f"{money.label} is taken as money, though it is far from {shares.label} times "
                    "the close. That is right for an index or for lots, and wrong if it counts "
                    "thousands or is a ratio"
                )
        elif not stated and self._first("turnover") and np.nanmedian(money.values) >= _LEAST_MONEY:
            # Euronext gives an index a turnover and no shares.
            self.note(f"{money.label} is taken as money by its size; " + AS_MONEY + " confirms it")
            return money
        if not stated:
            self.note(f"{shares.label} is read, and {money.label} is left out as unlike money")
        return stated
