"""The columns of results that hold shocks and controls."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._sequential.ledger import Denoising, Ledger
from .._utils.typing import Array
from ..denoising._denoise import check_sizes
from ._columns import numbers, result_names
from ._tables import list_runs


def new_denoising(shocks: Any, controls: Any) -> Denoising:
    """Check the names of the shocks and controls, and return the initial state of denoising."""
    state = Denoising(result_names(shocks, "shocks"), result_names(controls, "controls"))
    check_sizes(len(state.shock_names), len(state.control_names))
    return state


def noise_columns(frame: pd.DataFrame, rows: Array, ledger: Ledger) -> tuple[Array, Array]:
    """Return each row's shocks and controls. Failed rows and validation runs need none."""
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
            "This study uses shocks, so its results need one row per path, numbered in a column "
            "named 'path'. These results have no such column. If the model can only write one row "
            "per run, create the study with controls= instead of shocks=, and give the mean of "
            "each martingale test over the run's paths."
        )


def _read(
    frame: pd.DataFrame, names: Sequence[str], kind: str, rows: Array, is_needed: Array
) -> Array:
    columns = np.zeros((len(frame), len(names)))
    for j, name in enumerate(names if is_needed.any() else ()):
        if (count := list(frame.columns).count(name)) != 1:
            raise ValueError(
                f"results has {'more than one' if count else 'no'} column named {name!r}. It "
                f"needs exactly one, because the study uses it as a {kind}. The first columns of "
                f"results are {list(frame.columns[:12])}. Nothing was recorded."
            )
        column = numbers(frame, name)
        if (is_blank := is_needed & np.isnan(column)).any():
            raise ValueError(
                f"The {kind} {name!r} is blank or not finite in {list_runs(rows[is_blank])}. "
                f"Every row that has a value needs a finite {kind}. Nothing was recorded."
            )
        columns[is_needed, j] = column[is_needed]
    return columns
