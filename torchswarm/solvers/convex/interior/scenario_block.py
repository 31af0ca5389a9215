"""The rows of any measure on scenarios, with its variables eliminated period by period.

Each period has an excess u, and for drawdowns a depth d. With the period's return r, the rows are

    d >= 0,   d - the previous d + r >= 0         for drawdowns, whose loss is d; any other is -r
    u - loss + level >= 0                         where only a `TailMean` has a level
    allowance - level - sum(u) / count >= 0, u >= 0    or else, as a cone, allowance >= rms(u)

as in Rockafellar and Uryasev (2000) and Chekhlov, Uryasev and Zabarankin (2005). So the matrix that
is factored is as large as the assets, however many periods there are.
"""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.terms.base import Minorant
from torchswarm.problem.terms.envelopes import MeanLoss, RootMeanSquare, TailMean
from torchswarm.problem.terms.losses import RUINED, Losses, log_tangent
from torchswarm.problem.terms.measure import ScenarioRisk
from torchswarm.problem.terms.scenarios import Scenarios
from torchswarm.runtime.products import matvec, vecmat
from torchswarm.solvers.convex.interior.blocks import EMPHASIS_OF_ONE, Factorised, RiskBlock
from torchswarm.solvers.convex.interior.cones import SecondOrder
from torchswarm.solvers.convex.interior.linalg import Ladder, following, gram, outer, previous

_FIRST_EXCESS = 0.3


