"""The rows of an entropic risk or a fourth moment. With probabilities p, each is the least of

    level + z radius + z sum(p f(u / z)),   for z >= 0 and excesses u >= loss - level,

where f is exp(x) - 1, or x^4 / 4 without a level (Ben-Tal and Teboulle, 2007).

Newton's method on f(u / z) overflows as z falls to 0, which it does whenever the worst periods
alone decide an entropic risk. So each step takes the tangent where the multipliers say that it is:
a period's price is p f'(u / z), which gives its tilt u / z. The variable that stands for u is its
distance from z x tilt, and starts each step at 0.
"""

import copy
from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.terms.base import Minorant
from torchswarm.problem.terms.envelopes import Entropic, FourthPower
from torchswarm.problem.terms.measure import ScenarioRisk
from torchswarm.problem.terms.scenarios import Scenarios
from torchswarm.solvers.convex.interior.blocks import EMPHASIS_OF_ONE, Factorised
from torchswarm.solvers.convex.interior.cones import SecondOrder
from torchswarm.solvers.convex.interior.linalg import outer
from torchswarm.solvers.convex.interior.scenario_block import ScenarioBlock

_EMPHASIS_OF_Z = 0.05


class TiltedBlock(ScenarioBlock):
    """Its last level is z. Its second head is z >= 0, and it has no tail."""

    is_curved = True

    @abstractmethod
    def _at_slope(self, slope: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where f' is `slope` [M, T]: the tilt, f and f''."""

    @property
    @abstractmethod
    def _radius(self) -> float: ...

    def _state_envelope(self, allowance: Tensor, often: Tensor) -> tuple[Tensor, Tensor]:
        self._z = self._levels.stop - 1
        self._on_levels = self._is_real[:, None].repeat(1, len(self.first_levels), 1)
        self._on_levels[:, -1] = 0
        self._heads = pad(allowance[:, None], (0, 0, 0, 1))
        self._heads[:, 0, self._levels] = -1
        self._heads[:, 1, self._z] = 1
        self._in_head, self._in_tail = self._shares, often[:, :0]
        self._stiffness = 0 * often
        self.cone = 0
        ones = torch.ones_like(often[:, :1])
        return torch.cat([EMPHASIS_OF_ONE * ones, _EMPHASIS_OF_Z * ones], 1), pad(ones, (0, 1))

    def start(self, shared: Tensor) -> Tensor:
        return self._at_zero(super().start(shared))

    def carried_over(self, own: Tensor, before: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """A price is a ratio of two multipliers, and both vanish under a slack cap.

        That would magnify a step's error in it, so the price itself takes the step instead.
        """
        old, new = before.split(self._sizes, 1), list(z.split(self._sizes, 1))
        shrunk = (new[3][:, :1] / old[3][:, :1]).clamp(max=1)
        new[2] = new[2].lerp(shrunk * (new[2] + (1 - shrunk) * old[2]), self._is_real)
        return self._at_zero(own), torch.cat(new, 1)

    def _at_zero(self, own: Tensor) -> Tensor:
        return own * pad(1 - self._is_real, (0, self._sizes[0]), value=1)

    def linearised(self, shared: Tensor, s: Tensor, z: Tensor) -> tuple[Self, Tensor | None]:
        _, _, on_excess, on_heads, _ = z.split(self._sizes, 1)
        prices = on_excess / on_heads[:, :1]
        tilt, f, bend = (each * self._is_real for each in self._at_slope(prices / self._shares))
        block = copy.copy(self)
        block._on_levels = torch.cat([self._on_levels[:, :-1], tilt[:, None]], 1)
        block._in_head = prices.where(self._scenarios.is_real, self._shares)
        block._heads = self._heads.clone()
        block._heads[:, 0, self._z] = -self._radius - (self._shares * f).sum(1)
        block._stiffness = self._shares * bend * (on_heads[:, :1] / s[:, -1:])
        return block, None

    def own_curvature(self, own: Tensor) -> Tensor:
        return own * pad(self._stiffness, (0, self._sizes[0]))

    def importance(self) -> Tensor:
        """A tangent is far off in a period whose price is vanishing, and there that is harmless."""
        return pad(self._in_head.clamp(max=1), (2 * self._sizes[0], 2), value=1)

    def factorised(self, weight: Tensor, cone: SecondOrder | None) -> Factorised:
        matrix, solve_own = super().factorised(weight, cone)
        assert isinstance(matrix, Tensor)
        return Factorised(matrix + outer(self._heads[:, 1], weight[:, -1:]), solve_own)

    def _on_excesses(self, of_tail: Tensor) -> Tensor:
        return self._stiffness


class EntropicBlock(TiltedBlock):
    first_levels = (0.0, 0.3)

    def _at_slope(self, slope: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return slope.log(), slope - 1, slope

    @property
    def _radius(self) -> float:
        assert isinstance(self._risk.envelope, Entropic)
        return self._risk.envelope.radius


class FourthPowerBlock(TiltedBlock):
    """If gains count too, each period is followed by its mirror image about the mean."""

    first_levels = (1.0,)
    _radius = 0.75

    def __init__(
        self, risk: ScenarioRisk, scenarios: Scenarios, unit: Tensor, allowance: Tensor, level: int
    ) -> None:
        assert isinstance(risk.envelope, FourthPower)
        self._unmirrored = scenarios if risk.envelope.counts_gains else None
        scenarios = scenarios if self._unmirrored is None else _mirrored(scenarios)
        super().__init__(risk, scenarios, unit, allowance, level)

    def _at_slope(self, slope: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        tilt = slope ** (1 / 3)
        return tilt, slope * tilt / 4, 3 * tilt.square()

    def _minorant(self, prices: Tensor, flows: Tensor, weights: Tensor) -> Minorant:
        if self._unmirrored is None:
            return super()._minorant(prices, flows, weights)
        prices = prices[:, ::2] - prices[:, 1::2]
        return self._risk.minorant(prices, prices, weights, self._unmirrored)


def _mirrored(scenarios: Scenarios) -> Scenarios:
    def paired(values: Tensor) -> Tensor:
        """[M, X, T] -> [M, X, 2 T]"""
        centred = scenarios.centred(values)
        return torch.stack([centred, -centred], 3).flatten(2)

    cash, often = scenarios.cash, scenarios.frequencies
    return scenarios.replaced(
        returns=paired(scenarios.returns.mT).mT,
        periods=2 * scenarios.count,
        cash=None if cash is None else paired(cash[:, None])[:, 0],
        frequencies=None if often is None else often.repeat_interleave(2, 1),
    )
