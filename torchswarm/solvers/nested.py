"""Nested clustered optimisation, after López de Prado (2019).

The objective is solved within each cluster, and then across the clusters' portfolios. Each stage is
an ordinary batch, so any objective and solver will do. The stages know the limits only as far as
those allow shorts and cash. Their product is then brought within all the limits, as a rule's is.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchswarm import clustering
from torchswarm.errors import InputError, keyword, parameter
from torchswarm.problem.batch import Batch
from torchswarm.problem.covariance import Covariance, DenseCovariance
from torchswarm.problem.limits.base import Limit
from torchswarm.problem.limits.bounds import LEVERAGE, WeightBounds
from torchswarm.problem.limits.net import NetExposure
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.problems import Problems
from torchswarm.problem.status import Status, has_weights
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.runtime.devices import CPU
from torchswarm.solvers.assembly import put, released, widened
from torchswarm.solvers.base import Job, Solver, seeds_of
from torchswarm.solvers.breach import out_of_breach
from torchswarm.solvers.driver import WEIGHTS_AT_ONCE, Driver, solve_problems
from torchswarm.solvers.rules.base import Rule
from torchswarm.solvers.solution import ON_DEVICE, Solution, moved_to

NESTED = keyword("allocation", "nested")
_WIDTH_STEP = 16  # clusters come in all sizes, and a batch costs more than its padding does


@dataclass(frozen=True)
class _Product(Rule):
    """The weights that the two stages found, which are the problems' `inputs`."""

    def weights(self, batch: Batch) -> Tensor:
        assert batch.inputs is not None
        return batch.inputs

    def check_problems(self, problems: Problems, objective: Objective, job: Job) -> None:
        """The stages have weighed any penalty."""


def check_nestable(problems: Problems) -> None:
    costs = (problems.cost, problems.borrowing, problems.fee, problems.impact)
    if any(each is not None and each.any() for each in costs):
        raise InputError(
            NESTED + " weighs each cluster before its size is known, so costs can't steer it; drop "
            + parameter("cost_horizon") + " in a sweep, whose backtest still pays them, or the "
            "costs themselves for one portfolio"
        )  # fmt: skip


