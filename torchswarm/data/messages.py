"""Rows and cells, as errors and warnings name them."""

from typing import Any

import pandas as pd

from torchswarm.errors import parameter

FREQUENCY = parameter("frequency", written="to_returns(prices, frequency=...)")


def when(label: Any) -> str:
    """A row's label: its date, with the time if it has one, or its position."""
    if not isinstance(label, pd.Timestamp):
        return f"row {label}"
    return str(label.date() if label == label.normalize() else label)


def quoted(value: Any) -> str:
    """A value from a user's table, cut to a length that suits a message."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:40] + "...")
