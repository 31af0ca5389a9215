"""Proven bounds on the optimum. They hold for any point and any multipliers, however poor.

A convex function lies above its tangent, and the tangent's least value over the limits is
bounded by weak duality. So the proof rests on nothing that a solver claims.
"""

from dataclasses import replace

import torch
from torch import Tensor, inf

from torchswarm.problem.layout import BUDGET
from torchswarm.problem.program import Answer, Program
from torchswarm.runtime.products import matvec

WEAK = 1e-3  # a floor on volatility below this share of the assets' own is worth a second try
RIDGE = 1e-11  # lets a singular covariance be factored


def linear_minimum(program: Program, slope: Tensor, multipliers: Tensor) -> Tensor:
    """A lower bound [M] on slope.x over the limits: the Lagrangian dual at `multipliers`."""
    reduced = slope - (multipliers[..., None] * program.rows).sum(1)
    over_bounds = (reduced * program.lower).minimum(reduced * program.upper).sum(1)
    return over_bounds + (multipliers * program.floors).minimum(multipliers * program.caps).sum(1)


def linearised(program: Program, answer: Answer) -> tuple[Program, Answer]:
    """Each quadratic limit as a row: its tangent at the point, which cuts off no feasible one."""
    if program.quadratics is None or answer.on_quadratics is None:
        return program, answer
    slopes, levels = program.quadratics.tangents(answer.point)
    caps = (slopes * answer.point[:, None]).sum(2) + (1 - levels) / 2
    scale = slopes.abs().amax(2)
    scale = scale.where(scale > 0, 1)
    rows = slopes / scale[..., None]
    reach = (rows.abs() * program.upper.maximum(-program.lower)[:, None]).sum(2)
    program = replace(
        program,
        rows=torch.cat([program.rows, rows], 1),
        floors=torch.cat([program.floors, (caps / scale).minimum(-reach) - 1], 1),
        caps=torch.cat([program.caps, (caps / scale).minimum(reach + 1)], 1),
        quadratics=None,
    )
    multipliers = torch.cat([answer.multipliers, -answer.on_quadratics * scale], 1)
    return program, Answer(answer.point, multipliers, answer.status)


def dual_bound(program: Program, answer: Answer, least_risk: Tensor | float) -> Tensor:
    """A score [M] that nothing within the limits beats. A ratio needs a floor on volatility."""
    x = answer.point
    Px = matvec(program.P, x)
    variance = (Px * x).sum(1)
    mean = (program.q * x).sum(1)
    if not program.ratio:
        # The Frank-Wolfe gap: the most that the tangent at x can rise within the limits.
        rise = variance - mean - linear_minimum(program, Px - program.q, answer.multipliers)
        return mean - variance / 2 + rise.relu()
    # With t = variance / mean, every feasible v has t q.v <= x.P.v + slack, and by the
    # Cauchy-Schwarz inequality x.P.v <= vol(x) vol(v). Dividing by t vol(v) bounds its ratio.
    trade_off = variance / mean
    slack = -linear_minimum(program, Px - trade_off[:, None] * program.q, answer.multipliers)
    excess = slack.relu() / (trade_off * least_risk).abs()  # a floor of -0.0 would prove anything
    return (mean / variance.sqrt() + excess).where(mean > 0, inf)


def cone_bound(program: Program, answer: Answer, per_unit: Tensor) -> Tensor:
    """A ratio [M] that nothing within the limits beats, even if they allow weights near zero.

    As in `dual_bound`, but the slack at v is bounded by a multiple of its length, and the
    volatility of v is at least `per_unit` times that length.
    """
    x = answer.point
    Px = matvec(program.P, x)
    variance = (Px * x).sum(1)
    mean = (program.q * x).sum(1)
    trade_off = variance / mean
    multipliers = answer.multipliers
    reduced = Px - trade_off[:, None] * program.q - (multipliers[..., None] * program.rows).sum(1)
    # A term adds no slack if its limit keeps it from being negative.
    of_bounds = reduced.abs() * ((reduced * program.lower).minimum(reduced * program.upper) < 0)
    is_loose = (multipliers * program.floors).minimum(multipliers * program.caps) < 0
    of_rows = ((multipliers * is_loose)[..., None] * program.rows).abs().sum(1)
    slack = (of_bounds + of_rows).norm(dim=1)
    return (mean / variance.sqrt() + slack / (trade_off * per_unit.abs())).where(mean > 0, inf)


def volatility_per_unit(P: Tensor, usable: Tensor) -> Tensor:
    """A lower bound [M], 0 at worst, on the volatility of weights of length 1: trace(P^-1)^-1/2."""
    identity = torch.eye(P.shape[1], dtype=P.dtype, device=P.device)
    factor, failed = torch.linalg.cholesky_ex(P + (~usable).diag_embed())
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    variance = 1 / inverse.square().sum(2).sum(1) - RIDGE
    return variance.relu().sqrt().where(failed == 0, 0)


def least_volatility(P: Tensor, lower: Tensor, upper: Tensor, weights: Tensor) -> Tensor:
    """A lower bound [M], 0 at worst, over all weights within the bounds that sum to 1.

    No portfolio's volatility is below its product with the marginal volatilities at `weights`.
    That product is least with every weight on its floor, and the rest in the lowest marginal.
    """
    Pw = matvec(P, weights)
    marginal = Pw / (Pw * weights).sum(1, keepdim=True).sqrt()
    usable = (lower != 0) | (upper != 0)
    lowest = marginal.where(usable, inf).amin(1, keepdim=True)
    bound = (BUDGET * lowest[:, 0] + ((marginal - lowest) * lower).sum(1)).nan_to_num(0)
    weak = (bound < WEAK * marginal.abs().amax(1)).nonzero()[:, 0]
    if len(weak):
        largest_square_sum = lower.square().maximum(upper.square()).sum(1)
        unbounded = _without_bounds(P[weak], usable[weak], largest_square_sum[weak])
        bound[weak] = bound[weak].maximum(unbounded)
    return bound.relu()


def _without_bounds(P: Tensor, usable: Tensor, largest_square_sum: Tensor) -> Tensor:
    """From the global minimum variance, budget^2 / (1' P^-1 1), less what the ridge can add."""
    identity = torch.eye(P.shape[1], dtype=P.dtype, device=P.device)
    factor, failed = torch.linalg.cholesky_ex(P + RIDGE * identity)
    whitened = torch.linalg.solve_triangular(factor, usable[..., None].to(P), upper=False)
    variance = BUDGET**2 / whitened.square().sum((1, 2)) - RIDGE * largest_square_sum
    return (variance / 2).relu().sqrt().where(failed == 0, 0)  # halved: a margin for rounding
