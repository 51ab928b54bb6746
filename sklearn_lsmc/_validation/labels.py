"""Pair labelled data: rows with rows, and the entries of a vector or a matrix with factors."""

import numbers
from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._utils.typing import Array, Data


def order_of(given: pd.Index | None, wanted: pd.Index | None, name: str) -> Array | None:
    """Return the position of each ``wanted`` label among those ``given``.

    This is the rule by which all rows are paired. Labels of the same kind are matched, and are
    refused unless they match one to one. The result is None if the rows pair by position: if the
    labels agree, or if one side has none. Default row numbers are labels only against the same
    numbers in another order, which is what sorting or shuffling a table leaves.
    """
    if given is None or wanted is None or len(given) != len(wanted) or given.equals(wanted):
        return None  # The caller compares the lengths.
    for one, other in (given, wanted), (wanted, given):
        if one.name is None and not _is_labelled(one) and not _may_be_row_numbers(other, one):
            return None
    if (order := _permutation(given, wanted)) is None:
        raise ValueError(
            f"{name} has different index labels from the rows that it is paired with: "
            f"{_mismatch(given, wanted)}. To pair the rows by position, pass {name}.to_numpy()."
        )
    numbers = pd.RangeIndex(len(given))
    are_shuffled = all(
        _is_labelled(e) and numbers.isin(e.to_flat_index()).all() for e in (given, wanted)
    )
    if are_shuffled and (given.name is None) != (wanted.name is None):
        raise ValueError(
            f"The index labels of {name} could be ids or shuffled row numbers, as only one of the "
            f"two indexes is named {given.name or wanted.name!r}. To pair the rows by id, give "
            f"both that name. To pair them by position, pass {name}.to_numpy()."
        )
    return order


def paired(given: Data, labels: pd.Index | None, name: str) -> Data:
    """Return ``given`` with its rows in the order of ``labels``, by the rule of ``order_of``.

    Take ``labels`` from ``row_labels``, before any table is converted to pandas.
    """
    order = order_of(row_labels(given), labels, name)
    return given if order is None else given.take(order)


def paired_columns(given: Data, labels: Any, name: str) -> Data:
    """Return a table with its columns in the order of ``labels``, or a Series with its entries.

    Tables along paths often name their dates in their own ways, such as S1 and CF1. So columns
    that have no label in common pair by position, as do those that are merely numbered.
    """
    if labels is None or not isinstance(given, pd.Series | pd.DataFrame):
        return given
    own, labels = given.axes[-1], pd.Index(labels).rename(None)
    are_named = _is_labelled(own) and _is_labelled(labels) and bool(set(own) & set(labels))
    if not are_named and _permutation(own, labels) is None:
        return given
    order = order_of(own.rename(None), labels, name)
    return given if order is None else given.take(order, axis=given.ndim - 1)


def row_labels(data: Data) -> pd.Index | None:
    """Return the index of a pandas object. The rows of anything else have no labels."""
    return data.index if isinstance(data, pd.Series | pd.DataFrame) else None


def _may_be_row_numbers(labels: pd.Index, numbers: pd.Index) -> bool:
    is_plain = labels.name is None and labels.dtype.kind in "iuf" and labels.is_unique
    return is_plain and bool(labels.isin(numbers).any())


def _permutation(given: pd.Index, wanted: pd.Index) -> Array | None:
    is_alike = (len(given), given.nlevels) == (len(wanted), wanted.nlevels)
    if not (is_alike and given.is_unique and wanted.is_unique):
        return None
    order = given.get_indexer(wanted)
    return order if (order >= 0).all() else None


def _mismatch(given: pd.Index, wanted: pd.Index) -> str:
    if missing := wanted[~wanted.to_flat_index().isin(given.to_flat_index())].tolist():
        return f"it lacks {len(missing):,} of their labels, such as {missing[0]!r}"
    return "some labels occur more than once"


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
