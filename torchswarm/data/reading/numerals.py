"""Numbers as they are written. One decimal mark must fit a whole file."""

import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchswarm.data.messages import quoted
from torchswarm.errors import InputError, keyword, option

MISSING = (
    *("", ".", "..", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "<NA>", "#N/A N/A", "#NV", "#N/D"),
    *("#N/A Invalid Security", "#N/A Field Not Applicable"),
    *(
        spell(word)
        for word in ("NaN", "NA", "N/A", "#N/A", "n.a.", "null", "none", "ND", "N/D")
        for spell in (str, str.lower, str.upper, str.title)
    ),
)
MONEY = (
    r"[A-Z]{0,3}\$|[¢£¥₩₪₫€₱₴₹₺₽฿元円원]|USD|EUR|GB[PpX]|CHF|JPY|CNY|RMB|HKD|INR|CAD|AUD|NZD|SGD"
    r"|BRL|MXN|ZAR|KRW|SEK|DKK|NOK|PLN|CZK|HUF|TRY|TL|RUB|Rs\.?|Rp|RM|[Kk]r\.?|Fr\.|zł|Kč|Ft"
)
_SPACE = "[ '\u2019\u00a0\u202f\u2009]"  # spaces and apostrophes that part thousands
_CURRENCY = f"{_SPACE}*(?:{MONEY}){_SPACE}*"
_SIGN = "[-+(\N{MINUS SIGN}]?"
# Full-width and Arabic digits and marks, and the marks of writing direction around them.
_FOREIGN = {zero + n: str(n) for zero in (0xFF10, 0x660, 0x6F0) for n in range(10)}
_FOREIGN |= {0xFF0E: ".", 0x66B: ".", 0xFF0C: ",", 0x66C: ",", 0x200E: "", 0x200F: ""}
_FOREIGN_MARKS = "".join(map(chr, _FOREIGN))
_DIGIT = f"[0-9{_FOREIGN_MARKS}]"
_NUMBER_LIKE = (
    rf"^{_SIGN}(?:{_CURRENCY}|%)?{_SIGN}[.,]?{_DIGIT}"
    f"(?:{_DIGIT}|[.,]|{_SPACE})*(?:[eE][-+]?[0-9]+)?"
    rf"(?:{_CURRENCY}|[%KMB])?\)?$"
)
PERCENT_SIGN = r"^\s*%|[\s\x{a0}\x{202f}]*%(\)?)\s*$"  # a loss may stand in brackets
_SAMPLE = 200
_PIECE = 2**16  # cells
_OTHER = {".": ",", ",": "."}


def _grammar(decimal: str) -> str:
    group = f"(?:[{_OTHER[decimal]}]|{_SPACE})"
    western = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    indian = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    plain = rf"(?:\d+[{decimal}]?\d*|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return rf"^[-+]?(?:{plain}|(?:{western}|{indian})(?:[{decimal}]\d*)?)$"


def is_number(text: str) -> bool:
    """Whether text is some kind of number, however it is dressed."""
    return bool(re.match(_NUMBER_LIKE, text.strip()[:60]))


def present(cells: pa.Array) -> pa.Array:
    """Cells without surrounding space, and null where they say that there is no value."""
    if not pa.types.is_string(cells.type):
        return cells
    cells = pc.utf8_trim_whitespace(cells)
    blank = pc.is_in(cells, pa.array(MISSING))
    return pc.if_else(blank, None, cells) if blank.true_count else cells


def has_values(cells: pa.Array) -> bool:
    return any(len(present(part).drop_null()) for part in (cells[:1], cells))


def is_text(cells: pa.Array) -> bool:
    """Whether a column has values and none of them is a number."""
    if not pa.types.is_string(cells.type):
        return not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type))
    if is_number(cells[0].as_py()):
        return False
    values = present(cells.unique()).drop_null()
    return len(values) > 0 and not pc.match_substring_regex(values, _NUMBER_LIKE).true_count


def decimal_mark(cells: pa.Array) -> str | None:
    """The mark that the first telling cells show; None if all read both ways, like 1.234."""
    for part in (cells[:_SAMPLE], cells):
        part = pc.replace_substring_regex(_undressed(present(part)), " ?[%KMB]$", "")
        dot, comma = (pc.match_substring_regex(part, _grammar(mark)) for mark in ".,")
        votes = pc.and_not(dot, comma).true_count, pc.and_not(comma, dot).true_count
        if any(votes):
            return "." if votes[0] >= votes[1] else ","
    return None


