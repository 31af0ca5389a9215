"""Solving a programme: under its linear limits, and then under any quadratic ones that bind."""

from types import ModuleType

import torch

from torchswarm.problem.program import Answer, Program
from torchswarm.problem.status import Status
from torchswarm.runtime.devices import CPU
from torchswarm.runtime.startup import collector_paused
from torchswarm.solvers.convex import interior


def solve_program(program: Program, *, compiled: bool) -> Answer:
    """By the active-set method compiled for the CPU, or the interior-point one on any device.

    Quadratic limits that bind are met on the CPU in either case.
    """
    if compiled:
        answer = _on_cpu().solve(program.to(CPU)).to(program.q.device)
    else:
        answer = interior.solve(program)
    if program.quadratics is None:
        return answer
    levels = program.quadratics.tangents(answer.point)[1]
    answer = Answer(answer.point, answer.multipliers, answer.status, torch.zeros_like(levels))
    beyond = ((answer.status == Status.OK) & (levels > 1).any(1)).nonzero()[:, 0]
    if len(beyond):
        met = _on_cpu().meet_quadratics(program.take(beyond), answer.point[beyond])
        for name, values in vars(met.to(levels.device)).items():
            getattr(answer, name)[beyond] = values
    return answer


def _on_cpu() -> ModuleType:
    with collector_paused():
        from torchswarm.solvers.convex import active_set  # Numba takes a while to import

    return active_set
