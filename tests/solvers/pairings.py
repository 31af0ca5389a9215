"""Random pairings of an objective with limits, and answers from Clarabel and plain NumPy."""

import itertools
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import torchswarm as ts

PPY = 252
MEASURES = ("CVaR", "CDaR", "ulcer", "drawdown")
# Each kind's form, and the risk that it weighs.
KINDS = {
    "sharpe": ("ratio", "volatility"),
    "variance": ("least", "variance"),
    "return": ("utility", None),
    "utility": ("utility", "variance"),
    "diversification": ("ratio", "volatility"),
    **{name: ("least", name) for name in ("tracking", "cvar", *MEASURES)},
    **dict.fromkeys(("sortino", "Sortino"), ("ratio", "downside")),
    **dict.fromkeys(("omega", "Omega"), ("ratio", "shortfall")),
    **{f"{form} {name}": (form, name) for form in ("utility", "ratio") for name in MEASURES},
}
CENTRED = ("mad", "semideviation", "fourth-moment", "fourth-lower-moment")
FURTHER = (*CENTRED, "worst", "EVaR", "average-drawdown", "EDaR", "uncompounded-drawdown")
IN_ORDER = ("CDaR", "ulcer", "drawdown", "average-drawdown", "EDaR", "uncompounded-drawdown")
FURTHER_KINDS = {
    f"{form} {name}".removeprefix("least "): (form, name)
    for form in ("least", "utility", "ratio")
    for name in FURTHER
}
ALL_KINDS = KINDS | FURTHER_KINDS
CAPS = {"volatility": "max_volatility", "tracking": "max_tracking_error"}
# What is usual for each risk. Problems are scaled by it.
SIZES = {"variance": 0.01, "CVaR": 0.01, "cvar": 0.01, "shortfall": 1.0}
SIZES |= dict.fromkeys((*CENTRED, "worst", "EVaR"), 0.01)


