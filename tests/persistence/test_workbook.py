"""What a workbook holds when it is opened."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lsmc import AnchoredRegressor, LSMCRegressor
from sklearn_lsmc.persistence import export_workbook, fingerprint

#: The factors are skewed, so that the midpoints of their ranges are far from the data.
X = np.random.default_rng(0).lognormal(size=(200, 2))
y = X @ [1.0, 2.0]


@pytest.fixture
def opened(tmp_path):
    def export(proxy, scenarios=None, data_only=True):
        export_workbook(proxy, tmp_path / "proxy.xlsx", scenarios=scenarios)
        return openpyxl.load_workbook(tmp_path / "proxy.xlsx", data_only=data_only)

    return export


@pytest.mark.parametrize(
    ("proxy", "scenarios", "expected", "description"),
    [
        (LSMCRegressor(1), X[5:8], X[5], "first scenario"),
        (AnchoredRegressor(LSMCRegressor(1), [1, 2], 5), None, [1, 2], "base scenario"),
        (LSMCRegressor(1), None, X.mean(axis=0), "centre"),
        (make_pipeline(StandardScaler(), LinearRegression()), None, X.mean(axis=0), "centre"),
    ],
)
def test_it_opens_on_a_real_scenario(opened, proxy, scenarios, expected, description):
    sheet = opened(proxy.fit(X, y), scenarios)["Input"]
    assert_allclose([sheet["B8"].value, sheet["B9"].value], expected)
    assert sheet["B4"].value == pytest.approx(expected[0] + 2 * expected[1])
    assert description in sheet["A2"].value
    assert sheet["B3"].value == fingerprint(proxy)


@pytest.mark.parametrize("proxy", [LSMCRegressor(1, family="legendre"), LinearRegression()])
def test_it_opens_blank_rather_than_on_an_invented_scenario(opened, proxy):
    sheet = opened(proxy.fit(X, y))["Input"]
    assert not any(sheet[cell].value for cell in ("B4", "B5", "B8", "B9"))


def test_names_stay_text_and_are_shown_whole(opened):
    names = ["=1+1", "{=A1}", "007", "1e5", "http://a.b", "<r>&</r>", "equity_volatility_5y_europe"]
    names += ["a long name " * 10, "two\nlines"]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, len(names))), columns=names)
    book = opened(LSMCRegressor(1).fit(data, data.sum(axis=1)), data_only=False)
    places = {
        "Input": book["Input"]["A"][7:],
        "Scenarios": book["Scenarios"][1],
        "Steps": book["Steps"][1],
        "Checks": book["Checks"][3][1:],
    }
    for title, cells in places.items():
        sheet = book[title]
        for name, cell in zip(names, cells, strict=False):
            assert (cell.value, cell.data_type) == (name, "s")
            columns = sheet.column_dimensions.values()
            width = next(each.width for each in columns if each.min <= cell.column <= each.max)
            n_lines = sum(-(-len(line) // width) for line in name.split("\n"))
            assert cell.alignment.wrap_text
            assert (sheet.row_dimensions[cell.row].height or 15) >= 15 * n_lines


def test_no_formula_on_scenarios_depends_on_how_excel_rewrites_references(opened):
    """Excel's sort moves relative references, and leaves behind any that names a sheet."""
    book = opened(LSMCRegressor(2).fit(X, y), X[:5], data_only=False)
    for column in ("C", "D"):
        (text,) = {cell.value for cell in book["Scenarios"][column][1:]}
        rest = re.sub(r"Steps!\$[A-Z]+:\$[A-Z]+|Checks!\$[A-Z]+\$\d+", "", text)
        assert not re.search(r"[!$]|[A-Z]\d", rest)
    steps = " ".join(cell.value for row in book["Steps"].iter_rows(min_row=2) for cell in row)
    assert set(re.findall(r"Scenarios!([^,]*)", steps)) == {"$A:$A", "$B:$B"}


def test_the_most_factors_fit_within_excels_longest_formula(opened, rng):
    data = rng.normal(size=(200, 150))
    book = opened(LSMCRegressor(1).fit(data, data.sum(axis=1)), data[:1], data_only=False)
    assert max(len(str(text)) for sheet in book for row in sheet.values for text in row) < 8_192


def test_an_overflow_is_stored_as_an_error(opened):
    rows = list(opened(LSMCRegressor(2).fit(X, y**2), [[1, 1], [1e200, 1]])["Scenarios"].values)
    assert rows[1][2:] == (pytest.approx(9), "inside the fitted range")
    assert rows[2][2:] == ("#N/A", "ERROR: a step cannot be calculated")
