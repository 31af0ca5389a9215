"""Factor models from loadings, and dated covariances, against NumPy by hand."""

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts

RETURNS = ts.synthetic_market(8, years=0.5, seed=2).returns
ASSETS, DATES = RETURNS.columns, RETURNS.index
RNG = np.random.default_rng(0)
LOADINGS = pd.DataFrame({"market": 1.0, "size": RNG.normal(size=8)}, ASSETS)
LATER = LOADINGS.assign(size=RNG.normal(size=8))
FACTOR_COV = pd.DataFrame([[0.03, 0.002], [0.002, 0.004]], LOADINGS.columns, LOADINGS.columns)
SPECIFIC = pd.Series(RNG.uniform(0.02, 0.08, 8), ASSETS)


def cov_of(covariance, returns=RETURNS, **choices):
    market = ts.Market(returns, periods_per_year=252, keep=choices.pop("keep", ()))
    strategy = ts.Strategy(objective="variance", covariance=covariance, **choices)
    return ts.optimize(market, strategy).cov


def whole(loadings=LOADINGS, factor_cov=FACTOR_COV, specific=SPECIFIC):
    return loadings.to_numpy() @ np.asarray(factor_cov) @ loadings.to_numpy().T + np.diag(specific)


@pytest.mark.parametrize(
    "parts",
    [
        (LOADINGS[::-1], FACTOR_COV.iloc[::-1, ::-1], SPECIFIC[::-1]),
        ({"size": LOADINGS["size"].to_dict(), "market": 1}, FACTOR_COV, SPECIFIC.to_dict()),
        (LOADINGS.to_numpy(), FACTOR_COV.to_numpy(), SPECIFIC.to_numpy()),
    ],
)
def test_a_vendors_parts_are_matched_by_label(parts):
    model = ts.Factors(5, *parts)
    np.testing.assert_allclose(cov_of(model), whole(), rtol=1e-12)
    found, expected = (ts.solve(SPECIFIC, cov).weights for cov in (model, whole()))
    np.testing.assert_allclose(found, expected, atol=1e-10)


def regressed(by_row):
    fits = [np.linalg.lstsq(own, row, rcond=None)[0] for own, row in zip(by_row, RETURNS.values)]  # noqa: B905
    residuals = RETURNS.to_numpy() - np.einsum("tnk,tk->tn", np.array(by_row), fits)
    return 252 * np.cov(np.transpose(fits)), 252 * residuals.var(0, ddof=1)


def test_what_is_left_out_comes_from_regressions_on_each_row():
    factor_cov, specific = regressed([LOADINGS] * len(DATES))
    for given in ({}, {"factor_cov": FACTOR_COV}, {"specific": SPECIFIC}):
        expected = whole(**{"factor_cov": factor_cov, "specific": specific} | given)
        np.testing.assert_allclose(cov_of(ts.Factors(loadings=LOADINGS, **given)), expected)
    # Sectors that sum to the market, and a factor in other units, span nothing new.
    sectors = LOADINGS.assign(odd=np.arange(8) % 2)
    spanned = sectors.assign(even=1 - sectors["odd"], size=1e9 * sectors["size"])
    np.testing.assert_allclose(*(cov_of(ts.Factors(loadings=x)) for x in (sectors, spanned)))


def test_a_row_is_regressed_on_the_loadings_that_were_known_before_it():
    stacked = pd.concat({DATES[10]: LOADINGS, DATES[60]: LATER})
    by_row = [LOADINGS if 10 < row <= 60 else LATER for row in range(len(DATES))]
    expected = whole(LATER, *regressed(by_row))
    for loadings in (stacked, {"market": 1, "size": stacked["size"].unstack()}):
        np.testing.assert_allclose(cov_of(ts.Factors(loadings=loadings)), expected)


def by_date(first, second):
    return {DATES[90]: second, DATES[0]: first}


