"""Objectives on a compounded drawdown, 1 - exp(-depth), whose depth in logs is convex.

Alone, that is only a change of scale. Beside a reward it is not convex. But the best reward is a
concave function of the depth, and each convex solve of  reward - price x depth  gives a line above
that frontier. Along a line the objective is highest at an end, so the corners between the lines
bound it. This is the sandwich algorithm (Rote, 1992), refined only where the optimum can lie.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchswarm.problem.program import Optimum, Program
from torchswarm.problem.status import Status
from torchswarm.problem.terms.base import RISKLESS
from torchswarm.runtime.devices import CPU

_ROUNDS = 60
_CONVERGED = 5e-8
_SMALLEST_BOOK = 100 * RISKLESS  # a ratio may improve all the way to cash, and is stopped here

Solve = Callable[[Program, Tensor | None], Optimum]


def solve(program: Program, start: Tensor | None, solve_in_logs: Solve) -> Optimum:
    assert program.aversion is not None and program.scenarios is not None
    if program.P is None and program.constant is None:  # there is no reward
        found = solve_in_logs(program, start)
        score, bound = (
            program.aversion * (each / program.aversion).expm1()
            for each in (found.score, found.bound)
        )
        return replace(found, score=score, bound=bound)

    boldest = solve_in_logs(replace(program, ratio=False, risk=None, aversion=None), start)
    status = boldest.status
    if program.ratio:
        gains_nothing = (status == Status.OK) & (boldest.bound <= 1e-9 * program.q.abs().amax(1))
        status = status.masked_fill(gains_nothing, Status.NO_EXCESS_RETURN)
    units = zip(program.aversion.tolist(), program.scenarios.unit.tolist(), strict=True)
    frontiers = [_Frontier(program.ratio, *each) for each in units]
    places = (status == Status.OK).nonzero()[:, 0].tolist()
    best = boldest.point.clone()
    found, prices = boldest.take(_index(places)), [0.0] * len(places)
    for _ in range(_ROUNDS if places else 0):
        depths = program.take(_index(places)).level(found.point).tolist()
        columns = prices, depths, found.score.tolist(), found.bound.tolist(), found.status.tolist()
        for at, point, *line in zip(places, found.point, *columns, strict=True):
            if frontiers[at].add(*line):
                best[at] = point
        if not (places := [at for at in places if frontiers[at].next_price is not None]):
            break
        prices = [frontiers[at].next_price for at in places]
        priced = replace(
            program.take(_index(places)), ratio=False, aversion=program.q.new_tensor(prices)
        )
        found = solve_in_logs(priced, best[places])
    score, bound = program.q.new_tensor([(each.score, each.bound) for each in frontiers]).unbind(1)
    return Optimum(best, score, bound, status)


class _Frontier:
    """What is known of one problem's best reward at each depth."""

    def __init__(self, is_ratio: bool, aversion: float, unit: float) -> None:
        self._is_ratio, self._aversion, self._unit = is_ratio, aversion, unit
        self._lines: list[tuple[float, float]] = []  # reward <= intercept + price x depth
        self._points: list[tuple[float, float]] = []  # depth and reward
        self.score, self.bound = -np.inf, np.inf
        self.next_price: float | None = None

    def add(self, price: float, depth: float, score: float, bound: float, status: int) -> bool:
        """Take in the solve at one price, and say whether its point is the best so far."""
        self.next_price = None
        if status != Status.OK:
            return False
        reward = score + price * depth
        self._lines.append((price, bound))
        self._points.append((depth, reward))
        value = float(self._value(np.array(reward), np.array(depth)))
        if self._is_ratio and depth < _SMALLEST_BOOK * self._unit:
            never_falls = depth < 1e-9 * self._unit and reward > _SMALLEST_BOOK * self._unit
            value = np.inf if never_falls else -np.inf
        is_best = value > self.score
        self.score = max(value, self.score)
        self._look_for_corner()
        return is_best

    def _value(self, reward: np.ndarray, depth: np.ndarray) -> np.ndarray:
        loss = -self._aversion * np.expm1(-depth)
        return reward / loss.clip(min=1e-300) if self._is_ratio else reward - loss

    def _look_for_corner(self) -> None:
        prices, intercepts = np.array(self._lines).T
        shallowest = RISKLESS * self._unit * self._is_ratio
        with np.errstate(divide="ignore", invalid="ignore"):
            corners = ((intercepts[:, None] - intercepts) / (prices - prices[:, None])).ravel()
        corners = np.append(corners[np.isfinite(corners) & (corners > shallowest)], shallowest)
        values = self._value((intercepts + prices * corners[:, None]).min(1), corners)
        self.bound = max(values.max(), self.score)
        if self.score == np.inf or self.bound - self.score <= _CONVERGED * abs(self.bound):
            return
        corner = corners[values.argmax()]
        left = max((each for each in self._points if each[0] < corner), default=None)
        right = min((each for each in self._points if each[0] >= corner), default=None)
        if left is not None and right is not None:
            price = (right[1] - left[1]) / (right[0] - left[0])
        else:  # at this price the objective's own slope is no steeper, at any depth
            price = self._aversion * (max(self.score, 0) if self._is_ratio else 1)
        if price > 0 and not np.isclose(prices, price, 1e-12, 0).any():
            self.next_price = price


def _index(places: list[int]) -> Tensor:
    return torch.tensor(places, dtype=torch.int64, device=CPU)
