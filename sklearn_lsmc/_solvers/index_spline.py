"""A spline for samples that have only a few rows per factor.

Such a sample cannot show the curvature of every factor separately, so the spline makes two
assumptions. First, much of the curvature lies along one weighted sum of the factors, called the
index, whose direction is that of the mean gradient. Second, a term is only likely to be large if
the value is sensitive to the factors in it. The index and the sensitivities come from the previous
fit, so the spline is fitted several times.

Inputs have one row per factor and then a row of ones.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array
from . import evidence
from .spline import SplineBasis, place_knots

#: The index and the sensitivities converge within this many fits, each of which applies the
#: evidence rule this many times. Many more fits would prune small factors that together do matter.
_FITS, _ROUNDS = 6, 3
#: This many of the most sensitive factors get hinges and products with each other. That adds about
#: as many terms as a hundred factors have linear terms.
_LEADING = 12
#: The numbers of knots for the index and for each leading factor. The index carries most of the
#: curvature, so it gets more.
_INDEX_KNOTS, _FACTOR_KNOTS = 8, 3
#: No factor's sensitivity falls below this share of the mean, so a later fit can still find it.
_LEAST_SENSITIVITY = 1e-3
#: The groups of terms. The evidence rule sets one prior scale for each.
_LINEAR, _CONSTANT, _SQUARES, _WITH_INDEX, _PRODUCTS, _HINGES, _INDEX_HINGES = range(7)
#: The first fit expects a tenth as much variance from each curved group as from the linear one.
_FIRST_SCALES = 1.0, 1.0, 0.1, 0.1, 0.1, 0.1, 0.1
#: The first fit assumes that the response's variance is this many times that of the noise. This
#: spline is meant for exact values, and assuming more noise would shrink its terms too much.
_FIRST_PRECISION_RATIO = 10


@dataclass(frozen=True, eq=False)
class IndexSpline:
    """A fitted spline whose last factor is the index ``direction @ factors``."""

    direction: Array
    basis: SplineBasis
    coef: Array
    ridges: Array
    precision: float


def with_index(inputs: Array, direction: Array) -> Array:
    """Return the inputs with the index as one more factor."""
    return np.vstack([inputs[:-1], direction @ inputs[:-1], inputs[-1]])


def fit_index_spline(inputs: Array, y: Array, weights: Array) -> IndexSpline:
    """Fit the spline, starting with no index and with equal sensitivities."""
    n_factors, root_weights = len(inputs) - 1, np.sqrt(weights)
    direction, sensitivities = np.zeros(n_factors), np.full(n_factors, 1 / n_factors)
    scales = np.array(_FIRST_SCALES)
    total = float(weights @ y**2)
    precision = _FIRST_PRECISION_RATIO * evidence.noise_precision(total, len(y), 0.0)
    for done in range(_FITS):
        extended = with_index(inputs, direction)
        leading = np.argsort(-sensitivities, kind="stable")[: _LEADING if done else 0]
        basis = _basis(extended[:-1], leading)
        groups, shares = _groups_and_shares(basis, sensitivities)
        terms = basis.features(extended) * root_weights
        gram, moments = terms @ terms.T, terms @ (root_weights * y)
        for _ in range(_ROUNDS):
            ridges = 1 / (scales[groups] * shares)
            ridges[groups == _CONSTANT] = evidence.FREE
            coef, root, determined, precision = evidence.fit_ridge(
                gram, moments, total, len(y), precision, ridges
            )
            scales[groups] = 1 / evidence.shared_ridges(determined, coef / shares**0.5, groups, 1.0)
        fitted = IndexSpline(direction, basis, coef, ridges, precision)

        gradients = _gradients(fitted, extended[:-1])
        direction = gradients @ weights
        direction /= float((direction @ inputs[:-1]).std()) or 1.0
        sensitivities = gradients**2 @ weights / weights.sum()
        sensitivities += np.square(root[:, :n_factors]).sum(axis=0)
        sensitivities /= sensitivities.sum()
        sensitivities = np.maximum(sensitivities, _LEAST_SENSITIVITY / n_factors)
    return fitted


def _basis(factors: Array, leading: Array) -> SplineBasis:
    """Return all squares and products with the index, and more terms for the leading factors."""
    every, index = np.arange(len(factors)), len(factors) - 1
    among_leading = leading[np.array(np.triu_indices(len(leading), 1))]
    pairs = np.hstack([[every, every], [every[:-1], np.full(index, index)], among_leading])
    by_factor = [place_knots(factors[j], _FACTOR_KNOTS) for j in leading]
    by_factor.append(place_knots(factors[index], _INDEX_KNOTS))
    hinged = np.repeat(np.append(leading, index), [len(knots) for knots in by_factor])
    knots = np.concatenate(by_factor)
    return SplineBasis(pairs, hinged, knots, factors.min(axis=1), factors.max(axis=1))


def _groups_and_shares(basis: SplineBasis, sensitivities: Array) -> tuple[Array, Array]:
    """Return each term's group, and its prior variance as a share of the group's scale."""
    index, (first, second) = len(sensitivities), basis.pairs
    sizes = np.append(sensitivities, 1.0)
    of_pairs = np.select([second == index, first == second], [_WITH_INDEX, _SQUARES], _PRODUCTS)
    of_hinges = np.where(basis.hinged == index, _INDEX_HINGES, _HINGES)
    groups = np.concatenate([np.full(index + 1, _LINEAR), [_CONSTANT], of_pairs, of_hinges])
    pair_shares = sizes[first] * np.where(first == second, 1.0, sizes[second])
    # The index's linear term duplicates those of the factors, so it gets almost no variance.
    linear_shares = np.append(sensitivities, _LEAST_SENSITIVITY * sensitivities.min())
    return groups, np.concatenate([linear_shares, [1.0], pair_shares, sizes[basis.hinged]])


def _gradients(spline: IndexSpline, factors: Array) -> Array:
    """Return the gradient at each fitting row. The last row of ``factors`` is the index."""
    basis, n = spline.basis, len(factors)
    slopes, _, of_pairs, of_hinges = np.split(spline.coef, [n, n + 1, n + 1 + basis.pairs.shape[1]])
    curvature = np.zeros((n, n))
    curvature[basis.pairs[0], basis.pairs[1]] = of_pairs
    gradients = slopes[:, None] + (curvature + curvature.T) @ factors
    sides = np.sign(factors[basis.hinged] - basis.knots[:, None])
    np.add.at(gradients, basis.hinged, of_hinges[:, None] * sides)
    return gradients[:-1] + np.outer(spline.direction, gradients[-1])
