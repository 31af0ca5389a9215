"""Prim's algorithm. SciPy's single linkage does the same, but its checks outlast the work."""

import numpy as np

from torchswarm.runtime.jit import lazy_kernel


def link_lengths(distances: np.ndarray) -> np.ndarray:
    """The lengths [n - 1] of the links in a minimum spanning tree of `distances` [n, n]."""
    lengths = np.full(len(distances), np.inf)
    _grow(np.ascontiguousarray(distances), np.arange(len(distances)), lengths)
    return lengths[1:]


@lazy_kernel
def _grow(distances: np.ndarray, points: np.ndarray, lengths: np.ndarray) -> None:
    # points[:size] are in the tree; for the others, `lengths` is their distance to it.
    for size in range(1, len(points)):
        newest = points[size - 1]
        nearest = size
        for i in range(size, len(points)):
            if distances[newest, points[i]] < lengths[i]:
                lengths[i] = distances[newest, points[i]]
            if lengths[i] < lengths[nearest]:
                nearest = i
        points[size], points[nearest] = points[nearest], points[size]
        lengths[size], lengths[nearest] = lengths[nearest], lengths[size]
