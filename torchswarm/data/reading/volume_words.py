"""What a heading says of a volume: whether it counts shares or money, and in what multiples."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

from torchswarm.data.reading.numerals import MONEY
from torchswarm.data.words import fold

# A "volume" is in shares unless the user knows better. A "turnover" may also be shares or a ratio.
# An "amount" is money beside shares, and may be either by itself.
Kind = Literal["shares", "volume", "adjusted", "money", "amount", "turnover", "value"]
IN_SHARES: tuple[Kind, ...] = ("shares", "volume", "adjusted")

_SPELLINGS: dict[Kind, str] = {
    "shares": """shares traded, traded shares, share volume, volume shares, number of shares,
        no of shares, total traded quantity, tottrdqty, ttl trd qnty, cshtrd, dlyvol, mthvol,
        stück, 成交量 股, 成交股數""",
    "volume": """volume, vol, total volume, px volume, trading volume, traded volume, volume traded,
        daily volume, volumen, volumi, volym, wolumen, hacim, hac, объём, 交易量, 成交量, 出来高,
        거래량""",
    "adjusted": "adj volume, adjusted volume",
    "money": """value traded, traded value, total traded value, trading value, dollar volume,
        dollar vol, amount traded, quote volume, quote asset volume, tottrdval, dlyprcvol,
        mthprcvol, capitaux, controvalore, efectivo, 成交额, 成交金额, 成交金額, 売買代金,
        거래대금""",
    "amount": "amount",
    "turnover": "turnover, total turnover, umsatz, omsättning, omzet",
    "value": "value",
}
_MULTIPLES = {
    1e3: "k|000s?|1 ?000s?|thousands?|千",
    1e4: "万",
    1e5: "lakhs?|lacs?",
    1e6: "mm?|mi?ln?|mn|mio|millions?|百万",
    1e7: "cr|crores?",
    1e8: "亿",
    1e9: "bn?|billions?",
}
_CURRENCY = re.compile(rf"(?<![a-z])(?:{MONEY})(?![a-z])", re.IGNORECASE)


class Heading(NamedTuple):
    """A column of volumes, whose numbers are to be multiplied by `scale`."""

    kind: Kind | None
    scale: float = 1.0


@lru_cache(maxsize=4096)
def heading(label: str) -> Heading:
    """A word that is not understood, as in "Volume (lots)", leaves the kind unknown."""
    text, currencies = _CURRENCY.subn(" ", re.sub(r"^\d\. ", "", label[:100]))
    words = " ".join(re.findall(r"[^\W_]+|%", fold(text)))
    scale = 1.0
    for multiple, pattern in _MULTIPLES.items():
        words, found = re.subn(rf" (in )?({pattern})\b", "", words)
        scale *= multiple**found
    kind = _KINDS.get(words.removesuffix(" in").replace(" ", ""))
    if currencies and kind in ("volume", "amount", "turnover"):
        return Heading("money", scale)
    return Heading(kind, scale)


def is_volume(label: str) -> bool:
    """Whether a heading can hardly mean anything else. A Value or an Amount may be a price."""
    return heading(label).kind not in (None, "value", "amount")


_KINDS = {
    "".join(fold(spelling).split()): kind
    for kind, spellings in _SPELLINGS.items()
    for spelling in spellings.split(",")
}
