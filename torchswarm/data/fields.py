"""Finding the closes among open, high, low and volume columns, by their labels."""

from collections.abc import Callable, Sequence
from typing import Any

from torchswarm.data.words import CLOSES, FIELDS, meaning
from torchswarm.errors import InputError, option
from torchswarm.text import some


def is_field(label: Any) -> bool:
    return meaning(label) in FIELDS


def like_ticker(label: Any) -> bool:
    return str(label).isupper() and len(str(label)) <= 4


def are_fields(labels: Sequence[Any]) -> bool:
    """Whether labels name one asset's fields, and not assets: LOW and OPEN are tickers too."""
    known = [label for label in labels if is_field(label)]
    kinds = {meaning(label) for label in known}
    if kinds >= {"open", "high", "low"}:
        return True
    if all(map(like_ticker, known)):
        return False
    # One "Close" among three labels says enough. "Value" may well stand beside "Growth".
    if kinds & {"adjusted", "close", "last"}:
        return 3 * len(known) >= len(labels)
    return 2 * len(known) > len(labels)


def pick_closes(
    fields: Sequence[Any],
    assets: Sequence[Any],
    has_values: Callable[[int], bool],
    order: Sequence[str] = CLOSES,
) -> dict[Any, int]:
    """For each asset, the position of its first close in `order`: by default the adjusted one."""
    offers: dict[Any, list[tuple[bool, int, int]]] = {}
    for position, (field, asset) in enumerate(zip(fields, assets, strict=True)):
        offered = offers.setdefault(asset, [])
        if (kind := meaning(field)) in CLOSES:
            offered.append((not has_values(position), order.index(kind), position))
    for asset, offered in offers.items():
        offered.sort()
        if not offered or (len(offered) > 1 and offered[0][:2] == offered[1][:2]):
            its = [field for field, owner in zip(fields, assets, strict=True) if owner == asset]
            raise InputError(
                f"{'several columns look' if offered else 'no column looks'} like the close among "
                f"{some(its, 12)}: select one (in a file, with " + option("column") + ")"
            )
    return {asset: offered[0][2] for asset, offered in offers.items()}
