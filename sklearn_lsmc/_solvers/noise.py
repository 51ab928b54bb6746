"""Estimating how the variance of one path depends on the scenario.

A row's variance is the mean squared residual of the other rows that have a similar fitted value. If
the residuals also grow with some of the factors, it is multiplied by a second such mean, over the
rows that are similar in those factors.
"""

from typing import NamedTuple

import numpy as np

from .._utils.typing import Array

#: No variance is below this share of the mean. Where there is no noise, the error comes from the
#: proxy's lack of fit, so such rows must not take all the weight.
_FLOOR = 0.1
#: A window reaches at least this many rows to each side, so that one large path cannot fill it.
_LEAST_REACH = 100
#: One square adds at most this share to the sum over a window.
_MOST_SHARE = 0.1
#: The factors count if they explain this many times as much of the residuals' sizes as chance
#: would with a few more factors, which is beyond any doubt.
_SIGNIFICANCE, _EXTRA_FACTORS = 4.0, 5
#: The factors lower a variance to no less than this share of what the fitted value suggests.
_LEAST_MULTIPLE = 0.3


class Weighting(NamedTuple):
    """Each row's weight, which is proportional to one over its variance. Their mean is one.

    The floor gives quiet rows a larger variance than their residuals show. A weighted sum of
    squares is multiplied by ``inflation`` to allow for that. It would otherwise understate the
    noise in all the other rows.
    """

    weights: Array
    inflation: float = 1.0


def weigh(
    fitted: Array, residuals: Array, counts: Array, factors: Array | None = None
) -> Weighting:
    """Return the weights of rows that average ``counts`` paths, from the residuals of a fit.

    ``factors`` has one row for each standardised factor.
    """
    squares = counts * residuals**2
    if len(squares) < 2 or not squares.any():
        return Weighting(counts / counts.mean())
    squares /= squares.mean()
    variances = _window_means(fitted, squares)
    if factors is not None:
        ratios = squares / np.maximum(variances, _FLOOR)
        if (index := _noise_index(factors, ratios)) is not None:
            multiples = np.maximum(_window_means(index, ratios / ratios.mean()), _LEAST_MULTIPLE)
            variances = multiples * _window_means(fitted, squares / multiples)
    floored = np.maximum(variances, _FLOOR)
    weights = counts / floored
    return Weighting(weights / weights.mean(), max(float(1 / np.mean(squares / floored)), 1.0))


def _window_means(keys: Array, squares: Array) -> Array:
    """Return for each row the mean square of the other rows in a window of similar ``keys``.

    The window reaches half way to the nearer end of the sorted rows, so it is narrow in the tails.
    With skewed noise, a large path must not change its weight relative to its neighbours, or the
    fit is biased. So it is left out of its own window, and is capped in theirs.
    """
    order, ranks = np.argsort(keys, kind="stable"), np.arange(len(keys))
    reach = np.maximum(np.minimum(ranks, ranks[::-1]) // 2, _LEAST_REACH)
    first, end = np.maximum(ranks - reach, 0), np.minimum(ranks + reach + 1, len(ranks))

    def sums_of_others(values: Array) -> Array:
        totals = np.append(0.0, np.cumsum(values, dtype=float))
        return np.maximum(totals[end] - totals[first] - values, 0)

    capped = np.minimum(squares[order], _MOST_SHARE * sums_of_others(squares[order]))
    means = np.empty(len(ranks))
    means[order] = sums_of_others(capped) / (end - first - 1)
    return means


def _noise_index(factors: Array, squares: Array) -> Array | None:
    """Regress the residuals' sizes on the factors and their sizes, or return None if in vain."""
    terms, sizes = np.vstack([factors, np.abs(factors)]), np.sqrt(squares)
    terms -= terms.mean(axis=1, keepdims=True)
    index = np.linalg.solve(terms @ terms.T + np.eye(len(terms)), terms @ sizes) @ terms
    by_chance = (len(terms) + _EXTRA_FACTORS) * sizes.var()
    return index if index @ index > _SIGNIFICANCE * by_chance else None
