"""Proven bounds on the optimum. They hold for any point and any multipliers, however poor.

A convex function lies above its minorants, and the least value of a minorant over the limits is
bounded by weak duality. So the proof rests on nothing that a solver claims.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, inf
from torch.nn.functional import pad

from torchswarm.problem.program import Optimum, Program
from torchswarm.problem.terms.base import RISKLESS, Minorant
from torchswarm.problem.terms.trades import over_steps
from torchswarm.runtime.transfers import largest

PROVEN = 2e-7  # the relative shortfall above which a problem is worth solving again
_AT_ZERO = 1e-11  # and the absolute one, in typical risks
WEAK = 3e-10  # a ratio's bound that is looser than this is worth a better floor on the risk
_VERY_WEAK = 1e-9  # and this one a factorisation
_REFUTED = 1 - 1e-4  # a bound below this share of a ratio that was reached proves nothing


class Duals(NamedTuple):
    """What a method offers as evidence. The last four serve a ratio alone.

    Attributes:
        on_rows: [M, R], positive on a floor and negative on a cap.
        on_caps: for each cap on risk, a multiplier [M] and a minorant of that risk.
        of_risk: a minorant of the objective's own risk.
        of_doubt: and one of the doubt in its gain.
        on_trades: [M, A], a slope in the trades. By default, that of their costs at the point.
        on_turnover: [M], the multiplier of a plan's cap on it.
        anchor: the weights [M, n] at which P is linearised, if not those of the point.
        loss: [M], the loss at which the denominator is linearised.
        trade_off: [M], the multiplier of the gain. By default it is variance / gain.
        least_risk: [M], a proven floor on the denominator.
    """

    on_rows: Tensor
    on_caps: Sequence[tuple[Tensor, Minorant]] = ()
    of_risk: Minorant | None = None
    of_doubt: Minorant | None = None
    on_trades: Tensor | None = None
    on_turnover: Tensor | None = None
    anchor: Tensor | None = None
    loss: Tensor | None = None
    trade_off: Tensor | None = None
    least_risk: Tensor | None = None


class Descent(NamedTuple):
    """Where a method stopped, which is yet to be proven."""

    point: Tensor  # [M, J]
    multipliers: Tensor  # [M, R], of the rows
    status: Tensor  # [M]

    def proven(self, program: Program) -> Optimum:
        return certified(program, self.point, self.status, Duals(self.multipliers))


def linear_minimum(program: Program, slope: Tensor, multipliers: Tensor) -> Tensor:
    """A lower bound [M] on slope.x over the linear limits: the Lagrangian dual at `multipliers`."""
    reduced = slope - (multipliers[..., None] * program.rows).sum(1)
    over_bounds = (reduced * program.lower).minimum(reduced * program.upper).sum(1)
    return over_bounds + (multipliers * program.floors).minimum(multipliers * program.caps).sum(1)


def is_infeasible(program: Program, duals: Duals) -> Tensor:
    """Which problems [M] the duals show to have no point at all, by Farkas's lemma."""
    nothing = torch.zeros_like(program.q)
    slope, constant = _with_caps(program, duals, nothing, nothing[:, 0], 0.0)
    size = duals.on_rows.abs().sum(1) + sum(multiplier.abs() for multiplier, _ in duals.on_caps)
    if duals.on_trades is not None:
        size = size + duals.on_trades.abs().amax(1)
    least = linear_minimum(program, slope, duals.on_rows) + constant
    return over_steps(least - 1e-13 * size, program.steps) > 0


def is_proven(program: Program, found: Optimum) -> Tensor:
    """Which scores [M] are as near to their bounds as any method need bring them."""
    return found.shortfall <= PROVEN * found.score.abs() + _AT_ZERO * program.typical_risk()


