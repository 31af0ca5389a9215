"""Blanks that could mean two things, and numbers in the wrong unit."""

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.panels import LEAST_RISK, prices, told, weekdays

RETURNS = ts.to_returns(prices(weekdays("2019-12-31", "2022-12-30"), "ABCD"))
ENDS = pd.date_range("2020-01-31", "2022-12-30", freq="BME")
SCHEDULE = ts.WalkForward(6, 6)


def said_by(call, *arguments, **options):
    with told() as said:
        call(*arguments, **options)
    return said


def members(universe):
    allowed = ts.Market(RETURNS, universe=universe).universe
    return ["".join(allowed.columns[allowed.loc[day]]) for day in ("2021-06-30", "2022-06-30")]


def test_dated_lists_of_members_in_every_form():
    lists = {day: list("ABC" if day.year < 2022 else "BCD") for day in ENDS}
    rows = pd.DataFrame(
        [(day, asset) for day in lists for asset in lists[day]], columns=["date", "ticker"]
    )
    for universe in (lists, pd.Series(lists), rows):
        assert members(universe) == ["ABC", "BCD"]
    with pytest.warns(
        ts.InputWarning, match=r"blank for A \(from 2022-01-31\); they are taken to have left"
    ):
        assert members(
            rows.assign(member=True).pivot(index="date", columns="ticker")["member"]
        ) == ["ABC", "BCD"]


def test_a_member_whose_regular_marks_stop_is_named():
    marks = pd.DataFrame({"A": [1.0] * 12 + [None] * 24, "B": 1, "C": 0}, ENDS)
    with pytest.warns(ts.InputWarning, match=r"blank for A \(from 2021-01-29\).*taken to stay"):
        assert members(marks) == ["AB", "AB"]


def test_a_benchmark_in_percent_is_queried():
    with pytest.warns(ts.InputWarning, match="benchmark A is typically .* like a percentage"):
        ts.Market(RETURNS, benchmarks=(100 * RETURNS["A"]).clip(-0.9))


def test_blanks_in_a_log_of_changes_keep_the_mark_above():
    days = pd.to_datetime(["2020-01-01", "2022-01-03"])
    assert members(pd.DataFrame({"A": [1, None], "B": [1, 0], "C": [None, 1]}, days)) == [
        "AB",
        "AC",
    ]
    with pytest.warns(ts.InputWarning, match="blank for A .*taken to stay"):
        assert members(pd.DataFrame({"A": [1, None], "C": [None, 1]}, days)) == ["A", "AC"]


@pytest.mark.parametrize("as_type", [str, pd.Timestamp])
def test_spells_in_a_frame(as_type):
    spells = pd.DataFrame(
        {
            "end": [as_type("2022-06-30"), None],
            "name": ["A", "B"],
            "start": map(as_type, ["2020-01-01", "2021-07-01"]),
        }
    )
    for universe in (spells, spells.set_index("name")):
        assert members(universe) == ["A", "B"]
    assert members([("A", "2020-01-01", "2022-06-30"), ("B", "2021-07-01", None)]) == ["A", "B"]


@pytest.mark.parametrize("name", ["mean", "views", "market_weights", "exposures"])
def test_one_assets_values_that_stop_are_named(name):
    def run(table, market=RETURNS):
        choices = {
            "mean": lambda: {"mean": table},
            "views": lambda: {"mean": ts.BlackLitterman(table)},
            "market_weights": lambda: {"mean": ts.BlackLitterman(market_weights=table)},
            "exposures": lambda: {"constraints": ts.Constraints(exposures={"x": (table, 0, 1)})},
        }
        said = said_by(ts.sweep, market, ts.Strategy(**choices[name]()), schedule=SCHEDULE)
        return [text for text in said if "later values" in text]

    table = pd.DataFrame(0.1, ENDS, RETURNS.columns)
    table.loc[ENDS.month % 3 > 0, "C"] = np.nan  # quarterly is no stop
    table.iloc[0] = 0.1
    assert not run(table)
    table.loc["2020-07":, "D"] = np.nan
    (text,) = run(table)
    assert text.startswith(name) and "stops for 'D' (after 2020-06-30)" in text
    assert not run(table, RETURNS.assign(D=RETURNS["D"][:"2020-08"]))  # it was delisted


def limited(**limits):
    return {"strategy": ts.Strategy(objective="variance", constraints=ts.Constraints(**limits))}


