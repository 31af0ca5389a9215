"""Groups of similar assets, found once for each window and shared by all swarm seeds."""

from torchswarm.clustering.labels import EXCLUDED, NOISE, cluster_returns, members
from torchswarm.clustering.methods import (
    DBSCAN,
    Clustering,
    Hierarchical,
    KMeans,
    as_clustering,
    paper_clustering,
)
from torchswarm.clustering.own import FixedLabels
from torchswarm.clustering.windows import cluster, dbscan_settings, linkage

__all__ = [
    "DBSCAN",
    "EXCLUDED",
    "NOISE",
    "Clustering",
    "FixedLabels",
    "Hierarchical",
    "KMeans",
    "as_clustering",
    "cluster",
    "cluster_returns",
    "dbscan_settings",
    "linkage",
    "members",
    "paper_clustering",
]
