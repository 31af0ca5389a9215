"""The choices that turn a window of returns into weights."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

from torchswarm.checks import count, flag, number, refusal, store
from torchswarm.clustering import as_clustering, paper_clustering
from torchswarm.errors import InputError, keyword, parameter
from torchswarm.estimation import as_mean_model, as_risk_model
from torchswarm.estimation.means import as_mean_choice
from torchswarm.estimation.plan import Plan, steps_of
from torchswarm.estimation.probabilities import as_probabilities
from torchswarm.estimation.risk import as_risk_choice
from torchswarm.problem.constraints import Constraints, in_force
from torchswarm.problem.limits.fields import net_ends
from torchswarm.problem.objectives import UTILITY, ObjectiveChoice, as_objective
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.objectives.risk import RiskObjective
from torchswarm.problem.terms import as_measure
from torchswarm.problem.terms.drawdown import MaxDrawdown
from torchswarm.problem.terms.uncertainty import as_uncertainty
from torchswarm.problem.user_code import UserCode
from torchswarm.solvers.base import EXACT, Solver, check_solver
from torchswarm.solvers.nested import NESTED
from torchswarm.solvers.rules.weights import Weights
from torchswarm.solvers.search.solver import Swarm
from torchswarm.text import short_repr

_PAPER_COVARIANCES = {
    "swarm": "single-index",
    "hierarchical": "single-index",
    "kmeans": "single-index",
    "dbscan": "james-stein",
}


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """How to allocate. A bad choice or combination is refused here, before any data is read.

    A choice that can't change the weights, such as `mean` under "variance", gets a warning from
    the call that runs the strategy.

    Args:
        clustering: None, "hierarchical", "kmeans", "dbscan", a configured method, a scikit-learn
            clusterer, or fixed labels by asset such as sectors.
        allocation: "equal" optimises cluster weights and spreads each over its members.
            "assets" optimises the assets, and clusters only set budgets and guide stretching.
            "nested" optimises within each cluster, and then across the clusters' portfolios.
        objective: "sharpe", "variance", `Utility`, "return", "diversification", "tracking",
            "sortino", "omega", "calmar", `Sortino`, `Omega`, "var", `VaR`, a measure of risk
            as `Ratio` lists them, a `Ratio` over one, or a batched function of (weights, returns).
        mean: "sample", "bayes-stein", `EWMA`, `BlackLitterman`, a skfolio estimator, or annual
            returns: by asset, as a table of dates x assets, or from a function of the window's
            DataFrame. They include the risk-free rate. They are the reward of every ratio and
            utility. For those on scenarios, "sample" is the mean of the window's simple returns.
            A `Plan` has a forecast for each of several coming decisions.
        covariance: "single-index", "james-stein", "ledoit-wolf", "sample", `EWMA`, `Factors`, a
            scikit-learn estimator, or an annual matrix: labelled, by date, or from a function of
            the window.
        constraints: limits on the final weights. None is the paper's search box, which holds
            every asset and keeps the largest weight within 25 times the smallest.
        solver: `Swarm`, `Exact`, or one of the rules `HRP`, `HERC`, `RiskParity`,
            `InverseVolatility` and `Weights`, which have no search box.
        resample: each seed fits its own circular block bootstrap of the window. True takes
            blocks of the cube root of the window's length; a number gives their length in rows.
        cost_horizon: months over which trading costs are spread in the objective. If None, a
            sweep's objective ignores costs and `optimize` takes 12.
        log_returns: estimate and cluster on log returns. Backtests always compound simple ones.
        sample_if_short: take the sample covariance of a short window, as the paper does.
        l2: a penalty of this much on the sum of the squared weights, which spreads them. It is
            taken off the objective, in that one's own units, or in a Sharpe or diversification
            ratio or a tracking error added to the annual variance, or in a `Ratio` to the square
            of the measure.
        probabilities: of the window's rows: a Series by date, `EWMA` or `EntropyPooling`. They act
            as repeated rows would, on the scenarios and on the moments that are estimated.
        uncertainty: of the expected returns: an `Ellipsoid`, or annual half-widths by asset. The
            objective's reward, and any `min_return`, then take the worst mean within it.
        target_volatility: annual. A rule's weights are scaled to it under `covariance`, as far as
            `net` allows. Without constraints the rest is cash, and only `Weights` may borrow.

    Raises:
        InputError: if a choice is unknown, or does not go with another.

    Example:
        >>> ts.Strategy(clustering="kmeans", constraints=ts.Constraints(max_weight=0.1))
        Strategy(clustering=KMeans(), constraints=Constraints(max_weight=0.1))
    """

    clustering: Any = None
    allocation: str = "equal"
    objective: ObjectiveChoice = "sharpe"
    mean: Any = "sample"
    covariance: Any = "single-index"
    constraints: Constraints | None = None
    solver: Solver = field(default_factory=Swarm)
    resample: bool | int = False
    cost_horizon: float | None = None
    log_returns: bool = False
    sample_if_short: bool = False
    l2: float = 0.0
    probabilities: Any = None
    uncertainty: Any = None
    target_volatility: float | None = None

    def __post_init__(self) -> None:
        if self.clustering is not None:
            store(self, clustering=as_clustering(self.clustering))
        if self.allocation not in ("equal", "assets", "nested"):
            raise refusal("allocation", self.allocation, "choose 'equal', 'assets' or 'nested'")
        store(self, mean=as_mean_choice(self.mean), covariance=as_risk_choice(self.covariance))
        store(self, l2=number("l2", self.l2, 0))
        store(self, probabilities=as_probabilities(self.probabilities))
        store(self, uncertainty=as_uncertainty(self.uncertainty))
        clustered = self.clustering is not None
        check_choices(self.objective, self.constraints, self.solver, clustered=clustered)
        for name in ("log_returns", "sample_if_short"):
            store(self, **{name: flag(name, getattr(self, name))})
        if self.cost_horizon is not None:
            subject = parameter("cost_horizon") + " (in months)"
            store(self, cost_horizon=number(subject, self.cost_horizon, 0.01))
        if not isinstance(self.resample, bool):
            subject = parameter("resample") + " (True, or a block length)"
            store(self, resample=count(subject, self.resample))
        for name, kind in in_force(self.constraints).items():
            if (
                kind.needs_own_weights
                and self.clustering is not None
                and self.allocation == "equal"
            ):
                cause = " sets each asset's weight, and equal clusters share theirs; use "
                raise InputError(parameter(name) + cause + keyword("allocation", "assets"))
            if self.resample and not kind.survives_averaging:
                cause = " averages portfolios, and their average need not meet " + parameter(name)
                raise InputError(parameter("resample") + cause + "; drop one of the two")
        if self.target_volatility is not None:
            self._check_target()
        if is_nested(self):
            self._check_nesting()
        self._check_combinations()

    def _check_nesting(self) -> None:
        of_whole_book = {
            keyword("solver", self.solver): isinstance(self.solver, Weights),
            keyword("objective", self.objective): as_objective(self.objective).needs_holdings,
            keyword("mean", "plan", written="a Plan"): steps_of(self.mean) > 1,
            parameter("custom"): "custom" in in_force(self.constraints),
            parameter("net") + " of 0 or less": net_ends(self.constraints)[1] <= 0,
        }
        for name in filter(of_whole_book.get, of_whole_book):
            cause = " buys a portfolio of each cluster alone, which does not go with "
            raise InputError(NESTED + cause + name + "; use " + keyword("allocation", "assets"))

    def _check_target(self) -> None:
        name = parameter("target_volatility")
        subject = name + " (a fraction: 10% is 0.1)"
        store(self, target_volatility=number(subject, self.target_volatility, 1e-6, 2))
        if self.solver.optimises:
            cause = " scales the weights of a rule, such as RiskParity(); for an objective, use "
            raise InputError(name + cause + parameter("max_volatility"))
        floor, cap = net_ends(self.constraints)
        if self.constraints is not None and floor == cap != 0:
            cause = f" scales the weights, which must sum to {cap:g}; give "
            raise InputError(name + cause + parameter("net") + " a range, such as (0, 1)")

    def _check_combinations(self) -> None:
        if self.probabilities is not None:
            check_probabilities(
                self.objective, self.constraints, self.solver, self.mean, self.covariance
            )
        if self.uncertainty is not None:
            check_uncertainty(self.constraints)
        for forecast in self.mean.forecasts if isinstance(self.mean, Plan) else ():
            as_mean_model(forecast)  # which refuses the arrays that only `solve` takes
        if steps_of(self.mean) > 1:
            self._check_plan()
        models = {"mean": as_mean_model(self.mean), "covariance": as_risk_model(self.covariance)}
        for name, model in models.items():
            if self.resample and model.needs_order:
                cause = " shuffles the rows, and " + keyword(name, getattr(self, name))
                raise InputError(parameter("resample") + cause + " weighs them by age; drop one")
        solver = keyword("solver", self.solver) if not self.solver.optimises else ""
        if solver and self.l2:
            raise InputError(
                solver + " follows a rule, which has no penalty; drop " + parameter("l2")
            )
        if not isinstance(self.solver, Weights):
            return
        ignored = {
            "resample": self.resample,
            "clustering": self.clustering and self.allocation == "equal",
        }
        for name in filter(ignored.get, ignored):
            raise InputError(solver + " gives each asset's weight; drop " + parameter(name))

    def _check_plan(self) -> None:
        if self.resample:
            raise InputError(parameter("resample") + " averages portfolios, not plans; drop it")
        check_plan(as_objective(self.objective), self.constraints, self.solver)

    __repr__ = short_repr

    @classmethod
    def paper(cls, name: str = "swarm", *, particles: int = 64, iterations: int = 200) -> Self:
        """One of the paper's algorithms, as printed.

        Args:
            name: "swarm", "hierarchical", "kmeans" or "dbscan".
            particles: how many search together; the paper gives no count.
            iterations: how many steps they take; it gives none either.

        Returns:
            A strategy whose swarm always runs, in the paper's search box and without a finish.

        Raises:
            InputError: if the paper has no such algorithm.
        """
        if not isinstance(name, str) or name not in _PAPER_COVARIANCES:
            raise InputError(
                f"the paper has no {name!r}; choose from {list(_PAPER_COVARIANCES)}",
                parameter="name",
            )
        return cls(
            clustering=paper_clustering(name),
            covariance=_PAPER_COVARIANCES[name],
            solver=Swarm.paper(dbscan=name == "dbscan", particles=particles, iterations=iterations),
            log_returns=True,
            sample_if_short=True,
        )


def is_nested(strategy: Strategy) -> bool:
    return strategy.clustering is not None and strategy.allocation == "nested"


def estimates_as_the_paper(strategy: Strategy) -> bool:
    """Whether its estimates are set as `Strategy.paper` sets them."""
    covariance = strategy.covariance
    is_papers = isinstance(covariance, str) and covariance in _PAPER_COVARIANCES.values()
    return is_papers and strategy.log_returns and strategy.sample_if_short


def check_choices(objective: Any, constraints: Any, solver: Any, *, clustered: bool) -> None:
    """Refuse an objective, constraints and solver that are malformed or do not go together."""
    chosen = as_objective(objective)
    if not isinstance(constraints, Constraints | None):
        raise refusal("constraints", constraints, "give Constraints(...) or None")
    check_solver(solver).check_choices(chosen, constraints)
    for name, kind in in_force(constraints).items():
        if kind.needs_clusters and not clustered:
            remedy = "add " + keyword("clustering", "kmeans") + " or another"
            raise InputError(parameter(name) + " needs clusters; " + remedy)


def needing_order(objective: Any, constraints: Constraints | None, solver: Solver) -> Iterator[str]:
    """The choices that read a window's returns as a sequence."""
    if as_objective(objective).needs_order:
        yield keyword("objective", objective)
    for measure in (constraints and constraints.max_risk) or ():
        if as_measure(measure).losses.need_order:
            yield parameter("max_risk") + f"[{measure!r}]"
    if solver.risk_measure is not None and solver.risk_measure.losses.need_order:
        yield keyword("solver", solver)


