"""A user's own weights, backtested on the same terms as any other strategy."""

import inspect
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchswarm.by_asset import ByAsset, Quantity, is_by_asset
from torchswarm.checks import refusal, store
from torchswarm.checks.units import share_of_wealth
from torchswarm.data.messages import when
from torchswarm.errors import InputError, parameter, python_only, warn
from torchswarm.estimation import pipelines, sources
from torchswarm.estimation.base import Window
from torchswarm.estimation.panel import Panel
from torchswarm.problem.batch import Batch
from torchswarm.problem.constraints import Constraints
from torchswarm.problem.limits.bounds import LEVERAGE
from torchswarm.problem.reads import Reads
from torchswarm.problem.status import Status
from torchswarm.runtime.estimators import is_estimator, refuse_class
from torchswarm.solvers.rules.base import Rule
from torchswarm.text import some

_SOURCE = parameter("source", written="the source of Weights")
_WEIGHTS = Quantity(
    "source",
    python_only(" of Weights"),
    -LEVERAGE,
    LEVERAGE,
    may_lack=True,
    may_name_others=False,
    hint=" (fractions: 10% is 0.1)",
    unit=share_of_wealth(2),
    goes_stale=True,
)
_RETURNED = Quantity("source", " of Weights", unnamed=0, may_name_others=False)
_UNLIMITED = Constraints(min_weight=-LEVERAGE, max_weight=LEVERAGE, net=(None, None))
_LIKE_PERCENT = 20  # a sum of weights


@dataclass(frozen=True)
class Weights(Rule):
    """Weights that come from elsewhere. What they leave uninvested is cash.

    Without constraints they are traded as they are, shorts and gearing included.

    Args:
        source: weights by asset, or a table of dates x assets; a function from the window's
            DataFrame to weights; or an estimator with `fit` and `weights_`, such as skfolio's, of
            which a fresh copy is fitted to each window. It may end a scikit-learn `Pipeline`. An
            asset that is not named is not held.
            A window on which it raises takes the sweep's fallback, unless it raises on all.
            A function with an argument named `holdings` also gets the current weights of the
            window's assets. If a function returns None, nothing is traded.

    Raises:
        InputError: if the source is none of those, or a weight looks like a percentage.

    Example:
        >>> mine = ts.Strategy(solver=ts.Weights({"TECH1": 0.6, "BANK1": 0.3}))
        >>> ts.optimize(ts.synthetic_market(), mine).weights.sum().round(6).item()
        0.9
    """

    source: Any

    weighs_by = Reads.NOTHING
    without_weights = Status.NO_DATA

    def __post_init__(self) -> None:
        refuse_class("source", self.source)
        if is_by_asset(self.source) or isinstance(self.source, Real):
            store(self, source=_WEIGHTS.read(self.source))
        elif not (is_estimator(self.source) or callable(self.source)):
            remedy = "give weights by label, a function of the window, or an estimator"
            raise refusal(_SOURCE, f"<{type(self.source).__name__}>", remedy)

    @property
    def has_inputs(self) -> bool:
        return not self.needs_holdings

    @property
    def needs_holdings(self) -> bool:
        if not self.reads_windows or is_estimator(self.source):
            return False
        try:
            _, *others = inspect.signature(self.source).parameters.values()
        except (TypeError, ValueError):  # it takes nothing, or is built in
            return False
        return any(each.name == "holdings" and each.default is each.empty for each in others)

    @property
    def reads_windows(self) -> bool:
        return not isinstance(self.source, ByAsset)

    def limits_for(self, constraints: Constraints | None) -> Constraints:
        return constraints or _UNLIMITED

    def inputs(self, panel: Panel) -> np.ndarray:
        """NaN throughout for a decision without weights, and infinity for one that declines."""
        source = _Source(self.source, panel)
        given = np.full(panel.mask.shape, np.nan)
        if self.reads_windows:
            for at, window in panel:
                given[at] = source.checked(at, source.called(window))
        else:
            _warn_of_blanks(self.source)
            known = self.source.at(source.context.assets, source.context.decisions)
            given[:] = list(map(source.checked, range(len(known)), known))
        source.conclude()
        return given

    def asking(self, panel: Panel) -> "_Source":
        return _Source(self.source, panel)

    def weights(self, batch: Batch) -> Tensor:
        assert batch.inputs is not None
        return batch.inputs

    def _statuses_without_weights(self, batch: Batch) -> Tensor:
        return torch.where(
            self.weights(batch).isinf().any(1), Status.DECLINED, self.without_weights
        )