class Risk(NamedTuple):
    name: str | None
    level: float | None = None

    @property
    def size(self):
        return SIZES.get(self.name, 0.1)

    def public(self):
        return getattr(ts, self.name)(self.level) if self.level else self.name

    def count(self, rows):
        """How many periods its tail holds."""
        return rows * (1 - self.level) if self.level else -(-rows // 20)

    def __str__(self):
        return f"{self.name}({self.level})" if self.level else str(self.name)


class Optimum(NamedTuple):
    status: str
    weights: np.ndarray | None = None
    value: float = np.nan


class Unsure(Exception):
    """Clarabel failed, or was inaccurate."""


class Infeasible(Unsure):
    """Clarabel found that no portfolio meets the limits."""


def falls(returns):
    level = np.cumsum(np.r_[0, returns])
    return (np.maximum.accumulate(level) - level)[1:]


def tail_mean(values, count, often=None):
    order = np.argsort(-values)
    often = np.ones(len(values)) if often is None else often[order]
    return values[order] @ np.clip(count - (often.cumsum() - often), 0, often) / count


def entropic(losses, level, often):
    def bound(log_z):
        z = np.exp(log_z)
        return z * (special.logsumexp(losses / z, b=often / often.sum()) - np.log(1 - level))

    # In the log of z the bound is flat on the left, so a grid finds the valley first.
    grid = np.arange(-34.0, 9)
    best = grid[np.argmin([bound(each) for each in grid])]
    options = {"xatol": 1e-9}
    found = optimize.minimize_scalar(bound, bounds=(best - 1, best + 1), options=options)
    return min(found.fun, losses.max())


@dataclass(repr=False, eq=False)
class Pairing:
    seed: int
    kind: str
    risk: Risk
    returns: np.ndarray
    benchmark: np.ndarray
    rate: float = 0.0
    limits: dict | None = None  # fields of Constraints, with arrays by asset; None is the box
    caps: dict = field(default_factory=dict)  # by Risk
    aversion: float = 0.0
    threshold: float = 0.0
    l2: float = 0.0
    forecast: np.ndarray | None = None
    holdings: np.ndarray | None = None
    cost_bps: np.ndarray | float = 0.0
    borrow_bps: float = 0.0
    clusters: np.ndarray | None = None
    allocation: str = "equal"
    probabilities: np.ndarray | None = None
    half_widths: np.ndarray | None = None
    confidence: float = 0.0

    def __post_init__(self):
        self.form = ALL_KINDS[self.kind][0]
        self.rows, self.assets = self.returns.shape
        self.maximises = self.form != "least" or self.kind in ("CVaR", "cvar")
        self.size = {"ratio": 1.0, "utility": 0.1, "least": self.risk.size}[self.form]
        joint = np.c_[self.returns, self.benchmark]
        odds = np.ones(self.rows) if self.probabilities is None else self.probabilities
        self.often = odds / odds.mean()
        deviations = (joint - self.often @ joint / self.rows) * np.sqrt(self.often)[:, None]
        root = np.linalg.qr(deviations * (PPY / (self.rows - 1)) ** 0.5, "r")
        self.root, self.benchmark_root = root[:, :-1], root[:, -1]

    def __repr__(self):
        words = [self.kind.replace(str(self.risk.name), str(self.risk))]
        words += [f"{self.rows}x{self.assets}", *(["box"] if self.limits is None else [])]
        words += [f"net={v}" if k == "net" else k for k, v in (self.limits or {}).items()]
        words += [f"{risk}<={cap:.3g}" for risk, cap in self.caps.items()]
        numbers = ("rate", "aversion", "threshold", "l2", "borrow_bps", "confidence")
        words += [f"{name}={getattr(self, name):.3g}" for name in numbers if getattr(self, name)]
        arrays = ("forecast", "cost_bps", "probabilities", "half_widths")
        words += [name for name in arrays if np.any(getattr(self, name))]
        words += [f"{self.allocation} clusters"] * (self.clusters is not None)
        return f"Pairing({self.seed}: {', '.join(words)})"

    def objective(self):
        if self.kind in ("Sortino", "Omega"):
            return getattr(ts, self.kind)(threshold=self.threshold)
        if self.kind == "utility":
            return ts.Utility(self.aversion)
        if self.kind.startswith("utility"):
            return ts.Utility(self.aversion, risk=self.risk.public())
        if self.kind.startswith("ratio"):
            return ts.Ratio(self.risk.public())
        return self.risk.public() if self.form == "least" else self.kind

    def optimize(self, engine="auto", **more):
        """The package's portfolio. `more` holds fields of Constraints, which replace the box."""
        labels = pd.Index([f"A{at:03}" for at in range(self.assets)])
        dates = pd.bdate_range("2020-01-01", periods=self.rows)

        def named(value):
            if isinstance(value, dict):
                return {key: named(each) for key, each in value.items()}
            if isinstance(value, tuple):
                return tuple(map(named, value))
            if not isinstance(value, np.ndarray):
                return value
            return list(labels[value]) if value.dtype == bool else pd.Series(value, labels)

        limits = named(self.limits or {})
        limits |= {CAPS[risk.name]: cap for risk, cap in self.caps.items() if risk.name in CAPS}
        if caps := {risk.public(): cap for risk, cap in self.caps.items() if risk.name not in CAPS}:
            limits["max_risk"] = caps
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            boxed = self.limits is None and not more
            strategy = ts.Strategy(
                objective=self.objective(),
                constraints=None if boxed else ts.Constraints(**limits | more),
                mean="sample" if self.forecast is None else named(self.forecast),
                covariance="sample",
                probabilities=None if self.probabilities is None else pd.Series(self.often, dates),
                uncertainty=ts.Ellipsoid(self.confidence)
                if self.confidence
                else named(self.half_widths),
                clustering=named(self.clusters),
                allocation=self.allocation,
                solver=ts.Exact(),
                l2=self.l2,
            )
            table = pd.DataFrame(self.returns, dates, labels)
            benchmark = pd.Series(self.benchmark, dates, name="index")
            market = ts.Market(table, self.rate, benchmark, periods_per_year=PPY)
            trading = {k: named(getattr(self, k)) for k in ("holdings", "cost_bps", "borrow_bps")}
            return ts.optimize(market, strategy, engine=engine, **trading)

    # Where `k` and `lib` appear, the weights are w / k, and `lib` is NumPy or CVXPY.

    @property
    def mean(self):
        own = PPY * self.often @ self.returns / self.rows
        return (own if self.forecast is None else self.forecast) - self.rate

    def doubt(self, w, lib):
        """What the worst case takes off the mean."""
        if self.confidence:
            radius = np.sqrt(stats.chi2.ppf(self.confidence, self.assets) * PPY / self.rows)
            return radius * (np.linalg if lib is np else cp).norm(self.root @ w)
        return 0.0 if self.half_widths is None else self.half_widths @ lib.abs(w)

    @property
    def members(self):
        """[clusters, assets]: which assets share one weight."""
        shared = self.clusters is not None and self.allocation == "equal"
        labels = self.clusters if shared else np.arange(self.assets)
        return 1.0 * (np.unique(labels)[:, None] == labels)

    def costs(self, w, k, lib):
        costs = self.borrow_bps / 1e4 * lib.maximum(-w, 0).sum() if self.borrow_bps else 0.0
        if np.any(self.cost_bps):
            costs += lib.multiply(self.cost_bps / 1e4, lib.abs(w - self.holdings * k)).sum()
        return costs

    def earned(self, w, k=1.0, lib=np):
        return self.returns @ w + (self.rate * (k - w.sum()) - self.costs(w, k, lib)) / PPY

    def gain(self, w, k=1.0, lib=np):
        if self.kind == "diversification":
            return np.linalg.norm(self.root, axis=0) @ w
        above = self.rate - self.threshold if self.risk.name in ("downside", "shortfall") else 0.0
        return self.mean @ w - self.costs(w, k, lib) - self.doubt(w, lib) + above * k

    def levels(self, w, k=1.0, lib=np, lower=None, upper=None):
        """The limits that are not on risk, as (level, floor, cap). The weights' own come first."""
        limits = self.limits or {}
        net = limits.get("net", 1)
        lower_upper = (limits.get("min_weight", 0.0), limits.get("max_weight", 1.0))
        own = lower_upper[0] if lower is None else lower, lower_upper[1] if upper is None else upper
        levels = [(w, *own), (w.sum(), *(net if isinstance(net, tuple) else (net, net)))]
        if self.limits is None and lower is None and upper is None:
            sums = self.members @ w
            levels.append((sums - lib.max(sums) / 25, 0.0, None))
        for loadings, *ends in (limits.get("groups", {}) | limits.get("exposures", {})).values():
            levels.append((1.0 * loadings @ w, *ends))
        if cap := limits.get("max_cluster_weight"):
            levels += [(1.0 * (self.clusters == at) @ w, None, cap) for at in set(self.clusters)]
        expected, target = self.mean @ w + self.rate * k, limits.get("target_return")
        at_worst = expected - self.doubt(w, lib)
        levels += [(at_worst, limits.get("min_return"), None), (expected, target, target)]
        levels.append((lib.abs(w).sum(), None, limits.get("max_gross")))
        if "max_turnover" in limits:
            levels.append((lib.abs(w - self.holdings * k).sum(), None, limits["max_turnover"]))
        return levels

    def loss(self, risk, w):
        earned, count = self.earned(w), risk.count(self.rows)
        below, often = np.maximum(self.threshold / PPY - earned, 0), self.often
        deviations = earned - np.mean(often * earned)
        return {
            None: lambda: 0.0,
            "variance": lambda: np.sum((self.root @ w) ** 2),
            "volatility": lambda: np.linalg.norm(self.root @ w),
            "tracking": lambda: np.linalg.norm(self.root @ w - self.benchmark_root),
            "downside": lambda: np.sqrt(PPY * np.mean(often * below**2)),
            "shortfall": lambda: PPY * np.mean(often * below),
            "CVaR": lambda: tail_mean(-earned, count, often),
            "cvar": lambda: tail_mean(-earned, count, often),
            "CDaR": lambda: tail_mean(falls(earned), count),
            "mad": lambda: np.mean(often * np.abs(deviations)),
            "semideviation": lambda: np.sqrt(often @ deviations.clip(max=0) ** 2 / (self.rows - 1)),
            "fourth-moment": lambda: np.mean(often * deviations**4) ** 0.25,
            "fourth-lower-moment": lambda: np.mean(often * deviations.clip(max=0) ** 4) ** 0.25,
            "worst": lambda: -earned.min(),
            "EVaR": lambda: entropic(-earned, risk.level, often),
            "EDaR": lambda: entropic(falls(earned), risk.level, often),
            "average-drawdown": lambda: falls(earned).mean(),
            "uncompounded-drawdown": lambda: falls(earned).max(),
            "ulcer": lambda: np.sqrt(np.mean(falls(earned) ** 2)),
            "drawdown": lambda: -np.expm1(-falls(np.log1p(earned)).max()),
        }[risk.name]()

    def value(self, w):
        w = np.asarray(w, float)
        loss, penalty = self.loss(self.risk, w), self.l2 * w @ w
        if self.form == "ratio":
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = self.gain(w) / np.sqrt(max(loss, 0) ** 2 + penalty)
            return ratio + (self.risk.name == "shortfall")
        if self.form == "utility":
            return self.gain(w) - self.aversion / (1 + (self.kind == "utility")) * loss - penalty
        if self.kind == "tracking":
            return np.sqrt(loss**2 + penalty)
        return -(loss + penalty) if self.maximises else loss + penalty

    def breach(self, w):
        w, members = np.asarray(w, float), self.members
        excess = [0.0, np.abs(w - members.T @ (members @ w / members.sum(1))).max()]
        for level, floor, cap in self.levels(w):
            excess += [np.max(floor - level)] if floor is not None else []
            excess += [np.max(level - cap)] if cap is not None else []
        return np.max(excess + [self.loss(risk, w) - cap for risk, cap in self.caps.items()])

    def room(self, lower=None, upper=None):
        """The margin, up to 0.01, by which the inequalities can be met. Below 0 they can't."""
        margin = cp.Variable()
        model = Model(self, lower, upper, margin=margin)
        try:
            model.minimise(-margin, margin <= 0.01)
        except Infeasible:
            return -np.inf
        return float(margin.value)

    def within_caps(self, w):
        """`w`, moved towards the safest portfolio until it meets the caps on risk.

        Only such weights can refute a bound. Where a cap can barely be met its multiplier is huge,
        and Clarabel gains more than 1e-7 by passing it by 1e-10.
        """
        margin = cp.Variable()
        safest = Model(self, margin=margin).minimise(-margin, margin <= 0.01)
        for share in (0, *np.geomspace(1e-12, 1, 500)):
            blend = w + share * (safest - w)
            if all(self.loss(risk, blend) <= cap for risk, cap in self.caps.items()):
                return blend
        return w

    def optimum(self, lower=None, upper=None):
        """Clarabel's answer. The bounds replace the weights' own, or the search box."""
        try:
            if self.room(lower, upper) < -1e-10:
                return Optimum("infeasible")
            status, w = self.convex_optimum(lower, upper)
            if (
                status == "ok"
                and self.risk.name == "drawdown"
                and (self.l2 or self.form != "least")
            ):
                w = self.along_frontier(lower, upper)
        except Unsure:
            return Optimum("unsure")
        if status == "no gain":
            return Optimum(status)
        return Optimum(status, w, self.value(w) if status == "ok" else np.inf)

    def convex_optimum(self, lower=None, upper=None):
        """The status and the weights, with the log drawdown in place of the drawdown."""
        model = Model(self, lower, upper)
        gain = self.gain(model.w, 1.0, cp)
        if self.form == "ratio":
            highest = self.gain(model.minimise(-10 * gain))
            return self.best_ratio(highest, lower, upper) if highest > 1e-9 else ("no gain", None)
        if self.kind in ("variance", "tracking"):  # the root resolves an optimum of zero better
            root = Risk("volatility") if self.kind == "variance" else self.risk
            return "ok", model.minimise(10 * model.with_l2(model.loss(root)))
        goal = model.loss(self.risk)
        if self.form == "utility":
            goal = self.aversion / (1 + (self.kind == "utility")) * goal - gain
        return "ok", model.minimise((goal + model.penalty) / self.size)

    def best_ratio(self, highest, lower, upper):
        """By Charnes and Cooper's transform. The cap on k keeps a ray of optima from dust."""
        k = cp.Variable(nonneg=True)
        model = Model(self, lower, upper, k)
        goal = model.with_l2(model.loss(self.risk)) / self.risk.size
        for most in (10, 1e3, 1e5):
            w = model.minimise(goal, self.gain(model.w, k, cp) / highest >= 1, k / most <= 1)
            if goal.value < 1e-8:
                return "unbounded", w
            if k.value < 0.99 * most:
                return "ok", w
        raise Unsure

    def along_frontier(self, lower, upper):
        """A scan, and then a golden-section search, over a cap on the log drawdown."""
        model = Model(self, lower, upper)
        depth, cap = model.loss(self.risk), cp.Parameter()
        goal = 10 * (model.penalty - (0 if self.form == "least" else self.gain(model.w, 1.0, cp)))
        found = [model.minimise(10 * depth), model.minimise(goal)]
        least, most = (-np.log1p(-self.loss(self.risk, w)) for w in found)
        problem = cp.Problem(cp.Minimize(goal), [*model.limits, 100 * depth <= 100 * cap])

        def score(w):
            return np.nan_to_num(self.value(w) * (1 if self.maximises else -1), nan=-np.inf)

        @cache
        def score_at(level):
            cap.value = level
            try:
                found.append(model.solve(problem))
            except Unsure:
                if level > least + 1e-7:  # nearer than that, the limits have almost no interior
                    raise
                return score(found[0])
            return score(found[-1])

        grid = np.linspace(least, max(least, most), 17)
        best = np.argmax([score(found[0]), *map(score_at, grid[1:])])
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, 16)]
        golden = (5**0.5 - 1) / 2
        left, right = high - golden * (high - low), low + golden * (high - low)
        while high - low > 1e-10:
            if score_at(left) > score_at(right):
                high, right, left = right, left, right - golden * (right - low)
            else:
                low, left, right = left, right, left + golden * (high - left)
        return max(found, key=score)


