"""The contents of arrays, tables and other libraries' objects, as simpler values."""

import copyreg
import hashlib
import io
import logging
import os
import random
import threading
from collections.abc import Iterator
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchswarm.by_asset import ByAsset

_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_BYTES_AT_ONCE = 2**24


class Opaque(Exception):
    """An object does not show its state."""


def array_digest(array: np.ndarray) -> str:
    """Of an array of plain numbers or text, whatever its layout in memory."""
    total = hashlib.sha256(f"{array.dtype}{array.shape}".encode())
    rows = np.atleast_1d(array)
    step = max(1, _BYTES_AT_ONCE // max(1, rows[:1].nbytes))
    for first in range(0, len(rows), step):
        block = np.ascontiguousarray(rows[first : first + step])
        if block.dtype.kind == "f" and (missing := np.isnan(block)).any():
            block = np.where(missing, block.dtype.type("nan"), block)  # whatever their bits
        total.update(block.reshape(-1).view(np.uint8).data)
    return total.hexdigest()


def is_plain_array(value: Any) -> bool:
    is_array = type(value) in (np.ndarray, np.memmap, np.matrix)
    return is_array and not value.dtype.hasobject and not value.dtype.names


def numeric_contents(value: Any) -> Any:
    """Of an array, a tensor or a table, or None for anything else."""
    if isinstance(value, np.ma.MaskedArray):
        return [value.data, np.ma.getmaskarray(value)]
    if isinstance(value, np.ndarray):
        if names := value.dtype.names:  # the padding between fields holds any bytes
            return {name: np.asarray(value[name]) for name in names}
        return [value.shape, value.ravel().tolist() if value.dtype.hasobject else np.asarray(value)]
    if isinstance(value, torch.Tensor):
        dense = value.detach().to_dense().cpu().resolve_conj().resolve_neg().contiguous()
        return [str(value.dtype), tuple(value.shape), dense.reshape(-1).view(torch.uint8).numpy()]
    if isinstance(value, pd.DataFrame):
        kinds = set(value.dtypes)
        is_block = len(kinds) == 1 and isinstance(kinds.pop(), np.dtype)
        columns = value.to_numpy().T if is_block else [_column(each) for _, each in value.items()]
        return [value.index, value.columns, columns, value.attrs]
    if isinstance(value, pd.Series):
        return [value.index, value.name, _column(value), value.attrs]
    if isinstance(value, pd.MultiIndex):
        return [list(value.levels), list(value.codes)]
    return [value.name, _column(value)] if isinstance(value, pd.Index) else None


def _column(values: Any) -> Any:
    kind = values.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return [kind.categories, kind.ordered, values.array.codes]
    if isinstance(kind, pd.DatetimeTZDtype | pd.PeriodDtype):
        return [str(kind), values.array.asi8]
    if isinstance(kind, pd.StringDtype):  # a long table repeats a few names
        codes, names = values.array.factorize()
        return [codes, names.tolist()]
    return values.to_numpy() if isinstance(kind, np.dtype) else [str(kind), values.tolist()]


def object_contents(value: Any) -> tuple[Any, dict[str, Any]]:
    """What a pickle would hold of an object: its attributes by name come second.

    Raises:
        Opaque: if it can't be pickled, as a connection can't.
    """
    if (known := _known_contents(value)) is not None:
        return known, {}
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception as error:
        raise Opaque from error
    if isinstance(reduced, str):
        return reduced, {}
    _, arguments, state, *items = (*reduced, None)[: max(len(reduced), 3)]
    rest = [arguments, *(list(each) for each in items if isinstance(each, Iterator))]
    # With slots, the state is a pair: the instance's dict, and the slots' values.
    parts: Any = state if isinstance(state, tuple) and len(state) == 2 else (state,)
    if all(each is None or _is_by_name(each) for each in parts):
        return rest, {name: item for each in parts for name, item in (each or {}).items()}
    return [*rest, state], {}


def _is_by_name(state: Any) -> bool:
    return isinstance(state, dict) and all(isinstance(name, str) for name in state)


def _known_contents(value: Any) -> Any:
    """For the objects whose pickles fail, or hold what changes from call to call."""
    if isinstance(value, ByAsset):
        return [value.digest, value.labels, value.period]
    if isinstance(value, MappingProxyType):
        return dict(value)
    if isinstance(value, torch.Generator):
        return value.get_state()
    if isinstance(value, (logging.Logger, *_LOCKS)) or _is_shared_generator(value):
        return []
    if isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO):
        if value.closed or value.readable():
            raise Opaque
        return []  # a log
    if value is os.environ:
        raise Opaque
    if type(value).__name__ in ("KDTree", "BallTree") and hasattr(value, "get_arrays"):
        return value.get_arrays()  # scikit-learn's, which also count their queries
    return None


def _is_shared_generator(value: Any) -> bool:
    """The process's own, which SciPy's distributions hold. Its state differs in each process."""
    return any(value is getattr(each.random, "__self__", None) for each in (np.random, random))