def certified(program: Program, point: Tensor, status: Tensor, duals: Duals) -> Optimum:
    """`point` with its score, and with the bound that the `duals` prove."""
    anchor = program.weights(point) if duals.anchor is None else duals.anchor
    marginal = torch.zeros_like(anchor) if program.P is None else program.P.times(anchor)
    variance = (marginal * anchor).sum(1).relu_()
    gain = program.gain(point)
    slope = program.by_variable(marginal)
    constant: Tensor | float = 0.0
    on_costs: Tensor | float = 0.0
    if duals.of_risk is not None:
        assert program.aversion is not None
        weight = program.aversion if duals.loss is None else program.aversion * duals.loss
        slope, constant = _plus(program, slope, constant, weight, duals.of_risk)
        on_costs = _on_costs(weight, duals.of_risk)
    trade_off: Tensor | float = 1.0
    if program.ratio:
        trade_off = variance / gain if duals.trade_off is None else duals.trade_off
    if program.on_trades is not None:
        on_costs = on_costs + trade_off * program.on_trades
    if program.trades is not None and program.weighs_trades and duals.on_trades is None:
        marginal = program.trades.marginal(program.trades.of(program.weights(point)))
        duals = duals._replace(on_trades=(0 * gain + on_costs)[:, None] * marginal)

    if program.risk is not None or duals.anchor is not None or program.steps > 1:
        score = program.score(point)
    else:
        score = gain / variance.sqrt() if program.ratio else gain - variance / 2
    if duals.of_doubt is not None:  # which leaves a linear gain that is nowhere lower
        program = program.replaced(q=program.q - program.by_variable(duals.of_doubt.slope))
    if not program.ratio:
        # The most that the objective's linearisation can reach within the limits.
        slope, constant = slope - program.q, constant - variance / 2
        slope, constant = _with_caps(program, duals, slope, constant, on_costs)
        bound = -linear_minimum(program, slope, duals.on_rows) - constant
        bound = bound if program.constant is None else bound + program.constant
        return Optimum(point, score, over_steps(bound, program.steps).maximum(score), status)
    assert isinstance(trade_off, Tensor)
    length = (variance if duals.loss is None else variance + duals.loss.square()).sqrt()
    bound = _ratio_bound(program, duals, slope, constant, on_costs, length, trade_off)
    is_void = trade_off.signbit() | (bound < _REFUTED * score)
    return Optimum(point, score, bound.masked_fill_(is_void, inf), status)


def _ratio_bound(
    program: Program, duals: Duals, slope: Tensor, constant: Tensor | float,
    on_costs: Tensor | float, length: Tensor, trade_off: Tensor,
) -> Tensor:  # fmt: skip
    """By the Cauchy-Schwarz inequality, slope.v + constant is at most `length` x the risk of v.

    Duality shows it to be at least trade_off x gain - slack. So the ratio of v is at most
    (length + slack / risk) / trade_off, and it remains to find a floor on the risk.
    """
    of_risk = slope, constant
    if program.constant is not None:
        constant = constant - trade_off * program.constant
    slope = slope.addcmul(trade_off[:, None], program.q, value=-1)
    slope, constant = _with_caps(program, duals, slope, constant, on_costs)
    slack = linear_minimum(program, slope, duals.on_rows).add_(constant).neg_().relu_()
    floor = RISKLESS if program.risk is None else RISKLESS * program.typical_risk()
    if duals.least_risk is not None:
        floor = duals.least_risk.maximum(floor + 0 * slack)
    excess = slack / floor
    if largest(excess / length) <= WEAK:
        return (length + excess) / trade_off
    by_budget = (_least_within_budget(program, of_risk[0]) + of_risk[1]) / length
    excess = excess.where(excess / length <= WEAK, slack / by_budget.fmax(floor + 0 * slack))
    if program.P is not None and not largest(excess / length) <= _VERY_WEAK:
        # The risk is also at least some multiple of the weights' length, however short they are.
        per_unit = program.P.least_variance(_may_be_held(program)).sqrt()
        fixed = (-(constant + 0 * slack)).relu() / floor
        by_length = _slack_per_unit(program, slope, duals.on_rows) / per_unit + fixed
        by_net = slack / (per_unit * _shortest(program))
        excess = excess.fmin(by_length.fmin(by_net).where(excess / length > _VERY_WEAK, inf))
    return (length + excess) / trade_off