def solve_nested(
    problems: Problems, seeds: Tensor, objective: Objective, solver: Solver, job: Job
) -> Solution:
    """As `solve_problems`, for problems by asset that have `clusters`."""
    check_nestable(problems)
    assert problems.clusters is not None
    seeds = torch.atleast_2d(seeds)
    members = torch.tensor(clustering.members(problems.clusters.numpy()), device=CPU)
    members = members.where(problems.mask & _may_be_held(problems), -1)
    length = max([members.shape[1], *map(len, problems.returns or ())])
    most = max(1, WEIGHTS_AT_ONCE // (seeds.shape[1] * length * _count(members)))
    driver = Driver(solver, replace(job, exact_device=CPU))
    whole = moved_to(driver.blank(len(problems), seeds.shape[1], members.shape[1]), CPU)
    for first in range(0, len(problems), most):
        rows = slice(first, first + most)
        own = problems.take(rows).shareable()
        stages = _Stages(objective, solver, job)
        whole = put(whole, rows, stages.solve(own, members[rows], seeds_of(seeds, rows)))
    return released(whole)


def without_search_box(problems: Problems) -> Problems:
    """Each stage keeps to any search box, which their product need not."""
    return problems.replaced(limits=problems.limits or (_bounds(torch.zeros_like(problems.mean)),))


@dataclass(frozen=True)
class _Stages:
    objective: Objective
    solver: Solver
    job: Job

    def solve(self, problems: Problems, members: Tensor, seeds: Tensor) -> Solution:
        """With one column, unless some stage used its seeds."""
        within = self._within(problems, members, seeds)
        columns = within.status.shape[1]
        each = torch.arange(len(problems), device=CPU).repeat_interleave(columns)
        if columns > 1:  # each seed has found portfolios of its own
            seeds = seeds.expand(len(problems), -1).reshape(-1, 1)
        outer = _of_clusters(problems.take(each), members[each], within.weights.flatten(0, 1))
        across = _regrouped(self._solved(outer, seeds, self.job), len(problems))
        within = widened(within, across)
        status = across.status.where(has_weights(within.status), within.status)

        final = self._within_limits(problems, across.weights, has_weights(status))
        is_open = has_weights(status) & (final.status != Status.OK)
        return replace(
            across,
            weights=final.weights,
            value=final.value,
            gap=final.gap,
            status=final.status.where(is_open, status),
            used_seeds=within.used_seeds or across.used_seeds,
            _shrunk_by={},
        )

    def _within(self, problems: Problems, members: Tensor, seeds: Tensor) -> Solution:
        """Its weights are the assets' shares of their clusters. One that fails, fails them all."""
        belongs = one_hot(members + 1, _count(members) + 1)[..., 1:].mT.bool()  # [M, K, N]
        owner, cluster = (belongs.sum(2) > 1).nonzero().unbind(1)  # a single asset needs no solve
        inner = _bare(problems, shorts=True, cash=False).take(owner)
        inner = inner.replaced(mask=belongs[owner, cluster], clusters=None, width_step=_WIDTH_STEP)
        job = replace(self.job, trace=False)
        if len(owner):
            found = self._solved(inner, seeds_of(seeds, owner), job)
        else:
            found = Driver(self.solver, Job(CPU)).blank(0, 1, members.shape[1])
        is_alone = (belongs & (belongs.sum(2, keepdim=True) == 1)).any(1)
        shares = is_alone[:, None].expand(-1, found.status.shape[1], -1).to(found.weights)
        failures = found.status.masked_fill(has_weights(found.status), Status.OK)
        status = failures.new_zeros(shares.shape[:2]).scatter_reduce(
            0, owner[:, None].expand_as(failures), failures, "amax"
        )
        weights = shares.index_add(0, owner, found.weights)
        unknown = torch.full_like(weights[..., 0], torch.nan)
        return replace(
            found, weights=weights, status=status, value=unknown, gap=unknown, steps=status
        )

    def _within_limits(self, problems: Problems, weights: Tensor, is_found: Tensor) -> Solution:
        each = torch.arange(len(problems), device=CPU).repeat_interleave(weights.shape[1])
        inputs = weights.where(is_found[..., None], torch.nan).flatten(0, 1)
        final = without_search_box(problems).take(each).replaced(inputs=inputs)
        seed = torch.zeros(1, 1, dtype=torch.int64, device=CPU)
        task = final, seed, self.objective, _Product(), replace(self.job, trace=False)
        solution = moved_to(out_of_breach(*task, solve_problems(*task)), CPU)
        return _regrouped(solution, len(problems))

    def _solved(self, problems: Problems, seeds: Tensor, job: Job) -> Solution:
        solution = moved_to(solve_problems(problems, seeds, self.objective, self.solver, job), CPU)
        if solution.used_seeds:
            return solution
        first = {name: getattr(solution, name)[:, :1] for name in ON_DEVICE}
        return replace(solution, **first, history=None)


def _of_clusters(problems: Problems, members: Tensor, shares: Tensor) -> Problems:
    """The problems whose coordinates are the clusters' portfolios, given their `shares` [M, N]."""
    count = _count(members)
    belongs = one_hot(members + 1, count + 1)[..., 1:].mT
    portfolios = belongs * shares[:, None]  # [M, K, N]

    def of_portfolios(by_asset: Tensor) -> Tensor:
        return shares.new_zeros(len(shares), count).scatter_add(
            1, members.relu(), by_asset * shares
        )

    def between(cov: Covariance) -> Covariance:
        products = cov.times(portfolios)
        matrices = torch.zeros_like(products[..., :count]).scatter_add(
            2, members.relu()[:, None].expand_as(products), products * shares[:, None]
        )
        return DenseCovariance((matrices + matrices.mT) / 2)

    changes: dict[str, Any] = {}
    if (tracking := problems.tracking) is not None:
        shared = of_portfolios(tracking.shared)
        changes["tracking"] = Volatility(between(tracking.cov), shared, tracking.own)
    if problems.returns is not None:
        pairs = zip(problems.returns, portfolios, strict=True)
        changes["returns"] = [returns @ own.T[: returns.shape[1]] for returns, own in pairs]
    if (box := problems.box) is not None:  # which is averaged over a coordinate's assets
        widths = of_portfolios(box.half_widths * shares.sign()).gather(1, members.relu())
        changes["box"] = box.replaced(half_widths=widths)
    return _bare(problems, shorts=False, cash=True).replaced(
        mean=of_portfolios(problems.mean),
        cov=between(problems.cov),
        mask=portfolios.any(2),
        members=members,
        shares=shares,
        clusters=members,
        **changes,
    )


def _bare(problems: Problems, *, shorts: bool, cash: bool) -> Problems:
    """Without holdings or limits, but for any `shorts` and `cash` that those allow."""
    limits: tuple[Limit, ...] | None = None
    if problems.limits is not None:
        limits = (_bounds(_given_bounds(problems).lower.clamp(max=0) * shorts),)
        limits += tuple(each for each in problems.limits if cash and isinstance(each, NetExposure))
    return problems.replaced(limits=limits, holdings=None, target_volatility=None)


def _bounds(lower: Tensor) -> WeightBounds:
    return WeightBounds(lower, torch.full_like(lower, LEVERAGE), floors_are_named=False)


def _given_bounds(problems: Problems) -> WeightBounds:
    return next(each for each in problems.limits or () if isinstance(each, WeightBounds))


def _may_be_held(problems: Problems) -> Tensor:
    """[M, N]. An asset that the limits rule out must not sway its cluster."""
    if problems.limits is None:
        return problems.mask
    bounds = _given_bounds(problems)
    return (bounds.lower != 0) | (bounds.upper != 0)


def _count(members: Tensor) -> int:
    return max(int(members.max()) + 1, 1)


def _regrouped(solution: Solution, problems: int) -> Solution:
    """From [M x S, 1, ...] or [M, S, ...] to [M, S, ...]."""
    names = (*ON_DEVICE, *["history"] * (solution.history is not None))
    tensors = {name: getattr(solution, name) for name in names}
    by_seed = {name: each.reshape(problems, -1, *each.shape[2:]) for name, each in tensors.items()}
    return replace(solution, **by_seed)
