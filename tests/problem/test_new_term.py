"""A measure that only this file knows is solved and proven in every role, on every engine."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

import torchswarm as ts
from torchswarm.problem.terms.envelopes import MeanLoss
from torchswarm.problem.terms.losses import Losses
from torchswarm.problem.terms.measure import Measure

cp = pytest.importorskip("cvxpy")


@dataclass(frozen=True)
class AverageDrawdown(Measure):
    losses = Losses.DRAWDOWNS

    def envelope(self, periods):
        return MeanLoss(periods)


RNG = np.random.default_rng(3)
ROWS, ASSETS, LARGEST, AVERSION = 60, 6, 0.4, 0.5
RETURNS = RNG.normal(size=(ROWS, ASSETS)) * np.linspace(0.02, 0.06, ASSETS)
RETURNS += np.linspace(0.002, 0.015, ASSETS) - RETURNS.mean(0)
MEAN = RETURNS.mean(0)
ROLES = ("objective", "penalty", "denominator", "limit")


def average_drawdown(weights):
    level = np.cumsum(np.r_[0, RETURNS @ weights])
    return (np.maximum.accumulate(level) - level)[1:].mean()


def cap():
    return 1.3 * clarabel("objective")


@cache
def clarabel(role):
    """The optimal value. The weights are w / k, which makes the ratio a linear program too."""
    w, k = cp.Variable(ASSETS, nonneg=True), cp.Variable(nonneg=True)
    falls = cp.Variable(ROWS, nonneg=True)
    gain, risk = MEAN @ w, cp.sum(falls) / ROWS
    limits = [cp.sum(w) == k, w <= LARGEST * k, falls >= cp.hstack([0, falls[:-1]]) - RETURNS @ w]
    limits.append(risk <= 0.01 if role == "denominator" else k == 1)
    if role == "limit":
        limits.append(risk <= cap())
    goal = {"objective": -risk, "penalty": gain - AVERSION * risk}.get(role, gain)
    problem = cp.Problem(cp.Maximize(100 * goal), limits)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status == cp.OPTIMAL
    return goal.value * {"objective": -1, "denominator": 100}.get(role, 1)


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize("role", ROLES)
def test_a_new_measure_is_proven_in_each_role(role, engine):
    measure = AverageDrawdown()
    objective = {
        "objective": measure,
        "penalty": ts.Utility(AVERSION, risk=measure),
        "denominator": ts.Ratio(measure),
        "limit": "return",
    }[role]
    caps = {measure: cap()} if role == "limit" else None
    limits = ts.Constraints(max_weight=LARGEST, max_risk=caps)
    found = ts.solve(
        returns=RETURNS, objective=objective, constraints=limits, solver=ts.Exact(), engine=engine
    )
    assert found.status.item() == ts.Status.OK
    assert found.gap.item() < 1e-6
    assert found.value.item() == pytest.approx(clarabel(role), rel=1e-6)

    weights = found.weights[0, 0].numpy()
    gain, risk = MEAN @ weights, average_drawdown(weights)
    by_hand = dict(zip(ROLES, (risk, gain - AVERSION * risk, gain / risk, gain), strict=True))
    assert found.value.item() == pytest.approx(by_hand[role], rel=1e-9)
    assert weights.sum() == pytest.approx(1, abs=1e-9)
    assert -1e-9 <= weights.min() <= weights.max() <= LARGEST + 1e-9
    if role == "limit":
        assert cap() * (1 - 1e-6) <= risk <= cap() + 1e-9
