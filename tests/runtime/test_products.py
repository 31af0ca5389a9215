"""Products whose last bit must not depend on the threads, or on the rest of a batch."""

import pytest
import torch

from torchswarm.runtime.products import matmul, matvec


def random(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("shape", [(2, 47, 503), (3, 200, 761), (30, 750, 30), (13, 192, 13)])
def test_threads_change_no_bit_of_a_product(shape):
    left, right = random(*shape[:2]), random(*shape[1:])
    before, found = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 3):
            torch.set_num_threads(threads)
            found.append(matmul(left, right))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(found[0], left @ right)
    assert all(torch.equal(found[0], each) for each in found)


@pytest.mark.parametrize("size", [3, 23, 52, 131])
def test_a_matrix_times_a_vector_is_alike_in_any_batch(size):
    matrices, vectors = random(5, size, size), random(5, 3, size)
    whole = matvec(matrices, vectors)
    torch.testing.assert_close(whole, vectors @ matrices.mT)
    assert torch.equal(matvec(matrices[1:2].clone(), vectors[1:2, 2].clone())[0], whole[1, 2])
