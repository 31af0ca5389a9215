"""Warnings and errors as single lines on standard error, in the command line's own words."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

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
_OPTIONS |= {"inclusive": "universe_inclusive", "impact": "volumes"}
# The option that gives a parameter its values by asset.
_FILE_OPTIONS = {
    "mean": "forecasts",
    "clustering": "sectors",
    "factors": "factor_returns",
    **options.COST_FILES,
    **{key: f"{key}_file" for key in ("covariance", *options.BOUNDS)},
}
# How the reprs of objectives and caps are written as options, in the order of replacing.
_MEASURE_AS_TYPED: dict[str, Any] = {
    r"([CE]VaR|[CE]DaR)\(level=([^)]+)\)": lambda found: f"{found[1].lower()}:{found[2]}",
}
_OBJECTIVE_AS_TYPED = _MEASURE_AS_TYPED | {
    r"^(cvar|cdar):(.+)": r"\1 --level \2",
    r"^Ratio\(measure='?(.+?)'?\)$": r"ratio --measure \1",
    r"^Utility\(risk_aversion=(.+), risk='?(.+?)'?\)$": r"utility --risk-aversion \1 --risk \2",
    r"^(Sortino|Omega)\(threshold=(.+)\)$": lambda found: (
        f"{found[1].lower()} --threshold {found[2]}"
    ),
}
_CAPS_AS_TYPED = _MEASURE_AS_TYPED | {
    r"^\{(.+)\}$": lambda found: (
        found[1].replace("'", "").replace(": ", "=").replace(", ", " --max-risk ")
    ),
}
_AS_TYPED: dict[str, Any] = {"objective": _OBJECTIVE_AS_TYPED, "max_risk": _CAPS_AS_TYPED}
_FLAG = re.compile(r"(?<![\w-])--[a-z][a-z0-9-]*")


class Written(NamedTuple):
    """How the user spelled an option, its value, and the TOML file if it stands in one."""

    spelling: str
    value: Any
    config: Path | None = None


_written: ContextVar[dict[str, Written]] = ContextVar("written")


def speak_of(written: dict[str, Written]) -> None:
    """Have this command's messages use these spellings, by option."""
    _written.set(written)


@contextmanager
def tidy_endings() -> Iterator[None]:
    """Only a fault of ours ends in a traceback."""
    seen = set()
    speak_of({})

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {_in_users_words(message)}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = show
            yield
            sys.stdout.flush()
    except InputError as error:
        _end(BAD_INPUT, f"error: {_in_users_words(error)}")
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
    """`role` is the option whose file is being read, as each has its own reader's options."""
    name, value, text = mention
    if (name, role) == ("prices", "volumes"):
        name = "volumes_prices"
    if name not in _OPTIONS:
        return text if name else ""  # advice for Python alone has no name
    is_shared = role in options.FILES and name in options.SETTLING
    key = _OPTIONS[name] if is_shared else _OPTIONS.get(f"{role}_{name}", _OPTIONS[name])
    if value is None and _FILE_OPTIONS.get(key) in _written.get({}):
        key = _FILE_OPTIONS[key]
    flag = options.flag(key)
    if value in (None, "True"):
        return flag
    for pattern, typed in _AS_TYPED.get(key, {}).items():
        value = re.sub(pattern, typed, str(value))
    return f"--no-{flag[2:]}" if value == "False" else f"{flag} {value}"


def _in_users_words(problem: object) -> str:
    """As `as_flags`, with keys for the options in the TOML file, and the files that are meant."""
    written = _written.get({})
    text = as_flags(problem)
    keys_by_flag = {options.flag(key): each.spelling for key, each in written.items()}
    respelled = _FLAG.sub(lambda found: keys_by_flag.get(found[0], found[0]), text)
    places = _places(text, getattr(problem, "parameter", None), written)
    return "".join(f"{place}: " for place in places if place not in respelled) + respelled


def _places(text: str, blamed: str | None, written: dict[str, Written]) -> list[str]:
    """The TOML file, key and file of values behind the first flag in `text`, or else `blamed`."""
    mentioned = [flag[2:].replace("-", "_") for flag in _FLAG.findall(text)]
    suspects = mentioned[:1]
    if blamed == "constraints":
        suspects += options.LIMITS
    elif blamed in _OPTIONS and blamed != "source":  # which is any reader's file
        suspects.append(_OPTIONS[blamed])
    if (key := next((each for each in suspects if each in written), None)) is None:
        return []
    spelling, value, config = written[key]
    places = [str(config)] if config else []
    if config and key not in mentioned and blamed != "constraints":
        places.append(spelling)
    file = value[0] if isinstance(value, list) and len(value) == 1 else value
    if key in options.FILES and isinstance(file, str | Path) and os.path.isfile(file):
        places.append(str(file))
    return places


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
