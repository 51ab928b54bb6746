"""A report's tables as a workbook, with a sheet for each. Text is never read as a formula."""

import io
import math
from typing import Any

from .._utils.extras import require
from ..persistence._export.workbook import column_width, write_name
from ._numbers import Shown

_SHEETS = {
    "summary": "Summary",
    "checks": "Checks",
    "bridge": "Bridge",
    "change": "Change",
    "lines": "Lines",
    "modules": "Modules",
    "stresses": "Stresses",
    "reverse": "Reverse stress",
    "levels": "Distribution",
    "measures": "Further measures",
    "quantiles": "Quantiles",
    "errors": "Validation",
    "line errors": "Validation by line",
    "ranges": "Ranges",
    "rounds": "Rounds",
    "contributions": "Factors",
    "critical": "Critical scenario",
    "deciding": "Start of the tail",
    "record": "Record",
}


def workbook_of(tables: dict[str, list[list[str]]]) -> bytes:
    """Return the workbook. Numbers keep all their digits, and errors get columns of their own."""
    data = io.BytesIO()
    with require("xlsxwriter", "report").Workbook(data, {"in_memory": True}) as book:
        for key, title in _SHEETS.items():
            if tables[key]:
                _write(book, book.add_worksheet(title), tables[key])
    return data.getvalue()


def _write(book: Any, sheet: Any, table: list[list[str]]) -> None:
    sheet.freeze_panes(1, 0)
    place, words = 0, book.add_format({"text_wrap": True, "valign": "top"})
    for title, *cells in zip(*table, strict=True):
        width = max(len(getattr(cell, "numbers", "-")) for cell in cells)
        sheet.set_column(place, place + width - 1, column_width(title, *cells))
        align = "right" if any(isinstance(cell, Shown) for cell in cells) else "left"
        head = book.add_format({"bold": True, "bottom": 1, "text_wrap": True, "align": align})
        for k, text in enumerate([title, "Standard error"][:width]):
            write_name(sheet, 0, place + k, text, head)
        for row, cell in enumerate(cells, 1):
            if not isinstance(cell, Shown):
                write_name(sheet, row, place, cell, words)
                continue
            decimals = len(cell.split()[0].rstrip("%").partition(".")[2])
            shape = f"#,##0.{'0' * decimals}".rstrip(".") + "%" * cell.endswith("%")
            shape = "General" if "e" in cell else shape
            style = book.add_format({"num_format": shape, "valign": "top"})
            for k, number in enumerate(filter(math.isfinite, cell.numbers)):
                sheet.write_number(row, place + k, number, style)
        place += width
