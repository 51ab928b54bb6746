"""Reading the base values and the added valuations of lines of business."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import Array, Data
from .._validation.base import check_base_value
from .._validation.data import check_values, column_names
from .._validation.frames import plain


def base_values(base_value: Any, lines: tuple[str, ...]) -> dict[str, Any]:
    """Return the ledger's entries for a base value, which may be a mapping by line."""
    if not isinstance(base_value, Mapping | pd.Series):
        total = None if base_value is None else check_base_value(base_value)
        return {"base_value": total, "line_base_values": None}
    if not lines:
        raise ValueError(
            "base_value can be a mapping only in a study with lines of business. Pass lines as "
            "well, or give base_value as a single number."
        )
    for name in [*lines, *base_value.keys()]:
        if (name in lines) != (name in base_value):
            fault = f"has no value for the line {name!r}" if name in lines else f"names {name!r}"
            raise ValueError(
                f"base_value {fault}, but the lines are {list(lines)}. Give exactly one value per "
                "line."
            )
    by_line = np.array([check_base_value(base_value[name]) for name in lines])
    # The lines' errors usually come from the same paths, so they are added as if fully correlated.
    return {"base_value": tuple(by_line.sum(axis=0).tolist()), "line_base_values": by_line}


def added_values(values: Data, lines: tuple[str, ...]) -> tuple[Array, Array]:
    """Return the totals and the lines of added valuations. The lines are NaN if not given."""
    names = column_names(values) or []
    if not set(lines) & set(names):
        totals = check_values(values)
        return totals, np.full((len(totals), len(lines)), np.nan)
    if missing := [name for name in lines if name not in names]:
        raise ValueError(
            f"values has no column for the line {missing[0]!r}. Give one column per line, or only "
            "the totals."
        )
    parts = np.column_stack([check_values(plain(values)[name], repr(name)) for name in lines])
    return parts.sum(axis=1), parts
