"""Checks on the base scenario and the base value, from which capital is measured."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from .frames import plain
from .labels import in_order
from .parameters import check_number, check_numbers

#: After a year's drift, today's scenario may lie outside the range of the scenarios. It is only
#: reported if its distance from that range is more than this multiple of the range's width.
_REMOTE_WIDTHS = 1.0


def check_base(base: Data, names: list[Any], name: str = "base") -> Array:
    """Return one number per factor, from a number, a sequence, a mapping or a row of a table."""
    base = plain(base)
    if isinstance(base, pd.DataFrame) and len(base) == 1:
        base = base.iloc[0]
    elif not isinstance(base, Mapping) and np.shape(base) == (1, len(names)):
        base = np.ravel(base)
    return check_numbers(in_order(base, names, name), name, len(names))


def check_base_value(base_value: Any) -> tuple[float, float]:
    """Return the value and its standard error, from a number or an Estimate."""
    if hasattr(base_value, "std_error"):
        std_error = check_number(base_value.std_error, "The std_error of base_value", minimum=0)
        return check_number(base_value.value, "base_value"), std_error
    return check_number(base_value, "base_value"), 0.0


def remote_base(base: Array, X: Array, names: list[Any]) -> str | None:
    """Return a message if the base scenario lies far outside the scenarios, and otherwise None."""
    low, high = X.min(axis=0), X.max(axis=0)
    is_remote = (np.maximum(low - base, base - high) > _REMOTE_WIDTHS * (high - low)) & (high > low)
    if not is_remote.any():
        return None
    j = int(is_remote.argmax())
    return (
        f"The base scenario lies far outside the scenarios: it sets {names[j]!r} to {base[j]:.6g}, "
        f"whereas they range from {low[j]:.6g} to {high[j]:.6g}."
    )


def warn_if_base_is_remote(base: Array, X: Array, names: list[Any]) -> None:
    """Warn if ``base`` is so far from the scenarios that it was probably meant as a value."""
    if problem := remote_base(base, X, names):
        warn(
            f"{problem} The parameter base is for today's risk factors. To give today's value, "
            "use base_value.",
            DataWarning,
        )
