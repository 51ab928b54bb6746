"""Run each export in the program that it is meant for, and compare the result with predict."""

import ctypes
import json
import re
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.linear_model import LassoCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import SVR

from sklearn_lsmc import HingeTransformer, LSMCRegressor, RiskStudy, ValueAtRisk
from sklearn_lsmc._formula.program import Program
from sklearn_lsmc.persistence import (
    export_source,
    export_workbook,
    fingerprint,
    load_proxy,
    save_proxy,
)
from sklearn_lsmc.persistence._export import workbook

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
NAMES = ["=1+1", "<b>", "a*/b", 'x"; y', "class", "Zins (10J)", "??/\n{0}\\"]
OUTPUTS = ["=1+1", "Range", "Sum", "a*/b", "<r>&</r>", "007", "'''é\n{0}#\\"]


@pytest.fixture
def cases(fitted_models, rng):
    """Each kind of proxy, with scenarios. The last scenarios are outside the fitted range."""
    models, X = fitted_models
    X = pd.concat([X, X.mean() + 6 * (X - X.mean())], ignore_index=True)
    found = {name: (model, X) for name, model in models.items() if hasattr(model, "predict")}
    odd = pd.DataFrame(rng.normal(size=(300, len(NAMES))), columns=NAMES)
    y = np.column_stack([np.abs(odd["<b>"]), odd.sum(axis=1) ** 2])
    columns = ColumnTransformer(
        [("no", "drop", ["class"]), ("some", PolynomialFeatures(), make_column_selector("b"))],
        remainder=StandardScaler(),
    )
    others = {
        "several": MultiOutputRegressor(LSMCRegressor(2)).fit(odd, y),
        "named": LSMCRegressor(1).fit(odd, odd.abs().set_axis(OUTPUTS, axis=1)),
        "hinged": make_pipeline(HingeTransformer({"<b>": 0}), LSMCRegressor(1)).fit(odd, y[:, 0]),
        "columns": make_pipeline(
            columns.set_output(transform="pandas"), LassoCV(random_state=0)
        ).fit(odd, y[:, 1]),
        "constant": LSMCRegressor(0).fit(odd, y[:, 0]),
    }
    return found | {name: (model, odd[:10] * 2) for name, model in others.items()}


def assert_agrees(values, model, X, name, with_sum=False):
    expected = model.predict(X)
    if with_sum and expected.ndim == 2:
        expected = np.c_[expected, expected.sum(axis=1)]
    tolerance = 1e-9 * (np.ptp(expected) or 1)
    assert_allclose(np.reshape(values, expected.shape), expected, 0, tolerance, err_msg=name)


def test_python_source_of_what_was_saved_and_loaded(cases, tmp_path):
    for name, (model, X) in cases.items():
        save_proxy(model, tmp_path / "proxy.json")
        loaded, scope = load_proxy(tmp_path / "proxy.json"), {}
        assert_array_equal(loaded.predict(X), model.predict(X))
        exec(export_source(loaded).encode("ascii"), scope)
        assert scope["FACTORS"] == list(X.columns)
        assert_agrees(scope["proxy"](X.iloc[:, ::-1]), model, X, name)
        assert_agrees(scope["proxy"](X.to_numpy()), model, X, name)


def test_all_source_shows_the_fingerprint(cases):
    model, scope = cases["lsmc"][0], {}
    exec(export_source(model), scope)
    assert scope["FINGERPRINT"] == fingerprint(model)
    assert fingerprint(model) in export_source(model, "c").partition("*/")[0]


def test_every_export_names_the_outputs_and_their_fingerprints(cases, tmp_path):
    (model, X), scope = cases["named"], {}
    expected = {name: fingerprint(each) for name, each in model.outputs_.items()}
    assert list(expected) == OUTPUTS
    exec(export_source(model), scope)
    assert list(scope["OUTPUTS"].items()) == list(expected.items())
    assert_allclose(scope["outputs"](X)["Sum"], model.outputs_["Sum"].predict(X))
    assert_allclose(scope["total"](X), model.predict(X).sum(axis=1))

    comment = export_source(model, "c").partition("*/")[0]
    listed = re.findall(r"values\[\d\] is (.*), with the fingerprint (\w+)", comment)
    assert [(json.loads(name), own) for name, own in listed] == list(expected.items())

    export_workbook(model, tmp_path / "proxy.xlsx")
    book = openpyxl.load_workbook(tmp_path / "proxy.xlsx")
    rows = list(book["Input"].iter_rows(min_row=4, max_row=4 + len(OUTPUTS)))
    assert [(row[0].value, row[2].value) for row in rows] == [*expected.items(), ("(Sum)", None)]
    headers = book["Scenarios"][1][len(NAMES) : -1]
    assert [cell.value for cell in headers] == [*OUTPUTS, "(Sum)"]
    assert {cell.data_type for cell in [*headers, *(row[0] for row in rows)]} == {"s"}
    assert book["Input"]["B3"].value == scope["FINGERPRINT"] == fingerprint(model)


