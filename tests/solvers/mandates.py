"""Random mandates on a window of returns, with Clarabel's answers and checks in plain NumPy."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import torchswarm as ts

RATE = 0.02
RATIOS = ("sharpe", "diversification")
MINIMISED = ("variance", "tracking")
OBJECTIVES = ["sharpe", "return", "variance", "sharpe", "utility", "diversification", "tracking"]
RISK_AVERSION = 4.0


def solved(goal, limits):
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(goal), limits)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        for tolerance in (1e-11, 1e-9, 1e-8):
            try:
                names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
                problem.solve(cp.CLARABEL, **dict.fromkeys(names, tolerance))
            except cp.SolverError:
                continue
            if "inaccurate" not in problem.status:
                break
    return problem.value


@dataclass
class Mandate:
    returns: pd.DataFrame
    benchmark: pd.Series
    objective: str
    limits: dict
    l2: float = 0.0
    holdings: pd.Series | None = None
    cost_bps: pd.Series | float = 0.0
    borrow_bps: float = 0.0

    def __post_init__(self):
        values = self.returns.to_numpy()
        self.mean = 252 * values.mean(0) - RATE
        self.cov = 252 * np.cov(values.T)
        self.root = np.linalg.cholesky(self.cov).T
        joint = np.c_[values, self.benchmark]
        self.active = np.linalg.qr((joint - joint.mean(0)) * (252 / (len(joint) - 1)) ** 0.5, "r")

    def optimize(self, solver=None, **options):
        """The portfolio, or None if the limits are refused."""
        strategy = ts.Strategy(
            objective=ts.Utility(RISK_AVERSION) if self.objective == "utility" else self.objective,
            covariance="sample",
            constraints=ts.Constraints(**self.limits),
            solver=solver or ts.Exact(),
            l2=self.l2,
        )
        market = ts.Market(self.returns, RATE, self.benchmark, periods_per_year=252)
        costs = {"cost_bps": self.cost_bps, "borrow_bps": self.borrow_bps}
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "no portfolio's|max_turnover is too|net allows|the book"
            )
            try:
                return ts.optimize(market, strategy, holdings=self.holdings, **costs, **options)
            except ts.InputError as error:
                assert "infeasible" in str(error) or "clash" in str(error), error
                return None

    def costs(self, w, k, lib):
        costs = self.borrow_bps / 1e4 * lib.maximum(-w, 0).sum()
        if self.holdings is None:
            return costs
        bps = pd.Series(self.cost_bps, self.returns.columns).to_numpy()
        return costs + bps / 1e4 @ lib.abs(w - self.holdings.to_numpy() * k)

    def terms(self, w, k, lib):
        """The numerator, the risk as a vector, and what the limits keep at or above zero.

        The weights are w / k. `lib` is NumPy or CVXPY.
        """
        limits = self.limits
        norm = np.linalg.norm if lib is np else lib.norm

        def tracking():
            return self.active[:, :-1] @ w - self.active[:, -1] * k

        net = limits.get("net", 1)
        levels = [
            (w, limits.get("min_weight", 0), limits.get("max_weight", 1)),
            (w.sum(), *(net if isinstance(net, tuple) else (net, net))),
            (self.mean @ w + RATE * k, limits.get("min_return"), None),
            (norm(w, 1), None, limits.get("max_gross")),
            (norm(self.root @ w), None, limits.get("max_volatility")),
            (norm(tracking()), None, limits.get("max_tracking_error")),
        ]
        for assets, *ends in limits.get("groups", {}).values():
            levels.append((self.returns.columns.isin(assets).astype(float) @ w, *ends))
        for loadings, *ends in limits.get("exposures", {}).values():
            levels.append((loadings[self.returns.columns].to_numpy() @ w, *ends))
        mean = self.mean @ w - self.costs(w, k, lib)
        if self.holdings is not None:
            traded = lib.abs(w - self.holdings.to_numpy() * k)
            levels.append((traded.sum(), None, limits.get("max_turnover")))
        if self.objective == "diversification":
            mean = np.sqrt(self.cov.diagonal()) @ w
        slacks = [level - floor * k for level, floor, _ in levels if floor is not None]
        slacks += [cap * k - level for level, _, cap in levels if cap is not None]
        return mean, tracking() if self.objective == "tracking" else self.root @ w, slacks

    def breach(self, w):
        return max(-np.min(slack) for slack in self.terms(np.asarray(w), 1.0, np)[2])

    def value(self, w):
        w = np.asarray(w)
        mean, risk, _ = self.terms(w, 1.0, np)
        penalty = self.l2 * w @ w
        if self.objective in RATIOS:
            return mean / np.sqrt(risk @ risk + penalty)
        if self.objective in MINIMISED:
            return (risk @ risk + penalty) ** (0.5 if self.objective == "tracking" else 1)
        return mean - penalty - (self.objective == "utility") * RISK_AVERSION / 2 * risk @ risk

    def shortfall(self, value, best):
        """As a share of the best value, or of 0.001 if that is nearer to zero."""
        lost = value - best if self.objective in MINIMISED else best - value
        return lost / max(abs(best), 1e-3)

    def optimum(self):
        """Clarabel's status, in our words, and its weights."""
        import cvxpy as cp

        w = cp.Variable(len(self.mean))
        mean, risk, slacks = self.terms(w, 1.0, cp)
        limits = [slack >= 0 for slack in slacks]
        highest = -solved(-mean, limits)
        if w.value is None:
            return "infeasible", None
        penalty = self.l2 * cp.sum_squares(w)
        if self.objective in MINIMISED:
            solved(100 * (cp.sum_squares(risk) + penalty), limits)
        elif self.objective not in RATIOS:
            aversion = (self.objective == "utility") * RISK_AVERSION
            solved(aversion / 2 * cp.sum_squares(risk) + penalty - mean, limits)
        elif highest < 1e-8:
            return "no excess return", None
        else:  # Charnes and Cooper's transform. The cap on k keeps a ray of optima bounded.
            k = cp.Variable(nonneg=True)
            mean, risk, slacks = self.terms(w, k, cp)
            scaled = [mean >= highest, k <= 1e3, *(slack >= 0 for slack in slacks)]
            solved(100 * (cp.sum_squares(risk) + penalty), scaled)
            return "ok", w.value / k.value
        return "ok", w.value

    def without(self, limit):
        return replace(self, limits={k: v for k, v in self.limits.items() if k != limit})


