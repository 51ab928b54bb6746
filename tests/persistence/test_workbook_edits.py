"""After any edit in LibreOffice, each row of a workbook shows its own value or an error."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sklearn_lsmc import LSMCRegressor
from sklearn_lsmc.persistence import export_workbook
from sklearn_lsmc.persistence._export import workbook

# One worker runs them all, so that LibreOffice starts once.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("workbook_edits")]

NAMES = ["rate", "=1+1", "007"]
#: Rows 2 to 9 of the sheet. The fitted range is from -1 to 1, so two of them are outside it.
SCENARIOS = np.random.default_rng(1).uniform(-0.9, 0.9, (8, 3)).round(3)
SCENARIOS[2, 0], SCENARIOS[7, 2] = 1.5, -2.0
NEW = [[0.11, 0.22, 0.33], [0.4, 3.0, -0.6]]


def exact(a, b, c):
    return 100 + 7 * a - 3 * b + 5 * a * c + 2 * b * b


def sort(area, column, ascending=True, update_references=False):
    return "sort", area, column, ascending, update_references


#: Each case gives its edits, and then how many rows must show a value and how many an error.
EDITS = {
    "opened": ([], 8, 0),
    "recalculated": ([("recalculate",)], 8, 0),
    "sort by a factor": ([sort("A2:E9", 0)], 8, 0),
    "sort by value": ([sort("A2:E9", 3, False)], 8, 0),
    "sort by flag, then type": ([sort("A2:E9", 4), ("enter", "A2:C3", NEW)], 8, 0),
    "sort the factors alone": ([sort("A2:C9", 1)], 8, 0),
    "sort, updating references": (
        [sort("A2:E9", 3, True, True), sort("A2:C9", 1, True, True)],
        8,
        0,
    ),
    "sort the header in": ([sort("A1:E9", 0)], 0, 8),
    "fill down": ([("fill_down", "A9:E14"), ("enter", "A11:C12", NEW)], 13, 0),
    "fill down beyond the steps": ([("fill_down", "A9:E33")], 28, 4),
    "fill down the steps too": (
        [("fill_down", "A9:E33"), ("fill_down", "Steps!A30:BZ34"), ("enter", "A32:C33", NEW)],
        32,
        0,
    ),
    "fill down part of the steps": (
        [("fill_down", "A9:E33"), ("fill_down", "Steps!A30:K34")],
        28,
        4,
    ),
    "insert rows and fill them": (
        [("insert", "A4:A5", "ROWS"), ("fill_down", "A3:E5"), ("enter", "A4:C5", NEW)],
        10,
        0,
    ),
    "insert a first row": ([("insert", "A2", "ROWS"), ("copy", "A6:E6", "A2")], 9, 0),
    "insert a title": ([("insert", "A1:A2", "ROWS"), ("enter", "A1", [["Stresses"]])], 8, 0),
    "insert columns": ([("insert", "D1", "COLUMNS"), ("insert", "A1", "COLUMNS")], 8, 0),
    "insert a cell": ([("insert", "B4", "DOWN")], 7, 1),
    "delete rows": ([("delete", "A2:A3", "ROWS"), ("delete", "A7", "ROWS")], 5, 0),
    "delete a cell": ([("delete", "B4", "UP")], 7, 1),
    "delete, insert and sort": (
        [("delete", "A3", "ROWS"), ("insert", "A6", "ROWS"), sort("A2:E9", 2)],
        7,
        0,
    ),
    "cut factors onto others": ([("cut", "A2:C3", "A6")], 6, 0),
    "cut factors, then type": ([("cut", "A2:C3", "H2"), ("enter", "A2:C3", NEW)], 8, 0),
    "cut one factor onto another": ([("cut", "A2", "B5")], 7, 1),
    "cut whole rows": ([("cut", "A2:E3", "A12"), ("cut", "A4:E4", "A9")], 7, 0),
    "cut the table down": ([("cut", "A1:E9", "A4")], 8, 0),
    "cut to the end of the sheet": ([("cut", "A4:C1048576", "A2")], 6, 0),
    "cut a whole column": ([("cut", "A1:A1048576", "G1")], 8, 0),
    "delete the header and type it again": (
        [
            ("delete", "A1:A2", "ROWS"),
            ("insert", "A1", "ROWS"),
            ("enter", "A1:E1", [["rate", "'=1+1", "'007", "Value", "Range"]]),
        ],
        7,
        0,
    ),
    "cut the results": ([("cut", "D2:E4", "D5")], 5, 0),
    "swap two factors with their headers": (
        [("cut", "A1:A9", "H1"), ("cut", "B1:B9", "A1"), ("cut", "H1:H9", "B1")],
        0,
        8,
    ),
    "paste columns in another order": (
        [("enter", "A1:C3", [["'007", "'=1+1", "rate"], *NEW])],
        0,
        8,
    ),
    "paste text, blanks and errors": (
        [
            (
                "enter",
                "A2:C8",
                [
                    ["n/a", 0.1, 0.2],
                    [0.1, "'0.5", 0.2],
                    [0.1, 0.2, ""],
                    ["=1/0", 0.1, 0.2],
                    ["=NA()", "=NA()", "=NA()"],
                    [0.1, '=""', 0.2],
                    ["", "", ""],
                ],
            )
        ],
        1,
        6,
    ),
    "paste over errors": ([("enter", "A2:C2", [["=1/0", "x", ""]]), ("enter", "A2:C3", NEW)], 8, 0),
    "paste a number that overflows": ([("enter", "B2", [[1e200]])], 7, 1),
    "add a sheet in front": ([("add_sheet", "Notes", 0), ("enter", "A2:C3", NEW)], 8, 0),
}
OTHER_EDITS = {
    "copy the sheet": [("copy_sheet", "Copy", 1), ("enter", "Copy!A2:C3", NEW)],
    "cut to another sheet": [("add_sheet", "Copy", 4), ("cut", "A5:E6", "Copy!A2")],
    "copy sideways": [("copy", "A1:E9", "G1"), ("enter", "G2:I3", NEW)],
    "delete a factor": [("delete", "B1", "COLUMNS")],
    "delete the header": [("delete", "A1", "ROWS")],
    "input: cut and type": [("cut", "Input!B8", "Input!G8"), ("enter", "Input!B8", [[0.25]])],
    "input: text": [("enter", "Input!B9", [["high"]])],
    "input: sort": [sort("Input!A8:E10", 0)],
}
#: These are also made in a workbook whose steps take several sheets.
SPLIT = ["sort by value", "fill down", "insert rows and fill them", "cut factors onto others"]


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    """What each sheet shows after each case's edits."""
    office, python = shutil.which("soffice") or shutil.which("libreoffice"), "/usr/bin/python3"
    if (
        not (office and shutil.which(python))
        or subprocess.run([python, "-c", "import uno"]).returncode
    ):
        give_up = pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip
        give_up("LibreOffice or python3-uno is not installed.")
    folder = tmp_path_factory.mktemp("edits")
    X = np.vstack([np.random.default_rng(0).uniform(-1, 1, (50, 3)), [[-1] * 3, [1] * 3]])
    proxy = LSMCRegressor(2).fit(pd.DataFrame(X, columns=NAMES), exact(*X.T))
    export_workbook(proxy, folder / "whole.xlsx", scenarios=SCENARIOS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(workbook, "_STEPS_PER_SHEET", 10)
        export_workbook(proxy, folder / "split.xlsx", scenarios=SCENARIOS)
    jobs = {name: ("whole.xlsx", edits) for name, (edits, *_) in EDITS.items()}
    jobs |= {name: ("whole.xlsx", edits) for name, edits in OTHER_EDITS.items()}
    jobs |= {f"split: {name}": ("split.xlsx", EDITS[name][0]) for name in SPLIT}
    (folder / "jobs.json").write_text(json.dumps(jobs))
    subprocess.run(
        [python, Path(__file__).with_name("drive_office.py"), office, folder], check=True
    )
    return json.loads((folder / "shown.json").read_text())


def is_error(value, flag):
    return value is None and flag.startswith("ERROR: ")


@pytest.mark.parametrize("case", [*EDITS, *(f"split: {name}" for name in SPLIT)])
def test_each_row_shows_its_own_value_or_an_error(shown, case):
    rows = shown[case]["Scenarios"]
    header = next(row for row in rows if "Value" in row)
    columns = [header.index(title) for title in [*NAMES, "Value", "Range"]]
    n_values = n_errors = 0
    for *factors, value, flag in ([row[j] for j in columns] for row in rows if row is not header):
        if is_error(value, flag):
            n_errors += 1
        elif (value, flag) != ("", ""):
            assert value == pytest.approx(exact(*factors), rel=1e-10)
            is_inside = np.abs(factors).max() <= 1
            assert flag == ("inside the fitted range" if is_inside else "EXTRAPOLATED")
            n_values += 1
    assert (n_values, n_errors) == EDITS[case.removeprefix("split: ")][1:]
    assert shown[case]["Input"][3][1] == pytest.approx(exact(*SCENARIOS[0]), rel=1e-10)


def test_the_stored_results_are_those_that_the_formulas_give(shown):
    for sheet in ("Input", "Scenarios"):
        for stored, fresh in zip(shown["opened"][sheet], shown["recalculated"][sheet], strict=True):
            assert stored == pytest.approx(fresh)


def test_the_edits_were_really_made(shown):
    assert [row[0] for row in shown["sort by a factor"]["Scenarios"][1:]] == sorted(SCENARIOS[:, 0])
    values = [row[3] for row in shown["sort by value"]["Scenarios"][1:]]
    assert values == pytest.approx(sorted(exact(*SCENARIOS.T), reverse=True))
    for case in EDITS.keys() - {"opened", "recalculated"}:
        assert shown[case]["Scenarios"] != shown["opened"]["Scenarios"], case


@pytest.mark.parametrize(
    ("case", "sheet", "first_row", "column"),
    [
        ("copy the sheet", "Copy", 1, 3),
        ("cut to another sheet", "Copy", 1, 3),
        ("copy sideways", "Scenarios", 1, 9),
        ("delete a factor", "Scenarios", 1, 2),
        ("delete the header", "Scenarios", 0, 3),
    ],
)
def test_formulas_that_are_separated_from_their_factors_show_errors(
    shown, case, sheet, first_row, column
):
    rows = shown[case][sheet][first_row:]
    assert rows
    assert all(is_error(*row[column : column + 2]) for row in rows)


def test_copying_the_sheet_leaves_the_original_working(shown):
    values = [row[3] for row in shown["copy the sheet"]["Scenarios"][1:]]
    assert values == pytest.approx(exact(*SCENARIOS.T))


def test_the_input_sheet_shows_its_own_value_or_an_error(shown):
    rows = shown["input: cut and type"]["Input"]
    assert rows[3][1] == pytest.approx(exact(0.25, *SCENARIOS[0, 1:]))
    for case in ("input: text", "input: sort"):
        rows = shown[case]["Input"]
        assert is_error(rows[3][1], rows[4][1])
    flags = [row[4] for row in shown["input: text"]["Input"][7:]]
    assert flags == ["inside", "needs a number", "inside"]
