"""The covariance operator gives the same numbers, whether or not problems share their matrices."""

import numpy as np
import pytest
import torch

from torchswarm.problem.covariance import DenseCovariance

WHICH = torch.tensor([2, 2, 0, 2, 1, 1])


def matrices(order=5):
    roots = torch.from_numpy(np.random.default_rng(order).normal(size=(3, order, order)))
    return roots @ roots.mT


@pytest.mark.parametrize("seeds", [(), (4,)])
@pytest.mark.parametrize("has_ridge", [False, True])
def test_shared_matrices_give_the_bits_of_copies(seeds, has_ridge):
    rng = np.random.default_rng(0)
    factor, ridge, weights = (
        torch.from_numpy(rng.uniform(size=shape)) for shape in (6, (6, 5), (6, *seeds, 5))
    )
    ridge = ridge if has_ridge else None
    shared = DenseCovariance(matrices()).shareable().take(WHICH).scaled(factor, ridge)
    copied = DenseCovariance(matrices()[WHICH]).scaled(factor, ridge)
    assert len(shared.parts()[0]) == 3
    assert shared.times(weights).equal(copied.times(weights))
    assert shared.dense().equal(copied.dense())
    assert shared.diagonal().equal(copied.diagonal())

    by_hand = matrices()[WHICH] * factor[:, None, None] + (ridge.diag_embed() if has_ridge else 0)
    torch.testing.assert_close(shared.dense(), by_hand)
    torch.testing.assert_close(
        shared.times(weights), torch.einsum("mab,m...b->m...a", by_hand, weights)
    )
    torch.testing.assert_close(shared.scaled(factor).dense(), by_hand * factor[:, None, None])
    assert shared.to("cpu", torch.float32).dense().dtype == torch.float32


def test_joining_keeps_one_copy_of_each_matrix_in_use():
    small, large = (
        DenseCovariance(matrices(order)).shareable().take(WHICH[:3]) for order in (4, 5)
    )
    joined = DenseCovariance.join([small, large])
    assert joined.parts()[0].shape == (4, 5, 5)
    assert joined.dense()[:3, :4, :4].equal(matrices(4)[WHICH[:3]])
    assert joined.dense()[3:].equal(matrices()[WHICH[:3]])


@pytest.mark.parametrize(("by", "kept"), [([1, 1, 2, 1, 3, 3], 3), ([1, 4, 2, 1, 3, 3], 6)])
def test_problems_that_pick_other_columns_stop_sharing(by, kept):
    columns = torch.tensor([[0, second, 0] for second in by])
    usable = torch.tensor([True, True, False]).expand(6, -1)
    shared = DenseCovariance(matrices()).shareable().take(WHICH)
    found = shared.picked(columns, usable)
    assert len(found.parts()[0]) == kept
    for own, whole, pair in zip(found.dense(), matrices()[WHICH], columns[:, :2], strict=True):
        assert own[:2, :2].equal(whole[pair][:, pair])
        assert not own[2].any() and not own[:, 2].any()
