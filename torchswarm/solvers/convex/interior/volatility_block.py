"""The rows of a volatility: one cone, whose tail is a root of the covariance times the weights."""

from abc import abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchswarm.problem.covariance import FactorCovariance
from torchswarm.problem.terms.base import Minorant
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.runtime.products import matvec, vecmat
from torchswarm.solvers.convex.interior.blocks import EMPHASIS_OF_ONE, Factorised, RiskBlock
from torchswarm.solvers.convex.interior.cones import SecondOrder
from torchswarm.solvers.convex.interior.linalg import LowRank, gram, outer


class VolatilityBlock(RiskBlock):
    """With a `mean` [M, n] the risk is the volatility less that return, which the head has."""

    def __init__(
        self, risk: Volatility, unit: Tensor, allowance: Tensor, mean: Tensor | None = None
    ) -> None:
        self._unit, self._mean = unit, mean
        if mean is not None:
            allowance = allowance + pad(
                mean / unit[:, None], (0, allowance.shape[1] - mean.shape[1])
            )
        self.cone = 1 + self._state_rows(risk, allowance)
        self.emphasis = pad(torch.full_like(unit[:, None], EMPHASIS_OF_ONE), (0, self.cone - 1))
        self.least_slack = self.emphasis / EMPHASIS_OF_ONE

    @abstractmethod
    def _state_rows(self, risk: Volatility, head: Tensor) -> int:
        """Returns the length of the tail."""

    @abstractmethod
    def _along(self, direction: Tensor) -> Minorant:
        """The product of a `direction` with the root times the weights."""

    def dual(self, z: Tensor, weights: Tensor) -> tuple[Tensor, Minorant]:
        """A length is at least the product with any direction of length 1."""
        length = z[:, 1:].norm(dim=1).maximum(z[:, 0])
        minorant = self._along(-z[:, 1:] / length[:, None])
        if self._mean is not None:
            minorant = minorant._replace(slope=minorant.slope - self._mean)
        return z[:, 0] / self._unit, minorant


class DenseBlock(VolatilityBlock):
    def _state_rows(self, risk: Volatility, head: Tensor) -> int:
        self._root = risk.root()
        tail = pad(self._root / self._unit[:, None, None], (0, head.shape[1] - self._root.shape[2]))
        self._rows = torch.cat([head[:, None], tail], 1)
        self._unscaled = gram(tail) - outer(head, torch.ones_like(head))
        return tail.shape[1]

    def times(self, shared: Tensor) -> Tensor:
        return matvec(self._rows, shared)

    def transposed_times(self, z: Tensor) -> Tensor:
        return vecmat(z, self._rows)

    def factorised(self, weight: Tensor, cone: SecondOrder | None) -> Factorised:
        assert cone is not None
        along_axis = outer(self.transposed_times(cone.axis), 2 * cone.size)
        return Factorised(along_axis.addcmul_(cone.size[..., None], self._unscaled))

    def _along(self, direction: Tensor) -> Minorant:
        affine = vecmat(direction, self._root)
        return Minorant(affine[:, :-1], affine[:, -1])


class FactorBlock(VolatilityBlock):
    """The tail has the exposures to the factors, and then each specific risk."""

    def _state_rows(self, risk: Volatility, head: Tensor) -> int:
        assert isinstance(risk.cov, FactorCovariance)
        cov = risk.cov.scaled(self._unit**-2)
        self._spare = (0, head.shape[1] - cov.specific.shape[1])
        self._rows = torch.cat([head[:, None], pad(cov.loadings, self._spare)], 1)
        self._specific = cov.specific.sqrt()
        return sum(cov.loadings.shape[1:])

    def times(self, shared: Tensor) -> Tensor:
        own = self._specific * shared[:, : self._specific.shape[1]]
        return torch.cat([matvec(self._rows, shared), own], 1)

    def transposed_times(self, z: Tensor) -> Tensor:
        on_rows, own = z.tensor_split([self._rows.shape[1]], 1)
        return vecmat(on_rows, self._rows) + pad(self._specific * own, self._spare)

    def factorised(self, weight: Tensor, cone: SecondOrder | None) -> Factorised:
        assert cone is not None
        along_axis = self.transposed_times(cone.axis) * 2**0.5
        rows = torch.cat([self._rows, along_axis[:, None]], 1) * cone.size.sqrt()[..., None]
        signs = pad(torch.ones_like(rows[:, 1:, 0]), (1, 0), value=-1)
        return Factorised(
            LowRank(pad(cone.size * self._specific.square(), self._spare), rows, signs)
        )

    def _along(self, direction: Tensor) -> Minorant:
        slope = self.transposed_times(pad(direction, (1, 0)))[:, : self._specific.shape[1]]
        return Minorant(slope * self._unit[:, None], torch.zeros_like(self._unit))
