"""Estimation and clustering, done once for each window and shared by all its seeds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchswarm import clustering
from torchswarm.by_asset import Decisions
from torchswarm.estimation import as_mean_model
from torchswarm.estimation.factor_windows import factor_moments_of
from torchswarm.estimation.means import SampleMean
from torchswarm.estimation.tracking import benchmark_moments
from torchswarm.pipeline.sizes import keeps_factors
from torchswarm.pipeline.training import Training, as_fitted
from torchswarm.problem.constraints import Constraints, bind, in_force, needing_returns
from torchswarm.problem.covariance import Covariance, DenseCovariance, FactorCovariance
from torchswarm.problem.limits.base import Universe
from torchswarm.problem.limits.fields import net_ends
from torchswarm.problem.mandate import Mandate
from torchswarm.problem.objectives import as_objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.results.case import Case
from torchswarm.runtime.devices import CPU
from torchswarm.strategy import Strategy

_WITH_CASH = Constraints(net=(0, 1))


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


class Clusters(NamedTuple):
    """Each window's `labels` [W, N], and for some windows SciPy's linkage matrix of the assets."""

    labels: np.ndarray
    linkages: dict[int, np.ndarray]


def prepare(case: Case, strategy: Strategy) -> Prepared:
    training = Training.of(case)
    forecasts = training.forecasts(strategy)
    training = training.covered_by(forecasts)
    labels = None
    linkage = None
    if strategy.clustering is not None:
        last = len(case.windows) - 1
        labels, linkages = find_clusters(training, strategy, [last])
        linkage = linkages[last]
    problems = estimated_problems(training, strategy, labels)
    problems = with_own_values(problems, forecasts, training.solver_inputs(strategy))
    universe = Universe(list(case.assets), case.decisions, problems.clusters)
    problems = replace(problems, limits=bind(limits_of(strategy), universe))
    return Prepared(case, strategy, training, problems, linkage)


def limits_of(strategy: Strategy) -> Constraints | None:
    """Those that apply. None is the paper's search box, which no rule is kept in."""
    limits = strategy.solver.limits_for(strategy.constraints)
    if strategy.target_volatility and not strategy.constraints and net_ends(limits) == (1, 1):
        return _WITH_CASH
    method = strategy.clustering
    caps = limits and limits.max_cluster_weight
    if limits and isinstance(caps, dict) and isinstance(method, clustering.FixedLabels):
        return replace(limits, max_cluster_weight=method.by_number(caps))
    return limits


def mandate_of(prepared: Prepared, problem: Problems, window: int = 0) -> Mandate:
    """Of the `problem` that was stated for that window."""
    rows, positions = prepared.case.decisions
    decision = Decisions(rows, positions[window : window + 1])
    universe = Universe(list(prepared.case.assets), decision, problem.clusters)
    return Mandate(problem, limits_of(prepared.strategy), universe)


def tracks_benchmark(strategy: Strategy) -> bool:
    """Whether the objective or a limit is a tracking error."""
    objective = as_objective(strategy.objective)
    in_objective = objective.needs_benchmark and not objective.needs_returns
    return in_objective or "max_tracking_error" in in_force(strategy.constraints)


def reads_scenarios(strategy: Strategy) -> bool:
    """Whether the objective, a limit or a rule is measured on the window's own returns."""
    on_returns = needing_returns(strategy.constraints) or strategy.solver.risk_measure
    return as_objective(strategy.objective).needs_returns or bool(on_returns)


def rewards_forecasts(strategy: Strategy) -> bool:
    """Whether an objective on scenarios takes `mean`. The sample mean is their own."""
    is_sample = isinstance(as_mean_model(strategy.mean), SampleMean)
    return as_objective(strategy.objective).takes_forecasts and not is_sample


def find_clusters(training: Training, strategy: Strategy, with_trees: Sequence[int]) -> Clusters:
    method = strategy.clustering
    logs = strategy.log_returns
    returns = as_fitted(training.history.returns, logs)
    cov = training.on(CPU).moments(strategy).cov.numpy() if method.needs_covariance else None
    windows = (training.starts, training.stops, training.eligible)
    if isinstance(method, clustering.FixedLabels):
        numbers = method.numbers.at(training.assets, training.decisions)
        labels = np.where(training.eligible, numbers, clustering.EXCLUDED).astype(np.int64)
    else:
        labels = clustering.cluster(
            method, returns, *windows, cov, partial(training.own_rows, logs=logs)
        )
    linkages = {}
    for window in with_trees:
        kept = labels[window] != clustering.EXCLUDED
        own = as_fitted(training.simple_returns(window), logs)[:, kept]
        own_cov = None if cov is None else cov[window][np.ix_(kept, kept)]
        linkages[window] = clustering.linkage(method, own, own_cov)
    return Clusters(labels, linkages)


