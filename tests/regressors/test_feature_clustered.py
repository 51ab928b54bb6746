import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import KMeans
from sklearn.linear_model import LinearRegression
from sklearn.metrics import pairwise_distances_argmin_min

from sklearn_lsmc import FeatureClusteredRegressor


def test_agrees_with_scikit_learn_parts(butterfly):
    X, y, _ = butterfly
    proxy = FeatureClusteredRegressor(random_state=np.random.default_rng(0)).fit(X, y)
    Z = X / X.std(axis=0)
    labels, distances = pairwise_distances_argmin_min(Z, proxy.cluster_centers_ / X.std(axis=0))
    assert_array_equal(proxy.labels_, labels)
    assert distances @ distances < 1.01 * KMeans(4, n_init=10, random_state=0).fit(Z).inertia_
    for rows in labels == np.arange(4)[:, None]:
        expected = LinearRegression().fit(X[rows], y[rows]).predict(X[rows])
        assert_allclose(proxy.predict(X[rows]), expected, atol=1e-9)


def test_few_distinct_scenarios_give_few_clusters():
    proxy = FeatureClusteredRegressor(5).fit([[0], [0], [1], [1]], [1, 3, 5, 7])
    assert_allclose(proxy.predict([[0], [1]]), [2, 6])


def test_weights_pull_the_centres():
    X = [[0], [1], [10], [11]]
    proxy = FeatureClusteredRegressor(2, random_state=0).fit(X, [0, 1, 2, 3], [3, 1, 1, 9])
    assert_allclose(np.sort(proxy.cluster_centers_[:, 0]), [0.25, 10.9])


def test_weights_count_towards_a_clusters_degree():
    X, y = [[0], [1], [10], [11]], [0, 1, 5, 3]
    proxy = FeatureClusteredRegressor(2, random_state=0)
    assert_allclose(proxy.fit(X, y).predict(X), [0.5, 0.5, 4, 4])
    assert_allclose(proxy.fit(X, y, [2] * 4).predict(X), y, atol=1e-9)
