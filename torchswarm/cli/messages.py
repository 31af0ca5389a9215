"""Warnings and errors as single lines on standard error, in the command line's own words."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NoReturn

import typer

from torchswarm.cli import options
from torchswarm.errors import InputError, InputWarning, Mention
from torchswarm.text import plain

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
PIPE_CLOSED = 141

# The option for each of the library's parameters. Most have the same name.
_OPTIONS = {key: key for command in options.COMMANDS for key in options.known(command)}
_OPTIONS |= {"per": "rate_per", "split": "holdout", "client": "scheduler", "groups": "group"}
_OPTIONS |= {"exposures": "exposure", "benchmarks": "benchmark", "source": "weights"}
_OPTIONS |= {key.removeprefix("stretch_"): key for key in options.SOLVER if "stretch_" in key}


@contextmanager
def tidy_endings() -> Iterator[None]:
    """Only a fault of ours ends in a traceback."""
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {as_flags(message)}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = show
            yield
            sys.stdout.flush()
    except InputError as error:
        _end(BAD_INPUT, f"error: {as_flags(error)}")
    except KeyboardInterrupt as stop:
        _end(INTERRUPTED, ". ".join(["interrupted", *getattr(stop, "__notes__", [])]))
    except MemoryError:
        _end(FAILED, "error: out of memory; pass --out, or lower --memory-mb")
    except BrokenPipeError:
        _drop_output()
        raise typer.Exit(PIPE_CLOSED) from None
    except OSError as error:
        _drop_output()
        place = f"{error.filename}: " if error.filename else ""
        _end(FAILED, f"error: {place}{error.strerror or error}")


@contextmanager
def about(subject: str, role: str = "") -> Iterator[None]:
    """Say which market or strategy a message is about, and which file's reader options apply."""

    def reworded(message: object) -> str:
        text = as_flags(message, role)
        return text if not subject or subject in text.partition(": ")[0] else f"{subject}: {text}"

    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except InputError as error:
        raise InputError(reworded(error), parameter=error.parameter) from None
    finally:
        for warning in caught:
            warnings.warn(reworded(warning.message), InputWarning, stacklevel=1)


def as_flags(problem: object, role: str = "") -> str:
    """The text of an error or a warning, with the parameters that it mentions as flags."""
    if isinstance(problem, InputError | InputWarning):
        return problem.message.spelled(partial(_as_flag, role=role))
    return str(problem)


def _as_flag(mention: Mention, role: str) -> str:
    """`role` is "rate" or "benchmark" while such a file is read, as each has its own options."""
    name, value, text = mention
    if name not in _OPTIONS:
        return text if name else ""  # advice for Python alone has no name
    flag = options.flag(_OPTIONS.get(f"{role}_{name}", _OPTIONS[name]))
    if value in (None, "True"):
        return flag
    return f"--no-{flag[2:]}" if value == "False" else f"{flag} {value}"


def say(line: str) -> None:
    with suppress(OSError):  # standard error can be full or closed too
        print(plain(line), file=sys.stderr, flush=True)


def _end(code: int, line: str) -> NoReturn:
    say(line)
    raise typer.Exit(code)


def _drop_output() -> None:
    """If what is buffered cannot be written, Python would try again at exit, and complain."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
