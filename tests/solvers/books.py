"""Random books under a factor model, with impact and plans, and their optima from CVXPY."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import torchswarm as ts

AMOUNT = 1e9


def factor_model(rng, assets, factors):
    """Annual loadings [N, K], the factors' covariance and specific variances."""
    loadings = np.c_[rng.uniform(0.5, 1.5, assets), rng.normal(0, 1, (assets, factors - 1))]
    mixed = rng.normal(size=(factors, 3 * factors))
    sizes = np.r_[0.15, rng.uniform(0.01, 0.05, factors - 1)]
    cov = np.atleast_2d(np.corrcoef(mixed)) * np.outer(sizes, sizes)
    return loadings, cov, rng.uniform(0.15, 0.4, assets) ** 2


@dataclass
class Book:
    """The `means` [H, N] are NaN for an asset that can't be held. Costs are spread over a year."""

    means: np.ndarray
    loadings: np.ndarray
    factor_cov: np.ndarray
    specific: np.ndarray
    objective: object
    limits: dict
    holdings: np.ndarray
    cost: float = 0.0
    borrow: float = 0.0
    volumes: np.ndarray | None = None
    l2: float = 0.0
    is_dense: bool = False
    has_power_cones: bool = False  # for CVXPY, which otherwise takes second-order ones

    @property
    def volatility(self):
        return np.sqrt(self.specific / 252)

    @property
    def impact_rates(self):
        """A year, and 0 where there is no volume."""
        if self.volumes is None:
            return 0
        return 12 * self.volatility * np.sqrt(AMOUNT / np.where(self.volumes, self.volumes, np.inf))

    def optimize(self, solver=None, **options):
        assets = range(len(self.specific))
        cov = self.loadings @ self.factor_cov @ self.loadings.T if self.is_dense else None
        noise = np.random.default_rng(0).normal(size=(30, len(assets))) * self.volatility
        forecasts = [pd.Series(each) for each in self.means]
        strategy = ts.Strategy(
            objective=self.objective,
            mean=ts.Plan(forecasts) if len(forecasts) > 1 else forecasts[0],
            covariance=pd.DataFrame(cov + np.diag(self.specific))
            if self.is_dense
            else ts.Factors(5, self.loadings, self.factor_cov, self.specific),
            constraints=ts.Constraints(**self.limits),
            solver=solver or ts.Exact(),
            l2=self.l2,
        )
        if self.volumes is not None:
            by_asset = pd.Series(self.volumes), AMOUNT, 12, pd.Series(self.volatility)
            options["impact"] = ts.Impact(*by_asset)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ts.InputWarning)
            return ts.optimize(
                pd.DataFrame(noise, pd.bdate_range("2020", periods=30)),
                strategy,
                holdings=pd.Series(self.holdings),
                cost_bps=self.cost * 1e4,
                borrow_bps=self.borrow * 1e4,
                **options,
            )

    def problem(self, ratio=None):
        """With its weights [H, N]. For a Sharpe ratio, the gain less `ratio` times the risk."""
        import cvxpy as cp

        w = cp.Variable(self.means.shape)
        root = self.loadings @ np.linalg.cholesky(self.factor_cov)
        total, limits, before = 0, [], self.holdings
        for step, mean in enumerate(self.means):
            own, trade = w[step], w[step] - before
            exposures = cp.Variable(root.shape[1])
            limits.append(exposures == root.T @ own)
            risks = cp.hstack([exposures, cp.multiply(np.sqrt(self.specific), own)])
            gain = np.nan_to_num(mean) @ own - self._paid(own, trade)
            if self.objective == "sharpe":
                spread = cp.hstack([risks, np.sqrt(self.l2) * own]) if self.l2 else risks
                self._parts = gain, cp.norm(spread)
                total += gain - ratio * self._parts[1]
            else:
                if aversion := getattr(self.objective, "risk_aversion", 0):
                    variance = cp.sum_squares(exposures) + self.specific @ cp.square(own)
                    gain -= aversion / 2 * variance
                total += gain - self.l2 * cp.sum_squares(own) if self.l2 else gain
            limits += self._limits(own, trade, risks, is_free=not (step or self.holdings.any()))
            before = own
        return cp.Problem(cp.Maximize(total), limits), w

    def optimum(self, near=0.0):
        """The value and the first weights, or None. For a ratio, by Dinkelbach from `near`."""
        for _ in range(20):
            problem, w = self.problem(near)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
            if w.value is None:
                return None
            if self.objective != "sharpe":
                return problem.value, w.value[0]
            last, near = near, self._parts[0].value / self._parts[1].value
            if near < 0 or abs(near - last) < 1e-8 * near:
                break
        return near, w.value[0]

    def _paid(self, weights, trade):
        import cvxpy as cp

        paid = self.cost * cp.norm1(trade) if self.cost else 0
        paid += self.borrow * cp.sum(cp.neg(weights)) if self.borrow else 0
        if self.volumes is None:
            return paid
        options = {"approx": False} if self.has_power_cones else {}
        # Trades are scaled to about 1, without which Clarabel loses digits.
        size = len(self.specific)
        return paid + self.impact_rates / size**1.5 @ cp.power(cp.abs(size * trade), 1.5, **options)

    def _limits(self, weights, trade, risks, is_free):
        import cvxpy as cp

        given = self.limits
        floor, cap = np.broadcast_to(given.get("net", 1), 2)
        limits = [weights >= given.get("min_weight", 0), weights <= given["max_weight"]]
        levels = [(cp.sum(weights), floor, cap)]
        for group in given.get("groups", {}).values():
            levels.append((cp.sum(weights[list(group.assets)]), group.min_weight, group.max_weight))
        for loadings, floor, cap in given.get("exposures", {}).values():
            levels.append((loadings.to_numpy() @ weights, floor, cap))
        for level, floor, cap in levels:
            limits += [level == cap] if floor == cap else [level >= floor, level <= cap]
        caps = {"max_gross": cp.norm1(weights), "max_volatility": cp.norm(risks)}
        if not is_free:
            caps |= {"max_turnover": cp.norm1(trade), "max_trade": cp.abs(trade)}
        limits += [level <= np.array(given[name]) for name, level in caps.items() if name in given]
        if (lacking := np.isnan(self.means).any(0)).any():
            limits.append(weights[lacking] == 0)
        if self.volumes is not None and not self.volumes.all():
            limits.append(trade[self.volumes == 0] == 0)
        return limits


