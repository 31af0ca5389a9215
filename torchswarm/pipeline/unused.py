"""Which of a call's settings can't change its weights, and the warning that names them.

Objectives, limits and solvers declare what they read. Each setting is followed to those inputs.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from torchswarm.backtest import FREE, Costs
from torchswarm.by_asset import ByAsset
from torchswarm.clustering import Hierarchical, KMeans
from torchswarm.clustering.own import FixedLabels
from torchswarm.errors import Message, keyword, parameter, warn
from torchswarm.estimation import BlackLitterman, as_mean_model
from torchswarm.estimation.given_risk import GivenCovariance
from torchswarm.estimation.plan import steps_of
from torchswarm.pipeline.decide import costs_in_objective
from torchswarm.pipeline.prepare import limits_of, rewards_forecasts, tracks_benchmark
from torchswarm.problem.constraints import (
    Constraints,
    in_force,
    needing_holdings,
    needing_returns,
    needs_of,
)
from torchswarm.problem.limits.base import Limit
from torchswarm.problem.limits.fields import allows_shorts
from torchswarm.problem.limits.holdings import HoldingLimits
from torchswarm.problem.limits.own import OwnLimits
from torchswarm.problem.objectives import UTILITY, as_objective
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.objectives.risk import LeastRisk, Omega
from torchswarm.problem.reads import Reads
from torchswarm.problem.terms.uncertainty import Ellipsoid
from torchswarm.problem.terms.worst import WorstLoss
from torchswarm.solvers.base import Form, Job, Solver
from torchswarm.strategy import Strategy, estimates_as_the_paper, is_nested
from torchswarm.text import changed_fields

_NO_CLUSTER_READER = (
    "no limit or search uses the clusters; add " + parameter("max_cluster_weight") + ", or drop it"
)


class Unused(NamedTuple):
    """The `reason` that a setting has no effect, with the remedy.

    It `misleads` if a reader would take the result to reflect the setting. Any other only lacks a
    partner, as a horizon lacks costs, and a sweep passes over it if some other strategy has one.
    """

    reason: str
    misleads: bool = False


_NO_SEARCH = Unused("the answer is found without a search; drop it")
Findings = dict[str, Unused | None]  # for each setting that was given. None if it is used


@dataclass(frozen=True)
class Choices:
    """What decides which inputs are read.

    Attributes:
        fell_back: whether some ratio gained nothing.
        has_fees: whether the objective weighs any.
        drops_rows: whether some probability is 0.
        is_nested: whether the solver sees only the stages of a nested allocation.
        spared: what the objective could read, but does not in this call.
    """

    objective: Objective
    constraints: Constraints | None
    solver: Solver
    l2: float
    job: Job
    fell_back: bool = False
    has_fees: bool = False
    has_ellipsoid: bool = False
    drops_rows: bool = False
    is_nested: bool = False
    also_read: Reads = Reads.NOTHING
    spared: Reads = Reads.NOTHING

    @classmethod
    def of(cls, strategy: Strategy, job: Job, **more: Any) -> Self:
        objective = as_objective(strategy.objective)
        if objective.takes_forecasts and not rewards_forecasts(strategy):
            more["spared"] = Reads.MEAN  # its reward is the mean of the scenarios themselves
        if strategy.target_volatility:
            more["also_read"] = Reads.COV | more.get("also_read", Reads.NOTHING)
        more["is_nested"] = is_nested(strategy)
        more["has_ellipsoid"] = isinstance(strategy.uncertainty, Ellipsoid)
        given = getattr(strategy.probabilities, "prior", strategy.probabilities)
        more["drops_rows"] = isinstance(given, ByAsset) and not given.numbers.all()
        return cls(objective, strategy.constraints, strategy.solver, strategy.l2, job, **more)

    @cached_property
    def kinds(self) -> set[type[Limit]]:
        return set(in_force(self.constraints).values())

    @cached_property
    def form(self) -> Form:
        is_convex = self.objective.is_exact(with_l2=bool(self.l2))
        if self.is_nested:
            return Form(self.objective, is_convex, False, self.job)
        has_other_rules = self.has_fees or any(kind.is_discrete for kind in self.kinds)
        limits = HoldingLimits in self.kinds, self.job, has_other_rules, OwnLimits in self.kinds
        return Form(self.objective, is_convex, *limits)

    @cached_property
    def reads(self) -> Reads:
        reads = (self.solver.reads(self.form) & ~self.spared) | self.also_read
        for needs in needs_of(self.constraints).values():
            reads |= needs.reads
            reads |= Reads.COSTS if Reads.RETURNS in needs.reads else Reads.NOTHING  # net returns
            reads |= Reads.HOLDINGS if needs.holdings else Reads.NOTHING
        if self.has_ellipsoid and self.of_uncertainty() is None:
            reads |= Reads.COV
        if any(kind.needs_clusters for kind in self.kinds):
            reads |= Reads.CLUSTERS
        return reads | self._on_fallback if self.fell_back else reads

    @property
    def _on_fallback(self) -> Reads:
        fallback = self.objective.fallback if self.solver.takes_fallback else None
        return Reads.NOTHING if fallback is None else fallback.reads

    def unless_read(self, inputs: Reads, what: str) -> Unused | None:
        """For a setting that reaches the weights only through some of these `inputs`."""
        if self.reads & inputs:
            return None
        if self._on_fallback & inputs:
            cause = f" uses {what} only to fall back on, where no portfolio gains; drop it"
        else:
            cause = f" does not use {what}, nor does any limit; drop it, or choose one that does"
        return Unused(self._reader + cause, misleads=True)

    @cached_property
    def _reader(self) -> str:
        if self.solver.optimises:
            return keyword("objective", self.objective)
        return keyword("solver", self.solver)

    def of_probabilities(self, estimates: Reads) -> Unused | None:
        """They weigh the scenarios, and the `estimates` that come from the window's rows."""
        worst = WorstLoss()
        is_worst = self.objective == LeastRisk(worst) or self.solver.risk_measure == worst
        weighs_more = self.reads & estimates or any(
            Reads.RETURNS in each.reads for each in needs_of(self.constraints).values()
        )
        if is_worst and not (weighs_more or self.drops_rows):
            cause = " takes the worst period, however unlikely; drop it, or use 'evar'"
            return Unused(self._reader + cause, misleads=True)
        return self.unless_read(estimates | Reads.RETURNS, "the window's rows")

    def of_uncertainty(self) -> Unused | None:
        is_rewarded = self.solver.optimises and self.objective.rewards_mean
        if is_rewarded or "min_return" in in_force(self.constraints):
            return None
        cause = " has no reward for it to lower, and there is no " + parameter("min_return")
        return Unused(self._reader + cause + "; drop it, or use " + UTILITY, misleads=True)

    def of_solver(self) -> Findings:
        reasons = self.solver.why_unused(self.form)
        return {name: Unused(reason) if reason else None for name, reason in reasons.items()}


