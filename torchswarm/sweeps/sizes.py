"""Refusing a sweep that is too large, before much time or memory has gone into it."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from torchswarm.data import Market
from torchswarm.errors import InputError, held_back, option, parameter
from torchswarm.results.case import Case, MarketData
from torchswarm.runtime.memory import check_fits
from torchswarm.text import counted

MAX_BACKTESTS = 10**9  # markets x settings x seeds; stored, they would take terabytes
_METRICS = 40  # a backtest has a fifth more, but a sweep that a release admitted must still run
_BYTES_PER_PAIR = 1000  # of a market and a setting, from admission to the end
_SAMPLED = 100  # pairs
_QUICKLY_ADMITTED = 1000  # pairs, which take about a millisecond each
_STANDARD_ERRORS = 4


def check_counts(markets: list[Any], settings: int, seeds: int) -> None:
    """What no sweep can take, stored or not. `markets` are as given, and not yet copied."""
    shape = f"{counted(len(markets), 'market')} x {counted(settings, 'setting')}"
    remedy = "split them over several sweeps"
    if len(markets) * settings * seeds > MAX_BACKTESTS:
        raise InputError(
            f"{shape} x {seeds:,} " + parameter("seeds") + " is over the limit of "
            f"{MAX_BACKTESTS:,} backtests; {remedy}"
        )
    size = _BYTES_PER_PAIR * len(markets) * settings
    check_fits(size, f"planning {shape}", remedy, by_machine=True)
    if len(markets) > 1:
        tables = (
            each.returns if isinstance(each, Market | MarketData) else each for each in markets
        )
        cells = sum(math.prod(getattr(table, "shape", ())) for table in tables)
        check_fits(8 * cells, f"{len(markets):,} " + parameter("markets"), remedy, by_machine=True)


def result_bytes(case: Case, seeds: int, *, seeded: bool) -> int:
    """Of one setting on one market. Seeds that can't differ share all but their metrics."""
    windows = case.windows
    # A decision has its weights, and a status, value, gap and turnover.
    own = len(windows) * (len(case.assets) + 4) + windows.paths * int(np.ptp(windows.edges))
    return 8 * (own * (seeds if seeded else 1) + _METRICS * seeds * windows.paths)


def check_results_fit(sizes: Iterable[float]) -> None:
    remedy = "pass " + option("out") + " to stream them to a folder"
    check_fits(sum(sizes), "the results", remedy)


def check_sample_fits(markets: int, settings: int, size_of: Callable[[int, int], int]) -> None:
    """Refuse results that a sample of the pairs of a market and a setting shows to be too large.

    Only admission tells which settings can run and whose seeds differ, and for a large grid that
    takes minutes. A doubtful case is left to the exact count that follows it.
    """
    pairs = markets * settings
    if pairs <= _QUICKLY_ADMITTED:
        return
    drawn = np.random.default_rng(0).integers(pairs, size=_SAMPLED).tolist()
    with held_back(True):  # admission itself gives the warnings
        sizes = np.array([size_of(*divmod(pair, settings)) for pair in drawn], float)
    check_results_fit([pairs * (sizes.mean() - _STANDARD_ERRORS * sizes.std() / _SAMPLED**0.5)])