def parse_numbers(cells: pa.Array, decimal: str, place: Callable[[int], str]) -> np.ndarray:
    """float64, NaN where missing. `place(i)` says where cell i is, for a refusal."""
    values = _in_pieces(cells, decimal)
    if values is None:
        values = _in_pieces(present(cells).fill_null(""), decimal)
    if values is None:
        bare = _undressed(present(cells))
        bad = pc.invert(pc.match_substring_regex(bare, _grammar(decimal)))
        if bad.true_count:
            first = pc.index(bad, True).as_py()
            fault = _why_not(bare[first].as_py(), decimal)
            raise InputError(f"{place(first)}: {quoted(cells[first])} " + fault)
        bare = pc.replace_substring_regex(bare, f"[{_OTHER[decimal]}]|{_SPACE}", "")
        values = pc.cast(pc.replace_substring(bare, ",", "."), pa.float64())
    return values.to_numpy(zero_copy_only=False)


def _in_pieces(cells: pa.Array, decimal: str) -> pa.Array | None:
    """`_quickly` on Arrow's number of threads, in pieces that stay in cache."""
    if len(cells) <= _PIECE:
        return _quickly(cells, decimal)
    pieces = (cells.slice(start, _PIECE) for start in range(0, len(cells), _PIECE))
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        found = list(pool.map(lambda piece: _quickly(piece, decimal), pieces))
    return None if any(each is None for each in found) else pa.concat_arrays(found)


def _quickly(cells: pa.Array, decimal: str) -> pa.Array | None:
    """Undressed numbers, converted as one run of bytes; None if some cell needs more care."""
    ends = np.frombuffer(cells.buffers()[1], np.int32, len(cells) + 1, 4 * cells.offset)
    data = cells.buffers()[2][ends[0] : ends[-1]].to_pybytes()
    ends = ends - ends[0]
    thousands = _OTHER[decimal].encode()
    valid = pc.greater(pc.binary_length(cells), 0)
    if data.translate(None, b"0123456789.,eE+-"):
        return None
    if thousands in data:
        marks = np.flatnonzero(np.frombuffer(data, np.uint8) == ord(thousands))
        before = np.searchsorted(marks, ends).astype(np.int32)
        if pc.match_substring_regex(
            cells.filter(pa.array(np.diff(before) > 0)), _grammar(decimal)
        ).false_count:
            return None
        ends = ends - before
    if b"," in data or thousands in data:
        data = data.translate(bytes.maketrans(b",", b"."), thousands)
    plain = pa.StringArray.from_buffers(
        len(cells), *map(pa.py_buffer, (ends, data)), valid.buffers()[1]
    )
    try:
        return pc.cast(plain, pa.float64())
    except pa.ArrowInvalid:
        return None


def _undressed(cells: pa.Array) -> pa.Array:
    """Cells without currency, with ASCII digits and a plain minus."""
    if not pc.match_substring_regex(cells, r"[^-\d.,]").true_count:
        return cells
    if pc.match_substring_regex(cells, f"[{_FOREIGN_MARKS}]").true_count:
        cells = pa.array([c and c.translate(_FOREIGN) for c in cells.to_pylist()], pa.string())
    cells = pc.replace_substring(cells, "\N{MINUS SIGN}", "-")
    cells = pc.replace_substring_regex(cells, r"^\((.*)\)$", r"-\1")
    return pc.replace_substring_regex(cells, rf"^(-?){_CURRENCY}|{_CURRENCY}$", r"\1")


def _why_not(text: str, decimal: str) -> str:
    if re.match(_grammar(_OTHER[decimal]), text):
        return (
            f"does not have the decimal mark {decimal!r} that the file is read with: "
            "write all numbers alike, or pass " + option("decimal") + " if they are"
        )
    if text.endswith("%"):
        return (
            "is a percentage, not a price: choose another column with "
            + option("column")
            + ", or use "
            + keyword("returns", True, written="read_returns or read_rate")
        )
    return "is not a number: correct it, or leave the cell empty"
