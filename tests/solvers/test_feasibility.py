"""Under holding limits, a feasible problem is answered and an infeasible one is proven so."""

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts

TINY = {"particles": 8, "iterations": 4}
CHOICES = {
    "default": {},
    "exact": {"solver": ts.Exact(50)},
    "bare": {"solver": ts.Swarm(**TINY, polish=False)},
    "rule": {"solver": ts.InverseVolatility()},
    "cvar": {"objective": "cvar", "solver": ts.Exact(3)},
    "var": {"objective": "var", "solver": ts.Swarm(**TINY)},
    "own": {"objective": lambda weights: -weights.square().sum(-1), "solver": ts.Swarm(**TINY)},
}


@pytest.fixture(scope="module")
def wide():
    return ts.synthetic_market(500, years=0.5).returns + 0.002


@pytest.mark.parametrize(
    ("name", "turnover"), [*((name, 0.2) for name in CHOICES), ("default", 0), ("bare", 0)]
)
@pytest.mark.long
def test_not_trading_is_never_refused(wide, name, turnover):
    held = pd.Series(1 / 30, wide.columns[::16][:30])
    limits = ts.Constraints(max_assets=30, min_held=0.01, max_weight=0.2, max_turnover=turnover)
    found = ts.optimize(wide, ts.Strategy(constraints=limits, **CHOICES[name]), holdings=held)
    assert found.status in ("ok", "node limit")
    assert (found.weights > 0).sum() <= 30
    assert found.weights.sub(held, fill_value=0).abs().sum() <= turnover + 1e-9


@pytest.mark.parametrize("turnover", [0.79, 0.8])
def test_selling_down_to_a_count_is_possible_exactly_when_the_turnover_pays_for_it(wide, turnover):
    """Twenty of fifty equal holdings must go: 0.4 to sell and 0.4 to buy."""
    held = pd.Series(0.02, wide.columns[::10])
    limits = ts.Constraints(max_assets=30, max_turnover=turnover)
    given = {"returns": wide, "holdings": held, "constraints": limits, "solver": ts.Exact(100)}
    if turnover < 0.8:
        with pytest.raises(ts.InputError, match="no portfolio meets the limits"):
            ts.solve(**given)
    else:
        assert (ts.solve(**given).weights > 0).sum() == 30


def subset_sum(sizes, **options):
    """Each weight is 0 or its own size, so they sum to 1 only if some of the sizes do."""
    limits = ts.Constraints(min_held=sizes, max_weight=sizes)
    mean = np.linspace(0.1, 0.2, len(sizes))
    return ts.solve(mean, np.eye(len(sizes)), constraints=limits, **options)


EVEN = np.arange(2, 26, 2) / 101  # no sum of even numbers is 101


@pytest.mark.parametrize("objective", ["sharpe", "variance"])
@pytest.mark.parametrize("name", ["default", "bare"])
def test_a_proof_of_infeasibility_differs_from_finding_nothing(objective, name):
    with pytest.raises(ts.InputError, match=r"^no portfolio meets the limits"):
        subset_sum(EVEN, objective=objective, **CHOICES[name])
    with pytest.raises(ts.InputError, match=r"there may be one.*node_limit"):
        subset_sum(EVEN, objective=objective, solver=ts.Exact(2))


@pytest.mark.parametrize(("nodes", "status"), [(2, "NONE_FOUND"), (None, "INFEASIBLE")])
def test_either_leaves_the_rest_of_a_batch_alone(nodes, status):
    sizes = pd.DataFrame([EVEN, np.full(12, 0.25)])
    limits = ts.Constraints(min_held=sizes, max_weight=sizes)
    found = ts.solve(np.ones((2, 12)), np.eye(12), constraints=limits, solver=ts.Exact(nodes))
    assert found.status[0].item() == ts.Status[status]
    assert not found.weights[0].any()
    assert found.value[1].item() == pytest.approx(2)


@pytest.mark.parametrize("name", ["default", "bare", "rule"])
def test_the_one_choice_that_fits_is_found(name):
    sizes = np.random.default_rng(0).uniform(0.1, 0.3, 14)
    chosen = [1, 4, 6, 9, 13]
    sizes /= sizes[chosen].sum()
    found = subset_sum(sizes, seeds=3, **CHOICES[name])
    for weights in found.weights[0]:
        assert weights.nonzero()[:, 0].tolist() == chosen


def test_a_sweep_says_which_it_was():
    table = ts.synthetic_market(12, years=1).returns
    limits = ts.Constraints(min_held=EVEN, max_weight=EVEN)
    strategies = {n or 0: ts.Strategy(constraints=limits, solver=ts.Exact(n)) for n in (2, None)}
    with pytest.warns(ts.InputWarning, match="had no portfolio"):
        result = ts.sweep(table, strategies, schedule=ts.WalkForward(6, 6))
    statuses = [result.decisions("market", name, 0)["status"].iloc[0] for name in strategies]
    assert statuses == ["none found", "infeasible"]


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Swarm()], ids=str)
def test_a_ratio_for_which_only_cash_fits_falls_back_to_it(solver):
    limits = ts.Constraints(net=(0, 0.1), min_held=0.2)
    found = ts.solve([0.1, 0.2], np.eye(2), constraints=limits, solver=solver)
    assert found.status.item() == ts.Status.NO_EXCESS_RETURN
    assert not found.weights.any()


@pytest.mark.parametrize("name", ["default", "exact", "bare", "rule"])
@pytest.mark.parametrize("limits", [{"net": (0, 0.1)}, {"net": (0, 1), "max_weight": [0.1, 0.1]}])
def test_all_cash_is_a_portfolio_where_no_position_fits(name, limits):
    limits = ts.Constraints(min_held=0.2, **limits)
    found = ts.solve([1, 2], np.eye(2), objective="variance", constraints=limits, **CHOICES[name])
    assert found.status.item() == ts.Status.OK
    assert not found.weights.any()


@pytest.mark.parametrize("solver", [ts.Exact(), ts.Swarm()], ids=str)
@pytest.mark.parametrize(("cap", "status"), [(1, "FAILED"), (0.6, "OK")])
def test_a_riskless_gain_has_no_best_ratio_under_a_count_either(solver, cap, status):
    limits = ts.Constraints(max_assets=2, max_weight=cap)
    with pytest.warns(ts.InputWarning, match="singular"):
        found = ts.solve([0.1, 0.2, 0.01], np.diag([1.0, 1, 0]), constraints=limits, solver=solver)
    assert found.status.item() == ts.Status[status]


def test_one_asset_is_held_if_asked_though_cash_is_allowed():
    limits = ts.Constraints(net=(0, 1), min_assets=1)
    found = ts.solve([0.1, 0.2], np.diag([2.0, 1]), objective="variance", constraints=limits)
    np.testing.assert_allclose(found.weights[0, 0], [0, 1e-4])
