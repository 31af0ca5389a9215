import pytest

import torchswarm as ts


def test_a_named_clustering_is_the_configured_default():
    assert ts.Strategy(clustering="kmeans") == ts.Strategy(clustering=ts.KMeans())


def test_the_papers_presets():
    strategy = ts.Strategy.paper("dbscan", particles=30, iterations=50)
    assert strategy.solver == ts.Swarm.paper(dbscan=True, particles=30, iterations=50)
    assert strategy.clustering == ts.DBSCAN(as_printed=True)
    assert strategy.covariance == "james-stein"
    assert strategy.log_returns
    assert strategy.sample_if_short
    assert ts.Strategy.paper("swarm").clustering is None
    assert ts.Strategy.paper("kmeans").solver == ts.Swarm.paper()
    with pytest.raises(ts.InputError, match="hierarchical"):
        ts.Strategy.paper("spectral")


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"clustering": "spectral"}, "spectral"),
        ({"allocation": "risk"}, "risk"),
        ({"objective": "alpha"}, "alpha"),
        ({"covariance": "robust"}, "robust"),
        ({"constraints": {"max_weight": 0.1}}, "Constraints"),
        ({"solver": ts.Exact(), "objective": "calmar"}, "Swarm"),
        ({"constraints": ts.Constraints(max_cluster_weight=0.5)}, "needs clusters"),
        ({"cost_horizon": 0}, "cost_horizon"),
        ({"log_returns": "yes"}, "log_returns"),
        ({"resample": 0.5}, "block length"),
        ({"resample": True, "constraints": ts.Constraints(max_assets=3)}, "max_assets"),
        ({"resample": 5, "constraints": ts.Constraints(min_return=0)}, "min_return"),
    ],
)
def test_bad_choices_are_refused_at_construction(choices, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Strategy(**choices)