@pytest.mark.parametrize(
    "covariance",
    [
        lambda: ts.Factors(
            loadings=pd.concat(by_date(LOADINGS, LATER)),
            factor_cov=by_date(FACTOR_COV, 2 * FACTOR_COV),
            specific=pd.DataFrame(by_date(SPECIFIC, SPECIFIC / 2)).T,
        ),
        lambda: by_date(*matrices()),
        lambda: pd.concat(by_date(*matrices())),
    ],
)
def test_each_decision_takes_the_last_risks_that_it_knows(covariance):
    choices = {"objective": "variance", "constraints": ts.Constraints()}
    strategy = ts.Strategy(covariance=covariance(), **choices)
    result = ts.sweep(RETURNS, strategy, schedule=ts.WalkForward("90D", "1D"))
    weights = result.weights("market", "strategy", 0)
    assert list(weights.index[:2]) == list(DATES[89:91])
    for row, matrix in enumerate(matrices()):
        expected = ts.solve(SPECIFIC, matrix, **choices).weights[0, 0]
        np.testing.assert_allclose(weights.iloc[row], expected, atol=1e-10)


def matrices():
    later = whole(LATER, 2 * FACTOR_COV, SPECIFIC / 2)
    return [pd.DataFrame(each, ASSETS, ASSETS) for each in (whole(), later)]


def test_a_rolling_covariance_of_pandas_is_taken_as_it_is():
    np.testing.assert_allclose(cov_of(252 * RETURNS.rolling(60).cov()), 252 * RETURNS[-60:].cov())


@pytest.mark.parametrize("rows", [6, 100])
def test_principal_components_with_fewer_or_more_rows_than_assets(rows):
    sample = 252 * RETURNS[:rows].cov().to_numpy()
    values, vectors = np.linalg.eigh(sample)
    expected = vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T
    np.fill_diagonal(expected, sample.diagonal())
    np.testing.assert_allclose(cov_of(ts.Factors(2), RETURNS[:rows]), expected, atol=1e-14)


def test_cash_has_no_risk_whatever_its_loadings():
    returns = RETURNS.assign(**{ASSETS[0]: 1e-4})
    limits = ts.Constraints(max_weight=0.5)
    found = cov_of(
        ts.Factors(5, LOADINGS, FACTOR_COV, SPECIFIC), returns, keep=[ASSETS[0]], constraints=limits
    )
    assert not found.iloc[0].any()
    np.testing.assert_allclose(found.iloc[1:, 1:], whole()[1:, 1:])


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: ts.Factors(3, LOADINGS), "two models"),
        (lambda: ts.Factors(specific=SPECIFIC), "specific needs loadings"),
        (lambda: ts.Factors(loadings=RETURNS), "has dates for rows"),
        (lambda: ts.Factors(5, LOADINGS[["size"]], FACTOR_COV), "differ in the factors 'market'"),
        (lambda: ts.Factors(5, LOADINGS, FACTOR_COV - 0.02), "not positive semi-definite"),
        (lambda: ts.Factors(5, LOADINGS, specific=-SPECIFIC), "specific"),
        (lambda: cov_of(ts.Factors(loadings=LOADINGS[1:])), "loadings has no value for"),
        (lambda: cov_of(ts.Factors(loadings=np.ones((7, 2)))), "7 values for 8 assets"),
        (lambda: cov_of({DATES[-1] + pd.Timedelta(days=9): matrices()[0]}), "or earlier"),
        (lambda: cov_of(ts.Factors(5, LOADINGS, {"2099-01-01": FACTOR_COV})), "no matrix yet"),
        (lambda: ts.solve(SPECIFIC, ts.Factors(loadings=LOADINGS)), "pass the model as covariance"),
        (lambda: ts.solve(SPECIFIC, ts.Factors(5, np.ones((8, 2)), np.eye(3), 0.1)), "factor_cov"),
    ],
)
def test_parts_that_do_not_fit_are_refused(make, named):
    with pytest.raises(ts.InputError, match=named):
        make()


def test_risks_by_the_day_are_questioned():
    with pytest.warns(ts.InputWarning, match="read as annual"):
        cov_of(ts.Factors(5, LOADINGS, FACTOR_COV / 252, SPECIFIC / 252))


def test_a_stored_run_knows_its_loadings(tmp_path):
    def run(loadings):
        strategy = ts.Strategy(covariance=ts.Factors(5, loadings, FACTOR_COV))
        return ts.sweep(RETURNS, strategy, schedule=ts.WalkForward(4), out=tmp_path / "run")

    pd.testing.assert_frame_equal(run(LOADINGS).summary, run(LOADINGS[::-1]).summary)
    with pytest.raises(ts.InputError, match="loadings"):
        run(LATER)
