"""Measures of risk in grids, batches and stored runs."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, returns
from torchswarm.report.settings import settings_table
from torchswarm.results.description import describe, maximises
from torchswarm.sweeps import run

TABLE = returns()
BASE = ts.Strategy(constraints=ts.Constraints())
TAIL = ts.CVaR(0.9)
FORECASTS = dict(zip(TABLE, [0.3, 0.1, 0.25, 0.2, 0.05, 0.15], strict=True))


def capped(caps, **changes):
    return ts.Strategy(constraints=ts.Constraints(max_risk=caps), **changes)


def objectives(settings):
    return {cell.name: cell.strategy.objective for cell in settings._cells}


def heard(*arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ts.sweep(TABLE, *arguments, schedule=SCHEDULE, **options)
    return [str(each.message) for each in said]


@pytest.fixture
def count_batches(monkeypatch):
    """How many a sweep takes, once each last decision is found to be that of `optimize`."""
    planned = []
    real = run.batches
    monkeypatch.setattr(run, "batches", lambda *given: planned.extend(real(*given)) or planned)

    def count(*strategies):
        planned.clear()
        named = {str(at): each for at, each in enumerate(strategies)}
        result = ts.sweep(TABLE, named, schedule=SCHEDULE)
        for name, strategy in named.items():
            weights = result.weights("market", name, 0)
            alone = ts.optimize(TABLE[: weights.index[-1]], strategy).weights
            np.testing.assert_allclose(weights.iloc[-1], alone, atol=1e-5)
        return len(planned)

    return count


def test_axes_reach_measures_levels_and_thresholds():
    ratio = replace(BASE, objective=ts.Ratio("cvar"))
    assert objectives(ts.grid(ratio, measure=["cdar", "ulcer", ts.CVaR()], level=[0.9])) == {
        "measure=cdar, level=0.9": ts.Ratio(ts.CDaR(0.9)),
        "measure=ulcer, level=0.9": ts.Ratio("ulcer"),
        "measure=CVaR(level=0.95), level=0.9": ts.Ratio(TAIL),
    }
    found = objectives(ts.grid(BASE, objective=[ts.Utility(2)], risk=[None, "cvar"], level=[0.9]))
    assert list(found.values()) == [ts.Utility(2), ts.Utility(2, risk=TAIL)]
    found = objectives(ts.grid(objective=["sortino", ts.Omega(0.1), "cvar"], threshold=[0.02]))
    assert list(found.values()) == [ts.Sortino(0.02), ts.Omega(0.02), "cvar"]


@pytest.mark.parametrize(
    ("objective", "axes", "message"),
    [
        ("sharpe", {"threshold": [0.02]}, "no setting; it needs objective='sortino'"),
        ("cvar", {"measure": ["ulcer"]}, "no setting; it needs objective=Ratio"),
        ("cvar", {"risk": ["ulcer"]}, "no setting; it needs objective=Utility"),
        (ts.Ratio("ulcer"), {"level": [0.9]}, "level would change no setting"),
        (ts.Ratio("cvar"), {"measure": ["ulcer", "var"]}, "convex measure"),
        (ts.Ratio("cvar"), {"level": [0.9, 95]}, "level"),
        ("omega", {"threshold": [0, 3]}, "3% is 0.03"),
        ("sharpe", {"max_risk": [None, 0.02]}, "give a mapping"),
        ("sharpe", {"max_risk": [{"cvar": 0.1, "cdar": 0.2}, {"cdar": 0.2, "cvar": 0.1}]}, "twice"),
    ],
)
def test_an_idle_or_malformed_axis_is_refused(objective, axes, message):
    with pytest.raises(ts.InputError, match=message):
        ts.grid(ts.Strategy(objective=objective), **axes)


def test_labels_stay_readable_however_long():
    caps = {"ulcer": 0.03, TAIL: 0.02, ts.CDaR(0.99): 0.1}
    axes = ts.grid(objective=[ts.Utility(2.5, risk=ts.CDaR(0.975))], max_risk=[None, caps]).axes
    assert axes == {
        "objective": ["Utility(risk_aversion=2.5, risk=CDaR(level=0.975))"],
        "max_risk": [None, "CDaR(level=0.99) 0.1 & CVaR(level=0.9) 0.02 & ulcer 0.03"],
    }


def test_caps_and_aversions_share_a_batch(count_batches):
    settings = [
        capped({TAIL: cap}, objective=ts.Utility(aversion, risk="cdar"))
        for cap, aversion in [(0.018, 0.5), (0.02, 0.5), (0.02, 9)]
    ]
    assert count_batches(*settings) == 1


def test_what_cannot_be_joined_is_not(count_batches):
    ratio = replace(BASE, objective=ts.Ratio(TAIL))
    assert count_batches(ratio, replace(ratio, mean=FORECASTS)) == 2
    assert count_batches(*(replace(BASE, objective=ts.Utility(9, x)) for x in (TAIL, "cdar"))) == 2
    assert count_batches(capped({TAIL: 0.018}), capped({ts.CVaR(0.8): 0.018})) == 2
    hedges = (ts.Constraints(exposures={name: (FORECASTS, None, 0.2)}) for name in "ab")
    assert count_batches(*(ts.Strategy(constraints=each) for each in hedges)) == 2


def test_equal_caps_in_another_order_keep_their_measures(count_batches):
    caps = {TAIL: 0.018, "cdar": 0.3}
    turned = dict(reversed(caps.items()))
    count_batches(
        capped(caps, objective="return"), capped(turned, objective="return", mean=FORECASTS)
    )


def test_diversification_does_not_take_estimates_without_volatilities(count_batches):
    clustered = replace(BASE, clustering=dict(zip(TABLE, [0, 0, 0, 1, 1, 2], strict=True)))
    count_batches(clustered, replace(clustered, objective="diversification"))


def hedged(cap, **changes):
    limits = {"net": (0, 1), "exposures": {"beta": (1.0, None, cap), "size": (1.0, None, 5)}}
    return ts.Strategy(constraints=ts.Constraints(**limits), **changes)


@pytest.mark.parametrize("changes", [{}, {"cost_horizon": 12}, {"clustering": "kmeans"}], ids=str)
def test_a_sweep_says_once_which_settings_shrank(changes, tmp_path):
    strategies = {"loose": hedged(2, **changes), "tight": hedged(0.4, **changes)}
    for _ in ("run", "resumed"):
        (said,) = heard(strategies, cost_bps=1, seeds=2, out=tmp_path)
        assert said.startswith(
            "on some dates of 'tight', the book only shrank to meet exposures['beta'], and"
        )


def test_a_stored_grid_is_widened_and_tells_only_of_the_settings_asked_for(tmp_path):
    def settings(*caps):
        return ts.grid(hedged(0.4, objective=ts.Ratio(TAIL)), max_risk=[{TAIL: x} for x in caps])

    (said,) = heard(settings(0.03), out=tmp_path)
    assert "'max_risk=CVaR(level=0.9) 0.03'" in said
    assert heard(settings(0.001), out=tmp_path) == []  # the cap sets its size, not the hedge
    stored = ts.load(tmp_path)
    assert stored.complete and len(stored.summary) == 2
    shown = {row[0]: row[1] for row in settings_table(stored.strategies, ()).rows}
    assert shown["Caps on risk, a period"] == "CVaR(level=0.9) 3%"
    assert shown["Objective"] == "Ratio (measure: CVaR (level: 0.9))"


def test_a_resumed_run_notices_each_change(tmp_path):
    first = capped({TAIL: 0.03}, objective=ts.Utility(2, risk=TAIL))
    assert heard(first, out=tmp_path) == heard(first, out=tmp_path) == []
    changes = {
        r"max_risk.CVaR\(level=0.9\) was 0.03 and is now 0.04": {"max_risk": {TAIL: 0.04}},
        r"max_risk.CVaR\(level=0.8\) was null": {"max_risk": {ts.CVaR(0.8): 0.03}},
        "max_risk was .* and is now null": {},
    }
    for message, limits in changes.items():
        with pytest.raises(ts.InputError, match=message):
            heard(replace(first, constraints=ts.Constraints(**limits)), out=tmp_path)
    for risk in (ts.CVaR(0.8), ts.CDaR(0.9), "cvar", None):
        with pytest.raises(ts.InputError, match=r"objective\.risk"):
            heard(replace(first, objective=ts.Utility(2, risk=risk)), out=tmp_path)


def test_a_description_says_which_way_is_better():
    more = [TAIL, "cvar", ts.Ratio(ts.CDaR()), ts.Utility(1, risk=ts.CDaR()), ts.Sortino(0.1)]
    assert all(maximises(describe(each)) for each in more)
    assert not any(maximises(describe(each)) for each in ("ulcer", "cdar", ts.CDaR(0.9)))


def test_unset_new_fields_leave_the_digests_of_stored_runs_alone():
    assert describe(ts.Utility(2)) == {"type": "Utility", "risk_aversion": 2}
    assert "max_risk" not in describe(ts.Constraints())


def as_of_0_2_0(folder):
    path = folder / "manifest.json"
    manifest = json.loads(path.read_text())
    manifest["written_by"][0]["package_version"] = "0.2.0"
    for entry in manifest.get("grid", {}).get("settings", ()):
        del entry["package_version"]
    path.write_text(json.dumps(manifest))


@pytest.mark.parametrize(
    ("changes", "is_refused"),
    [
        ({"objective": "sortino", "mean": FORECASTS}, True),
        ({"objective": "diversification", "clustering": "kmeans"}, True),
        ({"objective": "sortino"}, False),
        ({"objective": "diversification"}, False),
    ],
)
def test_an_objective_that_has_changed_is_not_mixed(changes, is_refused, tmp_path):
    strategy = replace(BASE, **changes)
    heard(strategy, out=tmp_path)
    as_of_0_2_0(tmp_path)
    if is_refused:
        with pytest.raises(ts.InputError, match=r"'strategy' from torchswarm 0.2.0.*not mixed"):
            heard(strategy, out=tmp_path, seeds=2)
    else:
        assert "they are kept" in heard(strategy, out=tmp_path, seeds=2)[0]
    assert ts.load(tmp_path).complete


def test_an_earlier_grid_takes_a_changed_objective_only_if_it_has_none(tmp_path):
    def widen(folder, objective, cap):
        base = replace(BASE, mean=FORECASTS)
        heard(ts.grid(base, objective=[objective], max_weight=[cap]), out=tmp_path / folder)

    for objective in ("sharpe", "omega"):
        widen(objective, objective, 0.5)
        as_of_0_2_0(tmp_path / objective)
    widen("sharpe", "omega", 0.5)
    widen("sharpe", "omega", 0.6)
    widen("omega", "sharpe", 0.5)
    with pytest.raises(ts.InputError, match="not mixed"):
        widen("omega", "omega", 0.6)