def test_the_exports_of_a_fit_to_shocks_use_the_normal_distribution(cases):
    """Otherwise the tests that run the exports would leave out these two operations."""
    assert {"normal", "bell"} <= {step.operation for step in Program.of(cases["shocks"][0]).steps}


def test_c_source(cases, program, tmp_path):
    units = [
        f"#define proxy {name}_\n{export_source(model, 'c')}#undef proxy\n"
        for name, (model, _) in cases.items()
    ]
    (tmp_path / "all.c").write_text("".join(units), "ascii")
    flags = ["-std=c99", "-Wall", "-Werror", "-pedantic", "-shared", "-fPIC"]
    subprocess.run(
        [program("cc"), *flags, "all.c", "-o", "all.so", "-lm"], cwd=tmp_path, check=True
    )
    library, vector = ctypes.CDLL(tmp_path / "all.so"), np.ctypeslib.ndpointer(float, flags="C")
    for name, (model, X) in cases.items():
        function, rows = library[f"{name}_"], X.to_numpy().copy("C")
        function.restype, outputs = ctypes.c_double, np.empty(model.predict(X).shape)
        if outputs.ndim == 2:
            function.argtypes = [vector, vector]
            sums = list(map(function, rows, outputs))
            values = np.c_[outputs, sums]
        else:
            function.argtypes = [vector]
            values = list(map(function, rows))
        assert_agrees(values, model, X, name, with_sum=True)


def factor_cells(sheet):
    head = next(row[0].row for row in sheet.iter_rows() if row[0].value == "Factor")
    return list(sheet.iter_rows(min_row=head + 1))


@pytest.mark.slow
def test_libreoffice_recalculates_changed_inputs(cases, program, tmp_path, monkeypatch):
    office = program("soffice", "libreoffice")
    monkeypatch.setattr(workbook, "_STEPS_PER_SHEET", 200)  # So that some need several sheets.
    monkeypatch.setattr(workbook, "_SPARE_ROWS", 0)  # Spare rows would triple the run time.
    for name, (model, X) in cases.items():
        export_workbook(model, tmp_path / f"{name}.xlsx", scenarios=X[::-1])
        book = openpyxl.load_workbook(tmp_path / f"{name}.xlsx")
        for row, (factor, value) in zip(
            factor_cells(book["Input"]), X.iloc[-1].items(), strict=True
        ):
            assert (row[0].value, row[0].data_type) == (factor, "s")
            row[1].value = value
        for (i, j), value in np.ndenumerate(X):
            book["Scenarios"].cell(i + 2, j + 1, value)
        book.save(tmp_path / f"{name}.xlsx")  # This drops every stored result.
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = [office, profile, "--headless", "--convert-to", "xlsx", "--outdir", "done"]
    subprocess.run([*command, *(f"{name}.xlsx" for name in cases)], cwd=tmp_path, check=True)
    for name, (model, X) in cases.items():
        book = openpyxl.load_workbook(tmp_path / "done" / f"{name}.xlsx", data_only=True)
        rows = list(book["Scenarios"].values)[1:]
        values = [row[X.shape[1] : -1] for row in rows]
        assert_agrees(values, model, X, name, with_sum=True)
        assert book["Input"]["B4"].value == pytest.approx(values[-1][0], rel=1e-12)
        if hasattr(model, "data_min_"):
            outside = ((model.data_min_ > X) | (model.data_max_ < X)).any(axis=1).tolist()
            assert [row[-1] == "EXTRAPOLATED" for row in rows] == outside
            assert book["Input"].cell(4 + len(values[0]), 2).value == rows[-1][-1]


def test_a_workbook_shows_its_results_before_any_recalculation(cases, tmp_path):
    model, X = cases["scaled"]
    export_workbook(model, tmp_path / "proxy.xlsx", scenarios=X)
    book = openpyxl.load_workbook(tmp_path / "proxy.xlsx", data_only=True)
    assert_agrees([row[-2] for row in list(book["Scenarios"].values)[1:]], model, X, "stored")
    lows = [row[2].value for row in factor_cells(book["Input"])]
    assert_allclose(lows, cases["lsmc"][0].data_min_)


def test_what_cannot_be_exported_is_refused(cases, tmp_path):
    model, X = cases["bayesian"]
    with pytest.raises(ValueError, match=r"limit is 2,000,000. Pass at most [\d,]+ scenarios"):
        export_workbook(model, tmp_path / "large.xlsx", scenarios=pd.concat([X] * 2_000))
    with pytest.raises(ValueError, match="cannot be exported: SVR"):
        export_source(SVR().fit(X, X.iloc[:, 0]))
    with pytest.raises(ValueError, match="language must be"):
        export_source(model, "cobol")
    assert not list(tmp_path.iterdir())


def test_a_study_without_results_cannot_be_exported(rng):
    study = RiskStudy(rng.normal(size=(1_000, 2)), ValueAtRisk(0.9), 1_000, random_state=0)
    with pytest.raises(ValueError, match="no valuations yet"):
        export_source(study)
