"""A stored grid that gains an axis."""

from dataclasses import replace

import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import EXACT, SCHEDULE, assert_same, returns

CAPS = {"max_weight": [0.1, 0.3, 0.5]}  # of which the first can't be met

pytestmark = pytest.mark.filterwarnings("ignore:.*settings are impossible")


def run(out=None, base=EXACT, seeds=1, **axes):
    return ts.sweep(returns(), ts.grid(base, **axes), schedule=SCHEDULE, seeds=seeds, out=out)


def backtests_in(folder):
    return len(pd.read_parquet(folder / "summary"))


@pytest.mark.parametrize(
    "more",
    [
        {"l2": [0.1, 0]},
        {"cost_bps": [0, 10]},
        {"fee_bps": [0, 1]},
        {"offset": [0, 3]},
        {"covariance": ["sample", "single-index"]},
        {"clustering": [None, ts.KMeans(clusters=2)]},
        {"objective": ["sharpe", ts.Utility(2)]},
    ],
    ids=lambda more: next(iter(more)),
)
def test_only_the_new_settings_run(tmp_path, more):
    run(tmp_path, **CAPS)
    weights = set((tmp_path / "weights").iterdir())
    wider, fresh = run(tmp_path, **more, **CAPS), run(**more, **CAPS)
    assert weights < set((tmp_path / "weights").iterdir()) and backtests_in(tmp_path) == 4
    for result in (wider, ts.load(tmp_path)):
        ours, theirs = (x.summary.set_index("strategy").sort_index() for x in (result, fresh))
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)
    joined = pd.read_parquet(tmp_path / "summary").merge(
        pd.read_parquet(tmp_path / "settings.parquet"), on="strategy"
    )
    assert len(joined) == 4 and set(more) < set(joined)


def test_settings_that_no_new_value_matches_are_kept(tmp_path):
    first = run(tmp_path, max_weight=[0.3, 0.5])
    run(tmp_path, max_weight=[0.3], l2=[0.2])
    run(tmp_path, max_weight=[0.3], l2=[0.2], lag=[1])
    stored = ts.load(tmp_path)
    assert stored.complete and list(stored.strategies) == [
        "max_weight=0.3, l2=0, lag=0",
        "max_weight=0.5, l2=0, lag=0",
        "max_weight=0.3, l2=0.2, lag=0",
        "max_weight=0.3, l2=0.2, lag=1",
    ]
    kept = stored.weights("market", "max_weight=0.5, l2=0, lag=0", 0)
    assert kept.equals(first.weights("market", "max_weight=0.5", 0))
    with pytest.raises(ts.InputError, match="Give every stored axis"):
        run(tmp_path, max_weight=[0.3])


def test_the_search_box_is_not_taken_for_a_value_of_a_limit(tmp_path):
    boxed = replace(EXACT, constraints=None)
    run(tmp_path, boxed, l2=[0, 0.1])
    run(tmp_path, boxed, l2=[0, 0.1], max_weight=[1])
    assert ts.load(tmp_path).settings["max_weight"].tolist() == ["base", "base", 1, 1]


def test_old_settings_take_more_seeds_under_their_new_names(tmp_path):
    swarm = replace(EXACT, solver=ts.Swarm(particles=8, iterations=6, polish=False))
    axes = {"max_weight": [0.3, 0.5], "l2": [0, 0.1]}
    run(tmp_path, swarm, max_weight=axes["max_weight"])
    assert_same(run(tmp_path, swarm, 2, **axes), run(None, swarm, 2, **axes))
    assert backtests_in(tmp_path) == 8


def test_a_refused_call_changes_nothing(tmp_path):
    run(tmp_path, **CAPS)
    before = (tmp_path / "manifest.json").read_bytes()
    with pytest.raises(ts.InputError, match="different sweep"):
        run(tmp_path, replace(EXACT, covariance="sample"), **CAPS, l2=[0, 1])
    assert (tmp_path / "manifest.json").read_bytes() == before
