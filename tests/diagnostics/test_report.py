import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from sklearn_lsmc import LSMCRegressor, ResponseClusteredRegressor
from sklearn_lsmc.diagnostics import goodness_of_fit, quantile_grid, validation_report


def test_goodness_of_fit_follows_the_paper(butterfly):
    X, y, exact = butterfly
    proxy = ResponseClusteredRegressor(3, gate_degree=2, degree=1, clip=False, joint=False).fit(
        X, y
    )
    local = sum(
        np.square(y[rows] - LinearRegression().fit(X[rows], y[rows]).predict(X[rows])).sum()
        for rows in proxy.labels_ == np.arange(3)[:, None]
    )
    squares, total = np.square(y - proxy.predict(X)).sum(), len(y) * y.var()
    validation = np.mean((proxy.predict(X[:9]) - exact[:9]) ** 2)
    expected = [1 - squares / total, 1 - local / total, squares / (len(y) - 9 - 12), validation]
    search = GridSearchCV(make_pipeline(StandardScaler(), proxy), {}, cv=2).fit(X, y)
    for model in (proxy, search):
        assert_allclose(goodness_of_fit(model, X, y, validation=(X[:9], exact[:9])), expected)


def test_goodness_of_fit_of_a_scikit_learn_polynomial(butterfly):
    pipeline = make_pipeline(
        StandardScaler(), PolynomialFeatures(2, include_bias=False), LinearRegression()
    )
    result, expected = (
        goodness_of_fit(m.fit(*butterfly[:2]), *butterfly[:2]) for m in (LSMCRegressor(), pipeline)
    )
    assert_allclose(result, expected)
    assert result.isna().tolist() == [False, True, False, True]


def test_quantile_grid(rng):
    X = pd.DataFrame(rng.normal(size=(500, 30))).add_prefix("f")
    full = quantile_grid(X[["f0", "f1", "f2"]], [0.01, 0.5, 0.99])
    assert len(full.drop_duplicates()) == 27
    assert_allclose(np.unique(full.f1), X.f1.quantile([0.01, 0.5, 0.99]))
    for columns in (3, 30):
        levels = np.linspace(0.1, 0.9, 10)
        part = quantile_grid(X.iloc[:, :columns], levels, max_points=900, random_state=0)
        assert part.drop_duplicates().shape == (900, columns)
    with pytest.raises(ValueError, match="limit is.*max_points"):
        quantile_grid(X, levels)


def test_statistics_and_bands(rng):
    X = pd.DataFrame({"x": np.linspace(-1, 1, 400)}, index=range(1, 401))
    proxy = LSMCRegressor(1).fit(X[20:], X.x[20:])
    error = 0.001 * rng.normal(size=400) + 0.1 * (X.x < -0.9)
    report = validation_report(proxy, X, X.x - error, std_error=0.001)
    expected = [
        400,
        error.mean(),
        error.abs().mean(),
        np.sqrt(np.mean(error**2)),
        error.abs().max(),
    ]
    expected += [
        stats.ttest_1samp(error, 0).pvalue,
        expected[3] / 0.001,
        np.mean(error.abs() > 0.002),
    ]
    assert_allclose(report.summary, expected)
    assert report.bands["n"].tolist() == [20, 80, 200, 80, 20]
    assert_allclose(report.bands["mean_error"], [0.1, 0, 0, 0, 0], atol=0.001)
    assert report.scenarios.index[report.scenarios["outside"]].tolist() == list(range(1, 21))
    assert report.outside.loc["x", ["below", "above"]].tolist() == [20, 0]
    assert "Outside the fitted range: 20 of 400" in repr(report)


def test_divergence_of_two_normals(rng):
    X = rng.normal(size=(100_000, 1))
    shifted = validation_report(lambda X: X[:, 0] + 0.5, X, X[:, 0])
    assert shifted.kl_divergence == pytest.approx(0.125, rel=0.05)
    same = validation_report(lambda X: X[:, 0].round() + 1e-14, X, X[:, 0].round())
    assert same.kl_divergence == 0
    assert same.summary["bias_p_value"] > 0.9


def test_the_range_of_a_scikit_learn_regressor_is_unknown_unless_given():
    X, new = [[0.0], [1.0]], [[0.5], [2.0]]
    model = LinearRegression().fit(X, [0, 1])
    assert validation_report(model, new, [0, 0]).scenarios["outside"].isna().all()
    assert "pass X_fit" in repr(validation_report(model, new, [0, 0]))
    assert validation_report(model, new, [0, 0], X_fit=X).scenarios["outside"].tolist() == [
        False,
        True,
    ]


def test_column_names_stay_text_in_a_notebook():
    X = pd.DataFrame({"<script>alert(1)</script> & Zinsänderung": [0.0, 1.0, 2.0]})
    page = validation_report(LSMCRegressor(1).fit(X, [0, 1, 2]), X + 1, [1, 2, 3])._repr_html_()
    assert "&lt;script&gt;alert(1)&lt;/script&gt; &amp; Zinsänderung" in page
    assert "<script>" not in page


def test_lengths_must_agree():
    with pytest.raises(ValueError, match="values has 129, std_error has 500"):
        validation_report(np.ravel, np.ones((129, 1)), np.ones(129), std_error=np.ones(500))


def test_one_factor_out_of_range_flags_a_scenario():
    X = np.array([[0, 1], [2, 0.5], [0.5, -1], [2, 2]])
    report = validation_report(lambda X: X[:, 0], X, np.zeros(4), X_fit=[[0, 0], [1, 1]])
    assert report.scenarios["outside"].tolist() == [False, True, True, True]
    assert report.outside[["below", "above"]].to_numpy().tolist() == [[0, 2], [1, 1]]


def test_divergence_is_weighted_by_the_accurate_values():
    accurate, predicted = (np.arange(1_000) >= 500) * 1.0, (np.arange(1_000) >= 900) * 1.0
    report = validation_report(np.ravel, predicted[:, None], accurate)
    expected = 0.5 * np.log(0.5 / 0.9) + 0.5 * np.log(0.5 / 0.1)  # The reverse divergence is 0.37.
    assert report.kl_divergence == pytest.approx(expected, rel=0.01)


def test_a_value_without_error_has_no_z_score():
    report = validation_report(np.ravel, np.ones((3, 1)), np.zeros(3), std_error=[0, 1, 1])
    assert report.scenarios["z"].isna().tolist() == [True, False, False]
    assert report.summary[["rms_z", "share_beyond_2"]].tolist() == [1, 0]


def test_bands_can_be_those_of_weighted_real_world_scenarios():
    scenarios, X = np.arange(100.0)[:, None], np.array([[60.0], [96], [97], [98]])
    options = {"bands": [0.95], "scenarios": scenarios}
    report = validation_report(np.ravel, X, X.ravel(), **options)
    assert report.bands["n"].to_dict() == {"0-95%": 1, "95-100%": 3}
    weights = np.arange(100) < 50
    report = validation_report(np.ravel, X, X.ravel(), **options, scenario_weight=weights * 1.0)
    assert report.bands["n"].to_dict() == {"95-100%": 4}
