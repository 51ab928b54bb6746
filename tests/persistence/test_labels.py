"""Exports read labelled scenarios by their labels, and never by position."""

from types import MappingProxyType

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sklearn_lsmc import LSMCRegressor
from sklearn_lsmc.persistence import export_source, export_workbook, polynomial_terms

X = pd.DataFrame({"a": [0.0, 1.0, 2.0, 0.5], "b": [1.0, 0.0, 3.0, 2.5]})
y = 100 + 10 * X.a + 2 * X.b
#: The same scenarios with their columns in another order, with an extra column that is not a
#: factor.
SHUFFLED = X[["b", "a"]].assign(id=list("wxyz"))


def exported(data):
    scope = {}
    exec(export_source(LSMCRegressor(1).fit(data, y)), scope)
    return scope["proxy"]


@pytest.mark.parametrize(
    "scenarios",
    [
        SHUFFLED,
        pl.DataFrame(SHUFFLED.to_dict("list")),
        SHUFFLED.to_dict("list"),
        SHUFFLED.to_dict("series"),
        SHUFFLED.to_dict("records"),
        SHUFFLED.to_records(),
        list(SHUFFLED.itertuples()),
        [row for _, row in SHUFFLED.iterrows()],
        X.to_numpy().tolist(),
    ],
)
def test_python_reads_tables_by_label(scenarios):
    assert_allclose(exported(X)(scenarios), y)


@pytest.mark.parametrize(
    "scenario",
    [
        pd.Series({"b": 0.0, "a": 2.0}),
        {"b": 0, "a": 2},
        MappingProxyType({"b": 0, "id": "w", "a": 2}),
        pd.Series([2.0, 0.0]),
        (2, 0),
    ],
)
def test_python_reads_one_scenario_by_label_if_it_has_labels(scenario):
    assert_allclose(exported(X)(scenario), [120])


def test_one_number_in_a_mapping_stands_for_every_scenario():
    assert_allclose(exported(X)({"b": [0, 1], "a": 2}), [120, 122])


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        (
            pd.Series({"a": 1.0, "B": 2.0}),
            r"lacks the factors \['b'\]. Its labels are \['a', 'B'\]",
        ),
        ({"b": 1.0}, r"lacks the factors \['a'\]"),
        (X.set_axis([0, 1], axis=1), r"lacks the factors \['a', 'b'\]"),
        ([{"a": 1, "b": 2}, {"a": 1}], r"lacks the factors \['b'\]"),
        (X[["a", "b", "a"]], r"\['a'\] more than once"),
        ({"a": [1, 2], "b": [1]}, "must be equally long"),
    ],
)
def test_python_says_what_is_wrong_with_the_labels(scenarios, message):
    with pytest.raises(ValueError, match=message):
        exported(X)(scenarios)


def test_without_names_only_the_default_labels_count():
    proxy = exported(X.to_numpy())
    assert_allclose(proxy(X), y)
    assert_allclose(proxy(pd.Series({"x1": 0, "x0": 2})), [120])
    with pytest.raises(ValueError, match=r"lacks the factors \['x0', 'x1'\]"):
        proxy({"a": 2, "b": 0})


def test_the_center_of_a_table_of_terms_is_read_by_label():
    proxy = LSMCRegressor(1).fit(X.to_numpy(), y)
    expected = polynomial_terms(proxy, center=np.array([2, 0]))
    for kind in (pd.Series, MappingProxyType):
        assert_frame_equal(polynomial_terms(proxy, center=kind({"x1": 0, "x0": 2})), expected)


def test_a_workbook_refuses_scenarios_in_another_order(tmp_path):
    with pytest.raises(ValueError, match=r"columns \['a', 'b'\], in order"):
        export_workbook(LSMCRegressor(1).fit(X, y), tmp_path / "a.xlsx", scenarios=X[["b", "a"]])
