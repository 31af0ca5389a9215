"""A stored run never gives the old results for a changed function in silence."""

import os
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps import own_code
from tests.sweeps.own_code import LIMITS, SCHEDULE, Config, configured, momentum
from tests.sweeps.support import assert_same, returns

FROZEN = Path(__file__).parent / "stored_functions"
BASE = ts.Strategy(constraints=LIMITS)
pytestmark = pytest.mark.filterwarnings("ignore:.*has results from torchswarm")
same_bytecode = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="frozen on Python 3.11")


def sweep(strategies, out=None, market=None, **more):
    market = returns(3) if market is None else market
    return ts.sweep(market, strategies, schedule=SCHEDULE, out=out, **more)


def with_mean(mean):
    return ts.Strategy(mean=mean, constraints=LIMITS)


def sharpe_of(mean):
    return sweep(with_mean(mean)).summary["sharpe"].item()


def test_a_changed_class_attribute_is_refused(tmp_path, monkeypatch):
    first = sweep(with_mean(configured), tmp_path)
    assert_same(sweep(with_mean(configured), tmp_path), first)
    monkeypatch.setattr(Config, "rows", 10)
    with pytest.raises(ts.InputError, match=r"strategy.mean has changed"):
        sweep(with_mean(configured), tmp_path)


def test_a_function_that_counts_and_caches_resumes(tmp_path):
    calls, known = [], {}

    def mean(window):
        calls.append(1)
        if len(window) not in known:
            known[len(window)] = 0.3 + window.mean()
        return known[len(window)]

    first = sweep(with_mean(mean), tmp_path)
    assert len(calls) == len(known) == 2
    with pytest.warns(ts.InputWarning, match="cache with entries that the run did not record"):
        assert_same(sweep(with_mean(mean), tmp_path), first)
    assert len(calls) == 2


def test_what_can_not_be_checked_is_said_once_when_results_are_reused(tmp_path):
    def mean(window):
        return 0.3 + window.tail(int(os.environ.get("ROWS_OF_A_TEST", 20))).mean()

    settings = ts.grid(with_mean(mean), max_weight=[0.5, 0.6])
    sweep(settings, tmp_path)
    with pytest.warns(ts.InputWarning, match="mean can't be checked.*environment") as said:
        sweep(settings, tmp_path)
    assert len(said) == 1


def test_functions_of_one_name_are_different_values():
    labels = ts.grid(mean=[momentum(20), momentum(60), configured]).axes["mean"]
    assert len(set(labels)) == 3 and labels[2] == "configured"
    assert ts.grid(mean=[momentum(60), momentum(5), momentum(20)]).axes["mean"][::-2] == labels[:2]
    with pytest.raises(ts.InputError, match="twice"):
        ts.grid(mean=[momentum(20), momentum(20)])


def test_functions_that_no_digest_tells_apart_are_numbered():
    def drawing(source):
        return lambda window: next(source)

    first, second = (drawing(each for each in [x]) for x in (1, 2))
    one, other = ts.grid(mean=[first, second]).axes["mean"]
    assert other == f"{one} #2"
    with pytest.raises(ts.InputError, match="twice"):
        ts.grid(mean=[first, first])


def test_a_widened_grid_keeps_each_functions_label(tmp_path):
    expected = {rows: sharpe_of(momentum(rows)) for rows in (5, 20, 60)}
    assert len(set(expected.values())) == 3
    labels = {}
    for call, cap in ([20], 0.6), ([60, 20], 0.6), ([5], 0.6), ([60], 0.7), ([5, 20, 60], 0.6):
        settings = ts.grid(BASE, mean=list(map(momentum, call)), max_weight=[cap])
        summary = sweep(settings, tmp_path).summary
        for rows, label, sharpe in zip(call, summary["mean"], summary["sharpe"], strict=True):
            assert labels.setdefault(rows, label) == label
            assert cap != 0.6 or sharpe == expected[rows]
    assert labels[20] == "mean"
    assert len(ts.load(tmp_path).summary) == 4


@same_bytecode
@pytest.mark.parametrize("release", ["v0.1.0", "v0.2.0"])
def test_an_earlier_releases_run_with_functions_resumes(tmp_path, release):
    folder = shutil.copytree(FROZEN / release, tmp_path / "run")
    frozen = ts.load(folder)
    assert frozen.complete and frozen.summary["sharpe"].notna().all()
    call = {"out": folder, "market": frozen.markets, "seeds": 2}
    with pytest.raises(ts.InputError, match=r"penalty was 0.01 and is now 0.02"):
        sweep(own_code.objectives(0.02), **call)
    with pytest.warns(ts.InputWarning, match="objective can't be checked.*version that began"):
        resumed = sweep(own_code.objectives(), **call)
    assert resumed.summary["sharpe"][::2].tolist() == frozen.summary["sharpe"].tolist()
    assert ts.load(folder).seeds.tolist() == [0, 1]


@same_bytecode
def test_an_earlier_releases_grid_of_functions_resumes_and_widens(tmp_path):
    folder = shutil.copytree(FROZEN / "grid", tmp_path / "run")
    frozen = ts.load(folder)
    with pytest.warns(ts.InputWarning, match="mean can't be checked.*version that began"):
        widened = sweep(own_code.forecasts(momentum(60)), folder, frozen.markets)
    pd.testing.assert_frame_equal(widened.summary[:3], frozen.summary)
    assert widened.summary["sharpe"][3] == pytest.approx(sharpe_of(momentum(60)))
    assert len(ts.load(folder).summary) == 4
    # The earlier digest covers all of a plain function, so this call has no warning.
    plain = sweep(ts.grid(BASE, mean=[momentum(20)]), folder, frozen.markets)
    assert plain.summary["sharpe"].item() == frozen.summary["sharpe"][0]
