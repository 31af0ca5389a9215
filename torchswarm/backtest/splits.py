"""Combinatorial purged cross-validation (Lopez de Prado, 2018): its splits and its paths."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import comb
from typing import Any, NoReturn, Self

import numpy as np

from torchswarm.backtest.windows import FEWEST_ROWS, MOST_ROWS, Windows
from torchswarm.checks import count, store
from torchswarm.data.stretches import Stretches
from torchswarm.errors import InputError, Message, parameter

MAX_GROUPS = 100
MAX_SPLITS = 5_000
PURGED_CV = parameter("cv_groups", written="PurgedCV")
_GROUPS = parameter("cv_groups", written="PurgedCV's groups")
_TESTS = parameter("cv_tests", written="PurgedCV's tests")


@dataclass(frozen=True)
class PurgedCV:
    """Cut the rows into `groups`, and test on every choice of `tests` of them.

    Each such split decides once, from the other groups. The tested groups are then joined into
    paths, each of which is a backtest through all the rows that trades at the start of each group.
    Most splits train on later data than they test, so a path is no record that anyone could have
    earned. The paths show how much a result depends on the rows that it was fitted to.

    Args:
        groups: of equal length. The last takes the rows that are left over.
        tests: the groups that each split tests on.
        purge: rows on either side of a tested group that are not learned from.
        embargo: further such rows after it.

    Raises:
        InputError: if a count is out of range, or there are over 5,000 splits.

    Example:
        >>> result = ts.sweep(ts.synthetic_market(years=3), schedule=ts.PurgedCV(groups=6))
        >>> result.weights("market", "strategy", 0).shape[0], len(result.summary)
        (15, 5)
    """

    groups: int = 12
    tests: int = 2
    purge: int = 5
    embargo: int = 0

    def __post_init__(self) -> None:
        store(self, groups=count(_GROUPS, self.groups, 2, MAX_GROUPS))
        store(self, tests=count(_TESTS, self.tests, 1, self.groups - 1))
        for name in ("purge", "embargo"):
            rows = count(parameter(name) + " (in rows)", getattr(self, name), 0, MOST_ROWS)
            store(self, **{name: rows})
        if (splits := comb(self.groups, self.tests)) > MAX_SPLITS:
            raise InputError(
                f"{self.tests} tests among {self.groups} groups make {splits:,} splits, over the "
                f"limit of {MAX_SPLITS:,}; lower " + _GROUPS + " or " + _TESTS
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class Splits(Windows):
    """Split w learns from the rows `kept`, and is traded in the groups `tested[w]`.

    The `edges` are those of the groups. `starts` and `stops` only span what is learned from.
    """

    tested: np.ndarray
    kept: Stretches

    has_paths = True

    @classmethod
    def of(cls, schedule: PurgedCV, rows: int) -> Self:
        groups = schedule.groups
        if rows < FEWEST_ROWS * groups:
            raise InputError(f"{rows:,} rows are too few for {groups} groups; lower " + _GROUPS)
        edges = np.append(np.arange(groups) * (rows // groups), rows)
        tested = np.array(list(combinations(range(groups), schedule.tests)))
        kept = _kept(edges, tested, schedule.purge, schedule.purge + schedule.embargo)
        if (fewest := kept.lengths.min()) < FEWEST_ROWS:
            raise InputError(
                parameter("purge") + " and " + parameter("embargo") + f" leave a split {fewest} "
                f"of the {rows:,} rows to learn from; lower them, or " + _TESTS
            )  # fmt: skip
        return cls(*kept.span, edges, tested=tested, kept=kept)

    @property
    def in_sample(self) -> bool:
        return False

    @property
    def lag(self) -> int:
        return 0

    @property
    def lengths(self) -> np.ndarray:
        return self.kept.lengths

    @property
    def paths(self) -> int:
        return self.tested.size // (len(self.edges) - 1)

    @property
    def stretches(self) -> Stretches:
        return self.kept

    @property
    def priced_on(self) -> np.ndarray:
        return (self.edges[:-1] - 1).clip(min=0)

    def totals(self, values: Any) -> np.ndarray:
        return self.kept.totals(np.asarray(values))

    def on_paths(self, by_decision: Any) -> Any:
        split_of_trade = self._tests_on_paths // self.tested.shape[1]
        by_trade = by_decision[:, split_of_trade]
        return by_trade.reshape(-1, *by_trade.shape[2:])

    def of_trades(self, by_trade: Any) -> Any:
        in_a_row = by_trade.reshape(-1, self.tested.size, *by_trade.shape[2:])
        trade_of_test = self._tests_on_paths.argsort(None).reshape(self.tested.shape)
        return in_a_row[:, trade_of_test]

    def take(self, decisions: slice) -> "Splits":
        some = {name: getattr(self, name)[decisions] for name in ("starts", "stops", "tested")}
        return replace(self, kept=self.kept.take(decisions), **some)

    def positions_in(self, union: Windows) -> np.ndarray:
        """A sweep has one set of splits, which is its own union."""
        return np.arange(len(self))

    def training(self) -> NoReturn:
        raise needs_one_history("a first training window")

    @cached_property
    def _tests_on_paths(self) -> np.ndarray:
        """[paths, groups], as places in `tested`. Path p has each group's p-th test."""
        return self.tested.ravel().argsort(kind="stable").reshape(-1, self.paths).T


def needs_one_history(subject: str) -> InputError:
    cause = " needs one unbroken history, and " + PURGED_CV + " has many splits and paths; "
    return InputError(Message(subject) + cause + "walk forward instead")


def _kept(edges: np.ndarray, tested: np.ndarray, before: int, after: int) -> Stretches:
    """What is left of each group, once the tests and so many rows around them are taken out."""
    firsts, ends = edges[:-1], edges[1:]
    is_tested = np.zeros((len(tested), len(firsts)), bool)
    np.put_along_axis(is_tested, tested, True, 1)
    # A group is free from the end of the last embargo before it, until the next purge after it.
    # A tested group is its own last and next, so nothing is left of it.
    free_from = np.maximum.accumulate(np.where(is_tested, ends + after, 0), 1)
    free_until = np.where(is_tested, firsts - before, edges[-1])
    free_until = np.minimum.accumulate(free_until[:, ::-1], 1)[:, ::-1]
    starts = free_from.clip(firsts, ends)
    return Stretches(starts, free_until.clip(starts, ends))
