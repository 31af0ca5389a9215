"""Labels and settings as short text that is safe to print."""

import re
from collections.abc import Iterable
from dataclasses import MISSING, Field, fields
from typing import Any

# Control characters, line separators, lone surrogates and marks that reverse the text after them.
UNSHOWABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_MOST_ITEMS = 6


def plain(label: Any) -> str:
    """A user's label on one line, with nothing that a terminal or an XML parser acts on."""
    return UNSHOWABLE.sub(lambda found: ascii(found[0])[1:-1], str(label))


def some(items: Iterable[Any], limit: int = 5) -> str:
    """The first few items, and a count of the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def counted(count: int, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + "s"
    return f"{count:,} {noun if count == 1 else plural}"


def default_of(field: Field[Any]) -> Any:
    """A dataclass field's default, or `dataclasses.MISSING`."""
    return field.default if field.default_factory is MISSING else field.default_factory()


def is_same(value: Any, other: Any) -> bool:
    """Equal and of one type. Arrays, which compare by element, are the same only if identical."""
    if type(value) is not type(other) or hasattr(value, "shape"):
        return value is other
    return value is other or bool(value == other)


def changed_fields(settings: Any, usual: Any = None) -> dict[str, Any]:
    """The fields of a dataclass that differ from their defaults, or from those of `usual`."""
    changed = {}
    for field in fields(settings):
        value = getattr(settings, field.name)
        default = default_of(field) if usual is None else getattr(usual, field.name)
        if not is_same(value, default):
            changed[field.name] = value
    return changed


def short_repr(settings: Any, usual: Any = None) -> str:
    """A dataclass as the call that makes it, with defaults left out and long lists cut."""
    changed = changed_fields(settings, usual)
    listed = (f"{name}={abridged(value)}" for name, value in changed.items())
    return f"{type(settings).__name__}({', '.join(listed)})"


def abridged(value: Any) -> str:
    """The repr of `value`, with only the first few items of a long dict or tuple."""
    if isinstance(value, dict) and len(value) > _MOST_ITEMS:
        return "{" + some((f"{key!r}: {item!r}" for key, item in value.items()), 3) + "}"
    if isinstance(value, tuple) and len(value) > _MOST_ITEMS:
        return "(" + some(map(repr, value), 3) + ")"
    return repr(value)
