"""The seam for estimators: a mean model and a risk model each fit one window.

A model is told apart from others, when a stored sweep resumes, by its class and its fields.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from torchswarm.estimation.running import RunningScatter


@dataclass(frozen=True, eq=False)
class Window:
    """The returns [T, k] that one decision learns from, and nothing that came later."""

    returns: Tensor
    rows: slice  # of the market's rows, whose labels are `all_dates`
    columns: Tensor  # [k], of its assets or clusters, whose labels are `all_labels`
    all_dates: Sequence[Any]
    all_labels: Sequence[Hashable]
    running: RunningScatter = field(default_factory=RunningScatter)  # shared by overlapping windows
    head: int = 0  # the rows before those that they share

    @property
    def dates(self) -> Sequence[Any]:
        return self.all_dates[self.rows]

    @property
    def labels(self) -> list[Hashable]:
        return [self.all_labels[column] for column in self.columns.tolist()]

    @cached_property
    def mean(self) -> Tensor:
        return self.returns.mean(0)

    @cached_property
    def centred(self) -> Tensor:
        return self.returns - self.mean

    @cached_property
    def cov(self) -> Tensor:
        """The unbiased sample covariance."""
        return self.running.covariance(self.returns, self.mean, self.head)


class Risk(NamedTuple):
    cov: Tensor  # [k, k], per period
    shrinkage: Tensor  # its intensity, or NaN


class MeanModel(ABC):
    @abstractmethod
    def fit(self, window: Window) -> Tensor:
        """Expected returns [k] per period, the risk-free rate included."""


class RiskModel(ABC):
    @abstractmethod
    def fit(self, window: Window) -> Risk | None:
        """The covariance, or None after a warning if this window can't be fitted."""
