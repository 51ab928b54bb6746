"""The default model of the continuation value: a cubic plus piecewise linear terms.

It is designed to be fast to evaluate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .._solvers.evidence import posterior_root
from .._utils.parallel import row_blocks
from .._utils.typing import Array
from ..basis._families import Marginals
from ..basis._polynomials import PolynomialBasis
from ..basis._terms import list_terms

#: Only this many leading features enter the cubic, which limits its number of terms. The other
#: features enter linearly.
_LEADING = 5
#: The number of knots if there is one feature. With several, the numbers of knots in the first
#: feature, the second, their difference and the payoff. More knots follow the value more closely,
#: but add noise.
_SOLE_KNOTS, _KNOTS = 32, (10, 5, 5, 8)
#: A small sample gets about one term per this many rows, so that it is not overfitted.
_ROWS_PER_TERM = 20
#: With more rows than this, the knots span three standard deviations on each side instead of two. A
#: smaller sample has too few rows so far out.
_ROWS_FOR_WIDE_KNOTS = 2_000
#: The design matrix is built for this many rows at a time, which limits its memory.
_BLOCK = 4_096
#: The terms are collinear, since every piecewise linear function includes a constant. This tiny
#: ridge penalty makes the solution unique.
_RIDGE = 1e-7


def _axes(features: Array, payoffs: Array) -> list[Array]:
    """Return the variables that get a piecewise linear term."""
    if features.shape[1] == 1:
        return [features[:, 0]]
    return [features[:, 0], features[:, 1], features[:, 0] - features[:, 1], payoffs]


@dataclass(frozen=True, eq=False)
class HoldingModel:
    """A polynomial plus piecewise linear terms, which ``lines`` holds as knots and heights."""

    basis: PolynomialBasis | None
    coef: Array
    lines: list[tuple[Array, Array]]

    @classmethod
    def fit(cls, features: Array, payoffs: Array, y: Array) -> "HoldingModel":
        """Regress ``y`` by least squares."""
        axes, n_features = _axes(features, payoffs), features.shape[1]
        most_terms = max(len(y) // _ROWS_PER_TERM, 2)
        counts = (
            [min(_SOLE_KNOTS, most_terms)]
            if n_features == 1
            else [min(k, most_terms // 8) for k in _KNOTS]
        )
        knots = [_knots(axis, count) for axis, count in zip(axes, counts, strict=True)]
        basis = None if n_features == 1 else _polynomials(features, most_terms // 2)
        gram, moments = np.zeros(()), np.zeros(())
        for rows in row_blocks(len(y), _BLOCK):
            terms = [_hats(axis[rows], points) for axis, points in zip(axes, knots, strict=True)]
            design = np.vstack(terms if basis is None else [*terms, basis.evaluate(features[rows])])
            gram, moments = gram + design @ design.T, moments + design @ y[rows]
        root = posterior_root(gram, 1.0, np.full(len(gram), _RIDGE), jitter=1e-11)
        *heights, coef = np.split(root.T @ (root @ moments), np.cumsum([len(k) for k in knots]))
        return cls(basis, coef, [_extended(*line) for line in zip(knots, heights, strict=True)])

    def __call__(self, features: Array, payoffs: Array) -> Array:
        """Return the continuation value."""
        values = 0.0 if self.basis is None else self.basis.combine(features, self.coef)
        for axis, (points, heights) in zip(_axes(features, payoffs), self.lines, strict=True):
            values = values + np.interp(axis, points, heights)
        return np.asarray(values)


def _knots(values: Array, count: int) -> Array:
    """Return knots at evenly spaced normal scores. The outer two only determine the end slopes."""
    widest = 3 if len(values) > _ROWS_FOR_WIDE_KNOTS else 2
    scores = np.linspace(-widest, widest, count + 2)
    points = np.quantile(values, ndtr(scores))
    is_new = np.diff(points, prepend=-np.inf) > 1e-9 * np.abs(points).max()
    return points[is_new]


def _hats(values: Array, points: Array) -> Array:
    """Return the hat functions, one row per knot, extrapolated linearly beyond the outer knots."""
    if len(points) == 1:
        return np.ones((1, len(values)))
    left = (np.searchsorted(points, values) - 1).clip(0, len(points) - 2)
    share = (values - points[left]) / np.diff(points)[left]
    hats, columns = np.zeros((len(points), len(values))), np.arange(len(values))
    hats[left, columns], hats[left + 1, columns] = 1 - share, share
    return hats


def _extended(points: Array, heights: Array) -> tuple[Array, Array]:
    """Add a distant point at each end, since ``np.interp`` does not extrapolate."""
    if len(points) == 1:
        return points, heights
    reach, slopes = 1e4 * np.ptp(points), np.diff(heights) / np.diff(points)
    ends = heights[0] - reach * slopes[0], heights[-1] + reach * slopes[-1]
    return np.r_[points[0] - reach, points, points[-1] + reach], np.r_[ends[0], heights, ends[1]]


def _polynomials(features: Array, most_terms: int) -> PolynomialBasis:
    marginals = Marginals.of(features, None, 3)
    caps, n_features = marginals.caps, features.shape[1]
    leading = caps[:_LEADING] + [0] * (n_features - _LEADING)
    rest = [j for j in range(_LEADING, n_features) if caps[j]]
    for degree in (3, 2, 1):
        powers = list_terms(leading, degree)
        if len(powers) + len(rest) <= most_terms:
            break
    powers = np.vstack([powers, np.eye(n_features, dtype=powers.dtype)[rest]])
    return marginals.basis(powers[np.argsort(powers.sum(axis=1), kind="stable")])
