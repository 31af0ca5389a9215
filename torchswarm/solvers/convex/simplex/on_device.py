"""CVaR by the interior-point method, in tensor operations for any device.

Rockafellar and Uryasev's programme has a level a, and an excess u for each period:

    minimise tail a + sum(u)  subject to  u >= 0,  u + return + a >= 0  and the limits.

The excesses enter the normal equations on a diagonal, so they are eliminated by a Schur
complement. The matrix that is factored is as large as the assets, however many periods there are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.batch import Batch
from torchswarm.problem.objectives.scenario import ScenarioFitness
from torchswarm.problem.program import Program
from torchswarm.problem.status import Status
from torchswarm.runtime.products import evenly_padded, matvec
from torchswarm.solvers.convex import interior, mehrotra
from torchswarm.solvers.convex.certificate import linear_minimum


def least_cvar_on_device(
    fitness: ScenarioFitness, program: Program
) -> tuple[Tensor, Tensor, Tensor]:
    """The points [M, J] under the limits of `program`, a CVaR that none beats, and the statuses."""
    assert fitness.tail is not None
    tail = fitness.tail[:, None]
    count = program.q.shape[1]
    nothing = torch.zeros_like(program.q)
    program = replace(program, P=nothing.diag_embed(), q=nothing)
    limits = interior.charnes_cooper(program)
    outcomes, unit = _outcomes(fitness.batch, count)
    periods = outcomes.shape[1]
    system = _WithExcesses(
        limits,
        outcomes,
        c=pad(torch.cat([limits.c, tail], 1), (0, periods), value=1),
        b=pad(limits.b, (0, 2 * periods)),
        is_inequality=pad(limits.is_inequality, (0, 2 * periods), value=1),
    )
    v, z = mehrotra.minimise(system)
    point, solved = interior.settled(program, v[:, :count])

    # CVaR is the least mean return over all probabilities of at most 1 / tail. So the highest mean
    # under any one of them is a bound. What they lack of summing to 1 is charged in full.
    on_limits, _, on_periods = system.by_limit(z / tail)
    means = matvec(outcomes.mT, on_periods.relu().minimum(1 / tail))
    slopes, constant, total = means[:, :count], means[:, count], means[:, -1]
    reach = program.upper.maximum(-program.lower).sum(1) + 1
    charge = (1 - total).abs() * reach * outcomes.abs().amax((1, 2))
    bound = constant - linear_minimum(program, -slopes, limits.on_rows(on_limits)) + charge
    return point, unit * bound, torch.where(solved, Status.OK, Status.FAILED)


@dataclass(frozen=True)
class _WithExcesses:
    """A `System` in v = (x, 1, a, u), whose limits are `limits`, then u, then u + return + a."""

    limits: interior.Scaled
    outcomes: Tensor  # [M, T, J + 2]: times (x, 1, a), each period's return + a
    c: Tensor
    b: Tensor
    is_inequality: Tensor

    def curvature(self, v: Tensor) -> Tensor:
        return torch.zeros_like(v)

    def times(self, v: Tensor) -> Tensor:
        few, u = self._by_variable(v)
        return torch.cat([self.limits.times(few[:, :-1]), u, u + matvec(self.outcomes, few)], 1)

    def transposed_times(self, z: Tensor) -> Tensor:
        on_limits, on_signs, on_periods = self.by_limit(z)
        few = pad(self.limits.transposed_times(on_limits), (0, 1))
        return torch.cat([few + matvec(self.outcomes.mT, on_periods), on_signs + on_periods], 1)

    def factorised(self, weight: Tensor) -> Callable[[Tensor], Tensor]:
        of_limits, of_signs, of_periods = self.by_limit(weight)
        diagonal = of_signs + of_periods
        share = of_periods / diagonal
        rooted = evenly_padded(self.outcomes * (of_signs * share).sqrt()[..., None])
        order = self.outcomes.shape[2]
        of_outcomes = (rooted.mT @ rooted)[:, :order, :order]
        schur = pad(self.limits.normal_matrix(of_limits), (0, 1, 0, 1)) + of_outcomes
        solve_few = mehrotra.cholesky_solver(schur)

        def solve(right: Tensor) -> Tensor:
            for_few, for_u = self._by_variable(right)
            few = solve_few(for_few - matvec(self.outcomes.mT, share * for_u))
            return torch.cat([few, for_u / diagonal - share * matvec(self.outcomes, few)], 1)

        return solve

    def by_limit(self, values: Tensor) -> tuple[Tensor, ...]:
        periods = self.outcomes.shape[1]
        return values.tensor_split([-2 * periods, -periods], 1)

    def _by_variable(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.tensor_split([self.outcomes.shape[2]], 1)


def _outcomes(batch: Batch, count: int) -> tuple[Tensor, Tensor]:
    """`outcomes` for `count` variables, all 0 in padding, and the typical return [M] that is 1."""
    assert batch.returns is not None
    region = batch.region
    slopes = batch.returns
    unit = slopes.abs().amax(1).mean(1) / 4
    unit = unit.where(unit > 0, 1)
    if region.segments.is_cut:
        slopes = slopes.gather(2, region.segments.owner[:, None].expand(-1, slopes.shape[1], -1))
    constant = torch.zeros_like(slopes[..., :1])
    if batch.series is not None and not region.fully_invested:
        constant = batch.series[..., :1]
        slopes = slopes - constant
    periods_per_year = batch.periods_per_year[:, None, None]
    if region.cost is not None:
        slopes = slopes - region.cost[:, None] / periods_per_year
    if region.fixed_cost is not None:
        constant = constant - region.fixed_cost[:, None, None] / periods_per_year
    returns = torch.cat([pad(slopes, (0, count - slopes.shape[2])), constant], 2)
    return batch.padded(pad(returns / unit[:, None, None], (0, 1), value=1).mT, 0).mT, unit
