"""One chunk of a sweep: some markets and seeds under one strategy, solved and backtested."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.backtest import Account, backtest, forecast_accuracy, metric_table
from torchswarm.data.messages import when
from torchswarm.errors import InputError
from torchswarm.pipeline.prepare import Stopwatch, resampled, with_scenarios
from torchswarm.results.case import Case, metric_frame
from torchswarm.results.parts import Part
from torchswarm.solvers import Problems, Solution, Status, pick_device, solve_problems
from torchswarm.strategy import Strategy

FALLBACKS = ("hold", "cash", "raise")
STATUS_NAMES = np.array([str(status) for status in Status], dtype=object)
CAUSES = {
    Status.INFEASIBLE: "no portfolio of the eligible assets meets the limits",
    Status.NO_DATA: "no asset is eligible",
    Status.FAILED: "the objective has no finite value on the assets",
}


@dataclass(frozen=True)
class Rules:
    """What every chunk of a sweep shares. `cost` is per unit bought or sold."""

    cost: float
    fallback: str
    forecast: bool
    device: str | torch.device | None
    engine: str

    def home(self) -> torch.device:
        """Where this process does float64 work: on the solver's device, unless that has none."""
        chosen = pick_device(self.device, self.engine)
        return torch.device("cpu") if chosen.type == "mps" else chosen


class _Decisions(NamedTuple):
    """One market's `weights` [S, W, N], and the rest [S, W]."""

    weights: Tensor
    status: Tensor
    value: Tensor
    gap: Tensor


def remembers_holdings(strategy: Strategy, cost: float) -> bool:
    """Whether a decision depends on what is held."""
    limited = strategy.constraints is not None and strategy.constraints.max_turnover is not None
    return limited or (cost > 0 and strategy.cost_horizon is not None)


def problems_by_seed(
    prepared: Problems,
    case: Case,
    strategy: Strategy,
    decision: int,
    seeds: np.ndarray,
    holdings: Tensor | None,
    cost: float,
) -> Problems:
    """One decision's problem for each seed, given its `holdings` [S, N]."""
    real, rows = prepared.take([decision]), case.windows.learning[decision]
    if strategy.resample:
        problems = resampled(real, case, strategy, rows, seeds)
    else:
        problems = with_scenarios(real, case.history, strategy, [rows]).take([0] * len(seeds))
    annual = None
    if cost and strategy.cost_horizon:
        annual = problems.mean.new_full((len(seeds),), cost * 12 / strategy.cost_horizon)
    return replace(problems, holdings=holdings, cost=annual)


def solve(
    problems: Problems, seeds: np.ndarray, strategy: Strategy, rules: Rules, trace: bool = False
) -> Solution:
    return solve_problems(
        problems,
        torch.tensor(seeds),
        objective=strategy.objective,
        solver=strategy.solver,
        device=rules.device,
        engine=rules.engine,
        trace=trace,
    )


def is_bad(status: Tensor) -> Tensor:
    """Where the solver gave no portfolio."""
    return status > Status.NO_EXCESS_RETURN


