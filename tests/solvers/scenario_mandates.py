"""Mandates with objectives on scenarios: Clarabel's answers, and their values in plain NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import optimize, sparse

import torchswarm as ts
from tests.solvers.mandates import RATE, Mandate, random_mandate, solved

CONVEX = ["cvar", ts.CVaR(0.9), ts.CDaR(0.93), "drawdown", "sortino", "omega"]


def tail_mean(values, count):
    """Of the `count` largest, the last by its fraction."""
    return np.sort(values)[::-1] @ np.clip(count - np.arange(len(values)), 0, 1) / count


def by_hand(objective, returns):
    periods = len(returns)
    wealth = np.cumprod(np.r_[1, 1 + returns])
    drawdown = (1 - wealth / np.maximum.accumulate(wealth)).max()
    if isinstance(objective, ts.CVaR):
        return -tail_mean(-returns, periods * (1 - objective.level))
    if isinstance(objective, ts.VaR):
        return np.quantile(returns, 1 - objective.level)
    if isinstance(objective, ts.CDaR):
        level = np.cumsum(np.r_[0, returns])
        falls = (np.maximum.accumulate(level) - level)[1:]
        return tail_mean(falls, periods * (1 - objective.level))
    losses = np.maximum(-returns, 0)
    return {
        "cvar": lambda: np.sort(returns)[: -(-periods // 20)].mean(),
        "var": lambda: np.quantile(returns, 0.05),
        "drawdown": lambda: drawdown,
        "calmar": lambda: (wealth[-1] ** (252 / periods) - 1) / drawdown,
        "sortino": lambda: returns.mean() * np.sqrt(252 / np.mean(losses**2)),
        "omega": lambda: 1 + returns.sum() / losses.sum(),
    }[objective]()


class OnScenarios(Mandate):
    def earned(self, w, k, lib):
        """Each period's return, with interest on cash and a share of the annual costs."""
        costs = self.costs(w, k, lib)
        return self.returns.to_numpy() @ w + (RATE * (k - w.sum()) - costs) / 252

    def value(self, w):
        return by_hand(self.objective, self.earned(np.asarray(w), 1.0, np))

    def shortfall(self, value, best):
        minimised = self.objective == "drawdown" or isinstance(self.objective, ts.CDaR)
        return (value - best if minimised else best - value) / max(abs(best), 1e-3)

    def optimum(self):
        import cvxpy as cp

        periods, assets = self.returns.shape
        objective = self.objective
        w = cp.Variable(assets)
        limits = [slack >= 0 for slack in self.terms(w, 1.0, cp)[2]]
        highest = -solved(-self.earned(w, 1.0, cp).sum(), limits)
        if w.value is None:
            return "infeasible", None
        k = 1.0
        if objective in ("sortino", "omega"):
            if highest < 1e-8:
                return "no excess return", None
            k = cp.Variable(nonneg=True)
            limits = [slack >= 0 for slack in self.terms(w, k, cp)[2]]
        percent = cp.Variable(periods)
        limits.append(percent <= 100 * self.earned(w, k, cp))
        falls = cp.Variable(periods, nonneg=True)
        before = cp.hstack([0, falls[:-1]])

        def mean_of_worst(values, count):
            level = cp.Variable()
            return level + cp.pos(values - level).sum() / count

        if objective in ("sortino", "omega"):
            limits += [percent.sum() >= 100 * highest, k <= 1e3]
            goal = cp.norm(cp.neg(percent), 2 if objective == "sortino" else 1)
        elif objective == "drawdown":
            # Clarabel's exponential cones fail at size, so each round expands the logs afresh.
            at = np.zeros(periods)
            for _ in range(3):
                change = cp.multiply(percent - 100 * at, 1 / (1 + at))
                logs = 100 * np.log1p(at) + change - cp.square(change) / 200
                solved(cp.max(falls), [*limits, falls >= before - logs])
                at = self.earned(w.value, 1.0, np)
            return "ok", w.value
        elif isinstance(objective, ts.CDaR):
            limits.append(falls >= before - percent)
            goal = mean_of_worst(falls, periods * (1 - objective.level))
        else:
            whole = objective == "cvar"
            count = -(-periods // 20) if whole else periods * (1 - objective.level)
            goal = mean_of_worst(-percent, count)
        solved(goal, limits)
        return "ok", w.value / getattr(k, "value", 1)


def random_on_scenarios(seed, table, assets=None, objective=None):
    """A random mandate under its linear limits alone."""
    mandate = random_mandate(seed, table, assets).without("max_volatility")
    mandate = mandate.without("max_tracking_error")
    own = {name: getattr(mandate, name) for name in Mandate.__dataclass_fields__}
    return replace(OnScenarios(**own), objective=objective or CONVEX[seed % len(CONVEX)], l2=0.0)


def usual_mandates(window, objective):
    labels = window.columns
    half = labels[: len(labels) // 2]
    equal = pd.Series(1 / len(labels), labels)
    limits = {
        "long-only": {},
        "groups": {"max_weight": 0.1, "groups": {"half": (half, 0.6, 0.7)}},
        "turnover": {"max_turnover": 0.5},
        "130/30": {"min_weight": -0.1, "max_weight": 0.2, "max_gross": 1.6},
    }
    return {
        name: OnScenarios(
            window,
            window.mean(axis=1),
            objective,
            own,
            holdings=equal if "max_turnover" in own else None,
        )
        for name, own in limits.items()
    }


def best_quantile(returns, beyond):
    """The highest long-only return that all but `beyond` periods reach, by HiGHS with binaries."""
    periods, assets = returns.shape
    scaled = 100 * returns
    reach = np.sort(scaled.max(1))[beyond] - scaled.min(1)
    rows = [
        (np.c_[scaled, -np.ones(periods), np.diag(reach.clip(min=0))], 0, np.inf),
        (np.r_[np.ones(assets), np.zeros(periods + 1)], 1, 1),
        (np.r_[np.zeros(assets + 1), np.ones(periods)], 0, beyond),
    ]
    is_level = np.arange(assets + 1 + periods) == assets
    found = optimize.milp(
        -1.0 * is_level,
        constraints=[optimize.LinearConstraint(*each) for each in rows],
        integrality=np.arange(len(is_level)) > assets,
        bounds=optimize.Bounds(np.where(is_level, -np.inf, 0), np.where(is_level, np.inf, 1)),
        options={"mip_rel_gap": 1e-7},
    )
    return -found.fun / 100


def best_few(returns, objective, most):
    """The long-only weights on `most` assets of least CVaR or drawdown, by HiGHS with binaries.

    Drawdown compounds, so its log returns are replaced by tangents, which are added until they fit.
    """
    periods, assets = returns.shape
    scaled = 100 * returns
    identity = sparse.eye(periods)
    # The variables: weights, whether each is held, a level, and one for each period.
    columns = np.repeat(range(4), [assets, assets, 1, periods])

    def row(blocks, low, high):
        height = next(iter(blocks.values())).shape[0]
        parts = [blocks.get(at, np.zeros((height, (columns == at).sum()))) for at in range(4)]
        return optimize.LinearConstraint(
            sparse.hstack(list(map(sparse.csr_array, parts))), low, high
        )

    ones = np.ones((1, assets))
    rows = [
        row({0: ones}, 1, 1),
        row({1: ones}, 0, most),
        row({0: -np.eye(assets), 1: np.eye(assets)}, 0, np.inf),
    ]
    cost = 1.0 * (columns == 2)
    level = np.ones((periods, 1))
    if objective == "cvar":
        cost += (columns == 3) / -(-periods // 20)
        rows.append(row({0: scaled, 2: level, 3: identity}, 0, np.inf))
    else:
        rows.append(row({2: level, 3: -identity}, 0, np.inf))
    earned = np.zeros(periods)
    while True:
        if objective != "cvar":
            steps = {0: scaled / (1 + earned[:, None]), 3: identity - sparse.eye(periods, k=-1)}
            rows.append(row(steps, 100 * (earned / (1 + earned) - np.log1p(earned)), np.inf))
        found = optimize.milp(
            cost,
            constraints=rows,
            integrality=columns == 1,
            bounds=optimize.Bounds(
                np.where(columns == 2, -np.inf, 0), np.where(columns < 2, 1, np.inf)
            ),
            options={"mip_rel_gap": 1e-6},
        )
        weights = found.x[:assets]
        earned = returns @ weights
        if objective == "cvar" or -np.log1p(-by_hand(objective, earned)) < found.fun / 100 * (
            1 + 1e-5
        ):
            return weights
