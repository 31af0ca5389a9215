"""Labels as CSV cells that a spreadsheet or a terminal takes for text, and back again."""

import re

from torchswarm.text import UNSHOWABLE

# A spreadsheet would run a cell that starts like this, unless a quote comes first.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
# A character that can't be shown is written as its code. Backslashes just before either are
# doubled, so that the two can be told apart, and all others stay as they are.
_CODE = r"x[0-9a-f]{2}|u[0-9a-f]{4}"
_TO_ESCAPE = re.compile(rf"(?<!\\)(\\*)({UNSHOWABLE.pattern}|(?<=\\)(?:{_CODE}))")
_ESCAPED = re.compile(rf"(?<!\\)(\\+)({_CODE})")


def to_cell(label: str) -> str:
    text = _TO_ESCAPE.sub(_escaped, label)
    return "'" + text if _FORMULA.match(text) else text


def from_cell(cell: str) -> str:
    text = cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
    return _ESCAPED.sub(_unescaped, text)


def _escaped(found: re.Match[str]) -> str:
    backslashes, rest = found.groups()
    if len(rest) == 1:
        code = ord(rest)
        return 2 * backslashes + (f"\\x{code:02x}" if code < 256 else f"\\u{code:04x}")
    return 2 * backslashes + rest if _unshowable(rest) else found[0]


def _unescaped(found: re.Match[str]) -> str:
    backslashes, code = found.groups()
    if not (character := _unshowable(code)):
        return found[0]
    pairs, is_escape = divmod(len(backslashes), 2)
    return "\\" * pairs + (character if is_escape else code)


def _unshowable(code: str) -> str:
    """The character that a code such as "x1b" stands for, if it is one that we escape."""
    character = chr(int(code[1:], 16))
    return character if UNSHOWABLE.match(character) else ""
