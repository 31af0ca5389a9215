"""Batched portfolio optimisation: particle swarms with stretching, on clustered assets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchswarm.runtime.startup import collector_paused

__version__ = "0.3.0"

# Names load on first use, so that `torchswarm --help` does not wait for PyTorch. Type checkers and
# editors read the same names from the imports below.
_MODULES = {
    "backtest": ["Holdout", "Impact", "PurgedCV", "WalkForward"],
    "clustering": ["DBSCAN", "Hierarchical", "KMeans"],
    "data": [
        "Market",
        "read_prices",
        "read_rate",
        "read_returns",
        "read_sectors",
        "read_universe",
        "read_values",
        "read_volumes",
        "synthetic_market",
        "to_returns",
    ],
    "errors": ["InputError", "InputWarning"],
    "estimation": ["BlackLitterman", "EWMA", "EntropyPooling", "Factors", "Plan"],
    "integrations.layer": ["PortfolioLayer"],
    "integrations.sklearn": ["SwarmEstimator"],
    "pipeline.frontier": ["frontier"],
    "pipeline.optimize": ["optimize"],
    "pipeline.solve": ["solve"],
    "problem.constraints": ["Constraints"],
    "problem.limits.groups": ["Group"],
    "problem.objectives.mean_variance": ["Utility"],
    "problem.objectives.risk": ["Omega", "Ratio", "Sortino"],
    "problem.objectives.value_at_risk": ["VaR"],
    "problem.status": ["Status"],
    "problem.terms.cdar": ["CDaR"],
    "problem.terms.cvar": ["CVaR"],
    "problem.terms.entropic": ["EDaR", "EVaR"],
    "problem.terms.uncertainty": ["Ellipsoid"],
    "results.case": ["MarketData"],
    "results.comparison.compare": ["Comparison"],
    "results.frontier": ["Frontier"],
    "results.portfolio": ["Portfolio"],
    "results.sweep": ["SweepResult"],
    "solvers.exact": ["Exact"],
    "solvers.rules.herc": ["HERC"],
    "solvers.rules.hrp": ["HRP"],
    "solvers.rules.inverse_volatility": ["InverseVolatility"],
    "solvers.rules.risk_parity": ["RiskParity"],
    "solvers.rules.weights": ["Weights"],
    "solvers.solution": ["Solution"],
    "solvers.search.settings": ["Stretching"],
    "solvers.search.solver": ["Swarm"],
    "strategy": ["Strategy"],
    "sweeps.grid": ["Grid", "grid"],
    "sweeps.run": ["load", "sweep"],
}

__all__ = [
    "DBSCAN",
    "EWMA",
    "HERC",
    "HRP",
    "BlackLitterman",
    "CDaR",
    "CVaR",
    "Comparison",
    "Constraints",
    "EDaR",
    "EVaR",
    "Ellipsoid",
    "EntropyPooling",
    "Exact",
    "Factors",
    "Frontier",
    "Grid",
    "Group",
    "Hierarchical",
    "Holdout",
    "Impact",
    "InputError",
    "InputWarning",
    "InverseVolatility",
    "KMeans",
    "Market",
    "MarketData",
    "Omega",
    "Plan",
    "Portfolio",
    "PortfolioLayer",
    "PurgedCV",
    "Ratio",
    "RiskParity",
    "Solution",
    "Sortino",
    "Status",
    "Strategy",
    "Stretching",
    "Swarm",
    "SwarmEstimator",
    "SweepResult",
    "Utility",
    "VaR",
    "WalkForward",
    "Weights",
    "frontier",
    "grid",
    "load",
    "optimize",
    "read_prices",
    "read_rate",
    "read_returns",
    "read_sectors",
    "read_universe",
    "read_values",
    "read_volumes",
    "solve",
    "sweep",
    "synthetic_market",
    "to_returns",
]

if TYPE_CHECKING:
    from torchswarm.backtest import Holdout, Impact, PurgedCV, WalkForward
    from torchswarm.clustering import DBSCAN, Hierarchical, KMeans
    from torchswarm.data import (
        Market,
        read_prices,
        read_rate,
        read_returns,
        read_sectors,
        read_universe,
        read_values,
        read_volumes,
        synthetic_market,
        to_returns,
    )
    from torchswarm.errors import InputError, InputWarning
    from torchswarm.estimation import EWMA, BlackLitterman, EntropyPooling, Factors, Plan
    from torchswarm.integrations.layer import PortfolioLayer
    from torchswarm.integrations.sklearn import SwarmEstimator
    from torchswarm.pipeline.frontier import frontier
    from torchswarm.pipeline.optimize import optimize
    from torchswarm.pipeline.solve import solve
    from torchswarm.problem.constraints import Constraints
    from torchswarm.problem.limits.groups import Group
    from torchswarm.problem.objectives.mean_variance import Utility
    from torchswarm.problem.objectives.risk import Omega, Ratio, Sortino
    from torchswarm.problem.objectives.value_at_risk import VaR
    from torchswarm.problem.status import Status
    from torchswarm.problem.terms.cdar import CDaR
    from torchswarm.problem.terms.cvar import CVaR
    from torchswarm.problem.terms.entropic import EDaR, EVaR
    from torchswarm.problem.terms.uncertainty import Ellipsoid
    from torchswarm.results.case import MarketData
    from torchswarm.results.comparison.compare import Comparison
    from torchswarm.results.frontier import Frontier
    from torchswarm.results.portfolio import Portfolio
    from torchswarm.results.sweep import SweepResult
    from torchswarm.solvers.exact import Exact
    from torchswarm.solvers.rules.herc import HERC
    from torchswarm.solvers.rules.hrp import HRP
    from torchswarm.solvers.rules.inverse_volatility import InverseVolatility
    from torchswarm.solvers.rules.risk_parity import RiskParity
    from torchswarm.solvers.rules.weights import Weights
    from torchswarm.solvers.search.settings import Stretching
    from torchswarm.solvers.search.solver import Swarm
    from torchswarm.solvers.solution import Solution
    from torchswarm.strategy import Strategy
    from torchswarm.sweeps.grid import Grid, grid
    from torchswarm.sweeps.run import load, sweep
else:

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                with collector_paused():
                    found = globals()[name] = getattr(import_module(f"torchswarm.{module}"), name)
                return found
        raise AttributeError(f"module 'torchswarm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
