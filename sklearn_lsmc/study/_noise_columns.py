"""The columns of results that hold shocks and controls."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._sequential.ledger import Denoising, Ledger
from .._utils.typing import Array
from ..denoising._denoise import check_sizes
from ._columns import numbers
from ._scenarios import RESERVED
from ._tables import list_runs


def new_denoising(shocks: Any, controls: Any, own_names: Iterable[str | None]) -> Denoising:
    """Check the names of the columns. ``own_names`` are those of the scenarios."""
    state = Denoising(_names(shocks, "shocks"), _names(controls, "controls"))
    check_sizes(len(state.shock_names), len(state.control_names))
    taken = {*RESERVED, "path", *own_names}
    for name in state.names:
        if name in taken:
            raise ValueError(
                f"{name!r} cannot name a shock or a control, because another column of the "
                "results has that name."
            )
        taken.add(name)
    return state


def _names(names: Any, what: str) -> tuple[str, ...]:
    if names is None:
        return ()
    is_list = isinstance(names, Iterable) and not isinstance(names, str | pd.DataFrame)
    listed = list(names) if is_list else [names]
    if not all(isinstance(name, str) for name in listed):
        raise ValueError(
            f"{what} must be the names of columns in the model's results, such as "
            f"['{what[:-1]}_1', '{what[:-1]}_2']. The numbers themselves come with tell."
        )
    return tuple(map(str, listed))


def noise_columns(frame: pd.DataFrame, rows: Array, ledger: Ledger) -> tuple[Array, Array]:
    """Return each row's shocks and controls. Rows without a value, and validation, need none."""
    state = ledger.denoising
    is_needed = ~np.isnan(numbers(frame, "value")) & ~ledger.runs.is_validation[rows]
    return (
        _read(frame, state.shock_names, "shock", rows, is_needed),
        _read(frame, state.control_names, "control", rows, is_needed),
    )


def require_single_paths(rows: Array, n_inner: Array, value: Array, ledger: Ledger) -> None:
    """Refuse results with one row per run in a study that takes shocks."""
    is_mean = (n_inner > 1) & ~np.isnan(value) & ~ledger.runs.is_validation[rows]
    if ledger.denoising.shock_names and is_mean.any():
        raise ValueError(
            "This study takes shocks, so its results need one row per path, numbered in a column "
            f"named 'path'; {list_runs(rows[is_mean])} came as the mean of several. If the model "
            "can only write one row per run, start a study with controls= instead of shocks=, and "
            "give each run's mean martingale tests."
        )


def _read(
    frame: pd.DataFrame, names: Sequence[str], kind: str, rows: Array, is_needed: Array
) -> Array:
    columns = np.zeros((len(frame), len(names)))
    for j, name in enumerate(names if is_needed.any() else ()):
        if (count := list(frame.columns).count(name)) != 1:
            raise ValueError(
                f"results has {'more than one' if count else 'no'} column named {name!r}, which "
                f"the study takes as a {kind}. Nothing was recorded."
            )
        column = numbers(frame, name)
        if (is_blank := is_needed & np.isnan(column)).any():
            raise ValueError(
                f"The {kind} {name!r} is blank or not finite in {list_runs(rows[is_blank])}, "
                "beside a value. Nothing was recorded."
            )
        columns[is_needed, j] = column[is_needed]
    return columns
