"""The three stages of local LSMC, without a joint refit."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.cluster import KMeans
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

from sklearn_lsmc import ResponseClusteredRegressor
from sklearn_lsmc._solvers import multinomial

Local = partial(ResponseClusteredRegressor, joint=False)


def polynomial(degree, model):
    return make_pipeline(StandardScaler(), PolynomialFeatures(degree, include_bias=False), model)


def logit(degree):
    return polynomial(degree, LogisticRegression(C=1e4, solver="newton-cg", tol=1e-10))


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(("k", "gate_degree", "degree"), [(2, 1, 1), (3, 2, 3), (5, 3, 2)])
@pytest.mark.parametrize("weighted", [False, True])
def test_agrees_with_scikit_learn_parts(butterfly, k, gate_degree, degree, weighted, rng):
    X, y, _ = butterfly
    weights = rng.uniform(1, 3, len(y)) if weighted else np.ones(len(y))
    proxy = Local(k, gate_degree=gate_degree, degree=degree, clip=False)
    labels = proxy.fit(X, y, weights if weighted else None).labels_
    gate = logit(gate_degree).fit(X, labels, logisticregression__sample_weight=weights)
    local = np.column_stack(
        [
            polynomial(degree, LinearRegression())
            .fit(X[rows], y[rows], linearregression__sample_weight=weights[rows])
            .predict(X)
            for rows in (labels == np.arange(k)[:, None])
        ]
    )
    assert_array_equal(labels, np.searchsorted(proxy.thresholds_, y))
    assert_allclose(proxy.predict_local(X), local, atol=1e-8)
    assert_allclose(proxy.predict_cluster_proba(X), gate.predict_proba(X), atol=5e-4)
    assert_allclose(proxy.predict(X), (gate.predict_proba(X) * local).sum(axis=1), atol=2e-3)


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_defaults_are_close_to_exact_prices_and_never_negative(butterfly):
    X, y, exact = butterfly
    proxy = Local().fit(X, y)
    assert proxy.gate_degree_ == 3
    assert rmse(proxy.predict(X) - exact) < 0.12
    far = proxy.predict([[s, v] for s in (1e-3, 40, 300, 1e6) for v in (0, 0.1, 5)])
    assert 0 <= far.min() <= far.max() <= y.max()


@pytest.mark.parametrize(("n", "n_features", "expected"), [(32_768, 13, 2), (200, 5, 1)])
def test_gate_degree_follows_the_rows(n, n_features, expected, rng):
    proxy = Local(2).fit(rng.normal(size=(n, n_features)), rng.normal(size=n))
    assert proxy.gate_degree_ == expected


def test_first_order_solver_and_partly_cached_design_reach_the_same_gate(butterfly, monkeypatch):
    X, y, _ = butterfly
    expected = Local(shrink_gate=False).fit(X, y).predict(X)
    monkeypatch.setattr(multinomial, "_DENSE_COEFFICIENTS", 0)
    monkeypatch.setattr(multinomial, "CACHED_BYTES", 600_000)
    assert rmse(Local().fit(X, y).predict(X) - expected) < 1e-3


def test_shrinkage_removes_noise_and_keeps_signal(rng):
    X = rng.normal(size=(3_000, 4))
    probability = 1 / (1 + np.exp(1 - X[:, 0] ** 2))
    y = rng.uniform(size=len(X)) < probability
    shrunk, plain = (
        rmse(Local(gate_degree=3, shrink_gate=flag).fit(X, y).predict(X) - probability)
        for flag in (True, False)
    )
    assert shrunk < 0.8 * plain


@pytest.mark.parametrize("n", [300, 60_000])
def test_separable_clusters(n, rng):
    X = rng.normal(size=(n, 2))
    y = np.abs(X[:, 0]) + X[:, 1] if n > 300 else X.sum(axis=1)
    assert rmse(Local(4, degree=3).fit(X, y).predict(X) - y) < 0.1 * y.std()
    assert_allclose(Local(4).fit(X, X.sum(axis=1)).predict(X), X.sum(axis=1), atol=0.05)


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.DataWarning")
def test_small_clusters_get_a_lower_degree_and_few_values_fewer_clusters(rng):
    X, y = rng.normal(size=(500, 2)), np.append(rng.normal(size=499), 1e6)
    assert Local(degree=2).fit(X, y).local_degrees_.tolist() == [2, 2, 0]
    assert Local(5).fit(X, y > 0).n_clusters_ == 2
    assert_allclose(Local(classifier=LogisticRegression()).fit(X, 0 * y + 3).predict(X), 3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "part",
    [
        {"classifier": HistGradientBoostingClassifier(max_depth=2, max_iter=40, random_state=0)},
        {"classifier": polynomial(1, MLPClassifier(16, max_iter=40, random_state=0))},
        {"local_estimator": KNeighborsRegressor(50)},
        {"clusterer": GaussianMixture(3, random_state=0)},
        {"clusterer": KMeans(4, random_state=0)},
    ],
    ids=lambda part: next(iter(part)),
)
def test_parts_can_be_swapped(butterfly, part):
    X, y, exact = butterfly
    proxy = Local(**part).fit(X, y)
    assert rmse(proxy.predict(X) - exact) < 0.3 * exact.std()
    assert (np.diff(np.bincount(proxy.labels_, y) / np.bincount(proxy.labels_)) > 0).all()
    assert not hasattr(next(iter(part.values())), "n_features_in_")


@pytest.mark.parametrize("routing", [False, True])
def test_parts_receive_names_and_weights(butterfly, routing, rng):
    X, y = pd.DataFrame(butterfly[0][:1000], columns=["spot", "vol"]), butterfly[1][:1000]
    weights = rng.integers(0, 4, len(y))
    with config_context(enable_metadata_routing=routing):
        swapped = Local(classifier=logit(2), local_estimator=polynomial(1, LinearRegression()))
        swapped.fit(X, y, weights)
    assert list(swapped.classifier_.feature_names_in_) == ["spot", "vol"]
    assert len(swapped.labels_) == len(y)
    assert_allclose(
        swapped.predict(X),
        Local(gate_degree=2, shrink_gate=False).fit(X, y, weights).predict(X),
        atol=5e-3,
    )


def test_nested_parameters_are_searched(butterfly):
    proxy = Local(classifier=DecisionTreeClassifier(random_state=0))
    search = GridSearchCV(proxy, {"classifier__max_depth": [1, 4, None]}, cv=2).fit(*butterfly[:2])
    assert search.best_estimator_.classifier_.max_depth == 4


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"classifier": LinearSVC()}, "classifier must .* predict_proba"),
        ({"classifier": LogisticRegression}, r"write LogisticRegression\(\)"),
        ({"classifier": KNeighborsClassifier()}, "classifier=.* takes no sample_weight"),
        ({"local_estimator": KNeighborsRegressor()}, "local_estimator=.* takes no sample_weight"),
        ({"clusterer": GaussianMixture(2)}, "clusterer=.* takes no sample_weight"),
    ],
)
def test_unsuitable_parts_raise_a_clear_error(butterfly, part, message):
    with pytest.raises(ValueError, match=message):
        Local(**part).fit(*butterfly[:2], sample_weight=np.ones(10_000))


def test_responses_one_float_apart_get_their_own_clusters():
    steps = np.arange(30) // 10
    proxy = Local(3).fit(steps[:, None], 1 + np.finfo(float).eps * steps)
    assert_array_equal(proxy.labels_, steps)


def test_a_first_ridge_leaves_a_well_determined_gate_as_it_was(rng, monkeypatch):
    X = rng.uniform(-1, 1, (8_000, 4))
    y = X[:, 0] ** 2 + X[:, 1] + rng.normal(size=8_000)
    model = ResponseClusteredRegressor(6, gate_degree=3, joint=False)
    values = model.fit(X, y).predict(X)
    monkeypatch.setattr(multinomial, "_FIRST_RIDGE", 0.0)
    assert_allclose(model.fit(X, y).predict(X), values, atol=0.01)
