"""A user's own weights, backtested on the same terms as any other strategy."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchswarm.by_asset import ByAsset, Quantity, is_by_asset
from torchswarm.checks import refusal, store
from torchswarm.checks.units import share_of_wealth
from torchswarm.data.messages import when
from torchswarm.errors import InputError, parameter, python_only, warn
from torchswarm.estimation import sources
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


class _Failure(NamedTuple):
    window: int
    date: str
    error: Exception


@dataclass(frozen=True)
class Weights(Rule):
    """Weights that come from elsewhere. What they leave uninvested is cash.

    Without constraints they are traded as they are, shorts and gearing included.

    Args:
        source: weights by asset, or a table of dates x assets; a function from the window's
            DataFrame to weights; or an estimator with `fit` and `weights_`, such as skfolio's, of
            which a fresh copy is fitted to each window. An asset that is not named is not held.
            A window on which it raises takes the sweep's fallback, unless it raises on all.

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
        return True

    @property
    def reads_windows(self) -> bool:
        return not isinstance(self.source, ByAsset)

    def limits_for(self, constraints: Constraints | None) -> Constraints:
        return constraints or _UNLIMITED

    def inputs(self, panel: Panel) -> np.ndarray:
        """NaN throughout for a decision that comes before any weights."""
        assert panel.context is not None
        assets = panel.context.assets
        decisions = panel.context.decisions
        if self.reads_windows:
            given = self._fit_all(panel)
        else:
            given = self.source.at(assets, decisions)
            _warn_of_blanks(self.source)
        weights = np.nan_to_num(given)
        if (largest := np.abs(weights.sum(1)).max()) > _LIKE_PERCENT or (
            abs(weights) > LEVERAGE
        ).any():
            raise InputError(
                _SOURCE + f" has weights of up to {abs(weights).max():g} that sum to {largest:g}; "
                "give fractions of the portfolio's value, such as 0.1"
            )
        if (lost := (weights != 0) & ~panel.mask).any():
            listed = some(repr(assets[at]) for at in np.flatnonzero(lost.any(0)).tolist())
            warn(
                _SOURCE + f" holds {listed} on {lost.any(1).sum():,} decisions that can't, first "
                f"on {when(decisions.dates[int(lost.any(1).argmax())])}; those weights are left out"
            )
        return np.where(np.isnan(given).all(1, keepdims=True), np.nan, weights)

    def weights(self, batch: Batch) -> Tensor:
        assert batch.inputs is not None
        return batch.inputs

    def _fit_all(self, panel: Panel) -> np.ndarray:
        """[W, N], with NaN throughout for a window on which the source raised."""
        run = sources.fitted if is_estimator(self.source) else sources.called
        given = np.full(panel.mask.shape, np.nan)
        tried = failed = 0
        first: _Failure | None = None
        for at, window in panel:
            tried += 1
            try:
                result = run(self.source, window, "Weights")
            except MemoryError:  # the machine's fault, so a rerun could give other results
                raise
            except Exception as error:  # each library has its own, such as CVXPY's SolverError
                failed += 1
                if first is None or at < first.window:
                    first = _Failure(at, sources.decided(window), error)
            else:
                given[at, panel.mask[at]] = self._read(result, window).cpu().numpy()
        if first is not None:
            if failed == tried:
                raise first.error
            warn(
                _SOURCE + f" failed on {failed:,} of {tried:,} windows, which are left without "
                f"weights, first on {first.date} ({type(first.error).__name__}: {first.error}); "
                "handle that case in the source, or accept the " + parameter("fallback")
            )
        return given

    def _read(self, result: Any, window: Window) -> Tensor:
        """[k], from a fitted estimator or from what a function returned."""
        if is_estimator(self.source):
            if not hasattr(result, "weights_"):
                raise InputError(_SOURCE + " set no weights_; wrap it in a function of the window")
            result = result.weights_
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
