"""Objectives that weigh a measure of risk: alone, as a penalty on the mean, or in a ratio."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchswarm.checks import number, store
from torchswarm.errors import parameter
from torchswarm.problem.batch import Batch
from torchswarm.problem.covariance import DenseCovariance
from torchswarm.problem.objectives.base import Objective
from torchswarm.problem.objectives.mean_variance import Utility, Variance
from torchswarm.problem.objectives.reward import mean_return, with_mean_return
from torchswarm.problem.objectives.scenario import ScenarioFitness, ScenarioObjective
from torchswarm.problem.portfolios import Portfolios
from torchswarm.problem.program import Program
from torchswarm.problem.reads import Reads
from torchswarm.problem.terms import MeasureChoice, as_measure
from torchswarm.problem.terms.losses import Losses
from torchswarm.problem.terms.measure import NO_GAIN, NO_LOSS, Measure
from torchswarm.problem.terms.shortfall import DownsideDeviation, ExpectedLoss


class RiskObjective(ScenarioObjective):
    """It weighs a loss, `aversion` x `risk`, against a gain: the annual mean less a `hurdle`."""

    is_convex = True
    rewards_mean = True
    takes_padding = True
    reads = Reads.RETURNS | Reads.COSTS | Reads.MEAN | Reads.CLOCK

    @property
    @abstractmethod
    def risk(self) -> Measure: ...

    def aversion(self, batch: Batch) -> Tensor:
        """[M]"""
        return torch.ones_like(batch.periods_per_year)

    def hurdle(self, batch: Batch) -> Tensor | None:
        """[M], or None if no gain counts."""
        return batch.risk_free

    @property
    def frontier_risk(self) -> Objective:
        return LeastRisk(self.risk)

    @property
    def needs_order(self) -> bool:  # type: ignore[override]
        return self.risk.losses.need_order

    def gain(self, portfolios: Portfolios) -> Tensor:
        hurdle = self.hurdle(portfolios.batch)
        assert hurdle is not None
        earned = mean_return(portfolios.batch, portfolios.coordinate_weights, portfolios.returns)
        return earned - hurdle[:, None]

    def loss(self, portfolios: Portfolios) -> Tensor:
        risk = portfolios.risk
        assert risk is not None
        level = risk.level_of(portfolios.returns, portfolios.scenarios)
        return self.aversion(portfolios.batch)[:, None] * risk.as_fraction(level)

    def program(self, fitness: ScenarioFitness) -> Program:
        batch = fitness.batch
        program = replace(
            Program.over(batch),
            ratio=self.is_ratio,
            risk=fitness.risk,
            aversion=self.aversion(batch),
        )
        if (hurdle := self.hurdle(batch)) is not None:
            program = with_mean_return(program, batch, hurdle)
        if batch.l2 is None:
            return program
        ridge = batch.l2 if self.is_ratio else 2 * batch.l2
        return replace(program, P=DenseCovariance((ridge[:, None] * batch.squares()).diag_embed()))


@dataclass(frozen=True)
class LeastRisk(RiskObjective):
    """What a measure stands for when it is the objective."""

    measure: Measure

    rewards_mean = False

    def __post_init__(self) -> None:
        clock = Reads.CLOCK if isinstance(self.measure, DownsideDeviation) else Reads.NOTHING
        costs = Reads.NOTHING if self.measure.losses is Losses.DEVIATIONS else Reads.COSTS
        store(self, maximises=self.measure.maximises, reads=Reads.RETURNS | costs | clock)

    @property
    def risk(self) -> Measure:
        return self.measure

    @property
    def risk_name(self) -> str:
        return self.measure.risk_name

    def aversion(self, batch: Batch) -> Tensor:
        """A deviation is annualised, as a volatility is."""
        return batch.periods_per_year ** (0.5 if Reads.CLOCK in self.reads else 0)

    def hurdle(self, batch: Batch) -> None:
        return None

    def value(self, portfolios: Portfolios) -> Tensor:
        return -self.loss(portfolios) if self.maximises else self.loss(portfolios)

    def __repr__(self) -> str:
        return repr(self.measure)


@dataclass(frozen=True)
class RiskUtility(RiskObjective):
    """What a `Utility` with a `risk` stands for."""

    utility: Utility

    @property
    def risk(self) -> Measure:
        return as_measure(self.utility.risk)

    @property
    def numbers(self) -> tuple[float]:
        return self.utility.numbers

    @property
    def without_numbers(self) -> Hashable:
        return type(self), self.risk

    def aversion(self, batch: Batch) -> Tensor:
        return super().aversion(batch) * self.numbers_in(batch)[0]

    def value(self, portfolios: Portfolios) -> Tensor:
        return self.gain(portfolios) - self.loss(portfolios)

    def __repr__(self) -> str:
        return repr(self.utility)


class RiskRatio(RiskObjective):
    """The gain over the loss, which is infinite if nothing is lost. `l2` is taken off it."""

    is_ratio = True
    is_convex_with_l2 = False

    @property
    def fallback(self) -> Variance:
        """Without a gain, the ratio improves as risk rises, so the least risk is taken instead."""
        return Variance()

    def value(self, portfolios: Portfolios) -> Tensor:
        gain, loss = self.gain(portfolios), self.loss(portfolios)
        rounding = NO_GAIN * portfolios.scenarios.unit[:, None] * portfolios.periods_per_year
        return self.break_even + gain * ((loss > 0) | (gain > rounding)) / loss

    def loss(self, portfolios: Portfolios) -> Tensor:
        loss = super().loss(portfolios)
        rounding = NO_LOSS * self.aversion(portfolios.batch)[:, None] * portfolios.spread
        return loss * (loss > rounding) + 0.0  # and never -0.0


@dataclass(frozen=True)
class Ratio(RiskRatio):
    """The annual excess mean over a measure of risk, which is maximised.

    The measure is a positive loss a period, and is not annualised. The mean comes from the
    strategy's `mean`. An `l2` penalty is added to the square of the measure, as it is added to the
    variance in a Sharpe ratio.

    Args:
        measure: `CVaR`, `EVaR`, `CDaR` or `EDaR` at a level, or one of "cvar", "evar", "worst",
            "mad", "semideviation", "fourth-moment", "fourth-lower-moment", "cdar", "edar",
            "average-drawdown", "ulcer", "uncompounded-drawdown" and "drawdown".

    Raises:
        InputError: if it is none of these.

    Example:
        >>> best = ts.optimize(ts.synthetic_market(), ts.Strategy(objective=ts.Ratio("ulcer")))
        >>> best.value > 0, best.gap < 1e-6
        (True, True)
    """

    measure: MeasureChoice

    adds_l2_to_risk = True

    def __post_init__(self) -> None:
        compounds = as_measure(self.measure).losses is Losses.LOG_DRAWDOWNS
        store(self, is_homogeneous=not (compounds or self.risk.threshold))
        store(self, is_convex_with_l2=not compounds)

    @property
    def risk(self) -> Measure:
        return as_measure(self.measure)

    def loss(self, portfolios: Portfolios) -> Tensor:
        loss = super().loss(portfolios)
        if portfolios.batch.l2 is None:
            return loss
        return (loss.square() + portfolios.batch.penalty(portfolios.coordinate_weights)).sqrt()


@dataclass(frozen=True, repr=False)
class _OverThreshold(RiskRatio):
    threshold: float = 0.0

    def __post_init__(self) -> None:
        subject = parameter("threshold") + " (an annual fraction: 3% is 0.03)"
        store(self, threshold=number(subject, self.threshold, -1, 1))
        store(self, is_homogeneous=not self.threshold)
        store(
            self, gaining="return beats the threshold" if self.threshold else "return is positive"
        )

    def hurdle(self, batch: Batch) -> Tensor:
        return torch.full_like(batch.periods_per_year, self.threshold)

    def __repr__(self) -> str:
        name = type(self).__name__
        return f"{name}(threshold={self.threshold})" if self.threshold else repr(name.lower())


class Sortino(_OverThreshold):
    """The annual mean above a threshold, over the annualised downside deviation below it.

    The mean comes from the strategy's `mean`. With a threshold of 0 this is "sortino".

    Args:
        threshold: an annual return. A period that earns less than its share of it counts as a loss.
            Give a book that holds cash the risk-free rate, or cash alone would never lose.

    Raises:
        InputError: if it is not a fraction between -1 and 1.

    Example:
        >>> ts.Strategy(objective=ts.Sortino(threshold=0.03))
        Strategy(objective=Sortino(threshold=0.03))
    """

    @property
    def risk(self) -> DownsideDeviation:
        return DownsideDeviation(self.threshold)

    def aversion(self, batch: Batch) -> Tensor:
        return batch.periods_per_year.sqrt()


class Omega(_OverThreshold):
    """One plus the mean return above a threshold, over the mean loss below it.

    The mean comes from the strategy's `mean`. On the window's own, this is the sum of the gains
    over the sum of the losses, and with a threshold of 0 it is "omega".

    Args:
        threshold: an annual return, as in `Sortino`.

    Raises:
        InputError: if it is not a fraction between -1 and 1.
    """

    break_even = 1.0

    @property
    def risk(self) -> ExpectedLoss:
        return ExpectedLoss(self.threshold)

    def aversion(self, batch: Batch) -> Tensor:
        return batch.periods_per_year
