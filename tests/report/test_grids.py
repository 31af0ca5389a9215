"""A grid's figures and report."""

import re

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from tests.sweeps.support import EXACT, QUICK, SCHEDULE, returns


@pytest.fixture(scope="module")
def result():
    bases = {"<b>$x$": EXACT, "swarm": QUICK}
    settings = ts.grid(bases, max_weight=[0.5, 0.2, 0.3], offset=[0, 4, 8])
    return ts.sweep(returns(), settings, seeds=3, schedule=SCHEDULE)


def test_a_heat_map_holds_medians_over_the_other_axes(result):
    medians = result.summary.groupby(["max_weight", "offset", "base"])["sharpe"].median()
    (image,) = result.plot("heatmap", axes=("offset", "max_weight")).axes[0].images
    np.testing.assert_allclose(image.get_array(), medians.unstack("base").median(axis=1).unstack())
    assert result.plot("heatmap", axes="base").axes[0].images[0].get_array().shape == (1, 2)


def test_the_timing_figure_follows_the_best_setting(result):
    ranking = result.compare().ranking()
    best = ranking.iloc[0]
    axes = ["base", "max_weight"]
    own = ranking[(ranking[axes] == best[axes]).all(axis=1)].sort_values("offset")
    (line,) = (each for each in result.plot("timing").axes[0].lines if each.get_marker() == "o")
    np.testing.assert_allclose(line.get_xydata(), own[["offset", "sharpe"]].to_numpy(float))


def test_the_timing_figure_names_the_leaders_and_spans_their_seeds():
    settings = ts.grid({"exact": EXACT, "swarm": QUICK}, offset=[0, 4, 8])
    result = ts.sweep(returns(), settings, seeds=3, schedule=SCHEDULE)
    figure = result.plot("timing")
    named = [text.get_text() for text in figure.legends[0].texts]
    assert {"exact", "swarm", "worst to best seed", "equal weights"} < set(named)
    (band,) = figure.axes[0].collections
    corners = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    swarms = result.summary.query("base == 'swarm'").groupby("offset")["sharpe"]
    np.testing.assert_allclose(corners, swarms.agg(["min", "max"]))


@pytest.mark.parametrize(
    ("axes", "label"),
    [
        ({"offset": [0, 3]}, "the strategy"),
        ({"offset": [2], "resample": [True, False]}, "worst to best seed"),
        ({"offset": [0, 3], "l2": np.linspace(0, 0.1, 7)}, "runners-up"),
    ],
)
def test_the_timing_figure_of_any_shape_of_grid(axes, label):
    result = ts.sweep(returns(), ts.grid(EXACT, **axes), seeds=2, schedule=SCHEDULE)
    assert label in [text.get_text() for text in result.plot("timing").legends[0].texts]


@pytest.mark.parametrize(
    "kind", ["equity", "drawdown", "seeds", "differences", "convergence", "weights"]
)
def test_the_usual_figures_show_the_leaders(result, kind):
    assert result.plot(kind).axes


def test_the_report_leads_with_the_verdict_and_keeps_names_as_text(result, tmp_path):
    page = result.report(tmp_path / "grid.html").read_text()
    marks = [
        "The best of 18 settings",
        "#10",
        'alt="Sharpe ratio, the median',
        'alt="Timing luck',
        'alt="Growth',
    ]
    places = [page.index(mark, page.index("<body>")) for mark in marks]
    assert places == sorted(places)
    for text in (page, result._repr_html_()):
        assert "<b>" not in text and "&lt;b&gt;" in text
    assert len(re.findall("<img", page)) < 10


@pytest.mark.parametrize(
    ("kind", "axes", "message"),
    [
        ("heatmap", ["lag"], "choose from"),
        ("heatmap", ["base"] * 2, "one axis or two"),
        ("equity", ["base"], "no axes"),
    ],
)
def test_wrong_axes_are_refused(result, kind, axes, message):
    with pytest.raises(ts.InputError, match=message):
        result.plot(kind, axes=axes)


@pytest.mark.parametrize("kind", ["heatmap", "timing"])
def test_a_plain_sweep_has_no_such_figures(kind):
    with pytest.raises(ts.InputError, match="sweep a grid"):
        ts.sweep(returns(), EXACT, schedule=SCHEDULE).plot(kind)


@pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
@pytest.mark.parametrize(
    "axes",
    [
        {"lag": [0, 2], "clustering": ["hierarchical"]},  # as many settings as axes
        {"max_turnover": [None, 0.2], "log_returns": [True]},
        {"min_return": [50, 60], "offset": [0, 1]},  # nothing is ever held
        {"train": [f"{len(returns()) - 1}D", "100D"], "every": ["50D"]},  # one row in common
    ],
)
@pytest.mark.long
def test_odd_grids_are_reported(axes, tmp_path):
    result = ts.sweep(returns(), ts.grid(EXACT, **axes), schedule=SCHEDULE)
    assert "the median" not in result.plot("heatmap").get_suptitle()
    assert "#2" in result.report(tmp_path / "grid.html").read_text()