@pytest.mark.parametrize(
    ("name", "like", "arguments"),
    [
        ("mean", "a percentage", {"strategy": ts.Strategy(mean=dict.fromkeys("ABCD", 8))}),
        ("mean", "per period", {"strategy": ts.Strategy(mean=lambda window: window.mean().abs())}),
        (
            "views",
            "a percentage",
            {"strategy": ts.Strategy(mean=ts.BlackLitterman({"A": 4, "B": 2.5}))},
        ),
        ("views", "per period", {"strategy": ts.Strategy(mean=ts.BlackLitterman({"A": 4e-4}))}),
        ("covariance", "percentages", {"strategy": ts.Strategy(covariance=252e4 * RETURNS.cov())}),
        ("covariance", "per period", {"strategy": ts.Strategy(covariance=RETURNS.cov())}),
        ("min_return", "per period", limited(min_return=4e-4)),
        ("min_return", "a percentage", limited(min_return=-5)),
        ("max_volatility", "a percentage", limited(max_volatility=1.5)),
        ("max_weight", "a percentage", limited(max_weight=3)),
        ("max_weight", "a percentage", limited(max_weight={"A": 4})),
        ("max_gross", "a percentage", limited(max_gross=160, min_weight=-1)),
        ("groups['g']", "a percentage", limited(groups={"g": (["A"], None, 20)})),
        ("max_turnover", "a percentage", limited(max_turnover=30) | {"holdings": {"A": 1}}),
        (
            "source of Weights",
            "a percentage",
            {"strategy": ts.Strategy(solver=ts.Weights({"A": 4, "B": 5}))},
        ),
        ("cost_bps", "a fraction", {"cost_bps": 0.001}),
        (
            "borrow_bps",
            "a fraction",
            {
                "borrow_bps": dict.fromkeys("ABCD", 0.005),
                "strategy": ts.Strategy(constraints=ts.Constraints(min_weight=-1)),
            },
        ),
    ],
)
def test_every_annual_or_fractional_input_has_its_unit_checked(name, like, arguments):
    said = said_by(ts.optimize, RETURNS, **arguments)
    assert [text for text in said if text.startswith(name + " is ") and like in text]


def test_a_return_in_percent_is_named_where_it_leaves_no_portfolio():
    strategy = limited(min_return=8)["strategy"]
    with pytest.raises(ts.InputError, match="min_return is 8, like a percentage"):
        ts.optimize(RETURNS, strategy)
    with pytest.warns(ts.InputWarning, match="no portfolio.*min_return is 8, like a percentage"):
        ts.sweep(RETURNS, strategy, schedule=SCHEDULE)


def test_a_rate_per_period_is_queried_and_sound_numbers_are_not():
    with pytest.warns(ts.InputWarning, match="risk_free is .* like a return per period"):
        ts.Market(RETURNS, 0.03 / 252)
    geared = limited(min_weight=-2, max_weight=3, max_turnover=8, groups={"g": (["A"], None, 2)})
    strategy = ts.Strategy(constraints=geared["strategy"].constraints, objective=ts.Utility(5))
    ts.optimize(ts.Market(RETURNS, 0.001), strategy, holdings={"A": 1}, cost_bps=0.5, borrow_bps=25)


def test_certain_views_that_contradict_each_other_are_named():
    def run(gap, confidence=1):
        model = ts.BlackLitterman(
            {"A": 0.1, "B": 0.06, "C": 0.2, "gap": gap},
            confidence=confidence,
            picks={"gap": {"A": 1, "B": -1}},
        )
        return said_by(ts.optimize, RETURNS, ts.Strategy(mean=model))

    assert not run(0.04) and not run(0.08, 0.9)
    assert "views on 'A', 'B', 'gap' are held with certainty" in run(0.08)[0]


@pytest.mark.parametrize("labels", [("Utilities", "Banks", "Oil"), (55, 40, 10)])
def test_a_cap_on_a_sector_goes_by_its_name(labels):
    sectors = dict(zip("ABCD", [labels[0], *labels], strict=True))

    def capped(caps):
        limits = ts.Constraints(max_cluster_weight=caps)
        return ts.Strategy(
            objective="variance", clustering=sectors, allocation="assets", constraints=limits
        )

    assert ts.optimize(RETURNS, LEAST_RISK).weights[:2].sum() > 0.4
    assert ts.optimize(RETURNS, capped({labels[0]: 0.3})).weights[:2].sum() == pytest.approx(0.3)
    swept = ts.sweep(
        RETURNS,
        ts.grid(capped(None), max_cluster_weight=[{labels[0]: 0.3}, {labels[1]: 0.1}]),
        schedule=SCHEDULE,
    )
    first, second = (swept.weights("market", name, 0) for name in swept.settings.index)
    np.testing.assert_allclose(first["A"] + first["B"], 0.3)
    np.testing.assert_allclose(second["C"], 0.1)
    with pytest.raises(ts.InputError, match="'Tech', which no asset is labelled"):
        ts.optimize(RETURNS, capped({"Tech": 0.3}))


def test_found_clusters_have_no_names():
    strategy = ts.Strategy(
        clustering="kmeans", constraints=ts.Constraints(max_cluster_weight={"Oil": 0.5})
    )
    with pytest.raises(ts.InputError, match="'Oil', but these clusters have only numbers"):
        ts.optimize(RETURNS, strategy)


def test_a_stored_run_knows_its_sectors_names_and_its_period_labels(tmp_path):
    def run(names, label=lambda table: table.to_period("M")):
        limits = ts.Constraints(max_cluster_weight={"b": 0.3})
        mean = label(pd.DataFrame(0.1, ENDS + pd.offsets.MonthEnd(0), RETURNS.columns))
        strategy = ts.Strategy(
            clustering=dict(zip("ABCD", names, strict=True)), mean=mean, constraints=limits
        )
        ts.sweep(RETURNS, strategy, schedule=SCHEDULE, out=tmp_path)

    run("aabb")
    run("aabb")
    with pytest.raises(ts.InputError, match=r"clustering\.names"):
        run("bbcc")
    with pytest.raises(ts.InputError, match=r"mean\.period"):
        run("aabb", lambda table: table)


def test_orders_take_the_latest_prices_whatever_their_dates_type():
    table = pd.DataFrame([[50.0] * 4, [10.0] * 4], ["15 Feb 2021", "29 Jan 2021"], RETURNS.columns)
    assert set(ts.optimize(RETURNS, LEAST_RISK).orders(1e6, table)["price"]) == {50}
