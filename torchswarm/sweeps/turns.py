"""Backtests that take their decisions in step: all their first ones, then the second, and so on."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchswarm.pipeline.decide import problem_bytes
from torchswarm.pipeline.prepare import reads_scenarios
from torchswarm.pipeline.variants import Variants
from torchswarm.problem.batched import concatenate_padded
from torchswarm.problem.problems import Problems
from torchswarm.results.case import Case
from torchswarm.runtime.devices import CPU
from torchswarm.strategy import Strategy
from torchswarm.sweeps.ledger import Ledger, Targets


def chained_bytes(strategy: Strategy, case: Case) -> int:
    """Of one problem that waits for its turn."""
    scenarios = case.market.returns.size if reads_scenarios(strategy) else 0
    return problem_bytes(strategy, case) + 8 * scenarios


class Turns:
    """There are some `ledgers` for each of the `variants`.

    A turn has a problem for each row of each ledger whose schedule has not ended, in that order.
    """

    def __init__(
        self, variants: Sequence[Variants], ledgers: Sequence[Sequence[Ledger]], seeds: np.ndarray
    ) -> None:
        self._by_estimates = list(zip(variants, ledgers, strict=True))
        self._seeds = seeds
        self._ledgers = [ledger for own in ledgers for ledger in own]
        self._rows = np.array([len(each.variants) * len(seeds) for each in self._ledgers])
        self._lengths = np.array([len(each.schedule.windows) for each in self._ledgers])
        self.widest = int(self._rows.sum())

    def in_blocks(self, most: int) -> Iterator[range]:
        steps, most = range(self._lengths.max()), max(most, 1)
        return (steps[first : first + most] for first in steps[::most])

    def seeds(self, problems: int) -> np.ndarray:
        return np.tile(self._seeds, problems // len(self._seeds))[:, None]

    def holdings(self, step: int) -> Tensor:
        known = [each.account.known for each in _active(self._ledgers, step)]
        return known[0] if len(known) == 1 else concatenate_padded(known, 0)

    def problems(self, step: int) -> list[Problems]:
        problems = []
        for variants, ledgers in self._by_estimates:
            if active := _active(ledgers, step):
                which, windows, _ = _pairs(active, range(step, step + 1))
                holdings = torch.cat([each.account.known for each in active]).cpu()
                problems.append(variants.problems_by_seed(which, windows, self._seeds, holdings))
        return problems

    def without_holdings(self, steps: range) -> Problems:
        """The problems of several turns, one turn after the other."""
        problems, turns = [], []
        for variants, ledgers in self._by_estimates:
            if active := _active(ledgers, steps.start):
                which, windows, turn = _pairs(active, steps).repeat(len(self._seeds), 1)
                problems.append(variants.problems(which, windows))
                turns.append(turn)
        if len(problems) == 1:
            return problems[0]
        order = np.concatenate(turns).argsort(kind="stable")
        return Problems.join(problems).take(torch.tensor(order, device=CPU))

    def trade(self, step: int, weights: Tensor, status: Tensor) -> None:
        active = _active(self._ledgers, step)
        if len(active) == 1:
            active[0].trade(weights, status)
            return
        sizes = self._rows[step < self._lengths].tolist()
        for ledger, *share in zip(active, weights.split(sizes), status.split(sizes), strict=True):
            ledger.trade(*share)

    def record(self, steps: range, solved: Targets) -> None:
        """Hand each ledger its share of these turns' problems."""
        sizes = self._rows * (np.array(steps)[:, None] < self._lengths)  # [turns, ledgers]
        starts = (sizes.cumsum() - sizes.ravel()).reshape(sizes.shape)
        for at, ledger in enumerate(self._ledgers):
            if len(own := starts[sizes[:, at] > 0, at]):
                rows = torch.tensor(np.arange(self._rows[at])[:, None] + own, device=CPU)
                ledger.record(*(each[rows, 0] for each in solved[1:]))


def _active(ledgers: Sequence[Ledger], step: int) -> list[Ledger]:
    return [each for each in ledgers if step < len(each.schedule.windows)]


def _pairs(ledgers: Sequence[Ledger], steps: range) -> np.ndarray:
    """[3, M]: the variant, the window and the step of each decision, in the order of the steps."""
    pairs = []
    for ledger in ledgers:
        windows = ledger.schedule.positions[steps.start : steps.stop, None]
        own = np.arange(len(windows))[:, None] + steps.start
        pairs.append(np.reshape(np.broadcast_arrays(ledger.variants, windows, own), (3, -1)))
    joined = np.concatenate(pairs, 1)
    return joined[:, joined[2].argsort(kind="stable")]
