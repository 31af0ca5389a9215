"""What `optimize` and `frontier` say when a problem ends without its optimum."""

from collections.abc import Callable

from torchswarm.backtest import FREE, Costs
from torchswarm.errors import InputError, keyword, parameter, warn
from torchswarm.pipeline.decide import CAUSES, SEARCH_LONGER, trade_limits
from torchswarm.pipeline.prepare import Prepared
from torchswarm.problem.constraints import in_force, stated
from torchswarm.problem.limits.units import unreachable_return
from torchswarm.problem.mandate import Mandate
from torchswarm.problem.objectives import UTILITY, as_objective
from torchswarm.problem.status import Status, has_weights
from torchswarm.solvers.explain import conflicts
from torchswarm.solvers.solution import Solution
from torchswarm.strategy import Strategy


def require_portfolios(
    solution: Solution,
    prepared: Prepared,
    mandate: Callable[[], Mandate],
    *,
    may_decline: bool = False,
) -> None:
    is_kept = (solution.status == Status.DECLINED) & may_decline
    failures = solution.status[~has_weights(solution.status) & ~is_kept]
    if not len(failures):
        return
    strategy = prepared.strategy
    status = Status(int(failures[0]))
    eligible = prepared.training.eligible.sum()
    remedy = "check " + keyword("objective", strategy.objective) + ", or give more rows"
    if (
        status == Status.FAILED
        and prepared.training.riskless is not None
        and prepared.training.riskless.any()
    ):
        remedy = (
            "a ratio has no best value beside a riskless asset of " + parameter("keep") + "; limit "
            "its weight with " + parameter("max_weight") + ", or use " + UTILITY
        )
    if not strategy.solver.optimises:
        remedy = keyword("solver", strategy.solver) + " gave no weights; check its input"
        if status == Status.FAILED:
            remedy += ", and leave out any asset without risk"
    if status in (Status.INFEASIBLE, Status.NONE_FOUND):
        remedy = "relax " + stated(strategy.constraints) + SEARCH_LONGER
        if status == Status.INFEASIBLE:
            remedy = conflicts.remedy(mandate())
        if strategy.clustering is not None and strategy.allocation == "equal":
            by_assets = keyword("allocation", "assets")
            remedy += ", or use " + by_assets + " so that clusters need not be split evenly"
        remedy += unreachable_return(vars(strategy.constraints) if strategy.constraints else {})
    raise InputError(f"{status}: {CAUSES[status]} ({eligible} are eligible); " + remedy)


def warn_of_status(status: Status, strategy: Strategy, costs: Costs) -> None:
    if status == Status.IN_BREACH:
        warn(
            trade_limits(in_force(strategy.constraints), costs)
            + " is too low to bring the holdings within the other limits, "
            "so all of it is spent on the way there, and the weights are still in breach"
        )
    elif status == Status.NO_EXCESS_RETURN:
        fell_back = strategy.solver.takes_fallback and not strategy.resample
        outcome = "are those of minimum variance" if fell_back else "have a negative ratio"
        gains = as_objective(strategy.objective).gaining
        gains += " in the worst case" * (strategy.uncertainty is not None)
        if fell_back and costs != FREE:
            outcome = f"cost least to reach or, if that is so before costs too, {outcome}"
        warn(f"no portfolio's {gains}{' after costs' * (costs != FREE)}, so the weights {outcome}")
    elif not status.has_weights and status != Status.DECLINED:
        warn(
            f"the average of the resampled portfolios has no value ({status}): it misses a limit, "
            "or the objective is not finite there; drop " + parameter("resample")
        )
