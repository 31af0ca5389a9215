"""Long sums that round the same way on any number of threads.

PyTorch and its BLAS share a long sum among their threads, so a worker with one thread and a
caller with eight would disagree in the last bit, and a swarm can magnify that.
"""

from torch import Tensor

_UNSHARED_TERMS = 192


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, accumulated in runs too short to share."""
    first, *rest = zip(left.split(_UNSHARED_TERMS, 1), right.split(_UNSHARED_TERMS), strict=True)
    result = first[0] @ first[1]
    for columns, rows in rest:
        result.addmm_(columns, rows)
    return result


def sum_of_squares(matrix: Tensor) -> Tensor:
    """Rows first: threads then divide the rows among them, not the terms."""
    return (matrix * matrix).sum(1).sum()