def run_chunk(
    cases: Sequence[Case],
    prepared: Sequence[Problems],
    strategy: Strategy,
    seeds: np.ndarray,
    rules: Rules,
    watch: Stopwatch,
) -> list[Part]:
    """A part for each market. The first carries the seconds on `watch`."""
    device = prepared[0].mean.device
    with watch.timing("backtest"):
        accounts = [Account(case.history, case.windows.edges, len(seeds), device) for case in cases]
    found: list[list[_Decisions]] = [[] for _ in cases]
    engines: set[str] = set()

    def decide(problems: dict[int, Problems], by_seed: bool) -> None:
        """Solve some markets' problems as one batch, and trade on each market's share."""
        with watch.timing("solve"):
            own_seeds = np.tile(seeds, len(problems))[:, None] if by_seed else seeds
            solution = solve(Problems.join(list(problems.values())), own_seeds, strategy, rules)
        engines.update(solution.engine.split("+"))
        sizes = [len(batch) for batch in problems.values()]
        fields = (getattr(solution, name).to(device).split(sizes) for name in _Decisions._fields)
        for at, *share in zip(problems, *fields, strict=True):
            decided = _Decisions(*(part if by_seed else part.transpose(0, 1) for part in share))
            if rules.fallback == "raise":
                _refuse_bad(decided.status, cases[at], len(found[at]), seeds)
            with watch.timing("backtest"):
                _trade(accounts[at], decided, rules.fallback)
            found[at].append(decided)

    remembers = remembers_holdings(strategy, rules.cost)
    if remembers or strategy.resample:
        for step in range(max(map(len, prepared))):
            held = [account.holdings if remembers else None for account in accounts]
            with watch.timing("estimation"):
                problems = {
                    at: problems_by_seed(
                        prepared[at], case, strategy, step, seeds, held[at], rules.cost
                    )
                    for at, case in enumerate(cases)
                    if step < len(case.windows)
                }
            decide(problems, by_seed=True)
    else:
        problems = {
            at: with_scenarios(prepared[at], case.history, strategy, case.windows.learning)
            for at, case in enumerate(cases)
        }
        decide(problems, by_seed=False)

    with watch.timing("backtest"):
        outcomes = [
            _outcome(*market, rules)
            for market in zip(cases, prepared, accounts, found, strict=True)
        ]
    ran = {
        "engine": "+".join(sorted(engines - {"none"})) or "none",
        "device": str(pick_device(rules.device, rules.engine)),
    }
    return [
        Part(seeds, summary, arrays, ran | {"seconds": {} if at else watch.seconds})
        for at, (summary, arrays) in enumerate(outcomes)
    ]


def _trade(account: Account, decided: _Decisions, fallback: str) -> None:
    # A bad window's weights are zero, which is already the "cash" fallback.
    keep = is_bad(decided.status) & (fallback == "hold")
    weights = decided.weights[..., : account.holdings.shape[1]]
    for target, hold in zip(weights.unbind(1), keep[..., None].unbind(1), strict=True):
        account.invest(torch.where(hold, account.holdings, target))


def _refuse_bad(status: Tensor, case: Case, first: int, seeds: np.ndarray) -> None:
    for decision, seed in is_bad(status).T.nonzero()[:1].tolist():
        raise InputError(
            f"in {case.name!r} on {when(case.decision_dates[first + decision])}, with seed "
            f"{seeds[seed]}, {CAUSES[Status(int(status[seed, decision]))]}; change the strategy, "
            "or pass fallback='hold' or 'cash'"
        )


def _outcome(
    case: Case, problems: Problems, account: Account, decisions: list[_Decisions], rules: Rules
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    track = account.track(rules.cost)
    status, value, gap = (torch.cat(pieces, 1) for pieces in list(zip(*decisions, strict=True))[1:])
    table = metric_table(track, case.scored)
    if rules.forecast:
        past = backtest(track.weights, case.history, case.windows.training().edges, 0.0)
        table |= forecast_accuracy(past.returns, track.returns)
    summary = metric_frame(
        table,
        periods=track.returns.shape[1],
        periods_per_year=case.market.periods_per_year,
        decisions=len(case.windows),
        fallbacks=is_bad(status).sum(1).cpu().numpy(),
        no_excess_return=(status == Status.NO_EXCESS_RETURN).sum(1).cpu().numpy(),
        in_sample=case.windows.in_sample,
        synthetic=case.market.synthetic,
    )
    tensors = {
        "weight": track.weights,
        "net_return": track.returns,
        "turnover": track.turnover,
        "value": value,
        "gap": gap,
    }
    arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    arrays["status"] = STATUS_NAMES[status.cpu().numpy()]
    if problems.clusters is not None:
        arrays["cluster"] = problems.clusters.cpu().numpy()[None]
    return summary, arrays
