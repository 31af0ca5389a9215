"""What each release offered still stands. A release's folder here is never written again."""

import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.panels import ragged_run
from tests.release import programs

HERE = Path(__file__).parent
RELEASES = sorted(folder.name for folder in HERE.glob("v*"))
FIRST = HERE / "v0.1.0"
SLOW = ("torch_swarms", "default_solver", "interior_point", "scenario_finishes")

# The record of 0.2.0 lists every member, and these belong to the internal base class of objectives.
OBJECTIVE_SEAM = (
    *("break_even", "fallback", "fitness", "has_many_peaks", "is_convex", "is_homogeneous"),
    *("is_users", "needs_benchmark", "needs_holdings", "needs_returns", "numbers", "numbers_in"),
    *(
        "reported",
        "risk",
        "smoothed",
        "tail_mean",
        "takes_costs",
        "takes_padding",
        "value",
        "worst",
    ),
)


def frozen(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())


def departures(then, now, tolerance=0.0, place=""):
    """Where `now` lacks or changes something of `then`. It may have more keys."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            if key in now:
                yield from departures(value, now[key], tolerance, f"{place}/{key}")
            else:
                yield f"{place}/{key} is gone"
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for at, pair in enumerate(zip(then, now, strict=True)):
            yield from departures(*pair, tolerance, f"{place}/{at}")
    elif isinstance(then, float) and isinstance(now, float):
        close = math.isclose(then, now, rel_tol=tolerance, abs_tol=tolerance / 100)
        if not (close or (math.isnan(then) and math.isnan(now))):
            yield f"{place} was {then!r} and is {now!r}"
    elif then != now:
        yield f"{place} was {then!r} and is {now!r}"


def test_a_departure_is_noticed():
    then = {"kept": [1.0, math.nan], "lost": 1, "moved": 1.0, "cut": [1, 2], "named": "ok"}
    now = {"kept": [1 + 1e-9, math.nan], "new": 0, "moved": 1.1, "cut": [1], "named": "no"}
    places = [line.split()[0] for line in departures(then, now, 1e-6)]
    assert places == ["/lost", "/moved", "/cut", "/named"]


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_argument_member_and_flag_remains(release):
    pytest.importorskip("skfolio")
    from tests.release.surface import surface

    then, now = frozen(release, "surface"), surface()
    for measure in ("CVaR", "CDaR", "VaR"):
        for name in OBJECTIVE_SEAM:
            if name not in now["members"][measure]:
                then["members"].get(measure, {}).pop(name, None)
    assert list(departures(then, now)) == []
    calls = [(then["calls"], now["calls"])]
    calls += [(members, now["members"][kind]) for kind, members in then["members"].items()]
    for old, new in calls:
        for name, arguments in old.items():
            added = [new[name][key] for key in new[name] or () if key not in arguments]
            assert all(each["default"] != "required" for each in added), name


def is_corrected(departure):
    """Release 0.1.0 had no proofs on scenarios, and only loose ones under holding limits.

    It also deflated too little among like strategies.
    """
    if found := re.fullmatch(r"/(\w+, holdings|optimize)/gap\S* was (\S+) and is (\S+)", departure):
        return 0 <= float(found[3]) < float(found[2])
    if found := re.fullmatch(
        r"/(sortino|cvar|omega|drawdown)/gap\S* was nan and is (\S+)", departure
    ):
        return float(found[2]) >= 0
    found = re.fullmatch(r"\S*/deflated_sharpe\S* was (\S+) and is (\S+)", departure)
    return found and float(found[2]) < float(found[1])


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.long] * (name in SLOW)) for name in programs.PROGRAMS],
)
def test_a_program_gives_what_it_gave(name):
    now, tolerance = programs.run(name), programs.PROGRAMS[name][1]
    records = {release: frozen(release, "outputs") for release in RELEASES}
    assert name in records[RELEASES[-1]]
    for release, outputs in records.items():
        found = departures(outputs[name], now, tolerance) if name in outputs else []
        assert [each for each in found if release != FIRST.name or not is_corrected(each)] == []


@pytest.fixture(params=RELEASES)
def run(request, tmp_path):
    return shutil.copytree(HERE / request.param / "run", tmp_path / "run")


def resume(folder, **changes):
    market = ts.load(folder or FIRST / "run").markets["market"]
    return ts.sweep(market, **programs.stored_call() | {"seeds": 4, "out": folder} | changes)


@pytest.mark.filterwarnings("ignore:.*has results from torchswarm")
def test_a_stored_run_resumes_with_more_seeds(run):
    before = {path: path.read_bytes() for path in run.rglob("*.parquet")}
    resume(run)
    assert all(path.read_bytes() == content for path, content in before.items())
    resumed, fresh = ts.load(run), resume(None)
    assert resumed.complete
    assert resumed.seeds.tolist() == [0, 1, 2, 3]
    close = {"rtol": programs.SINGLE_PRECISION, "atol": 1e-6}
    pd.testing.assert_frame_equal(resumed.summary, fresh.summary, **close)
    for strategy in fresh.strategies:
        ours, theirs = (each.weights("market", strategy) for each in (resumed, fresh))
        pd.testing.assert_frame_equal(ours, theirs, **close)
    assert len(pd.read_parquet(run / "summary")) == 12
    assert resumed.report(run / "report.html").stat().st_size > 10_000


@pytest.mark.filterwarnings("ignore:.*has results from torchswarm", "ignore:cost_bps has values")
@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_stored_grid_opens_whole_and_is_widened(release, tmp_path):
    folder = shutil.copytree(HERE / release / "grid", tmp_path / "grid")
    before = {path: path.read_bytes() for path in folder.glob("*/*.parquet")}
    stored = ts.load(folder)
    market = stored.markets["market"]
    fresh = ts.sweep(market, **programs.stored_grid())
    assert stored.complete and len(stored.summary) == 8
    for table in ("summary", "baselines"):
        pd.testing.assert_frame_equal(getattr(stored, table), getattr(fresh, table), rtol=1e-7)

    wider = programs.stored_grid(caps=(0.2, 0.4, 0.3))
    ts.sweep(market, **wider, out=folder)
    assert all(path.read_bytes() == content for path, content in before.items())
    ours, theirs = (
        each.summary.set_index("strategy")["sharpe"].sort_index()
        for each in (ts.load(folder), ts.sweep(market, **wider))
    )
    pd.testing.assert_series_equal(ours, theirs, rtol=1e-7)


def test_a_stored_run_without_trees_has_them_rebuilt():
    loaded = ts.load(FIRST / "run")
    fresh = resume(None)
    trees = [
        [each.linkage("market", name) for each in (loaded, fresh)] for name in fresh.strategies
    ]
    assert any(ours is not None for ours, _ in trees)
    for ours, theirs in trees:
        np.testing.assert_equal(ours, theirs)


@pytest.mark.filterwarnings("ignore:.*has results from torchswarm", "ignore:.*are left out")
def test_a_ragged_run_keeps_its_rules_and_is_never_mixed(tmp_path):
    folder = shutil.copytree(FIRST / "ragged", tmp_path / "run")
    table, call = ragged_run()
    stored = ts.load(folder)
    assert stored.excluded("market")["NEW"].tolist() == ["missing returns"] * 3
    assert stored.excluded("market")["DEAD"].tolist() == [""] * 3
    before = sorted(folder.rglob("*.parquet"))
    with pytest.raises(ts.InputError, match=r"treat NEW, DEAD differently.*min_history=None"):
        ts.sweep(table, **call, seeds=2, out=folder)
    assert sorted(folder.rglob("*.parquet")) == before

    with pytest.warns(ts.InputWarning, match="continued under the rules.*DEAD"):
        ts.sweep(ts.Market(table, min_history=None), **call, seeds=2, out=folder)
    resumed = ts.sweep(stored.markets, **call, seeds=3, out=folder)
    old, *new = (resumed.weights("market", "strategy", seed) for seed in range(3))
    for weights in new:
        pd.testing.assert_frame_equal(weights, old, rtol=0, atol=1e-9)
    fresh = ts.sweep(table, **call).weights("market", "strategy", 0)
    assert old["DEAD"].iloc[-1] > 0 == fresh["DEAD"].iloc[-1]
