"""Black and Litterman's (1992) expected returns: the market's own, moved towards some views."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchswarm.by_asset import ByAsset, Quantity
from torchswarm.checks import number, refusal, store
from torchswarm.checks.units import ANNUAL_RETURN
from torchswarm.errors import InputError, parameter, warn
from torchswarm.estimation.base import MeanModel, Window
from torchswarm.estimation.sources import decided
from torchswarm.text import short_repr, some

_VIEWS = Quantity(
    "views",
    low=-5,
    high=5,
    hint=" (annual: 5% is 0.05)",
    may_lack=True,
    may_name_others=False,
    unit=ANNUAL_RETURN,
    goes_stale=True,
)
_MARKET_WEIGHTS = Quantity("market_weights", low=0, goes_stale=True)
_CONFIDENCE = Quantity("confidence", low=0, high=1, of_assets=False)
_DEPENDENT_VIEWS = 1e-12
_MISSED_VIEW = 1e-6  # a year


@dataclass(frozen=True)
class BlackLitterman(MeanModel):
    """The returns that make the market portfolio optimal, moved towards some views.

    The prior is `market_risk_aversion * cov @ market_weights` over the risk-free rate, with the
    strategy's covariance. A view's error has (1 - confidence) / confidence times the variance of
    its prior, so tau cancels. The covariance is left as it is.

    Args:
        views: annual returns by asset, or by a name in `picks`. With dates, a view stands from its
            date on. None gives the prior.
        market_weights: by asset, and by date if they change. They are scaled to sum to 1 over the
            eligible assets, so capitalisations serve. By default they are equal.
        market_risk_aversion: the market's excess return over its variance.
        confidence: from 0 to 1, for all views or for each. 0.5 is He and Litterman's choice.
        picks: by name, the weights of a portfolio that a view is about, such as
            `{"banks over oil": {"BNP": 1, "TTE": -1}}`.

    Raises:
        InputError: if a value is malformed, or a pick has no view.

    Example:
        >>> views = ts.BlackLitterman({"TECH1": 0.25}, confidence=0.8)
        >>> ts.optimize(ts.synthetic_market(), ts.Strategy(mean=views)).mean.idxmax()
        'TECH1'
    """

    views: Any = None
    market_weights: Any = None
    market_risk_aversion: float = 2.5
    confidence: Any = 0.5
    picks: Mapping[Hashable, Any] | None = None

    needs_covariance = True
    is_complete = True

    def __post_init__(self) -> None:
        if not isinstance(self.picks, Mapping | None):
            raise refusal("picks", self.picks, "give a mapping from names to weights by asset")
        picks = {
            name: Quantity("picks", f"[{name!r}]", unnamed=0, may_name_others=False).read(weights)
            for name, weights in (self.picks or {}).items()
        }
        store(
            self,
            market_risk_aversion=number("market_risk_aversion", self.market_risk_aversion, 0),
            picks=picks or None,
        )
        if self.market_weights is not None:
            store(self, market_weights=_MARKET_WEIGHTS.read(self.market_weights))
        if self.views is not None:
            store(self, views=replace(_VIEWS, also_names=tuple(picks)).read(self.views))
            if not self.views.labels:
                raise refusal("views", self.views, "give annual returns by asset")
        names = self.views.labels if self.views else []
        confidence = _CONFIDENCE.read(self.confidence)
        store(self, confidence=confidence if confidence.labels else confidence.given)
        if unused := [name for name in (*picks, *confidence.labels) if name not in names]:
            raise InputError(
                parameter("views") + f" has none for {some(map(repr, unused))}; add one, or drop "
                "it from picks and confidence"
            )

    __repr__ = short_repr

    def __hash__(self) -> int:
        return hash((self.views, self.market_weights, self.market_risk_aversion, self.confidence))

    def fit(self, window: Window) -> Tensor:
        cov = window.modelled_cov()
        if cov is None:
            return window.mean  # a window without a covariance has no portfolio
        market = torch.ones_like(cov[0])
        if self.market_weights is not None:
            market = window.known(self.market_weights)
        if not market.sum() > 0:
            fault = f" has no positive weight on {decided(window)}; give one to an eligible asset"
            raise InputError(parameter("market_weights") + fault)
        prior = (
            self.market_risk_aversion * (cov * (market / market.sum())).sum(1) + window.risk_free
        )
        if self.views is None:
            return prior

        names, picks, views, confidence = self._views_in(window)
        exposure = cov @ picks.T
        uncertainty = picks @ exposure
        uncertainty.diagonal().div_(confidence)
        surprise = views / window.periods_per_year - picks @ prior
        # Views that are held with certainty may repeat each other.
        shift = exposure @ (_inverse(uncertainty) @ surprise)
        misses = (picks @ shift - surprise).abs() * window.periods_per_year
        if missed := list(compress(names, (confidence == 1) & (misses > _MISSED_VIEW))):
            text = (
                parameter("views") + f" on {some(map(repr, missed))} are held with certainty, but "
                f"can't all be true on {decided(window)}, so a compromise is used; correct them, "
                "or lower " + parameter("confidence")
            )
            window.context.once("contradiction", lambda: warn(text))
        return prior + shift

    @property
    def _names(self) -> list[Hashable]:
        """Those of the views, in an order that does not depend on how they were given."""
        return sorted(self.views.labels, key=repr)

    def _views_in(self, window: Window) -> tuple[list[Hashable], Tensor, Tensor, Tensor]:
        """The names, portfolios [V, k], returns [V] and confidences [V] of the views that stand."""
        context = window.context
        names = self._names
        picks, views, confidence = context.once(self, lambda: self._on_all_dates(window))
        views = views[window.number]
        confidence = confidence[window.number]
        whole = np.stack([pick[window.number] for pick in picks])
        usable = whole[:, window.columns.numpy()]

        stands = ~np.isnan(views) & (confidence != 0)
        if (unsure := stands & np.isnan(confidence)).any():
            fault = f" has no value for {names[unsure.argmax()]!r} on {decided(window)}; give one"
            raise InputError(parameter("confidence") + fault)
        cut = stands & ((whole != 0).sum(1) > (usable != 0).sum(1))
        for at in np.flatnonzero(cut):
            text = (
                f"the view on {names[at]!r} is set aside on {decided(window)}, and on any other "
                "date on which one of its assets can't be held"
            )
            context.once(("view", at), lambda: warn(text))  # noqa: B023
        kept = stands & ~cut
        new = window.returns.new_tensor
        return (
            list(compress(names, kept)),
            new(usable[kept]),
            new(views[kept]),
            new(confidence[kept]),
        )

    def _on_all_dates(self, window: Window) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Each view's portfolio [W, N], and all the views' returns and confidences [W, V]."""
        assets = window.context.assets
        decisions = window.context.decisions
        names = self._names
        shape = len(decisions.positions), len(assets)
        picks = []
        for name in names:
            pick: ByAsset | None = (self.picks or {}).get(name)
            # A view of another market's assets concerns nothing here.
            alone = np.broadcast_to([float(label == name) for label in assets], shape)
            picks.append(alone if pick is None else np.nan_to_num(pick.at(assets, decisions)))
            if pick is not None and not set(pick.labels) <= set(assets) and picks[-1].any():
                fault = f"[{name!r}] names assets that this market lacks; give it its own views"
                raise InputError(parameter("picks") + fault)
        confidence = _CONFIDENCE.read(self.confidence).at(names, decisions)
        return picks, self.views.at(names, decisions), confidence


def _inverse(matrix: Tensor) -> Tensor:
    return torch.linalg.pinv(matrix, rtol=_DEPENDENT_VIEWS, hermitian=True)
