"""A quick look at many small covariances, for which a call to LAPACK costs more than the work."""

from typing import Any

from torchswarm.runtime.jit import kernel

MARGIN = 1e-9  # of a variance; stricter than the full checks, which see whatever fails here


@kernel
def screen_range(start: int, stop: int, cov: Any, mask: Any, upper: Any, sound: Any) -> None:
    """Set `sound` where a matrix is symmetric and positive definite.

    This is Gaussian elimination in the scratch matrix `upper`, whose diagonal keeps each pivot's
    reciprocal.
    """
    size = cov.shape[1]
    for m in range(start, stop):
        given = cov[m]
        fine = True
        for i in range(size):
            row = upper[i]
            for j in range(i, size):
                row[j] = given[i, j]
                fine &= abs(given[i, j] - given[j, i]) <= MARGIN * given[i, i]
            tail = row[i:]
            for k in range(i):
                above = upper[k, i:]
                multiple = upper[k, i] * upper[k, k]
                for j in range(len(tail)):
                    tail[j] -= multiple * above[j]
            fine &= row[i] > MARGIN * given[i, i] or not mask[m, i]
            row[i] = 1 / row[i] if mask[m, i] else 0.0
        sound[m] = fine
