"""Which of an asset's volumes to read, when it has both shares and money or a doubtful heading."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchswarm.data.reading import crsp
from torchswarm.data.reading.table import Table
from torchswarm.data.reading.volume_cells import counts_of
from torchswarm.data.reading.volume_layout import Fields
from torchswarm.data.reading.volume_words import IN_SHARES, Kind
from torchswarm.errors import InputError, keyword, option
from torchswarm.text import some

EITHER = keyword("unit", "money") + " or " + keyword("unit", "shares")
_AGREEMENT = 2  # the factor within which money and shares times the close are the same thing
_LEAST_MONEY = 1e4  # a turnover that is typically less may be a ratio


class Volume(NamedTuple):
    """A column's `values` [rows]."""

    label: str
    values: np.ndarray
    in_shares: bool


def offered(
    table: Table, fields: Fields, decimal: str | None, *, is_monthly: bool
) -> Callable[..., Volume | None]:
    """What reads the first of some kinds of volume that the asset has."""

    def first(*kinds: Kind | None) -> Volume | None:
        for kind in kinds:
            columns = [n for n, heading in fields.volumes.items() if heading.kind == kind]
            labels = [fields.labels[n] for n in columns]
            if len(columns) > 1:
                raise InputError(
                    f"{some(labels)} all look like volumes: " + option("column") + " chooses"
                )
            if columns:
                values = counts_of(table, columns, decimal)[:, 0]
                if any(map(crsp.is_price, fields.labels.values())):
                    values = crsp.shares_of(values, labels[0], is_monthly=is_monthly)
                scale = fields.volumes[columns[0]].scale
                return Volume(labels[0], scale * values, kind in IN_SHARES)
        return None

    return first


def chosen(
    first: Callable[..., Volume | None],
    fields: Fields,
    closes: np.ndarray,
    unit: str | None,
    note: Callable[[str], None],
) -> Volume:
    """Money comes before shares, since the close is only near the prices that were paid."""
    shares = first("adjusted", *IN_SHARES) if fields.is_adjusted else first(*IN_SHARES)
    if unit == "shares":
        found = shares or first("turnover", None)
    elif unit == "money":  # Yahoo's Volume of a coin is money
        found = first("money", "turnover", None) or _money(first, shares, closes, note)
        found = found or first("volume")
    else:
        found = _money(first, shares, closes, note) or shares
    if found:
        return found._replace(in_shares=unit == "shares") if unit else found
    listed = some(fields.labels[n] for n in fields.volumes)
    if unit is None:
        raise InputError(f"{listed} may count money or shares: pass " + EITHER)
    against = option("unit") + (" and " + option("prices") if unit == "shares" else "")
    raise InputError(f"{listed} does not count {unit}: leave out " + against)


def _money(
    first: Callable[..., Volume | None],
    shares: Volume | None,
    closes: np.ndarray,
    note: Callable[[str], None],
) -> Volume | None:
    """The field that is plainly money, or that the shares beside it show to be."""
    plain = first("money")
    if shares is None:
        return plain
    money = plain or first("turnover", "value")
    if money is None or not (money.values > 0).any():
        return None
    known = (money.values > 0) & (shares.values > 0) & (closes > 0)
    if not known.any():  # Euronext gives an index a turnover and no shares
        is_large = np.nanmedian(money.values) >= _LEAST_MONEY
        if plain or (is_large and first("turnover")):
            return money
    else:
        ratio = np.median(money.values[known] / (shares.values * closes)[known])
        if 1 / _AGREEMENT < ratio < _AGREEMENT:
            return money
        if plain:
            note(
                f"{plain.label} is taken as money, though it is far from {shares.label} times the "
                "close. That is right for an index or for lots, and wrong if it counts thousands"
            )
            return plain
    note(f"{shares.label} is read, and {money.label} is left out, as it does not seem to be money")
    return None
