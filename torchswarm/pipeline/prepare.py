"""Estimation and clustering, done once for each window and shared by all its seeds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchswarm import clustering
from torchswarm.pipeline.training import Training, as_fitted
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
    training: Training
    problems: Problems
    linkage: np.ndarray | None

    def to(self, device: torch.device) -> Self:
        return replace(self, problems=self.problems.to(device))


class Clusters(NamedTuple):
    """Each window's `labels` [W, N], and for some windows SciPy's linkage matrix of the assets."""

    labels: np.ndarray
    linkages: dict[int, np.ndarray]


def prepare(case: Case, strategy: Strategy, device: torch.device) -> Prepared:
    training = Training.of(case)
    labels = None
    linkage = None
    if strategy.clustering is not None:
        last = len(case.windows) - 1
        labels, linkages = find_clusters(training, strategy, [last])
        linkage = linkages[last]
    problems = estimated_problems(training, strategy, labels, device)
    universe = Universe(list(case.assets), list(case.decision_dates), problems.clusters)
    problems = replace(problems, limits=bind(strategy.constraints, universe))
    return Prepared(case, strategy, training, problems.to(device), linkage)


def find_clusters(training: Training, strategy: Strategy, with_trees: Sequence[int]) -> Clusters:
    method = strategy.clustering
    returns = as_fitted(training.history.returns, strategy)
    cov = training.moments(strategy, CPU).cov.numpy() if method.needs_covariance else None
    windows = (training.starts, training.stops, training.eligible)
    labels = clustering.cluster(
        method, returns, *windows, cov, partial(training.own_rows, strategy)
    )
    linkages = {}
    for window in with_trees:
        kept = labels[window] != clustering.EXCLUDED
        own = as_fitted(training.simple_returns(window), strategy)[:, kept]
        own_cov = None if cov is None else cov[window][np.ix_(kept, kept)]
        linkages[window] = clustering.linkage(method, own, own_cov)
    return Clusters(labels, linkages)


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
    problems: Problems, training: Training, strategy: Strategy, windows: Sequence[int]
) -> Problems:
    """Add the simple returns of each problem's window, if the objective reads them."""
    if not as_objective(strategy.objective).needs_returns:
        return problems
    new_tensor = problems.mean.new_tensor
    if problems.members is not None:
        by_asset = map(training.simple_returns, windows)
        by_cluster = map(clustering.cluster_returns, by_asset, problems.members.cpu().numpy())
        return replace(problems, returns=[new_tensor(each) for each in by_cluster])
    whole = new_tensor(np.nan_to_num(training.history.returns))

    def scenarios(window: int) -> Tensor:
        if window in training.backfills:
            return new_tensor(np.nan_to_num(training.simple_returns(window)))
        return whole[training.rows(window)]  # no copy

    return replace(problems, returns=list(map(scenarios, windows)))
