"""Gaussian posteriors of coefficients, with ridges set by MacKay's (1992) evidence rule.

The response has unit variance and the weights average one. ``precision`` is one over the variance
of a row of weight one, and a ridge is one over a coefficient's prior variance.
"""

import numpy as np
from scipy.linalg import lapack

from .._utils.typing import Array

#: The ridge of a coefficient that is all but free.
FREE = 1e-4
_STIFFEST = 1e10
#: Without noise the precision stops here, where rounding would take over.
_MOST_PRECISION = 1e12
#: A coefficient counts as this many rows, so that few noisy rows are never taken to be exact.
_COST_OF_FITTING = 1.4
#: Above this share of the diagonal, a matrix that still fails is no Gram matrix.
_MOST_JITTER = 1.0


def posterior_root(gram: Array, precision: float, ridges: Array, jitter: float = 1e-13) -> Array:
    """Return the lower triangular R for which ``R.T @ R`` is the posterior covariance."""
    return lapack.dtrtri(cholesky(gram, precision, ridges, jitter), lower=True, overwrite_c=True)[0]


def cholesky(gram: Array, precision: float, ridges: Array, jitter: float) -> Array:
    """Factor the posterior's precision, raising its diagonal as far as rounding demands."""
    while jitter <= _MOST_JITTER:
        matrix = precision * gram
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + jitter) + ridges)
        # The transpose is the same matrix in LAPACK's order, which saves a slow copy.
        factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=True, overwrite_a=True)
        if not failed:
            return factor
        jitter *= 100
    raise ValueError("The fit overflowed. Check the factors and values for extreme entries.")


def determined_shares(root: Array, ridges: Array) -> Array:
    """Return how far the data, and not the prior, sets each coefficient: from zero to one."""
    return np.clip(1 - ridges * np.square(root).sum(axis=0), 0.0, 1.0)


def shared_ridges(determined: Array, coef: Array, groups: Array, severity: Array | float) -> Array:
    """Return a ridge a coefficient: its group's determined count over its sum of squares.

    A ``severity`` above one prunes the groups that explain little more than noise would.
    """
    counts = severity * np.bincount(groups, determined)
    squares = np.bincount(groups, coef**2)
    ridges = (counts + 1e-20 * _STIFFEST) / (squares + 1e-20)
    return np.clip(ridges, FREE, _STIFFEST)[groups]


def noise_precision(rss: float, n_rows: int, n_determined: float) -> float:
    """Return the precision that the residuals show, given how much was fitted to them."""
    freedom = n_rows - _COST_OF_FITTING * n_determined
    if freedom < 1:
        # The residuals can no longer show the noise, so some of the variance is taken to be noise.
        return 1 / (rss + (1 - freedom) / n_rows)
    return freedom / max(rss, freedom / _MOST_PRECISION)
