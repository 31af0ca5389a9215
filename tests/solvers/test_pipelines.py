"""scikit-learn's pipelines as the source of `Weights`."""

import numpy as np
import pytest

import torchswarm as ts
from tests.sweeps.support import SCHEDULE, returns

pytest.importorskip("skfolio")
from skfolio.optimization import InverseVolatility
from skfolio.pre_selection import SelectKExtremes
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

TABLE = returns(8)


def best_by_hand(window, count=3):
    inverse = 1 / window[(window.mean() / window.std()).nlargest(count).index].std()
    return (inverse / inverse.sum()).reindex(window.columns, fill_value=0)


def weights(model, table=TABLE):
    return ts.optimize(table, ts.Strategy(solver=ts.Weights(model))).weights


@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize("labels", [list(TABLE), list(range(80, 0, -10))])
def test_weights_go_to_the_assets_that_it_selected(output, labels):
    table = TABLE.set_axis(labels, axis=1)
    model = make_pipeline(SelectKExtremes(k=3).set_output(transform=output), InverseVolatility())
    strategy = ts.Strategy(solver=ts.Weights(model))
    found = ts.sweep(table, strategy, schedule=SCHEDULE).weights("market", "strategy", 0)
    for date, row in found.iterrows():
        np.testing.assert_allclose(row, best_by_hand(table.loc[:date]))


def test_pipelines_within_pipelines_and_searches():
    inner = make_pipeline(SelectKExtremes(k=3), InverseVolatility())
    model = make_pipeline(SelectKExtremes(k=6), inner)
    np.testing.assert_allclose(weights(model), best_by_hand(TABLE))
    search = GridSearchCV(inner, {"selectkextremes__k": [2]}, cv=2)
    np.testing.assert_allclose(weights(search), best_by_hand(TABLE, 2))


def test_a_step_that_reorders_or_rescales_keeps_the_labels():
    for change in (lambda x: x.iloc[:, ::-1], lambda x: 2 * np.asarray(x)):
        model = make_pipeline(FunctionTransformer(change), InverseVolatility())
        np.testing.assert_allclose(weights(model), best_by_hand(TABLE, 8))


@pytest.mark.parametrize("components", [3, 8])
def test_weights_on_components_are_refused(components):
    with pytest.raises(ts.InputError, match=r"'pca0'.*not assets"):
        weights(make_pipeline(PCA(components), InverseVolatility()))