class _Source:
    """Asks for each decision's weights, and keeps count of what goes wrong."""

    def __init__(self, source: Any, panel: Panel) -> None:
        assert panel.context is not None
        self.context = panel.context
        self._source, self._panel = source, panel
        self._lost = np.zeros_like(panel.mask)
        self._tried: set[int] = set()
        self._errors: dict[int, Exception] = {}

    def inputs(self, window: int, holdings: np.ndarray) -> np.ndarray:
        is_wanted = np.arange(len(self._lost)) == window
        for _, own in replace(self._panel, mask=self._panel.mask & is_wanted[:, None]):
            labels = pd.Index(own.labels, tupleize_cols=False)
            held = pd.Series(holdings[own.columns.numpy()], labels, name="holdings")
            return self.checked(window, self.called(own, holdings=held))
        return np.full(len(holdings), np.nan)

    def called(self, window: Window, **more: Any) -> np.ndarray:
        """[N], with NaN throughout if the source raised."""
        given = np.full(len(self.context.assets), np.nan)
        self._tried.add(window.number)
        try:
            if is_estimator(self._source):
                result = sources.fitted(self._source, window, "Weights")
            else:
                result = sources.called(partial(self._source, **more), window, "Weights")
        except MemoryError:  # the machine's fault, so a rerun could give other results
            raise
        except Exception as error:  # each library has its own, such as CVXPY's SolverError
            # Only the first is reported, and the others need not keep their frames.
            is_first = window.number <= min(self._errors, default=window.number)
            self._errors[window.number] = error if is_first else error.with_traceback(None)
            return given
        if result is None and not is_estimator(self._source):
            return np.full_like(given, np.inf)
        given[window.columns.numpy()] = self._read(result, window).cpu().numpy()
        return given

    def checked(self, window: int, given: np.ndarray) -> np.ndarray:
        if not np.isfinite(given).any():
            return given
        weights = np.nan_to_num(given)
        if abs(weights.sum()) > _LIKE_PERCENT or abs(weights).max() > LEVERAGE:
            raise InputError(
                _SOURCE + f" has weights of up to {abs(weights).max():g} that sum to "
                f"{abs(weights.sum()):g}; give fractions of the portfolio's value, such as 0.1"
            )
        self._lost[window] = (weights != 0) & ~self._panel.mask[window]
        return weights

    def conclude(self) -> None:
        dates, lost = self.context.decisions.dates, self._lost
        if self._errors:
            error = self._errors[first := min(self._errors)]
            if len(self._errors) == len(self._tried):
                raise error
            warn(
                _SOURCE
                + f" failed on {len(self._errors):,} of {len(self._tried):,} windows, which "
                f"are left without weights, first on {when(dates[first])} ({type(error).__name__}: "
                f"{error}); handle that case in the source, or accept the " + parameter("fallback")
            )
        if lost.any():
            assets = self.context.assets
            listed = some(repr(assets[at]) for at in np.flatnonzero(lost.any(0)).tolist())
            warn(
                _SOURCE + f" holds {listed} on {lost.any(1).sum():,} decisions that can't, first "
                f"on {when(dates[int(lost.any(1).argmax())])}; those weights are left out"
            )

    def _read(self, result: Any, window: Window) -> Tensor:
        """[k], from a fitted estimator or from what a function returned."""
        if is_estimator(self._source):
            result = pipelines.weights_of(result, window.labels, _SOURCE)
        if result is None:  # as skfolio's optimisers have it, after a failure that they let pass
            return window.mean * np.nan
        weights = sources.by_column(result, window, _RETURNED)
        if weights.isnan().any() and not weights.isnan().all():
            raise InputError(
                _SOURCE + f" gave NaN for some assets on {sources.decided(window)}; give 0 for an "
                "asset that is not held"
            )
        return weights


def _warn_of_blanks(weights: ByAsset) -> None:
    """A table that is pivoted from holdings has blanks where it means 0."""
    if not weights.is_dated:
        return
    table = weights.given.dropna(how="all")
    if len(kept := table.columns[(table.isna() & (table.ffill().fillna(0) != 0)).any()]):
        warn(
            _SOURCE
            + f" has blanks after weights of {some(map(repr, kept))}, and a blank keeps the "
            "last weight; where it means that the asset is sold, give a weight of 0"
            + python_only(", as the table's .fillna(0) does")
        )
