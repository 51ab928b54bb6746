"""A costly, smooth function of the state, computed in some states and interpolated in the rest."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RBFInterpolator

from .._solvers.units import Units
from .._utils.rows import shuffled
from .._utils.typing import Array

#: The first batch has this many anchors, and each further batch doubles their number...
_FIRST_ANCHORS = 80
#: ...up to this many, beyond which solving for the interpolant is no quicker than the function.
_MOST_ANCHORS = 2_560
#: The anchors are enough once they predict the next batch with this relative error. That batch is
#: then added, which about halves the error.
_TOLERANCE = 0.012
#: This keeps the interpolant well determined if two anchors all but coincide.
_SMOOTHING = 1e-6
#: The states do not vary along a direction that has less than this share of their spread.
_FLAT = 1e-6


def interpolated(function: Callable[[Array], Array], X: Array) -> tuple[Array, float]:
    """Return the function's columns in every row of ``X``, and the RMS error of the first."""
    X, copies = np.unique(X, axis=0, return_inverse=True)
    if len(X) <= 4 * _FIRST_ANCHORS:
        return function(X)[copies], 0.0
    standard = Units.of(X).standard(X)
    left, spreads, _ = np.linalg.svd(standard, full_matrices=False)
    points = (left * spreads)[:, spreads > _FLAT * spreads[0]]
    distances, at_random = np.full(len(X), np.inf), shuffled(len(X))
    anchors = _next_anchors(points, distances, at_random, max(_FIRST_ANCHORS, 4 * X.shape[1]))
    known = function(X[anchors])
    while 2 * len(anchors) <= min(_MOST_ANCHORS, len(X)):
        batch = _next_anchors(points, distances, at_random, len(anchors))
        found = function(X[batch])
        # Only the random half of the batch is typical of the paths.
        typical = slice(len(batch) // 2)
        guesses = _interpolant(points[anchors], known[:, 0])(points[batch[typical]])
        error = float(np.sqrt(np.mean((guesses - found[typical, 0]) ** 2)))
        anchors, known = np.append(anchors, batch), np.vstack([known, found])
        if error <= _TOLERANCE * np.sqrt(np.mean(found[typical, 0] ** 2)):
            return _interpolant(points[anchors], known)(points)[copies], error
    results, rest = np.empty((len(X), known.shape[1])), np.flatnonzero(distances >= 0)
    results[anchors] = known
    if len(rest):
        results[rest] = function(X[rest])
    return results[copies], 0.0


def _next_anchors(points: Array, distances: Array, at_random: Array, size: int) -> Array:
    """Choose random points, and then as many that each lie farthest from all earlier anchors.

    ``distances`` holds each point's squared distance from the anchors, or -1 for an anchor. It is
    updated in place.
    """
    chosen, coordinates = list(at_random[distances[at_random] >= 0][: size // 2]), points.T.copy()
    for number in range(size):
        if number == len(chosen):
            chosen.append(distances.argmax())
        offsets = coordinates - points[chosen[number], :, None]
        np.minimum(distances, np.einsum("ij,ij->j", offsets, offsets), out=distances)
        distances[chosen[number]] = -1.0
    return np.array(chosen)


def _interpolant(points: Array, values: Array) -> RBFInterpolator:
    return RBFInterpolator(points, values, kernel="cubic", smoothing=_SMOOTHING)
