"""The subgradients of a measure of risk, for one portfolio at a time."""

from typing import NamedTuple

import numpy as np

from torchswarm.problem.terms.envelopes import Largest, MeanLoss, RootMeanSquare, TailMean
from torchswarm.problem.terms.losses import RUINED, Losses

ENVELOPES = (Largest, MeanLoss, RootMeanSquare, TailMean)  # those that are known here
CUTS_A_ROUND = 24


class ArrayRisk(NamedTuple):
    """A `ScenarioRisk` of one problem, on returns that are measured in a `unit`."""

    losses: Losses
    envelope: type
    periods: float  # over which the envelope averages
    threshold: float
    unit: float

    def level(self, returns: np.ndarray) -> float:
        losses, _ = self.losses_of(self.linearised(returns)[0])
        return float((self._worst_prices(losses) * losses).sum())

    def linearised(self, returns: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """What the losses are taken from, and its slope in the returns."""
        returns = returns - self.threshold
        if self.losses is not Losses.LOG_DRAWDOWNS:
            return returns, 1.0
        touching = returns.clip(min=(RUINED - 1) / self.unit)
        slope = 1 / (1 + self.unit * touching)
        return np.log1p(self.unit * touching) / self.unit + slope * (returns - touching), slope

    def prices_beyond(self, earned: np.ndarray, allowed: float) -> np.ndarray:
        """Prices [C, T] on what is `earned`, each of which shows the risk to be over `allowed`."""
        losses, peaks = self.losses_of(earned)
        if self.envelope is Largest:  # one for each of the worst losses, or troughs
            is_trough = (losses >= np.roll(losses, 1)) & (losses >= np.roll(losses, -1))
            beyond = np.flatnonzero((losses > allowed) & (is_trough | (peaks is None)))
            lasts = beyond[np.argsort(-losses[beyond], kind="stable")[:CUTS_A_ROUND], None]
            periods = np.arange(len(losses))
            return 1.0 * (
                (periods >= (lasts if peaks is None else peaks[lasts])) & (periods <= lasts)
            )
        prices = self._worst_prices(losses)
        if (prices * losses).sum() <= allowed:
            return prices[None][:0]
        if peaks is None:
            return prices[None]
        # A drawdown counts each return from its peak to its own period.
        steps = np.bincount(peaks, prices, len(prices) + 1)
        steps[1:] -= prices
        return steps.cumsum()[None, :-1]

    def losses_of(self, earned: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """[T], and for drawdowns the first period after each one's peak."""
        if self.losses is Losses.RETURNS:
            return -earned, None
        level = earned.cumsum()
        depths = np.maximum.accumulate(level).clip(min=0) - level
        return depths, np.maximum.accumulate(np.arange(1, len(level) + 1) * (depths == 0))

    def _worst_prices(self, losses: np.ndarray) -> np.ndarray:
        """Those of the envelope at which the losses cost most."""
        if self.envelope is MeanLoss:
            return (losses > 0) / self.periods
        if self.envelope is RootMeanSquare:
            lost = losses.clip(min=0)
            return lost / (np.sqrt(self.periods * np.square(lost).sum()) or 1)
        whole = min(int(self.periods), len(losses) - 1)
        worst = np.argpartition(-losses, whole)
        prices = np.zeros(len(losses))
        prices[worst[:whole]] = 1 / self.periods
        prices[worst[whole]] = 1 - whole / self.periods
        return prices
