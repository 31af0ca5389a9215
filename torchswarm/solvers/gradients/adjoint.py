"""The backward pass: one solve of the KKT system on the active set (Amos and Kolter, 2017).

With directions B, binding rows A and their multipliers y, an optimum w satisfies

    B'(P w - t q + A'y) = 0    and    A w = levels.

P is the covariance with any ridge, and q the mean less the marginal cost of trading. The trade-off
t is variance / mean in a ratio, and otherwise 1. Call these equations r = 0, and their Jacobian in
the weights and the multipliers K. By the implicit function theorem, a loss with the gradient g in
the weights has the gradient -u' dr/dx in an input x, where K'u = (B'g, 0).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from torchswarm.problem.batched import Batched
from torchswarm.runtime import threads
from torchswarm.runtime.devices import float64_device
from torchswarm.runtime.precision import full_precision
from torchswarm.runtime.transfers import in_float64
from torchswarm.solvers.gradients.binding import ActiveSet

_DEPENDENT = 1e-13
_SINGULAR = 200  # roundings; a smaller pivot, beside entries near 1, is taken for 0


class Inputs(NamedTuple):
    """What gradients flow back to, each [M, N] unless it says so, with 0 for padding."""

    mean: Tensor
    holdings: Tensor
    cost: Tensor
    cov: Tensor  # [M, N, N], or under a factor model the factors' [M, K, K]
    loadings: Tensor  # [M, K, N], which is empty without one
    specific: Tensor

    @property
    def has_factors(self) -> bool:
        return self.loadings.numel() > 0

    def times_cov(self, vectors: Tensor) -> Tensor:
        """[M, X, N]"""
        if not self.has_factors:
            return vectors @ self.cov
        on_factors = vectors @ self.loadings.mT @ ((self.cov + self.cov.mT) / 2)
        return on_factors @ self.loadings + vectors * self.specific[:, None]

    def paid(self, weights: Tensor) -> Tensor:
        """[M], to trade to weights [M, N]."""
        return (self.cost * (weights - self.holdings).abs()).sum(1)


@dataclass(frozen=True)
class Score(Batched):
    """What is maximised: gain / sqrt(risk) where `is_ratio`, else gain - risk / 2. Each is [M]."""

    on_mean: Tensor
    on_cov: Tensor
    ridge: Tensor
    is_ratio: Tensor

    def gain(self, inputs: Inputs, weights: Tensor) -> Tensor:
        return self.on_mean * ((inputs.mean * weights).sum(1) - inputs.paid(weights))

    def times_risk(self, inputs: Inputs, vectors: Tensor) -> Tensor:
        """`vectors` [M, X, N] times P, which is symmetric."""
        products = inputs.times_cov(vectors)
        return self.on_cov[:, None, None] * products + self.ridge[:, None, None] * vectors


class Optimum(torch.autograd.Function):
    """Passes known optimal `weights` [M, N] on, as a function of the inputs."""

    @staticmethod
    def forward(
        ctx: Any, weights: Tensor, score: Score, active: ActiveSet, *inputs: Tensor
    ) -> Tensor:
        ctx.problem = score, active
        ctx.save_for_backward(weights, *inputs)
        return weights.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        weights, *given = (each.detach() for each in ctx.saved_tensors)
        inputs = Inputs(*given)
        wanted = Inputs(*ctx.needs_input_grad[3:])
        score, active = ctx.problem
        with (
            full_precision(weights.device),
            threads.sized_for(inputs.cov.numel() + inputs.loadings.numel()),
        ):
            in_mean, in_holdings, in_cost, in_Pw = _adjoint(inputs, weights, slope, score, active)
            in_cov: tuple[Tensor | None, ...] = None, None, None
            if inputs.has_factors and any(wanted[3:]):
                in_cov = _through_factors(inputs, weights, score.on_cov[:, None] * in_Pw)
            elif wanted.cov:  # symmetric, as the covariance must stay
                pair = torch.stack([score.on_cov[:, None] / 2 * in_Pw, weights], 1)
                in_cov = pair.mT @ pair.flip(1), None, None
            if wanted.holdings:
                in_weights = score.times_risk(inputs, in_Pw[:, None])[:, 0]
                in_holdings = in_holdings + active.untraded * in_weights
        return None, None, None, in_mean, in_holdings, in_cost, *in_cov


@torch.enable_grad()
def _through_factors(inputs: Inputs, weights: Tensor, slope: Tensor) -> tuple[Tensor, ...]:
    """The gradients in a factor model's three parts, given that in its product with the weights."""
    parts = [each.requires_grad_() for each in (inputs.cov, inputs.loadings, inputs.specific)]
    return torch.autograd.grad(inputs.times_cov(weights[:, None])[:, 0], parts, slope)


