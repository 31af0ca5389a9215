"""python -m experiments.evidence.membership: what masking by index membership changes.

The panel holds the S&P 500's members of 2025 that have prices back to 2020. Unmasked, a backtest
buys stocks before the index took them in, which it did because they had risen.
"""

import pandas as pd

import torchswarm as ts
from experiments.common import shared
from experiments.evidence import plan
from experiments.evidence.leads import differences, leads

STRATEGIES = plan.BASELINES | {
    "maximum Sharpe": ts.Strategy(constraints=ts.Constraints(max_weight=0.05)),
    "none printed": plan.METHODS["none printed"],
    "hierarchical printed": plan.METHODS["hierarchical printed"],
}


# The spells follow tickers, and the prices follow companies under their latest ticker.
LATEST_TICKER = {
    "ABC": "COR", "ANTM": "ELV", "BF.B": "BF-B", "BLL": "BALL", "BRK.B": "BRK-B", "DISCA": "WBD",
    "FB": "META", "FLT": "CPAY", "NLOK": "GEN", "PEAK": "DOC", "PKI": "RVTY", "RE": "EG",
    "WLTW": "WTW",
}  # fmt: skip


def membership(spells: pd.DataFrame, dates: pd.DatetimeIndex) -> pd.DataFrame:
    """Dates x tickers, from rows of ticker, first day, and the day after the last or a blank."""
    days = dates.to_numpy()[:, None]
    inside = (days >= spells["start_date"].to_numpy()) & ~(days >= spells["end_date"].to_numpy())
    names = spells["ticker"].replace(LATEST_TICKER)
    tickers = pd.DataFrame(inside.T, names, dates).groupby(level=0).any()
    return tickers[tickers.any(axis=1)].T


def effect(returns: pd.DataFrame, rate: pd.Series | float, members: pd.DataFrame) -> pd.DataFrame:
    markets = {
        "unmasked": ts.Market(returns, rate),
        "masked": ts.Market(returns, rate, universe=members),
    }
    result = ts.sweep(markets, STRATEGIES, cost_bps=plan.COST_BPS)
    outsiders = ~members.reindex(columns=returns.columns, fill_value=False)
    table = result.summary.pivot(index="strategy", columns="market")[["annual_return", "sharpe"]]
    excess = {}
    for name in STRATEGIES:
        for key, market in markets.items():
            excess[f"{name}, {key}"] = (result.returns(key, name, 0) - market.rate).dropna()
            weights = result.weights(key, name, 0)
            share = (weights * outsiders.loc[weights.index]).sum(axis=1).mean()
            table.loc[name, ("weight in non-members", key)] = share
    pairs = [(f"{name}, masked", f"{name}, unmasked") for name in STRATEGIES]
    change = leads(differences(pd.DataFrame(excess), plan.DRAWS), pairs).set_axis(list(STRATEGIES))
    return table.loc[change.index].join(pd.concat({"change in sharpe": change}, axis=1))


def main() -> None:
    data = shared() / "data"
    returns = ts.to_returns(ts.read_prices(data / "markets" / "sp500.csv"))
    rate = ts.read_rate(data / "yields" / "yield10y_us.csv")
    file = data / "long_history" / "sp500_ticker_start_end.csv"
    members = membership(pd.read_csv(file, parse_dates=["start_date", "end_date"]), returns.index)
    print(effect(returns, rate, members).to_string(float_format="{:.3f}".format))
    for date in returns.loc["2022":].index[[0, -1]]:
        inside = set(members.columns[members.loc[date]])
        outside, lacking = set(returns) - inside, inside - set(returns)
        print(f"{date:%F}: {len(outside)} are no members; {len(lacking)} members have no prices")


if __name__ == "__main__":
    main()
