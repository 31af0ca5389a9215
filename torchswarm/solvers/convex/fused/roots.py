"""The search for the root of a falling function of log(value), one evaluation at a time.

Secant steps lead to a bracket, and Brent's rule then bisects whenever they are slow. A search is
an array of the fields below, so that several can be nested without recursion.
"""

from typing import Any

import numpy as np

from torchswarm.runtime.jit import inner

AT, LOW, HIGH, LAST, LAST_EXCESS, STRIDE, EARLIER_STRIDE, ENDED = range(8)
FIELDS = 8
FIRST_GUESS = -2.0  # after a value of zero has proved too low
NEGLIGIBLE = -20.0  # a search that ended below this starts again from zero
GROWTH = 8.0  # of a step over the last, before there is a bracket
LONGEST_STRIDE = 8.0
NARROWEST = 1e-14


@inner
def restart(search: Any) -> None:
    """Forget all but the value, which is the next search's first guess."""
    if search[AT] < NEGLIGIBLE:
        search[AT] = -np.inf
    search[LOW] = -np.inf
    search[HIGH] = search[STRIDE] = search[EARLIER_STRIDE] = np.inf
    search[LAST] = search[LAST_EXCESS] = np.nan
    search[ENDED] = 0.0


@inner
def advance(search: Any, excess: float) -> None:
    """Choose the next value, given the function's `excess` over zero at this one."""
    at = search[AT]
    if at == -np.inf:
        search[AT] = FIRST_GUESS
        return
    search[LOW if excess > 0 else HIGH] = at
    slope = (excess - search[LAST_EXCESS]) / (at - search[LAST])
    step = -excess / slope if slope < 0 else excess * np.inf
    width = search[HIGH] - search[LOW]
    if np.isnan(search[LAST]):
        step = min(max(excess, -LONGEST_STRIDE), LONGEST_STRIDE)
    elif width == np.inf:
        reach = min(GROWTH * search[STRIDE], LONGEST_STRIDE)
        step = min(max(step, -reach), reach)
    elif width < NARROWEST * (1 + abs(at)):  # the function jumps here, so end on the safe side
        step = search[HIGH] - at
        search[ENDED] = 1.0
    elif not search[LOW] < at + step < search[HIGH] or abs(step) > search[EARLIER_STRIDE] / 2:
        step = search[LOW] + width / 2 - at
    search[LAST] = at
    search[LAST_EXCESS] = excess
    search[EARLIER_STRIDE] = search[STRIDE] if width < np.inf else np.inf
    search[STRIDE] = abs(step)
    search[AT] = at + step
