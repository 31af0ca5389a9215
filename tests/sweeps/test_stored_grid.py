"""Grids are stored, resumed and widened, and always agree with one call in memory."""

import shutil
from dataclasses import replace
from pathlib import Path

import duckdb
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import EXACT, QUICK, SCHEDULE, assert_same, two_markets
from torchswarm.sweeps import task
from torchswarm.sweeps.storage import store, tables

pytestmark = pytest.mark.filterwarnings("ignore:.*are impossible")
FROZEN = Path(__file__).parent / "stored_v2"
BASES = {"exact": EXACT, "swarm": QUICK}
SMALL = {"max_weight": [0.3, 0.5], "train": [4], "cost_bps": [0, 10]}
WIDE = {"max_weight": [0.3, 0.5, 0.8], "train": [4, 6], "cost_bps": [0, 10]}
KEYS = ["market", "strategy", "seed"]


def sweep(axes, out=None, bases=BASES, markets=None, **more):
    settings = {"seeds": 2, "schedule": SCHEDULE, "out": out} | more
    return ts.sweep(markets or two_markets(), ts.grid(bases, **axes), **settings)


def ordered(summary):
    return summary.sort_values(KEYS, ignore_index=True)


@pytest.fixture(scope="module")
def wide():
    return sweep(WIDE)


@pytest.fixture
def backtests(monkeypatch):
    """The names of the settings that are run."""
    names, real = [], task.Chunk

    def recorded(batch, *more):
        names.extend(
            name for each in batch for schedule in each.shared.schedules for name in schedule.names
        )
        return real(batch, *more)

    monkeypatch.setattr(task, "Chunk", recorded)
    return names


@pytest.mark.long
def test_a_stored_grid_reads_as_it_ran(tmp_path, wide, backtests):
    assert_same(sweep(WIDE, tmp_path, chunk_size=40), wide)
    loaded = ts.load(tmp_path)
    assert_same(loaded, wide)
    assert loaded.complete and loaded.strategies == wide.strategies
    pd.testing.assert_frame_equal(loaded.baselines, wide.baselines)
    pd.testing.assert_frame_equal(
        loaded.compare(draws=100).verdict, wide.compare(draws=100).verdict
    )
    backtests.clear()
    sweep(WIDE, tmp_path)
    assert not backtests


@pytest.mark.long
def test_widening_runs_only_what_is_new_and_moves_all_to_the_common_dates(
    tmp_path, wide, backtests
):
    first = sweep(SMALL, tmp_path, seeds=1)
    backtests.clear()
    assert_same(sweep(WIDE, tmp_path), wide)
    assert backtests.count("base=swarm, max_weight=0.3, train=4, cost_bps=0") == 2  # one a market
    pd.testing.assert_frame_equal(ordered(ts.load(tmp_path).summary), ordered(wide.summary))
    query = f"SELECT * FROM '{tmp_path}/summary/*.parquet' JOIN "
    query += f"'{tmp_path}/settings.parquet' USING (strategy)"
    columns = ["sharpe", "periods", "max_weight"]
    assert ordered(duckdb.sql(query).df())[columns].equals(ordered(wide.summary)[columns])
    # The narrow call still has its own, earlier dates.
    assert_same(first, sweep(SMALL, seeds=1))
    backtests.clear()
    again = sweep(SMALL, tmp_path)
    assert not backtests
    assert_same(again, sweep(SMALL))


@pytest.mark.parametrize("step", ["save", "replace_summary"])
@pytest.mark.long
def test_an_interrupted_widening_is_finished_by_the_same_call(tmp_path, wide, monkeypatch, step):
    sweep(SMALL, tmp_path)
    owner = store.Store if step == "save" else tables.StoredPart
    real = getattr(owner, step)

    def interrupt(*given):
        with monkeypatch.context() as patch:
            patch.setattr(Path, "unlink", lambda *_, **__: None)  # the old summary stays too
            real(*given)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, step, interrupt)
        sweep(WIDE, tmp_path)
    assert_same(sweep(WIDE, tmp_path), wide)
    assert len(pd.read_parquet(tmp_path / "summary")) == len(wide.summary)


def test_corners_and_mixed_values_survive(tmp_path):
    axes = {
        "max_weight": [0.15, 1],
        "every": [2, "9W"],
        "clustering": [None, ts.KMeans(clusters=2)],
    }
    result = sweep(axes, tmp_path, EXACT)
    loaded = ts.load(tmp_path)
    assert loaded.complete and len(loaded.impossible) == 4
    pd.testing.assert_frame_equal(loaded.summary, result.summary)
    name = loaded.settings.index[-1]
    assert loaded.clusters("wide", name).equals(sweep(axes, None, EXACT).clusters("wide", name))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"axes": {"lag": [0]}}, "its axes were"),
        ({"bases": {"exact": replace(EXACT, covariance="sample")}}, "base exact.covariance was"),
        ({"schedule": replace(SCHEDULE, every=3)}, "every was 2"),
        ({"fallback": "cash"}, "fallback was"),
    ],
)
def test_another_study_is_refused(tmp_path, change, message):
    sweep(SMALL, tmp_path, seeds=1)
    with pytest.raises(ts.InputError, match=message):
        sweep(**{"axes": SMALL | {"max_weight": [0.9]}, "out": tmp_path} | change)
    with pytest.raises(ts.InputError, match="its axes were"):
        ts.sweep(two_markets(), EXACT, schedule=SCHEDULE, out=tmp_path)


@pytest.mark.filterwarnings("ignore:.*has results from torchswarm")
def test_the_second_format_still_opens_and_widens(tmp_path):
    folder = shutil.copytree(FROZEN, tmp_path / "run")
    frozen = ts.load(folder)
    call = {"bases": EXACT, "markets": frozen.markets, "seeds": 1, "cost_bps": 3}
    axes = {"max_weight": [0.1, 0.4, 0.6], "offset": [3]}
    pd.testing.assert_frame_equal(frozen.summary, sweep(axes, **call).summary, rtol=1e-7)
    axes["offset"] = [0, 3]
    widened = sweep(axes, folder, **call)
    pd.testing.assert_frame_equal(widened.summary, sweep(axes, **call).summary, rtol=1e-7)
