"""The rows of the conic program that bound a risk, a block of them for each."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchswarm.problem.terms.base import Minorant
from torchswarm.solvers.convex.interior.cones import SecondOrder
from torchswarm.solvers.convex.interior.linalg import LowRank

EMPHASIS_OF_ONE = 0.5  # of a row or a cone that stands alone, beside 1 for all of a kind


class Factorised(NamedTuple):
    """A block's share of the normal matrix, and what solves for its own variables."""

    matrix: Tensor | LowRank
    solve_own: Callable[[Tensor], Tensor] | None = None


class RiskBlock(ABC):
    """The rows that say  risk / unit <= allowance . shared,  each of them at least 0.

    The X shared variables start with the weights, and then k. A block may add its own.

    Attributes:
        emphasis: [M, rows], as in `Cones`.
        least_slack: [M, rows], from which to start.
        cone: how many of its last rows make a second-order cone.
        own: how many variables it has to itself.
        first_levels: where each of its levels starts. These are its scalars among the shared ones.
        is_curved: whether its own variables have a curvature.
    """

    emphasis: Tensor
    least_slack: Tensor
    cone: int
    own = 0
    first_levels: tuple[float, ...] = (0.0,)
    is_curved = False

    @abstractmethod
    def times(self, shared: Tensor) -> Tensor: ...

    @abstractmethod
    def transposed_times(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def factorised(self, weight: Tensor, cone: SecondOrder | None) -> Factorised:
        """Given the weights of its linear rows, and the scaling of its cone."""

    @abstractmethod
    def dual(self, z: Tensor, weights: Tensor) -> tuple[Tensor, Minorant]:
        """The multiplier [M] on a unit of the risk itself, and a minorant of that risk."""

    def own_times(self, own: Tensor) -> Tensor:
        return torch.zeros_like(self.emphasis)

    def own_transposed_times(self, z: Tensor) -> Tensor:
        return z[:, :0]

    def start(self, shared: Tensor) -> Tensor:
        """Its own variables, at which to start."""
        return shared[:, :0]

    def linearised(self, shared: Tensor, s: Tensor, z: Tensor) -> tuple[Self, Tensor | None]:
        """If its rows are not linear: their tangents, and their share of the Hessian."""
        return self, None

    def own_curvature(self, own: Tensor) -> Tensor:
        """The Hessian of its own variables, times these."""
        return torch.zeros_like(own)

    def carried_over(self, own: Tensor, before: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """What the next step takes for its own variables, and for z, which was `before`."""
        return own, z

    def importance(self) -> Tensor:
        """[M, rows]: how much of each row's residual counts as an error."""
        return torch.ones_like(self.emphasis)
