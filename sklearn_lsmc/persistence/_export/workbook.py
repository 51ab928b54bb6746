"""A proxy as a workbook of live formulas."""

import io
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._formula import Factors, Linear, Node, Terms, formula_of
from ..._formula.program import Program, Ref
from ..._utils import limits
from ..._utils.atomic import write_atomically
from ..._utils.extras import require
from ..._utils.typing import Array, Data
from ..._validation.data import check_factors
from ..._validation.learners import best_of, first_step, fitted_range
from ..._version import __version__
from . import cells
from .lines import exported

#: A sheet has at most 16,384 columns, so any further steps go on additional sheets.
_STEPS_PER_SHEET = 16_000
#: The steps have this many more rows than there are scenarios, so that users can add scenarios. The
#: number is small because a spare row takes as much space as a used one.
_SPARE_ROWS = 20
#: The narrowest column holds a number. Names that are longer than the widest wrap, so that several
#: columns fit on a screen.
_NARROWEST, _WIDEST = 15, 45
#: A note spans three columns, which hold about this many letters.
_NOTE_WIDTH = 65
#: The height of a line of text, and the largest row height that Excel allows, in points.
_LINE_HEIGHT, _TALLEST = 15, 409


def export_workbook(proxy: Any, path: str | os.PathLike[str], *, scenarios: Data = None) -> None:
    """Write a proxy as a workbook of live formulas, for Excel 2016 or LibreOffice.

    Type one scenario on the sheet ``Input``, or one per row on ``Scenarios``, and read its value
    and a flag for extrapolation. ``Input`` also shows the proxy's :func:`fingerprint`. There are no
    macros. :doc:`/hand_over` says which edits are safe, and how several outputs are shown.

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
    formulas = cells.Cells(program, ranges is not None, _STEPS_PER_SHEET)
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
        sheets = _Sheets(book, formulas, ranges, np.vstack([first, X, spare]))
        sheets.write(description, note, n_shown)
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


class _Sheets:
    """The writer of one workbook.

    ``X`` has one row for each row of ``Steps``: first the scenario on ``Input``, then those on
    ``Scenarios``. A row of NaN is left blank. Each formula is stored with its result, for viewers
    that do not calculate formulas.
    """

    def __init__(
        self, book: Any, formulas: cells.Cells, ranges: tuple[Array, Array] | None, X: Array
    ) -> None:
        self.book, self.formulas, self.ranges, self.X = book, formulas, ranges, X
        self.names = formulas.program.names
        self.results = _stored_results(formulas, ranges, X)
        #: The values and the flag of each row of X.
        self.shown = list(zip(*(self.results[k] for k in formulas.shown), strict=True))
        head = {"bold": True, "bottom": 1, "text_wrap": True}
        self.bold = book.add_format({"bold": True})
        self.wrapped = book.add_format({"text_wrap": True})
        self.head = book.add_format(head)
        self.number_head = book.add_format(head | {"align": "right"})
        self.flag = book.add_format({"indent": 1})
        self.flag_head = book.add_format(head | {"indent": 1})
        self.input_cell = book.add_format({"bg_color": "#FFF8DC", "font_color": "#0000C0"})
        self.note = book.add_format({"font_color": "#B00020", "text_wrap": True, "indent": 1})
        self.problem = book.add_format({"font_color": "#B00020", "bold": True})

    def write(self, opening: str, note: str, n_scenarios: int) -> None:
        """Write every sheet. ``opening`` describes the first scenario, and ``note`` the value."""
        self._input(self.book.add_worksheet("Input"), opening, note)
        self._scenarios(self.book.add_worksheet("Scenarios"), n_scenarios)
        self._steps()
        self._checks(self.book.add_worksheet("Checks"))

    def _input(self, sheet: Any, opening: str, note: str) -> None:
        formulas, rows = self.formulas, self.formulas.input_rows
        sheet.set_column(0, 0, column_width(*self.names, *formulas.labels))
        sheet.set_column(1, 4, 23)
        sheet.fit_to_pages(1, 0)
        sheet.write_string(0, 0, f"Proxy model, exported by sklearn_lsmc {__version__}", self.bold)
        sheet.write_string(1, 0, f"Type a scenario into the shaded cells. {opening}".strip())
        sheet.write_string(2, 0, "Fingerprint", self.bold)
        right = self.book.add_format({"align": "right"})
        sheet.write_string(2, 1, formulas.fingerprint, right)
        label_style = self.book.add_format({"bold": True, "text_wrap": True})
        lines = zip([*formulas.labels, "Range"], formulas.of_input(), self.shown[0], strict=True)
        fingerprints = list(formulas.output_fingerprints.values())
        if fingerprints:
            sheet.write_string(2, 2, "Fingerprint of the output", self.number_head)
        for k, (label, text, result) in enumerate(lines):
            row, is_value = cells.VALUE_ROW - 1 + k, k < len(formulas.labels)
            if fingerprints:  # The labels are the user's own names.
                _fit_height(sheet, row, label)
            write_name(sheet, row, 0, label, label_style if fingerprints else self.bold)
            sheet.write_formula(row, 1, text, self.bold if is_value else None, result)
            if k < len(fingerprints):
                sheet.write_string(row, 2, fingerprints[k], right)
            elif is_value and note:
                sheet.set_row(row, _LINE_HEIGHT * (len(note) // _NOTE_WIDTH + 1))
                sheet.merge_range(row, 2, row, 4, note, self.note)
        sheet.write_string(rows[0] - 2, 0, "Factor", self.head)
        sheet.write_row(rows[0] - 2, 1, ["Scenario", "Fitted from", "Fitted to"], self.number_head)
        sheet.write_string(rows[0] - 2, 4, "Range", self.flag_head)
        for j, (name, x) in enumerate(zip(self.names, self.X[0], strict=True)):
            row = rows[j] - 1
            _fit_height(sheet, row, name)
            write_name(sheet, row, 0, name, self.wrapped)
            sheet.write(row, 1, None if np.isnan(x) else x, self.input_cell)
            if self.ranges is not None:
                low, high = (float(end[j]) for end in self.ranges)
                sheet.write_row(row, 2, [low, high])
                result = "inside" if low <= x <= high else cells.OUTSIDE
                result = "needs a number" if np.isnan(x) else result
                sheet.write_formula(row, 4, formulas.of_factor_flag(), self.flag, result)
        self._highlight_problems(sheet, f"B{cells.VALUE_ROW}:E{rows[-1]}")

    def _scenarios(self, sheet: Any, n_rows: int) -> None:
        titles = [*self.names, *self.formulas.labels]
        sheet.freeze_panes(1, 0)
        sheet.fit_to_pages(1, 0)
        sheet.repeat_rows(0)
        self._headers(sheet, titles)
        sheet.set_column(len(titles), len(titles), _WIDEST, self.flag)
        sheet.write_string(0, len(titles), "Range", self.flag_head)
        texts = self.formulas.of_scenarios()
        for row in range(1, n_rows + 1):
            factors = [None if np.isnan(x) else x for x in self.X[row]]
            sheet.write_row(row, 0, factors, self.input_cell)
            for k, (text, result) in enumerate(zip(texts, self.shown[row], strict=True)):
                sheet.write_formula(row, len(self.names) + k, text, None, result)
        flags = cells.letters(len(titles))
        self._highlight_problems(sheet, f"{flags}2:{flags}{sheet.xls_rowmax}")

    def _steps(self) -> None:
        formulas = self.formulas
        titles = [*self.names, "Numbers given", "Cells filled", "Range", *formulas.labels]
        titles += [f"step {k + 1}" for k in range(len(formulas.steps))]
        first, later = (formulas.of_steps(for_input=choice) for choice in (True, False))
        for name, columns in formulas.sheets.items():
            sheet = self.book.add_worksheet(name)
            sheet.freeze_panes(1, 0)
            self._headers(sheet, titles[columns.start : columns.stop])
            if formulas.flag in columns:
                sheet.set_column(formulas.flag, formulas.flag, _WIDEST)
            for row in range(len(self.X)):
                texts, number = later if row else first, str(row + 2)
                for place, column in enumerate(columns):
                    text, result = texts[column].replace("#", number), self.results[column][row]
                    sheet.write_formula(row + 1, place, text, None, result)

    def _checks(self, sheet: Any) -> None:
        sheet.set_column(0, 0, _WIDEST)
        sheet.fit_to_pages(1, 0)
        note = "The formulas use this sheet to detect cells that have been moved. Do not edit it."
        sheet.write_string(0, 0, note, self.bold)
        sheet.write_string(cells.NAME_ROW - 1, 0, "Factor", self.head)
        self._headers(sheet, self.names, row=cells.NAME_ROW - 1, first_column=1)
        if self.ranges is not None:
            sheet.write_row(cells.LOW_ROW - 1, 0, ["Fitted from", *self.ranges[0]])
            sheet.write_row(cells.HIGH_ROW - 1, 0, ["Fitted to", *self.ranges[1]])
        for row, title, results in self.formulas.of_checks():
            sheet.write_string(row - 1, 0, title)
            for column, (text, result) in enumerate(results.items(), 1):
                sheet.write_formula(row - 1, column, text, None, result)

    def _headers(self, sheet: Any, titles: list[str], row: int = 0, first_column: int = 0) -> None:
        _fit_height(sheet, row, *titles)
        for column, title in enumerate(titles, first_column):
            sheet.set_column(column, column, column_width(title))
            write_name(sheet, row, column, title, self.number_head)

    def _highlight_problems(self, sheet: Any, area: str) -> None:
        for start in (cells.OUTSIDE, "ERROR"):
            rule = {"type": "text", "criteria": "begins with", "value": start}
            sheet.conditional_format(area, rule | {"format": self.problem})


def _stored_results(
    formulas: cells.Cells, ranges: tuple[Array, Array] | None, X: Array
) -> list[Array]:
    """Return what each column of the steps shows, as a spreadsheet would calculate it."""
    n_factors, is_blank = X.shape[1], np.isnan(X[:, 0])
    with np.errstate(all="ignore"):
        numbers = formulas.program.run(np.nan_to_num(X).T)
    failed = np.asarray(~np.isfinite(numbers).all(axis=0))
    flags = np.full(len(X), cells.UNKNOWN if ranges is None else cells.INSIDE, dtype=object)
    if ranges is not None:
        flags[((ranges[0] > X) | (ranges[1] < X)).any(axis=1)] = cells.OUTSIDE
    flags[failed], flags[is_blank] = cells.FAILED, ""
    values = []
    for output in formulas.program.outputs:
        value = np.full(len(X), numbers[output.position] if isinstance(output, Ref) else output)
        values.append(_replaced(_replaced(value, failed, "#N/A"), is_blank, ""))
    counts = np.where(is_blank, 0, n_factors)
    steps = [_replaced(step, ~np.isfinite(step), "#NUM!") for step in numbers[n_factors:]]
    return [*numbers[:n_factors], counts, counts, flags, *values, *steps]


def _replaced(values: Array, where: Array, text: str) -> Array:
    return np.where(where, text, values.astype(object)) if where.any() else values


def write_name(sheet: Any, row: int, column: int, name: str, style: Any) -> None:
    """Write text that a spreadsheet will not read as anything else."""
    if name.startswith("<r>") and name.endswith("</r>"):
        # XlsxWriter would treat this name as rich-text markup, unless it is written in pieces.
        sheet.write_rich_string(row, column, name[0], name[1], name[2:], style)
    else:
        sheet.write_string(row, column, name, style)


def _text_width(text: str) -> int:
    """Return a width in digits. Bold letters are wider, and Chinese ones take several bytes."""
    return round(1.2 * len(text.encode(errors="replace"))) + 1


def column_width(*names: str) -> int:
    """Return a width that holds these texts, unless they are long enough to wrap."""
    return min(max(_NARROWEST, *map(_text_width, names)), _WIDEST)


def _fit_height(sheet: Any, row: int, *names: str) -> None:
    """Make room for names that wrap, which LibreOffice does not do by itself."""
    n_lines = max(sum(_text_width(e) // _WIDEST + 1 for e in name.split("\n")) for name in names)
    sheet.set_row(row, min(n_lines * _LINE_HEIGHT, _TALLEST))
