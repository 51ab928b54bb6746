"""A proxy as a workbook of live formulas."""

import io
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._formula import Factors, Linear, Node, Terms, formula_of
from ..._formula.program import Program
from ..._utils import limits
from ..._utils.atomic import write_atomically
from ..._utils.extras import require
from ..._utils.typing import Array, Data
from ..._validation.data import check_factors
from ..._validation.learners import best_of, first_step, fitted_range
from .cells import Cells
from .lines import exported
from .sheets import Sheets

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

    Several outputs are shown under their names, followed by their sum. ``Input`` also shows the
    fingerprint of each.

    Parameters
    ----------
    proxy : estimator or mapping
        Any fitted regressor that :func:`save_proxy` accepts, unless it has a ``OneHotEncoder``. Or
        a study or its ``line_proxies_``, to export its simulated lines together. The export then
        names the known lines and the total that it leaves out.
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
    proxy, note = exported(proxy)
    program = Program.of(proxy)
    n_factors = len(program.names)
    X = np.empty((0, n_factors))
    if scenarios is not None:
        is_named = hasattr(best_of(proxy), "feature_names_in_")
        X = check_factors(scenarios, program.names if is_named else None, "scenarios")
        if X.shape[1] != n_factors:
            raise ValueError(f"scenarios must have {n_factors} columns; got {X.shape[1]}.")
    n_shown = len(X) or _SPARE_ROWS
    ranges, data = fitted_range(proxy), io.BytesIO()
    formulas = Cells(program, ranges is not None, _STEPS_PER_SHEET)
    # The limit counts the arithmetic, but not the few formulas per row that check the inputs.
    cells_per_row = len(formulas.steps) + n_factors + len(formulas.values) + 1
    most_rows = limits.WORKBOOK_CELLS.most // cells_per_row - 1
    limits.WORKBOOK_CELLS.check(
        cells_per_row * (n_shown + 1),
        "This workbook",
        f"Pass at most {most_rows:,} scenarios, or use export_source.",
    )
    limits.WORKBOOK_FACTORS.check(n_factors, "This workbook", "Use export_source.")
    spare = np.full((min(_SPARE_ROWS, most_rows - len(X)), n_factors), np.nan)
    first, description = _opening_scenario(proxy, X)
    with xlsxwriter.Workbook(data, {"constant_memory": True}) as book:
        Sheets(book, formulas, ranges, np.vstack([first, X, spare])).write(
            description, note, n_shown
        )
    write_atomically(path, data.getvalue())


def _opening_scenario(proxy: Any, scenarios: Array) -> tuple[Array, str]:
    """Return the scenario to show, and a sentence that describes it.

    If no suitable scenario is known, every factor is NaN. The midpoints of the ranges are not
    suitable, because with skewed or correlated factors they can be far from any fitting scenario.
    """
    if len(scenarios):
        return scenarios[0], "They initially hold the first scenario of the sheet Scenarios."
    first = first_step(proxy)
    first = next(iter(getattr(first, "outputs_", {}).values()), first)
    if hasattr(first, "scenario_"):
        return first.scenario_, "They initially hold the base scenario."
    n_factors, ranges = scenarios.shape[1], fitted_range(proxy)
    for centre in _centres(formula_of(proxy, Factors(n_factors)), set()):
        if ranges is not None:
            centre = np.clip(centre, *ranges)  # A constant factor may have no centre of its own.
        # Legendre polynomials are centred on the midpoints, whatever the data.
        if ranges is None or not np.allclose(2 * (centre - ranges[0]), np.ptp(ranges, 0), atol=0):
            return centre, "They initially hold the centre of the fitting data."
    return np.full(n_factors, np.nan), ""


def _centres(node: Node, seen: set[Node]) -> Iterator[Array]:
    """Yield the points on which a formula centres the raw factors, which are usually the means."""
    if node in seen:
        return
    seen.add(node)
    match node:
        case Terms(source=Factors(), origin=origin, a=a, rotation=rotation):
            yield origin + a[0] if rotation is None else origin
        case Linear(source=Factors(), origin=origin) if origin.any():
            yield origin
    for field in vars(node).values():
        for part in field if isinstance(field, tuple) else [field]:
            if isinstance(part, Node):
                yield from _centres(part, seen)