def random_mandate(seed, table, assets=None):
    """A window of `table` under a random mix of limits, which may be impossible."""
    rng = np.random.default_rng(seed)
    n = assets or int(rng.integers(4, min(50, table.shape[1]) + 1))
    rows = int(rng.integers(n + 100, min(n + 500, len(table))))
    first = int(rng.integers(len(table) - rows + 1))
    window = table.iloc[first : first + rows]
    returns = window.iloc[:, rng.permutation(table.shape[1])[:n]]
    benchmark = 0.5 * window.mean(axis=1) + 0.5 * returns.mean(axis=1) + rng.normal(0, 5e-4, rows)
    labels = returns.columns
    objective = OBJECTIVES[seed % len(OBJECTIVES)]

    def sometimes(share=0.35):
        return rng.random() < share

    def by_asset(values):
        return pd.Series(values, labels)

    limits, others = {}, {}
    net = [1, 1, 1, 0, 0, 0.6, 1.5, (0, 1), (0.5, 1.2), (-0.2, 0.2)][rng.integers(10)]
    typical = float(np.mean(net))
    if net != 1:
        limits["net"] = net
    if sometimes(0.6):
        limits["max_weight"] = min(1, rng.uniform(2, 5) / n)
    if typical == 0 or sometimes():
        limits["min_weight"] = -rng.uniform(0.05, 0.3)
        if sometimes(0.7):
            limits["max_gross"] = np.max(net) + rng.uniform(0.2, 1.5)
    if sometimes():
        limits["groups"] = {"a": (labels[: n // 2], 0.3 * typical, 0.5 * typical + 0.05)}
    if sometimes(0.45):
        betas = returns.apply(benchmark.cov) / benchmark.var()
        limits["exposures"] = {
            "beta": (betas[::-1], 0.9 * typical - 0.1, 0.9 * typical + 0.1),
            "value": (by_asset(rng.normal(size=n)), *[(0, 0), (0.1, None)][rng.integers(2)]),
        }
    volatility = benchmark.std() * 252**0.5
    if sometimes(0.5):
        limits["max_volatility"] = volatility * rng.uniform(0.7, 1.3) * max(typical, 0.3)
    if sometimes(0.4):
        limits["max_tracking_error"] = volatility * (abs(1 - typical) + rng.uniform(0.05, 0.5))
    if sometimes(0.2):
        limits["min_return"] = RATE + rng.uniform(0, 0.1)
    if sometimes(0.4):
        held = rng.dirichlet(np.full(n, 2.0))
        others["holdings"] = by_asset(held * typical if typical else held - 1 / n)
        if sometimes(0.6):
            limits["max_turnover"] = rng.uniform(0.3, 1.2)
    if objective in ("sharpe", "return", "utility"):
        if "holdings" in others and sometimes(0.7):
            others["cost_bps"] = by_asset(rng.uniform(0, 200, n))
        if "min_weight" in limits and sometimes(0.5):
            others["borrow_bps"] = 150.0
    if sometimes(0.3):
        others["l2"] = rng.choice([0.01, 0.2])
    return Mandate(returns, benchmark, objective, limits, **others)


def compared(mandate, **options):
    """Our status, with how far we are short of Clarabel, the worst breach and the gap."""
    status, best = mandate.optimum()
    ours = mandate.optimize(**options)
    if status == "infeasible":
        others = mandate.without("max_turnover").optimum()[0]
        expected = None if others == "infeasible" else "in breach"
        assert (ours and ours.status) == expected
        return expected or status, 0.0, 0.0, 0.0
    assert (ours and ours.status) == status
    breach = mandate.breach(ours.weights)
    if status != "ok":
        return status, 0.0, breach, 0.0
    if ours.value == np.inf:  # a ratio of some portfolio that never loses
        assert not mandate.value(ours.weights) < 1e7
        return status, 0.0, breach, ours.gap
    assert abs(mandate.shortfall(ours.value, mandate.value(ours.weights))) < 1e-9
    return status, mandate.shortfall(ours.value, mandate.value(best)), breach, ours.gap
