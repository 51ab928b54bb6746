"""Gaussian posteriors of coefficients, with ridges set by MacKay's (1992) evidence rule.

The response has unit variance, and the weights have a mean of one. ``precision`` is one over the
noise variance of a row of weight one. A ridge is one over a coefficient's prior variance.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._utils.typing import Array

#: The ridge of a coefficient that is practically unpenalised. Its prior standard deviation is 100
#: times that of the response.
FREE = 1e-4
#: The largest ridge. It holds a coefficient at practically zero, and keeps the arithmetic finite.
_MOST_RIDGE = 1e10
#: This is added to a sum of squares in standard units, which avoids a division by zero.
TINY_SQUARES = 1e-20
#: The precision is capped at this for data without noise, because rounding errors dominate beyond
#: it.
_MOST_PRECISION = 1e12
#: Each effective coefficient uses up this many degrees of freedom. The value is above one, so that
#: a flexible fit to a few noisy rows never concludes that they are exact.
_FREEDOM_PER_COEFFICIENT = 1.4
#: The jitter is the share by which a diagonal is raised to make up for rounding. By default it
#: starts a little above the rounding error of double precision.
_FIRST_JITTER = 1e-13
#: It grows by this factor after each failed factorisation, so that few attempts are needed.
_JITTER_GROWTH = 100
#: If the factorisation still fails with this much jitter, rounding is not the cause.
_MOST_JITTER = 1.0
#: An update changes a ridge by at most this factor, so that one poor estimate does little harm.
_RIDGE_CHANGE = 5.0
#: A model that searches for directions gets a severity of the first number, plus the second for
#: each input. The more factors there are, the more directions it can search for one that fits the
#: noise, and the evidence rule does not allow for that search.
_BASE_SEVERITY, _SEVERITY_PER_INPUT = 1.1, 0.06
#: The severity stops growing at this value, which is reached at 18 factors. It is a compromise
#: between pruning the factors that only fit noise and keeping the weak ones that matter.
_MOST_SEVERITY = 2.2


def posterior_root(
    gram: Array, precision: float, ridges: Array, jitter: float = _FIRST_JITTER
) -> Array:
    """Return the lower triangular R for which ``R.T @ R`` is the posterior covariance."""
    return lapack.dtrtri(cholesky(gram, precision, ridges, jitter), lower=True, overwrite_c=True)[0]


def cholesky(gram: Array, precision: float, ridges: Array, jitter: float) -> Array:
    """Return the Cholesky factor of the posterior precision, with as much jitter as it needs."""
    factorise = lapack.spotrf if gram.dtype == np.float32 else lapack.dpotrf
    while jitter <= _MOST_JITTER:
        matrix = float(precision) * gram
        np.fill_diagonal(matrix, matrix.diagonal() * (1 + jitter) + ridges)
        # The transpose is the same matrix in LAPACK's order, which saves a slow copy.
        factor, failed = factorise(matrix.T, lower=True, clean=True, overwrite_a=True)
        if not failed:
            return factor
        jitter *= _JITTER_GROWTH
    raise ValueError(
        "The fit failed because of a numerical overflow. Check the risk factors and the values "
        "for extremely large entries."
    )


def determined_shares(root: Array, ridges: Array) -> Array:
    """Return the share of each coefficient that is determined by the data and not by the prior."""
    return np.clip(1 - ridges * np.square(root).sum(axis=0), 0.0, 1.0)


def shared_ridges(determined: Array, coef: Array, groups: Array, severity: Array | float) -> Array:
    """Return each coefficient's ridge, which is the same for all coefficients of a group.

    A group's ridge is its effective number of coefficients divided by their sum of squares, times
    ``severity``. A severity above one prunes the groups that explain little more than noise would.
    """
    counts = severity * np.bincount(groups, determined)
    squares = np.bincount(groups, coef**2)
    ridges = (counts + TINY_SQUARES * _MOST_RIDGE) / (squares + TINY_SQUARES)
    return np.clip(ridges, FREE, _MOST_RIDGE)[groups]


def next_ridges(
    ridges: Array, determined: Array, coef: Array, groups: Array, severity: float
) -> Array:
    """Move the ridges towards ``shared_ridges``, for a model that is still being trained."""
    wanted = shared_ridges(determined, coef, groups, severity)
    return np.clip(wanted, ridges / _RIDGE_CHANGE, ridges * _RIDGE_CHANGE)


def search_severity(n_inputs: int) -> float:
    """Return the severity for a model that chooses directions among this many inputs."""
    return min(_BASE_SEVERITY + _SEVERITY_PER_INPUT * n_inputs, _MOST_SEVERITY)


def noise_precision(rss: float, n_rows: float, n_determined: float) -> float:
    """Estimate the noise precision from the residuals, allowing for the fitted coefficients."""
    freedom = n_rows - _FREEDOM_PER_COEFFICIENT * n_determined
    if freedom < 1:
        # Too few degrees of freedom remain to estimate the noise from the residuals, so part of the
        # response's variance is assumed to be noise.
        return 1 / (rss + (1 - freedom) / n_rows)
    return freedom / max(rss, freedom / _MOST_PRECISION)


class RidgeFit(NamedTuple):
    """A ridge regression, with what the evidence rule needs to update its ridges.

    ``precision`` is estimated afresh from the residuals.
    """

    coef: Array
    root: Array
    determined: Array
    precision: float


def fit_ridge(
    gram: Array, moments: Array, total: float, n_rows: float, precision: float, ridges: Array
) -> RidgeFit:
    """Fit from inner products. ``total`` is the sum of the squared responses."""
    root = posterior_root(gram, precision, ridges)
    coef, determined = root.T @ (root @ moments) * precision, determined_shares(root, ridges)
    rss = max(total - coef @ (2 * moments - gram @ coef), 0.0)
    return RidgeFit(coef, root, determined, noise_precision(rss, n_rows, determined.sum()))