class Model:
    """A pairing's limits and risks in CVXPY, for the weights w / k."""

    def __init__(self, pairing, lower=None, upper=None, k=1.0, margin=0.0):
        p = self.pairing = pairing
        members = p.members
        self.w = cp.Variable(len(members))
        if len(members) < p.assets:
            self.w = members.T @ self.w
        self.k, self.limits, self.percent, self.tangents = k, [], None, []
        self.penalty = p.l2 * cp.sum_squares(self.w) if p.l2 else 0.0
        for at, (level, floor, cap) in enumerate(p.levels(self.w, k, cp, lower, upper)):
            spare = margin if at else 0.0
            if floor is not None and np.array_equal(floor, cap):
                self.limits.append(level == floor * k)
                continue
            self.limits += [level >= floor * k + spare] if floor is not None else []
            self.limits += [level <= cap * k - spare] if cap is not None else []
        for risk, cap in p.caps.items():
            cap = -np.log1p(-cap) if risk.name == "drawdown" else cap
            self.limits.append((self.loss(risk) - cap * k + margin) / risk.size <= 0)
        # Where the drawdown is only capped, any below this needs no more tangents.
        self.harmless = -np.log1p(-p.caps.get(Risk("drawdown"), 0))

    def with_l2(self, loss):
        if not self.pairing.l2:
            return loss
        above = cp.Variable()
        self.limits.append(loss <= above)
        return cp.norm(cp.hstack([above, self.pairing.l2**0.5 * self.w]))

    def loss(self, risk):
        """As `Pairing.loss`, but the drawdown is in logs. It may add to the limits."""
        p, w, k, name = self.pairing, self.w, self.k, risk.name
        if name in (None, "variance"):
            return cp.sum_squares(p.root @ w) if name else 0.0
        if name in CAPS:
            return cp.norm(p.root @ w - (name == "tracking") * p.benchmark_root * k)
        if name in CENTRED:  # which costs do not move
            deviations = 100 * (p.returns - p.often @ p.returns / p.rows) @ w
            if name == "mad":
                return p.often @ cp.abs(deviations) / p.rows / 100
            if name.startswith("fourth"):
                sizes = cp.neg(deviations) if "lower" in name else deviations
                return cp.pnorm(cp.multiply((p.often / p.rows) ** 0.25, sizes), 4) / 100
            return (
                cp.norm(cp.multiply(p.often**0.5, cp.neg(deviations))) / (p.rows - 1) ** 0.5 / 100
            )
        if self.percent is None:
            self.percent = cp.Variable(p.rows)
            self.limits.append(self.percent <= 100 * p.earned(w, k, cp))
        if name in ("downside", "shortfall"):
            below = cp.pos(100 * p.threshold / PPY * k - self.percent)
            size = (
                cp.norm(cp.multiply(p.often**0.5, below)) if name == "downside" else p.often @ below
            )
            return size * (PPY / p.rows) ** (0.5 if name == "downside" else 1) / 100
        losses = -self.percent
        if name in IN_ORDER:
            losses = cp.Variable(p.rows, nonneg=True)
            steps = self.logs() if name == "drawdown" else [self.percent]
            self.limits += [losses >= cp.hstack([0, losses[:-1]]) - step for step in steps]
        if name in ("drawdown", "uncompounded-drawdown", "worst"):
            return cp.max(losses) / 100
        if name == "average-drawdown":
            return losses.sum() / p.rows / 100
        if name == "ulcer":
            return cp.norm(losses) / p.rows**0.5 / 100
        edge = cp.Variable()
        if name in ("EVaR", "EDaR"):
            z, tilted = cp.Variable(), cp.Variable(p.rows)
            self.limits.append(cp.ExpCone(losses - edge, z * np.ones(p.rows), tilted))
            self.limits.append(p.often @ tilted / p.rows <= z)
            return (edge - z * np.log(1 - risk.level)) / 100
        return (edge + p.often @ cp.pos(losses - edge) / risk.count(p.rows)) / 100

    def logs(self):
        """Tangents to the log returns, as Clarabel's exponential cones fail at size."""
        self.harmless, rows = 0.0, self.pairing.rows
        if not self.tangents:
            self.points = np.outer([-0.03, -0.01, 0, 0.01, 0.03], np.ones(rows))
            self.tangents = [(cp.Parameter(rows), cp.Parameter(rows)) for _ in self.points]
        return [cp.multiply(slope, self.percent) + base * self.k for slope, base in self.tangents]

    def minimise(self, goal, *limits):
        return self.solve(cp.Problem(cp.Minimize(goal), [*self.limits, *limits]))

    def solve(self, problem):
        """The weights. The tangents move to each answer until they give its drawdown."""
        for _ in range(30):
            if self.tangents:
                slopes = 1 / (1 + self.points)
                bases = np.log1p(self.points) - self.points * slopes
                for at, (slope, base) in enumerate(self.tangents):
                    slope.value, base.value = slopes[at], 100 * bases[at]
            run_clarabel(problem)
            w = self.w.value / getattr(self.k, "value", 1.0)
            if not self.tangents:
                return w
            earned = self.pairing.earned(w).clip(min=-0.99)
            modelled = falls((slopes * earned + bases).min(0)).max()
            if falls(np.log1p(earned)).max() <= max(modelled, self.harmless) + 1e-11:
                return w
            self.points[np.abs(self.points - earned).argmax(0), np.arange(len(earned))] = earned
        raise Unsure


