"""The seam for estimators: a mean model and a risk model each fit one window.

When a stored sweep resumes, it knows a model by its class, its fields and its code.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.by_asset import ByAsset, Decisions
from torchswarm.estimation.groups import GroupSums
from torchswarm.estimation.quartics import Quartic
from torchswarm.estimation.running import RunningScatter, Scatter
from torchswarm.estimation.runs import Runs
from torchswarm.estimation.stacks import Stack
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.products import matmul

if TYPE_CHECKING:
    from torchswarm.estimation.panel import Panel

Shared = TypeVar("Shared")


@dataclass(frozen=True, eq=False)
class Context:
    """What the W windows of one history have in common.

    Attributes:
        dates: the label of each row.
        assets: the label of each asset.
        decisions: when each window's decision falls.
        risk_free: [W], each window's average rate per period.
        riskless: [W, N], which marks cash.
        risk_model: the strategy's, for a mean model that needs a covariance.
        market: the returns on all the rows of `decisions`. They serve to tell how other series
            are dated, and never to estimate.
    """

    dates: Sequence[Any]
    assets: Sequence[Hashable]
    decisions: Decisions
    periods_per_year: float = 1.0
    risk_free: np.ndarray | None = None
    riskless: np.ndarray | None = None
    risk_model: "RiskModel | None" = None
    market: np.ndarray | None = None
    _shared: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def once(self, key: Hashable, make: Callable[[], Shared]) -> Shared:
        """What `make` gives, which is called for the first window only."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]


@dataclass(frozen=True, eq=False)
class Window:
    """The `returns` [T, k] that one decision learns from, and nothing that it is tested on."""

    series: Tensor  # [k, T], in which `runs` counts its rows
    context: Context
    number: int  # among the context's windows
    rows: slice | np.ndarray  # of the context's dates
    columns: Tensor  # [k], of its assets, or of clusters
    running: RunningScatter = field(default_factory=RunningScatter)  # shared
    head: int = 0  # the rows before those that they share
    is_backfilled: bool = False
    pooled: "Pooled | None" = None  # if the columns are clusters
    frequencies: Tensor | None = None  # [T], how often each row counts. They sum to its `length`
    runs: Runs | GroupSums | None = None  # if it is long or a split, and its rows count alike

    @cached_property
    def returns(self) -> Tensor:
        return self.series.T

    @property
    def height(self) -> int:
        """Its rows, T, whether or not they all count."""
        return self.series.shape[1]

    @property
    def rows_of_series(self) -> slice | np.ndarray:
        """The context's dates that `series` covers, by which another series lines up with it."""
        return self.rows

    @property
    def dates(self) -> Sequence[Any]:
        dates: Any = self.context.dates
        return dates[self.rows]

    @property
    def labels(self) -> list[Hashable]:
        columns = self.columns.tolist()
        return columns if self.pooled else [self.context.assets[column] for column in columns]

    @property
    def periods_per_year(self) -> float:
        return self.context.periods_per_year

    @property
    def risk_free(self) -> float:
        """Per period."""
        rates = self.context.risk_free
        return 0.0 if rates is None else float(rates[self.number])

    def frame(self) -> pd.DataFrame:
        """A labelled copy, for a user's own code."""
        labels = pd.Index(self.labels, tupleize_cols=False)
        return pd.DataFrame(self.returns.cpu().numpy(), pd.Index(self.dates), labels, copy=True)

    def known(self, values: ByAsset) -> Tensor:
        """[k]: what the decision knows of `values`, with NaN where it has none."""
        context = self.context
        key = values, values.quantity
        table = context.once(key, lambda: values.at(context.assets, context.decisions))
        return self.returns.new_tensor(table[self.number])[self.columns]

    @cached_property
    def mean(self) -> Tensor:
        if self.runs is not None:
            series = self.series
            inside = self.runs.total("mean", lambda rows: series[:, rows].sum(1), torch.add)
            return (inside + self.runs.edges(series).sum(1)) / self.height
        if self.frequencies is None:
            return self.returns.mean(0)
        return (self.returns.T * self.frequencies).sum(1) / self.length

    @cached_property
    def centred(self) -> Tensor:
        return self.returns - self.mean

    @cached_property
    def cov(self) -> Tensor:
        """The unbiased sample covariance."""
        if self.frequencies is None:
            return self.scatter.moments()[1]
        scaled = self.centred.T * self.frequencies.sqrt()
        products = matmul(scaled, scaled.T)
        return (products + products.T) / (2 * (self.length - 1))

    @property
    def length(self) -> Tensor:
        """The rows that count."""
        rows = self.height if self.frequencies is None else int((self.frequencies > 0).sum())
        return self.series.new_full((), rows)

    @cached_property
    def scatter(self) -> Scatter:
        return self.running.of(self.returns, self.head, shares_head=not self.is_backfilled)

    def of_centred(self, statistic: Quartic, *given: Tensor) -> Tensor:
        """`statistic(centred, *given)`, which sums fourth powers, as a `WindowGroup` gives it."""
        if self.frequencies is None:
            return statistic.of(self, self.mean, *given)
        return statistic(self.centred * self.frequencies[:, None] ** 0.25, *given)

    def modelled_cov(self) -> Tensor | None:
        """The strategy's own covariance of the assets, if its model can fit this window."""
        context = self.context
        assert context.risk_model is not None
        if (risk := context.risk_model.fit(self)) is None:
            return None
        if context.riskless is None:
            return risk.cov
        risky = ~torch.tensor(context.riskless[self.number], device=CPU)[self.columns]
        return risk.cov * torch.outer(risky, risky)


