"""Choosing the terms of a spline on many factors, most of which have an almost linear effect.

Inputs have one row per factor and then a row of ones.
"""

import numpy as np

from .._utils.typing import Array
from . import evidence
from .index_spline import with_index
from .spline import SplineBasis, place_knots

#: This many factors get hinges and products with each other. That makes about 200 terms, which are
#: quick to fit.
_N_LEADING = 12
#: The index carries the curvature that the factors have in common, so it gets more knots.
_INDEX_KNOTS = 16
#: To detect curvature in a factor, the rows are split into this many bins by its quantiles, and the
#: mean residuals are tested. More bins would show narrower features, but each mean would be
#: noisier.
_N_BINS = 8
#: The omitted terms matter if the mean of their squared t statistics exceeds this. Noise alone
#: gives a mean of one.
_MOST_MEAN_SQUARED_T = 1.5
#: Variances are raised to this, so that an exact fit causes no division by zero.
_TINY_VARIANCE = 1e-300
#: Eigenvalues of the factors' covariance are raised to this, in case the factors are collinear.
_LEAST_EIGENVALUE = 1e-12


def screened_basis(
    inputs: Array, y: Array, weights: Array, n_knots: int
) -> tuple[Array, SplineBasis]:
    """Return the direction of a linear fit, and a basis that has this index as its last factor.

    Every factor has a square. Only the index and the factors with the clearest slopes and
    curvatures have hinges and products.
    """
    n_factors, weighted = len(inputs) - 1, inputs * weights
    root = evidence.posterior_root(weighted @ inputs.T, 1.0, np.ones(len(inputs)))
    slopes = root.T @ (root @ (weighted @ y))
    residuals = y - slopes @ inputs
    noise = max(float(weights @ residuals**2) / len(y), _TINY_VARIANCE)
    scores = (slopes**2 / (noise * np.square(root).sum(axis=0)))[:-1]
    scores += _N_BINS * _curvature_scores(inputs[:-1], weights * residuals)
    leading = np.append(np.sort(np.argsort(-scores, kind="stable")[:_N_LEADING]), n_factors)

    direction = slopes[:-1] / (float((slopes[:-1] @ inputs[:-1]).std()) or 1.0)
    factors, every = with_index(inputs, direction)[:-1], np.arange(n_factors + 1)
    pairs = np.hstack([[every, every], leading[np.array(np.triu_indices(len(leading), 1))]])
    by_factor = [place_knots(factors[j], n_knots) for j in leading[:-1]]
    by_factor.append(place_knots(factors[-1], _INDEX_KNOTS))
    hinged = np.repeat(leading, [len(knots) for knots in by_factor])
    low, high = factors.min(axis=1), factors.max(axis=1)
    return direction, SplineBasis(pairs, hinged, np.concatenate(by_factor), low, high)


def leaves_out_too_much(inputs: Array, weighted_residuals: Array, interactions: bool) -> bool:
    """Return whether the residuals show curvature in many factors.

    With ``interactions``, the products of pairs of factors are tested too.
    """
    factors = inputs[:-1]
    if _curvature_scores(factors, weighted_residuals).mean() > _MOST_MEAN_SQUARED_T:
        return True
    if not interactions:
        return False
    # The factors are decorrelated first, so that the same curvature is not counted many times.
    variances, axes = np.linalg.eigh(np.cov(factors))
    factors = (axes / np.sqrt(np.maximum(variances, _LEAST_EIGENVALUE))) @ axes.T @ factors
    sums = (factors * weighted_residuals) @ factors.T
    variances = (factors * weighted_residuals) ** 2 @ (factors**2).T
    squared_t = sums**2 / np.maximum(variances, _TINY_VARIANCE)
    return bool(squared_t[np.triu_indices(len(factors), 1)].mean() > _MOST_MEAN_SQUARED_T)


def _curvature_scores(factors: Array, weighted_residuals: Array) -> Array:
    """Return for each factor the mean squared t statistic of the residuals in its bins."""
    scores = np.empty(len(factors))
    for j, values in enumerate(factors):
        bins = np.searchsorted(np.quantile(values, np.arange(1, _N_BINS) / _N_BINS), values)
        sums, variances = (np.bincount(bins, weighted_residuals**power) for power in (1, 2))
        scores[j] = np.sum(sums**2 / np.maximum(variances, _TINY_VARIANCE)) / _N_BINS
    return scores
