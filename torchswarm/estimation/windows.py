"""Moments of many windows, each computed from its own rows and columns alone."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.checks.covariances import is_singular
from torchswarm.errors import InputError, keyword, warn
from torchswarm.estimation.base import MeanModel, RiskModel, Window
from torchswarm.estimation.means import as_mean_model
from torchswarm.estimation.risk import SampleIfShort, as_risk_model
from torchswarm.estimation.running import RunningScatter, anchors
from torchswarm.runtime.products import matmul

_CHECKED_AT_ONCE = 2**16  # covariance entries


@dataclass(frozen=True)
class Moments:
    """Per-period estimates for W windows of K columns. Masked entries are 0."""

    mean: Tensor  # [W, K]
    cov: Tensor  # [W, K, K]
    mask: Tensor  # [W, K]; all False for a window that could not be estimated
    shrinkage: Tensor  # [W]; NaN if a scikit-learn estimator reports none


def estimate(
    returns: Tensor,
    starts: Any,
    stops: Any,
    mask: Any,
    covariance: Any,
    *,
    mean: Any = "sample",
    members: Any = None,
    as_printed: bool = False,
    dates: Sequence[Any] | None = None,
    assets: Sequence[Hashable] | None = None,
    own_rows: Callable[[int], np.ndarray | None] | None = None,
    backfilled: np.ndarray | None = None,
    riskless: np.ndarray | None = None,
) -> Moments:
    """Estimate each window `returns[start:stop]` in float64, on the device of `returns` [T, N].

    `starts` [W], `stops` [W] and `mask` [W, N] are arrays or tensors. With `members` [W, N], the
    column that each asset is averaged into or -1, the moments are those of the averages.
    `as_printed` takes the sample covariance of a short window, as the paper does. `dates` and
    `assets` label the rows and columns for the models. `own_rows(w)` may give returns [rows, N] to
    use for a window in place of those in `returns`, from which they differ in the first
    `backfilled` [W] rows. Assets that are `riskless` [W, N] get no variance, whatever the model.
    The device is read once a call, for the checks at the end.
    """
    risk_model = as_risk_model(covariance)
    if as_printed:
        risk_model = SampleIfShort(risk_model)
    panel = Panel(
        returns=torch.as_tensor(returns, dtype=torch.float64),
        starts=_host(starts),
        stops=_host(stops),
        mask=_host(mask),
        members=None if members is None else _host(members),
        dates=dates,
        assets=assets,
        own_rows=own_rows,
        backfilled=backfilled,
        riskless=riskless,
    )
    moments, singular = fit_all(panel, as_mean_model(mean), risk_model)
    broken = ~(moments.mean.sum(1) + moments.cov.diagonal(0, 1, 2).sum(1)).isfinite()
    broken_windows, singular_windows = map(np.flatnonzero, _host(torch.stack([broken, singular])))
    if len(broken_windows):
        first = broken_windows[0]
        raise InputError(
            f"returns in rows {int(starts[first])}:{int(stops[first])}, or their estimates, hold "
            "NaN or infinity; fill the gaps or mask those assets",
            parameter="returns",
        )
    if len(singular_windows):
        remedy = "use a longer window or drop the duplicates"
        if covariance != "james-stein":
            remedy = "shrink with " + keyword("covariance", "james-stein") + f", {remedy}"
        warn(
            keyword("covariance", covariance) + f" is rank-deficient in {len(singular_windows)} "
            f"of {len(singular)} windows (too few rows, or assets that repeat others), so some "
            "portfolios look riskless; " + remedy
        )
    return moments


@dataclass(frozen=True, eq=False)
class Panel:
    """Returns and the windows over them, as `estimate` takes them."""

    returns: Tensor
    starts: np.ndarray
    stops: np.ndarray
    mask: np.ndarray
    members: np.ndarray | None = None
    dates: Sequence[Any] | None = None
    assets: Sequence[Hashable] | None = None
    own_rows: Callable[[int], np.ndarray | None] | None = None
    backfilled: np.ndarray | None = None
    riskless: np.ndarray | None = None

    @property
    def width(self) -> int:
        if self.members is None:
            return self.returns.shape[1]
        return int(self.members.max(initial=0)) + 1

    def risky(self) -> np.ndarray | None:
        """[W, width]: the columns that have some asset with risk. None if all do."""
        if self.riskless is None:
            return None
        risky = self.mask & ~self.riskless
        if self.members is None:
            return risky
        columns = np.zeros((len(risky), self.width), dtype=bool)
        risky &= self.members >= 0
        columns[risky.nonzero()[0], self.members[risky]] = True
        return columns

    def __iter__(self) -> Iterator[tuple[int, Window]]:
        """Each window that has assets and two rows, with its number.

        They come one at a time. Padded to one shape, their rounding would depend on the batch.
        """
        device = self.returns.device
        series = self.returns.T.contiguous()  # each asset's window is then one run of memory
        dates = range(len(self.returns)) if self.dates is None else self.dates
        labels = range(self.width) if self.assets is None else self.assets
        used = self.mask
        filled = self.mask
        if self.members is not None:
            used = self.mask & (self.members >= 0)
            filled = np.zeros((len(used), self.width), dtype=bool)
            filled[used.nonzero()[0], self.members[used]] = True
            groups = torch.tensor(self.members, device=device)
            labels = range(self.width)
        assets = _positions(used, device)
        columns = _positions(filled, device)
        usable = np.flatnonzero(used.any(1) & (self.stops - self.starts >= 2)).tolist()
        observed_from = self.starts if self.backfilled is None else self.starts + self.backfilled
        shared_from = anchors(dates, observed_from, self.stops)
        for overlapping in _overlapping(usable, used, shared_from):
            is_whole = used[overlapping[0]].all()
            running = RunningScatter()
            for at in overlapping:
                rows = slice(int(self.starts[at]), int(self.stops[at]))
                own = None if self.own_rows is None else self.own_rows(at)
                if own is not None:
                    block = torch.from_numpy(own.T[used[at]]).to(device)
                elif is_whole:
                    block = series[:, rows]
                else:
                    block = series[:, rows].index_select(0, assets[at])
                if self.members is not None:
                    belongs = (groups[at, assets[at]] == columns[at][:, None]).to(block.dtype)
                    block = matmul(belongs / belongs.sum(1, keepdim=True), block.contiguous())
                shared = running if self.members is None else RunningScatter()
                head = int(shared_from[at]) - rows.start
                yield at, Window(block.T, rows, columns[at], dates, labels, shared, head)


def _overlapping(windows: list[int], used: np.ndarray, shared_from: np.ndarray) -> list[list[int]]:
    """The `windows` in groups with one anchor and the same assets."""
    groups = defaultdict(list)
    for at in windows:
        groups[shared_from[at], used[at].tobytes()].append(at)
    return list(groups.values())


def fit_all(panel: Panel, mean_model: MeanModel, risk_model: RiskModel) -> tuple[Moments, Tensor]:
    """The moments, and which covariances are singular [W], without reading the device."""
    count = len(panel.mask)
    width = panel.width
    zeros = panel.returns.new_zeros
    moments = Moments(
        mean=zeros(count, width),
        cov=zeros(count, width, width),
        mask=zeros(count, width, dtype=torch.bool),
        shrinkage=zeros(count),
    )
    with torch.inference_mode():  # small windows spend their time on dispatch
        for at, window in panel:
            if (risk := risk_model.fit(window)) is None:
                continue
            columns = window.columns
            if len(columns) == width:
                moments.mean[at] = mean_model.fit(window)
                moments.cov[at] = risk.cov
                moments.mask[at] = True
            else:
                moments.mean[at].index_copy_(0, columns, mean_model.fit(window))
                moments.cov[at].index_put_((columns[:, None], columns), risk.cov)
                moments.mask[at].index_fill_(0, columns, True)
            moments.shrinkage[at] = risk.shrinkage
    checked = moments.mask
    if (risky := panel.risky()) is not None:
        checked = checked & torch.tensor(risky, device=checked.device)
        moments.cov.mul_(checked[:, :, None]).mul_(checked[:, None])
    step = 1 + _CHECKED_AT_ONCE // (1 + width * width)
    singular = map(is_singular, moments.cov.split(step), checked.split(step))
    return moments, torch.cat(list(singular))


def _positions(mask: np.ndarray, device: torch.device) -> tuple[Tensor, ...]:
    """Each row's True positions, sent to the device in one transfer."""
    return torch.tensor(mask.nonzero()[1], device=device).split(mask.sum(1).tolist())


def _host(values: Any) -> np.ndarray:
    return values.cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
