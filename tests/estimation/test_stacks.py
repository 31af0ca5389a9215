"""A GPU estimates many windows as one padded batch, and must find what a CPU finds in turn."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchswarm as ts
from tests.solvers.engines.pretend_cuda import GPU, pretend_cuda
from torchswarm.pipeline.prepare import estimated_problems, find_clusters, prepare
from torchswarm.pipeline.resampling import resampled
from torchswarm.sweeps import task

ASSETS = 9
RETURNS = ts.synthetic_market(assets=ASSETS, years=2).returns.copy()
DRAWS = np.random.default_rng(0)
FACTORS = pd.DataFrame(DRAWS.normal(0, 0.01, (len(RETURNS), 2)), RETURNS.index)
LOADINGS = pd.DataFrame(DRAWS.normal(size=(ASSETS + 1, 2)), [*RETURNS, "cash"], ["a", "b"])
DATED = {
    name: pd.DataFrame(
        DRAWS.normal(size=(len(RETURNS[::40]), ASSETS + 1)), RETURNS.index[::40], LOADINGS.index
    )
    for name in "ab"
}
FACTOR_COV = pd.DataFrame([[0.02, 0.005], [0.005, 0.01]], ["a", "b"], ["a", "b"])
TRACKING = ts.Constraints(max_tracking_error=0.2)
STRATEGIES = {
    **{name: {"covariance": name} for name in ("single-index", "james-stein", "ledoit-wolf")},
    "sample": {"covariance": "sample", "log_returns": True},
    "exponential": {"covariance": ts.EWMA(3), "mean": ts.EWMA(6)},
    "weighted rows": {"probabilities": ts.EWMA(3), "constraints": TRACKING},
    "clusters": {"clustering": "hierarchical", "constraints": TRACKING},
    "components": {"covariance": ts.Factors(3)},
    "weighted components": {"covariance": ts.Factors(3), "probabilities": ts.EWMA(3)},
    "factors' returns": {"covariance": ts.Factors(FACTORS)},
    "factors' returns, with gaps": {"covariance": ts.Factors(FACTORS.iloc[150:])},
    "loadings": {"covariance": ts.Factors(loadings=LOADINGS)},
    "dated loadings": {"covariance": ts.Factors(loadings=DATED)},
    "a vendor's": {
        "covariance": ts.Factors(loadings=LOADINGS, factor_cov=FACTOR_COV, specific=0.04)
    },
}


def case_of(monkeypatch, schedule):
    """One asset lists late and is backfilled, one leaves, and one is cash."""
    returns = RETURNS.assign(cash=1e-4)
    returns.iloc[:90, 1] = returns.iloc[400:, 2] = np.nan
    market = ts.Market(
        returns, benchmarks={"index": RETURNS.mean(axis=1)}, keep=["cash"], min_history=2
    )
    cases = []
    with monkeypatch.context() as patch:
        real = task.Training.of
        patch.setattr(task.Training, "of", lambda case: (cases.append(case), real(case))[1])
        ts.sweep(market, ts.Strategy(solver=ts.InverseVolatility()), schedule=schedule)
    return cases[0]


def assert_same_estimates(found, wanted):
    def parts(problems):
        tracking = problems.tracking
        of_tracking = () if tracking is None else (tracking.cov.dense(), tracking.shared)
        return problems.mask, problems.mean, problems.cov.dense(), *of_tracking

    torch.testing.assert_close(parts(found), parts(wanted), rtol=1e-9, atol=1e-12)


@pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
@pytest.mark.parametrize("name", STRATEGIES)
@pytest.mark.parametrize("schedule", [ts.WalkForward(6, 3), ts.WalkForward("8D", 5, "rolling")])
def test_a_gpu_finds_the_cpus_estimates(monkeypatch, name, schedule):
    strategy = ts.Strategy(**STRATEGIES[name])
    training = task.Training.of(case_of(monkeypatch, schedule))
    assert bool(training.backfills) == (schedule.train == 6)
    labels = find_clusters(training, strategy, []).labels if strategy.clustering else None
    wanted, forecasts = estimated_problems(training, strategy, labels), training.forecasts(strategy)
    with pretend_cuda(monkeypatch) as gpu:
        found = estimated_problems(training.on(GPU), strategy, labels)
        found_forecasts = training.on(GPU).forecasts(strategy)
    assert gpu.operations > 0 and wanted.mask.any()
    assert_same_estimates(found, wanted)
    if forecasts is not None:
        np.testing.assert_allclose(found_forecasts, forecasts, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
@pytest.mark.parametrize("name", ["single-index", "weighted rows", "clusters", "factors' returns"])
def test_all_seeds_are_resampled_in_one_stack(monkeypatch, name):
    strategy = ts.Strategy(resample=True, **STRATEGIES[name] | {"constraints": None})
    prepared = prepare(case_of(monkeypatch, ts.WalkForward(6, 6)), strategy)
    on_gpu, counts = replace(prepared, training=prepared.training.on(GPU)), []
    for seeds in (np.arange(2), np.arange(5)):
        with pretend_cuda(monkeypatch) as gpu:
            found = resampled(on_gpu, 1, seeds)
        counts.append((gpu.operations, len(gpu.waits)))
        assert_same_estimates(found, resampled(prepared, 1, seeds))
    assert counts[0] == counts[1]


@pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
def test_the_papers_rule_for_short_windows_and_a_small_gpu(monkeypatch):
    lengths = np.array([12, 15, 60, 19, 40])
    returns = np.where(np.arange(60)[:, None] < lengths[:, None, None], RETURNS[:60], np.nan)
    training = task.Training.of(case_of(monkeypatch, ts.WalkForward("15D", 5, "rolling")))
    wanted = estimated_problems(training, ts.Strategy.paper(), None)
    with pretend_cuda(monkeypatch) as gpu:
        gpu.free = 2**16  # so that each window is a stack of its own
        found = estimated_problems(training.on(GPU), ts.Strategy.paper(), None)
        solved = ts.solve(returns=returns, objective="variance", device=GPU).value.cpu()
    assert_same_estimates(found, wanted)
    torch.testing.assert_close(solved, ts.solve(returns=returns, objective="variance").value)
