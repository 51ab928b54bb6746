"""Match labelled vectors and matrices to factors by label, never by position."""

import numbers
from collections.abc import Mapping
from typing import Any

import pandas as pd


def labels_of(value: Any) -> list[Any] | None:
    """Return the labels of a vector or of a matrix's rows. Default row numbers do not count."""
    if isinstance(value, Mapping):
        return list(value)
    axes = value.axes if isinstance(value, pd.Series | pd.DataFrame) else []
    return next((list(axis) for axis in axes if _is_labelled(axis)), None)


def in_order(value: Any, names: Any, what: str) -> Any:
    """Sort a labelled vector or square matrix by ``names``, or by its own rows if that is None."""
    own = labels_of(value)
    if own is None:
        return value
    names = own if names is None else names
    if isinstance(value, Mapping):
        value = pd.Series(value)
    if isinstance(value, pd.Series):
        return along(value, 0, names, what)
    if value.shape[0] == value.shape[1]:  # A file often has the labels on one side only.
        rows, columns = (axis if _is_labelled(axis) else own for axis in value.axes)
        value = value.set_axis(rows, axis=0).set_axis(columns, axis=1)
    return along(along(value, 0, names, what), 1, names, what)


def along(value: Any, axis: int, names: Any, what: str) -> Any:
    """Put one axis of a pandas object in the order of ``names``, if both sides have labels."""
    if names is None or not isinstance(value, pd.Series | pd.DataFrame):
        return value
    labels = value.axes[axis]
    if not _is_labelled(labels):
        return value
    if not labels.is_unique or set(labels) != set(names):
        raise ValueError(f"{what} must have the labels {list(names)}; got {list(labels)}.")
    return value.take(labels.get_indexer(list(names)), axis=axis)


def position_of(factor: Any, names: list[Any], what: str) -> int:
    """Return the position of a factor that is given by its name or by its position."""
    if factor in names:
        return names.index(factor)
    if isinstance(factor, numbers.Integral) and 0 <= int(factor) < len(names):
        return int(factor)
    raise ValueError(f"{what} names the unknown factor {factor!r}; the factors are {names}.")


def _is_labelled(axis: pd.Index) -> bool:
    return not axis.equals(pd.RangeIndex(len(axis)))
