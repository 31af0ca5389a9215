"""Labels of assets, rows, markets and strategies as JSON, and back with their types."""

import datetime
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd


def encode_label(label: Any) -> Any:
    """Text, numbers, tuples and dates survive the trip. Anything else comes back as its text."""
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if label is None or isinstance(label, int | str):
        return label
    if isinstance(label, float):
        return label if math.isfinite(label) else {"float": str(label)}
    if isinstance(label, tuple):
        return [encode_label(part) for part in label]
    if isinstance(label, datetime.date):
        return {"timestamp" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    return str(label)


def decode_label(encoded: Any) -> Hashable:
    if isinstance(encoded, list):
        return tuple(decode_label(part) for part in encoded)
    if isinstance(encoded, dict):
        ((kind, text),) = encoded.items()
        parsers: dict[str, Any] = {
            "float": float,
            "timestamp": pd.Timestamp,
            "date": datetime.date.fromisoformat,
        }
        return parsers[kind](text)
    return encoded


def encode_index(index: pd.Index) -> dict[str, Any]:
    return {"name": encode_label(index.name), "labels": encode_label(tuple(index))}


def decode_index(encoded: dict[str, Any]) -> pd.Index:
    labels = [decode_label(label) for label in encoded["labels"]]
    return pd.Index(labels, name=decode_label(encoded["name"]), tupleize_cols=False)
