import itertools

import numpy as np
import pytest
from sklearn.cluster import KMeans

from sklearn_lsmc._solvers.kmeans import kmeans_intervals


def inertia(values, labels, weights=None):
    weights = np.ones(len(values)) if weights is None else weights
    means = np.bincount(labels, values * weights) / np.bincount(labels, weights)
    return weights @ (values - means[labels]) ** 2


def test_small_samples_reach_the_optimum(rng):
    for _ in range(20):
        values, weights = rng.normal(size=12), rng.uniform(0.1, 3, 12)
        best = min(
            inertia(values, np.searchsorted(cuts, values), weights)
            for cuts in itertools.combinations(np.sort(values)[:-1], 3)
        )
        borders, _ = kmeans_intervals(values, weights, 4)
        assert inertia(values, np.searchsorted(borders, values), weights) == pytest.approx(best)


@pytest.mark.parametrize("n_clusters", [2, 3, 6, 10])
@pytest.mark.parametrize("distribution", ["normal", "heavy", "mostly zero", "rounded", "outlier"])
def test_inertia_is_no_worse_than_twenty_restarts(distribution, n_clusters, rng):
    z = rng.normal(size=5_000)
    values = {
        "normal": z,
        "heavy": np.exp(2 * z),
        "mostly zero": np.maximum(z - 1.5, 0),
        "rounded": z.round(2),
        "outlier": np.append(z, 1e6),
    }[distribution]
    borders, ranges = kmeans_intervals(values, None, n_clusters)
    labels = np.searchsorted(borders, values)
    peer = KMeans(n_clusters, n_init=20, random_state=0).fit_predict(values[:, None])
    assert inertia(values, labels) <= inertia(values, peer) * (1 + 1e-9)
    assert ranges.tolist() == [
        [values[labels == k].min(), values[labels == k].max()] for k in range(n_clusters)
    ]


def test_neighbouring_floats_are_told_apart():
    values = 1 + np.finfo(float).eps * np.arange(3)
    assert np.searchsorted(kmeans_intervals(values, None, 5)[0], values).tolist() == [0, 1, 2]
