import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from torchswarm.solvers.search import projection


@pytest.mark.parametrize(
    ("point", "expected"),
    [([0.7, 0.2, 0.1], [0.4, 0.35, 0.25]), ([1, 0, 0], [0.4, 0.3, 0.3]), ([0, 0, 0], [1 / 3] * 3)],
)
def test_budget_and_cap_hold_together(point, expected):
    point, cap = torch.tensor([point]).double(), torch.full((1, 3), 0.4).double()
    np.testing.assert_allclose(
        projection.nearest_in_bounds(point, cap * 0, cap)[0], expected, atol=1e-7
    )
    filled = projection.fill(point.minimum(cap), cap * 0, cap)
    assert filled.sum().item() == pytest.approx(1, abs=1e-14)
    assert (filled <= cap + 1e-15).all()


@pytest.mark.parametrize("seed", range(20))
def test_random_bounds(seed):
    rng = np.random.default_rng(seed)
    lower, upper, point = (
        rng.uniform(-0.2, 0.1, 9),
        rng.uniform(0.12, 0.5, 9),
        rng.normal(0, 0.3, 9),
    )
    shift = brentq(lambda by: np.clip(point + by, lower, upper).sum() - 1, -9, 9, xtol=1e-14)
    x, low, high = (torch.tensor(each)[None] for each in (point, lower, upper))
    nearest = projection.nearest_in_bounds(x, low, high)
    np.testing.assert_allclose(nearest[0], np.clip(point + shift, lower, upper), atol=1e-12)
    filled = projection.fill(x.clamp(low, high), low, high)
    assert filled.sum().item() == pytest.approx(1, abs=1e-13)
    torch.testing.assert_close(filled.clamp(low, high), filled, rtol=0, atol=1e-15)
    torch.testing.assert_close(projection.fill(nearest, low, high), nearest, rtol=0, atol=1e-12)
