"""The studies' own arithmetic, on small synthetic markets."""

import numpy as np
import pandas as pd
import pytest

import torchswarm as ts
from experiments.evidence import membership, plan, question
from experiments.evidence.figure import draw
from experiments.evidence.leads import differences, holm, leads


def test_holm_by_hand():
    np.testing.assert_allclose(holm(np.array([0.04, 0.01, 0.6, 0.03])), [0.09, 0.04, 0.6, 0.09])


def test_a_lead_is_a_difference_of_sharpe_ratios_in_the_order_asked():
    excess = ts.synthetic_market(assets=3, years=2).returns.set_axis(list("abc"), axis=1)
    excess["c"] = excess["a"] + 0.002 + 0.1 * excess["b"]
    found = leads(differences(excess, draws=200), [("c", "a"), ("a", "b"), ("a", "c")])
    sharpe = excess.mean() / excess.std() * 252**0.5
    wanted = [sharpe[ours] - sharpe[theirs] for ours, theirs in found.index]
    np.testing.assert_allclose(found["difference"], wanted)
    assert 0 < found.loc[("c", "a"), "low"] == -found.loc[("a", "c"), "high"]
    assert (found["holm"] < 0.05).tolist() == [True, False, True]


def test_markets_are_pooled_by_week_while_they_last():
    days = pd.bdate_range("2024-01-01", periods=10)
    markets = {"long": pd.DataFrame({"x": 0.01}, days), "short": pd.DataFrame({"x": 0.0}, days[:5])}
    week = 1.01**5 - 1
    np.testing.assert_allclose(question.pooled(markets)["x"], [week / 2, week])


def test_a_spell_holds_its_first_day_and_not_its_end():
    rows = [("A", "2020-01-02", "2020-01-03"), ("A", "2020-01-04", None), ("GONE", "2001", "2002")]
    rows += [("FB", "2015", "2020-01-03"), ("META", "2020-01-03", None)]
    spells = pd.DataFrame(rows, columns=["ticker", "start_date", "end_date"])
    for column in ("start_date", "end_date"):
        spells[column] = pd.to_datetime(spells[column], format="ISO8601")
    found = membership.membership(spells, pd.date_range("2020-01-01", periods=4))
    assert found.to_dict("list") == {"A": [False, True, False, True], "META": [True] * 4}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::torchswarm.InputWarning")
def test_masking_takes_a_late_winner_out():
    returns = ts.synthetic_market(assets=24, years=3).returns
    returns["TECH1"] += 0.004
    members = pd.DataFrame(True, returns.index, returns.columns).assign(TECH1=False)
    found = membership.effect(returns, 0.02, members)
    assert found.loc["equal", ("weight in non-members", "unmasked")] == pytest.approx(1 / 24)
    assert (found["weight in non-members", "masked"] == 0).all()
    assert found.loc["equal", ("change in sharpe", "high")] < 0


@pytest.mark.long
def test_a_study_agrees_with_a_plain_sweep_and_sees_the_luck(capsys):
    market, schedule = ts.synthetic_market(assets=14, years=2), ts.WalkForward(12, 3)
    found = question.study({"made up": market}, schedule, range(1))
    method = plan.METHODS["kmeans exact"]
    plain = ts.sweep(market, method, schedule=schedule, cost_bps=plan.COST_BPS)
    ours, equal = plain.summary["sharpe"].item(), plain.baselines["sharpe"].iloc[0]
    assert found.methods.loc[["kmeans exact", "equal"], "sharpe"].tolist() == pytest.approx(
        [ours, equal]
    )
    lead = found.against_baselines.loc[("kmeans exact", "equal"), "difference"]
    assert lead == pytest.approx(ours - equal)
    luck = found.methods["seed_luck"]
    assert luck["none printed"] > 0.01 and luck["none exact"] < 1e-12
    question.show("Made up", found)
    assert "less HRP" in capsys.readouterr().out
    assert draw({"": found.methods.join(found.against_baselines.xs("equal", level=1))}).axes
