import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from sklearn_lsmc import AutoLSMCRegressor, LSMCRegressor


def test_defaults_are_close_to_exact_prices(butterfly):
    X, y, exact = butterfly
    proxy = AutoLSMCRegressor(random_state=0).fit(X, y)
    assert np.sqrt(np.mean((proxy.predict(X) - exact) ** 2)) < 0.11
    assert proxy.leaderboard_["mse"].is_monotonic_increasing
    assert proxy.leaderboard_.index[0].startswith("local")


def test_weights_are_the_best_blend_of_out_of_fold_predictions(rng):
    X = rng.uniform(-1, 1, size=(10_000, 2))
    y = X[:, 0] + X[:, 1] ** 2 + rng.normal(size=len(X))
    models, cv = {"line": LSMCRegressor(1), "neighbours": KNeighborsRegressor(10)}, KFold(3)
    proxy = AutoLSMCRegressor(estimators=models, cv=cv).fit(X, y)
    a, b = (cross_val_predict(model, X, y, cv=cv) for model in models.values())
    share = minimize_scalar(lambda w: np.mean((w * a + (1 - w) * b - y) ** 2), bounds=(0, 1)).x
    assert_allclose(proxy.weights_, [share, 1 - share], atol=0.005)
    assert proxy.leaderboard_.loc["line", "mse"] == pytest.approx(np.mean((a - y) ** 2))
    refits = [model.fit(X, y).predict(X) for model in models.values()]
    assert_allclose(proxy.predict(X), proxy.weights_ @ refits)


def test_quiet_rows_count_for_more_than_noisy_ones(rng):
    X = rng.uniform(0, 1, size=(20_000, 1))
    y = X[:, 0] + (0.5 + 5 * X[:, 0]) * rng.normal(size=len(X))
    ends = [DummyRegressor(strategy="constant", constant=end) for end in (0, 1)]
    level = AutoLSMCRegressor(estimators=ends, random_state=0).fit(X, y).predict([[0.5]])
    weighted = np.average(y, weights=1 / (0.5 + 5 * X[:, 0]))
    assert abs(level - weighted) < abs(level - y.mean()) / 2


@pytest.mark.xdist_group("processes")
def test_workers_and_progress_change_nothing(butterfly, capsys):
    X, y = butterfly[0][:1_500], butterfly[1][:1_500]
    serial = AutoLSMCRegressor(random_state=1).fit(X, y)
    parallel = AutoLSMCRegressor(random_state=1, n_jobs=2, verbose=True).fit(X, y)
    assert_array_equal(serial.predict(X), parallel.predict(X))
    assert "Candidates: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(("n", "n_features"), [(200, 1), (200, 30), (3_000, 12)])
def test_candidates_suit_the_size_of_sorted_data(n, n_features, rng):
    X = rng.normal(size=(n, n_features))
    X = X[X[:, 0].argsort()]
    truth = np.maximum(X[:, 0], 0)
    proxy = AutoLSMCRegressor(random_state=0).fit(X, truth + 0.2 * rng.normal(size=n))
    assert np.std(proxy.predict(X) - truth) < 0.25 * truth.std()


def test_bad_candidates_are_named(butterfly):
    X, y, _ = butterfly
    tree = DecisionTreeRegressor(random_state=0)
    with pytest.raises(ValueError, match="distinct names, but the entry 'a' is repeated"):
        AutoLSMCRegressor(estimators=[("a", tree), ("a", tree)]).fit(X, y)
    with pytest.raises(ValueError, match="estimators=KNeighbors.* takes no sample_weight"):
        AutoLSMCRegressor(estimators=[KNeighborsRegressor()]).fit(X, y, np.ones(len(y)))


def test_a_few_rows_that_pay_get_no_gate_of_a_high_degree(rng):
    X = rng.normal(size=(8_000, 2))
    final = X[:, 0] + rng.normal(size=len(X))
    proxy = AutoLSMCRegressor(cv=2, random_state=0).fit(
        X, np.maximum(final - np.sort(final)[-82], 0)
    )
    gate_degrees = [int(name.split("-")[1]) for name in proxy.estimators_ if "local" in name]
    assert 1 <= max(gate_degrees) <= 3
