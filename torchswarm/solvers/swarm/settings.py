"""How to solve: a swarm, with or without stretching, or the exact solver alone."""

from dataclasses import dataclass
from typing import Any, Self

from torchswarm.checks import count, flag, number, store
from torchswarm.errors import InputError
from torchswarm.problem.sizes import MAX_ITERATIONS, MAX_PARTICLES

SEARCH_BOX = (0.01, 0.25)
FORMS = ("printed", "repelling", "cluster-printed", "cluster")


@dataclass(frozen=True)
class Stretching:
    """How the fitness is reshaped around the best point once the swarm has stagnated there.

    form: the two-stage "repelling" or "printed", or the cluster-guided "cluster" (which
        repels) or "cluster-printed".
    after: steps without progress before a gathered swarm counts as stagnant.
    gamma1, gamma2, mu: starting values of the paper's parameters, which it sets to 1.
    drift: the deviation of the noise that each gains on a step with no new best; 0.1 in the paper.
    """

    form: str = "repelling"
    after: int = 10
    gamma1: float = 0.2
    gamma2: float = 1.0
    mu: float = 5.0
    drift: float = 0.01

    def __post_init__(self) -> None:
        if self.form not in FORMS:
            raise InputError(f"stretching is {self.form!r}; choose None or one of {FORMS}")
        store(self, after=count("after", self.after))
        for name in ("gamma1", "gamma2", "mu", "drift"):
            store(self, **{name: number(name, getattr(self, name), 0, 1e9)})


@dataclass(frozen=True, kw_only=True)
class Swarm:
    """A particle swarm. Each of `iterations` steps scores every particle once.

    stretching: a `Stretching`, the name of its form, or None.
    patience: a swarm stops after this many steps in which its best gained less than
        `tolerance`, relatively. None runs every step.
    polish: finish exactly where the problem is convex, and by local search elsewhere.
    inertia: its first and last value.
    bounce: a particle that hits a wall turns back at half speed, instead of pressing on.
    personal_bests: each particle is also drawn to the best point that it has seen.
    safeguards: one particle starts at equal weights, and Sharpe gives way to minimum variance
        when no portfolio beats the risk-free rate.
    """

    particles: int = 64
    iterations: int = 200
    stretching: Any = "repelling"
    patience: int | None = 50
    tolerance: float = 1e-6
    polish: bool = True
    inertia: tuple[float, float] = (0.9, 0.4)
    bounce: bool = True
    personal_bests: bool = True
    safeguards: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.inertia, list | tuple) or len(self.inertia) != 2:
            raise InputError(f"inertia is {self.inertia!r}; give its first and last value")
        store(
            self,
            particles=count("particles", self.particles, 1, MAX_PARTICLES),
            iterations=count("iterations", self.iterations, 1, MAX_ITERATIONS),
            stretching=_stretching(self.stretching),
            patience=None if self.patience is None else count("patience", self.patience),
            tolerance=number("tolerance", self.tolerance, 0, 1),
            inertia=tuple(number("inertia", value, 0, 1) for value in self.inertia),
        )
        for name in ("polish", "bounce", "personal_bests", "safeguards"):
            store(self, **{name: flag(name, getattr(self, name))})

    @classmethod
    def paper(cls, *, dbscan: bool = False, particles: int = 64, iterations: int = 200) -> Self:
        """The swarm of the paper's appendix. Its stretching moves no particle, so none is run."""
        return cls(
            particles=particles,
            iterations=iterations,
            stretching=None,
            patience=None,
            polish=False,
            inertia=(0.9, 0.1 if dbscan else 0.4),
            bounce=False,
            personal_bests=False,
            safeguards=False,
        )


@dataclass(frozen=True)
class Exact:
    """The exact solver alone, for Sharpe, variance and `Utility` under convex limits."""


Solver = Swarm | Exact


def _stretching(choice: Any) -> Stretching | None:
    if isinstance(choice, Stretching):
        return choice
    if choice in (None, False, "none"):
        return None
    return Stretching() if choice is True else Stretching(choice)
