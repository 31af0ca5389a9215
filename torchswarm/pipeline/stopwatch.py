"""The time that each stage takes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from torchswarm.results.parts import STAGES


class Stopwatch:
    def __init__(self, start: dict[str, float] | None = None) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0) | (start or {})

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start