def least_volatility(program: Program, weights: Tensor) -> Tensor:
    """A floor [M] on the volatility within the linear limits, from any good `weights` [M, n]."""
    assert program.P is not None
    marginal = program.P.times(weights)
    volatility = (marginal * weights).sum(1).sqrt()
    return (_least_within_budget(program, program.by_variable(marginal)) / volatility).nan_to_num(0)


def _plus(
    program: Program, slope: Tensor, constant: Tensor | float, weight: Tensor, minorant: Minorant
) -> tuple[Tensor, Tensor]:
    its_slope, its_constant = program.affine(minorant)
    return slope + weight[:, None] * its_slope, constant + weight * its_constant


def _with_caps(
    program: Program, duals: Duals, slope: Tensor, constant: Tensor | float,
    on_costs: Tensor | float,
) -> tuple[Tensor, Tensor | float]:  # fmt: skip
    """Add multiples of each minorant less its cap, none of which is positive within the limits.

    What is bounded may also have `on_costs` x the costs of any trades. Those give way to an affine
    function that is nowhere above them, by Fenchel's inequality.
    """
    for cap, (multiplier, minorant) in zip(program.risk_caps, duals.on_caps, strict=True):
        multiplier = multiplier.relu()
        slope, constant = _plus(
            program, slope, constant - multiplier * cap.cap, multiplier, minorant
        )
        on_costs = on_costs + _on_costs(multiplier, minorant)
    if (trades := program.trades) is None or duals.on_trades is None:
        return slope, constant
    nothing = torch.zeros_like(slope[:, 0])
    on_turnover = nothing if duals.on_turnover is None else duals.on_turnover.relu()
    constant = constant - trades.conjugate(duals.on_trades, nothing + on_costs, on_turnover)
    constant = constant - (duals.on_trades * trades.holdings).sum(1)
    if trades.turnover is not None:
        constant = constant - on_turnover * trades.turnover
    return slope + program.by_variable(trades.on_weights(duals.on_trades)), constant


def _on_costs(weight: Tensor, minorant: Minorant) -> Tensor | float:
    return 0.0 if minorant.on_costs is None else weight * minorant.on_costs


def _may_be_held(program: Program) -> Tensor:
    return program.weights(program.upper - program.lower) > 0


def _least_within_budget(program: Program, slope: Tensor) -> Tensor:
    """slope.x is least with all on their floors, and the budget's rest on the lowest slope."""
    in_budget = program.rows[:, 0] > 0
    lowest = slope.where(in_budget, inf).amin(1, keepdim=True)
    return linear_minimum(program, slope, pad(lowest, (0, program.rows.shape[1] - 1)))


def _shortest(program: Program) -> Tensor:
    """A floor [M] on the length of weights that meet the budget."""
    least_net = program.floors[:, 0].maximum(-program.caps[:, 0]).relu()
    least_net = least_net.abs()  # it divides, and -0 would turn no bound into one of -inf
    return least_net / program.segments.width**0.5


def _slack_per_unit(program: Program, slope: Tensor, multipliers: Tensor) -> Tensor:
    """The most [M] that slope.x can be below 0 within the limits, for weights of length 1."""
    reduced = slope - (multipliers[..., None] * program.rows).sum(1)
    # A term adds no slack if its limit keeps it from being negative.
    of_bounds = reduced.abs() * ((reduced * program.lower).minimum(reduced * program.upper) < 0)
    is_loose = (multipliers * program.floors).minimum(multipliers * program.caps) < 0
    of_rows = ((multipliers * is_loose)[..., None] * program.rows).abs().sum(1)
    return (of_bounds + of_rows).norm(dim=1) * (1 + program.extras) ** 0.5
