"""Work on problems x seeds, in halves and halves of those if memory runs out."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from torchswarm.errors import InputError
from torchswarm.runtime.memory import is_out_of_memory

Result = TypeVar("Result")


class Tile(NamedTuple):
    problems: slice
    seeds: slice

    @property
    def size(self) -> int:
        return _length(self.problems) * _length(self.seeds)

    def halves(self, *, seeds_first: bool) -> list["Tile"]:
        if _length(self.seeds) > 1 and (seeds_first or _length(self.problems) == 1):
            return [Tile(self.problems, half) for half in _halves(self.seeds)]
        return [Tile(half, self.seeds) for half in _halves(self.problems)]


def in_tiles_that_fit(
    work: Callable[[Tile], Result],
    whole: Tile,
    most: int,
    refusal: Callable[[], InputError],
    *,
    seeds_first: bool,
) -> Iterator[tuple[Tile, Result]]:
    """Each tile, of at `most` that size, with its result. The `refusal` is for one of size 1."""
    pending = [whole]
    while pending:
        tile = pending.pop()
        if tile.size <= most:
            try:
                result = work(tile)
            except (RuntimeError, MemoryError) as error:  # the retry is outside, where it is free
                if not is_out_of_memory(error):
                    raise
                if tile.size <= 1:
                    raise refusal() from error
                most = (tile.size + 1) // 2
            else:
                yield tile, result
                continue
        pending += reversed(tile.halves(seeds_first=seeds_first))


def _length(span: slice) -> int:
    return span.stop - span.start


def _halves(span: slice) -> tuple[slice, slice]:
    middle = (span.start + span.stop) // 2
    return slice(span.start, middle), slice(middle, span.stop)
