"""Products and sums that round alike in any batch and on any number of threads.

BLAS orders a sum by the shape of the whole batch, and shares a long one among its threads. The
last bit would then depend on how a sweep was cut into chunks, and a swarm can magnify that bit.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

IN_CACHE = 2**18  # float64 numbers that a CPU works through without going to memory
UNSHARED_TERMS = 192  # no thread takes over part of a sum that is this short
LANES = 4  # on some CPUs, threads round a product differently unless it fills whole vectors


def matvec(matrices: Tensor, vectors: Tensor) -> Tensor:
    """[M, A, B] times [M, B] as [M, A], or times [M, S, B] as [M, S, A]. Alike in any batch."""
    if matrices.device.type == "cpu" and not (matrices.requires_grad or vectors.requires_grad):
        operands = (np.ascontiguousarray(tensor.numpy()) for tensor in (matrices, vectors))
        indices = "mab,mb->ma" if vectors.ndim == 2 else "mab,msb->msa"
        return torch.from_numpy(np.einsum(indices, *operands))
    if vectors.ndim == 2:
        return matvec(matrices, vectors[:, None])[:, 0]
    each = matrices[0].numel() * vectors.shape[1]
    at_once = len(matrices) if matrices.is_cuda else 1 + IN_CACHE // each
    parts = zip(matrices.split(at_once), vectors.split(at_once), strict=True)
    return torch.cat([(rows[:, None] * entries[:, :, None]).sum(3) for rows, entries in parts])


def indexed_matvec(matrices: Tensor, which: Tensor, vectors: Tensor) -> Tensor:
    """`matvec(matrices[which], vectors)`. On a CPU no matrix is copied."""
    if not matrices.is_cpu or matrices.requires_grad or vectors.requires_grad:
        return matvec(matrices.index_select(0, which), vectors)
    table, index = np.ascontiguousarray(matrices.numpy()), which.numpy()
    rows = np.ascontiguousarray(vectors.numpy())
    products = np.empty((*rows.shape[:-1], table.shape[1]), rows.dtype)
    starts = np.flatnonzero(np.diff(index, prepend=-1)).tolist()
    for start, stop in pairwise([*starts, len(index)]):
        np.einsum("ab,...b->...a", table[index[start]], rows[start:stop], out=products[start:stop])
    return torch.from_numpy(products)


def vecmat(vectors: Tensor, matrices: Tensor) -> Tensor:
    """[M, A] times [M, A, B] as [M, B]. Alike in any batch."""
    if matrices.device.type != "cpu" or matrices.requires_grad or vectors.requires_grad:
        return matvec(matrices.mT, vectors)
    operands = (np.ascontiguousarray(tensor.numpy()) for tensor in (vectors, matrices))
    return torch.from_numpy(np.einsum("ma,mab->mb", *operands))


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right.T` for [S, N] and [L, N]. On a CPU no row's bits depend on the other rows."""
    if left.device.type != "cpu":
        return left @ right.T
    operands = (np.ascontiguousarray(tensor.numpy()) for tensor in (left, right))
    return torch.from_numpy(np.einsum("sn,ln->sl", *operands))


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for two matrices, in runs too short to share. Alike on any threads."""
    if left.ndim > 2:  # a stack, which is for a GPU
        return left @ right
    rows = len(left)
    columns = right.shape[1]
    if rows % LANES or columns % LANES:
        padded = matmul(pad(left, (0, 0, 0, -rows % LANES)), pad(right, (0, -columns % LANES)))
        return padded[:rows, :columns].contiguous()
    if len(right) <= UNSHARED_TERMS:
        return left @ right
    first, *rest = zip(left.split(UNSHARED_TERMS, 1), right.split(UNSHARED_TERMS), strict=True)
    result = first[0] @ first[1]
    for factors in rest:
        result.addmm_(*factors)
    return result


def evenly_padded(matrices: Tensor) -> Tensor:
    """[M, A, B] with a last row and column of zeros wherever A or B is odd.

    On some CPUs LAPACK rounds by a matrix's address. Even sizes align each one of a batch alike.
    """
    return pad(matrices, (0, matrices.shape[2] % 2, 0, matrices.shape[1] % 2))
