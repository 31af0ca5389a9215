"""Values by asset, from the files that options name or from tables in the TOML file."""

import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from torchswarm.backtest.costs import BASIS_POINTS
from torchswarm.cli import options
from torchswarm.cli.config import Values, by_label, flattened, pick
from torchswarm.cli.messages import about
from torchswarm.data import read_volumes
from torchswarm.data.read_by_asset import read_universe, values_from
from torchswarm.data.reading.options import Options, Request
from torchswarm.errors import InputError, held_back, warn

Read = TypeVar("Read")
_IN_BASIS_POINTS = 100 / BASIS_POINTS
_REQUESTS = {
    "forecasts": Request(("forecast",)),
    "views": Request(("forecast",)),
    "view_means": Request(("forecast",)),
    "view_volatilities": Request(),
    "probabilities_file": Request(("weight",)),
    "uncertainty_file": Request(),
    "market_weights": Request(("cap", "weight")),
    "factor_returns": Request(("return",), returns=True),
    "covariance_file": Request(keys="assets"),
    "sectors": Request(("sector", "group"), words=True),
    "budgets": Request(("budget", "weight")),
    "weights": Request(("weight",)),
    "holdings": Request(("weight",), keys="assets"),
    "shares": Request(("quantity",), keys="assets"),
    "factsheet_sectors": Request(("sector", "group"), words=True),
    "exposure_end": Request(("floor", "ceiling")),
    "exposure": Request(("loading",)),
    "min_weight_file": Request(("floor",)),
    "max_weight_file": Request(("ceiling",)),
    "min_held_file": Request(("floor",)),
    "min_trade_file": Request(("floor",)),
    "max_trade_file": Request(("ceiling",)),
    "plan": Request(("forecast",)),
    "loadings": Request(every_column=True),
    "factor_cov": Request(keys="assets"),
    "specific": Request(),
    "lots_file": Request(("lot",)),
    "fee_file": Request(("fee",), percent_in_one=_IN_BASIS_POINTS),
    "cost_file": Request(("cost",), percent_in_one=_IN_BASIS_POINTS),
    "borrow_file": Request(("borrow",), percent_in_one=_IN_BASIS_POINTS),
}
_NOT_BY_ASSET = ("probabilities_file", "factor_cov", "exposure_end")
_TABLES = ("covariance_file", "loadings", "factor_cov")  # whose rows are no dates
_ROUNDING = 0.01  # by which the weights of a whole portfolio may miss 1


class Files:
    """Reads for markets that have these `assets`. Each file is read once, for all of a grid."""

    def __init__(self, assets: Sequence[Hashable], shared: Values) -> None:
        self.assets = assets
        self._shared = shared
        self._read: dict[str, Any] = {}

    def values(self, key: str, given: Any, left: Values, heading: str | None = None) -> Any:
        """What the option `key` was `given`. Its reader's options are taken from `left`.

        `heading` is the likeliest one for the column of values.
        """
        if not isinstance(given, str | Path):
            return self._inline(key, given)
        own = reader_options(left, key)
        for name in own:
            del left[f"{key}_{name}"]
        request = _REQUESTS[key]
        headings = (*filter(None, [heading]), *request.headings)
        assets = () if request.returns or key in _NOT_BY_ASSET else tuple(self.assets)
        request = replace(request, headings=headings, assets=assets)
        if (call := repr((key, given, own, heading))) not in self._read:
            table = settled(
                lambda **chosen: values_from(given, Options(**chosen), request),
                key,
                own,
                self._shared,
            )
            self._read[call] = _with_sales(table) if key == "weights" else table
        return self._read[call]

    def holdings(self, items: list[Any], left: Values) -> dict[Any, float]:
        """From ASSET=WEIGHT items, tables, and files such as `optimize` itself writes."""
        entries = []
        for item in items:
            if isinstance(item, dict) or (
                isinstance(item, str) and "=" in item and not Path(item).is_file()
            ):
                entries.append(item)
            else:
                held = self.values("holdings", item, dict(left))
                entries += [{label: weight} for label, weight in held.items()]
        return by_label("holdings", entries)

    def _inline(self, key: str, given: Any) -> Any:
        """A number, a table by asset, or a table of those by date or, for a matrix, by asset."""
        if not isinstance(given, dict):
            return given
        # TOML also reads a ticker such as ABI.BR as a table within a table.
        has_rows = key in _TABLES or all(re.match(r"\d{4}-\d", day) for day in given)
        if has_rows and given and all(isinstance(row, dict) for row in given.values()):
            return pd.DataFrame({label: self._inline(key, row) for label, row in given.items()}).T
        if key == "sectors":
            return pd.Series(dict(flattened(given)))
        named = by_label(key, [given])
        if key.startswith(("cost", "borrow", "fee")):  # as in a file, "0.05%" is 5 basis points
            signed = {label for label, each in flattened(given) if str(each).endswith("%")}
            named = {k: v * BASIS_POINTS if (k or "*") in signed else v for k, v in named.items()}
        rest = named.pop(None, None)
        return pd.Series(({} if rest is None else dict.fromkeys(self.assets, rest)) | named)


