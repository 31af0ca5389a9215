"""Cluster labels: their numbering, the merging of small clusters, and cluster returns."""

import numpy as np

NOISE = -1
EXCLUDED = -2


def members(labels: np.ndarray) -> np.ndarray:
    """Each asset's group [..., N]: its cluster, one more group for noise, or -1 if excluded."""
    labels = np.asarray(labels)
    noise_group = labels.max(-1, keepdims=True, initial=-1) + 1
    return np.where(labels == NOISE, noise_group, np.where(labels == EXCLUDED, -1, labels))


def cluster_returns(returns: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The mean return [T, K] of each group in `members` [N]. Assets at -1 may hold NaN."""
    returns = np.asarray(returns)
    members = np.asarray(members)
    averages = np.zeros((len(returns), members.max(initial=-1) + 1))
    for group in np.unique(members[members >= 0]):
        averages[:, group] = returns[:, members == group].mean(1)
    return averages


def renumber(labels: np.ndarray) -> np.ndarray:
    """Number the clusters from 0 by first appearance. Noise stays noise."""
    numbers = {NOISE: NOISE}
    return np.array([numbers.setdefault(label, len(numbers) - 1) for label in labels.tolist()])


def merge_small(
    labels: np.ndarray, min_size: int, distances: np.ndarray, heights: np.ndarray | None = None
) -> np.ndarray:
    """Join each cluster under `min_size` to its nearest, smallest first.

    Nearest means the least mean distance. With `heights` [n, n], at which pairs of assets meet in
    a tree, only the clusters that are met first compete.
    """
    labels = renumber(labels)
    while len(sizes := np.bincount(labels)) > 1 and sizes.min() < min_size:
        small = labels == sizes.argmin()
        gaps = np.bincount(labels, distances[small].mean(0)) / sizes
        rivals = ~small
        if heights is not None:
            meeting = heights[small].min(0)
            rivals &= meeting == meeting[rivals].min()
        candidates = labels[rivals]
        labels[small] = candidates[gaps[candidates].argmin()]
        labels = renumber(labels)
    return labels
