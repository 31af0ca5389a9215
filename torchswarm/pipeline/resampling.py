"""Michaud's resampling: each seed refits the window on its own circular block bootstrap."""

from dataclasses import replace

import numpy as np

from torchswarm.by_asset import Decisions
from torchswarm.pipeline.prepare import (
    Prepared,
    estimated_problems,
    with_own_values,
    with_scenarios,
)
from torchswarm.pipeline.training import Training
from torchswarm.problem.problems import Problems
from torchswarm.runtime.devices import CPU

_AT_ONCE = 2**24  # returns


def resampled(prepared: Prepared, decision: int, seeds: np.ndarray) -> Problems:
    """One decision's problem for each seed. Its clusters stay as they are, and it has no limits."""
    case = prepared.case
    strategy = prepared.strategy
    real = prepared.problems.take(slice(decision, decision + 1))
    observed = prepared.training
    window = observed.rows(decision)
    assert isinstance(window, slice)
    history = replace(observed.history[window], returns=observed.simple_returns(decision))
    riskless = None if observed.riskless is None else observed.riskless[[decision]]
    kept = case.assets.isin(case.market.keep)
    dates = case.market.returns.index[window].to_numpy()
    eligible = (real.coordinates() >= 0).numpy()
    labels = None if real.clusters is None else real.clusters.numpy()
    decided = Decisions(case.decisions.rows, case.decisions.positions[[decision]])
    often = (observed.frequencies(strategy) or {}).get(decision)
    if often is not None:  # a row that does not count is never drawn
        history, dates, often = history[np.flatnonzero(often)], dates[often > 0], often[often > 0]

    def drawn(seeds: np.ndarray) -> Problems:
        """Their samples are the windows of one history."""
        keys = [(seed, window.start, window.stop) for seed in seeds.tolist()]
        rows = np.stack([bootstrap_rows(len(dates), strategy.resample, key) for key in keys])
        each, firsts = [0] * len(seeds), np.arange(len(seeds)) * len(dates)
        sample = history[rows.ravel()]
        moves = np.ptp(sample.returns.reshape(*rows.shape, -1), axis=1) > 0
        training = Training(
            history=sample,
            dates=dates[rows.ravel()],
            assets=case.assets,
            decisions=Decisions(decided.rows, decided.positions[each]),
            starts=firsts,
            stops=firsts + len(dates),
            eligible=eligible & (kept | moves),
            riskless=None if riskless is None else riskless[each],
            market=observed.history.returns,
            device=observed.device,
        )
        if strategy.probabilities is not None:  # each row keeps its own
            own = np.ones(rows.shape) if often is None else often[rows]
            own = own / own.mean(1, keepdims=True)
            training.weighed[strategy.probabilities] = dict(enumerate(own))
        forecasts = training.forecasts(strategy)
        training = training.covered_by(forecasts)
        draws = estimated_problems(training, strategy, None if labels is None else labels[each])
        inputs = None if real.inputs is None else real.inputs[each]
        draws = replace(with_own_values(draws, forecasts, None), inputs=inputs)
        return with_scenarios(draws, training, strategy, range(len(seeds)))

    # On a CPU each is estimated alone, so that its rounding does not depend on the other seeds.
    most = 1 if observed.device == CPU else 1 + _AT_ONCE // history.returns.size
    return Problems.join([drawn(seeds[at : at + most]) for at in range(0, len(seeds), most)])


def bootstrap_rows(rows: int, block: bool | int, key: tuple[int, ...]) -> np.ndarray:
    """`rows` row numbers in blocks that wrap around, from a stream that `key` alone decides."""
    length = round(rows ** (1 / 3)) if block is True else min(block, rows)
    firsts = np.random.default_rng(key).integers(rows, size=-(-rows // length))
    return (firsts[:, None] + np.arange(length)).ravel()[:rows] % rows
