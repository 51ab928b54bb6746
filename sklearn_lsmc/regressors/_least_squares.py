"""Least-squares fits of a polynomial basis, to all rows or to each cluster of them."""

import functools

import numpy as np

from .._solvers.least_squares import Factor, factorise
from .._utils.typing import Array
from ..basis._polynomials import PolynomialBasis

#: A polynomial needs this many rows per term, so that it does not just interpolate the noise. AIC
#: and BIC are also meaningless near a perfect fit.
ROWS_PER_TERM = 2
#: A total weight is multiplied by this before it is compared with a required number of rows, so
#: that rounding cannot leave it just short.
ROUNDING_MARGIN = 1 + 1e-12


def fit_polynomial(
    basis: PolynomialBasis, X: Array, y: Array, weights: Array | None, subset: Array | None = None
) -> tuple[Array, Factor]:
    """Fit all the terms by least squares, to the rows in ``subset`` or to all."""
    # Subtracting a typical response avoids losing precision if the responses are far from zero.
    y_origin = float(np.mean(y if subset is None else y[subset]))
    blocks = functools.partial(basis.regression_blocks, X, y, weights, y_origin, subset)
    factor = factorise(blocks, len(X if subset is None else subset), len(basis))
    coef = factor.solve()
    coef[0] += y_origin
    return coef, factor


def fit_local_polynomials(
    basis: PolynomialBasis, degree: int, X: Array, y: Array, weights: Array | None, labels: Array
) -> tuple[Array, Array]:
    """Fit a polynomial to each cluster, and return their coefficients and their degrees."""
    sizes = np.bincount(labels, weights)
    n_terms = np.searchsorted(basis.powers.sum(axis=1), np.arange(degree + 1), side="right")
    supported = np.searchsorted(ROWS_PER_TERM * n_terms, sizes * ROUNDING_MARGIN, side="right")
    degrees = np.maximum(supported - 1, 0)
    bases = {d: basis.up_to(d) for d in set(degrees.tolist())}
    coef = np.zeros((len(sizes), n_terms[-1]))
    for k, d in enumerate(degrees):
        members = np.flatnonzero(labels == k)
        coef[k, : n_terms[d]] = fit_polynomial(bases[d], X, y, weights, members)[0]
    return coef, degrees


def count_local_terms(basis: PolynomialBasis, degrees: Array) -> int:
    """Return how many coefficients the clusters' polynomials have together."""
    return sum(len(basis.up_to(degree)) for degree in degrees)
