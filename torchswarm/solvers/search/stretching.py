"""Function stretching: the fitness reshaped around a point where the swarm was trapped.

The paper minimises f. Here `loss` is the shortfall from the trap's score as a share of that
score, so the parameters mean the same whatever the objective's units.
"""

import torch
from torch import Tensor

GATHERED = 1e-3  # a swarm has gathered when half its personal bests are this near the best
STEEPEST = 1e-6  # floor under the tanh that the repelling form divides by


def two_stage(loss: Tensor, distance: Tensor, parameters: Tensor, *, repel: bool) -> Tensor:
    """H of section 3.2.2. Points better than the trap keep their loss.

    As printed, the second stage multiplies by tanh, and the trap stays the lowest point near
    it. Dividing by tanh turns the trap into a peak.
    """
    gamma1, gamma2, mu = parameters[..., None].unbind(-2)
    lifted = loss + 2 * gamma1 * distance
    bend = torch.tanh(mu * lifted)
    stretched = lifted + 2 * gamma2 * (1 / bend.clamp(min=STEEPEST) if repel else bend)
    return torch.where(loss < 0, loss, stretched)


def cluster_guided(
    loss: Tensor, distance: Tensor, parameters: Tensor, nearby: Tensor, *, repel: bool
) -> Tensor:
    """The form of sections 3.3.3, 3.4.6 and 3.5.5, for portfolios led by the trap's cluster.

    As printed, the term is zero at the trap and grows away from it. Its complement repels.
    """
    gamma, _, beta = parameters[..., None].unbind(-2)
    bend = torch.tanh(beta * distance)
    return loss + gamma * (1 - bend if repel else bend) * nearby


def leading_cluster(weights: Tensor, clusters: Tensor) -> Tensor:
    """The cluster [M, S, P] with the most weight, for weights [M, n, S, P]."""
    own = torch.arange(weights.shape[1], device=weights.device)[:, None]
    totals = (clusters[:, None] == own).to(weights.dtype) @ weights.flatten(2)
    return totals.argmax(1).view_as(weights[:, 0])
