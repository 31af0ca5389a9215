"""The means, covariances and clusters that a user can choose or supply."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import HDBSCAN, AgglomerativeClustering, KMeans
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA

import torchswarm as ts

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
TABLE = ts.synthetic_market(12, years=2).returns + 0.001
RATE = 0.02
COV = 252 * TABLE.cov()
SECTORS = pd.Series(TABLE.columns.str.rstrip("0123456789"), TABLE.columns)


def fitted(table=TABLE, **choices):
    strategy = ts.Strategy(**{"covariance": "sample", "objective": "variance"} | choices)
    return ts.optimize(ts.Market(table, RATE), strategy)


def same(ours, theirs, tolerance=1e-10):
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=1e-14)


def test_exponential_weights_match_pyportfolioopt():
    pypfopt = pytest.importorskip("pypfopt")
    span = 2 / (1 - 0.5 ** (1 / 63)) - 1  # a half-life of 3 months
    ours = fitted(mean=ts.EWMA(3), covariance=ts.EWMA(3))
    given = {"returns_data": True, "span": span}
    same(
        ours.mean + RATE,
        pypfopt.expected_returns.ema_historical_return(TABLE, compounding=False, **given),
    )
    same(ours.cov, pypfopt.risk_models.exp_cov(TABLE, **given))


@pytest.mark.parametrize("assets", [2, 12, 500])
def test_ledoit_wolf_matches_scikit_learn(assets):
    table = ts.synthetic_market(assets, years=1).returns
    same(fitted(table, covariance="ledoit-wolf").cov, 252 * LedoitWolf().fit(table).covariance_)


def test_bayes_stein_and_an_estimator_match_skfolio():
    moments = pytest.importorskip("skfolio.moments")
    from skfolio.prior import EmpiricalPrior

    theirs = moments.ShrunkMu(vol_weighted_target=True, method=moments.ShrunkMuMethods.BAYES_STEIN)
    ours = fitted(mean="bayes-stein").mean
    same(ours, fitted(mean=theirs).mean)
    same(ours, fitted(mean=EmpiricalPrior(mu_estimator=theirs)).mean)
    same(ours + RATE, 252 * theirs.fit(TABLE).mu_)


@pytest.mark.parametrize("confidence", [0.5, 1, {"TECH1": 0.9, "pair": 0.2}], ids=str)
def test_black_litterman_matches_pyportfolioopt(confidence):
    pypfopt = pytest.importorskip("pypfopt")
    caps = pd.Series(np.arange(1.0, 13), TABLE.columns)
    pair = {"BANK1": 1, "BANK2": -1}
    model = ts.BlackLitterman(
        {"TECH1": 0.2, "pair": 0.03}, caps[::-1], 3, confidence, {"pair": pair}
    )
    picks = pd.DataFrame([{"TECH1": 1}, pair], columns=TABLE.columns).fillna(0).to_numpy(float)
    theirs = pypfopt.BlackLittermanModel(
        COV,
        pi=pypfopt.black_litterman.market_implied_prior_returns(caps, 3, COV, RATE),
        P=picks,
        Q=np.array([0.2, 0.03]),
        omega="idzorek",
        view_confidences=pd.Series(confidence, ["TECH1", "pair"]).to_numpy(float),
    )
    same(fitted(mean=model).mean + RATE, theirs.bl_returns())


def test_a_view_stands_from_its_date_and_is_not_dropped_in_silence():
    views = pd.DataFrame(
        {"TECH1": [0.3, 0.9]}, [TABLE.index[300], TABLE.index[-1] + pd.Timedelta(days=1)]
    )
    model = ts.BlackLitterman(views, confidence=1)
    assert fitted(mean=model).mean["TECH1"] == pytest.approx(0.3 - RATE)
    same(fitted(TABLE[:300], mean=model).mean, 2.5 * 252 * TABLE[:300].cov().mean())
    with pytest.warns(ts.InputWarning) as said:
        fitted(TABLE.assign(TECH1=0.0), mean=model)
    assert any("view on 'TECH1' is set aside" in str(each.message) for each in said)
    with pytest.raises(ts.InputError, match="'TYPO', which no market holds"):
        fitted(mean=ts.BlackLitterman({"TECH1": 0.1, "TYPO": 0.1}))
    with pytest.raises(ts.InputError, match="views has none for 'pair'"):
        ts.BlackLitterman({"TECH1": 0.1}, picks={"pair": {"TECH1": 1}})


def test_statistical_factors_match_scikit_learns_components():
    pca = PCA(3).fit(TABLE)
    expected = 252 * (pca.components_.T * pca.explained_variance_) @ pca.components_
    np.fill_diagonal(expected, np.diag(COV))
    same(fitted(covariance=ts.Factors(3)).cov, expected, 1e-8)
    same(fitted(covariance=ts.Factors(50)).cov, COV, 1e-8)


def test_given_factors_match_skfolio():
    prior = pytest.importorskip("skfolio.prior")
    from sklearn.linear_model import LinearRegression

    wider = ts.synthetic_market(12, years=2).returns
    factors = (
        wider.T.groupby(SECTORS).mean().T.iloc[:, :3]
        + 0.1 * wider.shift(1).fillna(0).iloc[:, :3].to_numpy()
    )
    loadings = prior.LoadingMatrixRegression(LinearRegression())
    if hasattr(prior, "TimeSeriesFactorModel"):
        theirs = prior.TimeSeriesFactorModel(loading_matrix_estimator=loadings).fit(
            TABLE, factors=factors
        )
    else:
        theirs = prior.FactorModel(loading_matrix_estimator=loadings).fit(TABLE, factors)
    ours = fitted(covariance=ts.Factors(factors[::-1])).cov
    same(ours, 252 * theirs.return_distribution_.covariance, 1e-8)
    with pytest.warns(ts.InputWarning, match="lacks 100 of the 522 rows"):
        short = fitted(covariance=ts.Factors(factors[100:])).cov
    same(short, fitted(TABLE[100:], covariance=ts.Factors(factors)).cov)
    with pytest.raises(ts.InputError, match="give a finer factor"):
        fitted(covariance=ts.Factors(factors.resample("ME").sum()))


@pytest.mark.parametrize("clustering", [None, SECTORS])
def test_a_matrix_a_table_and_functions_give_what_the_named_models_do(clustering):
    named = fitted(clustering=clustering)
    mean = 252 * TABLE.mean()
    for given in (
        {"mean": mean[::-1], "covariance": COV.iloc[::-1, np.roll(range(12), 5)]},
        {
            "mean": lambda window: 252 * window.mean()[::-1],
            "covariance": lambda window: 252 * window.cov(),
        },
        {
            "mean": lambda window: 252 * window.to_numpy().mean(0),
            "covariance": lambda w: 252 * np.cov(w.T),
        },
    ):
        ours = fitted(clustering=clustering, **given)
        same(ours.mean, named.mean)
        same(ours.cov, named.cov)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"mean": lambda window: window.mean()}, "like a return per period"),
        ({"mean": 25200 * TABLE.mean()}, "like a percentage"),
        ({"covariance": lambda window: window.cov()}, "multiply it by 252"),
        ({"covariance": TABLE.cov()}, "multiply it by 252"),
        ({"mean": dict.fromkeys([*TABLE, "TYPO"], 0.1)}, "'TYPO', which no market holds"),
    ],
)
def test_what_looks_wrong_is_questioned(choices, message):
    with pytest.warns(ts.InputWarning, match=message):
        fitted(**choices)


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"mean": np.ones(12)}, "by label"),
        ({"mean": ts.EWMA}, "is a class"),
        ({"mean": COV}, "a row for each date"),
        ({"mean": {"TECH1": "high"}}, "give a number"),
        ({"mean": LedoitWolf()}, "set no mu_"),
        ({"mean": lambda window: "high"}, "return numbers"),
        ({"mean": ts.EWMA(), "resample": True}, "weighs them by age"),
        ({"mean": "bayes-stein", "covariance": COV * 0 + 0.04}, "singular"),
        ({"covariance": COV.iloc[1:, 1:]}, "no value for 'TECH1'"),
        ({"covariance": COV.reset_index(drop=True)}, "once in its rows"),
        ({"covariance": COV - 0.5 * np.diag(np.diag(COV))}, "not positive semi-definite"),
        ({"covariance": COV * np.tri(12)}, "not symmetric"),
        ({"covariance": ts.EWMA(0.05)}, "too few"),
        ({"clustering": SECTORS[1:]}, "no value for 'TECH1'"),
        ({"clustering": {"tech": ["TECH1", "TECH2"]}}, "one label"),
        ({"clustering": KMeans(50)}, "can't be fitted to 12 assets"),
    ],
)
def test_what_is_wrong_is_refused(choices, message):
    with pytest.raises(ts.InputError, match=message):
        fitted(**choices)


def test_a_users_own_error_says_which_window():
    with pytest.raises(ZeroDivisionError) as caught:
        fitted(mean=lambda window: 1 / 0)
    assert str(TABLE.index[-1].date()) in caught.value.__notes__[0]


def test_clusterers_and_labels_give_their_own_partitions():
    def partition(labels):
        return {frozenset(group.index) for _, group in labels.groupby(labels)}

    distances = np.sqrt((1 - TABLE.corr()).clip(lower=0) / 2)
    for model, samples in [
        (KMeans(4, random_state=0), TABLE.T),
        (HDBSCAN(min_cluster_size=2, copy=True), TABLE.T),
        (AgglomerativeClustering(3, metric="precomputed", linkage="average"), distances),
    ]:
        theirs = pd.Series(model.fit_predict(samples.to_numpy(copy=True)), TABLE.columns)
        assert partition(fitted(clustering=model).clusters) == partition(theirs)
    codes = SECTORS.map(lambda name: 45_000_000 + sum(map(ord, name)))
    dated = pd.DataFrame([SECTORS.str[:0] + "all", SECTORS], TABLE.index[[0, -1]])
    for labels in (SECTORS[::-1], SECTORS.to_dict(), SECTORS.astype("category"), codes, dated):
        assert partition(fitted(clustering=labels).clusters) == partition(SECTORS)


def test_cluster_numbers_stay_as_given(tmp_path):
    numbers = pd.Series([7] * 4 + [2] * 6 + [-1] * 2, TABLE.columns)
    limits = ts.Constraints(max_cluster_weight={2: 0.1}, max_noise_weight=0.05)
    for objective in ("variance", "cvar"):
        found = fitted(clustering=numbers, constraints=limits, objective=objective)
        assert found.clusters.tolist() == numbers.tolist()
        assert found.weights[:4].sum() >= 0.85 - 1e-9
    assert found.report(tmp_path / "page.html").exists()
