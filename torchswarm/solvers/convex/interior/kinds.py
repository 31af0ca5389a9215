"""Which block of rows states which risk."""

from torch import Tensor

from torchswarm.problem.covariance import FactorCovariance
from torchswarm.problem.terms.base import Risk
from torchswarm.problem.terms.envelopes import (
    Entropic,
    FourthPower,
    MeanLoss,
    RootMeanSquare,
    TailMean,
)
from torchswarm.problem.terms.measure import ScenarioRisk
from torchswarm.problem.terms.scenarios import Scenarios
from torchswarm.problem.terms.uncertainty import LossAtWorst
from torchswarm.problem.terms.volatility import Volatility
from torchswarm.solvers.convex.interior.blocks import RiskBlock
from torchswarm.solvers.convex.interior.scenario_block import ScenarioBlock
from torchswarm.solvers.convex.interior.tilted_block import EntropicBlock, FourthPowerBlock
from torchswarm.solvers.convex.interior.volatility_block import DenseBlock, FactorBlock


def levels_of(risk: Risk) -> tuple[float, ...]:
    """Where the scalars of its block start."""
    return (_on_scenarios(risk) if isinstance(risk, ScenarioRisk) else RiskBlock).first_levels


def block_of(
    risk: Risk, scenarios: Scenarios | None, unit: Tensor, allowance: Tensor, level: int,
    *, is_condensed: bool,
) -> RiskBlock:  # fmt: skip
    risk, mean = (risk.doubt, risk.mean) if isinstance(risk, LossAtWorst) else (risk, None)
    if isinstance(risk, Volatility):
        has_factors = is_condensed and isinstance(risk.cov, FactorCovariance)
        return (FactorBlock if has_factors else DenseBlock)(risk, unit, allowance, mean)
    assert isinstance(risk, ScenarioRisk) and scenarios is not None
    return _on_scenarios(risk)(risk, scenarios, unit, allowance, level)


def _on_scenarios(risk: ScenarioRisk) -> type[ScenarioBlock]:
    if isinstance(risk.envelope, Entropic):
        return EntropicBlock
    if isinstance(risk.envelope, FourthPower):
        return FourthPowerBlock
    if isinstance(risk.envelope, MeanLoss | RootMeanSquare | TailMean):
        return ScenarioBlock
    raise NotImplementedError(
        f"the interior-point method has no rows for a {type(risk.envelope).__name__}; "
        "add a block for it, or state the measure with a known envelope"
    )