@torch.enable_grad()
def _adjoint(
    inputs: Inputs, weights: Tensor, slope: Tensor, score: Score, active: ActiveSet
) -> tuple[Tensor, ...]:
    """The gradients [M, N] in the mean, the holdings, the cost and P w, given that in the weights.

    P w is taken for an input of its own, so that autograd handles no matrix.
    """
    Pw = score.times_risk(inputs, weights[:, None])[:, 0]
    vectors = [each.requires_grad_() for each in (inputs.mean, inputs.holdings, inputs.cost, Pw)]
    slope = slope.where(active.untraded | active.movable, 0)  # even a NaN moves nothing else
    weights = inputs.holdings.where(active.untraded, weights)

    # The residual r, as a function of the inputs.
    q = score.on_mean[:, None] * (inputs.mean - inputs.cost * active.trades)
    gain = score.gain(inputs, weights).where(score.is_ratio, 1)[:, None]
    is_ratio = score.is_ratio[:, None]
    trade_off = ((Pw * weights).sum(1, keepdim=True) / gain).where(is_ratio, 1)
    stationarity = Pw - trade_off * q
    rows, levels = active.levels(weights, inputs.mean, inputs.holdings)

    # K, and one solve for both u and the multipliers, since K'(0, y) = (B'A'y, 0).
    with torch.no_grad():
        trade_off_slope = is_ratio * (2 * Pw - trade_off * q) / gain  # dt/dw
        right_sides = torch.stack([slope, -stationarity], 1)
        system = _System(inputs, score, q[:, None], trade_off_slope[:, None], rows, right_sides)
        diagonal = score.on_cov[:, None] * inputs.specific + score.ridge[:, None]
        is_diagonal = inputs.has_factors and not active.together.any()
        if is_diagonal and ((diagonal > 0) | ~active.alone).all():
            u, on_rows = system.by_woodbury((1 / diagonal).where(active.alone, 0))
        else:
            u, on_rows = system.along(active.directions)
        u_on_rows, multipliers = on_rows.unbind(2)

    # Autograd now finds -u' dr/dx, and adds g for the weights that follow their holdings.
    stationarity = stationarity + (multipliers[..., None] * rows).sum(1)
    change = (slope * weights - u * stationarity).sum() - (u_on_rows * levels).sum()
    return torch.autograd.grad(change, vectors)


