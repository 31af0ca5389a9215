"""Michaud's resampling: each seed refits the window on its own circular block bootstrap."""

from dataclasses import replace

import numpy as np

from torchswarm.pipeline.prepare import Prepared, Training, estimated_problems, with_scenarios
from torchswarm.problem.problems import Problems


def resampled(prepared: Prepared, decision: int, seeds: np.ndarray) -> Problems:
    """One decision's problem for each seed. Its limits and clusters stay as they are."""
    case = prepared.case
    strategy = prepared.strategy
    real = prepared.problems.take(slice(decision, decision + 1))
    window = case.windows.learning[decision]
    history = case.history[window]
    dates = case.market.returns.index[window].to_numpy()
    eligible = (real.coordinates() >= 0).cpu().numpy()
    labels = None if real.clusters is None else real.clusters.cpu().numpy()
    draws = []
    for seed in seeds.tolist():
        rows = bootstrap_rows(len(dates), strategy.resample, (seed, window.start, window.stop))
        sample = history[rows]
        training = Training(
            history=sample,
            dates=dates[rows],
            assets=case.assets,
            starts=np.array([0]),
            stops=np.array([len(rows)]),
            eligible=eligible & (np.ptp(sample.returns, axis=0) > 0),
        )
        draw = estimated_problems(training, strategy, labels, real.mean.device)
        draw = replace(draw, limits=real.limits)
        draws.append(with_scenarios(draw, sample, strategy, [slice(None)]))
    return Problems.join(draws)


def bootstrap_rows(rows: int, block: bool | int, key: tuple[int, ...]) -> np.ndarray:
    """`rows` row numbers in blocks that wrap around, from a stream that `key` alone decides."""
    length = round(rows ** (1 / 3)) if block is True else min(block, rows)
    firsts = np.random.default_rng(key).integers(rows, size=-(-rows // length))
    return (firsts[:, None] + np.arange(length)).ravel()[:rows] % rows