def of_strategy(
    strategy: Strategy, choices: Choices, costs: Costs = FREE, *, backtested: bool = False
) -> Findings:
    findings = _of_estimates(strategy, choices) | _of_costs(strategy, choices, costs, backtested)
    return findings | choices.of_solver()


def _of_estimates(strategy: Strategy, choices: Choices) -> Findings:
    mean = as_mean_model(strategy.mean)
    clustering = strategy.clustering
    uses_clusters = clustering is not None and (
        strategy.allocation != "assets" or Reads.CLUSTERS in choices.reads
    )
    # The inputs through which the covariance, and the window's own rows, reach the weights.
    of_cov = Reads.COV | (Reads.MEAN if mean.needs_covariance else Reads.NOTHING)
    is_estimated = strategy.sample_if_short or not isinstance(strategy.covariance, GivenCovariance)
    of_rows = of_cov if is_estimated else Reads.NOTHING
    if not isinstance(strategy.mean, ByAsset | BlackLitterman):
        of_rows |= Reads.MEAN

    def unless(is_used: Any, inputs: Reads, what: str) -> Unused | None:
        return None if is_used else choices.unless_read(inputs, what)

    by_clusters = uses_clusters and clustering.needs_covariance
    fits_rows = uses_clusters and not isinstance(clustering, FixedLabels)
    findings: Findings = {
        "mean": choices.unless_read(Reads.MEAN, "expected returns"),
        "covariance": unless(by_clusters, of_cov, "the covariance"),
        "sample_if_short": unless(by_clusters, of_cov, "the covariance"),
        "log_returns": unless(fits_rows or strategy.solver.reads_windows, of_rows, "estimates"),
        "resample": unless(
            tracks_benchmark(strategy), of_rows | Reads.RETURNS, "the window's rows"
        ),
        "probabilities": choices.of_probabilities(of_rows),
        "uncertainty": choices.of_uncertainty(),
        "clustering": None if uses_clusters else Unused(_NO_CLUSTER_READER, misleads=True),
        "allocation": _needs(clustering is not None, "clusters", keyword("clustering", "kmeans")),
    }
    given = set(changed_fields(strategy))
    if estimates_as_the_paper(strategy):  # the user chose none of them
        given -= {"covariance", "sample_if_short", "log_returns"}
    findings = {name: each for name, each in findings.items() if name in given}
    if "max_noise_weight" in in_force(strategy.constraints):
        has_noise = not isinstance(clustering, Hierarchical | KMeans)
        findings["max_noise_weight"] = _needs(
            has_noise, "assets outside the clusters", keyword("clustering", "dbscan")
        )
    return findings


