"""Iterated local search over holdings for any objective, with a solve for each choice.

A move drops one holding, adds one, or both. Each is first scored as a plain transfer of weight, and
only the most promising are solved.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchswarm.problem.objectives.base import Fitness
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.convex.cuts.arrays import ArrayOptimum, in_threads, is_large
from torchswarm.solvers.integer.fused.choices import LONG, OUT, SHORT
from torchswarm.solvers.integer.fused.sides import cutoff
from torchswarm.solvers.integer.nodes import Nodes

CANDIDATES = 12  # additions that are tried against each holding, and as many of the relaxation's
TRIES = 12  # feasible moves that are solved before a choice counts as locally best
ATTEMPTS = 5 * TRIES
KICKS = 2  # random swaps before a restart
_SCORED_AT_ONCE = 512
_NONE = -1


def moved(
    fitness: Fitness, starts: Tensor, relaxed: Tensor, seeds: Tensor, restarts: int
) -> Tensor:
    """The best weights [M, S, n] found from any of `starts` [M, S, X, n], for seeds [M or 1, S].

    `relaxed` [M, n] is the optimum without holding limits, whose assets are likely candidates.
    """
    fitness = fitness.to(CPU)
    problems, count, _, width = starts.shape
    own_starts = starts.cpu().numpy()
    own_relaxed = relaxed.cpu().numpy()
    own_seeds = seeds.expand(problems, -1).tolist()

    def search(item: int) -> np.ndarray:
        at, column = divmod(item, count)
        seed = own_seeds[at][column]
        problem = Nodes(fitness.take(slice(at, at + 1)), seed)
        found = _Search(problem, own_relaxed[at], seed).best_from(own_starts[at, column], restarts)
        return found.point

    is_long = fitness.objective.has_many_peaks or is_large(fitness.batch.scenarios)
    found = np.array(in_threads(search, problems * count, is_long=is_long))
    return torch.from_numpy(found).view(problems, count, width).to(starts.device)


class Moves(NamedTuple):
    """Each [X]. A coordinate may be `_NONE`."""

    dropped: np.ndarray
    added: np.ndarray
    side: np.ndarray

    def take(self, index: np.ndarray | slice) -> "Moves":
        return Moves(*(each[index] for each in self))


class _Search:
    """For one problem and one seed."""

    def __init__(self, problem: Nodes, relaxed: np.ndarray, seed: int) -> None:
        self._problem = problem
        self._choices = problem.choices
        self._relaxed = relaxed
        self._random = np.random.default_rng(seed)
        self._visited: set[bytes] = set()

    def best_from(self, starts: np.ndarray, restarts: int) -> ArrayOptimum:
        """Descend from the best of `starts` [S, n], and restart until so many in a row fail."""
        solved = [self._solve(_sides_of(start), start) for start in starts]
        best = self._descend(max(solved, key=lambda each: each.score))
        failures = 0
        while failures < restarts and np.isfinite(best.score):
            found = self._descend(self._kicked(best))
            failures += 1
            if found.score > cutoff(best.score):
                best = found
                failures = 0
        return best

    def _descend(self, current: ArrayOptimum) -> ArrayOptimum:
        """Take the first move that gains, until none does."""
        while np.isfinite(current.score):
            tries = 0
            for sides, weights in self._ranked(current.point):
                found = self._solve(sides, weights)
                tries += found.score > -np.inf
                if found.score > cutoff(current.score) or tries == TRIES:
                    break
            if not (tries and found.score > cutoff(current.score)):
                break
            current = found
        return current

    def _solve(self, sides: np.ndarray, start: np.ndarray) -> ArrayOptimum:
        """A choice that was solved before, or that can't be held, has no score."""
        choices = self._choices
        each = np.arange(len(sides))
        fewest, most = choices.counts
        held = choices.sizes @ (sides != OUT)
        can_hold = choices.allowed[sides, each].all() and fewest <= held <= most
        if not can_hold or sides.tobytes() in self._visited:
            return ArrayOptimum(start, -np.inf, np.nan)
        self._visited.add(sides.tobytes())
        lower, upper = choices.ranges[sides, each].T
        found = self._problem.solve(lower, upper, start)
        return found._replace(score=-np.inf) if np.isnan(found.score) else found

    def _kicked(self, best: ArrayOptimum) -> ArrayOptimum:
        """After a few random swaps with the candidates."""
        added, side = self._candidates(best.point)
        droppable = np.flatnonzero((best.point != 0) & self._choices.allowed[OUT])
        kicks = min(KICKS, len(added), len(droppable))
        for _ in range(TRIES):
            sides = _sides_of(best.point)
            sides[self._random.choice(droppable, kicks, replace=False)] = OUT
            chosen = self._random.choice(len(added), kicks, replace=False)
            sides[added[chosen]] = side[chosen]
            if (found := self._solve(sides, best.point)).score > -np.inf:
                break
        return found

    def _ranked(self, weights: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The sides and the weights after each of the most promising moves, best first."""
        choices = self._choices
        added, side = self._candidates(weights)
        additions = np.append(added, _NONE), np.append(side, OUT)
        dropped = np.append(np.flatnonzero((weights != 0) & choices.allowed[OUT]), _NONE)
        moves = Moves(np.repeat(dropped, len(added) + 1), *np.tile(additions, len(dropped)))
        sizes = np.append(choices.sizes, 0)
        held = choices.sizes @ (weights != 0) + sizes[moves.added] - sizes[moves.dropped]
        fits = (choices.counts[0] <= held) & (held <= choices.counts[1])
        moves = moves.take(fits & (moves.added != moves.dropped))
        order = np.argsort(-self._scores(weights, moves), kind="stable")[:ATTEMPTS]
        return [(_sides_of(each), each) for each in self._moved(weights, moves.take(order))]

    def _candidates(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and sides that add most, and those that the relaxation holds most of."""
        side, added = np.nonzero(self._choices.allowed & (weights == 0))
        added, side = added[side != OUT], side[side != OUT]
        scores = self._scores(weights, Moves(np.full_like(added, _NONE), added, side))
        wanted = self._relaxed[added] * np.where(side == LONG, 1, -1)
        by_score = np.argsort(-scores, kind="stable")[:CANDIDATES]
        by_weight = np.argsort(-wanted, kind="stable")[: min(CANDIDATES, (wanted > 0).sum())]
        chosen = np.union1d(by_score, by_weight)
        return added[chosen], side[chosen]

    def _scores(self, weights: np.ndarray, moves: Moves) -> np.ndarray:
        scores = np.empty(len(moves.added))
        for first in range(0, len(scores), _SCORED_AT_ONCE):
            part = slice(first, first + _SCORED_AT_ONCE)
            scores[part] = self._problem.scores(self._moved(weights, moves.take(part)))
        return scores

    def _moved(self, weights: np.ndarray, moves: Moves) -> np.ndarray:
        """[X, n]. An addition is as large as what it replaces. The others keep the net exposure."""
        each = np.arange(len(moves.added))
        padded = np.append(weights, 0)  # `_NONE` indexes this last column
        typical = abs(weights).sum() / (2 * max(int(np.count_nonzero(weights)), 1))
        size = np.where(moves.dropped == _NONE, typical, abs(padded[moves.dropped]))
        ends = self._choices.ranges[moves.side, moves.added]
        bought = np.where(moves.side == SHORT, -size, size).clip(*ends.T)
        after = np.tile(padded, (len(each), 1))
        after[each, moves.dropped] = 0
        shares = abs(after) / abs(after).sum(1, keepdims=True).clip(min=np.finfo(float).tiny)
        after += (padded[moves.dropped] - bought)[:, None] * shares
        after[each, moves.added] = bought
        return after[:, :-1].copy()


def _sides_of(weights: np.ndarray) -> np.ndarray:
    return np.where(weights > 0, LONG, np.where(weights < 0, SHORT, OUT))
