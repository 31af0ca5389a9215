"""What a result asks of the estimates behind it. They are not kept, but made again on demand."""

from collections.abc import Callable, Hashable, Iterable
from typing import Protocol

import numpy as np

from torchswarm.errors import Message
from torchswarm.estimation import Factors
from torchswarm.estimation.named_factors import NamedFactors
from torchswarm.results.case import Case
from torchswarm.results.study import Setting

SPECIFIC = "specific"


class Estimates(Protocol):
    """Those of one strategy at each of W decisions."""

    @property
    def lack(self) -> Message | None:
        """Why they can't be made again, if they can't."""

    def volatility(self, weights: np.ndarray) -> np.ndarray:
        """[S, W], annual, of weights [S, W, N]. NaN if they hold what was not estimated."""

    def factors(self, model: Factors | None = None) -> list[NamedFactors | None]:
        """Under the strategy's own factor model, or under another."""


# From a setting, its market, the assets [W, N] that it could hold, and any equal clusters [W, N].
EstimatesOf = Callable[[Setting, Case, np.ndarray, np.ndarray | None], Estimates]


def distinct(label: str, among: Iterable[Hashable]) -> str:
    """Our own label, in brackets if a user's is the same."""
    taken = set(among)
    while label in taken:
        label = f"({label})"
    return label
