"""The entropic value at risk, against a golden-section search of its definition."""

import math

import pytest
import torch

from torchswarm.measures.entropic import entropic_risk


def searched(losses, log_odds, radius):
    largest = losses.amax(-1, keepdim=True)

    def bound(log_z):
        z = log_z.exp()
        return largest + z * (((losses - largest) / z + log_odds).logsumexp(-1, True) + radius)

    low, high = torch.full_like(largest, -35), torch.full_like(largest, 25)
    for _ in range(70):
        left, right = low.lerp(high, 0.382), low.lerp(high, 0.618)
        falls = bound(left) > bound(right)
        low, high = left.where(falls, low), high.where(falls, right)
    return bound(low)[:, 0]


@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
@pytest.mark.parametrize("unevenness", [0, 1, 12])
@pytest.mark.parametrize("periods", [5, 100])
def test_it_is_the_least_bound_under_heavy_tails_and_unequal_odds(periods, unevenness, level):
    draws = torch.Generator().manual_seed(periods)
    normal, odds = torch.randn(2, 50, periods, generator=draws, dtype=torch.float64)
    losses = torch.cat([normal, normal**5, -(3 * normal).exp(), (normal > 1.9).double()])
    losses /= losses.abs().amax(-1, keepdim=True).clamp(min=1)
    log_odds = (unevenness * odds).log_softmax(-1).repeat(4, 1)
    radius = -math.log1p(-level)
    wanted = searched(losses, log_odds, radius)
    torch.testing.assert_close(entropic_risk(losses, log_odds, radius), wanted, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("level", "losses", "odds"),
    [(0.5, [8, -1, -3, 0], [-17, 0, -25, -1]), (0.99, [5, 2, -6, 3], [-8, 0, -8, -1])],
)
def test_a_rare_large_loss_sets_no_steps_swinging(level, losses, odds):
    losses, odds = torch.tensor([[losses], [odds]], dtype=torch.float64)
    problem = losses, odds.log_softmax(-1), -math.log1p(-level)
    torch.testing.assert_close(entropic_risk(*problem), searched(*problem), rtol=0, atol=1e-11)
