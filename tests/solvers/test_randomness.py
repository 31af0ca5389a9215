import numpy as np
import torch
from scipy import stats

from torchswarm.solvers.search import randomness

EDGES = [0, 1, 2**31 - 1, 2**31, 2**32 - 1, 2**32, 2**32 + 1, 2**63 - 1]


def draws(seeds, step, coordinates=50, particles=64):
    keys = randomness.step_keys(
        randomness.seed_keys(torch.tensor([seeds])), torch.tensor(step).int()
    )
    return [each[0].numpy() / 2**16 for each in randomness.draws(keys, coordinates, particles)]


def plain_mix(word):
    word %= 2**32
    word = (word ^ word >> 16) * 0x21F0AAAD % 2**32
    word = (word ^ word >> 15) * 0x735A2D97 % 2**32
    return word ^ word >> 15


def test_draws_match_plain_integer_arithmetic():
    golden = 0x9E3779B9
    for seed in EDGES:
        first = plain_mix(seed + plain_mix((seed >> 32) + golden))
        second = plain_mix((seed >> 32) + plain_mix(first + golden))
        by_particle = plain_mix(plain_mix(first + 3 * golden) + 5)
        word = by_particle * (plain_mix(plain_mix(second + 3 * golden) + 2) | 1) % 2**32
        r1, r2 = draws([seed], 3)
        assert (r1[2, 0, 5] * 2**16, r2[2, 0, 5] * 2**16) == (
            word >> 16,
            (word ^ word >> 16) % 2**16,
        )


def test_seeds_never_share_a_stream():
    keys = randomness.seed_keys(torch.tensor([*range(2, 200_000), *EDGES]))
    assert len(keys.unique(dim=0)) == len(keys)


def test_draws_are_uniform_and_unrelated_along_every_counter():
    seeds = list(range(40))
    (r1, r2), (later, _) = draws(seeds, 1), draws(seeds, 2)
    for each in (r1, r2):
        assert stats.kstest(each.ravel(), "uniform").pvalue > 0.001
    pairs = [
        (r1, r2),
        (r1, later),
        *((r, np.roll(r, 1, axis)) for r in (r1, r2) for axis in range(3)),
    ]
    for one, other in pairs:
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 4 / np.sqrt(r1.size)


def test_parameter_noise_is_standard():
    noise = randomness.normals(randomness.seed_keys(torch.arange(20_000)))
    assert abs(noise.mean()) < 0.02
    assert abs(noise.std() - 1) < 0.02
