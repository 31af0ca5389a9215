"""Agglomerative clustering, on SciPy."""

from itertools import count

import numpy as np

from torchswarm.clustering.labels import merge_small, renumber
from torchswarm.clustering.methods import Hierarchical

# A node of the tree, its two children, and its height. The assets are nodes 0 to n - 1.
Merge = tuple[int, int, int, float]


def hierarchical_labels(method: Hierarchical, distances: np.ndarray) -> np.ndarray:
    """Labels [n] from `distances` [n, n]."""
    assets = len(distances)
    linkage = tree(distances, method.linkage)
    lefts, rights = linkage[:, :2].T.astype(int).tolist()
    merges = list(zip(count(assets), lefts, rights, linkage[:, 2].tolist()))
    # Cutting by height keeps ties, such as copies of an asset, on one side.
    cut = linkage[-method.clusters, 2] if method.clusters < assets else 0.0
    roots = _roots_below(cut, merges)
    labels = renumber(np.array(roots))
    if np.bincount(labels).min() >= method.min_size:
        return labels
    heights = _meeting_heights(cut, merges, dict(zip(roots, labels.tolist(), strict=True)))
    return merge_small(labels, method.min_size, distances, heights[labels][:, labels])


def _roots_below(cut: float, merges: list[Merge]) -> list[int]:
    """For each asset, the root of the subtree that it is left in once the tree is cut."""
    assets = len(merges) + 1
    roots = list(range(assets + len(merges)))
    for node, left, right, height in reversed(merges):
        if height <= cut:
            roots[left] = roots[right] = roots[node]
    return roots[:assets]


def _meeting_heights(cut: float, merges: list[Merge], label_of_root: dict[int, int]) -> np.ndarray:
    """[K, K]: the height at which each two clusters join above the cut."""
    clusters_under = {root: [label] for root, label in label_of_root.items()}
    heights = np.zeros((len(label_of_root), len(label_of_root)))
    for node, left, right, height in merges:
        if height > cut:
            heights[np.ix_(clusters_under[left], clusters_under[right])] = height
            clusters_under[node] = clusters_under[left] + clusters_under[right]
    return heights + heights.T


def tree(distances: np.ndarray, rule: str) -> np.ndarray:
    """SciPy's linkage matrix [n - 1, 4] under the linkage `rule`."""
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    if len(distances) < 2:
        return np.empty((0, 4))
    return linkage(squareform(distances, checks=False), rule)