def run_clarabel(problem):
    """Asks for much, and accepts a stall only within 1e-9."""
    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    accepted = {f"reduced_{name}": 1e-9 for name in names}
    tries = (1e-12, 0.99), (1e-11, 0.8), (1e-10, 0.9), (1e-9, 0.6)
    # Weights that are pinned at 0 leave no interior, and rounding then decides whether it stalls.
    aids = {}, {"equilibrate_enable": False}, {"static_regularization_constant": 1e-11}
    for aid, (tolerance, step) in itertools.product(aids, tries):
        options = dict.fromkeys(names, tolerance) | accepted | {"max_step_fraction": step} | aid
        with warnings.catch_warnings(), suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            problem.solve(cp.CLARABEL, warm_start=False, max_threads=1, **options)
            if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return
            if problem.status == cp.INFEASIBLE:
                raise Infeasible
    raise Unsure


def pairing(seed, assets=None, objective=None, further=False):
    """A random objective, or that of the key `objective`, under limits that may be impossible.

    With `further`, it also draws the `FURTHER` measures, probabilities and uncertainty.
    """
    rng = np.random.default_rng(seed)

    def sometimes(share):
        return rng.random() < share

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    def risk_named(name):
        return Risk(name, one_of(0.8, 0.9, 0.95, 0.975) if (name or "").endswith("aR") else None)

    small = (assets or 0) <= 12
    kinds = ALL_KINDS if further else KINDS
    odds = np.array([0.2 * small if key.endswith(" drawdown") else 1.0 for key in kinds])
    drawn = str(rng.choice(list(kinds), p=odds / odds.sum()))
    kind = objective or drawn
    form, name = ALL_KINDS[kind]
    takes_l2 = name not in ("downside", "shortfall") and kind != "ratio drawdown"
    penalised = sometimes(0.25) and takes_l2 and (small or kind != "drawdown")
    scanned = name == "drawdown" and (penalised or form != "least")
    n = assets or int(rng.integers(3, 13 if scanned else 41))
    rows = int(rng.integers(30, 81 if scanned else 401))
    if n > 30 and sometimes(0.4):
        rows = int(rng.integers(30, min(n, rows + 1)))
    factors = rng.standard_t(4, (rows, 3)) * [0.007, 0.003, 0.003]
    loadings = np.c_[rng.uniform(0.5, 1.5, n), rng.normal(size=(n, 2))]
    own = rng.standard_t(4, (rows, n)) * rng.uniform(0.004, 0.015, n)
    returns = (factors @ loadings.T + own + rng.normal(6e-4, 4e-4, n)).clip(-0.25, 0.25)
    if sometimes(0.1):
        returns[:, -1] = returns[:, 0]
    benchmark = (factors[:, 0] + returns.mean(1)) / 2 + rng.normal(0, 1e-3, rows)
    weighed = None
    if further and name not in IN_ORDER and sometimes(0.35):
        weighed = one_of(rng.uniform(0.2, 3, rows), 0.5 ** np.linspace(one_of(3, 20), 0, rows))
    drawn = {"risk": risk_named(name), "rate": one_of(0.0, 0.02), "probabilities": weighed}
    p = Pairing(seed, kind, returns=returns, benchmark=benchmark, **drawn)
    if further and sometimes(0.3):
        p.half_widths = rng.uniform(0, 0.06, n)
        if sometimes(0.5):  # a region small enough to leave a ratio some gain
            p.half_widths, p.confidence = None, one_of(0.8, 1e-3) if form != "ratio" else 1e-6
    if penalised:
        p.l2 = one_of(0.1, 1.0, 5.0) * (p.risk.size**2 if form == "ratio" else p.size / 2)
    if form == "utility" and name:
        p.aversion = one_of(0.5, 2.0, 8.0) * (2 if name == "variance" else 0.1 / p.risk.size)
    if kind in ("Sortino", "Omega"):
        p.threshold = one_of(-0.02, 0.02, 0.05, 0.1)
    if sometimes(0.25):
        p.forecast = rng.normal(0.07, 0.08, n)
    if sometimes(0.2):
        p.clusters = rng.permutation(n) % rng.integers(2, max(3, n // 2 + 1))
        p.allocation = one_of("equal", "assets")

    boxed = sometimes(0.07)
    net = 1 if boxed else one_of(1, 1, 1, 1, 1, (0, 1), (0.5, 1.2), 0)
    if kind == "ratio drawdown" and not p.rate and net in (0, (0, 1)):
        net = (0.5, 1.2)  # or the best ratio may be a limit that only dust approaches
    shorts = not boxed and (net == 0 or sometimes(0.3))

    def portfolio():
        tilt = rng.dirichlet(np.full(n, 2.0)) - 1 / n
        w = np.mean(net) / n + tilt * (2 if shorts else np.mean(net))
        return p.members.T @ (p.members @ w / p.members.sum(1))

    if sometimes(0.4):
        p.holdings = portfolio()
    if kind not in ("variance", "tracking", "diversification", *CENTRED):
        if p.holdings is not None and sometimes(0.6):
            p.cost_bps = one_of(25.0, rng.uniform(0, 200, n))
        if shorts and sometimes(0.5):
            p.borrow_bps = one_of(50.0, 300.0)
    if not boxed:
        p.limits = {} if net == 1 else {"net": net}
        limit_around(p, portfolio(), shorts, rng)
        names = [name for name in CAPS if sometimes(0.22)]
        measures = [
            each for each in MEASURES + FURTHER * further if weighed is None or each not in IN_ORDER
        ]
        count = one_of(0, 0, 0, 0, 1, 1, 2) or int(further and sometimes(0.4))
        names += rng.choice(measures, count, replace=False).tolist()
        with suppress(Unsure):  # limits that are impossible already get no more caps
            cap_risks(p, [risk_named(name) for name in names], rng)
    return p


def limit_around(p, reference, shorts, rng):
    """Adds linear limits that the reference portfolio meets, or now and then misses."""
    n, limits = p.assets, p.limits

    def sometimes(share):
        return rng.random() < share

    def slack():
        return float(rng.choice([0.1, 0.02, 1e-4, -0.1], p=[0.3, 0.45, 0.18, 0.07]))

    if sometimes(0.55):
        caps = np.minimum(reference.clip(min=0) + rng.uniform(0.3, 3, n) / n, 1)
        limits["max_weight"] = caps if sometimes(0.4) else float(caps.max())
    if shorts:
        floors = reference.clip(max=0) - rng.uniform(0.1, 1, n) / n
        limits["min_weight"] = floors if sometimes(0.4) else float(floors.min())
        if sometimes(0.65):
            gross = max(np.abs(reference).sum(), np.max(limits.get("net", 1)))
            limits["max_gross"] = gross + rng.uniform(0.05, 0.8)
    elif sometimes(0.2):
        limits["min_weight"] = reference * rng.uniform(0, 0.6, n) * (rng.random(n) < 0.5)
    if sometimes(0.3):
        a, b = (rng.permutation(n) < n // 2 for _ in range(2))
        floor, cap = a @ reference - slack(), b @ reference + abs(slack())
        limits["groups"] = {"a": (a, floor, floor + 0.15), "b": (b, None, cap)}
    if sometimes(0.3):
        loadings = rng.normal(size=n)
        level, spare = loadings @ reference, slack()
        ends = [(level, level), (level - spare, None), (level - spare, level - spare + 0.2)]
        limits["exposures"] = {"style": (loadings, *ends[rng.integers(3)])}
    if sometimes(0.3):
        doubt = p.doubt(reference, np)
        name = "min_return" if sometimes(0.7) or doubt else "target_return"
        limits[name] = p.mean @ reference - doubt + p.rate + rng.uniform(-0.1, 0.4) * p.mean.std()
    if p.clusters is not None and p.allocation == "assets":
        largest = np.bincount(p.clusters, reference).max()
        limits["max_cluster_weight"] = float(np.clip(largest + slack(), 0.05, 1))
    if p.holdings is not None and sometimes(0.6):
        limits["max_turnover"] = np.abs(reference - p.holdings).sum() * rng.uniform(0.5, 1.5) + 0.01


def cap_risks(p, risks, rng):
    """Places each cap between the least risk that the limits so far allow and the optimum's."""
    free = p.convex_optimum()[1] if risks else None
    for risk in risks:
        model = Model(p)
        least = p.loss(risk, model.minimise(model.loss(risk) / risk.size))
        span = max(0 if free is None else p.loss(risk, free) - least, 0.02 * risk.size)
        # Binding, barely feasible, slack and infeasible.
        share = rng.choice([rng.uniform(0.2, 0.9), 2e-3, 1.5, -0.05], p=[0.72, 0.1, 0.12, 0.06])
        p.caps[risk] = float(f"{max(least + share * span, 0.01 * risk.size):.7g}")


@dataclass
class Outcome:
    status: str  # ours, in the oracle's words where it has them
    expected: str
    seconds: float
    oracle_seconds: float
    distance: float = 0.0  # Clarabel's relative lead, which is negative where ours is better
    gap: float = 0.0
    understated: float = 0.0
    breach: float = 0.0
    fault: str | None = None


def check(pairing, engine="auto", best=None):
    """Solves a pairing both ways, unless Clarabel's answer is given as `best`.

    Where Clarabel is unsure, ours is still checked on its own.
    """
    p, start = pairing, time.perf_counter()
    best = best or p.optimum()
    middle = time.perf_counter()
    try:
        ours = p.optimize(engine)
        status = {"no excess return": "no gain"}.get(ours.status, ours.status)
        status = "unbounded" if ours.value == np.inf else status
    except ts.InputError as error:
        words = {"infeasible": "infeasible", "clash": "infeasible", "failed": "unbounded"}
        ours = None
        status = next((words[word] for word in words if word in str(error)), f"refused: {error}")
    out = Outcome(status, best.status, time.perf_counter() - middle, middle - start)
    faults = [status_fault(p, status, best.status)]
    if ours is not None and status != "in breach":
        out.breach = p.breach(ours.weights)
        faults.append(not out.breach <= 1e-9 and f"A limit is breached by {out.breach:.2g}.")
    if status == "ok":
        value, out.gap = p.value(ours.weights), ours.gap
        if not abs(ours.value - value) <= 1e-9 * max(abs(value), 1e-3 * p.size):
            faults.append(f"The value is given as {ours.value:.12g}, but is {value:.12g}.")
        if best.status == "ok":
            scale = max(abs(best.value), 1e-3 * p.size)
            out.distance = (best.value - value) * (1 if p.maximises else -1) / scale
            out.understated = max(0.0, lead_of(p, best.weights, value, scale) - out.gap)
            if out.understated > 1e-9 and p.caps:
                inside = p.within_caps(best.weights)
                out.understated = max(0.0, lead_of(p, inside, value, scale) - out.gap)
        faults += [
            not out.distance <= 1e-6 and f"The value is {out.distance:.2g} short of Clarabel's.",
            not out.gap < 1e-6 and f"The gap is {out.gap:.2g}.",
            out.understated > 1e-9 and f"The gap understates by {out.understated:.2g}.",
        ]
    out.fault = next(filter(None, faults), None)
    return out


def lead_of(p, weights, value, scale):
    """By how much `weights` beat the `value`, less what their own breach of a limit may gain."""
    lead = (p.value(weights) - value) * (1 if p.maximises else -1) / scale
    return lead - 1e3 * p.breach(weights) * max(p.size / scale, 1)


def status_fault(p, status, expected):
    if expected == "unsure" and not status.startswith("refused"):
        return None
    impossible = ("infeasible", "in breach")
    with suppress(Unsure):
        if expected == "infeasible" and "max_turnover" in (p.limits or {}):
            others = replace(p, limits={k: v for k, v in p.limits.items() if k != "max_turnover"})
            room = others.room()
            expected = status if status in impossible and abs(room) < 1e-8 else impossible[room > 0]
        one_side = (status in impossible) != (expected in impossible)
        if one_side and not status.startswith("refused") and abs(p.room()) < 1e-8:
            return None
    return None if status == expected else f"The status is {status!r}, not {expected!r}."