class _System(NamedTuple):
    """K, and two right sides. In a ratio t moves with the weights, which takes q (dt/dw)' off P.

    Both methods give u [M, N] for the first side, and the parts [M, R, 2] on the rows for both.
    """

    inputs: Inputs
    score: Score
    q: Tensor  # each of these is some rows over the assets, [M, X, N]
    trade_off_slope: Tensor
    rows: Tensor
    right_sides: Tensor

    def along(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """One product restates all the rows along B."""
        by_asset = *self[2:], self.score.times_risk(self.inputs, directions.mT)
        along_B = torch.cat(by_asset, 1) @ directions
        qB, dtB, AB, targets, BPB = along_B.split([each.shape[1] for each in by_asset], 1)
        along, on_rows = solve_kkt(BPB - qB.mT * dtB, AB, targets.mT)
        return (directions * along[:, None, :, 0]).sum(2), on_rows

    def by_woodbury(self, give: Tensor) -> tuple[Tensor, Tensor]:
        """P is a diagonal, whose inverse is `give` [M, N], and a few factors.

        The unknowns are then u's exposures to those and to q, and the parts on the rows.
        """
        like, inputs = give, self.inputs
        factor_cov = self.score.on_cov[:, None, None] * (inputs.cov + inputs.cov.mT) / 2
        measured = torch.cat([inputs.loadings, self.q, self.rows], 1)
        acting = torch.cat([factor_cov @ inputs.loadings, -self.trade_off_slope, self.rows], 1)
        give, measured, acting, right = map(
            in_float64, (give[:, None], measured, acting, self.right_sides)
        )
        # Each equation and its unknown are scaled, so that no unit passes for a dependence.
        units = (measured.square() * give).sum(2, keepdim=True).sqrt()
        units = units.where(units > 0, 1)
        count = self.rows.shape[1]
        sizes = torch.cat([units[:, :-count], 1 / units[:, -count:]], 1)
        measured, acting = measured * give / units, acting * sizes
        matrix = measured @ acting.mT
        matrix.diagonal(0, 1, 2)[:, :-count] += 1
        solved = torch.linalg.pinv(matrix, rtol=_DEPENDENT) @ (measured @ right.mT)
        u = give * (right - solved.mT @ acting)
        return u[:, 0].to(like), (solved * sizes)[:, -count:].to(like)


def solve_kkt(
    curvature: Tensor, rows: Tensor, targets: Tensor, changes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Solve K'z = (`targets` [M, F, X], `changes` or 0) for K = [[curvature, rows'], [rows, 0]].

    A degenerate optimum makes K singular: its rows are dependent, or it is not unique. It gets the
    least-squares answer of least length, which has no part in the directions that nothing decides.
    """
    if (host := float64_device(rows.device)) != rows.device:  # Apple's GPUs have no `lu_solve`
        given = curvature.to(host), rows.to(host), targets.to(host)
        along, on_rows = solve_kkt(*given, None if changes is None else changes.to(host))
        return along.to(rows.device), on_rows.to(rows.device)
    # Entries are scaled to about 1. An empty equation, as in padding, sets its unknown to 0.
    unit = curvature.abs().amax((1, 2), keepdim=True)
    unit = unit.where(unit > 0, 1)
    row_units = rows.abs().amax(2, keepdim=True)
    row_units = row_units.where(row_units > 0, 1)
    rows = rows / row_units
    count = rows.shape[1]
    matrix = torch.cat([torch.cat([curvature.mT / unit, rows.mT], 2), pad(rows, (0, count))], 1)
    is_empty = matrix.abs().amax(2) == 0
    matrix.diagonal(0, 1, 2).add_(is_empty)
    right = pad(targets, (0, 0, 0, count))
    if changes is not None:
        right = torch.cat([targets, changes * unit / row_units], 1)
    right = right.masked_fill(is_empty[..., None], 0)

    # After `torch.set_num_threads`, MKL corrupts a batch of large factors that threads share.
    with threads.sized_for(0):
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    rounding = _SINGULAR * torch.finfo(matrix.dtype).eps
    singular = ~(factors.diagonal(0, 1, 2).abs().amin(1) > rounding)
    if is_degenerate := bool(singular.any()):  # autograd must not go through their factors
        factors[singular] = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    solved = torch.linalg.lu_solve(factors, pivots, right)
    if is_degenerate:
        shortest = torch.linalg.pinv(matrix[singular], rtol=rounding) @ right[singular]
        solved = solved.index_put((singular,), shortest)
    along, on_rows = solved.tensor_split([-count], 1)
    return along / unit, on_rows / row_units
