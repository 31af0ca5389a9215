"""The decisions and trades on one schedule, and the part that they make."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchswarm.backtest import Account, Legs
from torchswarm.errors import InputError, Message, keyword
from torchswarm.pipeline.decide import CAUSES, STATUS_NAMES, widest_gaps
from torchswarm.pipeline.prepare import Prepared
from torchswarm.problem.constraints import in_force
from torchswarm.problem.status import Status
from torchswarm.results.exclusions import as_runs, decision_name
from torchswarm.results.parts import Part, Summary
from torchswarm.results.scoring import scores
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.transfers import all_sent, sent
from torchswarm.sweeps.plan import SharedSchedule
from torchswarm.sweeps.shrinking import Hedges

FALLBACKS = ("hold", "cash", "raise")
_LACKS_WEIGHTS = np.array([not status.has_weights for status in Status])


class Targets(NamedTuple):
    """Solved problems: `weights` [..., N], and on the CPU the rest [...]."""

    weights: Tensor
    status: Tensor
    value: Tensor
    gap: Tensor
    shrunk_by: Tensor  # as `Hedges` numbers them


class Ledger:
    """It has a row for each of its V `variants` and S seeds, and trades every path on `device`.

    The `remedy` says what to relax, for a variant that is infeasible on one of the shared windows.
    """

    def __init__(
        self,
        schedule: SharedSchedule,
        prepared: Prepared,
        remedy: Callable[[int, int], Message],
        seeds: np.ndarray,
        fallback: str,
        device: torch.device,
    ) -> None:
        self.schedule = schedule
        self.variants = schedule.distinct_variants
        self._variant_of = self.variants.searchsorted(schedule.variants)
        self._device = device
        self._strategy = prepared.strategy
        self._case = prepared.case.on(schedule.windows)
        self._assets = len(self._case.assets)
        self._clusters = prepared.problems.clusters
        self._remedy = remedy
        self._seeds = seeds
        self._fallback = fallback
        # Up to version 0.2.0 a function's None took the fallback, and so could sell everything.
        sells = fallback == "cash" and not self._strategy.solver.needs_holdings
        sells |= schedule.windows.has_paths  # what a path holds was fitted to the rows to come
        self._keeps = (np.arange(len(Status)) == Status.DECLINED) & (not sells)
        self._fails = _LACKS_WEIGHTS & ~self._keeps
        self._decided: list[tuple[Tensor, Tensor, Tensor]] = []  # statuses, values and gaps
        self._shrunk_by: list[Tensor] = []
        self._traded = 0
        windows = schedule.windows
        self._unforecast = prepared.training.unforecast
        self._rates = self._case.rates(schedule.costs)
        fees = self._rates.borrowing is not None
        legs = Legs.of(self._case.history, windows.edges, device, windows.lag, fees=fees)
        rows = len(self.variants) * len(seeds) * windows.paths
        self.account = Account(legs, rows, self._rates.untradable, self._case.windows.band)

    def trade(self, weights: Tensor, status: Tensor) -> None:
        """Carry out the next decisions [V x S, D]."""
        failed, kept = self._fails[status.numpy()], self._keeps[status.numpy()]
        if self._fallback == "raise":
            self._require_weights(status, failed)
        if weights.shape[2] > self._assets:  # padded to the widest market of a batch
            weights = weights[..., : self._assets]
        # A decision without a portfolio has weights of zero, which is already the "cash" fallback.
        holds = kept | (failed & (self._fallback == "hold"))
        self.account.trade(*map(self.schedule.windows.on_paths, (weights, holds)))
        self._traded += status.shape[1]

    def record(self, status: Tensor, value: Tensor, gap: Tensor, shrunk_by: Tensor) -> None:
        """Keep the figures of the next decisions [V x S, D]."""
        self._decided.append((status, value, gap))
        self._shrunk_by.append(shrunk_by)

    def shrinking(self, hedges: Hedges) -> dict[str, Any]:
        """A note for the part's origin, if some settings met `hedges` only by shrinking."""
        numbers = torch.cat(self._shrunk_by, 1).reshape(len(self.variants), -1)
        if not numbers.any():
            return {}
        named = [hedges.named(each) for each in numbers]
        by_setting = zip(self.schedule.names, self._variant_of, strict=True)
        return {"shrunk_by": {name: named[at] for name, at in by_setting if named[at]}}

    def part(self, origin: dict[str, Any], linkage: np.ndarray | None, *, forecast: bool) -> Part:
        case = self._case
        seeds = len(self._seeds)
        by_setting = self._variant_of[:, None] * seeds + np.arange(seeds)
        rows = torch.tensor(by_setting.ravel(), device=CPU)
        paths = case.windows.paths
        by_path = (rows[:, None] * paths + torch.arange(paths, device=CPU)).flatten()
        track = self.account.track(self._rates, sent(by_path, self._device))
        status, value, gap = (
            torch.cat(field, 1)[rows] for field in zip(*self._decided, strict=True)
        )
        start = case.windows.earning.start
        metrics = scores(
            track.since(start, case.windows.edges),
            case,
            forecast=forecast,
            periods_per_year=case.market.periods_per_year,
            decisions=len(case.windows),
            fallbacks=self._fails[status.numpy()].sum(1).repeat(paths),
            no_excess_return=(status == Status.NO_EXCESS_RETURN).sum(1).numpy().repeat(paths),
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
        fetched = all_sent(tensors.values(), CPU)
        arrays = {name: each.numpy() for name, each in zip(tensors, fetched, strict=True)}
        arrays["weight"] = case.windows.of_trades(arrays["weight"])[:, :, 0]
        arrays["turnover"] = case.windows.of_trades(arrays["turnover"]).mean(2)
        arrays["status"] = STATUS_NAMES[status.numpy()]
        arrays = {name: each.reshape(*by_setting.shape, -1) for name, each in arrays.items()}
        if self._clusters is not None:
            arrays["cluster"] = self._clusters.numpy()[None, None, self.schedule.positions]
        origin = origin | self._notes(status.view(*by_setting.shape, -1), gap)
        if case.windows.lag and "max_turnover" in in_force(self._strategy.constraints):
            origin |= {"most_turnover": self._most_turnover(arrays, status)}
        return Part(
            self.schedule.names, self._seeds, Summary(metrics, start), arrays, origin, linkage
        )

    def _notes(self, status: Tensor, gap: Tensor) -> dict[str, Any]:
        """What the sweep has to say of these settings, given their statuses [G, S, W] and gaps."""
        strategy = self._strategy
        by_setting = status.flatten(1), gap.reshape(len(status), -1)
        gaps = widest_gaps(*by_setting, strategy.solver, strategy.constraints).tolist()
        dates = (status == Status.IN_BREACH).any(1).sum(1).tolist()
        notes: dict[str, Any] = {
            "in_breach": {
                name: count for name, count in zip(self.schedule.names, dates, strict=True) if count
            },
            "wide_gap": {
                name: own for name, own in zip(self.schedule.names, gaps, strict=True) if own
            },
        }
        if self._unforecast is not None:
            notes["unforecast"] = as_runs(self._unforecast[self.schedule.positions])
        return {key: note for key, note in notes.items() if note}

    def _most_turnover(self, arrays: dict[str, np.ndarray], status: Tensor) -> dict[str, float]:
        """By setting, of the trades that a limit on turnover applied to."""
        turnover = arrays["turnover"]
        was_invested = arrays["weight"].reshape(*turnover.shape, -1)[:, :, :-1].any(3)
        was_decided = ~_LACKS_WEIGHTS[status.numpy()].reshape(turnover.shape)[..., 1:]
        most = (turnover[..., 1:] * (was_invested & was_decided)).max((1, 2), initial=0)
        return dict(zip(self.schedule.names, most.tolist(), strict=True))

    def _require_weights(self, status: Tensor, failed: np.ndarray) -> None:
        """Raise for the earliest decision that has no portfolio."""
        if failed.any():
            decision, row = np.argwhere(failed.T)[0].tolist()
            variant, seed = divmod(row, len(self._seeds))
            name = self.schedule.names[int((self._variant_of == variant).argmax())]
            dates = self._case.decision_dates
            date = decision_name(dates, dates[self._traded + decision])
            cause, remedy = Status(int(status[row, decision])), Message("change the strategy")
            if cause == Status.INFEASIBLE:
                window = self.schedule.positions[self._traded + decision]
                remedy = self._remedy(int(self.variants[variant]), int(window))
            raise InputError(
                f"for {name!r} in {self._case.name!r} on {date}, with seed "
                f"{self._seeds[seed]}, {CAUSES[cause]}; " + remedy + ", or pass "
                + keyword("fallback", "hold") + " or 'cash'"
            )  # fmt: skip
