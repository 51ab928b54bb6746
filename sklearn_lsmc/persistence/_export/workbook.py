"""A proxy as a workbook of live formulas."""

import io
import os
from typing import Any

import numpy as np

from ..._utils import limits
from ..._utils.atomic import write_atomically
from ..._utils.extras import require
from ..._utils.typing import Data
from ..._validation.data import check_factors
from ..._validation.learners import best_of, fitted_range
from .cells import Cells
from .opening import opening_scenario
from .sheets import Sheets
from .steps import Program

#: A sheet has at most 16,384 columns, so any further steps go on additional sheets.
_STEPS_PER_SHEET = 16_000
#: The steps have this many more rows than there are scenarios, so that users can add scenarios. The
#: number is small because a spare row takes as much space as a used one.
_SPARE_ROWS = 20


def export_workbook(proxy: Any, path: str | os.PathLike[str], *, scenarios: Data = None) -> None:
    """Write a proxy as a workbook of live formulas, for Excel 2016 or LibreOffice.

    On the sheet ``Input``, you type a scenario and read its value and a flag for extrapolation.
    That sheet also shows the proxy's :func:`fingerprint`. The sheet ``Scenarios`` values one
    scenario per row. You can sort it, fill it down, insert and delete rows, and cut and paste. Each
    row then shows either its own value, or an error and the reason for it. ``Steps`` holds the
    arithmetic, and ``Checks`` detects cells that have been moved. There are no macros.

    Parameters
    ----------
    proxy : estimator
        Any fitted regressor that :func:`save_proxy` accepts.
    path : str or path
        The ``.xlsx`` file to write.
    scenarios : array-like of shape (n_scenarios, n_features), default=None
        The scenarios to list on the sheet ``Scenarios``. ``Input`` starts with the first of them,
        and ``Steps`` has room for twenty more. If None, there are twenty blank rows, and ``Input``
        starts with the base scenario or the centre of the fitting data, if the proxy records
        either.

    Examples
    --------
    >>> from sklearn_lsmc import LSMCRegressor
    >>> proxy = LSMCRegressor(1).fit([[0], [1]], [1, 3])
    >>> export_workbook(proxy, "proxy.xlsx", scenarios=[[0.2], [0.9]])
    """
    xlsxwriter = require("xlsxwriter", "report")
    program = Program.of(proxy)
    n_factors = len(program.names)
    X = np.empty((0, n_factors))
    if scenarios is not None:
        is_named = hasattr(best_of(proxy), "feature_names_in_")
        X = check_factors(scenarios, program.names if is_named else None, "scenarios")
        if X.shape[1] != n_factors:
            raise ValueError(f"scenarios must have {n_factors} columns; got {X.shape[1]}.")
    n_shown = len(X) or _SPARE_ROWS
    # The limit counts the arithmetic, but not the few formulas per row that check the inputs.
    cells_per_row = len(program.steps) + n_factors + len(program.outputs) + 1
    most_rows = limits.WORKBOOK_CELLS.most // cells_per_row - 1
    limits.WORKBOOK_CELLS.check(
        cells_per_row * (n_shown + 1),
        "This workbook",
        f"Pass at most {most_rows:,} scenarios, or use export_source.",
    )
    limits.WORKBOOK_FACTORS.check(n_factors, "This workbook", "Use export_source.")
    spare = np.full((min(_SPARE_ROWS, most_rows - len(X)), n_factors), np.nan)
    first, description = opening_scenario(proxy, X)
    ranges, data = fitted_range(proxy), io.BytesIO()
    formulas = Cells(program, ranges is not None, _STEPS_PER_SHEET)
    with xlsxwriter.Workbook(data, {"constant_memory": True}) as book:
        Sheets(book, formulas, ranges, np.vstack([first, X, spare])).write(description, n_shown)
    write_atomically(path, data.getvalue())
