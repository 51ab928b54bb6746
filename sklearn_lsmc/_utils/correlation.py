"""Correlating the draws of proxies that were fitted to different columns of the same paths."""

import numpy as np
from numpy.typing import ArrayLike

from .rows import root_mean_square
from .typing import Array

#: Two proxies' errors have this share of the correlation of their residuals. It is below one
#: because each proxy smooths the noise in its own way, and has a bias of its own.
_SHARED_SHARE = 0.9


def correlation_of(products: Array) -> Array:
    """Turn sums of products into correlations. A column of zeros is correlated with no other."""
    sizes = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), np.inf))
    correlation = products / np.outer(sizes, sizes)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def error_correlation(of_residuals: Array) -> Array:
    """Return the correlation of the proxies' errors, given that of their residuals."""
    return _SHARED_SHARE * of_residuals + (1 - _SHARED_SHARE) * np.eye(len(of_residuals))


def correlated(correlation: Array, values: ArrayLike, draws: ArrayLike) -> Array:
    """Mix the independent draws of several proxies, which have axes for proxies, draws and rows.

    The mixing is done in units of each scenario's standard error, which therefore stays the same.
    """
    sizes, axes = np.linalg.eigh(correlation)
    centres = np.asarray(values)[:, None]
    moves = np.asarray(draws) - centres
    errors = root_mean_square(moves.swapaxes(0, 1))[:, None]
    moves /= np.where(errors > 0, errors, 1.0)
    return centres + errors * np.tensordot((axes * np.sqrt(sizes.clip(min=0))) @ axes.T, moves, 1)
