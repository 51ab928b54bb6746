"""Plain least-squares Monte Carlo."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.base import clone

from .._solvers.least_squares import Factor, factorise
from .._utils.limits import SPARE_CELLS
from .._utils.storable import Stamped
from .._utils.typing import Array, Data
from .._utils.warnings import inner_step, warn
from .._validation.data import as_fitted, drop_unweighted, output_names, validate_sample
from .._validation.expansion import LOWER_THE_DEGREE, warn_if_expanded
from .._validation.parameters import check_choice, check_number
from ..basis._families import FAMILIES, Marginals
from ..basis._moments import gram_from_moments
from ..basis._polynomials import PolynomialBasis
from ..basis._terms import check_degree, list_terms
from ._base import PolynomialRegressor

#: ``fit_evaluate`` fits its basis to about this many rows, which is enough for good conditioning.
_BASIS_ROWS = 2_000


@dataclass(frozen=True, eq=False)
class _Seen(Stamped):
    """A summary of the rows so far, from which ``partial_fit`` can continue.

    The least-squares problem is stored in reduced form, in the basis that is orthonormal for those
    rows.
    """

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
    """The classic least-squares Monte Carlo proxy, which is one polynomial of a given degree.

    Use it if you know which degree you need, or if the data does not fit in memory (see
    :meth:`partial_fit`). The design matrix is built in blocks, and is never stored as a whole. If
    some terms are redundant, or there are fewer rows than terms, the result is the minimum-norm
    solution.

    Parameters
    ----------
    degree : int, default=2
        The highest total degree.
    family : {"empirical", "hermite", "legendre", "laguerre"}, default="empirical"
        The family of polynomials that ``coef_`` refers to, as in
        :class:`OrthonormalBasisTransformer` with ``whiten=False``. It only affects the predictions
        if the fit is penalised or underdetermined.
    ridge : float, default=0.0
        The strength of a ridge penalty. The fit minimises the sum of squared residuals plus
        ``ridge`` times the sum of squared coefficients. The constant is not penalised.

    Attributes
    ----------
    coef_ : ndarray of shape (n_terms,)
        The coefficients of the orthonormal terms, starting with the constant. There is one entry
        per polynomial term, not per factor, and ``powers_`` identifies the terms.
    powers_ : ndarray of shape (n_terms, n_features)
        Each term's degree in each factor. A power is left out if the factor has too few distinct
        values for it, as with the square of a 0/1 factor.
    rank_ : int
        The number of independent terms.
    condition_number_ : float
        The condition number of the Gram matrix.
    data_min_, data_max_ : ndarray of shape (n_features,)
        The minimum and maximum of each factor in the fitting data.

    Examples
    --------
    >>> proxy = LSMCRegressor(degree=2).fit([[0], [1], [2], [3]], [0, 1, 4, 9])
    >>> proxy.predict([[4]]).round(8)
    array([16.])
    """

    _is_linear_in_y = True

    def __init__(self, degree: int = 2, *, family: str = "empirical", ridge: float = 0.0) -> None:
        self.degree = degree
        self.family = family
        self.ridge = ridge

    def _check_parameters(self) -> None:
        check_degree(self.degree)
        check_number(self.ridge, "ridge", minimum=0)
        check_choice(self.family, "family", FAMILIES)

    def _fit(self, X: Array, y: Array, weights: Array | None) -> None:
        self._add_rows(X, y, weights, None)
        if (n_rows := self._seen.n_rows) < len(self.coef_):
            warn(
                f"{n_rows:,} rows cannot determine {len(self.coef_):,} terms, so the fit is the "
                "minimum-norm solution. Lower degree, or add rows."
            )

    def partial_fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Add a batch of rows, with the same result as :meth:`fit` on all rows so far.

        The basis is updated with each batch, so the batches may come in any order and be of any
        size. Until there are enough rows, ``rank_`` is below the number of terms. If a batch raises
        an error, the fit is left unchanged.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The risk factors in their original units, with one row per scenario.
        y : array-like of shape (n_samples,) or (n_samples, n_outputs)
            The simulated value of each scenario, which may be noisy.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row counts, on the same scale in every batch.

        Returns
        -------
        self
            The fitted regressor.
        """
        if "outputs_" in vars(self) or (output_names(y) and "coef_" not in vars(self)):
            return self._add_outputs(X, y, sample_weight)
        seen = getattr(self, "_seen", None)
        if seen is None and hasattr(self, "coef_"):
            raise ValueError(
                "partial_fit needs a summary of the earlier rows, which this proxy lacks because "
                "proxy files do not store it. Use a pickle to save a proxy that you want to keep "
                "fitting, or call fit on all the rows."
            )
        if seen is not None and seen.degree != self.degree:
            raise ValueError(
                f"degree changed from {seen.degree} to {self.degree} between calls to partial_fit. "
                f"Set it back to {seen.degree}, or call fit to start again."
            )
        self._check_parameters()
        self._add_rows(*validate_sample(self, X, y, sample_weight, reset=seen is None), seen)
        return self

    def _add_outputs(self, X: Data, y: Data, sample_weight: Data) -> Self:
        """Do the work of ``partial_fit`` for several outputs."""
        earlier, names = vars(self).get("outputs_"), output_names(y)
        if earlier and list(earlier) != names:
            raise ValueError(
                f"y must have the same columns as before, {list(earlier)}; got {names}."
            )
        X, y, weights = validate_sample(self, X, y, sample_weight, reset=not earlier, outputs=names)
        # The product of a batch's residuals before and after it is added is what it adds to the
        # product of all the residuals.
        before = y - self.evaluate(X) if earlier else None
        proxies, table = earlier or {name: clone(self) for name in names}, as_fitted(self, X)
        with inner_step():
            for proxy, column in zip(proxies.values(), y.T, strict=True):
                proxy.set_params(**self.get_params()).partial_fit(table, column, weights)
        if before is None:
            self._set_outputs(proxies, X, dict(zip(names, y.T, strict=True)), weights)
        else:
            added = (before.T if weights is None else before.T * weights) @ (y - self.evaluate(X))
            self._set_noise(self._products + (added + added.T) / 2)
        self.data_min_, self.data_max_ = proxy.data_min_, proxy.data_max_
        return self

    def fit_evaluate(self, X: Array, y: Array) -> Array:
        """Fit validated arrays without a penalty, and return the fitted values.

        This is meant for the many small fits of a backward induction. It takes half the time of
        ``fit`` and ``predict``, because both steps share one design matrix and the basis is fitted
        to a subsample.
        """
        # An even stride would pick an unbalanced part of a Sobol design.
        stride = len(X) // _BASIS_ROWS | 1
        marginals = Marginals.of(X[::stride], None, self.degree)
        if min(marginals.caps) < self.degree:  # The other rows may hold further distinct values.
            marginals = Marginals.of(X, None, self.degree)
        basis = marginals.basis(list_terms(marginals.caps, self.degree))
        y_origin = float(y[0])
        blocks = functools.partial(basis.regression_blocks, X, y, None, y_origin)
        kept = list(blocks(keep=True)) if len(X) * len(basis) <= SPARE_CELLS else None
        factor = factorise(lambda: kept or blocks(), len(X), len(basis))
        coef = factor.solve()
        fitted = np.concatenate([coef @ block[:-1] for block in kept or blocks()]) + y_origin
        coef[0] += y_origin
        self._set_polynomial(basis, coef, factor)
        self.n_features_in_ = X.shape[1]
        self.data_min_, self.data_max_ = X.min(axis=0), X.max(axis=0)
        return fitted

    def leverages(self, X: Array) -> Array:
        """Return the weight of each fitting row in its own fitted value, without any penalty.

        :meta private:
        """
        blocks = functools.partial(self._basis.regression_blocks, X, X[:, 0], None)
        root = factorise(blocks, len(X), len(self._basis)).inverse_root()
        return np.concatenate([np.square(root @ block[:-1]).sum(axis=0) for block in blocks()])

    def _add_rows(self, X: Array, y: Array, weights: Array | None, seen: _Seen | None) -> None:
        degree, ridge = int(self.degree), self.ridge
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
        # Weights with a mean below one are treated as if they were scaled up to a mean of one. That
        # is the same as scaling the ridge down.
        coef = factor.solve(ridge * min(marginals.mass / n_rows, 1.0))
        coef[0] += y_origin
        self._set_polynomial(basis, coef, factor)
        self.data_min_, self.data_max_ = marginals.low, marginals.high
        self._seen = seen
