"""Estimation and clustering, done once for each window and shared by all its seeds."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchswarm.backtest import History
from torchswarm.clustering import cluster, cluster_returns, members
from torchswarm.data.messages import warn
from torchswarm.estimation import estimate
from torchswarm.problem.batched import each_tensor
from torchswarm.results.case import Case
from torchswarm.solvers import Problems, bind, needs_returns
from torchswarm.strategy import Strategy

STAGES = ("estimation", "clustering", "solve", "backtest")
_ALL = slice(None)


class Stopwatch:
    def __init__(self) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start


def moved(problems: Problems, device: torch.device) -> Problems:
    return each_tensor(problems, lambda tensor: tensor.to(device))


def prepare(case: Case, strategy: Strategy, device: torch.device, watch: Stopwatch) -> Problems:
    """A problem for each window, with annualised moments and without scenarios."""
    history, labels = case.history, None
    spans = (case.windows.starts, case.windows.stops, case.exclusions() == 0)
    if strategy.clustering is not None:
        with watch.timing("clustering"):
            cov = asset_covariance(history, strategy, *spans)
            labels = cluster(strategy.clustering, fitted_returns(history, strategy), *spans, cov)
        caps = getattr(strategy.constraints, "max_cluster_weight", None)
        if isinstance(caps, dict) and max(caps, default=0) > labels.max():
            warn(f"max_cluster_weight names cluster {max(caps)}, but the last is {labels.max()}")
    with watch.timing("estimation"):
        problems = _problems(history, strategy, *spans, labels, device)
    limits = bind(strategy.constraints, list(case.assets), len(problems), check=False)
    return moved(replace(problems, limits=limits), device)


def with_scenarios(
    problems: Problems, history: History, strategy: Strategy, spans: Sequence[slice]
) -> Problems:
    """Add each problem's rows of simple returns, if the objective reads them."""
    if not needs_returns(strategy.objective):
        return problems
    if problems.members is None:
        whole = problems.mean.new_tensor(np.nan_to_num(history.returns))
        return replace(problems, returns=[whole[rows] for rows in spans])
    windows = (history.returns[rows] for rows in spans)
    averages = map(cluster_returns, windows, problems.members.cpu().numpy())
    return replace(problems, returns=[problems.mean.new_tensor(part) for part in averages])


def resampled(
    real: Problems, case: Case, strategy: Strategy, rows: slice, seeds: np.ndarray
) -> Problems:
    """The one problem `real` refitted on each seed's bootstrap of `rows`. Its clusters stay."""
    history, eligible = case.history[rows], (real.coordinates() >= 0).cpu().numpy()
    labels = None if real.clusters is None else real.clusters.cpu().numpy()
    length, draws = rows.stop - rows.start, []
    for seed in seeds.tolist():
        sample = history[bootstrap_rows(length, strategy.resample, (seed, rows.start, rows.stop))]
        spans = (np.array([0]), np.array([length]), eligible & (np.ptp(sample.returns, axis=0) > 0))
        draw = _problems(sample, strategy, *spans, labels, real.mean.device)
        draws.append(with_scenarios(replace(draw, limits=real.limits), sample, strategy, [_ALL]))
    return Problems.join(draws)


def bootstrap_rows(rows: int, block: bool | int, key: tuple[int, ...]) -> np.ndarray:
    """`rows` row numbers in blocks that wrap around, from a stream that `key` alone decides."""
    length = round(rows ** (1 / 3)) if block is True else min(block, rows)
    firsts = np.random.default_rng(key).integers(rows, size=-(-rows // length))
    return (firsts[:, None] + np.arange(length)).ravel()[:rows] % rows


def fitted_returns(history: History, strategy: Strategy) -> np.ndarray:
    """[T, N] returns of the kind that the strategy estimates and clusters on."""
    if not strategy.log_returns:
        return history.returns
    return np.log1p(np.where(history.returns > -1, history.returns, np.nan))


def asset_covariance(
    history: History, strategy: Strategy, starts: np.ndarray, stops: np.ndarray, mask: np.ndarray
) -> np.ndarray | None:
    """[W, N, N] for a clustering that measures distance by covariance, and otherwise None."""
    if not strategy.clustering.needs_covariance:
        return None
    returns, printed = torch.tensor(fitted_returns(history, strategy)), strategy.sample_if_short
    return estimate(
        returns, starts, stops, mask, strategy.covariance, as_printed=printed
    ).cov.numpy()


def _problems(
    history: History,
    strategy: Strategy,
    starts: np.ndarray,
    stops: np.ndarray,
    eligible: np.ndarray,
    labels: np.ndarray | None,
    device: torch.device,
) -> Problems:
    def sent(values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=device)

    groups = None
    if labels is not None and strategy.allocation == "equal":
        groups = np.where(eligible, members(labels), -1)
    moments = estimate(
        sent(fitted_returns(history, strategy)),
        starts,
        stops,
        eligible,
        strategy.covariance,
        members=groups,
        as_printed=strategy.sample_if_short,
    )
    clock, spans = history.periods_per_year, list(map(slice, starts, stops))
    risk_free = sent(np.array([history.rate[rows].mean() * clock for rows in spans]))
    return Problems(
        mean=torch.where(moments.mask, moments.mean * clock - risk_free[:, None], 0),
        cov=moments.cov.mul_(clock),
        mask=moments.mask,
        members=None if groups is None else sent(groups),
        clusters=None if labels is None else sent(labels),
        risk_free=risk_free,
        periods_per_year=torch.full_like(risk_free, clock),
    )
