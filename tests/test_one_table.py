"""The mistakes and the awkward columns of a team that has one table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import sklearn_lsmc as lsmc
from sklearn_lsmc.basis import sobol_design
from sklearn_lsmc.estimation import importance_risk
from sklearn_lsmc.reporting import write_report
from sklearn_lsmc.simulators import PutSimulator


@pytest.fixture
def table(rng):
    X = pd.DataFrame(rng.normal(size=(600, 2)), columns=["a", "b"])
    noise = rng.normal(size=(600, 3))
    return X, pd.DataFrame(20 * (X.to_numpy()[:, [0, 1, 0]] + noise) + 100, columns=["p", "q", "r"])


@pytest.mark.parametrize("parts", [["p", "q", "r"], ["p", "r"]])
def test_a_rounded_total_or_subtotal_among_the_lines_is_named(parts, table):
    X, Y = table
    with pytest.warns(lsmc.DataWarning, match=f"'all' of y is the sum .* {str(parts)[1:-1]}\\."):
        lsmc.LSMCRegressor().fit(X, Y.assign(all=Y[parts].sum(axis=1)).round())


def test_a_small_line_beside_two_that_are_alike_is_no_total(table):
    X, Y = table
    lsmc.LSMCRegressor().fit(X, Y.assign(q=Y.p + Y.q / 200, r=Y.r / 10_000))


def test_unrelated_shocks_change_nothing_and_zero_shocks_are_refused(table, rng):
    X, Y = table
    proxy = lsmc.BayesianLSMCRegressor(n_networks=1, random_state=0)
    plain = proxy.fit(X, Y.p).predict(X)
    assert_array_equal(
        proxy.fit(X, Y.p, shocks=rng.normal(size=(600, 3))).predict(X).round(1), plain.round(1)
    )
    with pytest.raises(ValueError, match="all zero, as their means over antithetic pairs"):
        proxy.fit(X, Y.p, shocks=np.zeros((600, 2)))


def test_an_id_among_the_scenarios_of_a_design_is_named(table):
    with pytest.warns(lsmc.DataWarning, match="'id' numbers the scenarios"):
        sobol_design(64, scenarios=table[0].reset_index(names="id"), random_state=0)


def test_the_columns_of_a_plain_function_are_not_added_up():
    with pytest.raises(ValueError, match="must be one column"):
        importance_risk(lambda X: np.c_[X, X], PutSimulator(), lsmc.ValueAtRisk(), random_state=0)


def test_a_report_shows_a_factor_of_text_by_its_categories(table, rng, tmp_path):
    X, Y = table
    X = X.assign(lapses=rng.choice(["usual", "<mass>"], len(X), p=[0.8, 0.2]))
    Y = Y.assign(p=Y.p + 500 * (X.lapses == "<mass>"))
    encoder = make_column_transformer((OneHotEncoder(), ["lapses"]), remainder="passthrough")
    proxy = make_pipeline(encoder, lsmc.LSMCRegressor(1)).fit(X[:500], Y[:500])
    data = {"fitting": (X[:500], Y[:500]), "validation": (X[500:], Y[500:])}
    write_report(tmp_path / "report.html", proxy, X, lsmc.ValueAtRisk(0.95), **data)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "&lt;mass&gt;, usual" in page
    assert page.count("&lt;mass&gt;<") == 1  # It is the critical scenario's.
    assert "<mass>" not in page
