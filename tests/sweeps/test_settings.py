import json
from functools import partial

import pytest
import torch
from sklearn.covariance import ShrunkCovariance

import torchswarm as ts
from torchswarm.results import description as settings

SOURCE = """
SCALE = {scale}
def helper(returns): return [returns.mean(-1) * SCALE for _ in range(1)][0]
def objective(weights, returns): return helper(returns) if SCALE else objective(weights, returns)
"""


def from_source(scale):
    names = {"__name__": "script"}
    exec(SOURCE.format(scale=scale), names)
    return names["objective"]


def penalised(weights, returns, penalty):
    return returns.mean(-1) - penalty * weights.square().sum(-1)


class Penalised:
    def __init__(self, penalty):
        self.penalty = penalty

    def __call__(self, weights, returns):
        return penalised(weights, returns, self.penalty)


def closure(penalty):
    return lambda weights, returns: penalised(weights, returns, penalty)


@pytest.mark.parametrize(
    "choices",
    [
        lambda x: {"objective": closure(x)},
        lambda x: {"objective": closure(torch.tensor([x]))},
        lambda x: {"objective": eval(f"lambda weights, returns: returns.mean(-1) * {x}")},
        lambda x: {"objective": from_source(x)},
        lambda x: {"objective": partial(penalised, penalty=x)},
        lambda x: {"objective": Penalised(x)},
        lambda x: {"objective": Penalised(x).__call__},
        lambda x: {"objective": ts.Utility(x)},
        lambda x: {"covariance": ShrunkCovariance(shrinkage=x)},
        lambda x: {"constraints": ts.Constraints(max_weight={("a", 1): x, 7: 0.5})},
        lambda x: {"constraints": ts.Constraints(groups={"g": ts.Group({1, 2}, max_weight=x)})},
    ],
)
def test_equal_settings_read_alike_and_changed_ones_are_named(choices):
    first, again, other = (
        json.loads(json.dumps(settings.describe(ts.Strategy(**choices(x)))))
        for x in (0.1, 0.1, 0.2)
    )
    assert first == again
    assert "0x" not in json.dumps(first)
    (difference,) = settings.differences(first, other)
    assert difference.startswith(*choices(0.1))
