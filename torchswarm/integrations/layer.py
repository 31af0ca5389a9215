"""The optimiser as a layer of a PyTorch model."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.checks import number
from torchswarm.errors import warn
from torchswarm.pipeline.solve import solve
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.objectives import ObjectiveChoice, as_objective
from torchswarm.problem.status import Status, has_weights
from torchswarm.solvers.base import Solver
from torchswarm.solvers.exact import Exact
from torchswarm.solvers.gradients.tracked import check_differentiable
from torchswarm.strategy import check_choices

_LONG_ONLY = Constraints()
_EXACT = Exact()
_PASSED_ON = ("objective", "constraints", "solver", "covariance", "l2", "periods_per_year")


class PortfolioLayer(torch.nn.Module):
    """Optimal weights as a differentiable function of forecasts. It calls `solve`.

    Args:
        objective: "sharpe", "variance", "return", "sortino", a `Utility`, a measure of risk or a
            `Ratio`. One whose weights would jump, such as "cvar", needs `l2`.
        constraints: any linear limits, caps on risk or holding limits. By default, long-only.
        solver: `Exact`, or a `Swarm` with its finish.
        covariance: the estimator of `cov` from `returns`, as in `solve`.
        cost: as in `solve`. A tensor is kept in the `state_dict`, and a parameter is trained.
        l2: as in `solve`.
        periods_per_year: the clock of `covariance`.

    Raises:
        InputError: if a setting is malformed, or has no gradient.

    Example:
        >>> import torch
        >>> mean = torch.tensor([0.06, 0.02], requires_grad=True)
        >>> weights = ts.PortfolioLayer(ts.Utility(2))(mean, 0.04 * torch.eye(2))
        >>> weights[0].backward()
        >>> weights.detach(), mean.grad
        (tensor([0.7500, 0.2500]), tensor([ 6.2500, -6.2500]))
    """

    def __init__(
        self,
        objective: ObjectiveChoice = "sharpe",
        constraints: Constraints | None = _LONG_ONLY,
        *,
        solver: Solver = _EXACT,
        covariance: Any = "single-index",
        cost: Any = 0.0,
        l2: float = 0.0,
        periods_per_year: float = 1.0,
    ) -> None:
        super().__init__()
        check_choices(objective, constraints, solver, clustered=True)
        check_differentiable(as_objective(objective), constraints, solver, number("l2", l2, 0))
        self.objective = objective
        self.constraints = constraints
        self.solver = solver
        self.covariance = covariance
        self.l2 = l2
        self.periods_per_year = periods_per_year
        if isinstance(cost, Tensor) and not isinstance(cost, torch.nn.Parameter):
            self.register_buffer("cost", cost)
        else:
            self.cost = cost

    def forward(
        self,
        mean: Any = None,
        cov: Any = None,
        *,
        returns: Any = None,
        holdings: Any = None,
        mask: Any = None,
        clusters: Any = None,
    ) -> Tensor:
        """The weights. A problem that has no portfolio gets zeros, no gradient, and a warning.

        Args:
            mean: [M, N], or [N] for one problem.
            cov: [M, N, N], or [N, N] for all.
            returns: [M, T, N], the scenarios. They also give the moments that are not given.
            holdings: [M, N], the current weights.
            mask: [M, N], False for padding.
            clusters: [M, N], for cluster budgets.

        Returns:
            [M, N], or [N] for one problem, on the inputs' device and in their dtype.

        Raises:
            InputError: as `solve` does.
        """
        given = {"returns": returns, "holdings": holdings, "mask": mask, "clusters": clusters}
        # A compiled model runs the layer as it is. The compiler is slow to import for nothing.
        may_compile = "torch._dynamo" in sys.modules
        weights = torch.compiler.disable(self._weights) if may_compile else self._weights
        return weights(mean, cov, given)

    def _weights(self, mean: Any, cov: Any, given: dict[str, Any]) -> Tensor:
        settings = {name: getattr(self, name) for name in _PASSED_ON}
        solution = solve(mean, cov, cost=self.cost, differentiable=True, **given, **settings)
        status = solution.status[:, 0].cpu()
        if failed := (~has_weights(status)).nonzero()[:, 0].tolist():
            warn(
                f"{len(failed)} of {len(status)} problems have no portfolio (the first, number "
                f"{failed[0]}, is {Status(int(status[failed[0]]))}), so their weights and "
                "gradients are 0; relax the limits, or use solve, which gives each one's status"
            )
        axes = ((mean, 2), (cov, 3), (given["returns"], 3))
        is_batch = any(_dimensions(value) == batched for value, batched in axes)
        return solution.weights[:, 0] if is_batch else solution.weights[0, 0]

    def extra_repr(self) -> str:
        """The problem that it solves, as PyTorch prints it."""
        return f"{self.objective!r}, {self.constraints!r}"


def _dimensions(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + _dimensions(value[0])
    return value.ndim if isinstance(value, Tensor) else np.ndim(value)
