"""Searching the residuals of a fit for an index along which they bend.

Factors are standardised, and have one row per factor.
"""

import numpy as np

from .._utils.typing import Array
from .evidence import TINY_SQUARES
from .sparse_network import shapes_of

#: This many searches start near a random factor, so that the networks of an ensemble differ.
_RANDOM_STARTS = 16
#: Each search takes this many steps. Training finishes the job, so it only has to come close.
_SEARCH_STEPS = 4
#: A search follows the residuals beyond a random threshold of up to this many standard deviations,
#: where a rare payoff would start, through a digital of this steepness.
_FARTHEST_THRESHOLD, _SEARCH_STEEPNESS = 2.0, 2.5
#: This is added to each factor's variance of one, in case the factors are collinear.
_RIDGE = 0.05
#: A factor is left out of an index if its weight is below this share of the largest.
_LEAST_SHARE = 0.15
#: The residuals are summed in bins of a quarter of a standard deviation, whose centres are these.
_BIN_WIDTH = 0.25
_CENTRES = np.arange(-4, 4, _BIN_WIDTH) + _BIN_WIDTH / 2
#: Each shape is tried at these positions along an index, once gentle and once sharp.
_KNOTS, _STEEPNESSES = np.arange(-3, 3.5, 0.5), np.array([2.0, 6.0])
#: Each factor in an index lowers its score by this much, as in Akaike's criterion.
_COST_PER_FACTOR = 2.0
#: Two indices with a higher correlation than this would find the same feature.
_MOST_CORRELATION = 0.9


def promising_indices(
    factors: Array,
    residuals: Array,
    weights: Array,
    known: Array,
    n_indices: int,
    rng: np.random.Generator,
) -> Array:
    """Return the weights and the bias of the indices whose shapes best explain the residuals.

    The candidates are the factors, the ``known`` directions, and the results of a search.
    """
    covariance = factors @ factors.T / len(residuals) + _RIDGE * np.eye(len(factors))
    candidates = [np.eye(len(factors)), known[known.any(axis=1)]]
    if len(factors) > 1:
        candidates.append(_searched(factors, residuals, weights, covariance, rng))
    directions = np.vstack(candidates)
    directions *= np.abs(directions) > _LEAST_SHARE * np.abs(directions).max(axis=1, keepdims=True)
    directions = _normalised(directions, covariance)
    positions = directions.astype(factors.dtype) @ factors
    scores, knots, steepnesses = _best_shapes(positions, residuals, weights, rng)
    scores -= _COST_PER_FACTOR * np.count_nonzero(directions, axis=1)

    chosen: list[int] = []
    for k in np.argsort(-scores, kind="stable"):
        correlations = directions[chosen] @ covariance @ directions[k]
        if len(chosen) < n_indices and (np.abs(correlations) < _MOST_CORRELATION).all():
            chosen.append(k)
    return (steepnesses[:, None] * np.column_stack([directions, -knots]))[chosen]


def _normalised(directions: Array, covariance: Array) -> Array:
    """Scale each direction so that its index has a variance of about one."""
    variances = np.vecdot(directions @ covariance, directions) + TINY_SQUARES
    return directions / np.sqrt(variances)[:, None]


def _searched(
    factors: Array, residuals: Array, weights: Array, covariance: Array, rng: np.random.Generator
) -> Array:
    """Return directions in which the residuals curve, by a few steps of projection pursuit."""
    n_factors, weighted = len(factors), weights * residuals
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    inverse = whiten.T @ whiten
    axes = np.linalg.eigh(whiten @ ((factors * weighted) @ factors.T) @ whiten.T)[1]
    # The noise grows in the direction of a rare payoff, often more clearly than the mean does.
    squares = np.array([residuals * residuals, weighted * residuals])
    noisiest = (squares - squares.mean(axis=1, keepdims=True)) @ factors.T @ inverse
    informed = np.vstack([axes[:, [0, 1, -2, -1]].T @ whiten, noisiest])
    random = np.eye(n_factors)[rng.integers(n_factors, size=_RANDOM_STARTS)]
    random += rng.normal(0, 2 * _LEAST_SHARE / np.sqrt(n_factors), random.shape)
    random[::2] *= -1
    directions = _normalised(np.vstack([informed, -informed, random]), covariance)

    thresholds = rng.uniform(0, _FARTHEST_THRESHOLD, (len(directions), 1)).astype(factors.dtype)
    for _ in range(_SEARCH_STEPS):
        beyond = directions.astype(factors.dtype) @ factors - thresholds
        beyond = (1 + np.tanh(_SEARCH_STEEPNESS / 2 * beyond)) * weighted
        # These are the slopes of the residuals beyond the threshold, shrunk by their own noise.
        slopes = beyond @ factors.T @ inverse
        noise = np.outer(np.vecdot(beyond, beyond), inverse.diagonal())
        slopes *= np.maximum(1 - 2 * noise / (slopes**2 + TINY_SQUARES), 0.05)
        slopes *= np.sign(np.vecdot(slopes @ covariance, directions))[:, None]
        directions = _normalised(_normalised(slopes, covariance) + 0.3 * directions, covariance)
    return directions


def _best_shapes(
    positions: Array, residuals: Array, weights: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return for each row of ``positions`` the best shape's score, knot and steepness.

    The score is a squared t statistic. Its variance is at least the one that the residuals under
    the shape suggest, so a single huge residual scores no more than one.
    """
    bins = np.clip(positions / _BIN_WIDTH + len(_CENTRES) / 2, 0, len(_CENTRES) - 1).astype(np.intp)
    weighted = (weights * residuals).astype(float)
    masses, sums, squares = (
        np.array([np.bincount(row, each, len(_CENTRES)) for row in bins])
        for each in (weights.astype(float), weighted, weighted**2)
    )
    knots = np.tile(_KNOTS + rng.uniform(-_BIN_WIDTH, _BIN_WIDTH), len(_STEEPNESSES))
    steepnesses = _STEEPNESSES.repeat(len(_KNOTS))
    # The put is left out, as it differs from the call by a line, which is projected out below.
    shapes = shapes_of(steepnesses[:, None] * (_CENTRES - knots[:, None]))[[0, 2, 3]]
    shapes = shapes.reshape(1, -1, len(_CENTRES))
    shares = (masses / masses.sum(axis=1, keepdims=True))[:, None]
    line = _CENTRES - np.vecdot(shares, _CENTRES)[..., None]
    slopes = np.vecdot(shares * line, shapes) / (np.vecdot(shares, line**2) + TINY_SQUARES)
    shapes = shapes - np.vecdot(shares, shapes)[..., None] - slopes[..., None] * line

    noise = weighted @ residuals / len(residuals)
    observed, expected = (np.vecdot(shapes**2, each[:, None]) for each in (squares, noise * masses))
    variances = np.maximum(observed, expected)
    scores = np.vecdot(shapes, sums[:, None]) ** 2 / (variances + 1e-3 * noise + TINY_SQUARES)
    best = scores.argmax(axis=1) % len(knots)
    return scores.max(axis=1), knots[best], steepnesses[best]
