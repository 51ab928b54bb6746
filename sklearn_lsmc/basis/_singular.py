"""Hermite terms, ordered by their singular values as Ha and Bauer propose."""

import heapq
import numbers
from dataclasses import replace
from typing import Self

import numpy as np

from .._solvers.matrices import fix_signs, whitening
from .._utils import limits
from .._utils.typing import Array, Data
from .._validation.data import validate_factors
from .._validation.labels import along, in_order, labels_of
from .._validation.parameters import (
    MATRIX_TOLERANCE,
    check_covariance,
    check_integer,
    check_matrix,
    check_numbers,
)
from ._base import BasisTransformer
from ._families import classical_basis
from ._terms import name_terms


class SingularBasisTransformer(BasisTransformer):
    """The Hermite terms that best approximate the value at the horizon of any later payoff.

    The states at the horizon and at maturity must be jointly Gaussian. The state at the horizon is
    transformed to its canonical variates, which have the correlations ``rho`` with the state at
    maturity. The terms with the largest ``prod(rho ** powers)`` are kept, starting with the
    constant.

    The terms depend only on the moments that you give, and not on the data. For each matrix, a
    single number means that number times the identity matrix.

    Parameters
    ----------
    n_terms : int
        The number of terms, including the constant.
    mean : array-like of shape (n_features,) or float
        The mean of the state at the horizon.
    cov : array-like of shape (n_features, n_features) or float
        The covariance of the state at the horizon.
    terminal_cov : array-like of shape (n_terminal, n_terminal) or float
        The covariance of the state at maturity.
    cross_cov : array-like of shape (n_features, n_terminal) or float
        The covariance between the state at the horizon (rows) and the state at maturity (columns).

    Attributes
    ----------
    powers_ : ndarray of shape (n_terms, n_features)
        Each term's degree in each canonical variate.
    correlations_ : ndarray of shape (n_features,)
        The canonical correlations, in decreasing order.
    singular_values_ : ndarray of shape (n_terms,)
        Each term's ``prod(rho ** powers)``.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> from sklearn_lsmc.simulators import GMIBSimulator
    >>> simulator = GMIBSimulator()
    >>> basis = SingularBasisTransformer(4, **simulator.moments())
    >>> basis.fit(simulator.sample_scenarios(10)).get_feature_names_out().tolist()
    ['1', 'He1(canonical0)', 'He1(canonical1)', 'He2(canonical0)']
    """

    _saved = ("correlations_", "singular_values_")

    def __init__(
        self, n_terms: int, *, mean: Data, cov: Data, terminal_cov: Data, cross_cov: Data
    ) -> None:
        self.n_terms = n_terms
        self.mean = mean
        self.cov = cov
        self.terminal_cov = terminal_cov
        self.cross_cov = cross_cov

    def fit(self, X: Data, y: Data = None) -> Self:
        """Order the terms, and record the columns of ``X``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        n_terms = check_integer(self.n_terms, "n_terms")
        limits.BASIS_TERMS.check(n_terms, "The basis", "Lower n_terms.")
        X = validate_factors(self, X, reset=True)
        size = X.shape[1]
        matrices: list[Data] = [
            given * np.eye(size) if isinstance(given, numbers.Real) else given
            for given in (self.cov, self.terminal_cov, self.cross_cov)
        ]
        cov, terminal, cross = matrices
        names = getattr(self, "feature_names_in_", labels_of(cov) or labels_of(self.mean))
        cov, cross = in_order(cov, names, "cov"), along(cross, 0, names, "cross_cov")
        cross = along(cross, 1, labels_of(terminal), "cross_cov's columns")
        mean = check_numbers(in_order(self.mean, names, "mean"), "mean", size)
        covariance = check_covariance(cov, "cov", size)
        white = whitening(covariance)
        n_terminal = len(np.atleast_1d(terminal))
        terminal_white = whitening(check_covariance(terminal, "terminal_cov", n_terminal))
        cross = check_matrix(cross, "cross_cov", (size, n_terminal))
        if np.linalg.matrix_rank(white * np.sqrt(np.diag(covariance))) < size:
            raise ValueError(
                "cov must be positive definite, but it is singular. Drop any factors that are "
                "constant or linearly dependent on others."
            )
        variates, correlations, _ = np.linalg.svd(white @ cross @ terminal_white.T)
        if correlations[0] > 1 + MATRIX_TOLERANCE:
            raise ValueError(
                f"cross_cov implies a correlation of {correlations[0]:.4g}, above 1. Its rows "
                "must belong to the horizon and its columns to maturity."
            )
        self.correlations_ = np.pad(np.minimum(correlations, 1.0), (0, size - len(correlations)))
        self.powers_ = _largest_terms(self.correlations_, n_terms)
        self.singular_values_ = (self.correlations_**self.powers_).prod(axis=1)
        basis = classical_basis("hermite", mean, np.ones(size), self.powers_)
        self._basis = replace(basis, rotation=fix_signs(variates).T @ white)
        self.data_min_, self.data_max_ = X.min(axis=0), X.max(axis=0)
        return self

    def _name_terms(self, names: list[str]) -> list[str]:
        return name_terms(self.powers_, [f"canonical{j}" for j in range(len(names))], "He")


def _largest_terms(correlations: Array, n_terms: int) -> Array:
    """List the terms by decreasing singular value. In a tie, the lower degree comes first."""
    constant = (0,) * len(correlations)
    heap: list[tuple[float, int, tuple[int, ...]]] = [(-1.0, 0, constant)]
    seen = {constant}
    terms: list[tuple[int, ...]] = []
    while len(terms) < n_terms:
        value, degree, term = heapq.heappop(heap)
        limits.DEGREE.check(max(term), f"n_terms={n_terms}", "Lower n_terms.")
        terms.append(term)
        for j, correlation in enumerate(correlations):
            if (child := (*term[:j], term[j] + 1, *term[j + 1 :])) not in seen:
                seen.add(child)
                heapq.heappush(heap, (value * correlation, degree + 1, child))
    return np.array(terms, dtype=np.intp)
