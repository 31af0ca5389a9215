"""From prepared windows to solved ones. One portfolio and a sweep both decide through this."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchswarm.backtest import FREE, Costs
from torchswarm.errors import Message, parameter, warn
from torchswarm.pipeline.prepare import Prepared, reads_scenarios
from torchswarm.pipeline.sizes import covariance_numbers, keeps_factors
from torchswarm.problem.constraints import Constraints, in_force, needing_holdings
from torchswarm.problem.limits.fields import allows_shorts
from torchswarm.problem.objectives import UTILITY, as_objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.status import Status
from torchswarm.results.case import Case
from torchswarm.runtime.devices import CPU, Device
from torchswarm.solvers.base import EXACT, Job, Solver
from torchswarm.solvers.breach import out_of_breach
from torchswarm.solvers.driver import solve_problems
from torchswarm.solvers.nested import solve_nested
from torchswarm.solvers.search.engines import job_for
from torchswarm.solvers.solution import Solution
from torchswarm.strategy import Strategy, is_nested
from torchswarm.text import some

STATUS_NAMES = np.array([str(status) for status in Status], dtype=object)
CAUSES = {
    Status.INFEASIBLE: "no portfolio of the eligible assets meets the limits",
    Status.NONE_FOUND: "no portfolio within the limits was found, though there may be one",
    Status.NO_DATA: "no asset is eligible, or no weights are given for the date",
    Status.DECLINED: "the function gave no weights, and there are no holdings to keep",
    Status.FAILED: "the objective has no finite value on the assets",
}
SEARCH_LONGER = ", or search longer with " + EXACT + " and a high " + parameter("node_limit")
WIDE_GAP = 0.05
MEMORY_MB = 512  # for the seeds that are decided together, unless a sweep is given another figure
# A weight or a return is copied about a dozen times between the solver and the file.
_BYTES_PER_VALUE = 96


@dataclass(frozen=True)
class Backend:
    """What all decisions of a call share.

    The device stays as it was asked for, since each of Dask's workers picks its own.
    """

    device: Device
    engine: str

    def job(self, *, trace: bool = False) -> Job:
        return job_for(self.device, self.engine, trace=trace)


def costs_in_objective(strategy: Strategy, costs: Costs) -> Costs:
    """Those of `costs` that the strategy weighs when it decides."""
    if not strategy.cost_horizon:
        return FREE
    return costs if allows_shorts(strategy.constraints) else replace(costs, borrowing=0.0)


def remembers_holdings(strategy: Strategy, costs: Costs) -> bool:
    """Whether a decision depends on what is held."""
    asked = as_objective(strategy.objective).needs_holdings or needing_holdings(
        strategy.constraints
    )
    return bool(
        asked or strategy.solver.needs_holdings or costs_in_objective(strategy, costs).on_trades
    )


def differs_by_seed(strategy: Strategy, costs: Costs) -> bool:
    """Whether each seed may have a problem of its own, and not only a swarm."""
    return bool(strategy.resample) or remembers_holdings(strategy, costs)


def expects_seeds(prepared: Prepared, backend: Backend) -> bool:
    """Whether the solver is likely to use its seeds."""
    strategy = prepared.strategy
    objective = as_objective(strategy.objective)
    return strategy.solver.expects_seeds(prepared.problems, objective, backend.job())


def always_traces(prepared: Prepared, backend: Backend) -> bool:
    strategy = prepared.strategy
    objective = as_objective(strategy.objective)
    return strategy.solver.always_traces(prepared.problems, objective, backend.job())


def decide(problems: Problems, seeds: np.ndarray, strategy: Strategy, job: Job) -> Solution:
    """Solve for seeds [S] that the problems share, or [M, 1] that each has to itself."""
    task = (
        problems,
        torch.tensor(seeds, device=CPU),
        as_objective(strategy.objective),
        strategy.solver,
        job,
    )
    if is_nested(strategy):
        return solve_nested(*task)
    return out_of_breach(*task, solve_problems(*task))


def trade_limits(limits: Collection[str], costs: Costs) -> Message:
    """What can leave a book in breach, among the `limits` in force and the `costs`."""
    names = [name for name in ("max_turnover", "max_trade") if name in limits]
    return Message(" or ").join(map(parameter, names + ["volumes"] * bool(costs.impact)))


def warn_of_shrinking(hedges: Collection[str], place: str = "") -> None:
    if hedges:
        warn(
            f"{place}the book only shrank to meet {some(sorted(hedges))}, and is smaller than "
            "its other limits allow, since a ratio does not care about size; to hedge at full "
            "size, make the floor and the cap both 0, or use " + UTILITY
        )


def widest_gaps(
    status: Tensor, gap: Tensor, solver: Solver, constraints: Constraints | None
) -> Tensor:
    """Along the last dimension, the widest gap that the status "ok" would hide, or 0.

    A bare swarm is expected to stop short, and a user's own limits are in no bound.
    """
    is_wide = (status == Status.OK) & (gap > WIDE_GAP)
    is_expected = not solver.ends_at_optimum or "custom" in in_force(constraints)
    return gap.where(is_wide & (not is_expected), 0).amax(-1)


def warn_of_gap(gap: float, place: str = "") -> None:
    if gap:
        warn(
            f"{place}the weights are the best that were found, but are proven only to be within "
            f"{gap:.1%} of the optimum; for a closer bound, search longer with " + EXACT
        )


def problem_bytes(strategy: Strategy, case: Case, sharing: float = 1) -> int:
    """Of one problem, where so many are `sharing` each covariance.

    That is held as estimated, as stacked and as a solver lays it out.
    """
    assets = len(case.assets)
    copies = 3 if keeps_factors(strategy) else 3 / sharing  # loadings are not shared
    numbers = copies * covariance_numbers(strategy, assets)
    if case.windows.has_paths and reads_scenarios(strategy):  # rows with gaps are copied
        numbers += case.market.returns.size / sharing
    return int(max(8 * numbers, _BYTES_PER_VALUE * assets))


def bytes_per_seed(case: Case, strategy: Strategy, costs: Costs) -> int:
    """About the memory that each seed of a backtest takes."""
    rows, assets = case.market.returns.shape
    size = _BYTES_PER_VALUE * (len(case.windows) * assets + rows * case.windows.paths)
    if differs_by_seed(strategy, costs):
        size += problem_bytes(strategy, case)
    if strategy.resample and reads_scenarios(strategy):
        size += 8 * rows * assets
    return size


def even_blocks(seeds: np.ndarray, most: int) -> list[np.ndarray]:
    """The seeds in as few blocks of even size as hold at most `most` each, or else one each."""
    return np.array_split(seeds, -(-len(seeds) // max(1, most)))
