"""A sweep that is too large is refused before its settings are gone through."""

import numpy as np
import pytest

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, returns
from torchswarm.clustering.hartigan import partitions
from torchswarm.runtime import memory
from torchswarm.sweeps import admission, sizes


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "MACHINE_SHARE", 0)
    monkeypatch.delattr(admission, "describe")  # the first of the steps that each setting takes


def test_too_many_backtests_or_markets_are_refused_even_for_a_folder(tmp_path):
    table = returns(100)  # 261 x 100 x 8 bytes, so 30,000 copies take 5.8 GiB
    settings = ts.grid(ts.Strategy(), cost_bps=range(1000))
    for markets, strategies, seeds, message in [
        (1, settings, 1_000_001, "over the limit of 1,000,000,000 backtests"),
        (5000, settings, 1, "planning 5,000 markets x 1,000 settings"),
        (30_000, None, 1, "30,000 markets would take 5.8 GiB"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            ts.sweep(dict.fromkeys(range(markets), table), strategies, seeds=seeds, out=tmp_path)


def test_a_grid_whose_results_would_not_fit_is_refused_at_once():
    # Each has 40 metrics for each seed, and 3 decisions on 6 assets that earn for 133 rows.
    gib = 2000 * 8 * (40 * 10_000 + 3 * (6 + 4) + 133) / 2**30
    settings = ts.grid(ts.Strategy(), cost_bps=np.linspace(0, 9, 2000))
    with pytest.raises(ts.InputError, match=f"results would take {gib:.1f} GiB.*out="):
        ts.sweep(returns(), settings, seeds=10_000, schedule=SCHEDULE)


@pytest.mark.parametrize(("possible", "refused"), [(1, True), (0.9, True), (0.39, False)])
def test_a_sample_allows_for_the_settings_that_cannot_run(possible, refused):
    def size_of(market, setting):  # 10 GiB if all could
        return 2**20 * (setting < possible * 5120)

    try:
        sizes.check_sample_fits(2, 5120, size_of)
    except ts.InputError:
        assert refused
    else:
        assert not refused


def test_starts_of_k_means_are_refused_before_they_are_drawn():
    with pytest.raises(ts.InputError, match=r"100,000 starts .* 4\.5 GiB"):
        partitions(np.broadcast_to(0.0, (3000, 3000)), range(2, 3), 100_000, 1)