def deviations(rows: Tensor, frequencies: Tensor | None) -> Tensor:
    """Of `rows` [..., T, k] from their mean, so scaled that their products sum to covariances."""
    if frequencies is None:
        return (rows - rows.mean(0)) / max(len(rows) - 1, 1) ** 0.5
    shares = (frequencies / frequencies.sum(-1, keepdim=True))[..., None]
    count = (shares > 0).sum(-2, keepdim=True)
    centred = rows - (shares * rows).sum(-2, keepdim=True)
    return centred * (shares * count / (count - 1).clamp(min=1)).sqrt()


class WindowGroup:
    """B windows of k columns each, so that a formula takes each of its small steps once for all.

    Attributes:
        length: [B], their rows.
        mean: [B, k].
        cov: [B, k, k], the unbiased sample covariances.
    """

    def __init__(self, windows: Sequence[Window]) -> None:
        self._windows = windows
        origins, products, _ = zip(*(window.scatter for window in windows), strict=True)
        self.mean, self.cov = Scatter(torch.stack(origins), torch.stack(products)).moments()
        self.length = self.mean.new_tensor([window.height for window in windows])

    def of_centred(self, statistic: Quartic, *given: Tensor) -> Tensor:
        """[B, ...]: a `statistic` of each window's centred returns and its row of what is `given`.

        Windows take turns. Padded to one length, their rounding would depend on the group.
        """
        return torch.stack(list(map(statistic.of, self._windows, self.mean, *given)))


class Pooled(NamedTuple):
    """The window of the `assets` behind k clusters, and each one's `shares` [k, n] in them."""

    assets: Window
    shares: Tensor


class Risk(NamedTuple):
    cov: Tensor  # [k, k], per period
    shrinkage: Tensor  # its intensity, or NaN


class Model:
    """What both kinds of model say of themselves.

    Attributes:
        needs_order: whether it tells recent rows from old ones, which resampling would shuffle.
        needs_dates: whether it lines other series up with the window's dates.
        takes_probabilities: False if it fits the rows, and can't be told how often each counts.
    """

    needs_order = False
    needs_dates = False
    takes_probabilities = True


class MeanModel(Model, ABC):
    """It is fitted to assets. The expected return of a cluster is the average of its members'.

    Attributes:
        needs_covariance: whether it calls `Window.modelled_cov`.
        is_complete: whether it has a value for every asset, whatever the window.
    """

    needs_covariance = False
    is_complete = False

    @abstractmethod
    def fit(self, window: Window) -> Tensor:
        """Expected returns [k] per period, the risk-free rate included. NaN is no forecast."""

    def fit_all(self, panel: "Panel") -> np.ndarray:
        """[W, N] for all windows. It is worth overriding in a model that reads no returns."""
        return panel.by_asset(self.fit)

    def coverage(self) -> Hashable | None:
        """Equal for models that forecast the same assets, if that shows without a fit."""
        return None

    def covers(self, assets: Sequence[Hashable], decisions: Decisions) -> np.ndarray | bool:
        """[W, N]: False where it is known without a fit that there will be no forecast."""
        return True


class RiskModel(Model, ABC):
    @abstractmethod
    def fit(self, window: Window) -> Risk | None:
        """The covariance, or None after a warning if this window can't be fitted."""

    def for_stacks(self) -> Callable[[Stack], Risk] | None:
        """What fits many windows at once on any device, if it has such a form."""
        return None


class AssetRiskModel(RiskModel):
    """A model of assets. The covariance of clusters follows from that of their members."""

    @abstractmethod
    def fit_assets(self, window: Window) -> Tensor | None:
        """As `fit`, for a window whose columns are assets."""

    def fit(self, window: Window) -> Risk | None:
        cov = self.fit_assets(window.pooled.assets if window.pooled else window)
        if cov is None:
            return None
        if window.pooled:
            shares = window.pooled.shares
            cov = matmul(matmul(shares, cov), shares.T)
        return Risk((cov + cov.T) / 2, cov.new_full((), torch.nan))
