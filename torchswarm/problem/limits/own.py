"""A user's own limits: functions of the portfolio that must be at most 0."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar, Self

from torchswarm.checks import refusal
from torchswarm.errors import parameter
from torchswarm.problem.limits.base import Limit, Needs, Universe
from torchswarm.problem.limits.fields import Fields
from torchswarm.problem.limits.gauges import Book, Gauge, fixed_gauge
from torchswarm.problem.reads import Reads
from torchswarm.problem.user_code import UserCode


def _checked(name: str, value: Any) -> dict[str, Callable[..., Any]] | None:
    if not isinstance(value, Mapping) or not all(
        isinstance(key, str) and callable(each) and not isinstance(each, type)
        for key, each in value.items()
    ):
        remedy = "give a mapping from a name to a function that must be at most 0"
        raise refusal(name, value, remedy + ", such as {'skew': lambda returns: ...}")
    _codes(value)
    return dict(value) or None


def _codes(functions: Mapping[str, Callable[..., Any]]) -> tuple[UserCode, ...]:
    return tuple(
        UserCode(each, parameter("custom") + f"[{name!r}]") for name, each in functions.items()
    )


@dataclass(frozen=True)
class OwnLimits(Limit):
    functions: tuple[UserCode, ...]

    checks: ClassVar = {"custom": _checked}
    is_fixed: ClassVar = True
    is_convex: ClassVar = False
    survives_averaging: ClassVar = False

    @classmethod
    def bind(cls, constraints: Fields, universe: Universe) -> Self | None:
        return cls(_codes(constraints.custom)) if constraints.custom else None

    @classmethod
    def needs(cls, constraints: Fields) -> Needs:
        reads, arguments = Reads.NOTHING, set()
        for code in _codes(constraints.custom or {}):
            reads |= code.reads
            arguments.update(code.arguments)
        return Needs(reads, "holdings" in arguments, "benchmark" in arguments)

    def own_functions(self) -> tuple[UserCode, ...]:
        return self.functions

    def gauges(self, book: Book) -> Iterator[Gauge]:
        levels = book.own_excesses(book.by_coordinate)
        for name, level in zip(book.constraints.custom or (), levels, strict=True):
            yield fixed_gauge("custom", level[0], -inf, 0, key=name)
