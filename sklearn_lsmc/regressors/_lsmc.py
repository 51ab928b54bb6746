"""Plain least-squares Monte Carlo."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._solvers.least_squares import Factor, factorise
from .._utils.typing import Array, Data
from .._utils.warnings import warn
from .._validation.data import drop_unweighted, validate_sample
from .._validation.expansion import LOWER_THE_DEGREE, warn_if_expanded
from .._validation.parameters import check_choice, check_number
from ..basis._families import FAMILIES, Marginals
from ..basis._moments import gram_from_moments
from ..basis._polynomials import PolynomialBasis
from ..basis._terms import check_degree, list_terms
from ._base import PolynomialRegressor

#: ``fit_evaluate`` fits its basis to about this many rows...
_BASIS_ROWS = 2_000
#: ...and keeps the design if it has at most this many numbers (32 MB).
_KEPT_CELLS = 2**22


@dataclass(frozen=True, eq=False)
class _Seen:
    """All that the fit needs of the rows so far, in the basis that is orthonormal for them."""

    degree: int
    marginals: Marginals
    basis: PolynomialBasis
    triangle: Array
    target: Array
    y_origin: float
    n_rows: int

    def rows_in(self, basis: PolynomialBasis) -> Array:
        """Return the reduced problem's rows in another basis, each followed by its target."""
        return np.column_stack([self.triangle @ basis.in_terms_of(self.basis).T, self.target])


class LSMCRegressor(PolynomialRegressor):
    """A polynomial proxy fitted by least squares.

    The design matrix is built in blocks and never held whole. Redundant terms, or fewer rows
    than terms, give the fit of least norm.

    Parameters
    ----------
    degree : int, default=2
        The highest total degree.
    family : {"empirical", "hermite", "legendre", "laguerre"}, default="empirical"
        The polynomials that ``coef_`` refers to, as in :class:`OrthonormalBasisTransformer`
        without whitening. Only a penalised or underdetermined fit depends on it.
    ridge : float, default=0.0
        Adds this times the squared coefficients, the constant's apart, to the sum of squared
        residuals.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,)
        The coefficients of the orthonormal terms, the constant first.
    powers_ : ndarray of shape (n_terms, n_features)
        Each term's degree in each factor. Powers that a factor's distinct values cannot
        support, such as the square of a 0/1 factor, are left out.
    rank_ : int
        The number of independent terms.
    condition_number_ : float
        The condition number of the Gram matrix.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The range of the fitting data.

    Examples
    --------
    >>> proxy = LSMCRegressor(degree=2).fit([[0], [1], [2], [3]], [0, 1, 4, 9])
    >>> proxy.predict([[4]]).round(8)
    array([16.])
    """

    def __init__(self, degree: int = 2, *, family: str = "empirical", ridge: float = 0.0) -> None:
        self.degree = degree
        self.family = family
        self.ridge = ridge

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the polynomial.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Raw risk factors.
        y : array-like of shape (n_samples,)
            Noisy values.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts.

        Returns
        -------
        self
            The fitted regressor.
        """
        self._add_rows(X, y, sample_weight, None)
        if (n_rows := self._seen.n_rows) < len(self.coef_):
            warn(
                f"{n_rows:,} rows cannot determine {len(self.coef_):,} terms, so this is the fit "
                "of least norm. Lower degree, or add rows."
            )
        return self

    def partial_fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Add a batch of rows. The result is that of :meth:`fit` on all rows so far.

        The basis follows the data, so batches may come in any order and be of any size. Until
        there are enough rows, ``rank_`` is below the number of terms. A batch that is refused
        leaves the fit as it was.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Raw risk factors.
        y : array-like of shape (n_samples,)
            Noisy values.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts, on the same scale in every batch.

        Returns
        -------
        self
            The fitted regressor.
        """
        seen = getattr(self, "_seen", None)
        if seen is None and hasattr(self, "coef_"):
            raise ValueError(
                "This proxy does not hold the sums that partial_fit continues from, as a proxy "
                "file leaves them out. Use a pickle to carry on fitting, or fit anew."
            )
        if seen is not None and seen.degree != self.degree:
            raise ValueError(f"degree changed from {seen.degree} to {self.degree} between batches.")
        self._add_rows(X, y, sample_weight, seen)
        return self

    def fit_evaluate(self, X: Array, y: Array) -> Array:
        """Fit checked arrays without a penalty, and return the fitted values.

        This is for the many small fits of a backward induction. It costs half as much as ``fit``
        and ``predict``, as one design serves both, in a basis that is orthonormal for some rows.
        """
        stride = len(X) // _BASIS_ROWS | 1  # An even stride would skew Sobol rows.
        marginals = Marginals.of(X[::stride], None, self.degree)
        if min(marginals.caps) < self.degree:  # The other rows may hold further distinct values.
            marginals = Marginals.of(X, None, self.degree)
        basis = marginals.basis(list_terms(marginals.caps, self.degree))
        y_origin = float(y[0])
        blocks = functools.partial(basis.regression_blocks, X, y, None, y_origin)
        kept = list(blocks(keep=True)) if len(X) * len(basis) <= _KEPT_CELLS else None
        factor = factorise(lambda: kept or blocks(), len(X), len(basis))
        coef = factor.solve()
        fitted = np.concatenate([coef @ block[:-1] for block in kept or blocks()]) + y_origin
        coef[0] += y_origin
        self._set_polynomial(basis, coef, factor)
        self.n_features_in_ = X.shape[1]
        self.data_min_, self.data_max_ = X.min(axis=0), X.max(axis=0)
        return fitted

    def _add_rows(self, X: Data, y: Data, sample_weight: Data, seen: _Seen | None) -> None:
        degree = check_degree(self.degree)
        ridge = check_number(self.ridge, "ridge", minimum=0)
        check_choice(self.family, "family", FAMILIES)
        X, y, weights = validate_sample(self, X, y, sample_weight, reset=seen is None)
        if degree > 1 and seen is None:
            warn_if_expanded(X, LOWER_THE_DEGREE)
        X, y, weights = drop_unweighted(X, y, weights)

        marginals = Marginals.of(X, weights, degree, None if seen is None else seen.marginals)
        basis = marginals.basis(list_terms(marginals.caps, degree))
        y_origin = float(y.mean()) if seen is None else seen.y_origin
        blocks = functools.partial(basis.regression_blocks, X, y, weights, y_origin)
        earlier = None if seen is None else seen.rows_in(basis)
        gram = gram_from_moments(basis, X, y, weights, y_origin)
        factor = factorise(blocks, len(X), len(basis), earlier, gram)
        n_rows = len(X) + (0 if seen is None else seen.n_rows)
        seen = _Seen(degree, marginals, basis, factor.triangle, factor.target, y_origin, n_rows)

        if self.family != "empirical":
            basis = marginals.basis(basis.powers, self.family)
            factor = Factor.from_rows(seen.rows_in(basis))
        # Weights that average below one count as scaled up, which is a ridge scaled down.
        coef = factor.solve(ridge * min(marginals.mass / n_rows, 1.0))
        coef[0] += y_origin
        self._set_polynomial(basis, coef, factor)
        self.data_min_, self.data_max_ = marginals.low, marginals.high
        self._seen = seen
