"""Estimation and clustering, done once for each window and shared by all its seeds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchswarm import clustering
from torchswarm.backtest import History
from torchswarm.estimation import Moments, estimate
from torchswarm.pipeline.stopwatch import Stopwatch
from torchswarm.problem.constraints import bind
from torchswarm.problem.limits.base import Universe
from torchswarm.problem.objectives import as_objective
from torchswarm.problem.problems import Problems
from torchswarm.results.case import Case
from torchswarm.runtime.devices import CPU
from torchswarm.strategy import Strategy


@dataclass(frozen=True, eq=False)
class Prepared:
    """One market under one strategy, ready to be solved for any seeds.

    Attributes:
        problems: one for each window, with annualised moments, and no scenarios or holdings.
        linkage: the last window's tree of assets, if the strategy clusters.
    """

    case: Case
    strategy: Strategy
    problems: Problems
    linkage: np.ndarray | None

    def to(self, device: torch.device) -> Self:
        return replace(self, problems=self.problems.to(device))


@dataclass(frozen=True, eq=False)
class Training:
    """What W decisions learn from: `history[starts[w]:stops[w]]`, of the assets `eligible[w]`."""

    history: History
    dates: Any
    assets: Any
    starts: np.ndarray
    stops: np.ndarray
    eligible: np.ndarray

    @classmethod
    def of(cls, case: Case) -> Self:
        windows = case.windows
        dates = case.market.returns.index
        eligible = case.exclusions() == 0
        return cls(case.history, dates, case.assets, windows.starts, windows.stops, eligible)

    def returns(self, strategy: Strategy) -> np.ndarray:
        """[T, N] returns of the kind that the strategy estimates and clusters on."""
        simple = self.history.returns
        return np.log1p(np.where(simple > -1, simple, np.nan)) if strategy.log_returns else simple

    def moments(
        self, strategy: Strategy, device: torch.device, members: np.ndarray | None = None
    ) -> Moments:
        return estimate(
            torch.tensor(self.returns(strategy), device=device),
            self.starts,
            self.stops,
            self.eligible,
            strategy.covariance,
            mean=strategy.mean,
            members=members,
            as_printed=strategy.sample_if_short,
            dates=self.dates,
            assets=self.assets,
        )


def prepare(case: Case, strategy: Strategy, device: torch.device, watch: Stopwatch) -> Prepared:
    training = Training.of(case)
    labels = None
    linkage = None
    if strategy.clustering is not None:
        with watch.timing("clustering"):
            labels, linkage = find_clusters(training, strategy)
    with watch.timing("estimation"):
        problems = estimated_problems(training, strategy, labels, device)
    universe = Universe(list(case.assets), list(case.decision_dates), problems.clusters)
    problems = replace(problems, limits=bind(strategy.constraints, universe))
    return Prepared(case, strategy, problems.to(device), linkage)


def find_clusters(training: Training, strategy: Strategy) -> tuple[np.ndarray, np.ndarray]:
    """Each window's labels [W, N], and SciPy's linkage matrix of the last one's eligible assets."""
    method = strategy.clustering
    returns = training.returns(strategy)
    cov = training.moments(strategy, CPU).cov.numpy() if method.needs_covariance else None
    starts = training.starts
    stops = training.stops
    labels = clustering.cluster(method, returns, starts, stops, training.eligible, cov)
    kept = labels[-1] != clustering.EXCLUDED
    last_cov = None if cov is None else cov[-1][np.ix_(kept, kept)]
    return labels, clustering.linkage(method, returns[starts[-1] : stops[-1], kept], last_cov)


def estimated_problems(
    training: Training, strategy: Strategy, labels: np.ndarray | None, device: torch.device
) -> Problems:
    """A problem for each window, without limits."""

    def sent(values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=device)

    members = None
    if labels is not None and strategy.allocation == "equal":
        members = np.where(training.eligible, clustering.members(labels), -1)
    moments = training.moments(strategy, device, members)
    periods_per_year = training.history.periods_per_year
    windows = map(slice, training.starts, training.stops)
    rates = [training.history.rate[rows].mean() * periods_per_year for rows in windows]
    risk_free = sent(np.array(rates))
    return Problems(
        mean=torch.where(moments.mask, moments.mean * periods_per_year - risk_free[:, None], 0),
        cov=moments.cov.mul_(periods_per_year),
        mask=moments.mask,
        members=None if members is None else sent(members),
        clusters=None if labels is None else sent(labels),
        risk_free=risk_free,
        periods_per_year=torch.full_like(risk_free, periods_per_year),
    )


def with_scenarios(
    problems: Problems, history: History, strategy: Strategy, windows: Sequence[slice]
) -> Problems:
    """Add each problem's rows of simple returns, if the objective reads them."""
    if not as_objective(strategy.objective).needs_returns:
        return problems
    if problems.members is None:
        whole = problems.mean.new_tensor(np.nan_to_num(history.returns))
        return replace(problems, returns=[whole[rows] for rows in windows])
    by_asset = (history.returns[rows] for rows in windows)
    by_cluster = map(clustering.cluster_returns, by_asset, problems.members.cpu().numpy())
    return replace(problems, returns=[problems.mean.new_tensor(each) for each in by_cluster])
