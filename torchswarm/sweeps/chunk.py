"""One chunk of a sweep: some markets and seeds under one strategy, solved and backtested."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.backtest import Account, backtest, forecast_accuracy, metric_table
from torchswarm.data.messages import when
from torchswarm.errors import InputError, keyword
from torchswarm.pipeline.decide import (
    CAUSES,
    STATUS_NAMES,
    Terms,
    decide,
    differs_by_seed,
    problems_by_seed,
    problems_by_window,
)
from torchswarm.pipeline.prepare import Prepared
from torchswarm.pipeline.stopwatch import Stopwatch
from torchswarm.problem.problems import Problems
from torchswarm.problem.status import Status, has_weights
from torchswarm.results.case import Case, metric_frame
from torchswarm.results.parts import Part

FALLBACKS = ("hold", "cash", "raise")


@dataclass(frozen=True)
class SweepTerms(Terms):
    """`fallback` is one of `FALLBACKS`, and `forecast` asks for the forecast metrics."""

    fallback: str
    forecast: bool


class _Decisions(NamedTuple):
    """One market's `weights` [S, W, N], and the rest [S, W]."""

    weights: Tensor
    status: Tensor
    value: Tensor
    gap: Tensor


class Chunk:
    """Building one decides on every window and trades. `parts` then scores the outcome.

    Attributes:
        used_seeds: False if no seed played a part, so that any other would give the same.
    """

    def __init__(
        self, markets: Sequence[Prepared], seeds: np.ndarray, terms: SweepTerms, watch: Stopwatch
    ) -> None:
        self._markets = markets
        self._seeds = seeds
        self._terms = terms
        self._watch = watch
        self._strategy = markets[0].strategy
        self._device = markets[0].problems.mean.device
        self._decided: list[list[_Decisions]] = [[] for _ in markets]
        self._engines: set[str] = set()
        self.used_seeds = bool(self._strategy.resample)
        with watch.timing("backtest"):
            self._accounts = [
                Account(each.case.history, each.case.windows.edges, len(seeds), self._device)
                for each in markets
            ]
        if differs_by_seed(self._strategy, terms.cost):
            self._step_through_dates()
        else:
            self._decide(dict(enumerate(map(problems_by_window, markets))), by_seed=False)

    def parts(self) -> list[Part]:
        """A part for each market."""
        origin = {
            "engine": "+".join(sorted(self._engines - {"none"})) or "none",
            "device": str(self._terms.job().device),
        }
        parts = []
        with self._watch.timing("backtest"):
            for at, market in enumerate(self._markets):
                outcome = _outcome(market, self._accounts[at], self._decided[at], self._terms)
                parts.append(Part(self._seeds, *outcome, origin, market.linkage))
        return parts

    def _step_through_dates(self) -> None:
        """One batch for each date, with a problem for each market and seed."""
        for step in range(max(len(market.problems) for market in self._markets)):
            problems = {}
            with self._watch.timing("estimation"):
                for at, market in enumerate(self._markets):
                    if step < len(market.problems):
                        held = self._accounts[at].holdings
                        cost = self._terms.cost
                        problems[at] = problems_by_seed(market, step, self._seeds, held, cost)
            self._decide(problems, by_seed=True)

    def _decide(self, problems: dict[int, Problems], *, by_seed: bool) -> None:
        """Solve some markets' problems as one batch, and trade on each market's share."""
        seeds = np.tile(self._seeds, len(problems))[:, None] if by_seed else self._seeds
        with self._watch.timing("solve"):
            joined = Problems.join(list(problems.values()))
            solution = decide(joined, seeds, self._strategy, self._terms.job())
        self._engines.update(solution.engine.split("+"))
        self.used_seeds |= solution.used_seeds
        sizes = [len(each) for each in problems.values()]
        fields = [getattr(solution, name).to(self._device) for name in _Decisions._fields]
        for at, *share in zip(problems, *(field.split(sizes) for field in fields), strict=True):
            decided = _Decisions(*(part if by_seed else part.transpose(0, 1) for part in share))
            if self._terms.fallback == "raise":
                case = self._markets[at].case
                _require_weights(decided.status, case, len(self._decided[at]), self._seeds)
            with self._watch.timing("backtest"):
                _trade(self._accounts[at], decided, self._terms.fallback)
            self._decided[at].append(decided)


def _trade(account: Account, decided: _Decisions, fallback: str) -> None:
    # A decision without a portfolio has weights of zero, which is already the "cash" fallback.
    keep = ~has_weights(decided.status) & (fallback == "hold")
    weights = decided.weights[..., : account.holdings.shape[1]]
    for target, hold in zip(weights.unbind(1), keep[..., None].unbind(1), strict=True):
        account.invest(torch.where(hold, account.holdings, target))


def _require_weights(status: Tensor, case: Case, first: int, seeds: np.ndarray) -> None:
    """Raise for the earliest of the decisions [S, W], from `first` on, that has no portfolio."""
    if failures := (~has_weights(status)).T.nonzero()[:1].tolist():
        ((decision, seed),) = failures
        raise InputError(
            f"in {case.name!r} on {when(case.decision_dates[first + decision])}, with seed "
            f"{seeds[seed]}, {CAUSES[Status(int(status[seed, decision]))]}; change the strategy, "
            "or pass " + keyword("fallback", "hold") + " or 'cash'"
        )


def _outcome(
    market: Prepared, account: Account, decided: list[_Decisions], terms: SweepTerms
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    case = market.case
    track = account.track(terms.cost)
    status = torch.cat([each.status for each in decided], 1)
    table = metric_table(track, case.scored)
    if terms.forecast:
        training = case.training()
        past = backtest(track.weights, training.history, training.windows.edges, 0.0)
        table |= forecast_accuracy(past.returns, track.returns)
    summary = metric_frame(
        table,
        periods=track.returns.shape[1],
        periods_per_year=case.market.periods_per_year,
        decisions=len(case.windows),
        fallbacks=(~has_weights(status)).sum(1).cpu().numpy(),
        no_excess_return=(status == Status.NO_EXCESS_RETURN).sum(1).cpu().numpy(),
        in_sample=case.windows.in_sample,
        synthetic=case.market.synthetic,
    )
    tensors = {
        "weight": track.weights,
        "net_return": track.returns,
        "turnover": track.turnover,
        "value": torch.cat([each.value for each in decided], 1),
        "gap": torch.cat([each.gap for each in decided], 1),
    }
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    arrays["status"] = STATUS_NAMES[status.cpu().numpy()]
    if market.problems.clusters is not None:
        arrays["cluster"] = market.problems.clusters.cpu().numpy()[None]
    return summary, arrays