class ScenarioBlock(RiskBlock):
    """`level` is its level's place among the shared variables, the last of which is the costs."""

    def __init__(
        self, risk: ScenarioRisk, scenarios: Scenarios, unit: Tensor, allowance: Tensor, level: int
    ) -> None:
        if not isinstance(risk.envelope, MeanLoss | RootMeanSquare | TailMean):
            raise NotImplementedError(
                f"the interior-point method has no rows for a {type(risk.envelope).__name__}; "
                "add them to ScenarioBlock, or state the measure with a known envelope"
            )
        self._risk, self._scenarios, self._unit, self._level = risk, scenarios, unit, level
        _, periods, self._k = scenarios.returns.shape
        self._table = self._simple = (
            _table(risk, scenarios, allowance.shape[1]) / unit[:, None, None]
        )
        self._is_chained = risk.measure.losses is not Losses.RETURNS
        is_real = scenarios.is_real.to(unit)
        self._follows = pad(is_real[:, 1:], (1, 0))  # in padding each depth stands alone
        has_level = isinstance(risk.envelope, TailMean)
        self._on_level = is_real * has_level
        self._head = allowance.clone()
        self._head[:, level] = -float(has_level)

        share = 1 / risk.envelope.count[:, None]
        is_norm = isinstance(risk.envelope, RootMeanSquare)
        self._in_head, self._in_tail = (
            (0 * share, share.sqrt()) if is_norm else (share, 0 * share + 1)
        )
        self.cone = (1 + periods) * is_norm
        self.own = periods * (1 + self._is_chained)
        self._sizes = [periods * self._is_chained] * 2 + [periods, 1, periods]

        ones = torch.ones_like(is_real)
        chain = ones[:, : self._sizes[0]]
        each = torch.cat([chain, chain, ones, EMPHASIS_OF_ONE * periods * ones[:, :1]], 1)
        self.emphasis = torch.cat([each, ones * (not is_norm)], 1) / periods
        step = chain * (scenarios.unit / unit)[:, None]
        excess = _FIRST_EXCESS * ones
        self.least_slack = torch.cat([step, step, excess, ones[:, :1], excess * (not is_norm)], 1)

    def start(self, shared: Tensor) -> Tensor:
        returns = matvec(self._table, shared)
        if not self._is_chained:
            return (-returns).relu()
        return Losses.DRAWDOWNS.of(returns).repeat(1, 2)

    def times(self, shared: Tensor) -> Tensor:
        returns = matvec(self._table, shared)
        level = self._on_level * shared[:, self._level, None]
        nothing = torch.zeros_like(returns)
        first = [nothing, returns, level] if self._is_chained else [returns + level]
        return torch.cat([*first, (self._head * shared).sum(1, keepdim=True), nothing], 1)

    def transposed_times(self, z: Tensor) -> Tensor:
        _, on_chain, on_excess, on_head, _ = z.split(self._sizes, 1)
        shared = vecmat(on_chain if self._is_chained else on_excess, self._table)
        shared[:, self._level] += (self._on_level * on_excess).sum(1)
        return shared + on_head * self._head

    def own_times(self, own: Tensor) -> Tensor:
        u, d = own.tensor_split([self._sizes[2]], 1)
        first = [d, d - self._follows * previous(d), u - d] if self._is_chained else [u]
        return torch.cat([*first, -self._in_head * u.sum(1, keepdim=True), self._in_tail * u], 1)

    def own_transposed_times(self, z: Tensor) -> Tensor:
        on_sign, on_chain, on_excess, on_head, on_tail = z.split(self._sizes, 1)
        u = on_excess - self._in_head * on_head + self._in_tail * on_tail
        if not self._is_chained:
            return u
        return torch.cat(
            [u, on_sign + on_chain - following(self._follows * on_chain) - on_excess], 1
        )

    def factorised(self, weight: Tensor, cone: SecondOrder | None) -> Factorised:
        """The head couples all periods. It is a change of rank one, by Sherman and Morrison."""
        _, _, _, of_head, of_tail = weight.split(self._sizes, 1)
        if cone is None:
            axis, of_axis = pad(torch.ones_like(of_head), (0, self._sizes[4])), of_head
            matrix, solve_apart = self._apart(weight, of_tail)
        else:
            axis, of_axis = cone.axis, 2 * cone.size
            matrix, solve_apart = self._apart(weight, cone.size * self._in_tail.square())
            matrix = matrix - outer(self._head, cone.size)
        axis = pad(axis, (weight.shape[1] - axis.shape[1], 0))
        on_own = self.own_transposed_times(axis)
        response = solve_apart(on_own)
        stiffness = 1 / (1 / of_axis + (on_own * response).sum(1, keepdim=True))
        by_period = sum(self._sizes[:3])
        absorbed = (weight * self.own_times(response))[:, :by_period]
        on_shared = self.transposed_times(torch.cat([-absorbed, axis[:, by_period:]], 1))

        def solve_own(right: Tensor) -> Tensor:
            return (
                solve_apart(right) - stiffness * (response * right).sum(1, keepdim=True) * response
            )

        return Factorised(matrix + outer(on_shared, stiffness), solve_own)

    def _apart(self, weight: Tensor, of_u: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Without the head: the Schur complement, and what solves for the own variables."""
        of_sign, of_chain, of_excess, _, _ = weight.split(self._sizes, 1)
        diagonal = of_u + of_excess
        passed_on = of_excess / diagonal
        of_loss = of_u * passed_on  # two springs in series
        if not self._is_chained:
            table = self._table * of_loss.sqrt()[..., None]
            table[..., self._level] = self._on_level * of_loss.sqrt()
            return gram(table), lambda right: right / diagonal

        # The depths' equations are tridiagonal, and so are those of the chain's multipliers.
        of_depth = of_sign + of_loss
        links = self._follows
        depths = Ladder(of_depth + of_chain * (1 - links), of_chain * links)
        flows = Ladder(
            1 / of_chain + (1 - following(links)) / of_depth, links * previous(1 / of_depth)
        )
        with_level = self._on_level * of_loss / of_depth  # how far a depth moves with the level
        table = self._table.clone()
        table[..., self._level] = with_level - links * previous(with_level)
        matrix = gram(flows.whitened(table))
        matrix[:, self._level, self._level] += (with_level * of_sign).sum(1)

        def solve(right: Tensor) -> Tensor:
            for_u, for_d = right.chunk(2, 1)
            d = depths.solve(for_d + passed_on * for_u)
            return torch.cat([for_u / diagonal + passed_on * d, d], 1)

        return matrix, solve

    def linearised(self, shared: Tensor, z: Tensor) -> tuple[Self, Tensor | None]:
        """A log return, k log(1 + r / k), is homogeneous, so its tangent has no constant."""
        if not self._risk.compounds:
            return self, None
        unit, k = self._unit[:, None], shared[:, self._k, None]
        returns = matvec(self._simple, shared) * unit / k
        slope, intercept = log_tangent(returns)
        block = copy.copy(self)
        block._table = self._simple * slope[..., None]
        bent = block._table.clone()
        bent[..., self._k] -= slope * returns / unit
        block._table[..., self._k] += intercept / unit
        curvature = z.split(self._sizes, 1)[1] * unit / k * (returns > RUINED - 1)
        return block, gram(bent * curvature.sqrt()[..., None])

    def dual(self, z: Tensor, weights: Tensor) -> tuple[Tensor, Minorant]:
        _, on_chain, on_excess, on_head, _ = z.split(self._sizes, 1)
        prices = (on_chain if self._is_chained else on_excess) / on_head
        return on_head[:, 0] / self._unit, self._risk.minorant(prices, weights, self._scenarios)


def _table(risk: ScenarioRisk, scenarios: Scenarios, shared: int) -> Tensor:
    """[M, T, X]: times the shared variables, each period's net return over the threshold."""
    width = scenarios.returns.shape[2]
    table = pad(scenarios.returns, (0, shared - width))
    is_real = scenarios.is_real.to(table)
    table[..., width] = -is_real * risk.measure.threshold / scenarios.periods_per_year[:, None]
    if scenarios.cash is not None:
        table[..., :width] -= scenarios.cash[..., None]
        table[..., width] += scenarios.cash
    if scenarios.costs is not None:
        table[..., -1] = -is_real / scenarios.periods_per_year[:, None]
    return table
