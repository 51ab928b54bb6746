"""A smooth model of how the noise varies across scenarios."""

import math

import numpy as np

from .._utils.typing import Array
from ..basis._families import Marginals
from ..basis._terms import count_terms, list_terms
from ._least_squares import ROUNDING_MARGIN, fit_polynomial

#: If the residuals are below this share of the response's standard deviation, the data counts as
#: free of noise and its variance is not modelled.
NOISE_FREE = 1e-5
#: The model has the highest degree, up to two, that leaves this many rows per term. Log squared
#: residuals are very noisy, so each term needs many rows.
_ROWS_PER_TERM = 100
#: This share of the mean squared residual is added to each one before its logarithm is taken. It
#: keeps regions without noise from taking all the weight, as the error there comes from the proxy's
#: bias.
_FLOOR = 0.02


def precisions(marginals: Marginals, X: Array, squares: Array, counts: Array | None) -> Array:
    """Return each row's inverse variance, modelled from ``squares`` and scaled to a mean of one."""
    logs = np.log(squares / np.average(squares, weights=counts) + _FLOOR)
    most_terms = marginals.mass * ROUNDING_MARGIN / _ROWS_PER_TERM
    degree = max(d for d in (0, 1, 2) if d == 0 or count_terms(marginals.caps, d) <= most_terms)
    basis = marginals.basis(list_terms(marginals.caps, degree))
    fitted = basis.combine(X, fit_polynomial(basis, X, logs, counts)[0])
    inverse = np.exp(-np.maximum(fitted, math.log(_FLOOR)))
    return inverse / np.average(inverse, weights=counts)
