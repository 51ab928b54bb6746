"""Derivatives at any scale and in any precision, against their formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_lsmc import DataWarning, LSMCRegressor, SplineLSMCRegressor
from sklearn_lsmc.attribution import sensitivities
from sklearn_lsmc.estimation import taylor_proxy


def floor(X):
    return 50 * np.logaddexp(0, 200 * X[:, 0])


@pytest.mark.parametrize("transformer", ["passthrough", StandardScaler()])
def test_a_transformer_changes_no_gamma(transformer, rng):
    X = np.c_[0.01 * rng.normal(size=2_000), np.ones(2_000)]
    columns = make_column_transformer((transformer, [1, 0]))
    proxy = make_pipeline(columns, SplineLSMCRegressor()).fit(X, floor(X))
    with pytest.warns(DataWarning, match="'x1' did not vary"):
        gamma = sensitivities(proxy, [[0.0, 1.0]], order=2).to_numpy()[0]
    plain = sensitivities(SplineLSMCRegressor().fit(X[:, :1], floor(X)), [[0.0]], order=2)
    assert_allclose(gamma, [plain.iat[0, 0], np.nan], rtol=1e-3)
    assert gamma[0] == pytest.approx(500_000, rel=0.05)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("base", [0, 100])
@pytest.mark.parametrize("x", [0, 1e-17, 1e-4, 0.01, 2])
def test_rounding_hides_no_derivative(x, base, dtype):
    def value(X):
        a, b = X.astype(dtype).T
        return 100 + 10 * a + 30 * b * b - base

    assert sensitivities(value, [[x, x]]).iat[0, 0] == pytest.approx(10, rel=0.002)
    assert_allclose(sensitivities(value, [[x, x]], order=2), [[0, 60]], rtol=0.01, atol=1e-3)
    proxy = taylor_proxy(value, [x, x], order=2)
    assert proxy.gradient[0] == pytest.approx(10, rel=0.002)
    assert_allclose(proxy.hessian, [[0, 0], [0, 60]], atol=0.6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_wider_step_crosses_no_bend(dtype):
    def call(X):
        return np.maximum(X[:, 0].astype(dtype) - 100, 0)

    deltas = sensitivities(call, [[99.0], [99.9], [100.1], [150.0]])
    assert_allclose(deltas["x0"], [0, 0, 1, 1], atol=0.002)
    gamma = sensitivities(lambda X: floor(X.astype(dtype)), [[0.0]], order=2).iat[0, 0]
    assert gamma == pytest.approx(500_000, rel=0.005)


def test_a_category_has_no_derivative(rng):
    X = pd.DataFrame({"kind": rng.choice(["a", "b"], 200), "x": rng.normal(size=200)})
    columns = make_column_transformer((OneHotEncoder(drop="first"), [0]), remainder="passthrough")
    proxy = make_pipeline(columns, LSMCRegressor(2)).fit(X, np.where(X.kind == "a", 2, 5) * X.x)
    expected = np.c_[np.full(200, np.nan), np.where(X.kind == "a", 2, 5)]
    assert_allclose(sensitivities(proxy, X), expected, rtol=1e-6)


def test_a_derivative_does_not_depend_on_the_other_rows():
    alone = sensitivities(floor, [[0.001]], order=2).iat[0, 0]
    assert sensitivities(floor, [[0.001], [500.0]], order=2).iat[0, 0] == alone


def test_a_taylor_proxy_values_each_scenario_once(rng):
    seen = []

    def value(X):
        seen.extend(X.tolist())
        return np.exp(X).prod(axis=1)

    taylor_proxy(value, rng.normal(size=3), order=2)
    assert len(seen) == 1 + 2 * 3 + 4 * 3
