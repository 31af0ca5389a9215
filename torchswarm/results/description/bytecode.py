"""What a function's bytecode does with the variables and attributes that it names.

A use that is not recognised, as on a later Python, counts as a read. That can refuse a resumed run
needlessly, and can never accept a wrong one.
"""

import dis
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

_VARIABLES = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_CLASSDEREF")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM")
_APPENDS = ("append", "appendleft", "extend", "add", "update", "clear")
_FITS = ("fit", "fit_predict", "fit_transform")
_CONSTRUCTORS = ("__init__", "__post_init__")


class Use(Enum):
    """What code does with a value."""

    READ = auto()
    WRITE = auto()  # only adds to it, as to a counter or a log
    CACHE = auto()  # looks keys up in it, and stores those that are missing
    REFIT = auto()  # fits it before anything else


class Usage(NamedTuple):
    """Of some code, with its nested functions and comprehensions.

    Attributes:
        variables: by global or enclosing variable.
        attributes: by name, whatever they are attributes of.
        texts: its string constants.
        imports: each module that it imports, with a leading dot for each relative level.
    """

    variables: Mapping[str, Use]
    attributes: Mapping[str, Use]
    texts: frozenset[str]
    imports: tuple[str, ...]


def combined(uses: Iterable[Mapping[str, Use]]) -> dict[str, Use]:
    """The use of each name by several pieces of code. Where they differ, it is read."""
    found = defaultdict(set)
    for each in uses:
        for name, use in each.items():
            found[name].add(use)
    others = {name: own - {Use.WRITE} or own for name, own in found.items()}
    return {name: own.pop() if len(own) == 1 else Use.READ for name, own in others.items()}


@lru_cache(maxsize=1024)
def usage_of(code: CodeType) -> Usage:
    steps = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
    nested = [usage_of(each) for each in code.co_consts if isinstance(each, CodeType)]
    variables = _uses(steps, _VARIABLES, ("STORE_GLOBAL", "STORE_DEREF"))
    attributes = _uses(steps, _ATTRIBUTES, ("STORE_ATTR",))
    texts = frozenset(_texts(code.co_consts))
    for text in texts:  # as in pandas's `query("volume > @FLOOR")`
        variables |= dict.fromkeys(re.findall(r"@(\w+)", text), Use.READ)
    if code.co_name in _CONSTRUCTORS:  # what these put into an object is its settings
        attributes = dict.fromkeys(attributes, Use.READ)
    return Usage(
        combined([variables, *(each.variables for each in nested)]),
        combined([attributes, *(each.attributes for each in nested)]),
        texts.union(*(each.texts for each in nested)),
        (*_imports(steps), *(name for each in nested for name in each.imports)),
    )


def _texts(constants: Iterable[object]) -> Iterator[str]:
    for each in constants:
        if isinstance(each, str):
            yield each
        elif isinstance(each, tuple | frozenset):
            yield from _texts(each)


def _imports(steps: Sequence[dis.Instruction]) -> Iterator[str]:
    for at, step in enumerate(steps):
        if step.opname == "IMPORT_NAME":
            level, names = steps[at - 2].argval, steps[at - 1].argval
            module = "." * level + step.argval
            yield module
            # What is imported from a package may be a module that is not loaded yet.
            yield from (module + "." * bool(step.argval) + name for name in names or ())


def _uses(
    steps: Sequence[dis.Instruction], loads: tuple[str, ...], stores: tuple[str, ...]
) -> dict[str, Use]:
    actions = defaultdict(list)
    increments = Counter[str]()
    for at, step in enumerate(steps):
        if step.opname in loads:
            actions[step.argval].append(_action(steps, at))
        elif step.opname in stores:
            last = steps[at - 2] if steps[at - 1].opname == "SWAP" else steps[at - 1]
            increments[step.argval] += last.opname == "BINARY_OP" and last.argrepr.endswith("=")
    catches = any(step.argval == "KeyError" for step in steps if step.opname in _VARIABLES)
    return {name: _use(own, increments[name], catches) for name, own in actions.items()}


def _use(actions: list[str], increments: int, catches: bool) -> Use:
    """Each of the `increments`, such as `calls += 1`, accounts for one load."""
    if sum(action not in ("[]=", *_APPENDS) for action in actions) == increments:
        return Use.WRITE
    looks_up = catches or "in" in actions or "get" in actions
    if (looks_up and "[]=" in actions) or "setdefault" in actions:
        return Use.CACHE
    return Use.REFIT if actions[0] in _FITS else Use.READ


def _action(steps: Sequence[dis.Instruction], at: int) -> str:
    """What follows the load `at` a step: an attribute's name, "in", "[]=" or else ""."""
    following = steps[at + 1]
    if following.opname in _ATTRIBUTES:
        return str(following.argval)
    if following.opname == "CONTAINS_OP":
        return "in"
    above = 0  # on the stack, where a key would be
    for place in range(at + 1, len(steps) - 1):
        step = steps[place]
        is_augmented = all(
            (each.opname, each.arg) == ("COPY", 2) for each in steps[place : place + 2]
        )
        if above == 1 and (step.opname == "STORE_SUBSCR" or is_augmented):
            return "[]="
        above += dis.stack_effect(step.opcode, step.arg)
        if above < 1 or step.opname in ("COPY", "SWAP") or "JUMP" in step.opname:
            break
    return ""