def check_probabilities(
    objective: Any, constraints: Constraints | None, solver: Solver, mean: Any, covariance: Any
) -> None:
    """Refuse whatever reads the window's rows, and would ignore how often each counts."""
    chosen, limits = as_objective(objective), constraints or Constraints()
    subject = parameter("probabilities")
    for each in needing_order(objective, constraints, solver):
        cause = " depends on the order of the rows, so they can't have "
        raise InputError(each + cause + subject + "; drop one of the two")

    models = {"mean": (mean, as_mean_model), "covariance": (covariance, as_risk_model)}
    for name, (choice, as_model) in models.items():
        if not as_model(choice).takes_probabilities:
            cause = " weighs the rows in its own way, and would ignore "
            raise InputError(keyword(name, choice) + cause + subject + "; drop one of the two")

    functions = {}
    if chosen.is_users and callable(objective):
        functions[keyword("objective", objective)] = objective
    for name, function in (limits.custom or {}).items():
        functions[parameter("custom") + f"[{name!r}]"] = function
    for name, function in functions.items():
        if not UserCode(function, name).takes_probabilities:
            remedy = "; give it an argument of that name, and weigh the periods by it"
            raise InputError(name + " reads the returns, and would ignore " + subject + remedy)


def check_plan(objective: Objective, constraints: Constraints | None, solver: Solver) -> None:
    """A plan is solved as one convex problem."""
    subject = keyword("mean", "plan", written="a Plan")
    if not solver.ends_at_optimum:
        cause = " is solved exactly, which " + keyword("solver", solver) + " does not do; use "
        raise InputError(subject + cause + EXACT)
    compounds = isinstance(objective, RiskObjective) and objective.risk == MaxDrawdown()
    if objective.is_ratio or compounds or objective.needs_benchmark or not objective.is_convex:
        cause = " adds up its steps, and a sum of " + keyword("objective", objective)
        raise InputError(subject + cause + " can't be solved exactly; use " + UTILITY)
    for name, kind in in_force(constraints).items():
        if not kind.is_convex:
            raise InputError(subject + " takes only convex limits; drop " + parameter(name))


def check_uncertainty(constraints: Constraints | None) -> None:
    if "target_return" in in_force(constraints):
        raise InputError(
            parameter("target_return")
            + " can't be met exactly by a mean with "
            + parameter("uncertainty")
            + "; use "
            + parameter("min_return")
        )
