"""The columns of results that hold lines of business, and the lines' base values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import Array, Data
from .._validation.base import check_base_value
from .._validation.data import check_values, column_names
from .._validation.frames import plain
from ._columns import numbers
from ._tables import list_runs

#: The sum of the lines may differ from the total by this share of their absolute values. This
#: allows for a file with five or six digits, and is far smaller than any material line.
_ROUNDING = 1e-4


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


def line_columns(frame: pd.DataFrame, lines: tuple[str, ...]) -> Array:
    """Return each row's value of each line, with NaN where it is blank."""
    for name in lines:
        if (count := list(frame.columns).count(name)) != 1:
            raise ValueError(
                f"results has {'more than one' if count else 'no'} column named {name!r}. It "
                "needs exactly one for each of the study's lines of business. Nothing was "
                "recorded."
            )
    return np.array([numbers(frame, name) for name in lines]).reshape(-1, len(frame)).T


def with_total(frame: pd.DataFrame, rows: Array, lines: tuple[str, ...]) -> pd.DataFrame:
    """Return the results with the sum of the lines as their value, if the study has lines.

    A row counts as failed if any of its lines is blank, or if it has a blank in a column ``value``.
    """
    if not lines:
        return frame
    parts, stated = line_columns(frame, lines), numbers(frame, "value")
    total = parts.sum(axis=1)
    if "value" not in frame:
        return frame.assign(value=total)
    if (is_blank := np.isnan(parts) & ~np.isnan(stated)[:, None]).any():
        j = int(is_blank.any(axis=0).argmax())
        raise ValueError(
            f"The line {lines[j]!r} is blank or not finite in {list_runs(rows[is_blank[:, j]])}, "
            "although the column 'value' has a number. Nothing was recorded. Fill in the line, or "
            "leave 'value' blank too if the run failed."
        )
    sizes = np.nansum(np.abs(parts), axis=1)
    if (is_off := np.abs(stated - total) > _ROUNDING * (sizes + sizes.mean())).any():
        i = int(is_off.argmax())
        raise ValueError(
            f"The lines {list(lines)} do not add up to the column 'value' in "
            f"{list_runs(rows[is_off])}. For example, their sum is {total[i]:.8g} where 'value' "
            f"is {stated[i]:.8g}. Nothing was recorded. Check for a line that is missing or has "
            "the wrong sign. If the lines are right, drop the column 'value'."
        )
    return frame.assign(value=np.where(np.isnan(stated), np.nan, total))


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