def random_book(seed, assets=None, steps=None):
    """Its holdings meet the bounds, though not always the other limits."""
    rng = np.random.default_rng(seed)
    n = assets or int(rng.choice([3, 8, 40, 150, 600], p=[0.15, 0.2, 0.3, 0.25, 0.1]))

    def sometimes(share=0.35):
        return rng.random() < share

    steps = steps or (int(rng.integers(2, 5)) if sometimes() else 1)
    model = factor_model(rng, n, int(rng.integers(1, min(n, 12))))
    means = rng.normal(0.04, 0.05, n) * 0.7 ** np.arange(steps)[:, None]
    means += rng.normal(0, 0.01, means.shape)
    cap = min(rng.uniform(2, 8) / n, 1)
    holdings = (rng.dirichlet(np.full(n, 20.0)) + 1 / n) / 2
    objective = ts.Utility(float(rng.choice([1, 5, 30])))
    limits = {"max_weight": cap}
    if sometimes(0.5):
        limits["min_weight"] = -cap
        if sometimes(0.6):
            limits["max_gross"] = rng.uniform(1.2, 2)
        if sometimes(0.5):
            limits["net"], holdings = 0, (holdings - 1 / n) * 3
            limits["exposures"] = {"beta": (pd.Series(model[0][:, 0]), 0, 0)}
    elif sometimes(0.2):
        limits["net"] = (0.5, 1)
    if steps == 1 and limits.get("net") != 0 and sometimes():
        objective = "sharpe"
    elif sometimes(0.1):
        objective = "return"
    if n > 3 and sometimes():
        members = rng.permutation(n)[: n // 2]
        level = holdings[members].sum()
        limits["groups"] = {"half": ts.Group(members, level - 0.05, level + 0.03)}
    if sometimes(0.25):
        variance = holdings @ model[0] @ model[1] @ model[0].T @ holdings + model[2] @ holdings**2
        limits["max_volatility"] = variance**0.5 * rng.uniform(1, 1.2)
    if sometimes():
        limits["max_turnover"] = rng.uniform(0.2, 0.8)
    if sometimes():
        limits["max_trade"] = rng.uniform(0.3, 1.5) / n
    book = Book(means, *model, objective, limits, holdings * (not sometimes(0.15)))
    book.cost = 0.005 * sometimes(0.5)
    book.borrow = 0.01 * (sometimes() and "min_weight" in limits)
    book.l2 = 0.05 * sometimes(0.15)
    book.is_dense = n < 200 and sometimes(0.15)
    if sometimes(0.6) or (steps > 1 and not book.cost):
        book.volumes = rng.lognormal(np.log(AMOUNT * 30 / n), 1, n)
        book.volumes[0] *= n == 3 or not sometimes()
    if n > 8 and sometimes(0.2) and "max_trade" not in limits:
        means[-1, -1] = np.nan
    return book
