"""What a sweep was asked to do, shared by its plan, its store and its result."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchswarm.backtest import Schedule
from torchswarm.results.case import Case


@dataclass(frozen=True, eq=False)
class Study:
    """`strategies` holds descriptions, and `read_cases` puts off reading a stored run's markets."""

    markets: Sequence[Hashable]
    read_cases: Callable[[], list[Case]]
    strategies: dict[Hashable, dict[str, Any]]
    seeds: np.ndarray
    schedule: Schedule
    cost_bps: float
    fallback: str

    @cached_property
    def cases(self) -> list[Case]:
        return self.read_cases()
