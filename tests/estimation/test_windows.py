import numpy as np
import pandas as pd
import pytest
import torch

from tests.estimation.windows import blank_outside, factor_returns, ragged_windows, whole
from torchswarm import InputError
from torchswarm.estimation import estimate
from torchswarm.estimation.base import Context
from torchswarm.estimation.running import RunningScatter

NAMES = ["single-index", "james-stein", "sample"]


def groups_for(mask):
    return np.where(mask, np.arange(mask.shape[1]) % np.array([[1], [2], [7], [4]]), -1)


def test_each_window_has_its_own_moments_and_zeros_elsewhere():
    returns, starts, stops, mask = ragged_windows()
    moments = estimate(*map(torch.tensor, (returns, starts, stops, mask)), "sample")
    for window, used in enumerate(mask):
        block = returns[starts[window] : stops[window]] * used
        np.testing.assert_allclose(moments.mean[window], block.mean(0))
        np.testing.assert_allclose(moments.cov[window], np.cov(block.T))
    assert moments.mask.tolist() == mask.tolist()


def test_members_give_the_moments_of_cluster_returns():
    returns = factor_returns(50, 5)
    returns[:, 2] = np.nan
    moments = estimate(torch.tensor(returns), *whole(returns), "sample", members=[[2, 0, -1, 2, 2]])
    averages = np.stack([returns[:, 1], np.zeros(50), returns[:, [0, 3, 4]].mean(1)])
    np.testing.assert_allclose(moments.mean[0], averages.mean(1))
    np.testing.assert_allclose(moments.cov[0], np.cov(averages))
    assert moments.mask.tolist() == [[True, False, True]]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("clustered", [False, True])
def test_a_window_ignores_other_windows_rows_and_assets(name, clustered):
    returns, starts, stops, mask = ragged_windows()
    members = groups_for(mask) if clustered else None
    together = estimate(torch.tensor(returns), starts, stops, mask, name, members=members)
    for w in range(len(mask)):
        own = torch.tensor(blank_outside(returns, starts[w], stops[w], mask[w])[: stops[w] + 3])
        groups = members[[w]] if clustered else None
        alone = estimate(own, starts[[w]], stops[[w]], mask[[w]], name, members=groups)
        width = alone.mean.shape[1]
        assert torch.equal(alone.mean[0], together.mean[w, :width])
        assert torch.equal(alone.cov[0], together.cov[w, :width, :width])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("shape", [(1500, 15), (1100, 40), (400, 200)])
def test_the_thread_count_changes_no_bit(name, shape):
    returns, before, results = factor_returns(*shape), torch.get_num_threads(), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            results.append(estimate(torch.tensor(returns), *whole(returns), name).cov)
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


@pytest.mark.parametrize("name", [*NAMES, "ledoit-wolf"])
@pytest.mark.parametrize("assets", [1, 2, 3, 4, 5, 8, 9, 17, 33, 50])
def test_windows_that_are_fitted_together_have_the_bits_of_each_alone(name, assets):
    returns = torch.tensor(factor_returns(500, assets))
    stops = np.arange(100, 500, 11)
    together = estimate(returns, 0 * stops, stops, np.ones((len(stops), assets), bool), name)
    for at, stop in enumerate(stops):
        alone = estimate(returns[:stop], *whole(returns[:stop]), name)
        assert torch.equal(together.mean[at], alone.mean[0])
        assert torch.equal(together.cov[at], alone.cov[0])


@pytest.mark.parametrize("assets", [1, 3])
def test_the_input_is_left_as_it_was(assets):
    returns = torch.tensor(factor_returns(30, assets))
    estimate(returns, *whole(returns), "single-index")
    assert torch.equal(returns, torch.tensor(factor_returns(30, assets)))


@pytest.mark.parametrize("members", [None, [[0, 1], [-1, -1], [0, 1]]])
def test_windows_without_rows_or_assets_are_masked(members):
    mask = np.array([[True, True], [False, False], [True, True]])
    returns = torch.tensor(factor_returns(30, 2))
    moments = estimate(returns, [0, 0, 0], [1, 30, 30], mask, "single-index", members=members)
    assert moments.mask.any(1).tolist() == [False, False, True]
    assert not moments.cov[:2].any()


def test_a_gap_inside_a_window_is_refused():
    returns = factor_returns(30, 3)
    returns[20, 1] = np.nan
    with pytest.raises(InputError, match="rows 5:30"):
        estimate(torch.tensor(returns), [0, 5], [20, 30], np.ones((2, 3), bool), "single-index")


@pytest.mark.parametrize("name", NAMES)
def test_nested_windows_share_their_sums_and_no_bit_changes(name, monkeypatch):
    returns = torch.tensor(factor_returns(900, 7))
    returns[:, 0] = 1e-4 + 1e-9 * returns[:, 0]  # a bill fund, whose mean dwarfs its moves
    stops = np.array([100, 192, 193, 256, 257, 384, *range(448, 900, 12), 900, 400])
    summed, real = [], RunningScatter._factors
    monkeypatch.setattr(RunningScatter, "_factors", lambda *a: summed.append(len(a[1])) or real(*a))
    together = estimate(returns, 0 * stops, stops, np.ones((len(stops), 7), bool), name).cov
    assert sum(summed) < 0.35 * stops.sum()
    for at, stop in enumerate(stops):
        assert torch.equal(
            together[at], estimate(returns[:stop], *whole(returns[:stop]), name).cov[0]
        )
        if name == "sample":
            np.testing.assert_allclose(together[at], np.cov(returns[:stop].T), rtol=1e-8)


@pytest.mark.parametrize("index", [pd.RangeIndex(1500), pd.bdate_range("2019-02-11", periods=1500)])
def test_rolling_windows_share_their_sums_and_no_bit_changes(index, monkeypatch):
    def on(dates):
        return Context(dates, range(7), decisions=None)

    returns = torch.tensor(factor_returns(1500, 7))
    starts = np.arange(0, 500, 5)
    mask = np.ones((len(starts), 7), bool)
    summed, real = [], RunningScatter._factors
    monkeypatch.setattr(RunningScatter, "_factors", lambda *a: summed.append(len(a[1])) or real(*a))
    together = estimate(returns, starts, starts + 1000, mask, "sample", context=on(index)).cov
    assert sum(summed) < 0.25 * 1000 * len(starts)
    for cov, start in zip(together, starts, strict=True):
        rows = slice(start, start + 1000)
        alone = estimate(returns[rows], *whole(returns[rows]), "sample", context=on(index[rows]))
        assert torch.equal(cov, alone.cov[0])
        np.testing.assert_allclose(cov, np.cov(returns[rows].T), rtol=1e-10)
