from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from scipy.special import softmax
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from sklearn_lsmc import AdaptiveLSMCRegressor, AutoLSMCRegressor, LSMCRegressor
from sklearn_lsmc.persistence import load_proxy, polynomial_terms


def test_defaults_are_close_to_exact_prices(butterfly):
    X, y, exact = butterfly
    proxy = AutoLSMCRegressor(cv=2, random_state=0).fit(X, y)
    assert np.sqrt(np.mean((proxy.predict(X) - exact) ** 2)) < 0.11
    assert proxy.leaderboard_["mse"].is_monotonic_increasing
    assert proxy.leaderboard_.index[-1] == "linear"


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
    serial = AutoLSMCRegressor(cv=2, random_state=1).fit(X, y)
    parallel = AutoLSMCRegressor(cv=2, random_state=1, n_jobs=2, verbose=True).fit(X, y)
    assert_array_equal(serial.predict(X), parallel.predict(X))
    assert "Candidates: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(("n", "n_features"), [(200, 1), (200, 30)])
def test_small_sorted_samples(n, n_features, rng):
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


@pytest.mark.parametrize("container", [list, dict])
def test_named_candidates_have_nested_parameters(container, rng):
    given = container([("p", LSMCRegressor())])
    proxy = AutoLSMCRegressor(estimators=given, random_state=0).set_params(p__degree=4)
    assert clone(proxy).get_params()["p__degree"] == 4
    assert "p" not in proxy.get_params(deep=False)

    X = rng.normal(size=(200, 1))
    search = GridSearchCV(proxy, {"p__degree": [1, 3]}, cv=2).fit(X, X[:, 0] ** 3)
    assert search.best_estimator_.estimators_["p"].degree == 3

    proxy.set_params(p=AdaptiveLSMCRegressor(), p__max_terms=7)
    assert dict(proxy.estimators)["p"].max_terms == 7
    assert isinstance(dict(given)["p"], LSMCRegressor)
    proxy.set_params(q__degree=1, estimators=container([("q", LSMCRegressor())]))
    assert proxy.get_params()["q__degree"] == 1
    with pytest.raises(ValueError, match="Invalid parameter 'p'"):
        proxy.set_params(p__degree=1)


def from_table(table, X):
    total = 0.0
    for _, member in table.groupby("model"):
        parts = {}
        for (part, _), rows in member.groupby(["part", "cluster"]):
            terms = (X.to_numpy()[:, None] ** rows[X.columns].to_numpy()).prod(axis=2)
            parts.setdefault(part, []).append(terms @ rows.coefficient.to_numpy())
        if "gate" in parts:
            local = np.clip(parts["local"], parts.get("lower", -np.inf), parts.get("upper", np.inf))
            blend = (softmax(parts["gate"], axis=0) * local).sum(axis=0)
            parts["polynomial"] = np.clip(
                [blend], parts.get("floor", -np.inf), parts.get("cap", np.inf)
            )
        total += parts["weight"][0] * parts["polynomial"][0]
    return total


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_a_bounded_portfolio_stays_near_its_bounds_and_has_a_table_of_terms(rng):
    X, far = (
        pd.DataFrame(np.exp(s * rng.normal(size=(1_500, 3))), columns=[*"abc"]) for s in (0.2, 0.5)
    )
    y = (X.to_numpy() * np.exp(0.04 * rng.normal(size=X.shape)) > 1.2) @ [6.0, 9, 4]
    proxy = AutoLSMCRegressor(cv=2, random_state=0).fit(X, y)
    values = proxy.predict(far)
    assert -2 < values.min() < values.max() < 19 + 4
    assert_allclose(
        from_table(polynomial_terms(proxy, center=[1, 1, 1]), far - 1), values, atol=1e-6
    )


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_a_stored_proxy_keeps_its_corridors(rng):
    stored = Path(__file__).parent / "stored" / "corridors"
    proxy, expected = load_proxy(stored / "proxy.json"), pd.read_csv(stored / "expected")
    far, values = expected.drop(columns="value"), expected["value"]
    assert np.abs(proxy.estimators_["adaptive, AIC"].predict(far) - values).max() > 1_000
    assert_allclose(proxy.predict(far), values, atol=1e-9)
    assert_allclose(
        from_table(polynomial_terms(proxy, center=[1, 1, 1]), far - 1), values, atol=1e-6
    )
