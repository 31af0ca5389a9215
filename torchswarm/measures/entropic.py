"""Ahmadi-Javid's (2012) entropic value at risk, of any losses `[..., T]`.

It is the least of  z (log E[exp(loss / z)] + radius)  over z > 0, with radius = -log(1 - level).
That is also the highest mean loss under any probabilities within that relative entropy of the
given ones. Those are in proportion to exp(loss / z), and z is where they use up the radius.
"""

import math

import torch
from torch import Tensor

_ITERATIONS = 40
_FREE_STEPS = 6
_LOOK_EVERY = 10
_SHARPEST = 36.0  # the log of range / z, beyond which the largest loss alone counts


def entropic_value_at_risk(losses: Tensor, level: float = 0.95) -> Tensor:
    """For equally likely periods. A loss is positive."""
    even = losses.new_full((), -math.log(losses.shape[-1]))
    return entropic_risk(losses, even, -math.log1p(-level), may_wait=True)


def entropic_risk(
    losses: Tensor, log_odds: Tensor, radius: float, *, may_wait: bool = False
) -> Tensor:
    """`log_odds` are the logs of the probabilities. Any z gives a value that is not too low."""
    largest = _largest(losses, log_odds)
    z = temperature(losses, log_odds, radius, may_wait=may_wait)
    below = (losses - largest).clamp(max=0)
    lower = z * ((below / z + log_odds).logsumexp(-1, keepdim=True) + radius)
    return (largest + lower.clamp(max=0))[..., 0]


def temperature(
    losses: Tensor, log_odds: Tensor, radius: float, *, may_wait: bool = False
) -> Tensor:
    """The best z [..., 1], by Newton's method within a bracket. It has no gradient.

    The log of the relative entropy is nearly linear in log z, so about four steps are enough.
    A GPU takes every iteration, unless the host `may_wait` to see that it has converged.
    """
    losses = losses.detach()
    below = losses - _largest(losses, log_odds)
    if log_odds.ndim:
        below.masked_fill_(log_odds == -torch.inf, 0)
    span = -below.amin(-1, keepdim=True)
    is_open = span > 0
    span = span.where(is_open, 1)
    below = below.div_(span)

    # By Hoeffding's lemma, a smaller sharpness = span / z can't use up the radius.
    low = torch.full_like(span, math.log(8 * radius) / 2)
    high = torch.full_like(span, _SHARPEST)
    log_sharpness, step = low + 0.5, high - low
    tolerance = torch.finfo(losses.dtype).eps ** 0.33  # the value's error is this to the fourth
    for done in range(1, _ITERATIONS + 1):
        exponents = below * log_sharpness.exp()
        odds = (exponents + log_odds).exp_()
        total = odds.sum(-1, keepdim=True)
        mean = odds.mul_(exponents).sum(-1, keepdim=True) / total
        variance = odds.mul_(exponents).sum(-1, keepdim=True) / total - mean.square()
        entropy = mean - total.log()
        is_short = entropy < radius
        low, high = log_sharpness.where(is_short, low), high.where(is_short, log_sharpness)
        newton = (radius / entropy).log() * entropy / variance
        is_sound = (log_sharpness + newton >= low) & (log_sharpness + newton <= high)
        if done > _FREE_STEPS:  # under very unequal odds it can swing between the bracket's ends
            is_sound &= newton.abs() <= step.abs() / 2
        step = newton.where(is_sound, (low + high) / 2 - log_sharpness)
        # Each stops by itself, so its batch can't change its answer.
        log_sharpness = log_sharpness + step.where(is_open, 0)
        is_open = is_open & (step.abs() > tolerance) & (low < _SHARPEST - 4)
        looks = is_open.is_cpu or (may_wait and is_open.is_cuda and done % _LOOK_EVERY == 0)
        if looks and not is_open.any():
            break
    return span / log_sharpness.exp()


def _largest(losses: Tensor, log_odds: Tensor) -> Tensor:
    """[..., 1], among those that can happen. Equal odds are a single number."""
    possible = losses.masked_fill(log_odds == -torch.inf, -torch.inf) if log_odds.ndim else losses
    return possible.amax(-1, keepdim=True)
