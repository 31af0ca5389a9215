"""Regular values that stop, which are more likely cut short than meant to stand for ever."""

import numpy as np
import pandas as pd

from torchswarm.data.messages import when
from torchswarm.errors import parameter, warn
from torchswarm.text import some

_GRACE = np.timedelta64(35, "D")
_FEWEST_VALUES = 3  # that show how often they come


def warn_of_age(subject: str, table: pd.DataFrame, used_until: pd.Index) -> None:
    """Warn of the columns whose last value is over two of their longest gaps old when it is used.

    `used_until` [N] is the last decision that could hold each column's asset.
    """
    if table.empty or not isinstance(used_until, pd.DatetimeIndex):
        return
    dates = pd.DatetimeIndex(table.index).tz_localize(None).to_numpy()
    present = table.notna().to_numpy()
    if present[-1].all() and used_until.tz_localize(None).max() <= dates[-1] + _GRACE:
        return  # no value is old
    # [T, N]: the row of each column's latest value, or -1 before its first.
    latest = np.maximum.accumulate(np.where(present, np.arange(len(dates))[:, None], -1))
    is_regular = present.sum(0) >= _FEWEST_VALUES
    if not is_regular.any():
        return
    # Each column's longest wait for a value. One with too few borrows the longest of the others.
    follows = present[1:] & (latest[:-1] >= 0)
    gaps = np.where(follows, dates[1:, None] - dates[latest[:-1]], np.timedelta64(0, "D")).max(0)
    gaps[~is_regular] = gaps[is_regular].max()
    ends = dates[latest[-1]]
    is_stale = (latest[-1] >= 0) & (used_until.tz_localize(None) > ends + 2 * gaps + _GRACE)
    last = pd.Timestamp(ends[latest[-1] >= 0].max())
    if (is_stale & (ends == last)).any():  # the whole table has stopped
        warn(
            subject + f" ends on {when(last)}, and its last values are used up to "
            f"{when(used_until.max())}; add later values, or cut the returns there"
        )
    # A last value of 0 is how a table says that it has done with an asset.
    elif (is_stale := is_stale & (table.ffill().to_numpy()[-1] != 0)).any():
        stopped = zip(table.columns[is_stale], ends[is_stale], strict=True)
        listed = some(f"{label!r} (after {when(pd.Timestamp(end))})" for label, end in stopped)
        warn(
            subject + f" stops for {listed}, and a blank keeps the last value up to "
            f"{when(used_until[is_stale].max())}; add later values, or take such an asset out of "
            "the " + parameter("universe") + " from that date"
        )