def universe(values: Values, assets: Sequence[Hashable]) -> Any:
    given = values["universe"]
    if isinstance(given, list):
        return list(map(str, given))
    own = reader_options(values, "universe") | {"inclusive": values.get("universe_inclusive")}
    usual = pick(values, "dayfirst", "encoding")
    return settled(
        lambda **chosen: read_universe(given, assets=assets, **chosen), "universe", own, usual
    )


def volumes(values: Values) -> Any:
    own = reader_options(values, "volumes") | {"prices": values.get("volumes_prices")}
    read = partial(read_volumes, values["volumes"])
    return settled(read, "volumes", own, pick(values, *options.SETTLING))


def reader_options(values: Values, role: str = "") -> Values:
    """Those that are given for one kind of file, such as --rate-column, by their plain names."""
    prefix = f"{role}_" if role else ""
    given = {
        key: values[prefix + key] for key in (*options.READER, "unit") if prefix + key in values
    }
    if len(given.get("column", ())) == 1:
        given["column"] = given["column"][0]
    # A sheet named 2024 is likelier than a workbook with that many.
    if re.fullmatch(r"[0-9]{1,2}", str(given.get("sheet"))):
        given["sheet"] = int(given["sheet"])
    return given


def settled(read: Callable[..., Read], role: str, own: Values, shared: Values) -> Read:
    """Read with a file's `own` options, and with those of the prices where it leaves a doubt.

    So --dayfirst settles every ambiguous file, and overrules none that speaks for itself.
    """
    spare = {key: value for key, value in pick(shared, *options.SETTLING).items() if key not in own}
    with about("", role):
        while True:
            failure = None
            with held_back(True) as said:
                try:
                    found = read(**own)
                except InputError as error:
                    failure = error
            doubts = [text for text in (*said, failure and failure.message) if text]
            asked = {name for text in doubts for name in _mentioned(text)}
            if not (settling := asked & spare.keys()):
                break
            own = own | {key: spare.pop(key) for key in settling}
        for text in said:
            warn(text)
        if failure is None:
            return found
        if failure.parameter in options.SETTLING and role in options.FILES:
            alone = options.flag(f"{role}_{failure.parameter}")
            raise InputError(failure.message + f" ({alone} is for this file alone)")
        raise InputError(failure.message, parameter=role)


def _mentioned(text: str) -> set[str]:
    return {getattr(piece, "name", "") for piece in getattr(text, "pieces", ())}


def _with_sales(weights: Any) -> Any:
    """Where each date lists a whole portfolio, an asset that is not listed has been sold."""
    if isinstance(weights, pd.DataFrame):
        listed = weights.dropna(how="all")
        if np.allclose(listed.sum(axis=1), 1, rtol=0, atol=_ROUNDING):
            return listed.fillna(0)
    return weights
