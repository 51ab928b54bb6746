"""Edit workbooks in LibreOffice as a person would, and record what they then show.

The system's Python runs this, because it has the ``uno`` module:

    python3 drive_office.py soffice folder

The folder holds the workbooks and ``jobs.json``, which gives a workbook and a list of edits for
each job. ``shown.json`` receives the cells of each job's sheets. Nothing here forces a
recalculation, so a result that the program leaves stale is recorded as stale.
"""

import contextlib
import json
import subprocess
import sys
import time
import uuid
from pathlib import Path

import uno
from com.sun.star.beans import PropertyValue
from com.sun.star.connection import NoConnectException
from com.sun.star.lang import DisposedException
from com.sun.star.table import TableSortField

#: A first start on a busy machine can take this many seconds.
TIMEOUT_SECONDS = 120


def properties(**values):
    return tuple(PropertyValue(Name=name, Value=value) for name, value in values.items())


class Editor:
    """The available edits. An area is on Scenarios, unless it is written like ``Input!B8``."""

    def __init__(self, book, set_option):
        self.book, self.set_option = book, set_option
        self.sheet = book.Sheets.getByName("Scenarios")

    def area(self, name):
        sheet, _, cells = name.rpartition("!")
        return (self.book.Sheets.getByName(sheet) if sheet else self.sheet).getCellRangeByName(
            cells
        )

    def enter(self, area, rows):
        self.area(area).setFormulaArray(tuple(tuple(map(str, row)) for row in rows))

    def sort(self, area, column, ascending, update_references):
        self.set_option("UpdateReferenceOnSort", update_references)
        fields = (TableSortField(Field=column, IsAscending=ascending),)
        fields = uno.Any("[]com.sun.star.table.TableSortField", fields)
        self.area(area).sort(properties(SortFields=fields, ContainsHeader=False))

    def fill_down(self, area):
        self.area(area).fillSeries(
            uno.Enum("com.sun.star.sheet.FillDirection", "TO_BOTTOM"),
            uno.Enum("com.sun.star.sheet.FillMode", "SIMPLE"),
            uno.Enum("com.sun.star.sheet.FillDateMode", "FILL_DATE_DAY"),
            0,
            sys.float_info.max,
        )

    def insert(self, area, mode):
        mode = uno.Enum("com.sun.star.sheet.CellInsertMode", mode)
        self.area(area).Spreadsheet.insertCells(self.area(area).RangeAddress, mode)

    def delete(self, area, mode):
        mode = uno.Enum("com.sun.star.sheet.CellDeleteMode", mode)
        self.area(area).Spreadsheet.removeRange(self.area(area).RangeAddress, mode)

    def cut(self, area, target):
        self.sheet.moveRange(self.area(target).CellAddress, self.area(area).RangeAddress)

    def copy(self, area, target):
        self.sheet.copyRange(self.area(target).CellAddress, self.area(area).RangeAddress)

    def copy_sheet(self, name, position):
        self.book.Sheets.copyByName("Scenarios", name, position)

    def add_sheet(self, name, position):
        self.book.Sheets.insertNewByName(name, position)

    def recalculate(self):
        self.book.calculateAll()

    def shown(self):
        """Return the cells of the sheets that people read. An error value is None."""
        found = {}
        for sheet in self.book.Sheets:
            if not sheet.Name.startswith(("Steps", "Checks")):
                cursor = sheet.createCursor()
                cursor.gotoEndOfUsedArea(True)
                found[sheet.Name] = cursor.getDataArray()
        return found


def connect(address):
    local = uno.getComponentContext()
    resolver = local.ServiceManager.createInstance("com.sun.star.bridge.UnoUrlResolver")
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while True:
        try:
            return resolver.resolve(f"uno:{address}StarOffice.ComponentContext").ServiceManager
        except NoConnectException:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def run_jobs(services, desktop, folder):
    settings = services.createInstance(
        "com.sun.star.configuration.ConfigurationProvider"
    ).createInstanceWithArguments(
        "com.sun.star.configuration.ConfigurationUpdateAccess",
        properties(nodepath="/org.openoffice.Office.Calc/Input"),
    )

    def set_option(name, value):
        settings.setPropertyValue(name, value)
        settings.commitChanges()

    shown = {}
    for name, (file, edits) in json.loads((folder / "jobs.json").read_text()).items():
        url = (folder / file).as_uri()
        book = desktop.loadComponentFromURL(url, "_blank", 0, properties(Hidden=True))
        editor = Editor(book, set_option)
        for edit, *arguments in edits:
            getattr(editor, edit)(*arguments)
            editor.shown()  # Read the results, so that the next edit has to update them.
        shown[name] = editor.shown()
        book.close(True)
    (folder / "shown.json").write_text(json.dumps(shown))


def main(program, folder):
    address = f"pipe,name={uuid.uuid4().hex};urp;"
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    office = subprocess.Popen([program, profile, "--headless", f"--accept={address}"])
    try:
        services = connect(address)
        desktop = services.createInstance("com.sun.star.frame.Desktop")
        try:
            run_jobs(services, desktop, folder)
        finally:
            with contextlib.suppress(DisposedException):
                desktop.terminate()
            office.wait(TIMEOUT_SECONDS)
    finally:
        office.terminate()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]).resolve())
