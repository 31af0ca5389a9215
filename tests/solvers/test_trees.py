"""HERC, and HRP under other measures, against skfolio and by hand."""

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, returns

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
TABLE = ts.synthetic_market(23, years=2).returns
THEIRS = {
    None: "VARIANCE",
    "volatility": "STANDARD_DEVIATION",
    ts.CVaR(): "CVAR",
    "mad": "MEAN_ABSOLUTE_DEVIATION",
    "cdar": "CDAR",
    "ulcer": "ULCER_INDEX",
}


def weights(solver, table=TABLE, **choices):
    return ts.optimize(table, ts.Strategy(solver=solver, covariance="sample", **choices)).weights


def their_herc(table, risk=None, linkage="ward", clusters=None):
    skfolio = pytest.importorskip("skfolio")
    from skfolio.cluster import HierarchicalClustering, LinkageMethod
    from skfolio.optimization import HierarchicalEqualRiskContribution

    tree = HierarchicalClustering(max_clusters=clusters, linkage_method=LinkageMethod(linkage))
    model = HierarchicalEqualRiskContribution(
        risk_measure=skfolio.RiskMeasure[THEIRS[risk]], hierarchical_clustering_estimator=tree
    )
    return model.fit(table).weights_


@pytest.mark.parametrize("risk", THEIRS)
def test_each_risk_matches_skfolio(risk):
    skfolio = pytest.importorskip("skfolio")
    from skfolio.cluster import HierarchicalClustering, LinkageMethod
    from skfolio.optimization import HierarchicalRiskParity
    from skfolio.seriation import HierarchicalSeriation

    np.testing.assert_allclose(weights(ts.HERC(risk=risk)), their_herc(TABLE, risk), rtol=1e-9)
    order = HierarchicalSeriation(
        hierarchical_clustering_estimator=HierarchicalClustering(
            linkage_method=LinkageMethod.SINGLE
        ),
        optimal_ordering=False,
    )
    hrp = HierarchicalRiskParity(skfolio.RiskMeasure[THEIRS[risk]], seriation_estimator=order)
    np.testing.assert_allclose(weights(ts.HRP(risk=risk)), hrp.fit(TABLE).weights_, rtol=1e-9)


@pytest.mark.parametrize(
    ("assets", "linkage", "clusters"),
    [
        (2, "ward", None),
        (3, "ward", None),
        (3, "single", 3),
        (9, "average", None),
        (40, "complete", 7),
        (40, "single", None),
        pytest.param(500, "ward", None, marks=pytest.mark.long),
    ],
)
def test_herc_cuts_the_tree_as_skfolio_does(assets, linkage, clusters):
    table = ts.synthetic_market(assets, years=3, seed=assets).returns
    ours = weights(ts.HERC(linkage, clusters=clusters), table)
    np.testing.assert_allclose(ours, their_herc(table, None, linkage, clusters), rtol=1e-9)


def test_one_cluster_is_inverse_risk_and_so_is_one_asset():
    inverse = 1 / TABLE.var()
    np.testing.assert_allclose(weights(ts.HERC(clusters=1)), inverse / inverse.sum())
    for rule in (ts.HERC(), ts.HERC(clusters=4), ts.HRP(risk="evar")):
        assert weights(rule, TABLE.iloc[:, :1]).tolist() == [1]


def test_a_compounded_drawdown_is_taken_as_a_fraction():
    wealth = (1 + TABLE.iloc[:, :2]).cumprod()
    inverse = 1 / (1 - wealth / wealth.cummax().clip(lower=1)).max()
    for rule in (ts.HRP, ts.HERC):
        ours = weights(rule(risk="drawdown"), TABLE.iloc[:, :2])
        np.testing.assert_allclose(ours, inverse / inverse.sum())


@pytest.mark.parametrize("rule", [ts.HERC(), ts.HERC(risk="cvar"), ts.HRP(risk="cdar")])
@pytest.mark.filterwarnings("ignore:these assets are left out")
def test_a_batch_of_unequal_windows_gives_what_each_does_alone(rule):
    table = returns(9)
    table.iloc[180:, :2] = np.nan
    limits = ts.Constraints(max_weight=0.2, net=(0, 1), max_volatility=0.1)
    strategy = ts.Strategy(solver=rule, constraints=limits)
    found = ts.sweep(table, strategy, schedule=SCHEDULE).weights("market", "strategy", 0)
    assert found.max().max() < 0.2 + 1e-9 and found.sum(axis=1).max() < 0.99
    for date, row in found.iterrows():
        alone = ts.optimize(table.loc[:date].dropna(axis=1), strategy).weights
        np.testing.assert_allclose(row, alone.reindex(row.index, fill_value=0), atol=1e-10)


@pytest.mark.parametrize("rule", [ts.HERC(risk="cvar"), ts.HRP(risk="cvar")])
def test_an_asset_that_never_loses_has_no_risk_to_divide_by(rule):
    with pytest.raises(ts.InputError, match="risk"):
        weights(rule, TABLE.assign(SAFE=0.001 + TABLE.iloc[:, 0].abs()))


def test_a_grid_reaches_their_fields():
    base = ts.Strategy(solver=ts.HERC(risk="cvar"))
    result = ts.sweep(TABLE, ts.grid(base, clusters=[2, 5], level=[0.9]), schedule=None)
    alone = ts.optimize(TABLE, ts.Strategy(solver=ts.HERC(risk=ts.CVaR(0.9), clusters=5))).weights
    found = result.weights("market", "clusters=5, level=0.9", 0).iloc[0]
    pd.testing.assert_series_equal(found, alone, check_names=False)


@pytest.mark.parametrize("given", [{"risk": "var"}, {"linkage": "near"}, {"clusters": 0}])
def test_bad_settings_are_refused_by_name(given):
    with pytest.raises(ts.InputError, match=next(iter(given))):
        ts.HERC(**given)
