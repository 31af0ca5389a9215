"""The one error and the one warning that torchswarm raises about its input, and their messages.

A message marks the parameters that it mentions, so that each interface can spell them in its own
way: `dayfirst=True` in Python is `--dayfirst` on the command line. Join marked pieces with `+`,
since an f-string keeps their Python spelling and forgets the marks.
"""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import date
from typing import Any, NamedTuple, Self

from torchswarm.text import abridged, plain

_held_back: ContextVar[list[str] | None] = ContextVar("held_back", default=None)


class Mention(NamedTuple):
    """A parameter in a message: its `name`, any `value` given, and the `text` in Python."""

    name: str | None
    value: str | None
    text: str


class Message(str):
    """Text that remembers which of its `pieces` mention a parameter."""

    pieces: tuple[str | Mention, ...]

    def __new__(cls, *given: str | Mention) -> Self:
        pieces: list[str | Mention] = []
        for piece in given:
            pieces += piece.pieces if isinstance(piece, Message) else [piece]
        text = "".join(piece.text if isinstance(piece, Mention) else piece for piece in pieces)
        message = super().__new__(cls, text)
        message.pieces = tuple(pieces)
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def join(self, items: Iterable[str]) -> "Message":
        return Message(*[piece for item in items for piece in (self, item)][1:])

    def spelled(self, spell: Callable[[Mention], str]) -> str:
        """The text, with each mention written by `spell`."""
        return "".join(spell(each) if isinstance(each, Mention) else each for each in self.pieces)


def parameter(name: str, *, written: str | None = None) -> Message:
    """A mention of a parameter. In Python it reads as its name, or as `written`."""
    return Message(Mention(name, None, written or name))


def option(name: str) -> Message:
    """A mention of a parameter that the user might pass. In Python it reads `name=`."""
    return parameter(name, written=f"{name}=")


def keyword(name: str, value: Any, *, written: str | None = None) -> Message:
    """A mention of a parameter with a value. In Python it reads `name=value`, or as `written`."""
    if written:
        return Message(Mention(name, str(value), written))
    shown = str(value) if isinstance(value, date) else abridged(value)
    return Message(Mention(name, shown, f"{name}={shown}"))


def python_only(text: str) -> Message:
    """Advice that other interfaces leave out."""
    return Message(Mention(None, None, text))


def _printable(text: str) -> str:
    """`plain`, but a message keeps its marks."""
    if not isinstance(text, Message):
        return plain(text)
    return Message(
        *(
            Mention(each.name, each.value and plain(each.value), plain(each.text))
            if isinstance(each, Mention)
            else plain(each)
            for each in text.pieces
        )
    )


class _AboutInput(Exception):
    def __init__(self, *args: object, parameter: str | None = None) -> None:
        # Messages quote labels and file names, which come from anywhere.
        super().__init__(*(_printable(each) if isinstance(each, str) else each for each in args))
        mentions = (each.name for each in self.message.pieces if isinstance(each, Mention))
        self.parameter = parameter or next(filter(None, mentions), None)

    @property
    def message(self) -> Message:
        """The text, with the parameters that it mentions marked."""
        marked = len(self.args) == 1 and isinstance(self.args[0], Message)
        return self.args[0] if marked else Message(str(self))


class InputError(_AboutInput, ValueError):
    """Input was refused. The message names the value and the remedy.

    Args:
        *args: the message.
        parameter: the name of the argument at fault. By default, the first that is mentioned.

    Attributes:
        parameter: that name, or None if no one argument is at fault.
    """


class InputWarning(_AboutInput, UserWarning):
    """Input was accepted, but part of it looks wrong, was filled in or was left out.

    Args:
        *args: the message.
        parameter: as in `InputError`.
    """


def prefixed(context: str, error: InputError) -> InputError:
    """A copy of `error` whose message starts with `context`, such as a file's name."""
    return InputError(context + error.message, parameter=error.parameter)


@contextmanager
def concerning(name: str) -> Iterator[None]:
    """Blame the parameter `name` for each `InputError` inside that blames no other."""
    try:
        yield
    except InputError as error:
        error.parameter = error.parameter or name
        raise


@contextmanager
def held_back(wanted: bool) -> Iterator[list[str]]:
    """If `wanted`, this thread's warnings go to the list, so that a worker can send them home."""
    said: list[str] = []
    token = _held_back.set(said if wanted else None)
    try:
        yield said
    finally:
        _held_back.reset(token)


def warn(message: str) -> None:
    """Issue an `InputWarning` that points at the caller's line and not at ours."""
    if (said := _held_back.get()) is not None:
        said.append(message)
        return
    frame = sys._getframe()
    level = 1
    passed_over = ("torchswarm.", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(passed_over):
        frame = frame.f_back
        level += 1
    warnings.warn(InputWarning(message), stacklevel=level)
