import numpy as np
import pytest
import torch
from sklearn.base import BaseEstimator
from sklearn.covariance import OAS, GraphicalLasso, LedoitWolf, MinCovDet, ShrunkCovariance

from tests.estimation.windows import factor_returns, whole
from torchswarm import InputError, InputWarning
from torchswarm.estimation import as_risk_model, estimate


class Fixed(BaseEstimator):
    def __init__(self, matrix=None, least_rows=0):
        self.matrix, self.least_rows = matrix, least_rows

    def fit(self, returns):
        if len(returns) < self.least_rows:
            raise FloatingPointError("ill-conditioned")
        self.covariance_ = self.matrix
        return self


def fit(covariance, assets=2):
    returns = factor_returns(40, assets)
    return estimate(torch.tensor(returns), *whole(returns), covariance)


@pytest.mark.parametrize("kind", [OAS, LedoitWolf])
def test_scikit_learn_estimators_are_cloned_and_fitted(kind):
    template, expected = kind(), kind().fit(factor_returns(40, 5))
    moments = fit(template, assets=5)
    np.testing.assert_allclose(moments.cov[0], expected.covariance_)
    assert moments.shrinkage.item() == pytest.approx(expected.shrinkage_)
    assert not hasattr(template, "covariance_")


def test_one_column_needs_no_estimator():
    assert torch.equal(fit(GraphicalLasso(), assets=1).cov, fit("sample", assets=1).cov)


def test_an_unseeded_estimator_leaves_the_global_generator_alone():
    before = np.random.get_state()
    fit(MinCovDet())
    np.testing.assert_equal(np.random.get_state(), before)


def test_a_failed_fit_empties_only_its_window():
    returns, mask = torch.tensor(factor_returns(40, 2)), np.ones((2, 2), dtype=bool)
    with pytest.warns(InputWarning, match="10 rows.*ill-conditioned"):
        moments = estimate(returns, [0, 0], [10, 40], mask, Fixed(np.eye(2), least_rows=20))
    assert moments.mask.tolist() == [[False, False], [True, True]]


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (Fixed([[1, 2], [2, 1]]), "indefinite"),
        (Fixed([[1, np.nan], [np.nan, 1]]), "no finite 2 x 2"),
        (Fixed(np.eye(3)), "no finite 2 x 2"),
        (ShrunkCovariance(shrinkage=7), "can't be fitted.*shrinkage"),
    ],
)
def test_bad_estimators_are_refused(estimator, message):
    with pytest.raises(InputError, match=message):
        fit(estimator)


@pytest.mark.parametrize(
    ("choice", "message"),
    [("ledoit", "'ledoit'.*'single-index'"), (OAS, r"OAS\(\)"), (np.eye(2), "ndarray")],
)
def test_unknown_choices_are_refused(choice, message):
    with pytest.raises(InputError, match=message):
        as_risk_model(choice)