def estimated_problems(
    training: Training, strategy: Strategy, labels: np.ndarray | None
) -> Problems:
    """A problem for each window, on the sample mean and without limits."""
    members = None
    if labels is not None and strategy.allocation == "equal":
        members = np.where(training.eligible, clustering.members(labels), -1)
    mean, mask, cov = _estimates(training, strategy, members)
    periods_per_year = training.history.periods_per_year
    risk_free = torch.tensor(training.rates_under(strategy) * periods_per_year, device=CPU)
    tracking = None
    if tracks_benchmark(strategy):
        history = training.history
        assert history.benchmark is not None
        panel = training.panel(strategy, members, simple=True)
        per_period = benchmark_moments(panel, history.benchmark, history.rate)
        matrices, shared, own = (each.mul_(periods_per_year) for each in per_period)
        tracking = Volatility(DenseCovariance(matrices), shared, own)
    volatilities = None
    if members is not None and as_objective(strategy.objective).needs_volatilities:
        by_asset = _estimates(training, strategy, None)[2].diagonal().sqrt()
        volatilities = risk_free.new_tensor(_by_cluster(by_asset.numpy(), members, mean.shape))
    return Problems(
        mean=torch.where(mask, mean * periods_per_year - risk_free[:, None], 0),
        cov=cov,
        mask=mask,
        members=None if members is None else torch.tensor(members, device=CPU),
        clusters=None if labels is None else torch.tensor(labels, device=CPU),
        risk_free=risk_free,
        periods_per_year=torch.full_like(risk_free, periods_per_year),
        tracking=tracking,
        volatilities=volatilities,
    )


def _estimates(
    training: Training, strategy: Strategy, members: np.ndarray | None
) -> tuple[Tensor, Tensor, Covariance]:
    """The sample mean per period, the mask, and the annual covariance."""
    periods = training.history.periods_per_year
    if keeps_factors(strategy):
        found = factor_moments_of(training.panel(strategy, members), strategy.covariance)
        annual = found.loadings.mul_(periods**0.5), found.specific.mul_(periods)
        return found.mean, found.mask, FactorCovariance(*annual)
    moments = training.moments(strategy, members)
    return moments.mean, moments.mask, DenseCovariance(moments.cov.mul_(periods))


def with_own_values(
    problems: Problems, forecasts: np.ndarray | None, inputs: np.ndarray | None
) -> Problems:
    """Put in any `forecasts`, as `Training` gives them, and any `inputs` [W, N] of the solver."""
    new_tensor = problems.mean.new_tensor
    if inputs is not None:
        problems = replace(problems, inputs=new_tensor(inputs))
    if forecasts is None:
        return problems
    by_step = forecasts.reshape(len(forecasts), -1, forecasts.shape[-1]).swapaxes(0, 1)
    mean, *later = (_excess_returns(problems, each) for each in by_step)
    return replace(problems, mean=mean, later_means=torch.stack(later, 1) if later else None)


def _excess_returns(problems: Problems, forecasts: np.ndarray) -> Tensor:
    """[W, K] a year, from `forecasts` [W, N] per period."""
    if problems.members is not None:
        forecasts = _by_cluster(forecasts, problems.members.numpy(), problems.mean.shape)
    assert problems.periods_per_year is not None and problems.risk_free is not None
    annual = problems.mean.new_tensor(forecasts) * problems.periods_per_year[:, None]
    return torch.where(problems.mask, annual - problems.risk_free[:, None], 0)


def _by_cluster(values: np.ndarray, members: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The averages [W, K] of values [W, N]."""
    totals = np.zeros(shape)
    counts = np.zeros(shape)
    places = (members >= 0).nonzero()[0], members[members >= 0]
    np.add.at(totals, places, values[members >= 0])
    np.add.at(counts, places, 1)
    return totals / counts.clip(min=1)


def with_scenarios(
    problems: Problems, training: Training, strategy: Strategy, windows: Sequence[int]
) -> Problems:
    """Add the simple returns of each problem's window, if anything reads them."""
    if not reads_scenarios(strategy):
        return problems
    problems = _with_all_rows(problems, training, strategy, windows)
    if (by_window := training.frequencies(strategy)) is None:
        return problems
    assert problems.returns is not None
    return problems.weighted(
        [
            own.new_tensor(by_window[window]) if window in by_window else own.new_ones(len(own))
            for window, own in zip(windows, problems.returns, strict=True)
        ]
    )


def _with_all_rows(
    problems: Problems, training: Training, strategy: Strategy, windows: Sequence[int]
) -> Problems:
    problems = replace(problems, is_forecast=rewards_forecasts(strategy))
    new_tensor = problems.mean.new_tensor
    history = training.history
    benchmark = (
        np.full_like(history.rate, np.nan) if history.benchmark is None else history.benchmark
    )
    series = new_tensor(np.column_stack([history.rate, benchmark]))
    problems = replace(problems, series=[series[training.rows(window)] for window in windows])
    if problems.members is not None:
        by_asset = map(training.simple_returns, windows)
        by_cluster = map(clustering.cluster_returns, by_asset, problems.members.numpy())
        return replace(problems, returns=[new_tensor(each) for each in by_cluster])
    whole = new_tensor(np.nan_to_num(training.history.returns))

    def scenarios(window: int) -> Tensor:
        if window in training.backfills:
            return new_tensor(np.nan_to_num(training.simple_returns(window)))
        return whole[training.rows(window)]  # no copy, unless it has gaps

    return replace(problems, returns=list(map(scenarios, windows)))
