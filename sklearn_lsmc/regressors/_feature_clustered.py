"""Piecewise polynomials on clusters of the risk factors."""

import math

import numpy as np
from sklearn.cluster import KMeans

from .._formula import Node, Pick, linear
from .._utils import limits
from .._utils.parallel import integer_seed, row_blocks
from .._utils.typing import Array, Seed
from .._validation.data import as_counts, drop_unweighted
from .._validation.expansion import LOWER_THE_DEGREE, warn_if_expanded
from .._validation.parameters import check_integer
from ..basis._families import Marginals
from ..basis._polynomials import block_rows
from ..basis._terms import check_degree, list_terms
from ._base import ProxyRegressor
from ._least_squares import count_local_terms, fit_local_polynomials

#: K-means starts this many times and keeps the best result, as one run can end in a poor optimum.
_RESTARTS = 10


class FeatureClusteredRegressor(ProxyRegressor):
    """A piecewise polynomial proxy, for comparison with :class:`ResponseClusteredRegressor`.

    It fits one polynomial to each k-means cluster of the standardised risk factors. This is the
    X-LLSMC method of Hainaut and Akbaraly (2023), who advise against it because the proxy jumps at
    the borders between clusters. For practical use, prefer :class:`ResponseClusteredRegressor`.

    Parameters
    ----------
    n_clusters : int, default=4
        The number of clusters. It is lowered if there are fewer distinct scenarios.
    degree : int, default=1
        The degree of the polynomials. It is lowered in a cluster that has fewer than two rows per
        term.
    random_state : int, RandomState or Generator, default=None
        Seeds the starting centres of k-means.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centres of the clusters, in the original units of the factors.
    labels_ : ndarray of shape (n_samples,)
        The cluster of each fitting row. With more than 10,000 rows, it is saved as None in files
        and pickles.
    local_degrees_ : ndarray of shape (n_clusters,)
        The degree of each polynomial.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> X = np.linspace(-1, 1, 100)[:, None]
    >>> FeatureClusteredRegressor(2).fit(X, abs(X[:, 0])).predict([[-0.5], [0.9]]).round(1)
    array([0.5, 0.9])
    """

    _saved = (
        "_basis",
        "_local_coef",
        "_mean",
        "_scale",
        "cluster_centers_",
        "labels_",
        "local_degrees_",
    )

    def __init__(self, n_clusters: int = 4, *, degree: int = 1, random_state: Seed = None) -> None:
        self.n_clusters = n_clusters
        self.degree = degree
        self.random_state = random_state

    def _check_parameters(self) -> None:
        check_degree(self.degree)
        n_clusters = check_integer(self.n_clusters, "n_clusters")
        limits.CLUSTERS.check(n_clusters, "The model", "Lower n_clusters.")

    def _fit(self, X: Array, y: Array, weights: Array | None) -> None:
        all_X, degree, seed = X, self.degree, integer_seed(self.random_state)
        if degree > 1:
            warn_if_expanded(all_X, LOWER_THE_DEGREE)
        X, y, weights = drop_unweighted(all_X, y, as_counts(weights))
        marginals = Marginals.of(X, weights, degree)
        self._basis = marginals.basis(list_terms(marginals.caps, degree))
        self._mean, self._scale = marginals.mean, marginals.std

        # Sorting and merging the rows gives k-means the same input for repeated rows as for
        # weights.
        order = np.lexsort(X.T)
        points = X[order]
        starts = np.flatnonzero(np.r_[True, (points[1:] != points[:-1]).any(axis=1)])
        counts = np.add.reduceat(np.ones(len(X)) if weights is None else weights[order], starts)
        kmeans = KMeans(min(self.n_clusters, len(starts)), n_init=_RESTARTS, random_state=seed)
        kmeans.fit((points[starts] - self._mean) / self._scale, sample_weight=counts)
        self.cluster_centers_ = self._mean + self._scale * kmeans.cluster_centers_
        occupied, labels = np.unique(self._assign(X), return_inverse=True)
        self.cluster_centers_ = self.cluster_centers_[occupied]

        self._local_coef, self.local_degrees_ = fit_local_polynomials(
            self._basis, degree, X, y, weights, labels
        )
        self.labels_ = self._assign(all_X)

    def _evaluate(self, X: Array) -> Array:
        values = np.empty(len(X))
        for rows, terms in self._basis.blocks(X):
            local = self._local_coef @ terms
            values[rows] = local[self._assign(X[rows]), np.arange(local.shape[1])]
        return values

    def _formula(self, inputs: Node) -> Node:
        """Return the polynomial of the nearest centre."""
        constants, slopes = self._scores()
        scores = linear(inputs, slopes, bias=constants, origin=self._mean)
        return Pick(scores, linear(self._basis.to_formula(inputs), self._local_coef))

    def count_coefficients(self) -> int:
        """Return how many coefficients the polynomials have together."""
        return count_local_terms(self._basis, self.local_degrees_)

    def _scores(self) -> tuple[Array, Array]:
        """Return linear scores in ``x - mean``, of which the nearest centre has the highest."""
        centres = (self.cluster_centers_ - self._mean) / self._scale
        # An exact sum is the same on every machine, as the proxy's fingerprint must be.
        squares = np.array([math.fsum(row) for row in centres * centres])
        return -squares / 2, centres / self._scale

    def _assign(self, X: Array) -> Array:
        constants, slopes = self._scores()
        labels = np.empty(len(X), dtype=np.int32)
        for rows in row_blocks(len(X), block_rows(len(constants) + X.shape[1])):
            labels[rows] = (constants + (X[rows] - self._mean) @ slopes.T).argmax(axis=1)
        return labels
