"""Agglomerative clustering, on SciPy."""

from itertools import count

import numpy as np

from torchswarm.clustering.labels import merge_small, renumber
from torchswarm.clustering.methods import Hierarchical


def hierarchical_labels(method: Hierarchical, distances: np.ndarray) -> np.ndarray:
    """Labels [n] from `distances` [n, n]."""
    assets = len(distances)
    merges = tree(distances, method.linkage)
    # Cutting by height keeps ties, such as copies of an asset, on one side.
    cut = merges[-method.clusters, 2] if method.clusters < assets else 0.0
    lefts, rights = merges[:, :2].T.astype(int).tolist()
    nodes = list(zip(count(assets), lefts, rights, merges[:, 2].tolist()))
    tops = list(range(assets + len(nodes)))  # by node, the highest one over it below the cut
    for node, left, right, height in reversed(nodes):
        if height <= cut:
            tops[left] = tops[right] = tops[node]
    labels = renumber(np.array(tops[:assets]))
    if np.bincount(labels).min() >= method.min_size:
        return labels

    below = {top: [label] for top, label in zip(tops, labels.tolist(), strict=False)}
    heights = np.zeros((len(below), len(below)))  # at which two clusters meet
    for node, left, right, height in nodes:
        if height > cut:
            heights[np.ix_(below[left], below[right])] = height
            below[node] = below[left] + below[right]
    return merge_small(labels, method.min_size, distances, (heights + heights.T)[labels][:, labels])


def tree(distances: np.ndarray, rule: str) -> np.ndarray:
    """SciPy's linkage matrix [n - 1, 4] under the linkage `rule`."""
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    if len(distances) < 2:
        return np.empty((0, 4))
    return linkage(squareform(distances, checks=False), rule)
