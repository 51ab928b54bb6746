"""Cells of a factor that hold a missing-value marker, or a number in the wrong units.

Any warning that a test does not expect makes it fail.
"""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lsmc import DataWarning, LSMCRegressor, RiskStudy, ValueAtRisk
from sklearn_lsmc.diagnostics import screen_data

UNUSUAL = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "benchmarks" / "_factors.py"))
FACTORS = UNUSUAL["FACTORS"] | UNUSUAL["FRESH_FACTORS"]


@pytest.fixture
def sample(rng):
    a, b = rng.normal(size=(2, 5_000))
    X = pd.DataFrame({"b": b, "e": np.exp(0.2 * a)})
    return X, 100 * np.maximum(1 - X.e, 0) - 3 * b + rng.normal(0, 5, len(X))


def with_cells(X, cells):
    X = X.copy()
    X.loc[list(cells), "e"] = list(cells.values())
    return X


@pytest.mark.parametrize(
    "cells",
    [
        {7: -999},
        {7: 1e30},
        {7: 99},
        {7: -4321.5},
        {7: 103.2},
        {7: 103.2, 40: 91.7, 4_999: 120.4},
        {0: -999, 7: 9999, 8: -99999, 9: 87.3},
        dict.fromkeys(range(0, 5_000, 3), -999),
    ],
    ids=lambda cells: str(list(cells.values())[:4]),
)
def test_the_planted_cells_are_found(cells, sample):
    X, y = sample
    found = screen_data(with_cells(X, cells), y)
    assert found[["kind", "column", "rows"]].to_numpy().tolist() == [["marker", "e", list(cells)]]


@pytest.mark.parametrize(("mean", "scale", "marker"), [(100, 3, 0), (0, 800, -999)])
def test_markers_close_to_the_other_values_are_found(mean, scale, marker, sample):
    X, y = sample
    X = with_cells(X.assign(e=mean + scale * X.b), {7: marker})
    assert screen_data(X, y)["rows"].tolist() == [[7]]


@pytest.mark.parametrize("name", FACTORS)
def test_unusual_factors_are_reported_only_if_they_hold_a_marker(name, rng):
    for n_rows in (50, 500, 5_000):
        X = np.column_stack([FACTORS[name](rng, n_rows) for _ in range(10)])
        y = rng.normal(size=n_rows)
        assert "marker" not in screen_data(X, y)["kind"].tolist()
    X[7, 3] = -999_999
    assert screen_data(X, y)[["column", "rows"]].to_numpy().tolist() == [["x3", [7]]]


def test_a_fit_reports_the_original_row_numbers_and_skips_rows_without_weight(sample):
    X, y = sample
    X = with_cells(X, {3: -999, 7: -999})
    with pytest.warns(DataWarning, match="Column 'e' of X holds -999 in row 7 "):
        LSMCRegressor(2).fit(X, y, sample_weight=X.index > 3)
    LSMCRegressor(2).fit(X, y, sample_weight=X.index > 7)
    with pytest.warns(DataWarning, match="Column 1 of X holds .* in rows 3, 7 "):
        make_pipeline(StandardScaler(), LSMCRegressor(2)).fit(X, y)


def test_scenarios_and_added_valuations_are_screened(sample):
    X, y = sample
    marked, var = with_cells(X, {7: -999}), ValueAtRisk(0.99)
    first = screen_data(X, y, scenarios=marked).iloc[0]
    assert first[["kind", "column", "rows"]].tolist() == ["scenario marker", "e", [7]]
    with pytest.warns(DataWarning, match="Column 'e' of scenarios holds -999 in row 7 "):
        RiskStudy(marked, var, 1_000)
    RiskStudy(marked, var, 1_000, scenario_weight=X.index != 7)
    for n_rows in (10, 500):
        with pytest.warns(DataWarning, match="Column 'e' of X holds -999 in row 7 "):
            RiskStudy(X, var, 1_000).add(marked[:n_rows], y[:n_rows])
