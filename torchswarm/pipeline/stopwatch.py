"""The time that each stage takes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from torchswarm.results.parts import STAGES


class Stopwatch:
    def __init__(self, *spent: dict[str, float]) -> None:
        self.seconds = {stage: sum((each[stage] for each in spent), 0.0) for stage in STAGES}

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start