def _of_costs(strategy: Strategy, choices: Choices, costs: Costs, backtested: bool) -> Findings:
    """A backtest pays all costs, and its objective weighs them under a `cost_horizon` alone."""
    unweighed = choices.unless_read(Reads.COSTS, "returns after costs")
    findings: Findings = {}
    if strategy.cost_horizon:
        spread = costs_in_objective(strategy, costs) != FREE if backtested else costs.on_trades
        findings["cost_horizon"] = _needs(spread, "costs", parameter("cost_bps")) or unweighed
    is_weighed = strategy.cost_horizon or not backtested
    if backtested:
        unweighed = None
    if costs.trading:
        findings["cost_bps"] = unweighed
    if costs.fee:
        findings["fee_bps"] = unweighed
    if costs.impact:
        findings["impact"] = unweighed
    if steps_of(strategy.mean) > 1 and not (
        needing_holdings(strategy.constraints) or (costs.on_trades and is_weighed)
    ):
        findings["forecasts"] = untied("costs with " + parameter("cost_horizon"))
    if costs.borrowing:
        shorts = allows_shorts(limits_of(strategy))
        remedy = "a negative " + parameter("min_weight")
        findings["borrow_bps"] = _needs(shorts, "short positions", remedy) or unweighed
    return findings


def of_arrays(choices: Choices, given: Collection[str], estimator: Any) -> Findings:
    """For the arguments of `solve` that are `given`, and not at their defaults."""
    has_returns = "returns" in given
    estimated = Reads.NOTHING if "mean" in given else Reads.MEAN
    estimated |= Reads.NOTHING if "cov" in given else Reads.COV
    objective = choices.objective
    if isinstance(objective, Omega) and not objective.threshold and "mean" not in given:
        choices = replace(choices, spared=Reads.CLOCK)  # nothing in its gains or losses is annual
    on_scenarios = objective.needs_returns or bool(needing_returns(choices.constraints))
    cost = choices.unless_read(Reads.COSTS, "returns after costs")
    if on_scenarios and not has_returns:
        cost = _needs(False, "scenarios to take it from", parameter("returns"))
    is_charged = bool({"cost", "fee", "impact"} & set(given)) and cost is None
    covariance = choices.unless_read(Reads.COV, "the covariance")
    if "cov" in given:
        covariance = Unused(parameter("cov") + " is given, so none is estimated; drop one")
    has_clock = not isinstance(estimator, str) and covariance is None
    findings: Findings = {
        # Without returns, both moments must be given.
        "mean": choices.unless_read(Reads.MEAN, "expected returns") if has_returns else None,
        "cov": choices.unless_read(Reads.COV, "the covariance") if has_returns else None,
        "returns": None
        if choices.has_ellipsoid
        else choices.unless_read(Reads.RETURNS | estimated, "scenarios"),
        "covariance": covariance,
        "probabilities": choices.of_probabilities(estimated),
        "uncertainty": choices.of_uncertainty(),
        "clusters": None if Reads.CLUSTERS in choices.reads else Unused(_NO_CLUSTER_READER),
        "cost": cost,
        "fee": cost,
        "impact": cost,
        "holdings": None
        if is_charged
        else choices.unless_read(Reads.HOLDINGS, "the current weights without a cost"),
        "guesses": None if Reads.GUESSES in choices.reads else _NO_SEARCH,
        "trace": None if choices.solver.trace_length else _NO_SEARCH,
        "periods_per_year": None
        if has_clock
        or {"probabilities", "uncertainty"} & set(given)
        or (is_charged and on_scenarios)
        else choices.unless_read(Reads.CLOCK, "the length of a period"),
    }
    found = {name: each for name, each in findings.items() if name in given}
    return found | choices.of_solver()


def untied(costs: str) -> Unused:
    """For a plan's later forecasts."""
    cause = "nothing ties the steps of the Plan, so only its first counts; add "
    return Unused(cause + costs + ", or " + parameter("max_turnover"), misleads=True)


def warn_of_one(findings: Findings) -> None:
    warn_of_all([("", findings)])


def warn_of_all(by_setting: Iterable[tuple[Hashable, Findings]]) -> None:
    """One warning for each cause, however many of a sweep's settings share it."""
    used = set()
    unused = defaultdict(list)
    count = 0
    for setting, findings in by_setting:
        count += 1
        for name, found in findings.items():
            if found is None:
                used.add(name)
            else:
                unused[name].append((setting, found))
    names = defaultdict(list)
    for name, cases in unused.items():
        if cases := [each for each in cases if each[1].misleads or name not in used]:
            first, found = cases[0]
            place = f" in {len(cases):,} of {count:,} settings, first {first!r}" * (count > 1)
            names[place, found.reason].append(parameter(name))
    for (place, reason), alike in names.items():
        verb = " has" if len(alike) == 1 else " have"
        warn(
            Message(", ").join(alike)
            + f"{verb} no effect on the choice of weights{place}: "
            + reason
        )


def _needs(is_there: Any, partner: str, remedy: str) -> Unused | None:
    return None if is_there else Unused(f"there are no {partner}; add " + remedy + ", or drop it")
